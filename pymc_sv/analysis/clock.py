"""One clock for a forecast: the row of each variable that belongs to the first new time."""

import pandas as pd

from pymc_sv.analysis.fitted import Fitted
from pymc_sv.graph.nodes import Tensor, sources
from pymc_sv.graph.rows import LateRows
from pymc_sv.graph.series import Series, latent_series


class Clock:
    """A forecast starts after the last return, of whichever series ends last.

    A path may run on past that, and another series may stop short of it. Dates place them where
    they have any, and else the rows of the paths that they see.

    Attributes
    ----------
    past : pandas.Index
        The labels of the returns that end last.
    known : pandas.Index
        The later labels that a path has.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._offsets = fitted, dict[str, dict[Tensor, int]]()
        self._main = fitted.returns[0]
        for series in fitted.returns[1:]:
            if self.start(series) < _end(series):
                self._main = series
        self.past = fitted.time_of(self._main)
        later = [
            times[place:]
            for path in fitted.reading.paths
            if (times := self._path_times(path.node, path.axis)) is not None
            and (place := self._place_after_end(times)) is not None
        ]
        self.known = max(later, key=len, default=self.past[:0])

    def start(self, series: Series) -> int:
        """Return the row of a series' law that is the first of the forecast."""
        main = self._main
        if series.name == main.name:
            return _end(series)
        times, now = self._fitted.time_of(series), self._fitted.time_of(main)
        are_dated = isinstance(times, pd.DatetimeIndex) and isinstance(now, pd.DatetimeIndex)
        if are_dated and (now[-1] in times or times[-1] in now):
            return _end(series) + int((now > times[-1]).sum() - (times > now[-1]).sum())
        # Series of one length are at the same times, though one may see a path at a lag.
        if len(times) != len(now):
            ours, theirs = self._offsets_of(main), self._offsets_of(series)
            for path in (x for x in ours if x in theirs):
                return _end(main) + ours[path] - theirs[path]
        return _end(series)

    def path_start(self, path: Tensor, axis: int) -> int:
        """Return the row of a path that is the first of the forecast."""
        length, times = self._fitted.reading.shape(path)[axis], self._path_times(path, axis)
        if times is not None and (place := self._place_after_end(times)) is not None:
            return place
        for series in (self._main, *self._fitted.returns):
            if path in (offsets := self._offsets_of(series)):
                seen = self.start(series) + offsets[path]
                return length if len(series.values) == length and series is self._main else seen
        return length

    def _path_times(self, path: Tensor, axis: int) -> pd.Index | None:
        fitted, name = self._fitted, self._fitted.reading.name_of(path)
        if name is None:
            return None
        return list(fitted.labels(name, fitted.reading.shape(path)).values())[axis]

    def _place_after_end(self, times: pd.Index) -> int | None:
        """Return the position in some dates that follows the last return's, if they have that."""
        past = self._fitted.time_of(self._main)
        if isinstance(past, pd.DatetimeIndex) and isinstance(times, pd.DatetimeIndex):
            return int((times <= past[-1]).sum()) if past[-1] in times else None
        return None

    def _offsets_of(self, series: Series) -> dict[Tensor, int]:
        """Return by path how far ahead of its own row a series sees it, in its variance first."""
        if series.name not in self._offsets:
            reading, found = self._fitted.reading, dict[Tensor, int]()
            latent = {*latent_series(reading), *(path.node for path in reading.paths)}
            parts = [(series.law, series.axis), (series.log_variance, 0)]
            for expression, axis in parts:
                if expression is None or expression.ndim != series.values.ndim:
                    continue
                rows = LateRows(reading, reading.path_nodes)
                rows(expression, axis)
                seen = [x for x in rows.leaves.values() if not x.at.fixed]
                seen = [x for x in seen if not latent.isdisjoint(sources([x.variable]))]
                # The least offset is left standing, since leverage looks one step on.
                found |= {x.variable: x.at.offset for x in sorted(seen, key=lambda x: -x.at.offset)}
            self._offsets[series.name] = found
        return self._offsets[series.name]


def _end(series: Series) -> int:
    """Return the row after a series' last time. A law that PyMC split has no rows for gaps."""
    if series.length == len(series.values):
        return series.length
    return series.length + int(
        pd.notna(series.values[::-1]).reshape(len(series.values), -1).any(axis=1).argmax()
    )
