"""One chain: all that a step remembers between draws, and the schedule of its warm-up."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.moves import update
from pymc_sv.kernels.moves.update import STATISTICS, Update, in_turn
from pymc_sv.kernels.simd.variates import new_stream
from pymc_sv.kernels.targets.target import State

# Each of the first sweeps adapts, and then ever fewer: one in so many, or in this share of all.
_FIRST_SWEEPS, _ADAPT_EVERY, _ADAPT_SHARE = 60, 5, 0.04
_NO_PATHS, _NO_TALLIES = np.empty((0, 0)), np.empty((0, 0, 0))


class Draws(NamedTuple):
    """A row per draw of the path and of z, and a column of each statistic."""

    paths: Floats
    zs: Floats
    statistics: dict[Any, Floats]


class Chain(update.Chain):
    """The updates of a sweep, and what they share.

    Attributes
    ----------
    generator
        Random numbers for NumPy.
    tuning : bool
        Whether updates may adapt.
    always_adapts : bool
        Whether every sweep of the warm-up does.
    tuned_sweeps : int
        The sweeps run while tuning, which sets the pace of adaptation.
    history : list
        Arrays with a row for the z of each of those sweeps.
    """

    always_adapts = False

    def __init__(self, rng: np.random.Generator) -> None:
        self.generator = np.random.default_rng(rng.integers(2**63, size=4))
        self.stream, self.tally = new_stream(self.generator), np.zeros((2, len(STATISTICS)))
        self.tuning, self.tuned_sweeps, self._due = True, 0, 0
        self.history: list[Floats] = []
        self._updates: list[Update] = []

    @property
    def updates(self) -> list[Update]:
        """The updates of a sweep, in order."""
        return self._updates

    @updates.setter
    def updates(self, updates: list[Update]) -> None:
        self._updates, self._sweep = updates, in_turn(updates)

    def sweep(self, target: Any, state: State, count: int = 1) -> None:
        """Run so many sweeps, adapting in those that are due."""
        while count > 0 and self._updates:
            done = self.tuned_sweeps
            # Even without a warm-up, the first sweep gives the proposals their shapes.
            self.adapts = not self._due or (self.tuning and done >= self._due)
            if self.adapts:
                is_early = done < _FIRST_SWEEPS or self.always_adapts
                self._due = done + (
                    1 if is_early else max(_ADAPT_EVERY, math.ceil(_ADAPT_SHARE * done))
                )
            batch = 1 if self.adapts else min(count, self._due - done) if self.tuning else count
            zs = np.empty((batch if self.tuning else 1, state.z.size))
            self.run(self._sweep, target, state, batch // len(zs), zs, _NO_PATHS, _NO_TALLIES)
            if self.tuning:
                self.history.append(zs)
                self.tuned_sweeps += batch
            count -= batch

    def draw(self, target: Any, state: State, draws: int, sweeps: int) -> Draws:
        """Make draws of so many sweeps each, without adapting."""
        paths, zs = np.empty((draws, state.h.size)), np.empty((draws, state.z.size))
        self.adapts, tallies = False, np.empty((draws, *self.tally.shape))
        self.run(self._sweep, target, state, sweeps, zs, paths, tallies)
        with np.errstate(invalid="ignore"):
            means = tallies[:, 0] / tallies[:, 1]
        return Draws(paths, zs, dict(zip(STATISTICS, means.T, strict=True)))

    def freeze(self) -> None:
        """End tuning."""
        self.tuning = False
        for each in self._updates:
            each.freeze(self)
        self.history = []

    def gain(self) -> float:
        """Return the falling step size of Robbins-Monro adaptation."""
        return (1.0 + self.tuned_sweeps / 10) ** -0.7

    def report(self, name: str, value: float) -> None:
        """Record a statistic of the present draw."""
        self.tally[:, STATISTICS.index(name)] += value, 1.0

    def report_last(self, name: str, value: float) -> None:
        """Record a statistic of which only the draw's last sweep counts."""
        self.tally[:, STATISTICS.index(name)] = value, 1.0

    def collect(self) -> dict[str, float]:
        """Return the mean of each statistic since the last call."""
        found = zip(STATISTICS, *self.tally.tolist(), strict=True)
        self.tally[:] = 0.0
        return {name: total / reports for name, total, reports in found if name and reports}
