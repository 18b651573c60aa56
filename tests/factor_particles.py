"""Known factor models, and a bootstrap particle filter to measure the approximate one against."""

import numpy as np
import pandas as pd

from pymc_sv.analysis.states.factor import covariance_matrix
from pymc_sv.analysis.states.factor_start import stationary_state
from pymc_sv.kernels.filters.factor import Parameters

LOADINGS = np.array([[1.0], [0.8], [-0.5], [0.3]])


def known_state(loadings=LOADINGS, nu=np.inf, rho=0.0, common=True):
    k, n = len(loadings), sum(loadings.shape)
    parameters = Parameters(
        *(np.full(n, x) for x in (0.95, 0.2, rho, 1 / nu, 0.0)),
        *(np.full(k, x) for x in (0.1, 0.0)),
        *((0.95, 0.12, 0.2) if common else (0.0, 0.0, 0.0)),
        *(0.0, 0.0, 0.0),
    )
    return stationary_state(parameters, np.where(np.arange(n) < k, -0.7, 0.0), loadings)


def draw_rows(state, count, seed):
    return state.simulate(count, 1, np.random.default_rng(seed))[0][0]


def factor_frame(loadings, count, seed):
    """Return simulated returns by business day, with a letter for each series."""
    y = draw_rows(known_state(loadings, nu=8.0), count, seed) - 0.1
    return pd.DataFrame(
        y, pd.bdate_range("2020-01-01", periods=count), [*"abcdefghij"][: y.shape[1]]
    )


def particle_covariances(state, y, count, seed=0):
    """Return each row's predicted covariance, for a model with one factor."""
    p, m, rng = state.parameters, state.moments, np.random.default_rng(seed)
    k, loading, found = state.size, m.loadings[:, 0], []
    path = np.sqrt(m.path_variance) * rng.standard_normal((count, k + 1))
    common = np.sqrt(m.common[1]) * rng.standard_normal((count, 1))
    for row in y - p.mean:
        v = np.exp(m.level + path + common + p.shock_sigma * rng.standard_normal((count, 1)))
        found.append(np.outer(loading, loading) * v[:, k].mean() + np.diag(v[:, :k].mean(axis=0)))
        if p.tail.any():
            v *= (1 / p.tail - 2) / rng.chisquare(1 / p.tail, v.shape)
        precision, pull = 1 / v[:, k] + (1 / v[:, :k]) @ loading**2, (row / v[:, :k]) @ loading
        fit = (
            pull**2 / precision - (row**2 / v[:, :k]).sum(1) - np.log(v).sum(1) - np.log(precision)
        )
        weights = np.exp((fit - fit.max()) / 2)
        kept = np.searchsorted(weights.cumsum(), weights.sum() * (np.arange(count) + 0.5) / count)
        factor = (pull / precision)[kept] + rng.standard_normal(count) / np.sqrt(precision[kept])
        shock = np.column_stack([row - np.outer(factor, loading), factor]) / np.sqrt(v[kept])
        own = p.rho * shock + np.sqrt(1 - p.rho**2) * rng.standard_normal(shock.shape)
        path = p.phi * path[kept] + p.sigma * own
        common = p.common_phi * common[kept] + p.common_sigma * rng.standard_normal((count, 1))
    return np.array(found)


def filter_errors(state, y, particles):
    """Return the filter's errors in the log volatilities and in the correlations, by row."""
    exact, ours = particle_covariances(state, y, particles), []
    for row in y:
        ours.append(covariance_matrix(state.prediction))
        state = state.after(row[None])
    sds = [np.sqrt(np.einsum("tii->ti", x)) for x in (ours, exact)]
    first, second = (x / s[..., None] / s[:, None] for x, s in zip((ours, exact), sds, strict=True))
    return np.log(sds[0] / sds[1]), (first - second)[:, *np.triu_indices(state.size, 1)]
