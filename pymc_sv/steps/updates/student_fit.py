"""Fit a small Student-t mixture to draws, as an independence proposal."""

import numpy as np
from scipy.special import logsumexp

from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.proposals import CENTRE, CHOLESKY, DEGREES_OF_FREEDOM, LOG_HEIGHT, WEIGHT

# A guess at the covariance counts as this many draws, and keeps a stuck warm-up usable.
_PRIOR_DRAWS = 5
_DRAWS_PER_COMPONENT = 150
_MAX_COMPONENTS = 4
_EM_STEPS = 15
# The share of a wide component that covers what warm-up did not visit.
_DEFENSIVE_WEIGHT, _DEFENSIVE_WIDENING = 0.1, 3.0


def pack_mixture(weights: Floats, centres: Floats, scales: Floats) -> Floats:
    """Lay a mixture out as :mod:`pymc_sv.kernels.proposals` expects."""
    count, size = centres.shape
    roots = np.linalg.cholesky(scales)
    log_heights = np.log(weights) - np.log(np.einsum("kii->ki", roots)).sum(axis=1)
    mixture = np.zeros((count, CHOLESKY + size, size))
    mixture[:, WEIGHT, 0], mixture[:, LOG_HEIGHT, 0] = weights, log_heights
    mixture[:, CENTRE], mixture[:, CHOLESKY:] = centres, roots
    return mixture


def single_student(centre: Floats, scale: Floats) -> Floats:
    """Return a mixture of one component."""
    return pack_mixture(np.ones(1), centre[None], scale[None])


def component_log_densities(mixture: Floats, draws: Floats) -> tuple[Floats, Floats]:
    """Return each draw's weighted log density and squared distance, a row per component.

    The densities leave out the Student-t's constant.
    """
    offsets = draws[None] - mixture[:, None, CENTRE]
    distances = ((offsets @ np.linalg.inv(mixture[:, CHOLESKY:]).swapaxes(1, 2)) ** 2).sum(axis=2)
    decay = 0.5 * (DEGREES_OF_FREEDOM + draws.shape[1]) * np.log1p(distances / DEGREES_OF_FREEDOM)
    return mixture[:, LOG_HEIGHT, :1] - decay, distances


def fit_student_mixture(draws: Floats, guess: Floats) -> Floats:
    """Fit by EM, with as many components as the draws can support."""
    count, size = draws.shape
    centre = draws.mean(axis=0)
    offsets = draws - centre
    overall = (offsets.T @ offsets + _PRIOR_DRAWS * guess) / (count + _PRIOR_DRAWS)
    components = int(np.clip(count // _DRAWS_PER_COMPONENT, 1, _MAX_COMPONENTS))
    # Start from slices along the direction in which the draws are most correlated.
    sds = np.sqrt(np.diag(overall))
    axis = np.linalg.eigh(overall / np.outer(sds, sds))[1][:, -1]
    ranks = np.argsort(np.argsort(offsets / sds @ axis))
    shares = (ranks * components // count == np.arange(components)[:, None]).astype(float)
    trust = np.ones_like(shares)
    for _ in range(_EM_STEPS):
        sizes, pulls = shares.sum(axis=1) + 1e-9, shares * trust + 1e-12
        centres = pulls @ draws / pulls.sum(axis=1, keepdims=True)
        offsets = draws[None] - centres[:, None]
        scatter = (offsets * pulls[:, :, None]).swapaxes(1, 2) @ offsets
        scales = (scatter + _PRIOR_DRAWS * overall) / (sizes + _PRIOR_DRAWS)[:, None, None]
        log_densities, distances = component_log_densities(
            pack_mixture(sizes / count, centres, scales), draws
        )
        shares = np.exp(log_densities - logsumexp(log_densities, axis=0))
        trust = (DEGREES_OF_FREEDOM + size) / (DEGREES_OF_FREEDOM + distances)
    return pack_mixture(
        np.append((1 - _DEFENSIVE_WEIGHT) * sizes / sizes.sum(), _DEFENSIVE_WEIGHT),
        np.vstack([centres, centre]),
        np.concatenate([scales, _DEFENSIVE_WIDENING * overall[None]]),
    )
