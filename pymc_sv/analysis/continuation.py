"""Continue the paths of a fitted model, and draw its observed variables from its own graph."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from scipy import stats

from pymc_sv.analysis.clock import Clock
from pymc_sv.analysis.fitted import Fitted
from pymc_sv.analysis.future_data import FutureData
from pymc_sv.analysis.trial import try_forecast
from pymc_sv.graph.algebra import Algebra
from pymc_sv.graph.correlated import every_path
from pymc_sv.graph.nodes import Tensor, UnsupportedModelError, evaluate, sources
from pymc_sv.graph.observations import Observation, observation_of
from pymc_sv.graph.series import Series, latent_series, series_of
from pymc_sv.graph.simulation import Simulator
from pymc_sv.graph.surprise import mean_of
from pymc_sv.labels import TIME, aligned, is_labelled
from pymc_sv.models.spec import instants_at
from pymc_sv.series import default_zero_threshold

# A future that leaves the model's support, as a negative variance does, is drawn again.
_MOST_ATTEMPTS = 50
# The attribute that lists, as JSON, the returns of a forecast that has several variables of them.
RETURNS = "pymc_sv_returns"


def continue_model(
    fitted: Fitted,
    clock: Clock,
    index: pd.Index,
    draws: np.ndarray,
    rng: np.random.Generator,
    inputs: dict[str, Any],
) -> xr.Dataset:
    """Return a future for each of ``draws``. ``inputs`` has data, regressors and mean."""
    try_forecast(fitted)
    data = FutureData(
        fitted.reading, fitted.spec, index, len(clock.past), inputs["data"], inputs["regressors"]
    )
    future = _Run(fitted, clock, data, index, inputs["mean"], draws, rng).results()
    data.check_all_used()
    for _ in range(_MOST_ATTEMPTS):
        lost = np.any(
            [np.isnan(x.values).reshape(draws.size, -1).any(axis=1) for x in future.values()],
            axis=0,
        )
        if not lost.any():
            return _with_usual_names(future, fitted.returns).assign_coords(time=index.to_numpy())
        for name, values in (
            _Run(fitted, clock, data, index, inputs["mean"], draws[lost], rng).results().items()
        ):
            future[name].values[lost] = values.values
    raise UnsupportedModelError(
        f"{lost.sum()} futures keep leaving the model's support, as when a variance falls below "
        "zero, or a lag is missing. Forecast fewer steps, or model the log variance."
    )


def _with_usual_names(future: xr.Dataset, returns: list[Series]) -> xr.Dataset:
    """Call the one series of returns ``y`` too, and its log variance ``h``, whatever else was."""
    if len(returns) > 1:
        return future.assign_attrs({RETURNS: json.dumps([x.name for x in returns])})
    name, future = (
        returns[0].name,
        future.assign(y=future[returns[0].name]).drop_vars("h", errors="ignore"),
    )
    return future.rename({f"{name}_log_variance": "h"} if f"{name}_log_variance" in future else {})


class _Run:
    """One pass of the simulator over the horizon."""

    def __init__(
        self,
        fitted: Fitted,
        clock: Clock,
        data: FutureData,
        index: pd.Index,
        mean: Any,
        draws: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.fitted, self.clock, self.index, self.rng = fitted, clock, index, rng
        self.horizon = len(index)
        self.simulator = Simulator(fitted.reading, fitted, data, draws, rng)
        for series in series_of(fitted.reading):
            observation = observation_of(series.law)
            if observation and observation.rho is not None:
                data.spare = 1
                self._lean_on_last_return(series, observation)
        if mean is not None:
            self._override_mean(mean)
        elif fitted.spec and fitted.spec.coefficients:
            data.rules["design"] = lambda ahead: self._design_row(data.regressors, ahead)

    def _design_row(self, regressors: np.ndarray, ahead: int) -> np.ndarray:
        spec, (series, *_), count = self.fitted.spec, self.fitted.returns, self.simulator.count
        assert spec is not None
        if regressors.shape[1] < len(spec.regressors):
            raise ValueError(
                f"Pass the new rows of the regressors {spec.regressors} as regressors=."
            )
        times = [series.length + ahead - lag for lag in range(1, spec.ar + 1)]
        lags = [
            np.nan_to_num(self.simulator.row(series.observed, 0, t)) if t >= 0 else 0.0
            for t in times
        ]
        columns = [*[1.0] * (spec.mean == "constant"), *lags, *regressors[ahead]]
        return np.column_stack([np.broadcast_to(x, count) for x in columns])

    def _override_mean(self, mean: Any) -> None:
        """Put the user's values in place of the part of each mean that varies with data."""
        fitted = self.fitted
        is_determined = fitted.spec is not None and fitted.spec.mean != "custom"
        parts = {x.name: (x, self._part_with_paths(x)) for x in fitted.returns if not is_determined}
        parts = {name: pair for name, pair in parts.items() if pair[1] is not None}
        if not parts:
            raise ValueError("The model already determines the future mean. Drop mean=.")
        given = dict.fromkeys(parts, mean)
        if isinstance(mean, Mapping | pd.DataFrame) and set(mean.keys()) == set(parts):
            given = {name: mean[name] for name in parts}
        elif len(parts) > 1:
            raise ValueError(
                f"The means of {list(parts)} vary in time. Pass mean= as a dict of those."
            )
        for name, (series, kept) in parts.items():
            values, start = self._future_means(series, given[name]), self.clock.start(series)
            row = pt.tensor(dtype="float64", shape=values.shape[2:])
            self.simulator.given[row] = lambda t, values=values, start=start: values[  # type: ignore[misc]
                :, min(t - start, self.horizon - 1)
            ]
            self.simulator.rows.assume(mean_of(series.law), row + kept)

    def _part_with_paths(self, series: Series) -> Tensor | None:
        """Return what paths add to a mean's row; None if no other part of it varies in time."""
        mean, rows = mean_of(series.law), self.simulator.rows
        if mean is None or not mean.ndim:
            return None
        if series.axis or mean.ndim != series.values.ndim:
            raise UnsupportedModelError(
                f"mean= needs the mean of '{series.name}' to have all its axes, with time first. "
                "Declare it so, or make its data a pm.Data and pass data=."
            )
        algebra, paths = Algebra(rows), latent_series(self.fitted.reading)
        form = algebra(rows(mean))
        moving = [x for x, leaf in rows.leaves.items() if not leaf.at.fixed]
        own = [x for x in moving if not sources([rows.leaves[x].variable]).isdisjoint(paths)]
        kept = {m: c for m, c in form.items() if algebra.involves([m], own)}
        return (
            algebra.expression(kept)
            if algebra.involves(form.keys() - kept.keys(), moving)
            else None
        )

    def _future_means(self, series: Series, mean: Any) -> np.ndarray:
        """Return a given mean by future, step and any other axis of the series."""
        fitted, others = self.fitted, dict(list(self.fitted.labels_of(series).items())[1:])
        times = instants_at(fitted.description, self.index)
        axes = {TIME: self.index if times is None else times, **others}
        shape = tuple(map(len, axes.values()))
        if {"chain", "draw"} & set(getattr(mean, "dims", ())):
            by_draw = {dim: fitted.posterior.get_index(dim) for dim in ("chain", "draw")}
            mean = aligned(mean, by_draw | axes, "mean", spare=by_draw)
            mean = np.broadcast_to(mean, fitted.shape + mean.shape[2:]).reshape(-1, *mean.shape[2:])
        values = np.asarray(aligned(mean, axes, "mean"), float)
        # Without labels, a vector for several series could be by time as well as by series.
        if values.ndim == 0 or values.ndim >= len(shape):
            steps = values.shape[-len(shape)] if values.ndim else self.horizon
            with suppress(ValueError):
                if np.isfinite(values).all() and (steps == self.horizon or is_labelled(mean)):
                    return np.broadcast_to(values, (fitted.count, *shape))[self.simulator.draws]
        raise ValueError(
            f"mean must be a finite number or have {' by '.join(map(str, shape))} finite values."
        )

    def _lean_on_last_return(self, series: Series, observation: Observation) -> None:
        """Draw the path's next shock given the last return's, which leverage ties it to."""
        simulator, last = self.simulator, np.asarray(series.values[-1], float)
        (path,) = self.fitted.reading.paths_behind(observation.log_variance)
        if path in simulator.first_noise:
            raise UnsupportedModelError(
                f"Several series have leverage on '{path.name}', so its next shock has no one law. "
                "Keep rho= on one of them."
            )
        parts = [observation.mean, observation.log_variance, observation.scales]
        ndim, rows = series.values.ndim, simulator.rows
        lifted = [pt.ones(()) if x is None else rows(x) if x.ndim == ndim else x for x in parts]
        warp = observation.warp
        lifted = [pt.shape_padleft(x, ndim - 1 - x.ndim) for x in lifted]
        mean, log_variance, scales, rho = simulator.run(
            [*lifted, pt.atleast_1d(observation.rho)], series.length - 1
        )
        sd = np.exp(log_variance / 2) * np.sqrt(scales)
        if warp:
            numbers = simulator.run([pt.shape_padleft(x, ndim - 1 - x.ndim) for x in warp[:4]], 0)
            warp = type(warp)(*numbers, np)

        def shock_of(y: Any) -> Any:
            return warp.shock((y - mean) / sd) if warp else (y - mean) / sd

        shock, is_zero = shock_of(last), last == 0
        if observation.zeros == "censor" and is_zero.any():
            given = evaluate([observation.threshold], {})[0]
            size = np.where(
                given, given, np.apply_along_axis(default_zero_threshold, 0, series.values)
            )
            censored = stats.truncnorm.ppf(
                self.rng.random(shock.shape), shock_of(-size), shock_of(size)
            )
            shock = np.where(is_zero, censored, shock)
        is_gap = np.isnan(last) | (is_zero & (observation.zeros == "missing"))
        shock = np.where(is_gap, self.rng.standard_normal(shock.shape), shock).reshape(
            simulator.count, -1
        )
        noise = self.rng.standard_normal(np.broadcast_shapes(shock.shape, rho.shape))
        if path.is_summed:
            along = (rho * noise).sum(1, keepdims=True) / (
                1 + np.sqrt(1 - (rho**2).sum(1, keepdims=True))
            )
            simulator.first_noise[path] = noise + rho * (shock - along)
        else:
            simulator.first_noise[path] = rho * shock + np.sqrt(1 - rho**2) * noise

    def _wanted(self) -> dict[str, tuple[Any, dict[str, pd.Index]]]:
        """Return, by name, a function of the step ahead and the labels of its other axes."""
        fitted, simulator, clock, wanted = self.fitted, self.simulator, self.clock, {}

        def rows_of(variable: Tensor, axis: int, start: int) -> Any:
            return lambda ahead: simulator.row(variable, axis, start + ahead)

        def lifted(row: Tensor, series: Series) -> Any:
            return lambda ahead: simulator.run([row], clock.start(series) + ahead)[0]

        returns = [x.name for x in fitted.returns]
        for series in series_of(fitted.reading):
            labels = dict(list(fitted.labels_of(series).items())[1:])
            if series.law is fitted.reading.laws[series.observed]:
                wanted[series.name] = (
                    rows_of(series.observed, series.axis, clock.start(series)),
                    labels,
                )
            else:
                wanted[series.name] = (
                    lifted(simulator.lifted(series.law, 0, series.name), series),
                    labels,
                )
            if series.name in returns and series.log_variance is not None and not series.fault:
                padded = pt.shape_padleft(
                    series.log_variance, series.values.ndim - series.log_variance.ndim
                )
                wanted[f"{series.name}_log_variance"] = (
                    lifted(simulator.rows(padded), series),
                    labels,
                )
        for path in every_path(fitted.reading) if fitted.spec is None else []:
            if fitted.reading.name_of(path.node):
                axes = list(fitted.labels(path.name, fitted.reading.shape(path.node)).items())
                wanted[path.name] = (
                    rows_of(path.node, path.axis, clock.path_start(path.node, path.axis)),
                    dict(axes[: path.axis] + axes[path.axis + 1 :]),
                )
        for variable in simulator.transitions:
            wanted[variable.name] = rows_of(variable, 0, clock.path_start(variable, 0)), {}
        return wanted

    def results(self) -> xr.Dataset:
        """Step through the horizon."""
        wanted, fitted = self._wanted(), self.fitted
        essential = {name for x in fitted.returns for name in (x.name, f"{x.name}_log_variance")}
        found: dict[str, list[np.ndarray]] = {name: [] for name in wanted}
        for ahead in range(self.horizon):
            for name in list(found):
                try:
                    found[name].append(wanted[name][0](ahead))
                except ValueError:
                    # A second measurement whose own data have no future is left out.
                    if name in essential:
                        raise
                    del found[name]
            self.simulator.forget_draws()
        future = xr.Dataset()
        for name, steps in found.items():
            labels = wanted[name][1]
            shape = (self.simulator.count, *map(len, labels.values()))
            values = np.stack([np.broadcast_to(x, shape) for x in steps], axis=1)
            future[name] = xr.DataArray(values, labels, ["path", "time", *labels])
        return future
