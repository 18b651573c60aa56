"""Filtered volatility, one-step predictive densities and the likelihood."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_sv.analysis.equations import Standard, Univariate
from pymc_sv.analysis.filter_states import Particles, Quadrature, log_densities
from pymc_sv.analysis.fitted import Fitted
from pymc_sv.analysis.lattice import Lattice, read_univariate
from pymc_sv.analysis.models import LIKELIHOOD
from pymc_sv.analysis.new_returns import FixedMean, LaterRows, ModelRows
from pymc_sv.analysis.states.factor_result import FilteredFactors
from pymc_sv.analysis.states.factor_start import filter_factors
from pymc_sv.analysis.states.files import Groups, is_state_file, read_state, write_state
from pymc_sv.analysis.states.rows import unseen_rows
from pymc_sv.analysis.states.univariate import put_together, simulate_state, taken_apart
from pymc_sv.analysis.traces import description_of, is_trace, load_trace
from pymc_sv.distributions.arguments import check_range
from pymc_sv.distributions.returns import ZERO_POLICIES
from pymc_sv.engine.errors import SHAPE_NAMES
from pymc_sv.kernels.filters import observation
from pymc_sv.kernels.jit import Floats
from pymc_sv.labels import along_time
from pymc_sv.models.process import Process
from pymc_sv.models.simulation import add_lags
from pymc_sv.models.spec import instants_at
from pymc_sv.options import choice, whole_number
from pymc_sv.series import (
    as_returns,
    as_series,
    clock_of,
    default_zero_threshold,
    instants_of,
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
    """The result of :func:`filter_volatility` for one series.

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
            Returns that the filter has seen are skipped, and refused if they differ. If there are
            no dates, the old labels are continued.
        data, regressors, mean
            Their other data, as in :func:`forecast`.
        realised : Series or array_like, optional
            Their realised variances, for a model that has them. Without, those are gaps.
        """
        if realised is not None:
            data = {**({} if data is None else dict(data)), "realised": realised}
        new, base = self._continuation(y, data, regressors, mean)
        if new.empty:
            return self
        rows, state = self._state.run(new.to_numpy(), base)
        return replace(self, table=pd.concat([self.table, _tabulate(new, rows)]), _state=state)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state as netCDF, which :func:`filter_volatility` opens again.

        Parameters
        ----------
        path : str or path
            An earlier state there is replaced, whole or not at all.
        """
        problem, table = self._extensible(), self.table
        description, groups = taken_apart(self._state)
        description |= {"kind": "univariate", "zeros": problem.zeros, "index": table.index.name}
        description["clock"] = problem.clock and str(problem.clock)
        columns = {name: ("time", x.to_numpy()) for name, x in table.items()}
        groups["table"] = xr.Dataset(columns, {"time": table.index.to_numpy()})
        if isinstance(problem.later, ModelRows):
            groups |= problem.later.groups()
        else:
            description["mean"] = problem.later.level
        write_state(path, description, groups)

    @classmethod
    def _reopened(cls, description: dict[str, Any], groups: Groups, model: Any) -> "Filtered":
        table = groups["table"].to_dataframe().rename_axis(description["index"])
        state = put_together(description, groups)
        later: LaterRows = (
            FixedMean(description["mean"])
            if "mean" in description
            else ModelRows.of_groups(groups, model)
        )
        options = description["zeros"], state.threshold, description["clock"]
        return cls(table, state, _Problem(table["y"], np.empty(0), state.process, later, *options))

    def _extensible(self) -> "_Problem":
        if self._problem is None:
            raise ValueError(
                "This model's filter runs on a lattice that was placed for its own data, and "
                "cannot be extended, saved or forecast. Fit the longer series, and forecast that."
            )
        return self._problem

    @property
    def _times(self) -> pd.Index:
        return self.table.index

    @property
    def _clock(self) -> Any:
        return self._extensible().clock

    def _continuation(
        self, y: Any, data: Any, regressors: Any, mean: Any
    ) -> tuple[pd.Series, Floats]:
        """Return the unseen returns, labelled and checked, and their base means and offsets."""
        problem, old = self._extensible(), self.table["y"]
        new = as_series([y] if np.isscalar(y) else y, "The new returns")
        new = new.mask(new == 0) if problem.zeros == "missing" else new
        instants = instants_of(y) if isinstance(old.index, pd.DatetimeIndex) else None
        given = new.index if instants is None else instants
        skipped, labels = unseen_rows(
            old.index, old.to_numpy()[:, None], given, new.to_numpy()[:, None], problem.clock
        )
        new = new.iloc[skipped:].set_axis(labels)
        if new.empty:
            return new, np.zeros((2, 0))
        inputs = {"data": data, "regressors": regressors, "mean": mean}
        times = labels if instants is None else instants[skipped:]
        return new, problem.later(old, new, inputs | {"times": times})

    def _future_rows(self, index: pd.Index, inputs: dict[str, Any]) -> tuple[Floats, Floats]:
        """Return the base of future returns that are zero, and the coefficients of their lags."""
        later, zone = self._extensible().later, self._clock and str(self._clock)
        instants = instants_at({"zone": zone, "clock": zone}, index)
        inputs = inputs | {"times": index if instants is None else instants}
        given = self.table["y"], pd.Series(0.0, index), inputs
        lags = later.lag_coefficients(*given) if isinstance(later, ModelRows) else np.empty(0)
        return later(*given)[:2], lags

    def _futures(
        self, index: pd.Index, paths: int, rng: np.random.Generator, inputs: dict[str, Any]
    ) -> Iterator[xr.Dataset]:
        """Yield so many simulated futures."""
        base, lags = self._future_rows(index, inputs)
        y, h = simulate_state(self._state, base, paths, rng)
        y = add_lags(y, np.tile(lags, (paths, 1)), np.zeros((1, lags.size)))
        yield xr.Dataset({"y": (("path", "time"), y), "h": (("path", "time"), h)})

    def _holdings(self, weights: Any) -> None:
        if weights is not None:
            raise ValueError(
                "The filter has one series, so there is nothing to weight. Drop weights=."
            )

    def _next_quantiles(
        self, levels: Floats, held: Any, index: pd.Index, inputs: dict[str, Any]
    ) -> Floats | None:
        """Return the next return's quantiles; None if they can only be simulated."""
        if not isinstance(self._state, Quadrature):
            return None
        base = self._future_rows(index, inputs)[0]
        return self._state.quantiles(np.full(1, np.nan), base, levels[None])[0]

    def _pits(self, count: int, held: Any) -> Floats:
        return self.table["pit"].dropna().to_numpy()[-count:]

    def _history(self) -> Groups:
        """Return the groups that a forecast's trace has of the past."""
        table, time = self.table, {"time": self.table.index.to_numpy()}
        past = xr.Dataset({x: ("time", table[x].to_numpy()) for x in ("y", "volatility")}, time)
        return {"observed_data": past[["y"]], "filtered": past[["volatility"]]}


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
        *SHAPE_NAMES,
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
    drift: float | None = None,
    **parameters: Any,
) -> Any:
    """Filter the volatility at fixed parameters, using at each time only the returns so far.

    Parameters
    ----------
    data : trace, array_like or path
        A fit, to filter its returns at the posterior medians; or a series of returns; or the
        file of a saved fit or state. A factor model's filter is approximate.
    method : {"quadrature", "particle"}, optional
        A deterministic filter, or the auxiliary particle filter of Omori et al. (2007).
        By default the first, wherever the path is linear and of first order.
    particles : int, default 2000
        The particles in each of ten independent replicates.
    model : pm.Model, optional
        Needed only if a trace is not from a ready-made model.
    random_seed : int or Generator, optional
    drift : float, optional
        For a factor model, the rate at which the loadings follow the data, such as 0.01. By default
        it is chosen on the fitted rows. With 0, the loadings and the levels stay as fitted.
    **parameters
        With a series: ``mu``, ``phi`` and ``sigma``, and optionally ``rho``, ``nu`` or
        ``tau`` or ``power`` or ``skew`` and ``tails``, ``mean``, ``premium``,
        ``state_dependent``, ``zeros`` and ``zero_threshold``.

    Returns
    -------
    Filtered or FilteredFactors
        A state, with ``table``, ``extend`` for new returns, and ``save``. :func:`forecast`,
        :func:`value_at_risk` and :func:`expected_shortfall` take it in place of a fit.
    """
    given = [name for name, x in (parameters | {"method": method}).items() if x is not None]
    if isinstance(data, str | os.PathLike):
        if is_state_file(data):
            for name in given + ["drift"] * (drift is not None):
                raise ValueError(f"A saved state has its own settings. Drop {name}=.")
            return open_state(data, model)
        data = load_trace(data)
    kind = description_of(data).get("kind") if is_trace(data) else None
    if kind in ("var", "cholesky"):
        raise ValueError(
            "Of the models of several series, only the factor model has a filter. Fit the longer "
            "data, and forecast from that fit."
        )
    if kind == "factor":
        for name in given:
            raise ValueError(f"{name}= does not apply to a factor model's filter. Drop it.")
        return filter_factors(data, drift)
    if drift is not None:
        raise ValueError("drift= applies to the loadings of a factor model. Drop it.")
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


def open_state(path: Any, model: pm.Model | None = None) -> Filtered | FilteredFactors:
    """Open a file that a state's ``save`` wrote."""
    description, groups = read_state(path)
    if description["kind"] == "factor":
        return FilteredFactors._reopened(description, groups)
    return Filtered._reopened(description, groups, model)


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
) -> tuple[pd.DataFrame, Callable[[Floats], Floats]]:
    """Filter a fit on through new returns.

    Returns their table, with each day's predicted quantiles as further columns, and the function
    that gives those at other levels, by day and level.
    """
    filtered = filter_volatility(idata)
    data = {name: x for name, x in frames.items() if name != "regressors"}
    new, base = filtered._continuation(y, data or None, frames.get("regressors"), None)
    rows, _ = filtered._state.run(new.to_numpy(), base, levels=levels)
    table = _tabulate(new, rows)
    table[list(levels)] = rows[:, observation.COLUMNS :]
    return table, partial(filtered._state.quantiles, new.to_numpy(), base)
