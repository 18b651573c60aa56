"""One chain's random numbers, updates and tallies: all that a step remembers between draws."""

from collections import defaultdict
from typing import Any

import numpy as np

from pymc_sv.kernels.simd.variates import new_stream


class Update:
    """One move that leaves the target invariant. It adapts only while ``chain.tuning``."""

    def __call__(self, target: Any, state: Any, chain: "Chain") -> None:
        """Move ``state``."""
        raise NotImplementedError

    def freeze(self) -> None:
        """Settle on what tuning found."""


class Nested(Update):
    """An update that runs other ``updates``, whose tuning ends with its own."""

    updates: list[Update]

    def freeze(self) -> None:
        """End their tuning."""
        for update in self.updates:
            update.freeze()


class Chain:
    """The updates of a sweep, and what they share.

    Attributes
    ----------
    generator, stream
        Random numbers for NumPy and for the kernels.
    tuning : bool
        Whether updates may adapt.
    tuned_sweeps : int
        The sweeps run while tuning, which sets the pace of adaptation.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self.generator = np.random.default_rng(rng.integers(2**63, size=4))
        self.stream = new_stream(self.generator)
        self.updates: list[Update] = []
        self.tuning, self.tuned_sweeps = True, 0
        self._reports: dict[str, list[float]] = defaultdict(list)

    def sweep(self, target: Any, state: Any) -> None:
        """Run every update once."""
        for update in self.updates:
            update(target, state, self)
        self.tuned_sweeps += self.tuning

    def freeze(self) -> None:
        """End tuning."""
        self.tuning = False
        for update in self.updates:
            update.freeze()

    def gain(self) -> float:
        """Return the falling step size of Robbins-Monro adaptation."""
        return (1.0 + self.tuned_sweeps / 10) ** -0.7

    def report(self, name: str, value: float) -> None:
        """Record a statistic of the present draw."""
        self._reports[name].append(value)

    def report_last(self, name: str, value: float) -> None:
        """Record a statistic of which only the draw's last sweep counts."""
        self._reports[name] = [value]

    def collect(self) -> dict[str, float]:
        """Return the mean of each statistic since the last call."""
        means = {name: sum(values) / len(values) for name, values in self._reports.items()}
        self._reports.clear()
        return means
