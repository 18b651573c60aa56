"""A model with its compiled steps, which can be run again on new data."""

import gc
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from threadpoolctl import threadpool_limits

from pymc_sv._compat import Trace, get_group, set_group
from pymc_sv._internals.pymc import LabelledRV
from pymc_sv.graph.binding import Binding
from pymc_sv.graph.model import read
from pymc_sv.interrupts import never_lost
from pymc_sv.models.spec import note_extension
from pymc_sv.notices import warn
from pymc_sv.options import whole_number
from pymc_sv.sampling.alignment import align_factors
from pymc_sv.sampling.checks import check_convergence
from pymc_sv.sampling.choose import choose_steps
from pymc_sv.sampling.loop import Loop, can_loop
from pymc_sv.sampling.memory import check_draws, path_stride
from pymc_sv.sampling.metadata import metadata_of
from pymc_sv.sampling.processes import says_when_compiling
from pymc_sv.sampling.recorder import NoParameters, PathRecorder, Sizes, time_long_layouts
from pymc_sv.steps.base import SweepStep
from pymc_sv.steps.path_step import PathStep
from pymc_sv.workers import script_not_rerun

# Beyond this many stored values a trial draw costs more than loading kernels in each process.
_PRELOAD_LIMIT = 50_000


def usable_cores() -> int:
    """Return the number of processors that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Sampler:
    """The work behind :func:`sample`. Steps are compiled on the first run, after its checks."""

    def __init__(self, model: pm.Model, step: Any) -> None:
        self._model, self._step = model, step
        note_extension(model)

    @cached_property
    def _chosen(self) -> tuple[pm.Model, list[Any]]:
        # Compiling makes many objects and little garbage, so collections are a fifth of its time.
        collects = gc.isenabled()
        gc.disable()
        try:
            return choose_steps(self._model, self._step)
        finally:
            if collects:
                gc.enable()

    def take_data(self, source: pm.Model) -> None:
        """Copy the data and time labels of a model with the same graph."""
        for model in {self._model, self._chosen[0]}:
            model.set_dim("time", len(source.coords["time"]), source.coords["time"])
            note_extension(model)
            for variable in source.data_vars:
                model[variable.name].set_value(variable.get_value())

    def run(
        self,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        cores: int | None = None,
        keep_path: str | int = "auto",
        **kwargs: Any,
    ) -> Trace:
        """Sample, with the arguments of :func:`sample`."""
        draws, chains = whole_number("draws", draws), whole_number("chains", chains)
        tune = whole_number("tune", 1000 if tune is None else tune, 0)
        cores = min(chains, usable_cores() if cores is None else whole_number("cores", cores))
        check, names = kwargs.pop("compute_convergence_checks", True), kwargs.pop("var_names", None)
        shows = kwargs.get("progressbar", True) and not kwargs.get("quiet")
        with never_lost(), says_when_compiling(bool(shows)):
            sample = self._prepare(draws, tune, chains, cores, keep_path, names, kwargs)
        trace = sample()
        if not kwargs.get("return_inferencedata", True):
            return trace
        align_factors(trace, self._model)
        metadata = metadata_of(read(self._model))
        set_group(trace, "posterior", get_group(trace, "posterior").assign_attrs(metadata))
        if check:
            check_convergence(trace)
        return trace

    def _prepare(
        self,
        draws: int,
        tune: int,
        chains: int,
        cores: int,
        keep_path: str | int,
        names: Any,
        kwargs: dict[str, Any],
    ) -> Callable[[], Trace]:
        """Check and compile; return the sampling itself, in which Ctrl-C keeps the draws."""
        layouts, reading = time_long_layouts(self._model), read(self._model)
        short = [x for x in reading.free if x.name not in layouts]
        check_draws(draws, chains, sum(int(np.prod(reading.shape(x))) for x in short))
        shapes = {name: shape for name, shape in layouts.items() if names is None or name in names}
        values_per_draw = sum(int(np.prod(x.shape)) for x in shapes.values())
        own_storage = _needs_own_storage(self._step, kwargs)
        # PyMC's own storage also holds the warm-up, and a second copy of the draws.
        stored = chains * (2 * draws + tune if own_storage and keep_path in ("all", 1) else draws)
        stride = path_stride(keep_path, values_per_draw, stored, cores)
        model, steps = self._chosen
        _drop_idle_nuts_options(model, steps, kwargs)
        _preload(model, steps if values_per_draw < _PRELOAD_LIMIT else [])
        everything = [x.name for x in model.unobserved_RVs]
        others = [x for x in everything if x not in shapes and (names is None or x in names)]
        sizes = Sizes(chains, draws, stride)
        if steps and can_loop(model, steps, kwargs) and set(names or ()) <= set(everything):
            _warn_of_unguarded_paths(model, stride)
            source, sizes = _source_of_states(model, steps), sizes._replace(is_shared=cores > 1)
            recorder = PathRecorder(model, layouts, shapes, others, sizes, source)
            loop = Loop(model, steps, recorder, [x for x in others if x not in recorder])
            return partial(loop.run, draws, tune, chains, cores, kwargs)
        callbacks, paths = [kwargs.pop("callback", None)], None
        if shapes and not (stride == 1 and own_storage):
            _refuse_conflicts(kwargs)
            _warn_of_unguarded_paths(model, stride)
            paths = PathRecorder(model, layouts, shapes, (), sizes)
            names = [x for x in names or everything if x not in shapes]
            if not names:
                kwargs["trace"] = NoParameters.of(model)
        if cores == 1 and (steps or paths):
            callbacks.insert(0, _stop_after_interrupt(tune + draws))
        kwargs |= {"draws": draws, "tune": tune, "chains": chains, "cores": cores}
        options = {"step": steps or None, "model": model, "var_names": names}
        return partial(
            _call_pymc, paths, callback=_in_turn([paths, *callbacks]), **options, **kwargs
        )


def _source_of_states(model: pm.Model, steps: list[Any]) -> Binding | None:
    if steps[1:] or not isinstance(steps[0], PathStep):
        return None
    with np.errstate(all="ignore"):
        return steps[0].state_source(read(model).initial_point())


def _warn_of_unguarded_paths(model: pm.Model, stride: int) -> None:
    """Say beforehand what this library's own distributions would refuse when it is tried."""
    if stride != 1 and not any(
        isinstance(x.owner.op, LabelledRV) for x in model.basic_RVs if x.ndim
    ):
        warn(
            "The posterior will hold no whole paths, so pm.sample_posterior_predictive would take "
            "them from the prior. If you need it, pass keep_path='all'."
        )


def _call_pymc(paths: PathRecorder | None, **options: Any) -> Trace:
    # PyMC lets each forked chain start all of BLAS's threads, which then wait on one another.
    is_crowded = "blas_cores" not in options and 1 not in map(options.get, ("cores", "chains"))
    try:
        with script_not_rerun(), threadpool_limits(1 if is_crowded else None):
            trace = pm.sample(compute_convergence_checks=False, **options)
    except ValueError as error:
        if "Not enough samples" in str(error):
            raise KeyboardInterrupt(
                "Stopped in warm-up, so there are no draws to return."
            ) from None
        raise
    if paths:
        paths.attach(trace, *paths.completed(trace))
    return trace


def _conflicts(kwargs: dict[str, Any]) -> list[str]:
    """List the options under which PyMC has to store the paths itself."""
    found = {
        "trace": kwargs.get("trace") is not None,
        "return_inferencedata": not kwargs.get("return_inferencedata", True),
        "nuts_sampler": kwargs.get("nuts_sampler") not in (None, "pymc"),
        "idata_kwargs": bool(kwargs.get("idata_kwargs")),
    }
    return [name for name, present in found.items() if present]


def _needs_own_storage(step: Any, kwargs: dict[str, Any]) -> bool:
    is_nuts = isinstance(step, str) and step.startswith("nuts")
    return is_nuts or bool(_conflicts(kwargs)) or not kwargs.get("discard_tuned_samples", True)


def _refuse_conflicts(kwargs: dict[str, Any]) -> None:
    for name in _conflicts(kwargs):
        raise ValueError(
            f"With {name}= every path draw is stored. Pass keep_path='all', or drop {name}=."
        )


def _drop_idle_nuts_options(model: pm.Model, steps: list[Any], kwargs: dict[str, Any]) -> None:
    """PyMC refuses the options of NUTS where no variable is left to it."""
    owned = {value for step in steps if isinstance(step, SweepStep) for value in step.vars}
    if owned.issuperset(model.value_vars):
        for name in ("target_accept", "nuts", "nuts_sampler", "nuts_sampler_kwargs"):
            if kwargs.pop(name, None) is not None:
                warn(f"{name}= has no effect, since NUTS samples nothing. It suits step='nuts'.")


def _preload(model: pm.Model, steps: list[Any]) -> None:
    """Make a trial draw, so that kernels compile or load once, before the chains fork."""
    ours = [step for step in steps if isinstance(step, SweepStep) and not step.has_run]
    point = read(model).initial_point() if ours else {}
    for tune, step in product((True, True, False), ours):
        step.tune = tune
        # The user's initvals may be all that makes the model valid.
        with suppress(SamplingError):
            point, _ = step.step(point)
    for step in ours:
        step.begin_chain()


def _stop_after_interrupt(length: int) -> Callable[..., None]:
    """End all chains after Ctrl-C. In one process, PyMC would go on to the next chain."""
    lengths = {-1: length}

    def callback(trace: Any, draw: Any) -> None:
        lengths[draw.chain] = draw.draw_idx + 1
        if lengths.get(draw.chain - 1, 0) < length:
            lengths[draw.chain] = 0
            raise KeyboardInterrupt

    return callback


def _in_turn(callbacks: list[Any]) -> Callable[..., None] | None:
    present = [callback for callback in callbacks if callback is not None]

    def callback(trace: Any, draw: Any) -> None:
        for one in present:
            one(trace=trace, draw=draw)

    return callback if present else None
