"""Random walks along lines, each with its own tuned step."""

import math
from collections.abc import Callable
from typing import Any

from pymc_sv.engine.chain import Chain
from pymc_sv.kernels.simd.variates import accepts, uniform

_CHEAP_MOVES, _WANTED_RATE = 4, 0.35


class Lines:
    """The steps, by any key. None grows beyond ``longest``."""

    def __init__(self, longest: float = 1.0) -> None:
        self._steps: dict[Any, float] = {}
        self._longest = longest

    def walk(self, key: Any, chain: Chain, log_ratio: Callable[[float], float]) -> float:
        """Return an accepted step, or zero."""
        size, draw = self._steps.setdefault(key, 0.05), 2 * uniform(chain.stream) - 1
        step = size * math.copysign(0.5 + abs(draw), draw)
        if uniform(chain.stream) < 0.1:
            step *= uniform(chain.stream) ** 2
        accepted = accepts(chain.stream, log_ratio(step))
        if chain.tuning:
            growth = math.exp(chain.gain() * (accepted - _WANTED_RATE))
            self._steps[key] = min(size * growth, self._longest)
        return step * accepted

    def wander(self, key: Any, chain: Chain, density: Callable[[float], float]) -> float:
        """Make a few steps from zero on a cheap density; return where they end."""
        known, place = {0.0: density(0.0)}, 0.0

        def log_ratio(step: float) -> float:
            known[place + step] = density(place + step)
            return known[place + step] - known[place]

        for _ in range(_CHEAP_MOVES):
            place += self.walk(key, chain, log_ratio)
        return place
