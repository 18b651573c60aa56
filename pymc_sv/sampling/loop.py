"""The sampling loop for a model all of whose steps are ours.

``pm.sample`` costs more per draw than a short sweep does, and sends each draw through a pipe.
Here a chain writes its draws straight into the result's arrays. Chains are seeded and started
as PyMC does it, so the draws are the same by either loop and on any number of cores.
"""

import logging
import time
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.blocking import PointType
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.stats.convergence import log_warning_stats
from pymc.util import get_random_generator

from pymc_sv._compat import Trace, get_group, group_names, new_trace
from pymc_sv.graph.model import read
from pymc_sv.sampling.deterministics import evaluate_deterministics
from pymc_sv.sampling.processes import Board, Running, run_chains, shared_array
from pymc_sv.sampling.recorder import PathRecorder, labelled
from pymc_sv.steps.base import SweepStep
from pymc_sv.workers import can_fork

_log = logging.getLogger("pymc")
_OPTIONS = {"random_seed", "initvals", "progressbar", "quiet", "mp_ctx"}
# One compiled call makes so many draws at most, so that the bar moves and Ctrl-C is heard.
_MOST_AHEAD, _MOST_VALUES_AHEAD = 100, 100_000


def can_loop(model: pm.Model, steps: list[Any], options: dict[str, Any]) -> bool:
    """Tell whether nothing in a run needs PyMC's own loop."""
    given = {name for name, value in options.items() if value is not None}
    return (
        all(isinstance(step, SweepStep) for step in steps)
        and {x for step in steps for x in step.vars} == set(model.value_vars)
        and given <= _OPTIONS
    )


class Loop:
    """One run. ``names`` are the variables to keep, besides those of the ``recorder``."""

    def __init__(
        self, model: pm.Model, steps: list[Any], recorder: PathRecorder, names: list[str]
    ) -> None:
        self._model, self._steps, self._recorder, self._names = model, steps, recorder, names

    def run(self, draws: int, tune: int, chains: int, cores: int, options: dict[str, Any]) -> Trace:
        """Sample. Ctrl-C after the warm-up returns the draws made so far."""
        self._draws, self._tune, quiet = draws, tune, options.get("quiet", False)
        self._seed(chains, options.get("random_seed"), options.get("initvals"))
        self._allocate(chains)
        board = Board(chains, tune + draws, options.get("progressbar", True) and not quiet)
        for step in self._steps if not quiet else ():
            _log.info(f"{type(step).__name__}: [{', '.join(x.name for x in step.vars)}]")
        stores = [*self._values.values(), self._statistics, *self._recorder.arrays]
        start = time.perf_counter()
        run_chains(self._run_chain, stores, cores, can_fork(options.get("mp_ctx")), board)
        seconds = time.perf_counter() - start
        # After Ctrl-C, keep the chains that give the most draws of one length.
        made = board.made - tune
        length = int(max(made, key=lambda x: (x * (made >= x).sum(), x)))
        if length <= 0:
            raise KeyboardInterrupt("Stopped in warm-up, so there are no draws to return.")
        kept = np.flatnonzero(made >= length)
        trace = self._trace(kept, length, seconds)
        self._recorder.attach(trace, slice(None) if kept.size == chains else kept, length)
        return trace

    def _seed(self, chains: int, seed: Any, initvals: Any) -> None:
        self._rngs = get_random_generator(None if np.array_equal(seed, -1) else seed).spawn(chains)
        starts: list[Any] = [read(self._model).initial_point] * chains
        if initvals is not None:
            starts = make_initial_point_fns_per_chain(
                model=self._model, overrides=initvals, jitter_rvs=set(), chains=chains
            )
        self._points = [f(rng.integers(2**30)) for f, rng in zip(starts, self._rngs, strict=True)]
        for point in self._points if initvals is not None else ():
            self._model.check_start_vals(point)

    def _allocate(self, chains: int) -> None:
        reading, shape = read(self._model), (chains, self._draws)
        expressions = {x.name: x for x in reading.free} | reading.named
        self._outputs = reading.in_values([expressions[name] for name in self._names])
        self._values = {
            x: shared_array((*shape, *np.shape(self._points[0][x.name])), x.dtype)
            for x in reading.values.values()
            if x.name not in self._recorder.long_values
        }
        self._long = [x for x in reading.values.values() if x not in self._values]
        self._columns = [
            [x for x in step.stats_dtypes[0] if x != "warning"] for step in self._steps
        ]
        self._statistics = shared_array((*shape, sum(map(len, self._columns))))

    def _run_chain(self, chain: int) -> Running:
        steps, point, tune = self._steps, self._points[chain], self._tune
        rng, draw, smoothed = self._rngs[chain], -tune, 0.0
        for step, own in zip(steps, rng.spawn(len(steps)) if steps[1:] else [rng], strict=True):
            step.set_rng(own)
            step.is_alone = not steps[1:]
        try:
            while draw < self._draws:
                made, rate = self._run_ahead(chain, draw)
                if not made:
                    made, (point, rate) = 1, self._draw(chain, draw, point)
                draw += made
                if (made > 1 or draw % 8 == 1) and rate >= 0:
                    weight = max(0.1, 8 / (tune + draw + 7))
                    smoothed += weight * (rate - smoothed)
                yield tune + draw, smoothed
        finally:
            for step in steps:
                step.is_alone = False

    def _draw(self, chain: int, draw: int, point: PointType) -> tuple[PointType, float]:
        """Make one draw, which is stored unless it is of the warm-up; also return its rate."""
        row = []
        for step, columns in zip(self._steps, self._columns, strict=True):
            step.tune = draw < 0
            point, (stats,) = step.step(point)
            row += [stats[name] for name in columns]
            if stats["warning"]:
                log_warning_stats([stats])
        if draw >= 0:
            self._statistics[chain, draw] = row
            for x, store in self._values.items():
                store[chain, draw] = point[x.name]
            if source := self._recorder.source:
                self._recorder.record_states(chain, source.last.z[None], source.last.h[None])
            else:
                self._recorder.record(chain, point)
        return point, stats.get("path_accept", row[0])

    def _run_ahead(self, chain: int, draw: int) -> tuple[int, float]:
        """Make and store many draws in compiled code; return their number and rate."""
        step, source = self._steps[0], self._recorder.source
        if not (draw and source):
            return 0, 0.0
        count = min(self._draws - draw, _MOST_AHEAD, _MOST_VALUES_AHEAD // source.target.size + 1)
        if draw < 0:
            return step.warm_up_ahead(min(count, -draw)), -1.0
        if (made := step.run_ahead(count)) is None:
            return 0, 0.0
        rows, columns = slice(draw, draw + count), made.statistics | {"sweeps": step.sweeps}
        for i, name in enumerate(self._columns[0]):
            self._statistics[chain, rows, i] = columns[name]
        for x, store in self._values.items():
            store[chain, rows].flat = made.zs[:, source.coordinates.index([x])]
        self._recorder.record_states(chain, made.zs, made.paths)
        rates = {name: columns[name].mean() for name in step.rates if name in self._columns[0]}
        if warning := step.warning_after(rates, count):
            log_warning_stats([{"warning": warning}])
        return count, rates["path_accept"]

    def _trace(self, chains: np.ndarray, length: int, seconds: float) -> Trace:
        model, count = self._model, chains.size * length
        given = {
            x: store[chains, :length].reshape(count, *store.shape[2:])
            for x, store in self._values.items()
        }
        for x in self._long:
            given[x] = np.broadcast_to(start := self._points[0][x.name], (count, *start.shape))
        outputs = dict(zip(self._names, self._outputs, strict=True))
        posterior = {
            name: labelled(model, name, x.reshape(chains.size, length, *x.shape[1:]))
            for name, x in evaluate_deterministics(outputs, given, count).items()
        }
        names, statistics = np.concatenate(self._columns), {}
        for name in dict.fromkeys(map(str, names)):
            values = self._statistics[chains, :length][..., names == name]
            values = values.astype(int if name == "sweeps" else float)
            dims = ("chain", "draw", f"{name}_dim_0")
            statistics[name] = (dims, values) if values.shape[2] > 1 else (dims[:2], values[..., 0])
        coords = {"chain": np.arange(chains.size), "draw": np.arange(length)}
        attrs = {
            "created_at": datetime.now(UTC).isoformat(),
            "inference_library": "pymc",
            "inference_library_version": pm.__version__,
            "sampling_time": seconds,
            "tuning_steps": self._tune,
        }
        groups: dict[str, Any] = {"posterior": posterior, "sample_stats": statistics}
        datasets = {name: xr.Dataset(x, coords, attrs) for name, x in groups.items()}
        data = pm.to_inference_data(prior={"placeholder": np.zeros(1)}, model=model)
        for name in ("observed_data", "constant_data"):
            if name in group_names(data):
                datasets[name] = get_group(data, name)
        return new_trace(datasets)
