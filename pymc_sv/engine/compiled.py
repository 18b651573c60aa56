"""Run a chain's updates as compiled sweeps, where the kernels hold the whole target.

That is so for a Gaussian AR(1) under one series of normal or Student-t returns. The updates
remain what adapts: they run themselves in part of the warm-up, and hand their settings over.
"""

import ctypes
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_sv.engine.chain import Chain, Nested, Update
from pymc_sv.engine.target import NO_KNOTS, State, Target
from pymc_sv.engine.updates.block import BlockPath
from pymc_sv.engine.updates.hamiltonian import HamiltonianPath
from pymc_sv.engine.updates.mirror import Mirror
from pymc_sv.engine.updates.mixture import Mixture, MixturePath
from pymc_sv.engine.updates.parameters import IndependenceUpdate, RelaxedUpdate, WalkUpdate
from pymc_sv.engine.updates.rescue import Rescue
from pymc_sv.engine.updates.scales import GivenNormalErrors
from pymc_sv.kernels import classic_sweeps as classic
from pymc_sv.kernels import joint_sweeps
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.moves import conditionals
from pymc_sv.kernels.sweeps import STATISTICS, Sweep, redraw_zeros
from pymc_sv.kernels.targets.layout import RESIDUAL

# The updates run the first sweeps of the warm-up, and then ever fewer: one in so many, or in
# this share of those so far.
_FIRST_SWEEPS, _ADAPT_EVERY, _ADAPT_SHARE = 100, 5, 0.02
_NONE = np.empty(0)


class Draws(NamedTuple):
    """A row per draw of the path and of z, and a column of each statistic."""

    paths: Floats
    zs: Floats
    statistics: dict[str, Floats]


class Prior:
    """The model's function of z, at an address that kernels can call."""

    def __init__(self, parameters: Callable[[Floats], Floats], state: State) -> None:
        self.parameters, self.failures = parameters, list[BaseException]()
        self.z, self.theta = z, theta = state.z.copy(), state.theta.copy()
        failures, direct = self.failures, getattr(parameters, "direct", parameters)

        def fill() -> None:
            # An exception cannot pass through a kernel, which rejects NaN.
            try:
                theta[...] = direct(z)
            except BaseException as failure:
                theta[:] = np.nan
                failures.append(failure)

        self._function = ctypes.CFUNCTYPE(None)(fill)
        self.address = ctypes.cast(self._function, ctypes.c_void_p).value or 0


class Compiled(Nested):
    """Stands for ``updates``, and for the redrawing of zeros before them if it ``takes_zeros``."""

    kernels: Any

    def __init__(self, updates: list[Update], n: int, takes_zeros: bool) -> None:
        self.updates, self._takes_zeros, self._due = updates, takes_zeros, 0.0
        self._room = np.zeros((self.kernels.ROOM_ROWS, n))
        self._prior: Prior | None = None
        self._tuned: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_prior": None, "_tuned": None}

    def _settings(self) -> Any:
        """Return the kernel's ``Tuned``."""
        raise NotImplementedError

    def _note(self, zs: Floats) -> None:
        """Take what the warm-up needs from every sweep."""

    def sweeps_before_adapting(self, chain: Chain) -> int:
        """Return how many sweeps of the warm-up can now run without the updates."""
        return math.ceil(self._due - chain.tuned_sweeps)

    def warm_up(self, target: Target, state: State, chain: Chain, sweeps: int) -> None:
        """Make at once up to :meth:`sweeps_before_adapting` sweeps."""
        self._run(target, state, chain, sweeps, 1)
        chain.tuned_sweeps += sweeps

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Run one sweep."""
        count = chain.tuned_sweeps
        # Even without a warm-up, the first sweep gives the proposals their shapes.
        if not self._due or (chain.tuning and count >= self._due):
            gap = 1 if count < _FIRST_SWEEPS else max(_ADAPT_EVERY, _ADAPT_SHARE * count)
            self._tuned, self._due = None, count + gap
            if self._takes_zeros and target.returns.censored.size:
                redraw_zeros(self._sweep(target, state, chain))
                self._note_zeros(target)
            for update in self.updates:
                update(target, state, chain)
            return
        tallies = self._run(target, state, chain, 1, 1)[2][0].tolist()
        for name, total, reports in zip(STATISTICS, *tallies, strict=True):
            if reports:
                chain.report(name, total / reports)

    def run(self, target: Target, state: State, chain: Chain, draws: int, sweeps: int) -> Draws:
        """Make draws of so many sweeps each, without adapting."""
        paths, zs, tallies = self._run(target, state, chain, draws, sweeps)
        means = tallies[:-1, 0] / np.maximum(tallies[:-1, 1], 1)
        return Draws(paths, zs, dict(zip(STATISTICS, means.T, strict=True)))

    def _sweep(self, target: Target, state: State, chain: Chain) -> Sweep:
        if self._prior is None or self._prior.parameters is not target.parameters:
            self._prior = Prior(target.parameters, state)
        prior, returns = self._prior, target.returns
        zeros = returns.censored if self._takes_zeros else NO_KNOTS
        own = state.h, state.z, state.theta, returns.data, returns.student, zeros, returns.threshold
        return Sweep(chain.stream, *own, prior.address, prior.z, prior.theta, self._room)

    def _note_zeros(self, target: Target) -> None:
        """Tell the returns what a kernel has drawn for their zeros."""
        if self._takes_zeros and (returns := target.returns).censored.size:
            returns.fill_censored(returns.data[RESIDUAL, returns.censored])

    def _run(
        self, target: Target, state: State, chain: Chain, draws: int, sweeps: int
    ) -> tuple[Floats, Floats, Floats]:
        self._tuned = self._tuned or self._settings()
        state.z, state.theta = state.z.copy(), state.theta.copy()
        paths, zs = np.empty((draws, target.n)), np.empty((draws, state.z.size))
        tallies = np.zeros((draws + 1, 2, len(STATISTICS)))
        sweep = self._sweep(target, state, chain)
        with np.errstate(all="ignore"):
            self.kernels.run(sweep, self._tuned, sweeps, paths, zs, tallies)
        if self._prior and (failures := self._prior.failures):
            self._prior = None
            raise failures[0]
        self._note_zeros(target)
        if chain.tuning:
            self._note(zs)
        return paths, zs, tallies

    def freeze(self) -> None:
        """End the updates' tuning."""
        self._tuned = None
        super().freeze()


class CompiledJoint(Compiled):
    """The Hamiltonian update, and any independence update and mirror after it."""

    kernels = joint_sweeps

    @staticmethod
    def takes(updates: list[Any], target: Target) -> bool:
        """Tell whether the kernel has these updates."""
        kinds = [HamiltonianPath, IndependenceUpdate, Mirror][: len(updates)]
        return list(map(type, updates)) == kinds and updates[0].knots.count == 1

    def _note(self, zs: Floats) -> None:
        for update in list[Any](self.updates)[1:2]:
            update.proposal.history += map(update.mirror.folded, zs)

    def _settings(self) -> joint_sweeps.Tuned:
        path, *rest = list[Any](self.updates)
        frame, nothing = path.frame, np.empty((0, 0))
        moves: tuple[Any, ...] = (NO_KNOTS, 0, nothing[None], nothing, 0.0, nothing, 0.0, _NONE)
        mirror: tuple[Any, ...] = NO_KNOTS, 1.0
        for update in rest[:1]:
            proposal, walk = update.proposal, update.walk
            moves = (proposal.index, update.moves, proposal.mixture, proposal.level)
            moves += (update.walk_share, walk.root, walk.scale, np.zeros(proposal.index.size))
            mirror = update.mirror.index, float(update.mirror.side)
        sites = frame.sites, frame.sloped, frame.centre, frame.slopes, frame.bends
        return joint_sweeps.Tuned(*sites, path.roughness, *moves, *mirror)


class CompiledClassic(Compiled):
    """The mixture's and the block's path updates, and moves of the dynamics in three frames."""

    kernels = classic

    @staticmethod
    def takes(updates: list[Any], target: Target) -> bool:
        """Tell whether the kernel has these updates."""

        def is_known(update: Any) -> bool:
            if type(update) is Mixture:
                return update.exact and not target.returns.student
            if type(update) in (RelaxedUpdate, WalkUpdate):
                return not update.mirror.index.size
            is_block = type(update) is BlockPath and not update.relaxation
            return is_block or type(update) in (MixturePath, Rescue)

        return all(map(is_known, _flat(updates)))

    def _settings(self) -> classic.Tuned:
        updates, n = list(_flat(self.updates)), self._room.shape[1]
        first = {type(x): x for x in updates[::-1]}
        walks = [x.walk for x in updates if isinstance(x, WalkUpdate)]
        index = walks[0].index if walks else NO_KNOTS
        moves, numbers = np.zeros((len(updates), 5), np.int64), np.zeros((len(updates), 2))
        axes = np.zeros((len(updates), 4, index.size, index.size))
        roots = np.zeros(axes[:, 0].shape)
        for m, x in enumerate(updates):
            if isinstance(x, WalkUpdate):
                relaxes = isinstance(x, RelaxedUpdate)
                # A walk that never ran has no shape yet.
                count = x.moves * x.walk.root.any()
                moves[m] = classic.PARAMETERS, x.frame.kind, count, relaxes, bool(x.statistic)
                numbers[m], roots[m] = (x.walk_share, x.walk.scale), x.walk.root
                axes[m] = x.relaxation.axes if isinstance(x, RelaxedUpdate) else 0.0
            elif isinstance(x, MixturePath):
                moves[m] = classic.MIXTURE_PATH, 0, x.knots.count, 0, True
            elif isinstance(x, BlockPath):
                moves[m] = classic.BLOCK_PATH, 0, x.knots.count, 0, x.reports
            elif isinstance(x, Rescue):
                moves[m, classic.KIND], numbers[m, classic.CHANCE] = classic.GATE, x.share
            else:
                moves[m, classic.KIND] = classic.INDICATORS
        nothing = np.empty((0, 0))
        relaxed = (nothing[None], nothing, _NONE), False, np.zeros((3, index.size))
        if update := first.get(RelaxedUpdate):
            relaxed = (
                update.relaxation.tables,
                update.relaxation.stationary,
                update.relaxation.scratch,
            )
        mixture = nothing, nothing, _NONE
        if update := first.get(Mixture):
            mixture = update.table, update.scratch, update.floor
        most = min(n, moves[:, classic.COUNT].max())
        scratch = np.zeros(most, np.int64), np.zeros((4, most))
        moments, reference = np.zeros(conditionals.MOMENTS_SHAPE), first[BlockPath].reference
        return classic.Tuned(
            moves, numbers, axes, roots, index, *relaxed, moments, *mixture, reference, *scratch
        )


def _flat(updates: list[Any]) -> Iterator[Any]:
    for update in updates:
        if isinstance(update, GivenNormalErrors):
            yield from update.updates
        else:
            yield update
            if isinstance(update, Rescue):
                yield from (update.path, *update.parameters)


def compile_sweep(target: Target, before: list[Update], updates: list[Update]) -> list[Update]:
    """Return the updates of a sweep, with ``updates`` as one compiled update if it can be."""
    returns = target.returns
    if (
        not target.path.is_first_order
        or target.terms
        or returns.varies
        or returns.errors.has_scales
    ):
        return [*before, *updates]
    for kind in (CompiledJoint, CompiledClassic):
        if kind.takes(updates, target):
            takes_zeros = not returns.has_profiles
            return [*([] if takes_zeros else before), kind(updates, target.n, takes_zeros)]
    return [*before, *updates]
