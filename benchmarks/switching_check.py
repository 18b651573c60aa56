"""The switching GARCH's posterior by importance sampling, with none of this library's steps.

A particle filter over the states gives an unbiased likelihood. A trace only shapes the proposal.
"""

from typing import Any

import numba
import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import softmax

NAMES = ("premium", "switch", "omega", "persistence", "reaction")


@numba.njit
def log_likelihood(y: np.ndarray, first: float, values: np.ndarray, count: int) -> float:
    """Follow each particle into both states, and keep ``count`` of the children."""
    premium, switch, omega, persistence, reaction = values
    states, variances, total = np.arange(count) % 2, np.full(count, first), 0.0
    squares, weights, children = np.zeros(count), np.zeros(2 * count), np.zeros((2, 2 * count))
    for t in range(y.size):
        for child in range(2 * count):
            s, i = divmod(child, count)
            v = omega[s] + persistence[s] * variances[i] + reaction[s] * squares[i] if t else first
            square = (y[t] - premium[s] * np.sqrt(v)) ** 2
            leaving = switch[states[i]] if t else 0.5
            chance = 1 - leaving if s == states[i] else leaving
            weights[child] = chance * np.exp(-square / (2 * v)) / np.sqrt(v)
            children[0, child], children[1, child] = v, square
        mass, child, passed, offset = weights.sum(), 0, weights[0], np.random.random()  # noqa: NPY002
        if not 0 < mass < np.inf:
            return -np.inf
        total += np.log(mass / count)
        for i in range(count):
            while passed < (i + offset) * mass / count and child < 2 * count - 1:
                child += 1
                passed += weights[child]
            states[i], variances[i], squares[i] = (
                child // count,
                children[0, child],
                children[1, child],
            )
    return total


def moments_by_importance(
    model: pm.Model, trace: Any, draws: int = 12_000
) -> tuple[Any, Any, float]:
    """Return the means and sds by parameter and state, and the effective number of draws."""
    known = np.stack([trace.posterior[name].values.reshape(-1, 2) for name in NAMES], axis=1)
    flat, node = known.reshape(len(known), -1), model["y"].owner
    proposal = stats.multivariate_t(flat.mean(axis=0), 1.2 * np.cov(flat.T), df=8, seed=1)
    values = proposal.rvs(draws).reshape(draws, len(NAMES), 2)
    logs = -proposal.logpdf(values.reshape(draws, -1))
    for i, name in enumerate(NAMES):
        logs += pm.logp(model[name], values[:, i]).eval().sum(axis=1)
    premium, _, _, persistence, reaction = values.swapaxes(0, 1)
    logs[(premium[:, 0] > premium[:, 1]) | (persistence + reaction >= 1).any(axis=1)] = -np.inf
    y, first = trace.observed_data["y"].values, float(node.inputs[-2].eval())
    for i in np.flatnonzero(np.isfinite(logs)):
        logs[i] += log_likelihood(y, first, values[i], 100)
    weights = softmax(logs)
    mean = np.tensordot(weights, values, 1)
    return mean, np.sqrt(np.tensordot(weights, (values - mean) ** 2, 1)), 1 / (weights @ weights)
