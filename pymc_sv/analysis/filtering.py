"""Filtered volatility, one-step predictive densities and the likelihood."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_sv.analysis.dates import future_index
from pymc_sv.analysis.equations import Standard, Univariate
from pymc_sv.analysis.filter_states import Particles, Quadrature, log_densities
from pymc_sv.analysis.fitted import Fitted
from pymc_sv.analysis.lattice import Lattice, read_univariate
from pymc_sv.analysis.models import LIKELIHOOD
from pymc_sv.analysis.new_returns import FixedMean, LaterRows, ModelRows
from pymc_sv.analysis.traces import is_trace
from pymc_sv.distributions.arguments import check_range
from pymc_sv.distributions.returns import ZERO_POLICIES
from pymc_sv.kernels.filters import observation
from pymc_sv.kernels.jit import Floats
from pymc_sv.labels import along_time
from pymc_sv.models.process import Process
from pymc_sv.options import choice, whole_number
from pymc_sv.series import (
    as_returns,
    as_series,
    clock_of,
    default_zero_threshold,
    instants_of,
    labels_on_clock,
)

METHODS = ("quadrature", "particle")


class LogLikelihood(float):
    """A log likelihood that also has a standard error, ``se``, which is zero for quadrature."""

    se: float = 0.0

    @classmethod
    def of(cls, value: float, se: float) -> "LogLikelihood":
        """Attach a standard error to a value."""
        result = cls(value)
        result.se = se
        return result


@dataclass(frozen=True)
class Filtered:
    """The result of :func:`filter_volatility`.

    Attributes
    ----------
    table : pandas.DataFrame
        By time: ``y``; ``h_mean``, ``h_sd`` and ``volatility`` (the mean of exp(h / 2)) given
        the returns so far; and from the returns before, ``predicted_volatility`` (the root
        of the mean of exp(h)), ``log_density`` and ``pit``. The last two are NaN in gaps.
    """

    table: pd.DataFrame
    _state: Any = field(repr=False)
    _problem: "_Problem | None" = field(repr=False)

    @property
    def log_likelihood(self) -> float:
        """The sum of the log densities."""
        return float(self.table["log_density"].sum())

    @property
    def se(self) -> float:
        """The standard error of the log likelihood; zero for quadrature."""
        return self._state.se if self._state else 0.0

    def extend(
        self,
        y: Any,
        *,
        data: Any = None,
        regressors: Any = None,
        mean: Any = None,
        realised: Any = None,
    ) -> "Filtered":
        """Filter new returns at the same parameters, and return the longer result.

        Parameters
        ----------
        y : array_like or float
            Only the new returns. If they have no dates, the old labels are continued.
        data, regressors, mean
            Their other data, as in :func:`forecast`.
        realised : Series or array_like, optional
            Their realised variances, for a model that has them. Without, those are gaps.
        """
        if realised is not None:
            data = {**({} if data is None else dict(data)), "realised": realised}
        new, base = self._continuation(y, data, regressors, mean)
        rows, state = self._state.run(new.to_numpy(), base)
        return replace(self, table=pd.concat([self.table, _tabulate(new, rows)]), _state=state)

    def _continuation(
        self, y: Any, data: Any, regressors: Any, mean: Any
    ) -> tuple[pd.Series, Floats]:
        """Return new returns, labelled and checked, and their base means and offsets."""
        if self._problem is None:
            raise ValueError(
                "This model's filter runs on a lattice that was placed for its own data, and "
                "cannot be extended. Fit the longer series."
            )
        new, old = as_series([y] if np.isscalar(y) else y, "The new returns"), self.table["y"]
        if isinstance(new.index, pd.DatetimeIndex) and isinstance(old.index, pd.DatetimeIndex):
            instants = instants_of(y)
            new.index = labels_on_clock(
                new.index if instants is None else instants, old.index, self._problem.clock
            )
            # On a wall clock, the repeated autumn hour goes back by an hour.
            slack = pd.Timedelta(
                hours=int(instants is not None and len(new) and _is_repeated(instants[0]))
            )
            if len(new) and new.index[0] + slack <= old.index[-1]:
                raise ValueError(
                    f"The new returns start at {new.index[0]}, but the filter has reached "
                    f"{old.index[-1]}. Pass later ones only."
                )
        elif len(new):
            new.index, instants = future_index(old.index, len(new)), None
        else:
            return new, np.zeros((2, 0))
        if self._problem.zeros == "missing":
            new = new.mask(new == 0)
        inputs = {"data": data, "regressors": regressors, "mean": mean}
        times = new.index if instants is None else instants
        return new, self._problem.later(old, new, inputs | {"times": times})


def _is_repeated(instant: pd.Timestamp) -> bool:
    return instant.utcoffset() < (instant - pd.Timedelta(hours=1)).utcoffset()


def _tabulate(y: pd.Series, rows: Floats) -> pd.DataFrame:
    lost = np.isinf(rows[:, observation.LOG_DENSITY])
    if lost.any():
        raise ValueError(
            f"The return at {y.index[lost.argmax()]} ({y.iloc[lost.argmax()]:g}) has no "
            "likelihood at these parameters. Check its value, and the units of the returns "
            "against mu."
        )
    mean, seen = rows[:, observation.H_MEAN], y.notna().to_numpy()
    columns = {
        "y": y.to_numpy(),
        "h_mean": mean,
        "h_sd": np.sqrt(np.maximum(rows[:, observation.H_SQUARE] - mean**2, 0)),
        "volatility": rows[:, observation.VOLATILITY],
        "predicted_volatility": np.sqrt(rows[:, observation.PREDICTED_VARIANCE]),
        "log_density": np.where(seen, rows[:, observation.LOG_DENSITY], np.nan),
        "pit": np.where(seen, np.clip(rows[:, observation.PIT], 0, 1), np.nan),
    }
    return pd.DataFrame(columns, index=y.index)


@dataclass(frozen=True)
class _Problem:
    """Returns and fixed parameters, from either kind of call."""

    y: pd.Series
    base: Floats
    process: Process
    later: LaterRows
    zeros: str
    threshold: float
    clock: Any = None


def _from_model(model: Standard) -> _Problem:
    median = model.fitted.medians(model.parameters)
    process, clock = model.process(median), (model.fitted.description or {}).get("clock")
    base, later = model.base(median, process)[0], ModelRows(model, median)
    return _Problem(model.y, base, process[0], later, model.zeros, model.threshold, clock)


def _from_numbers(
    y: Any,
    mean: Any = 0.0,
    zeros: str = "censor",
    zero_threshold: float | None = None,
    **parameters: Any,
) -> _Problem:
    if missing := [name for name in ("mu", "phi", "sigma") if name not in parameters]:
        raise ValueError(
            f"With a series of returns, pass {', '.join(missing)} too; or pass a trace in its "
            "place."
        )
    instants = instants_of(y)
    y, process, threshold = as_returns(y), Process.from_numbers(**parameters), 0.0
    mean = along_time(mean, y.index if instants is None else instants, "mean")
    if np.shape(mean) not in ((), y.shape) or not np.isfinite(mean).all():
        raise ValueError(f"mean must be a finite number or have {len(y)} finite values.")
    if choice("zeros", zeros, ZERO_POLICIES[:3]) == "missing":
        y = y.mask(y == 0)
    elif zeros == "censor":
        threshold = check_range(
            "zero_threshold", zero_threshold or default_zero_threshold(y.to_numpy())
        )
    base = np.array([np.zeros(len(y)) + np.asarray(mean), np.zeros(len(y))])
    later, clock = (
        FixedMean(None if np.ndim(mean) else float(mean)),
        None if instants is None else clock_of(instants),
    )
    return _Problem(y, base, process, later, zeros, threshold, clock)


def _problem(
    data: Any, model: pm.Model | None, parameters: dict[str, Any]
) -> _Problem | Univariate:
    known = (
        "mu",
        "phi",
        "sigma",
        "rho",
        "nu",
        "tau",
        "skew",
        "tails",
        "premium",
        "state_dependent",
        "mean",
        "zeros",
        "zero_threshold",
    )
    for name in parameters.keys() - known:
        raise TypeError(f"Unknown parameter '{name}'. The parameters are {', '.join(known)}.")
    given = {name: value for name, value in parameters.items() if value is not None}
    if not is_trace(data):
        return _from_numbers(data, **given)
    if given:
        raise ValueError(
            "A trace supplies the parameters. To set them yourself, pass the returns in its place."
        )
    return read_univariate(Fitted(data, model, LIKELIHOOD))


def _on_lattice(model: Lattice, method: str | None, details: bool) -> tuple[Floats, float]:
    if choice("method", method or METHODS[0], METHODS) == "particle":
        raise ValueError("The particle filter takes sv.Returns on a linear path. Drop method=.")
    return model.run(model.fitted.medians(model.parameters), 0, details)


def _by_quadrature(problem: _Problem, method: str | None) -> bool:
    default = "quadrature" if problem.process.is_linear_first_order else "particle"
    return choice("method", method or default, METHODS) == "quadrature"


def _start(
    problem: _Problem, method: str | None, particles: int, random_seed: Any
) -> Quadrature | Particles:
    if _by_quadrature(problem, method):
        return Quadrature.start(problem.process, problem.threshold)
    return Particles.start(
        problem.process, problem.threshold, whole_number("particles", particles, 10), random_seed
    )


def filter_volatility(
    data: Any,
    *,
    method: str | None = None,
    particles: int = 2000,
    model: pm.Model | None = None,
    random_seed: Any = None,
    **parameters: Any,
) -> Filtered:
    """Filter the volatility at fixed parameters, using at each time only the returns so far.

    Parameters
    ----------
    data : trace or array_like
        A fit, to filter its returns at the posterior medians; or a series of returns.
    method : {"quadrature", "particle"}, optional
        A deterministic filter, or the auxiliary particle filter of Omori et al. (2007).
        By default the first, wherever the path is linear and of first order.
    particles : int, default 2000
        The particles in each of ten independent replicates.
    model : pm.Model, optional
        Needed only if a trace is not from a ready-made model.
    random_seed : int or Generator, optional
    **parameters
        With a series: ``mu``, ``phi`` and ``sigma``, and optionally ``rho``, ``nu`` or
        ``tau`` or ``skew`` and ``tails``, ``mean``, ``premium``,
        ``state_dependent``, ``zeros`` and ``zero_threshold``.

    Returns
    -------
    Filtered
        With ``table``, ``log_likelihood``, ``se``, and ``extend`` for new returns.
    """
    problem = source = _problem(data, model, parameters)
    if isinstance(problem, Lattice):
        filtered = Filtered(_tabulate(problem.y, _on_lattice(problem, method, True)[0]), None, None)
    else:
        problem = problem if isinstance(problem, _Problem) else _from_model(problem)  # type: ignore[arg-type]
        rows, state = _start(problem, method, particles, random_seed).run(
            problem.y.to_numpy(), problem.base
        )
        filtered = Filtered(_tabulate(problem.y, rows), state, problem)
    if isinstance(source, Univariate) and not source.is_proper:
        first = filtered.table.index[source.y.notna().argmax()]
        filtered.table.loc[:first, ["predicted_volatility", "log_density", "pit"]] = np.nan
    return filtered


def log_likelihood(
    y: Any,
    *,
    method: str | None = None,
    particles: int = 2000,
    model: pm.Model | None = None,
    random_seed: Any = None,
    **parameters: Any,
) -> LogLikelihood:
    """Return the log likelihood, with the path integrated out.

    Parameters
    ----------
    y : array_like or trace
    method, particles, model, random_seed, **parameters
        As in :func:`filter_volatility`.

    Returns
    -------
    float
        With an attribute ``se``, the particle filter's standard error.

    Examples
    --------
    >>> sv.log_likelihood(y, mu=-0.9, phi=0.97, sigma=0.18, rho=-0.3)  # doctest: +SKIP
    """
    return log_likelihood_of(_problem(y, model, parameters), method, particles, random_seed)


def log_likelihood_of(
    problem: "_Problem | Univariate", method: str | None, particles: int, random_seed: Any
) -> LogLikelihood:
    """Return :func:`log_likelihood` of returns at given parameters, or of a fit at its medians."""
    if isinstance(problem, Univariate):
        problem.require_proper()
    if isinstance(problem, Lattice):
        rows, others = _on_lattice(problem, method, False)
        return LogLikelihood(rows[:, observation.LOG_DENSITY].sum() + others)
    if not isinstance(problem, _Problem):
        assert isinstance(problem, Standard)
        problem = _from_model(problem)
    values = problem.y.to_numpy()
    if _by_quadrature(problem, method):
        return LogLikelihood(
            log_densities(problem.process, problem.threshold, values, problem.base).sum()
        )
    rows, state = _start(problem, method, particles, random_seed).run(
        values, problem.base, details=False
    )
    return LogLikelihood.of(rows[:, observation.LOG_DENSITY].sum(), state.se)


def predict_out_of_sample(
    idata: Any, y: pd.Series, frames: dict[str, Any], levels: Floats
) -> pd.DataFrame:
    """Filter a fit on through new returns; add each day's predicted quantiles as columns."""
    filtered, data = (
        filter_volatility(idata),
        {k: x for k, x in frames.items() if k != "regressors"},
    )
    new, base = filtered._continuation(y, data or None, frames.get("regressors"), None)
    rows, _ = filtered._state.run(new.to_numpy(), base, levels=levels)
    table = _tabulate(new, rows)
    table[list(levels)] = rows[:, observation.COLUMNS :]
    return table
