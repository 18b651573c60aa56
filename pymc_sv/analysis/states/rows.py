"""Which of the rows that a filter is given are new to it."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_sv.analysis.dates import future_index
from pymc_sv.kernels.jit import Floats
from pymc_sv.notices import warn
from pymc_sv.series import labels_on_clock

# Returns from prices that were adjusted anew differ by rounding: this share of a series' size.
_ROUNDING = 2e-3
# New returns this many times smaller or larger than usual are taken to be in other units.
_OTHER_UNITS = 25.0
# So many different returns do not recur in their order by chance.
_TELLING = 5
# Rows that are never closer than this are a day or more apart, whatever the clocks do.
_SHORTEST_DAY = np.timedelta64(20, "h")


def unseen_rows(
    old: pd.Index,
    seen: Floats,
    given: pd.Index,
    values: Floats,
    clock: Any,
    names: list[str] | None = None,
    first_rows: Any = 0,
) -> tuple[int, pd.Index]:
    """Check the given rows that a filter has seen; return their number, and the others' labels.

    Parameters
    ----------
    old, seen
        The filter's labels, and its returns by time and series.
    given, values
        Those that it is given, oldest first. Dates have their time zone, if any.
    clock
        The zone of the filter's labels.
    names : list of str, optional
        The series, if there are several.
    first_rows : int or ndarray
        By series, the row at which it joined the filter. Earlier returns are not compared.
    """
    if not len(given):
        return 0, old[:0]
    if isinstance(old, pd.DatetimeIndex) and isinstance(given, pd.DatetimeIndex):
        labels = given if given.tz is old.tz is None else labels_on_clock(given, old, clock)
        if labels.values[0] > old.values[-1]:
            _note_hole(old, labels)
            _note_doubles(old, labels, given)
            _note_other_units(seen, values, labels)
            return 0, labels
        places = _keys(old).get_indexer(_keys(labels, given if str(clock) != "UTC" else None))
        is_past = (places >= 0) | ((labels <= old[-1]) & ~_is_repeated(given))
        count = int(np.flatnonzero(is_past).max(initial=-1)) + 1
        places[:count][labels[:count] < old[0]] = -2
        later = labels[count:]
        _note_doubles(old, later, given[count:])
    else:
        places, labels = _undated_places(old, seen, given, values), given
        count = int(np.flatnonzero(places >= 0).max(initial=-1)) + 1
        later = future_index(old, len(given) - count) if count < len(given) else old[:0]
        if not count:
            _note_overlap(seen, values)
    places, values, new = places[:count, None], values[:count], values[count:]
    known = np.where(places >= 0, seen[places[:, 0].clip(0)], np.nan)
    agrees = np.abs(values - known) <= _ROUNDING * root_mean_square(seen) if count else True
    is_compared = ~np.isnan(values) & ((places == -1) | (places >= first_rows))
    for row, column in np.argwhere(is_compared & ~np.asarray(agrees))[:1]:
        then = known[row, column]
        raise ValueError(
            f"The return{f' of {names[column]!r}' if names else ''} at {date_text(labels[row])} "
            f"is {values[row, column]:.6g}, but the filter has passed that row with "
            f"{'none' if np.isnan(then) else f'{then:.6g}'}. If the data were revised, fit them "
            f"again; or pass only the rows after {date_text(old[-1])}."
        )
    _note_other_units(seen, new, later)
    return count, later


def _is_repeated(dates: pd.DatetimeIndex) -> np.ndarray:
    """Tell which instants are in the second pass of an autumn hour."""
    if dates.tz is None:
        return np.zeros(len(dates), bool)
    return np.asarray((dates - pd.Timedelta(hours=1)).tz_localize(None) == dates.tz_localize(None))


def _keys(labels: pd.DatetimeIndex, instants: pd.DatetimeIndex | None = None) -> pd.MultiIndex:
    """Tell equal labels apart by their turn."""
    turns = pd.Series(0, labels).groupby(level=0).cumcount().to_numpy()
    turns = turns if instants is None else np.maximum(turns, _is_repeated(instants))
    return pd.MultiIndex.from_arrays([labels.as_unit("ns"), turns])


def _undated_places(old: pd.Index, seen: Floats, given: pd.Index, values: Floats) -> np.ndarray:
    """Place rows without dates. Their numbers may start anew, so the values must bear them out."""
    places = np.full(len(given), -2)
    if len(given) >= len(old) > 1 and (isinstance(given, pd.RangeIndex) or given[0] == old[0]):
        places[: len(old)] = np.arange(len(old))
    elif old.is_unique and old[-1] in given:
        places = np.where((found := old.get_indexer(given)) < 0, -2, found)
    ours, theirs = seen[places[places >= 0]], values[places >= 0]
    is_same = np.isclose(ours, theirs, _ROUNDING, 0)[~np.isnan(ours + theirs)]
    return places if is_same.size and is_same.mean() > 0.5 else np.full(len(given), -2)


def _note_hole(old: pd.DatetimeIndex, new: pd.DatetimeIndex) -> None:
    if len(old) > 1 and new.values[0] - old.values[-1] > 2 * np.diff(old.values).max():
        warn(
            f"The new rows start at {date_text(new[0])}, long after the filter's last, "
            f"{date_text(old[-1])}. They are taken as the very next, so pass any rows between."
        )


def _note_doubles(old: pd.DatetimeIndex, new: pd.DatetimeIndex, given: pd.DatetimeIndex) -> None:
    """Warn of a second row for one time, or for one day of daily data, if the old had none."""
    steps = np.diff(new.values, prepend=old.values[-1])
    if len(old) < 2 or not (steps < _SHORTEST_DAY).any():
        return
    least = np.diff(old.values).min()
    is_double = steps < _SHORTEST_DAY if least >= _SHORTEST_DAY else ~steps.astype(bool)
    if least and (is_double := is_double & ~_is_repeated(given)).any():
        warn(
            f"The new row at {date_text(new[is_double.argmax()])} is the second of its "
            f"{'day' if least >= _SHORTEST_DAY else 'time'}, and counts as a further period. If it "
            "repeats or revises the row before, drop one of the two."
        )


def _note_overlap(seen: Floats, values: Floats) -> None:
    """Warn if rows that no labels place begin with the filter's last ones."""
    is_last = np.isclose(values[: len(seen)], seen[-1], 1e-6, 0, equal_nan=True).all(axis=1)
    for count in np.flatnonzero(is_last)[::-1] + 1:
        ours = seen[-count:]
        is_same = np.allclose(values[:count], ours, 1e-6, 0, equal_nan=True)
        if is_same and np.unique(np.abs(ours[np.abs(ours) > 0])).size >= _TELLING:
            warn(
                f"The first {count} new row(s) equal the filter's last, and with no dates to place "
                "them they are counted again. Pass only the later rows, or give them dates."
            )
            return


def _note_other_units(seen: Floats, values: Floats, times: pd.Index) -> None:
    usual = root_mean_square(seen[-20:])
    ratios = np.abs(values[:, usual > 0] / usual[usual > 0])
    if (ratios := ratios[ratios > 0]).size >= 5:
        is_small = ratios.max() < 2 / _OTHER_UNITS and ratios.mean() < 0.5 / _OTHER_UNITS
        if is_small or np.median(ratios) > _OTHER_UNITS:
            warn(
                f"The returns from {date_text(times[0])} on are {np.median(ratios):.2g} times "
                "their usual size. Check that they are returns, in the units of the fit."
            )


def root_mean_square(values: Floats) -> Floats:
    """Return each column's, without its gaps."""
    return np.sqrt(np.nansum(values**2, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1))


def date_text(label: Any) -> str:
    """Write a label, without the time of day if that is midnight."""
    return str(label).removesuffix(" 00:00:00")
