"""Store the time-long variables outside PyMC's trace, from a ``pm.sample`` callback.

PyMC would keep every warm-up path and copy the lot twice. Here each kept draw is
written once into its final array, or only added to running moments.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.ndarray import NDArray
from pymc.blocking import PointType

from pymc_sv._compat import INTERPRETED, Trace, get_group, set_group
from pymc_sv.distributions.dynamics import is_banded, is_path, read_recursion

_PLACEHOLDER = "pymc_sv_placeholder"


def time_long_shapes(model: pm.Model) -> dict[str, tuple[int, ...]]:
    """Return the shapes of the paths, and of the other unobserved variables as long as one."""
    point, variables = model.initial_point(random_seed=0), model.unobserved_RVs
    evaluate = model.compile_fn(
        model.replace_rvs_by_values(variables),
        inputs=model.value_vars,
        mode=INTERPRETED,
        on_unused_input="ignore",
    )
    with np.errstate(all="ignore"):
        shapes = {v: np.shape(value) for v, value in zip(variables, evaluate(point), strict=True)}
    lengths = {max(shape) for variable, shape in shapes.items() if is_path(variable)}
    lengths |= {len(model.coords.get("time") or ())}
    return {v.name: shape for v, shape in shapes.items() if not lengths.isdisjoint(shape)}


class NoParameters(NDArray):
    """Stands in for PyMC's trace when every parameter is fixed: an empty one has no length."""

    @classmethod
    def of(cls, model: pm.Model) -> "NoParameters":
        """Return a trace of one placeholder."""
        return cls(model=model, vars=[pt.zeros(()).copy(name=_PLACEHOLDER)])

    def setup(self, *args: Any, **kwargs: Any) -> None:
        """Give each chain's shallow copy its own storage."""
        self.samples: dict[str, np.ndarray] = {}
        super().setup(*args, **kwargs)


class PathStore:
    """Every ``stride``-th draw of a variable, and unless that is all, moments and last values."""

    def __init__(
        self, shape: tuple[int, ...], chains: int, draws: int, stride: int, lags: int
    ) -> None:
        self.stride, self.time_axis = stride, int(np.argmax(shape))
        self.shape, self._kept_shape = shape, (chains, -(-draws // stride) if stride else 0, *shape)
        self.kept = np.empty(self._kept_shape)
        if stride != 1:
            self.last = np.empty((chains, draws, *np.delete(shape, self.time_axis)))
            self.recent = np.empty((chains, draws, lags * (lags > 1)))
            self.mean, self.squares = np.zeros((2, chains, *shape))

    def add(self, chain: int, draw: int, value: np.ndarray) -> None:
        """Store draw number ``draw`` of a chain."""
        if self.stride and draw % self.stride == 0:
            if self.kept.dtype != value.dtype:
                self.kept = np.empty(self._kept_shape, value.dtype)
            self.kept[chain, draw // self.stride] = value
        if self.stride != 1:
            self.last[chain, draw] = value.take(-1, self.time_axis)
            if self.recent.size:
                self.recent[chain, draw] = value[::-1][: self.recent.shape[2]]
            change = value - self.mean[chain]
            self.mean[chain] += change / (draw + 1)
            change *= change
            self.squares[chain] += change * (draw / (draw + 1))


def _order(variable: Any) -> int:
    """Return how many of a variable's last values a forecast needs."""
    return read_recursion(variable).order if is_banded(variable) else 1


class PathRecorder:
    """A callback that stores the named variables, and afterwards adds them to the trace."""

    def __init__(
        self,
        model: pm.Model,
        shapes: dict[str, tuple[int, ...]],
        chains: int,
        draws: int,
        stride: int,
    ) -> None:
        self._model, self._stride = model, stride
        self._stores = {
            name: PathStore(shape, chains, draws, stride, _order(model[name]))
            for name, shape in shapes.items()
        }
        self._counts = np.zeros(chains, dtype=int)
        self._traces: dict[int, Any] = {}
        self._derived = [name for name in shapes if name not in {v.name for v in model.value_vars}]
        if self._derived:
            outputs = model.replace_rvs_by_values([model[name] for name in self._derived])
            self._derive = model.compile_fn(
                outputs, inputs=model.value_vars, on_unused_input="ignore"
            )

    def __call__(self, trace: Any, draw: Any) -> None:
        """Store one draw."""
        if draw.tuning:
            return
        values: PointType = draw.point
        if self._derived:
            values = values | dict(zip(self._derived, self._derive(values), strict=True))
        for name, store in self._stores.items():
            store.add(draw.chain, self._counts[draw.chain], values[name])
        self._counts[draw.chain] += 1
        self._traces[draw.chain] = trace

    def attach(self, trace: Trace) -> None:
        """Add the paths to the posterior, or the groups ``path_summary`` and ``path_draws``."""
        chains, length = self._completed(trace)
        posterior = get_group(trace, "posterior").drop_vars(_PLACEHOLDER, errors="ignore")
        summary, thinned = {}, {}
        for name, store in self._stores.items():
            dims, coords = self._labels(name, store.shape)
            if self._stride == 1:
                posterior[name] = xr.DataArray(
                    store.kept[chains, :length], coords, ["chain", "draw", *dims]
                )
                continue
            others = [dim for axis, dim in enumerate(dims) if axis != store.time_axis]
            posterior[f"{name}_last"] = xr.DataArray(
                store.last[chains, :length],
                {d: coords[d] for d in others},
                ["chain", "draw", *others],
            )
            if store.recent.size:
                posterior[f"{name}_recent"] = (
                    ("chain", "draw", f"{name}_lag"),
                    store.recent[chains, :length],
                )
            counts = self._counts[chains].reshape(-1, *[1] * len(dims))
            sd = np.sqrt(store.squares[chains] / np.maximum(counts - 1, 1))
            for suffix, values in (("mean", store.mean[chains]), ("sd", sd)):
                summary[f"{name}_{suffix}"] = xr.DataArray(values, coords, ["chain", *dims])
            if self._stride:
                kept = np.arange(0, length, self._stride)
                thinned[name] = xr.DataArray(
                    store.kept[chains, : kept.size],
                    {"draw": kept, **coords},
                    ["chain", "draw", *dims],
                )
        set_group(trace, "posterior", posterior)
        for group, variables in (("path_summary", summary), ("path_draws", thinned)):
            if variables:
                set_group(trace, group, xr.Dataset(variables, {"chain": posterior["chain"]}))

    def _completed(self, trace: Trace) -> tuple[Any, int]:
        """Return the chains that PyMC kept after an interrupt, and cut the trace to whole draws."""
        sizes = get_group(trace, "sample_stats").sizes
        longest = sorted(self._traces, key=lambda chain: -len(self._traces[chain]))
        chains = sorted(longest[: sizes["chain"]])
        if len(chains) < sizes["chain"]:
            raise KeyboardInterrupt
        length = min(sizes["draw"], *self._counts[chains])
        if length < sizes["draw"]:
            for group in ("posterior", "sample_stats"):
                set_group(
                    trace,
                    group,
                    get_group(trace, group).isel(draw=slice(length), missing_dims="ignore"),
                )
        return (slice(None) if len(chains) == self._counts.size else chains), length

    def _labels(self, name: str, shape: tuple[int, ...]) -> tuple[list[str], dict[str, Any]]:
        declared = self._model.named_vars_to_dims.get(name, [None] * len(shape))
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(declared)]
        labels = [self._model.coords.get(dim) for dim in dims]
        return dims, {
            dim: np.arange(size) if values is None else np.array(values)
            for dim, size, values in zip(dims, shape, labels, strict=True)
        }
