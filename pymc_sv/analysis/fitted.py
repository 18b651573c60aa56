"""A univariate fit, read from its trace."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_sv._compat import INTERPRETED, Trace, get_group
from pymc_sv.analysis.equations import Equations
from pymc_sv.analysis.traces import exact_trace, model_of, observed_series, read_spec
from pymc_sv.models.design import future_regressors
from pymc_sv.models.priors import rebuild_prior
from pymc_sv.models.process import Process
from pymc_sv.models.stored import flat_draws
from pymc_sv.series import default_zero_threshold


@dataclass(frozen=True)
class FutureMean:
    """How the base mean goes on after the sample. Arrays have a row per draw.

    ``level`` is None if a model's own mean varies in time, and the user must continue it.
    """

    level: np.ndarray | None
    lags: np.ndarray
    slopes: np.ndarray
    regressors: list[str]

    def known_part(self, index: pd.Index, regressors: Any, mean: Any) -> np.ndarray:
        """Return all but the lagged returns' part, by draw and future time."""
        rows = future_regressors(self.regressors, regressors, index)
        if (self.level is None) != (mean is not None):
            raise ValueError(
                "The model's mean varies in time. Pass its future values as mean=."
                if mean is None
                else "The model already determines the future mean. Drop mean=."
            )
        if self.level is None:
            if np.shape(mean)[-1:] not in ((), (len(index),)) or not np.isfinite(mean).all():
                raise ValueError(
                    f"mean must be a finite number or have {len(index)} finite values."
                )
            return np.zeros((len(self.lags), len(index))) + np.asarray(mean, dtype=float)
        return self.level[:, None] + self.slopes @ rows.T


class Fitted:
    """The data, the equations and the parameter draws of a univariate fit.

    Attributes
    ----------
    y : pandas.Series
        The returns as the likelihood saw them: NaN in gaps, and for zeros that count as gaps.
    threshold : float
        The size below which a zero is censored; 0 if zeros are kept.
    values : dict
        The draws of the parameters, chains end to end.
    """

    def __init__(self, idata: Trace, model: pm.Model | None, need_priors: bool = False) -> None:
        self.trace = exact_trace(idata)
        self.model = model_of(self.trace, model, need_priors)
        self.equations = equations = Equations(self.model)
        self.posterior = get_group(self.trace, "posterior")
        self.shape = (self.posterior.sizes["chain"], self.posterior.sizes["draw"])
        self.count = self.shape[0] * self.shape[1]
        self.y = self._observations()
        self.zeros = equations.returns.zeros if equations.returns else "keep"
        self.threshold = 0.0
        if self.zeros == "missing":
            self.y = self.y.mask(self.y == 0)
        elif equations.returns and self.zeros == "censor":
            given = float(equations.returns.threshold.eval(mode=INTERPRETED))
            self.threshold = given or default_zero_threshold(self.y.to_numpy())
        self.values = {v.name: flat_draws(self.posterior, v.name) for v in equations.parameters}

    def _observations(self) -> pd.Series:
        observed = self.equations.observed
        declared = self.model.rvs_to_values[observed].eval(mode=INTERPRETED)
        if observed.name in get_group(self.trace, "observed_data"):
            y = observed_series(self.trace, observed.name)
            if np.array_equal(y, declared, equal_nan=True):
                return y
        raise ValueError(
            f"The model's '{observed}' is not the series in this trace. Pass the model that was "
            "sampled, with the data it had then."
        )

    @cached_property
    def process(self) -> Process:
        """The process of each draw."""
        process = self.equations.process(self.values)
        if process.nu is not None and np.min(process.nu) <= 2:
            raise ValueError(
                "Some draws have nu <= 2, so the returns have no variance. Bound its prior above 2."
            )
        return process if self.values else process[np.zeros(self.count, dtype=int)]

    @cached_property
    def median(self) -> dict[str, np.ndarray]:
        """The parameters' posterior medians, as a single draw."""
        return {
            name: np.median(draws, axis=0, keepdims=True) for name, draws in self.values.items()
        }

    def future_mean(self, values: dict[str, np.ndarray]) -> FutureMean:
        """Return the rule that continues the mean, for the given draws."""
        count = len(next(iter(values.values()))) if values else 1
        spec = read_spec(self.model)
        if spec and spec.coefficients and spec.mean != "custom":
            beta = values["beta"] if "beta" in values else self._beta_from_elsewhere(spec, count)
            start = int(spec.mean == "constant")
            level, lags, slopes = np.split(beta, [start, start + spec.ar], axis=1)
            return FutureMean(level.sum(axis=1), lags, slopes, spec.regressors)
        equations, none = self.equations, np.zeros((count, 0))
        some = {name: draws[:3] for name, draws in values.items()}
        varies = np.ptp(equations.base_mean(some, equations.process(some)), axis=1).any()
        last = equations.base_mean(values, equations.process(values), slice(-1, None))[:, 0]
        return FutureMean(None if varies else last, none, none, [])

    def _beta_from_elsewhere(self, spec: Any, count: int) -> np.ndarray:
        """Find coefficients that are fixed, or a function of other variables."""
        if "beta" not in self.posterior:
            return np.broadcast_to(
                rebuild_prior(spec.priors["beta"]), (count, len(spec.coefficients))
            )
        draws = flat_draws(self.posterior, "beta")
        return draws if count == self.count else np.median(draws, axis=0, keepdims=True)
