"""Fit a factor model only to filter it: for a backtest's window, or for an estimator."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_sv.analysis.states.factor_result import FilteredFactors
from pymc_sv.analysis.states.factor_start import check_drift, filter_factors
from pymc_sv.batch.worker import Recipe, alone
from pymc_sv.kernels.jit import Floats
from pymc_sv.models.factor import build_factor_model
from pymc_sv.options import whole_number
from pymc_sv.sampling.run import sample, whole
from pymc_sv.series import as_frame, as_series

_MODEL_OPTIONS = tuple(inspect.signature(build_factor_model).parameters)[2:]
# The filter takes only medians, so one short chain does, and would fail the usual checks.
_SAMPLING = {"chains": 1, "tune": 300, "draws": 300, "compute_convergence_checks": False}
# A series with fewer returns is left out of a fit, and joins its filter later.
_FEWEST_RETURNS = 20


def as_sparse_panel(frame: Any) -> pd.DataFrame:
    """Convert a frame of returns, some of whose columns may be all gaps."""
    frame = as_frame(frame)
    columns = [as_series(x, f"The returns in column {name!r}") for name, x in frame.items()]
    return pd.DataFrame(np.column_stack(columns), frame.index, list(map(str, frame)))


def fitted_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the series that have enough returns for a fit."""
    counts = (frame.notna() & (frame != 0)).sum()
    return frame.loc[:, counts >= min(_FEWEST_RETURNS, counts.max())]


@dataclass(frozen=True)
class FactorRecipe:
    """The options of the model, of its sampler and of its filter."""

    factors: int
    model: dict[str, Any]
    sampling: dict[str, Any]
    drift: float | None

    @classmethod
    def of(cls, factors: int, options: dict[str, Any]) -> "FactorRecipe":
        """Check the options before any work starts."""
        others = dict(options)
        model = {name: others.pop(name) for name in _MODEL_OPTIONS if name in others}
        check_drift(drift := others.pop("drift", None))
        recipe = Recipe.of(_SAMPLING | others)
        for name in recipe.model:
            raise ValueError(f"{name}= does not apply to a factor model. Drop it.")
        # The common volatility takes neither of these options.
        is_plain = not model.get("leverage") and model.get("mean", "zero") == "zero"
        model = {"errors": "t", "common_volatility": is_plain} | model
        return cls(whole_number("factors", factors), model, recipe.sampling, drift)

    def filtered(self, frame: pd.DataFrame, seed: Any) -> FilteredFactors:
        """Fit the series that have enough returns, and filter them."""
        model = build_factor_model(fitted_columns(frame), self.factors, **self.model)
        trace = whole(sample(model, random_seed=seed, **self.sampling), **self.sampling)
        return filter_factors(trace, self.drift)


def predict_portfolio(
    recipe: FactorRecipe,
    past: pd.DataFrame,
    future: pd.DataFrame,
    weights: pd.Series | None,
    levels: Floats,
    seed: int,
) -> tuple[tuple[pd.DataFrame, Callable[[Floats], Floats]], list[str]]:
    """Fit ``past`` and forecast each row of ``future``, as :func:`fit_series` does for a series."""
    with alone() as notes:
        state = recipe.filtered(past, seed).extend(future)
    held = None if weights is None else weights[state._names].to_numpy()
    y, law = state._portfolio(held, len(past))
    with np.errstate(divide="ignore"):
        log_density = np.log(law.density(y))
    table = state._scores(len(past)).assign(
        y=y, predicted_volatility=np.sqrt(law.variance), log_density=log_density, pit=law.cdf(y)
    )
    table[list(levels)] = law.quantiles(np.tile(levels, (len(y), 1)))
    return (table, law.quantiles), notes
