"""Censored zeros: draw the unrecorded return, after which it is an observation like any other."""

import math
from typing import Any

import numpy as np

from pymc_sv.kernels.jit import Vector
from pymc_sv.kernels.moves.update import Chain, Update
from pymc_sv.kernels.records import compiled
from pymc_sv.kernels.targets.layout import RESIDUAL
from pymc_sv.kernels.targets.target import State, Target


class CensoredZeros(Update):
    """Draws each censored return from its full conditional. It must come first in a sweep.

    The draws are no part of the model's point, so after another step has run they are stale, and
    nothing may use them before they are drawn again.
    """

    eta: Vector  # (size,): the path's innovations
    rho: Vector  # (width,)

    def __init__(self, n: int, width: int = 1) -> None:
        self.eta, self.rho = np.zeros(n * width), np.zeros(width)

    @compiled
    def move(self, target: Target, state: State, chain: Chain) -> None:
        """Redraw the returns behind the zeros, if there are any."""
        if target.returns.censored.size:
            self.redraw(target, state, chain)

    @compiled
    def redraw(self, target: Target, state: State, chain: Chain) -> None:
        """Do so; it is compiled only where there are zeros."""
        returns, h, eta, rho = target.returns, state.h, self.eta, self.rho
        if returns.varies:
            returns.sync(state.z, h)
        target.path.innovations(h, state.z, state.theta, eta, rho)
        log_scales: Any = returns.log_scales
        for i, t in enumerate(returns.censored):
            log_variance = explained = share = 0.0
            for j in range(rho.size):
                log_variance += h[t * rho.size + j]
                explained += rho[j] * eta[t * rho.size + j]
                share += rho[j] ** 2 * (t + 1 < returns.y.size)
            mean, shrinkage = (
                returns.mean[t % returns.mean.size],
                returns.shrinkage[t % returns.shrinkage.size],
            )
            shrinkage *= math.exp(-0.5 * log_scales[t]) if log_scales.size else 1.0
            sd = math.exp(0.5 * log_variance) / shrinkage
            low, high = (returns.lower[i] - mean) / sd, (returns.upper[i] - mean) / sd
            spread = math.sqrt(1.0 - share)
            error = returns.law.draw_between(
                chain.stream, low, high, explained, spread, state.theta
            )
            returns.y[t], returns.data[RESIDUAL, t] = mean + sd * error, shrinkage * sd * error
