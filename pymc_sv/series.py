"""What counts as a series of returns: one conversion and one set of checks for every entry."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sv.notices import warn

MIN_LENGTH = 2
COMMON_ZEROS = 0.02


def as_series(y: Any, what: str = "The returns") -> pd.Series:
    """Convert a pandas or Polars series, a one-column frame, an array or a list.

    Missing values become NaN and dates a time-zone-free ``DatetimeIndex``.

    Raises
    ------
    ValueError
        For text, infinities, more than one column, or dates out of order.
    """
    y = as_pandas(y)
    y = y.to_pandas() if hasattr(y, "to_pandas") else y
    if isinstance(y, str | bytes) or hasattr(y, "__fspath__"):
        raise ValueError(
            f"{what} must be numbers, not the text {y!r}. "
            "Use sv.read_returns for a file, or sv.datasets.load for an example."
        )
    if isinstance(y, pd.DataFrame):
        y = _only_column(y, what)
    if not isinstance(y, pd.Series):
        y = _from_array(y, what)
    series = pd.Series(_as_floats(y, what), index=as_time_index(y.index), name=y.name)
    infinite = np.isinf(series.to_numpy())
    if infinite.any():
        raise ValueError(
            f"{what} hold {infinite.sum()} infinite value(s), the first at "
            f"{series.index[infinite.argmax()]}. A price of zero gives these; "
            "replace them with NaN to treat them as gaps."
        )
    return series


def as_returns(y: Any, what: str = "The returns") -> pd.Series:
    """Convert as :func:`as_series` does, and require enough variation to fit a model."""
    series = as_series(y, what)
    values = series.dropna().to_numpy()
    if values.size == 0:
        state = "empty" if series.empty else "all missing"
        raise ValueError(f"{what} are {state}. Pass at least {MIN_LENGTH} observed values.")
    if values.size < MIN_LENGTH:
        raise ValueError(
            f"{what} have {values.size} observed value(s). Pass at least {MIN_LENGTH}."
        )
    if np.ptp(values) == 0:
        raise ValueError(
            f"{what} are constant (all {values[0]:g}), so they have no volatility to estimate. "
            "Check that this is the right column."
        )
    return series


def as_frame(frame: Any) -> pd.DataFrame:
    """Convert as :func:`as_table` does, and label the rows as :func:`as_time_index` does."""
    frame = as_table(frame)
    return frame.set_axis(as_time_index(frame.index))


def as_table(frame: Any) -> pd.DataFrame:
    """Convert a frame or an array of several series. A column of dates becomes the index."""
    frame = as_pandas(frame)
    if isinstance(frame, xr.DataArray):
        frame = frame.transpose("time", ..., missing_dims="ignore").to_pandas()
    frame = pd.DataFrame(frame)
    dates = frame.select_dtypes(["datetime", "datetimetz"]).columns
    if len(dates) == 1 and frame.shape[1] > 1:
        frame = frame.set_index(dates[0])
    if frame.empty:
        raise ValueError("The frame is empty. Pass one with a column per series.")
    if frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"The frame has several columns named {name!r}. Rename them.")
    return frame


def as_panel(frame: Any, what: str = "The returns") -> pd.DataFrame:
    """Convert as :func:`as_frame` does, and check each column as :func:`as_returns` does."""
    frame = as_frame(frame)
    columns = [as_returns(x, f"{what} in column {name!r}").to_numpy() for name, x in frame.items()]
    return pd.DataFrame(np.column_stack(columns), frame.index, frame.columns)


def warn_if_prices(values: np.ndarray) -> None:
    """Warn if the values look like price levels."""
    seen = values[~np.isnan(values)]
    if seen.min() > 0 and (seen.size >= 20 or seen.mean() > 3 * seen.std()):
        warn(
            "Every value is positive, so these look like prices, not returns. "
            "Use 100 * np.log(prices).diff().dropna(), or sv.read_returns on the file."
        )


def warn_if_many_zeros(values: np.ndarray, zeros: str) -> None:
    """Warn, with the count, if exact zeros are common."""
    count, observed = int((values == 0).sum()), int((~np.isnan(values)).sum())
    if zeros == "no_trade" or count < 5 or count <= COMMON_ZEROS * observed:
        return
    treatment = {
        "censor": "They are treated as returns too small to register. If they are days without "
        "trading, pass zeros='no_trade'; if the price tick is known, pass zero_threshold.",
        "missing": "They are treated as gaps.",
        "keep": "With zeros='keep' their density grows without bound as the volatility falls, so "
        "the posterior may be improper and the chains drift. Use zeros='censor' or 'missing'.",
    }[zeros]
    warn(f"{count} of {observed} returns ({count / observed:.0%}) are exactly zero. {treatment}")


def default_zero_threshold(values: np.ndarray) -> float:
    """Return half the smallest move that did register: anything less rounds to zero."""
    return 0.5 * float(np.abs(values[np.abs(values) > 0]).min())


def as_pandas(value: Any) -> Any:
    """Convert a Polars series or frame, or an xarray dataset; return anything else as it is."""
    if isinstance(value, xr.Dataset):
        return value.to_pandas()
    return _from_polars(value) if type(value).__module__.startswith("polars") else value


def as_dates(index: pd.Index) -> pd.Index:
    """Return periods, dates and ISO text as a ``DatetimeIndex``, and other labels as they are."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if len(index) and not isinstance(index, pd.DatetimeIndex):
        if all(isinstance(label, datetime.date) for label in (index[0], index[-1])):
            return pd.DatetimeIndex(index)
        if isinstance(index[0], str):
            return _parse_iso_dates(index)
    return index


def as_time_index(index: pd.Index) -> pd.Index:
    """Return labels that netCDF can store, and refuse dates that are out of order."""
    if isinstance(index, pd.MultiIndex):
        raise ValueError("The index has several levels. Keep the dates only, with .droplevel().")
    index = as_dates(index)
    if not isinstance(index, pd.DatetimeIndex):
        return index
    if index.hasnans:
        raise ValueError("Some dates are missing (NaT). Drop those rows, or pass y.to_numpy().")
    if not index.is_monotonic_increasing:
        fault = "run backwards" if index.is_monotonic_decreasing else "are out of order"
        raise ValueError(
            f"The dates {fault}; the oldest must come first. Use y.sort_index(), and if the "
            "returns were computed from prices in this order, compute them again after sorting."
        )
    return index if index.tz is None else index.tz_convert(clock_of(index)).tz_localize(None)


def instants_of(data: Any) -> pd.DatetimeIndex | None:
    """Return the dates of a series or frame with their time zone; None if they have none."""
    if type(data).__module__.startswith("polars") and hasattr(data, "columns"):
        data = _from_polars(data)
    if isinstance(data, pd.DataFrame) and data.shape[1] > 1:
        dates = data.select_dtypes("datetimetz").columns
        data = data.set_index(dates[0]) if len(dates) == 1 else data
    if isinstance(data, xr.DataArray) and data.ndim:
        index = data.get_index("time" if "time" in data.dims else data.dims[0])
    else:
        index = getattr(data, "index", None)
    index = as_dates(index) if isinstance(index, pd.Index) and index.nlevels == 1 else None
    return index if isinstance(index, pd.DatetimeIndex) and index.tz is not None else None


def labels_on_clock(
    dates: pd.DatetimeIndex, like: pd.DatetimeIndex, clock: Any
) -> pd.DatetimeIndex:
    """Label new dates as the dates ``like`` are labelled, whose zone, if dropped, was ``clock``."""
    if like.tz is not None:
        return dates.tz_localize(like.tz) if dates.tz is None else dates.tz_convert(like.tz)
    return (dates.tz_convert(clock) if clock and dates.tz is not None else dates).tz_localize(None)


def clock_of(instants: pd.DatetimeIndex) -> Any:
    """Return the zone in which to label instants: their own, or UTC if an hour repeats in it."""
    wall = instants.tz_localize(None)
    return (
        instants.tz
        if wall.is_monotonic_increasing and wall.nunique() == instants.nunique()
        else "UTC"
    )


def _parse_iso_dates(index: pd.Index) -> pd.Index:
    if not index.astype(str).str.match(r"\d{4}-\d\d-\d\d").all():
        return index
    try:
        return pd.to_datetime(index, format="ISO8601")
    except ValueError:
        return index


def _from_polars(y: Any) -> pd.Series | pd.DataFrame:
    if hasattr(y, "columns"):
        return pd.DataFrame({name: _polars_column(y[name]) for name in y.columns})
    return pd.Series(y.to_numpy(), name=y.name or None)


def _polars_column(column: Any) -> Any:
    zone = getattr(column.dtype, "time_zone", None)
    values = column.to_numpy()
    return values if zone is None else pd.DatetimeIndex(values, tz="UTC").tz_convert(zone)


def _only_column(frame: pd.DataFrame, what: str) -> pd.Series:
    frame = as_frame(frame)
    if frame.shape[1] != 1:
        raise ValueError(
            f"{what} must be one-dimensional, but the frame has {frame.shape[1]} columns. "
            "Pick one, or fit them all with sv.fit_many."
        )
    return frame.iloc[:, 0]


def _from_array(y: Any, what: str) -> pd.Series:
    if np.ma.isMaskedArray(y):
        y = np.ma.filled(y.astype(float), np.nan)
    try:
        array = np.asarray(y)
    except ValueError:
        raise ValueError(f"{what} must be one-dimensional, but they are nested lists.") from None
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(
            f"{what} must be one-dimensional, but have shape {array.shape}. "
            "Pass one series, or fit several with sv.fit_many."
        )
    return pd.Series(array)


def _as_floats(y: pd.Series, what: str) -> np.ndarray:
    if y.dtype.kind in "bcmM":
        raise ValueError(f"{what} must be real numbers, but have type {y.dtype}.")
    if y.dtype.kind not in "fiu":
        text = [value for value in y if isinstance(value, str | bytes)]
        if text:
            raise ValueError(
                f"{what} must be numbers, but hold text such as {str(text[0])!r}. "
                "Convert them with pd.to_numeric, or read the file with sv.read_returns."
            )
    try:
        return y.to_numpy(dtype=float, na_value=np.nan, copy=True)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be numbers: {error}") from None
