"""Store the time-long variables outside PyMC's trace, in arrays that processes can share.

PyMC would keep every warm-up path and copy the lot twice. Here each kept draw is
written once into its final array, or only added to running moments.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.ndarray import NDArray
from pymc.blocking import PointType

from pymc_sv._compat import Trace, get_group, set_group
from pymc_sv.graph.binding import Binding
from pymc_sv.graph.coordinates import Coordinates
from pymc_sv.graph.functions import ModelFunction
from pymc_sv.graph.model import read
from pymc_sv.graph.nodes import depends_on, evaluate
from pymc_sv.graph.series import Series, named_log_variance, returns_of
from pymc_sv.kernels.jit import Floats
from pymc_sv.sampling.deterministics import check_shape
from pymc_sv.sampling.processes import shared_array

_PLACEHOLDER = "pymc_sv_placeholder"
# A vector this short is a parameter, even beside a path of its length.
MAX_SHORT = 5


class Layout(NamedTuple):
    """A time-long variable's shape, its time axis, and how many last values a forecast needs."""

    shape: tuple[int, ...]
    axis: int
    lags: int


def time_long_layouts(model: pm.Model) -> dict[str, Layout]:
    """Describe the paths, and the other unobserved variables that are as long as one."""
    reading = read(model)
    variables = {x.name: x for x in reading.free} | reading.named
    point = reading.initial_point()
    given = {value: point[value.name] for value in reading.values.values()}
    shapes = dict(
        zip(
            variables,
            map(np.shape, evaluate(reading.in_values(list(variables.values())), given)),
            strict=True,
        )
    )
    axes = {
        x.name: path.steady.shock.axis if path.steady.shock and path.is_expression else path.axis
        for path in reading.paths
        for x in path.variables[-1:]
    }
    axes |= {name: path.axis for path in reading.paths if (name := reading.name_of(path.node))}
    axes = {
        x.name: int(np.argmax(shapes[x.name])) for x in reading.recurrent if x in reading.free
    } | axes
    lengths = {shapes[name][axis] for name, axis in axes.items()} | {
        len(model.coords.get("time") or ())
    }
    lags = {path.name: len(path.lags) for path in reading.paths}
    layouts = {}
    for name, shape in shapes.items():
        dims = list(model.named_vars_to_dims.get(name, ()))
        long = [axis for axis, size in enumerate(shape) if size in lengths]
        if name in axes or (
            long and (shape[long[0]] > MAX_SHORT or dims[long[0] :][:1] == ["time"])
        ):
            axis = axes.get(name, dims.index("time") if "time" in dims else (long or [0])[0])
            layouts[name] = Layout(shape, axis, lags.get(name, 1))
    return layouts


class Sizes(NamedTuple):
    """The chains and draws, the stride of kept paths, and whether other processes write them."""

    chains: int
    draws: int
    stride: int
    is_shared: bool = False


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

    def __init__(self, layout: Layout, dtype: str, sizes: Sizes) -> None:
        chains, draws, stride, is_shared = sizes
        self.stride, (shape, self.time_axis, lags) = stride, layout
        self.shape = shape
        self.kept = shared_array(
            (chains, -(-draws // stride) if stride else 0, *shape), dtype, is_shared
        )
        self.arrays = [self.kept]
        if stride != 1:
            self.last = shared_array((chains, draws, *np.delete(shape, self.time_axis)))
            self.recent = shared_array((chains, draws, lags * (lags > 1 and len(shape) == 1)))
            self.mean, self.squares = shared_array((2, chains, *shape))
            self.arrays += [self.last, self.recent, self.mean, self.squares]

    def add_many(self, chain: int, first: int, values: np.ndarray) -> None:
        """Store flat draws, from number ``first`` on."""
        values = values.reshape(-1, *self.shape)
        if self.stride == 1:
            self.kept[chain, first : first + len(values)] = values
            return
        for draw, value in enumerate(values, first):
            self.add(chain, draw, value)

    def add(self, chain: int, draw: int, value: np.ndarray) -> None:
        """Store draw number ``draw`` of a chain."""
        if self.stride and draw % self.stride == 0:
            self.kept[chain, draw // self.stride] = value
        if self.stride != 1:
            self.last[chain, draw] = value.take(-1, self.time_axis)
            if self.recent.size:
                self.recent[chain, draw] = value[::-1][: self.recent.shape[2]]
            change = value - self.mean[chain]
            self.mean[chain] += change / (draw + 1)
            change *= change
            self.squares[chain] += change * (draw / (draw + 1))


class PathRecorder:
    """Stores time-long variables, and afterwards adds them to the trace.

    It is also a callback for ``pm.sample``. Of the ``others``, it takes those that involve a
    time-long value, and so could not be worked out afterwards. With a ``source``, the binding of
    a step that samples the whole model, it takes that step's states in place of points.

    Attributes
    ----------
    long_values : set
        The names of the time-long value variables.
    """

    def __init__(
        self,
        model: pm.Model,
        layouts: dict[str, Layout],
        wanted: Collection[str],
        others: Collection[str],
        sizes: Sizes,
        source: Binding | None = None,
    ) -> None:
        (chains, _, stride, _), reading = sizes, read(model)
        self._model, self._stride, self.source = model, stride, source
        expressions = {x.name: x for x in reading.free} | reading.named
        self._stores = {
            name: PathStore(layouts[name], expressions[name].dtype, sizes) for name in wanted
        }
        long = [value for x, value in reading.values.items() if x.name in layouts]
        long += source.view.own if source else []
        self.long_values = {x.name for x in long}
        for name, x in zip(
            others, reading.in_values([expressions[x] for x in others]), strict=True
        ):
            if depends_on(x, long):
                layout = Layout(reading.shape(expressions[name]), 0, 1)
                self._stores[name] = PathStore(layout, x.dtype, sizes._replace(stride=1))
        self._counts = shared_array((chains,), np.int64)
        self._traces: dict[int, Any] = {}
        plain = {source.state_name} if source else {x.name for x in reading.untransformed}
        derived = {name: expressions[name] for name in self._stores if name not in plain}
        # Without whole draws, the volatility could not be worked out afterwards.
        self._extra: dict[str, Series] = {}
        for series in returns_of(reading) if stride != 1 else ():
            if series.whole_log_variance is not None and not named_log_variance(reading, series):
                name, shape = f"{series.name}_log_variance", series.values.shape
                derived[name], self._extra[name] = (
                    pt.broadcast_to(series.whole_log_variance, shape),
                    series,
                )
                self._stores[name] = PathStore(Layout(shape, 0, 1), "float64", sizes)
        self._derived = list(derived)
        if not derived:
            return
        # Numba compiles on the first call, which the chains' processes would each repeat.
        point, outputs = reading.initial_point(), list(derived.values())
        if source:
            outputs = [*source.view.in_state(outputs), pt.zeros(())]
            self._derive = ModelFunction(reading, source.coordinates, outputs, source.view.state)
            self._derive.bind(point)
            with np.errstate(all="ignore"):
                self._derive(source.coordinates.pack(point), np.ones(source.target.size))
        else:
            outputs = [*reading.in_values(outputs), pt.zeros(())]
            self._derive = ModelFunction(reading, Coordinates([], {}), outputs)
            self._derived_at(point)

    def __contains__(self, name: str) -> bool:
        return name in self._stores

    @property
    def arrays(self) -> list[np.ndarray]:
        """All that chains write into, each with a row per chain."""
        return [self._counts, *(x for store in self._stores.values() for x in store.arrays)]

    def _derived_at(self, point: PointType) -> PointType:
        self._derive.bind(point)
        return dict(zip(self._derived, self._derive(np.empty(0)), strict=False))

    def record(self, chain: int, point: PointType) -> None:
        """Store a chain's next draw."""
        values, draw = (
            point | self._derived_at(point) if self._derived else point,
            self._counts[chain],
        )
        for name, store in self._stores.items():
            check_shape(name, np.asarray(values[name]), store.shape)
            store.add(chain, draw, values[name])
        self._counts[chain] = draw + 1

    def record_states(self, chain: int, zs: Floats, paths: Floats) -> None:
        """Store a chain's next draws, from the states of the ``source``."""
        first = self._counts[chain]
        if self.source and (name := self.source.state_name) in self._stores:
            self._stores[name].add_many(chain, first, paths)
        for draw, state in enumerate(zip(zs, paths, strict=True) if self._derived else (), first):
            for name, value in zip(self._derived, self._derive(*state), strict=False):
                check_shape(name, value := np.asarray(value), self._stores[name].shape)
                self._stores[name].add(chain, draw, value)
        self._counts[chain] = first + len(zs)

    def __call__(self, trace: Any, draw: Any) -> None:
        """Store one of PyMC's draws."""
        if not draw.tuning:
            self.record(draw.chain, draw.point)
            self._traces[draw.chain] = trace

    def attach(self, trace: Trace, chains: Any, length: int) -> None:
        """Add the paths to the posterior, or the groups ``path_summary`` and ``path_draws``."""
        posterior = get_group(trace, "posterior").drop_vars(_PLACEHOLDER, errors="ignore")
        summary, thinned = {}, {}
        for name, store in self._stores.items():
            series = self._extra.get(name)
            step = -1 if series and series.axis else 1
            dims, coords = _labels(
                self._model, series.name if series else name, store.shape[::step]
            )
            dims = dims[::step]
            if store.stride == 1:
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

    def completed(self, trace: Trace) -> tuple[Any, int]:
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


def _labels(model: pm.Model, name: str, shape: tuple[int, ...]) -> tuple[list[str], dict[str, Any]]:
    declared = model.named_vars_to_dims.get(name, [None] * len(shape))
    dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(declared)]
    labels = [model.coords.get(dim) for dim in dims]
    return dims, {
        dim: np.arange(size) if values is None else np.array(values)
        for dim, size, values in zip(dims, shape, labels, strict=True)
    }


def labelled(model: pm.Model, name: str, draws: np.ndarray) -> xr.DataArray:
    """Give a variable's draws, by chain and draw, the model's labels."""
    dims, coords = _labels(model, name, draws.shape[2:])
    return xr.DataArray(draws, coords, ["chain", "draw", *dims])
