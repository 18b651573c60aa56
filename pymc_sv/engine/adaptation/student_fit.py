"""Fit a small Student-t mixture to draws, as an independence proposal."""

import math

import numpy as np

from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.moves.proposals import CENTRE, CHOLESKY, DEGREES_OF_FREEDOM, LOG_HEIGHT, WEIGHT

# A guess at the covariance counts as this many draws, and keeps a stuck warm-up usable.
_PRIOR_DRAWS = 5
_DRAWS_PER_COMPONENT = 150
_MAX_COMPONENTS = 4
_EM_STEPS = 15
# The share of the components, one drawn out along each coordinate, that cover the
# tails which warm-up hardly visited. Without them the chain sticks there.
_TAIL_WEIGHT, _TAIL_STRETCH = 0.16, 4.0


def pack_mixture(weights: Floats, centres: Floats, scales: Floats) -> Floats:
    """Lay a mixture out as :mod:`pymc_sv.kernels.moves.proposals` expects."""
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


def mixture_log_density(mixture: Floats, draws: Floats) -> Floats:
    """Return the normalised log density of each draw."""
    half, size = DEGREES_OF_FREEDOM / 2, draws.shape[1]
    constant = (
        math.lgamma(half + size / 2) - math.lgamma(half) - size / 2 * math.log(2 * half * math.pi)
    )
    return np.logaddexp.reduce(component_log_densities(mixture, draws)[0]) + constant


def draw_mixture(mixture: Floats, rng: np.random.Generator, count: int) -> Floats:
    """Return independent draws, one per row."""
    chosen = mixture[rng.choice(len(mixture), count, p=mixture[:, WEIGHT, 0])]
    noise = rng.standard_normal((count, mixture.shape[2]))
    noise *= np.sqrt(DEGREES_OF_FREEDOM / rng.chisquare(DEGREES_OF_FREEDOM, (count, 1)))
    return chosen[:, CENTRE] + np.einsum("kij,kj->ki", chosen[:, CHOLESKY:], noise)


def fit_student_mixture(draws: Floats, guess: Floats) -> Floats:
    """Fit one component, or as many as the draws can support if that predicts them better."""
    count, size = draws.shape
    most = int(np.clip(count // _DRAWS_PER_COMPONENT, 1, _MAX_COMPONENTS))

    def score(mixture: Floats) -> float:
        # Akaike's penalty, raised because the draws are correlated.
        penalty = 1.5 * len(mixture) * (size + 1) * (size + 2) / 2
        return mixture_log_density(mixture, draws).sum() - penalty

    return max(
        (_fit_by_em(draws, guess, components) for components in sorted({1, most})), key=score
    )


def _fit_by_em(draws: Floats, guess: Floats, components: int) -> Floats:
    count, size = draws.shape
    centre = draws.mean(axis=0)
    offsets = draws - centre
    overall = (offsets.T @ offsets + _PRIOR_DRAWS * guess) / (count + _PRIOR_DRAWS)
    # Start from slices along the direction in which the draws are most correlated.
    sds = np.sqrt(np.diag(overall))
    axis = np.linalg.eigh(overall / np.outer(sds, sds))[1][:, -1]
    ranks = np.argsort(np.argsort(offsets / sds @ axis))
    shares = (ranks * components // count == np.arange(components)[:, None]).astype(float)
    trust = np.ones_like(shares)
    for _ in range(_EM_STEPS if components > 1 else 2):
        sizes, pulls = shares.sum(axis=1) + 1e-9, shares * trust + 1e-12
        centres = pulls @ draws / pulls.sum(axis=1, keepdims=True)
        offsets = draws[None] - centres[:, None]
        scatter = (offsets * pulls[:, :, None]).swapaxes(1, 2) @ offsets
        scales = (scatter + _PRIOR_DRAWS * overall) / (sizes + _PRIOR_DRAWS)[:, None, None]
        log_densities, distances = component_log_densities(
            pack_mixture(sizes / count, centres, scales), draws
        )
        shares = np.exp(log_densities - log_densities.max(axis=0))
        shares /= shares.sum(axis=0)
        trust = (DEGREES_OF_FREEDOM + size) / (DEGREES_OF_FREEDOM + distances)
    # A tail may follow the regression on its coordinate, or bend back towards the axis.
    lines = np.stack([overall / sds[:, None], np.diag(sds)], axis=1)
    return pack_mixture(
        np.append((1 - _TAIL_WEIGHT) * sizes / sizes.sum(), np.full(size, _TAIL_WEIGHT / size)),
        np.vstack([centres, np.tile(centre, (size, 1))]),
        np.concatenate([scales, 1.3 * overall + _TAIL_STRETCH * lines.swapaxes(1, 2) @ lines]),
    )
