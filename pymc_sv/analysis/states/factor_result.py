"""A factor model's filter as users hold it: with dates, names and the rows so far."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sv.analysis.states.factor import (
    FactorState,
    covariance_matrix,
    normal_scores,
    precision_times,
)
from pymc_sv.analysis.states.files import Groups, as_arrays, as_dataset, write_state
from pymc_sv.analysis.states.portfolio import (
    SILENT_ROWS,
    PortfolioLaw,
    holdings,
    is_listed,
    listed_holdings,
)
from pymc_sv.analysis.states.rows import date_text, unseen_rows
from pymc_sv.kernels.filters.factor import Parameters, Predictions
from pymc_sv.kernels.jit import Floats
from pymc_sv.labels import aligned, listed
from pymc_sv.notices import warn
from pymc_sv.series import as_series, as_table, as_time_index, instants_of

# Simulated returns held at once.
_BATCH_VALUES = 2_000_000


@dataclass(frozen=True, repr=False, eq=False)
class FilteredFactors:
    """The result of :func:`filter_volatility` for a factor model. The filter is approximate."""

    _times: pd.Index
    _names: pd.Index
    _returns: Floats
    _start: FactorState
    _state: FactorState
    _zeros: str
    _clock: str | None

    def __repr__(self) -> str:
        k, r = self._state.moments.loadings.shape
        return (
            f"<Approximate filter of {k} series and {r} factor(s), through "
            f"{date_text(self._times[-1])}, with drift={self.drift:g}>"
        )

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the next period's returns, in their units squared."""
        matrix = covariance_matrix(self._state.prediction)
        return pd.DataFrame(matrix, self._names, self._names.rename("other"), copy=False)

    @property
    def loadings(self) -> pd.DataFrame:
        """The next period's loadings, by series and factor."""
        values = self._state.moments.loadings.copy()
        factors = pd.RangeIndex(1, values.shape[1] + 1, name="factor")
        return pd.DataFrame(values, self._names, factors)

    @property
    def returns(self) -> pd.DataFrame:
        """The rows that the filter has seen."""
        return pd.DataFrame(self._returns, self._times, self._names, copy=True)

    @property
    def drift(self) -> float:
        """The rate at which the loadings follow the data."""
        return self._state.parameters.drift

    @cached_property
    def table(self) -> pd.DataFrame:
        """By time, how the covariance that was forecast from the rows before did.

        ``normal_log_score`` is the row's normal log density, per series that it has.
        ``minimum_variance`` is the return of the fully invested portfolio of least variance.
        On the fitted rows, the parameters have seen the future.
        """
        return self._scores(0)

    def extend(self, y: Any) -> "FilteredFactors":
        """Filter new rows, and return the longer result. This one stays as it is.

        Parameters
        ----------
        y : DataFrame, Series, dict or array_like
            Rows of returns, or one row. Columns are matched by label. NaN, or a column that is
            left out, is a gap; a new column is a new series. Rows that the filter has seen are
            skipped, and refused if they differ. If there are no dates, the labels are continued.
        """
        given, values, others = self._as_rows(y)
        skipped, times = unseen_rows(
            *(self._times, self._returns, given, values, self._clock),
            *(list(self._names), self._first_rows()),
        )
        if not len(times):
            return self
        values, names, old = values[skipped:], self._names, self._returns
        if others is not None and not (new := self._new_series(others.iloc[skipped:])).empty:
            self._note_listing(new, values)
            values, names = np.hstack([values, new]), names.append(new.columns).rename("series")
            old = np.pad(old, ((0, 0), (0, new.shape[1])), constant_values=np.nan)
        state = self._state.after(self._with_gaps(values))
        if not np.isfinite(state.moments.path).all():
            raise ValueError(
                f"The returns from {date_text(times[0])} on have no likelihood at these "
                "parameters. Check their values and their units."
            )
        times, returns = self._times.append(times), np.vstack([old, values])
        return replace(self, _times=times, _names=names, _returns=returns, _state=state)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state as netCDF, which :func:`filter_volatility` opens again.

        Parameters
        ----------
        path : str or path
            An earlier state there is replaced, whole or not at all.
        """
        groups = self._history()
        for name, state in (("start", self._start), ("state", self._state)):
            groups[name] = as_dataset(state.arrays)
        write_state(path, {"kind": "factor", "zeros": self._zeros, "clock": self._clock}, groups)

    @classmethod
    def _from_start(
        cls, returns: xr.DataArray, start: FactorState, zeros: str, clock: str | None
    ) -> "FilteredFactors":
        names = pd.Index(list(map(str, returns.get_index("series"))), name="series")
        times, values = returns.get_index("time"), np.array(returns.values, order="C")
        return cls(times, names, values, start, start, zeros, clock)

    @classmethod
    def _reopened(cls, description: dict[str, Any], groups: Groups) -> "FilteredFactors":
        start, state = (FactorState.of(as_arrays(groups[x])) for x in ("start", "state"))
        options = description["zeros"], description["clock"]
        return replace(cls._from_start(groups["observed_data"]["y"], start, *options), _state=state)

    def _with_gaps(self, values: Floats) -> Floats:
        return np.where(values == 0, np.nan, values) if self._zeros == "missing" else values

    def _first_rows(self) -> np.ndarray:
        joined = self._returns[:, self._start.size :]
        return np.concatenate([np.zeros(self._start.size, int), (~np.isnan(joined)).argmax(axis=0)])

    def _as_rows(self, y: Any) -> tuple[pd.Index, Floats, pd.DataFrame | None]:
        """Return the rows' labels, the filter's series in them, and any other columns."""
        if isinstance(y, Mapping) and not any(map(np.ndim, y.values())):
            y = pd.Series(dict(y))
        if isinstance(y, pd.Series):
            is_column = isinstance(y.index, pd.DatetimeIndex)
            y = y.to_frame() if is_column else y.to_frame().T.infer_objects()
        elif isinstance(y, np.ndarray | list | tuple):
            y = np.atleast_2d(y)
        if np.isscalar(y) or isinstance(y, os.PathLike):
            raise ValueError(
                f"Expected rows with a return for each series, not {y!r}. For a file, use "
                "sv.read_frame."
            )
        if getattr(y, "shape", (1,))[0] == 0:
            return self._times[:0], self._returns[:0], None
        is_plain = isinstance(y, pd.DataFrame) and y.columns.equals(self._names)
        table, instants, others = y if is_plain else as_table(y), instants_of(y), None
        times, values = as_time_index(table.index), table.to_numpy()
        if values.dtype != float or np.isinf(values).any():
            columns = [as_series(x, f"The new returns of {name!r}") for name, x in table.items()]
            values = np.column_stack(columns)
        if not is_plain:
            # Column numbers are aligned in place of the values, to show which are left over.
            numbers, axes = pd.Series(range(table.shape[1]), table.columns), {"series": self._names}
            places = aligned(numbers, axes, "The new rows", fill=-1, spare=["series"])
            if len(places) != len(self._names) or (places < 0).all():
                raise ValueError(
                    f"The new rows have the {table.shape[1]} column(s) {listed(table.columns)}, "
                    f"and the filter has the {len(self._names)} series {listed(self._names)}."
                )
            spare = np.setdiff1d(numbers, places)
            others = pd.DataFrame(values[:, spare], columns=table.columns[spare])
            values = np.where(places < 0, np.nan, values[:, places])
        return times if instants is None else instants, values, others

    def _new_series(self, others: pd.DataFrame) -> pd.DataFrame:
        """Return the columns from their first returns on, in the order of those, then by name."""
        others = others.rename(columns=str).sort_index(axis=1)
        has_begun = np.logical_or.accumulate(~np.isnan(self._with_gaps(others.to_numpy())))
        order = np.argsort(has_begun.argmax(axis=0), kind="stable")
        return others.where(has_begun).iloc[:, order[has_begun[-1, order]]]

    def _note_listing(self, new: pd.DataFrame, values: Floats) -> None:
        absent = self._names[np.isnan(values).all(axis=0) & ~np.isnan(self._returns[-1])]
        warn(
            f"New series join the filter: {listed(new.columns)}. Each starts as a typical series "
            "and is learnt from its returns from here on, so fit again to use any earlier ones."
            + f" If these are new names for {listed(absent)}, rename them."
            * bool(len(absent))
        )

    def _replay(self, first: int) -> Iterator[tuple[slice, Predictions, Parameters]]:
        """Yield the predictions of the rows from ``first`` on, which are not stored."""
        for rows, predictions, state in self._start.run(self._with_gaps(self._returns)):
            if (before := max(first - rows.start, 0)) < rows.stop - rows.start:
                kept = Predictions(*(x[before:] for x in predictions))
                yield slice(rows.start + before, rows.stop), kept, state.parameters

    def _scores(self, first: int) -> pd.DataFrame:
        parts, is_held = [], is_listed(self._returns)
        for rows, predictions, parameters in self._replay(first):
            k = parameters.mean.size
            y, held = self._returns[rows, :k], is_held[rows, :k]
            weights = precision_times(*predictions[:2], held, held[..., None] * 1.0)[0][..., 0]
            totals = np.where(held.any(axis=1) & ~np.isnan(y).all(axis=1), weights.sum(1), np.nan)
            least = np.nansum(weights * y, axis=1) / totals
            parts.append(np.column_stack([normal_scores(predictions, y - parameters.mean), least]))
        columns = ["normal_log_score", "minimum_variance"]
        return pd.DataFrame(np.vstack(parts), self._times[first:], columns)

    def _portfolio(self, weights: Floats | None, first: int) -> tuple[Floats, PortfolioLaw]:
        """Return a portfolio's returns from the row ``first`` on, and their predicted laws.

        It holds only what was listed the day before, and a gap among its series counts as zero.
        """
        held = listed_holdings(weights, is_listed(self._returns)[:-1])
        laws = [
            PortfolioLaw.of(predictions, parameters, held[rows, : parameters.mean.size])
            for rows, predictions, parameters in self._replay(first)
        ]
        parts = np.where(held == 0, np.nan, held * self._returns)[first:]
        y = np.where(np.isnan(parts).all(axis=1), np.nan, np.nansum(parts, axis=1))
        return y, PortfolioLaw(*map(np.concatenate, zip(*laws, strict=True)))

    def _holdings(self, weights: Any) -> Floats:
        """Check the user's weights, and warn of any in a series that has stopped."""
        held = holdings(weights, list(self._names))
        if not held.any():
            raise ValueError("weights are all zero, so there is no risk. Hold some series.")
        if (is_stale := (held != 0) & ~self._is_listed()).any():
            warn(
                f"The portfolio holds {listed(self._names[is_stale])}, with no return in the last "
                f"{SILENT_ROWS} rows. If a series is delisted, drop it from weights=."
            )
        return held

    def _is_listed(self) -> np.ndarray:
        return is_listed(self._returns[-SILENT_ROWS:])[-1]

    def _next_quantiles(
        self, levels: Floats, held: Any, index: pd.Index, inputs: dict[str, Any]
    ) -> Floats:
        _refuse(inputs)
        law = PortfolioLaw.of(self._state.prediction, self._state.parameters, held[None])
        return law.quantiles(levels[None])[0]

    def _pits(self, count: int, held: Any) -> Floats:
        """Return the portfolio's last ``count`` PITs, or as many as there are."""
        was_listed = is_listed(self._returns)[:-1]
        has_pit = (was_listed & ~np.isnan(self._returns))[:, held != 0].any(axis=1)
        if not has_pit.any():
            return np.empty(0)
        y, law = self._portfolio(held, int(np.flatnonzero(has_pit)[-count:][0]))
        return law.cdf(y)[~np.isnan(y)]

    def _history(self) -> Groups:
        """Return the groups that a forecast's trace has of the past."""
        coords = {"time": self._times.to_numpy(), "series": list(self._names)}
        return {"observed_data": xr.Dataset({"y": (("time", "series"), self._returns)}, coords)}

    def _futures(
        self, index: pd.Index, paths: int, rng: np.random.Generator, inputs: dict[str, Any]
    ) -> Iterator[xr.Dataset]:
        """Yield so many simulated futures, in batches."""
        _refuse(inputs)
        horizon = len(index)
        batch = _BATCH_VALUES // (horizon * self._state.size) + 1
        for start in range(0, paths, batch):
            y, log_variance = self._state.simulate(horizon, min(batch, paths - start), rng)
            dims, coords = ("path", "time", "series"), {"series": list(self._names)}
            yield xr.Dataset({"y": (dims, y), "y_log_variance": (dims, log_variance)}, coords)


def _refuse(inputs: dict[str, Any]) -> None:
    for name in (name for name, value in inputs.items() if value is not None):
        raise ValueError(f"A factor model already determines its future. Drop {name}=.")
