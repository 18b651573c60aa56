"""A trace, together with the reading of the model that made it."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_sv._compat import Trace, get_group
from pymc_sv.analysis.models import model_of
from pymc_sv.analysis.traces import exact_trace
from pymc_sv.graph.model import read
from pymc_sv.graph.nodes import Batched, Tensor, UnsupportedModelError, sources
from pymc_sv.graph.series import Series, returns_of
from pymc_sv.models.spec import Spec, read_description
from pymc_sv.models.stored import flat_draws

# Values held at once while a time-long expression is evaluated for every draw.
_CHUNK_VALUES = 4_000_000


class Fitted:
    """The posterior draws of a model's stand-ins, chains end to end."""

    def __init__(self, idata: Trace, model: pm.Model | None, need: int) -> None:
        self.trace, self.model = model_of(exact_trace(idata), model, need)
        self.reading, self.posterior = read(self.model), get_group(self.trace, "posterior")
        self.shape = (self.posterior.sizes["chain"], self.posterior.sizes["draw"])
        self.count = self.shape[0] * self.shape[1]
        self.description = read_description(self.model)
        self._shapes: dict[Tensor, tuple[int, ...]] = {}
        self.spec = Spec.of(self.description)

    @cached_property
    def returns(self) -> list[Series]:
        """The series whose volatility the model describes."""
        found = returns_of(self.reading)
        if not found:
            raise UnsupportedModelError(
                "No observed variable of this model involves a latent path. If the likelihood is "
                "a Potential, declare it as an observed variable."
            )
        return found

    def labels(self, name: str, shape: tuple[int, ...]) -> dict[str, pd.Index]:
        """Return the labels of each axis of a variable."""
        dims = self.model.named_vars_to_dims.get(name, [None] * len(shape))
        known = {**self.posterior.indexes, **get_group(self.trace, "observed_data").indexes}
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(dims)]
        return {
            dim: known.get(dim, pd.RangeIndex(size)) for dim, size in zip(dims, shape, strict=True)
        }

    def labels_of(self, series: Series) -> dict[str, pd.Index]:
        """Return the labels of a series, with time first."""
        step = -1 if series.axis else 1
        return dict(list(self.labels(series.name, series.values.shape[::step]).items())[::step])

    def time_of(self, series: Series) -> pd.Index:
        """Return the time labels of a series, from its own dims or else from its path's."""
        dim, index = next(iter(self.labels_of(series).items()))
        dated = [
            self.labels(path.name, self.reading.shape(path.node))
            for path in self.reading.paths_behind(series.law)
            if path.name in self.model.named_vars_to_dims
        ]
        others = [
            x.rename(name) for found in dated for name, x in found.items() if len(x) == len(index)
        ]
        return (
            others[0]
            if others and series.name not in self.model.named_vars_to_dims
            else index.rename(dim)
        )

    def inputs(
        self, expressions: list[Tensor], group: xr.Dataset | None = None
    ) -> dict[Tensor, np.ndarray]:
        """Return the draws of all that the expressions involve, using stored deterministics."""
        reading, group = self.reading, self.posterior if group is None else group
        count = group.sizes["chain"] * group.sizes["draw"]
        stored = {x: name for name, x in reading.named.items() if name in group and x.owner}
        needed, values = sources(expressions, stored), {}
        for x in ancestors(expressions, stored):
            if x in reading.data:
                values[x] = np.broadcast_to(reading.data_values(x), (count, *self._shape(x)))
            elif x in needed and (x in stored or x in reading.values):
                values[x] = self._draws_of(group, stored.get(x, x.name), x)
            elif x in stored or x in reading.values:
                values[x] = np.broadcast_to(np.zeros((), x.dtype), (count, *self._shape(x)))
        return values

    def _draws_of(self, group: xr.Dataset, name: str, variable: Tensor) -> np.ndarray:
        """Return stored draws in the shape of the model's variable, which may be a shared one."""
        draws = flat_draws(group, name)
        if draws.ndim == variable.ndim + 1 and not any(variable.type.broadcastable):
            return draws
        # A parameter that was shared comes with a copy for each label, and its stand-in has none.
        index: list[Any] = [slice(None), *[0] * (draws.ndim - 1 - variable.ndim)]
        index += [slice(1 if x else None) for x in variable.type.broadcastable]
        return draws[tuple(index)]

    def shapes_for(self, expressions: list[Tensor], count: int) -> dict[Tensor, np.ndarray]:
        """Return the data, and zeros for the free variables, as draws. Some lend only a shape."""
        reading = self.reading
        return {
            x: np.broadcast_to(
                reading.data_values(x) if x in reading.data else 0, (count, *self._shape(x))
            )
            for x in ancestors(expressions)
            if x in reading.laws
        }

    def _shape(self, variable: Tensor) -> tuple[int, ...]:
        if variable not in self._shapes:
            self._shapes[variable] = self.reading.shape(variable)
        return self._shapes[variable]

    def of(self, expression: Tensor, group: xr.Dataset | None = None) -> np.ndarray:
        """Return each draw of an expression."""
        sizes = (self.posterior if group is None else group).sizes
        return in_chunks(
            expression, self.inputs([expression], group), sizes["chain"] * sizes["draw"]
        )

    def row(self, variable: Tensor, axis: int, index: int, length: int) -> np.ndarray:
        """Return each draw of one row, from the last values where the whole was not kept."""
        name, back = self.reading.name_of(variable), length - 1 - index
        if f"{name}_last" in self.posterior and not back:
            return flat_draws(self.posterior, f"{name}_last")
        if back < self.posterior.sizes.get(f"{name}_lag", 0):
            return flat_draws(self.posterior, f"{name}_recent")[:, back]
        return self.of(variable[(slice(None),) * axis + (index,)])

    def medians(self, variables: list[Tensor]) -> dict[Tensor, np.ndarray]:
        """Return the posterior medians of some variables, as a single draw."""
        return {x: np.median(self.of(x), axis=0, keepdims=True) for x in variables}


def in_chunks(expression: Tensor, values: dict[Tensor, Any], count: int) -> np.ndarray:
    """Evaluate an expression at ``count`` draws, without holding its parts for all of them."""
    if expression in values:
        return values[expression]
    run = Batched([expression], list(values))
    if not values:
        return run([], count)[0]
    longest = max(
        np.size(x.data)
        if hasattr(x, "data")
        else np.size(x.get_value(borrow=True))
        if hasattr(x, "get_value")
        else 1
        for x in ancestors([expression])
    )
    size = max(1, _CHUNK_VALUES // max(longest, *(x[0].size for x in values.values())))
    parts = (
        np.array(
            run([x[start : start + size] for x in values.values()], min(size, count - start))[0]
        )
        for start in range(0, count, size)
    )
    return np.concatenate(list(parts))
