"""Every private name of PyMC, PyTensor and ArviZ that the package uses.

``tests/test_internals.py`` fails, by name, when one of them moves.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any, ClassVar

from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.model import modelcontext
from pymc.sampling.forward import sample_posterior_predictive
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.traversal import ancestors
from rich.progress import TextColumn
from rich.table import Column

from pymc_sv._internals.numba import Dispatcher, native_call

register_support_point = _support_point.register
register_default_transform = _default_transform.register
register_logprob = _logprob.register


class LabelledRV(SymbolicRandomVariable):
    """A random variable that PyMC prints under its ``label``, and that guards unkept paths."""

    label: ClassVar[str]

    @property
    def _print_name(self) -> tuple[str, str]:
        return self.label, f"\\operatorname{{{self.label}}}"

    def update(self, node: Any) -> dict[Any, Any]:
        """Return the generators' updates. PyMC asks for them just before it draws."""
        _refuse_unkept_paths({x.name for x in ancestors(node.outputs)})
        return super().update(node)


def _refuse_unkept_paths(names: set[str | None]) -> None:
    """Stop ``pm.sample_posterior_predictive`` from taking a path that was not kept from its prior.

    PyMC has no hook for this, so the call's own arguments are read from the stack.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not sample_posterior_predictive.__code__:
        frame = frame.f_back
    if frame is None:
        return
    given = frame.f_locals
    posterior = getattr(given["trace"], "posterior", given["trace"])
    kept = set(getattr(posterior, "data_vars", ()))
    wanted = given.get("sample_vars", given["var_names"]) or ()
    for x in modelcontext(given["model"]).free_RVs:
        if (
            x.name in names
            and x.name not in kept
            and f"{x.name}_last" in kept
            and x.name not in wanted
        ):
            raise ValueError(
                f"The trace kept no whole draws of '{x.name}', so PyMC would draw it from its "
                "prior. Sample with keep_path='all'; for the future, use sv.forecast."
            )


class DisplayedStep(BlockedStep):
    """A step that names its state's class, and the rates for PyMC's progress bar."""

    state_class: ClassVar[type]
    rates: ClassVar[dict[str, str]]

    @property
    def _state_class(self) -> type:
        return self.state_class

    @classmethod
    def _progressbar_config(cls, n_chains: int = 1) -> tuple[list[Any], dict[str, list[float]]]:
        columns = [
            TextColumn(f"{{task.fields[{name}]:.2f}}", table_column=Column(header, ratio=1))
            for name, header in cls.rates.items()
        ]
        return columns, {name: [0.0] * n_chains for name in cls.rates}

    @classmethod
    def _make_progressbar_update_functions(cls) -> tuple[Any]:
        smoothed: dict[str, float] = {}

        def update(stats: dict[str, Any]) -> dict[str, float]:
            for name in cls.rates:
                rate, previous = stats.get(name, math.nan), smoothed.get(name, math.nan)
                smoothed[name] = rate if math.isnan(previous) else 0.98 * previous + 0.02 * rate
            return dict(smoothed)

        return (update,)


def _numba_code(function: Any) -> tuple[Any, list[Any]]:
    """Return a PyTensor function's dispatcher, or None, and the cells of its shared variables."""
    compiled, inputs = getattr(function.vm, "jit_fn", None), function.maker.inputs
    if not isinstance(compiled, Dispatcher) or any(i.update is not None for i in inputs):
        return None, []
    cells = zip(function.input_storage, inputs, strict=True)
    return compiled, [cell.storage for cell, i in cells if i.implicit]


def for_kernels(function: Any, given: list[Any]) -> tuple[Any, list[Any]]:
    """Return a function's native call with these inputs after z, and the arrays to keep alive."""
    compiled, shared = _numba_code(function)
    arrays = [*given, *(cell[0] for cell in shared)]
    return compiled and native_call(compiled, arrays), arrays


def without_wrapper(function: Any) -> Callable[..., Any]:
    """Call a PyTensor function's Numba code directly, if it has any, which halves a small call."""
    compiled, shared = _numba_code(function)
    if compiled is None:
        return function
    part = 0 if function.unpack_single else slice(None)
    if not shared:
        return lambda *arguments: compiled(*arguments)[part]
    return lambda *arguments: compiled(*arguments, *[cell[0] for cell in shared])[part]


def list_group(trace: Any, name: str) -> None:
    """Make an InferenceData list a group outside its own scheme, without its warning."""
    trace._groups.append(name)
