"""The values that a model's time-long data take after the sample."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_sv.graph.model import Reading
from pymc_sv.graph.nodes import Tensor, UnsupportedModelError, evaluate
from pymc_sv.labels import TIME, aligned, is_labelled
from pymc_sv.models.design import future_regressors
from pymc_sv.models.offsets import season_index
from pymc_sv.models.spec import Spec, instants_at, read_description
from pymc_sv.notices import warn
from pymc_sv.series import as_pandas, as_table

_FEWEST_CYCLES = 3


class FutureData:
    """Rows for the times ``index``: from ``data=``, from the dates, or by an exact pattern.

    Attributes
    ----------
    rules : dict
        By name, functions of the step ahead that give data which depend on the future itself.
    spare : int
        Rows past ``index`` that are asked for though no result depends on their values.
    """

    def __init__(
        self,
        reading: Reading,
        spec: Spec | None,
        index: pd.Index,
        elapsed: int,
        data: Mapping[str, Any] | None,
        regressors: Any,
    ) -> None:
        data = as_pandas(data)
        if not isinstance(data, Mapping | pd.DataFrame | None):
            raise TypeError("data must be a dict of future values by name, such as {'x': [1, 0]}.")
        data = as_table(data) if isinstance(data, pd.DataFrame) else data
        self._index, self._given = index, {} if data is None else dict(data)
        self._model = reading.model
        self._instants = instants_at(read_description(reading.model), index)
        self.rules: dict[str, Callable[[int], np.ndarray]] = {}
        self.spare = 0
        self.used: set[str] = set()
        self._rows: dict[Tensor, np.ndarray] = {}
        self.regressors = np.zeros((len(index), 0))
        if spec:
            self._take_options(spec, elapsed, regressors)
        elif regressors is not None:
            future_regressors([], regressors, index)
        names = [x.name for x in reading.shared]
        for name in self._given.keys() - names:
            raise ValueError(f"data has '{name}', which is no pm.Data of the model.")

    def _take_options(self, spec: Spec, elapsed: int, regressors: Any) -> None:
        given, index, names = self._given, self._index, spec.volatility_regressors
        if spec.seasons and "season_index" not in given:
            dates = index if self._instants is None else self._instants
            given["season_index"] = season_index(spec, dates, elapsed)
        if names and "volatility_regressors" not in given:
            if set(names) <= given.keys():
                columns = [self._matched(name, given.pop(name)) for name in names]
                given["volatility_regressors"] = np.column_stack(columns)
            elif set(names) <= set(getattr(regressors, "columns", ())):
                given["volatility_regressors"] = regressors[names]
                regressors = regressors if spec.regressors else None
        frame: Any = given.get("volatility_regressors")
        if names and is_labelled(frame) and (np.ndim(frame) != 1 or len(names) > 1):
            given["volatility_regressors"] = future_regressors(names, frame, index, self._instants)
        if spec.mean != "custom" or regressors is not None:
            self.regressors = future_regressors(spec.regressors, regressors, index, self._instants)

    def _matched(self, name: str, values: Any, time: int = 0) -> np.ndarray:
        """Align future values. Their time is on the axis ``time``, as that of the data is."""
        dims = self._model.named_vars_to_dims.get(name) or ()
        times = self._index if self._instants is None else self._instants
        ndim = self._model[name].ndim if name in self._model.named_vars else 1
        axes = {}
        for axis in range(max(ndim, 1)):
            dim = dims[axis] if axis < len(dims) else None
            if axis == time:
                axes[TIME] = times
            else:
                axes[dim or f"axis {axis}"] = self._model.coords.get(dim) or self._unnamed(
                    name, values, axis
                )
        values = aligned(values, axes, f"data['{name}']")
        try:
            return np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(f"The future values of '{name}' must be numbers.") from None

    def _unnamed(self, name: str, values: Any, axis: int) -> Any:
        """Label an axis for which the model has no labels, so that it goes by position."""
        is_table = isinstance(values, pd.DataFrame | xr.DataArray) and axis < values.ndim
        if is_table:
            return (
                values.axes[axis]
                if isinstance(values, pd.DataFrame)
                else values.get_index(values.dims[axis])
            )
        return range(self._model[name].get_value(borrow=True).shape[axis])

    def __call__(self, variable: Tensor, axis: int, ahead: int) -> np.ndarray:
        """Return the row that lies ``ahead`` steps after a variable's last one, from 0."""
        if variable.name in self.rules:
            return self.rules[variable.name](ahead)
        rows = self.all_rows(variable, axis)
        if ahead >= len(rows) + self.spare:
            raise ValueError(
                f"'{variable}' needs {ahead + 1} future values here, and has {len(rows)}. Pass "
                "more in data=."
            )
        return rows[min(ahead, len(rows) - 1)]

    def all_rows(self, variable: Tensor, axis: int, skipped: int = 0) -> np.ndarray:
        """Return a variable's future, time first. A pattern has gone on for ``skipped`` rows."""
        if variable not in self._rows:
            past = np.moveaxis(np.asarray(evaluate([variable], {})[0]), axis, 0)
            behind = [x for x in ancestors([variable]) if isinstance(x, SharedVariable) and x.ndim]
            is_view = (
                variable.owner is None or type(variable.owner.op).__name__ == "TensorFromXTensor"
            )
            if behind and is_view and behind[0].name in self._given:
                self._rows[variable] = self._checked(behind[0].name, past, axis)
            else:
                self._rows[variable] = self._continued(
                    past, [x.name for x in behind], is_view, skipped
                )
        return self._rows[variable]

    def _checked(self, name: str, past: np.ndarray, axis: int) -> np.ndarray:
        rows, horizon = self._matched(name, self._given[name], axis), len(self._index)
        self.used.add(name)
        if rows.ndim == 0 or (rows.ndim == 1 and past.shape[1:] == (1,)):
            rows = np.broadcast_to(
                rows.reshape(-1, *[1] * (past.ndim - 1)),
                (rows.size if rows.ndim else horizon, *past.shape[1:]),
            )
        elif rows.ndim == past.ndim:
            rows = np.moveaxis(rows, axis, 0)
        is_too_long = len(rows) > horizon + 1
        if (
            rows.shape[1:] != past.shape[1:]
            or len(rows) < horizon
            or is_too_long
            or not np.isfinite(rows).all()
        ):
            raise ValueError(
                f"The future values of '{name}' must be finite, with {horizon} row(s) of shape "
                f"{past.shape[1:]}, but they have the shape {rows.shape}. Pass only the new rows."
            )
        if past.dtype.kind != "f" and (rows != rows.astype(past.dtype)).any():
            raise ValueError(f"'{name}' holds whole numbers, so its future values must too.")
        return rows.astype(past.dtype)

    def _continued(
        self, past: np.ndarray, names: list[str], is_view: bool, skipped: int
    ) -> np.ndarray:
        """Continue what never changes, and an array of the model's own that repeats exactly."""
        count, longest = len(self._index) + 1, 1 if names else len(past) // _FEWEST_CYCLES
        same = (past == past[0]).reshape(len(past), -1).all(axis=1)
        for period in np.flatnonzero(same[: longest + 1])[1:]:
            if np.array_equal(past[period:], past[:-period]):
                if period > 1:
                    warn(
                        f"An array in the model repeats every {period} steps, and the forecast "
                        "continues that. To set its future, make it a pm.Data and pass data=."
                    )
                return past[(len(past) + skipped + np.arange(count)) % period]
        if names and is_view:
            raise ValueError(
                f"The pm.Data '{names[0]}' varies in time. Pass its future values as "
                f"data={{'{names[0]}': ...}}, or if it is in the mean, that mean as mean=."
            )
        what = (
            f"An expression in {names}"
            if names
            else f"An array in the model, which ends in {past[-1]},"
        )
        raise UnsupportedModelError(
            f"{what} varies in time, and its future is not known. Make it a pm.Data and pass its "
            "future values in data=; or if it is in the mean, pass that mean as mean=."
        )

    def check_all_used(self) -> None:
        """Refuse values that had no effect."""
        for name in self._given.keys() - self.used - {"season_index", "volatility_regressors"}:
            raise ValueError(
                f"data has '{name}', but the forecast needs no future values of it. Only data "
                "with a value for each time can be continued."
            )
