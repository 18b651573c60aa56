"""The base means and offsets of returns that come after a filter's own."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_sv._compat import get_group, new_trace
from pymc_sv.analysis.equations import Standard, Values, measured_rows
from pymc_sv.analysis.fitted import Fitted
from pymc_sv.analysis.future_data import FutureData
from pymc_sv.analysis.models import LIKELIHOOD
from pymc_sv.analysis.states.files import Groups, as_arrays, as_dataset
from pymc_sv.graph.nodes import (
    Batched,
    UnsupportedModelError,
    evaluate,
    is_free_input,
    like,
    sources,
    substitute,
)
from pymc_sv.graph.rows import LateRows
from pymc_sv.kernels.jit import Floats
from pymc_sv.labels import TIME, aligned, along_time
from pymc_sv.models.design import design_matrix, future_regressors
from pymc_sv.models.realised import log_realised
from pymc_sv.models.spec import instants_at

# The groups of a trace from which its model is declared again.
_FIT_GROUPS = ("posterior", "observed_data", "constant_data")


def _given_mean(mean: Any, times: pd.Index) -> Floats:
    mean, count = along_time(mean, times, "mean"), len(times)
    if np.shape(mean) not in ((), (count,)) or not np.isfinite(mean).all():
        raise ValueError(f"mean must be a finite number or have {count} finite values.")
    return np.zeros(count) + np.asarray(mean, dtype=float)


_DETERMINED = "The model already determines the future mean. Drop mean=."


@dataclass(frozen=True)
class FixedMean:
    """For a filter at given numbers. ``level`` is None if the mean varied in time."""

    level: float | None
    has_measurement = False

    def __call__(self, old: pd.Series, new: pd.Series, inputs: dict[str, Any]) -> Floats:
        """Return the rows."""
        future_regressors(
            [], inputs["data"] if inputs["regressors"] is None else inputs["regressors"], new.index
        )
        if self.level is None and inputs["mean"] is None:
            raise ValueError("The model's mean varies in time. Pass its future values as mean=.")
        if self.level is not None and inputs["mean"] is not None:
            raise ValueError(_DETERMINED)
        mean = _given_mean(inputs["mean"] if self.level is None else self.level, inputs["times"])
        return np.array([mean, 0 * mean])


class ModelRows:
    """For a filter of a fit: the rows of its own mean and offset, on the new data."""

    def __init__(self, model: Standard, median: Values) -> None:
        self._model, self._median = model, median
        self.has_measurement = model.measurement is not None

    def groups(self) -> Groups:
        """Return the medians, and the fit with one draw, from which :meth:`of_groups` restores."""
        fit = {f"fit_{x}": get_group(self._model.fitted.trace, x) for x in _FIT_GROUPS}
        fit["fit_posterior"] = fit["fit_posterior"].isel(chain=[0], draw=[0])
        return fit | {"medians": as_dataset({x.name: v for x, v in self._median.items()})}

    @classmethod
    def of_groups(cls, groups: Groups, model: Any) -> "ModelRows":
        """Undo :meth:`groups`."""
        trace = new_trace({name: groups[f"fit_{name}"] for name in _FIT_GROUPS})
        standard, medians = Standard(Fitted(trace, model, LIKELIHOOD)), as_arrays(groups["medians"])
        return cls(standard, {x: medians[x.name] for x in standard.parameters})

    def lag_coefficients(self, old: pd.Series, new: pd.Series, inputs: dict[str, Any]) -> Floats:
        """Return how the later means move with the first of the ``new`` returns, which are 0."""
        model, spec = self._model, self._model.fitted.spec
        if spec and spec.ar:
            # A ready-made mean is linear in its lags.
            means = [self(old, x, inputs)[0] for x in (new + np.eye(1, len(new))[0], new)]
            return np.subtract(*means)[1 : spec.ar + 1]
        rows = LateRows(model.fitted.reading)
        for profile in model.profiles[inputs["mean"] is not None : 2]:
            rows(profile)
        returns = model.fitted.reading.data[model.series.observed]
        moving = [leaf.variable for leaf in rows.leaves.values() if not leaf.at.fixed]
        if len(new) > 1 and any(x is returns or (spec and x.name == "returns") for x in moving):
            raise UnsupportedModelError(
                "This model's mean or offset involves earlier returns, so its filter forecasts one "
                "step only. For more, forecast from a fit."
            )
        return np.empty(0)

    def __call__(self, old: pd.Series, new: pd.Series, inputs: dict[str, Any]) -> Floats:
        """Return the rows."""
        model, fitted = self._model, self._model.fitted
        spec, process = fitted.spec, model.process(self._median)
        given = {} if inputs["data"] is None else dict(inputs["data"])
        measured = self._measured(given, new.index)
        data = FutureData(fitted.reading, spec, new.index, len(old), given, inputs["regressors"])
        known = {"returns": new.to_numpy()} if spec else {}
        if spec and spec.coefficients and inputs["mean"] is None:
            y = np.concatenate([old, new])
            padded = np.vstack([np.zeros((len(old), data.regressors.shape[1])), data.regressors])
            known["design"] = design_matrix(spec, y, padded)[len(old) :]
        offset = self._continued(model.profiles[1], data, known, old, new) + model.widening(
            process.tail
        )
        if inputs["mean"] is None:
            mean = self._continued(model.profiles[0], data, known, old, new) - process.premium(
                offset
            )
        else:
            rows = LateRows(fitted.reading)
            rows(model.profiles[0])
            if (spec and spec.mean != "custom") or all(
                leaf.at.fixed for leaf in rows.leaves.values()
            ):
                raise ValueError(_DETERMINED)
            mean = _given_mean(inputs["mean"], inputs["times"])
        noise = [self._continued(x, data, known, old, new) for x in model.profiles[2:]]
        data.check_all_used()
        return np.array([mean, offset, *(measured_rows(measured, offset, *noise) if noise else ())])

    def _measured(self, given: dict[str, Any], index: pd.Index) -> Floats:
        """Take out of ``given`` the new values of a second measurement; gaps if there are none."""
        series, spec = self._model.measurement, self._model.fitted.spec
        if spec and spec.realised and "realised" in given:
            realised, instants = given.pop("realised"), instants_at(asdict(spec), index)
            return log_realised([realised] if np.isscalar(realised) else realised, index, instants)
        if "realised" in given:
            raise ValueError("The model was fitted without realised=. Drop it, or fit with it.")
        values = given.pop(series.name, np.nan) if series else np.nan
        values = aligned(values, {TIME: index}, "data", fill=np.nan)
        return np.broadcast_to(np.asarray(values, float), len(index))

    def _continued(
        self, profile: Any, data: FutureData, known: dict[str, Any], old: pd.Series, new: pd.Series
    ) -> Floats:
        model, rows, values = self._model, LateRows(self._model.fitted.reading), {}
        row, container = rows(profile), model.fitted.reading.data[model.series.observed]
        for x, (variable, axis, at) in rows.leaves.items():
            if at.fixed:
                continue
            is_data = not any(map(is_free_input, sources([variable])))
            if not is_data or (at.offset and len(old) > len(model.y) and variable is not container):
                raise UnsupportedModelError(
                    "The model's mean or offset does not say what comes after the sample. Pass "
                    "mean=, or fit the longer series."
                )
            past = (
                old.to_numpy()
                if variable is container
                else np.moveaxis(evaluate([variable], {})[0], axis, 0)
            )
            future = new.to_numpy() if variable is container else known.get(variable.name)
            future = (
                data.all_rows(variable, axis, len(old) - len(model.y)) if future is None else future
            )
            start = len(past if variable is container else model.y) + at.offset
            values[x] = np.concatenate([past, future])[start : start + len(new)]
        given = model.fitted.shapes_for([row], 1) | dict(self._median)
        (row,) = substitute([row], {x: like(x, pt.constant(v[0])) for x, v in given.items()})
        return Batched([row], list(values))(list(values.values()), len(new))[0]


# Takes the old returns, the new ones, and the arguments data, regressors and mean,
# beside the new returns' own labels as times.
LaterRows = FixedMean | ModelRows
