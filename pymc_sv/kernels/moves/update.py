"""A move, a sequence of moves, and the loop that runs them.

A move is one function of a target, a state and a chain. What it has learnt stands in its own
fields, and so do its tallies. In some sweeps of the warm-up, ``adapt`` runs in Python just before
it, reads those tallies and writes that tuning.
"""

from functools import reduce
from typing import Any

from pymc_sv.kernels.jit import Matrix, Stack, Stream, inlined
from pymc_sv.kernels.records import Record, compiled, hook, virtual
from pymc_sv.kernels.simd.arithmetic import copy_into
from pymc_sv.kernels.simd.variates import uniform
from pymc_sv.kernels.targets.target import State

STATISTICS = (
    *("path_accept", "n_leapfrog", "n_blocks", "screen_accept", "parameter_accept"),
    *("shared_accept", "loadings_accept", "mean_accept", "offset_accept", "other_accept"),
    *("log_weight", None),
)
PATH_ACCEPT, LEAPFROGS, BLOCKS, SCREEN_ACCEPT, PARAMETER_ACCEPT, _, LOADINGS_ACCEPT = range(7)


class Update(Record):
    """One move that leaves the target invariant."""

    @virtual
    def move(self, target: Any, state: Any, chain: Any) -> None:
        """Move ``state``."""
        raise NotImplementedError

    @hook
    def adapt(self, target: Any, state: Any, chain: Any) -> None:
        """Tune the move. It runs once even without a warm-up, to give proposals a first shape."""

    def parts(self) -> list["Update"]:
        """List the updates inside this one."""
        return [x for x in vars(self).values() if isinstance(x, Update)]

    def freeze(self, chain: Any) -> None:
        """Settle on what tuning found."""
        for part in self.parts():
            part.freeze(chain)


class Chain(Record):
    """One chain's random numbers and tallies."""

    stream: Stream
    tally: Matrix  # (2, statistics): each one's total in the present draw, and its reports
    adapts: bool  # whether this sweep is one that adapts

    @compiled
    def perform(self, update: Update, target: Any, state: Any) -> None:
        """Run an update, after its adaptation if that is due."""
        if self.adapts:
            update.adapt(target, state, self)
        update.move(target, state, self)

    @compiled
    def run(
        self,
        update: Update,
        target: Any,
        state: State,
        sweeps: int,
        zs: Matrix,
        paths: Matrix,
        tallies: Stack,
    ) -> None:
        """Make a draw of so many sweeps for each row of ``zs``. The other two may have no rows."""
        for draw in range(len(zs)):
            for _ in range(sweeps):
                self.perform(update, target, state)
            copy_into(zs[draw], state.z)
            if len(paths):
                copy_into(paths[draw], state.h)
                for row in range(2):
                    copy_into(tallies[draw, row], self.tally[row])
                    self.tally[row][:] = 0.0


@inlined
def report(tally: Matrix, statistic: int, value: float) -> None:
    """Add to a statistic of the present draw."""
    tally[0, statistic] += value
    tally[1, statistic] += 1.0


class Both(Update):
    """Two updates in turn."""

    first: Update
    second: Update

    @compiled
    def move(self, target: Any, state: Any, chain: Chain) -> None:
        """Run them."""
        chain.perform(self.first, target, state)
        chain.perform(self.second, target, state)


def in_turn(updates: list[Update]) -> Update:
    """Join one or more updates into one."""
    return reduce(lambda first, second: Both(first=first, second=second), updates)


class Sometimes(Update):
    """An update that runs in a random ``share`` of the sweeps."""

    update: Update
    share: float

    @compiled
    def move(self, target: Any, state: Any, chain: Chain) -> None:
        """Maybe run it."""
        if uniform(chain.stream) < self.share:
            self.update.move(target, state, chain)

    def adapt(self, target: Any, state: Any, chain: Any) -> None:
        """Adapt its parts whether they run or not."""
        waiting = [self.update]
        while waiting:
            waiting += (update := waiting.pop()).parts()
            update.adapt(target, state, chain)
