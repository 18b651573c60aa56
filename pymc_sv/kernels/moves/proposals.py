"""Proposals for a handful of coordinates of z.

A Student-t mixture is one array with a slice per component: row 0 starts with the weight, row 1
with the log of the weight over the Cholesky determinant, row 2 is the centre, and the rest is the
lower Cholesky factor.
"""

import math
from typing import Any

import numpy as np

from pymc_sv.kernels.jit import Floats, Integers, Matrix, Stack, Stream, Vector, inlined, inner
from pymc_sv.kernels.records import Record, compiled, hook, virtual
from pymc_sv.kernels.simd.variates import chi_squared, normal, uniform

DEGREES_OF_FREEDOM = 8
WEIGHT, LOG_HEIGHT, CENTRE, CHOLESKY = range(4)


class Proposal(Record):
    """Moves ``z[index]``."""

    index: Integers
    noise: Vector  # a workspace of the same length

    def __init__(self, index: Integers) -> None:
        self.index, self.noise = index, np.zeros(index.size)

    @hook
    def prepare(self, parametrisation: Any, target: Any, state: Any) -> None:
        """Look at what the parametrisation has just fixed."""

    @virtual
    def propose(self, stream: Stream, z: Vector) -> float:
        """Move z in place, and return the proposal's share of the log Metropolis ratio."""
        raise NotImplementedError


class RandomWalk(Proposal):
    """Symmetric steps of covariance about scale^2 root root'."""

    root: Matrix
    scale: float

    @compiled
    def propose(self, stream: Stream, z: Vector) -> float:
        """Take a step of nearly fixed length, since very short ones waste an evaluation.

        One in ten is shrunk by a random factor, so that no scale freezes the chain.
        """
        index, noise, length = self.index, self.noise, 0.0
        for i in range(index.size):
            noise[i] = normal(stream)
            length += noise[i] ** 2
        scale = self.scale * math.sqrt(index.size / length) * (0.7 + 0.6 * uniform(stream))
        if uniform(stream) < 0.1:
            scale *= uniform(stream) ** 2
        for i in range(index.size):
            for j in range(index.size):
                z[index[i]] += scale * self.root[i, j] * noise[j]
        return 0.0


@inlined
def level_variance(atanh_phi: float, log_sigma: float, n: int) -> float:
    """Return the variance of mu given an AR(1) path of n times, which soars as phi nears 1."""
    gap = 2.0 / (1.0 + math.exp(2.0 * atanh_phi))
    return math.exp(2.0 * log_sigma) / (gap * ((n - 2) * gap + 2))


class Funnel(Record):
    """How the spread of mu, at ``position`` in z, depends on the other coordinates."""

    position: int = -1  # negative if there is no such coordinate
    anchor: float  # its centre
    n: int
    noise: float  # the variance that the returns leave of the path's mean
    prior_precision: float
    atanh_phi: Vector  # as a linear function of z, with the intercept last
    log_sigma: Vector

    @compiled
    def spread(self, z: Vector) -> float:
        """Return the posterior sd of mu given phi and sigma."""
        if self.position < 0:
            return 1.0
        atanh_phi, log_sigma = self.atanh_phi[z.size], self.log_sigma[z.size]
        for i in range(z.size):
            if i != self.position:
                atanh_phi += self.atanh_phi[i] * z[i]
                log_sigma += self.log_sigma[i] * z[i]
        variance = self.noise + level_variance(atanh_phi, log_sigma, self.n)
        return 1.0 / math.sqrt(1.0 / variance + self.prior_precision)


class Independence(Proposal):
    """Fresh draws from a Student-t mixture, which describes mu in units of its funnel."""

    mixture: Stack
    funnel: Funnel

    @compiled
    def propose(self, stream: Stream, z: Vector) -> float:
        """Draw; return the proposal's log density before, less after."""
        mixture, index, noise, funnel = self.mixture, self.index, self.noise, self.funnel
        backward, chosen, share = _log_density(self, z), 0, uniform(stream)
        while chosen < mixture.shape[0] - 1 and share > mixture[chosen, WEIGHT, 0]:
            share -= mixture[chosen, WEIGHT, 0]
            chosen += 1
        stretch = math.sqrt(DEGREES_OF_FREEDOM / chi_squared(stream, DEGREES_OF_FREEDOM))
        for i in range(index.size):
            noise[i] = stretch * normal(stream)
            z[index[i]] = mixture[chosen, CENTRE, i]
            for j in range(i + 1):
                z[index[i]] += mixture[chosen, CHOLESKY + i, j] * noise[j]
        if funnel.position >= 0:
            z[funnel.position] = funnel.anchor + funnel.spread(z) * z[funnel.position]
        return backward - _log_density(self, z)


@inner
def _log_density(proposal: Any, z: Floats) -> float:
    mixture, index, noise, funnel = (
        proposal.mixture,
        proposal.index,
        proposal.noise,
        proposal.funnel,
    )
    total, scale = 0.0, funnel.spread(z)
    for k in range(mixture.shape[0]):
        distance = 0.0
        for i in range(index.size):
            value = z[index[i]]
            if index[i] == funnel.position:
                value = (value - funnel.anchor) / scale
            value -= mixture[k, CENTRE, i]
            for j in range(i):
                value -= mixture[k, CHOLESKY + i, j] * noise[j]
            noise[i] = value / mixture[k, CHOLESKY + i, i]
            distance += noise[i] ** 2
        decay = 0.5 * (DEGREES_OF_FREEDOM + index.size) * math.log1p(distance / DEGREES_OF_FREEDOM)
        total += math.exp(mixture[k, LOG_HEIGHT, 0] - decay)
    return math.log(total / scale)
