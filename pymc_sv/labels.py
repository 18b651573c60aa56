"""One rule for labels: what has them is matched by them, on every axis."""

from collections.abc import Collection, Mapping
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sv.files import safe_name
from pymc_sv.series import as_dates, as_pandas

TIME = "time"


def is_labelled(value: Any) -> bool:
    """Tell whether a value is of a kind that can carry labels."""
    return isinstance(as_pandas(value), Mapping | pd.Series | pd.DataFrame | xr.DataArray)


def aligned(
    value: Any,
    axes: Mapping[str, Any],
    what: str,
    *,
    fill: Any = None,
    spare: Collection[str] = (),
) -> Any:
    """Put a labelled value in the order of some axes; return any other as it is.

    Parameters
    ----------
    value : dict, Series, DataFrame, DataArray, or anything without labels
        Its axes are told apart by their names, else by their labels, and else they are the last.
        Pandas' own row numbers count as labels only where they are among the wanted ones.
    axes : dict
        By name, the wanted labels. The axis called "time" may be given more rows than those.
        Dates are matched as instants if both sides have a zone, and otherwise by wall clock.
    what : str
        The argument's name, for messages.
    fill : optional
        The value for a label that is not given. By default that is refused.
    spare : collection of str
        The other axes on which labels that are not wanted are allowed.

    Returns
    -------
    ndarray
        With the length 1 on each axis that the value does not have.
    """
    if not is_labelled(value):
        return value
    wanted = {name: pd.Index(labels) for name, labels in axes.items()}
    values, given = _taken_apart(as_pandas(value), len(wanted), what)
    names = list(wanted)
    if len(given) > len(names):
        raise ValueError(
            f"{what} has the shape {values.shape}, and should vary by "
            f"{' and '.join(names) or 'nothing'} alone. Pick one column."
        )

    def agreement(order: tuple[str, ...]) -> tuple[int, int]:
        pairs = list(zip(given, order, strict=True))
        return (
            sum(x.name == name for x, name in pairs),
            sum(_overlap(x, wanted[name], name) for x, name in pairs),
        )

    usual = tuple(names[len(names) - len(given) :])
    order = max([usual, *permutations(names, len(given))], key=agreement)
    for axis, (labels, name) in enumerate(zip(given, order, strict=True)):
        places = _places(labels, wanted[name], name, what, name in (TIME, *spare))
        if places is None:
            continue
        if (absent := places < 0).any():
            if fill is None:
                raise ValueError(
                    f"{what} has no value for the {name} {listed(wanted[name][absent])}. Its "
                    f"labels are {listed(labels)}. Add it, or pass an array to go by position."
                )
            filler = np.full((*values.shape[:axis], 1, *values.shape[axis + 1 :]), fill)
            values = np.concatenate([values.astype(object), filler], axis)
        values = values.take(places, axis)
    values = values.transpose(np.argsort([names.index(name) for name in order]).astype(int))
    lacking = tuple(i for i, name in enumerate(names) if name not in order)
    return np.expand_dims(_numbers(values), lacking if order else ())


def _taken_apart(value: Any, most: int, what: str) -> tuple[np.ndarray, list[pd.Index]]:
    """Return the values and each axis' labels, without the axes of length 1 that are too many."""
    if isinstance(value, Mapping):
        try:
            is_table = any(np.ndim(x) or isinstance(x, Mapping) for x in value.values())
            value = pd.DataFrame(dict(value)) if is_table else pd.Series(dict(value))
        except ValueError as error:
            raise ValueError(f"The entries of {what} do not make one table: {error}.") from None
    if isinstance(value, pd.DataFrame) and isinstance(value.index, pd.RangeIndex):
        # A file that was read without index_col has its labels in a column.
        keys = [x for x, column in value.items() if _holds_labels(column)]
        value = value.set_index(keys[0]) if len(keys) == 1 and value.shape[1] > 1 else value
    if isinstance(value, xr.DataArray):
        values, given = value.values, [value.get_index(x).rename(x) for x in value.dims]
    else:
        values, given = value.to_numpy(), list(value.axes)
    while len(given) > most and 1 in values.shape:
        axis = max(i for i, size in enumerate(values.shape) if size == 1)
        values, given = values.squeeze(axis), given[:axis] + given[axis + 1 :]
    return values, given


def _holds_labels(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) in (
        "string",
        "datetime64",
        "datetime",
        "date",
        "period",
    )


def _numbers(values: np.ndarray) -> np.ndarray:
    if values.dtype != object:
        return values
    return np.array(np.where(pd.isna(values), np.nan, values).tolist())


def _counts_rows(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def _keys(given: pd.Index, wanted: pd.Index, name: str) -> tuple[pd.Index, pd.Index]:
    """Return both sides' labels in a form in which equal ones compare equal."""
    if name == TIME or "M" in (given.dtype.kind, wanted.dtype.kind):
        given, wanted = as_dates(given), as_dates(wanted)
    if isinstance(given, pd.DatetimeIndex) and isinstance(wanted, pd.DatetimeIndex):
        if given.tz is None or wanted.tz is None:
            given, wanted = given.tz_localize(None), wanted.tz_localize(None)
        else:
            given = given.tz_convert(wanted.tz)
        return given.as_unit("ns"), wanted.as_unit("ns")
    if given.dtype.kind in "iuf" and wanted.dtype.kind in "iuf":
        return given, wanted
    known = dict.fromkeys(map(str, wanted))
    # A model that names variables after its series has their plain names.
    texts = [
        safe_name(x) if x not in known and safe_name(x) in known else x for x in map(str, given)
    ]
    return pd.Index(texts, dtype=object), pd.Index(list(map(str, wanted)), dtype=object)


def _overlap(given: pd.Index, wanted: pd.Index, name: str) -> bool:
    keys, targets = _keys(given, wanted, name)
    return not _counts_rows(given) and bool(keys.isin(targets).any())


def _places(
    given: pd.Index, wanted: pd.Index, name: str, what: str, may_have_more: bool
) -> np.ndarray | None:
    """Return where each wanted label is given, or -1; None if one side has no labels."""
    keys, targets = _keys(given, wanted, name)
    if keys.equals(targets):
        return None
    if name == TIME and not isinstance(keys, pd.DatetimeIndex):
        if not _rows_are_labelled(given, wanted, keys.isin(targets), what):
            return None
    elif isinstance(given, pd.RangeIndex) and not given.start and not keys.isin(targets).all():
        return None
    if not may_have_more and not (known := keys.isin(targets)).all():
        raise ValueError(
            f"{what} names {listed(given[~known])}, but the {name} labels are {listed(wanted)}."
        )
    if (repeated := keys.duplicated(keep=False) & keys.isin(targets)).any():
        raise ValueError(
            f"{what} names the {name} {listed(given[repeated][:1])} twice. Give it one value."
        )
    single = np.flatnonzero(~keys.duplicated(keep=False))
    return np.append(single, -1)[keys[single].get_indexer(targets)]


def _rows_are_labelled(given: pd.Index, wanted: pd.Index, known: np.ndarray, what: str) -> bool:
    """Decide it for times that are not dates on both sides, where numbers may only count rows."""
    if _counts_rows(wanted):
        if len(given) == len(wanted) and known.all():
            raise ValueError(
                f"The rows of {what} are numbered in another order than the series' own. Use "
                ".sort_index() to match them by number, or .to_numpy() to go by position."
            )
        return False
    if isinstance(given, pd.RangeIndex) and given.step == 1:
        # Wanted labels from 1 may be steps ahead, which no table of the user's counts.
        return bool(known.sum() == len(wanted) and str(wanted[0]) != "1")
    is_text = pd.api.types.infer_dtype(given) == "string"
    return bool(known.any() or (is_text and wanted.dtype.kind not in "iuf"))


def listed(labels: pd.Index) -> str:
    """Name the first few labels, for a message."""
    return ", ".join(repr(str(x)) for x in labels[:8]) + ", ..." * (len(labels) > 8)


def dates_of(value: Any) -> pd.DatetimeIndex | None:
    """Return the dates that a value is labelled by; None if it has none."""
    if not is_labelled(value) or (isinstance(value, Mapping) and any(map(np.ndim, value.values()))):
        return None
    given = (as_dates(x) for x in _taken_apart(as_pandas(value), 3, "The future data")[1])
    return next((x for x in given if isinstance(x, pd.DatetimeIndex)), None)


def along_time(value: Any, times: pd.Index, what: str) -> Any:
    """Align a number or a series with some times, as :func:`aligned` does."""
    return aligned(value, {TIME: times}, what)
