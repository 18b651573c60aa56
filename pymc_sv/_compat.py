"""Every difference between PyMC 5 and 6, and between ArviZ 0 and 1."""

import importlib
import os
from collections.abc import Callable
from io import BytesIO
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant
from pytensor.tensor import subtensor
from pytensor.tensor.type_other import NoneConst

from pymc_sv._internals.pymc import DisplayedStep, list_group

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6

# For graphs that run once, where compiling would take longer than running.
INTERPRETED = Mode(linker="py", optimizer=None)

# PyTensor 3 has no separate operations for indexing by one vector.
INDEXING_OPS, SETTING_OPS = (
    tuple(op for name, op in vars(subtensor).items() if name in names)
    for names in (
        {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"},
        {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"},
    )
)
BASIC_INDEXING_OPS = (subtensor.Subtensor, subtensor.IncSubtensor)

# InferenceData with PyMC 5, DataTree with PyMC 6.
Trace = Any


class ChainAwareStep(DisplayedStep):
    """A step that is told, under either version, when a chain is about to start."""

    def begin_chain(self) -> None:
        """Forget the previous chain. ``self.rng`` is the new chain's generator."""
        raise NotImplementedError

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        """Start a chain under PyMC 6."""
        self.set_rng(rng)

    def set_rng(self, rng: np.random.Generator) -> None:
        """Start a chain under PyMC 5."""
        self.rng = pm.util.get_random_generator(rng, copy=False)
        self.begin_chain()


def draw_with_rng(op: Callable[..., Any], *parameters: Any, size: Any, rng: Any) -> tuple[Any, Any]:
    """Apply a PyTensor random variable; return the next generator and the draw."""
    if PYMC_6:
        return op(*parameters, size=size, rng=rng, return_next_rng=True)
    next_rng, draw = op(*parameters, size=size, rng=rng).owner.outputs
    return next_rng, draw


def indices_of(node: Any) -> tuple[Any, ...]:
    """Return the index of an indexing or setting node, as slices and variables."""
    given = node.inputs[2:] if isinstance(node.op, SETTING_OPS) else node.inputs[1:]
    if isinstance(node.op, BASIC_INDEXING_OPS) or PYMC_6:
        return tuple(subtensor.indices_from_subtensor(given, node.op.idx_list))
    return tuple(map(_as_index, given))


def _as_index(variable: Any) -> Any:
    if isinstance(variable, Constant) and isinstance(variable.data, slice):
        return variable.data
    if type(getattr(variable.owner, "op", None)).__name__ == "MakeSlice":
        return slice(*(None if x is NoneConst else x for x in variable.owner.inputs))
    return variable


def joined(node: Any) -> tuple[int, list[Any]]:
    """Return the axis and the pieces of a concatenation."""
    if PYMC_6:
        return node.op.axis % node.outputs[0].ndim, list(node.inputs)
    return int(node.inputs[0].eval(mode=INTERPRETED)) % node.outputs[0].ndim, list(node.inputs[1:])


def group_names(trace: Trace) -> list[str]:
    """List the groups of a trace."""
    return list(trace.children if isinstance(trace, xr.DataTree) else trace.groups())


def get_group(trace: Trace, name: str) -> xr.Dataset:
    """Return a group as a dataset; an empty one if the trace has no such group."""
    if name not in group_names(trace):
        return xr.Dataset()
    return trace[name].to_dataset() if isinstance(trace, xr.DataTree) else trace[name]


def set_group(trace: Trace, name: str, dataset: xr.Dataset) -> None:
    """Add a group to a trace, or replace it."""
    if isinstance(trace, xr.DataTree):
        trace[name] = xr.DataTree(dataset)
    elif name in trace.groups():
        setattr(trace, name, dataset)
    else:
        setattr(trace, name, dataset)
        list_group(trace, name)


def new_trace(groups: dict[str, xr.Dataset]) -> Trace:
    """Build the kind of trace that ``pm.sample`` returns."""
    trace = xr.DataTree() if PYMC_6 else _statistics().InferenceData()
    for name, dataset in groups.items():
        set_group(trace, name, dataset)
    return trace


def open_trace(path: str | os.PathLike[str]) -> Trace:
    """Read a netCDF file, saved under either version, into memory and close it."""
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return new_trace({name: node.to_dataset().load() for name, node in tree.children.items()})


def save_trace(trace: Trace, path: str | os.PathLike[str] | BytesIO) -> None:
    """Write a netCDF file that either version opens."""
    groups = {name: get_group(trace, name) for name in group_names(trace)}
    xr.DataTree.from_dict(groups).to_netcdf(path, engine="h5netcdf")


def summarise(dataset: xr.Dataset, **options: Any) -> Any:
    """Return ArviZ's summary table, unrounded."""
    return _statistics().summary(dataset, **{"round_to": "none", **options})


def effective_size(draws: np.ndarray, method: str = "bulk") -> float:
    """Return ArviZ's effective sample size of a (chain, draw) array."""
    return float(_statistics().ess(_as_dataset(draws), method=method)["x"])


def r_hat(draws: np.ndarray) -> float:
    """Return ArviZ's rank-normalised split R-hat; one chain is compared with itself in halves."""
    if len(draws) == 1:
        draws = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1)
    return float(_statistics().rhat(_as_dataset(draws))["x"])


def _statistics() -> Any:
    """Import ArviZ's statistics on first use, and without its plots where that is possible."""
    return importlib.import_module("arviz_stats" if PYMC_6 else "arviz")


def _as_dataset(draws: np.ndarray) -> xr.Dataset:
    return xr.Dataset({"x": (("chain", "draw"), draws)})
