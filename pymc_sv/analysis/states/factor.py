"""The factor filter as an immutable state, on plain arrays."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_sv.kernels.filters.factor import (
    Moments,
    Parameters,
    Predictions,
    factor_filter,
    new_workspace,
)
from pymc_sv.kernels.jit import Floats

# Rows whose predicted loadings are held at once.
_CHUNK = 250
# A new series' log variance may be this much further from the others' than they are apart.
_NEW_LEVEL_VARIANCE = 0.5


@dataclass(frozen=True)
class FactorState:
    """The parameters, and the law of the unknowns at the next row."""

    parameters: Parameters
    moments: Moments

    @classmethod
    def of(cls, arrays: dict[str, Any]) -> "FactorState":
        """Return the state of these :attr:`arrays`."""
        parameters = Parameters(*(arrays[name] for name in Parameters._fields))
        return cls(parameters, Moments(*(arrays[name] for name in Moments._fields)))

    @property
    def arrays(self) -> dict[str, Any]:
        """The parameters and the moments by name."""
        return self.parameters._asdict() | self.moments._asdict()

    @property
    def size(self) -> int:
        """The number of series."""
        return len(self.moments.loadings)

    @cached_property
    def prediction(self) -> Predictions:
        """The law of the next row, with a time axis of length 1."""
        return self._run(np.full((1, self.size), np.nan))[0]

    def run(self, y: Floats) -> Iterator[tuple[slice, Predictions, "FactorState"]]:
        """Filter some rows; yield each stretch of them, its predictions and the state after it.

        Further columns are new series, in the order of their first returns. Each joins there.
        """
        state, start = self, 0
        joins = list((~np.isnan(y[:, self.size :])).argmax(axis=0))
        while start < len(y):
            while joins and joins[0] == start:
                state, joins = state._with_new_series(), joins[1:]
            rows = slice(start, min(start + _CHUNK, len(y), *joins[:1]))
            predictions, state = state._run(y[rows, : state.size])
            yield rows, predictions, state
            start = rows.stop

    def after(self, y: Floats) -> "FactorState":
        """Return the state after some rows."""
        state = self
        for stretch in self.run(y):
            state = stretch[2]
        return state

    def _run(self, y: Floats) -> tuple[Predictions, "FactorState"]:
        moments, (k, r) = Moments(*(x.copy() for x in self.moments)), self.moments.loadings.shape
        shapes = (k, r), (k + r,), (k + r,), ()
        out = Predictions(*(np.empty((len(y), *shape)) for shape in shapes))
        factor_filter(np.array(y, order="C"), self.parameters, moments, new_workspace(k, r), out)
        return out, replace(self, moments=moments)

    def _with_new_series(self) -> "FactorState":
        """Add a series of which nothing is known, but that it is drawn from among the others."""
        k, m = self.size, self.moments
        typical: dict[str, Any] = {
            name: np.median(x[:k], axis=0)
            for name, x in self.arrays.items()
            if np.ndim(x) and name != "common"
        }
        typical["path"] = typical["covariance"] = typical["age"] = 0.0
        typical["level_variance"] = m.level[:k].var() + _NEW_LEVEL_VARIANCE
        typical["loading_covariance"] += m.loadings.T @ m.loadings / k
        wider = {name: np.insert(self.arrays[name], k, x, axis=0) for name, x in typical.items()}
        return FactorState.of(self.arrays | wider)

    def simulate(self, horizon: int, paths: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw returns and their log variances by path, step and series, at today's loadings."""
        k, p, m = self.size, self.parameters, self.moments
        shape = (paths, m.level.size)
        path_noise = np.sqrt(m.path_variance) * rng.standard_normal(shape)
        slope = m.covariance / m.path_variance
        level_sd = np.sqrt(np.maximum(m.level_variance - slope * m.covariance, 0.0))
        path = m.path + path_noise
        level = m.level + slope * path_noise + level_sd * rng.standard_normal(shape)
        common = rng.normal(m.common[0], np.sqrt(m.common[1]), (paths, 1))
        unsure = np.einsum("iaa->ai", m.loading_covariance)
        y, log_variance = np.empty((2, paths, horizon, k))
        for step in range(horizon):
            variance = np.exp(level + path + common + rng.normal(0, p.shock_sigma, (paths, 1)))
            variance[:, :k] += p.floor + variance[:, k:] @ unsure
            log_variance[:, step] = np.log(variance[:, :k] + variance[:, k:] @ m.loadings.T**2)
            if p.tail.any():
                variance *= (0.5 / p.tail - 1) / rng.standard_gamma(0.5 / p.tail, shape)
            shock = rng.standard_normal(shape)
            errors = np.sqrt(variance) * shock
            y[:, step] = p.mean + errors[:, :k] + errors[:, k:] @ m.loadings.T
            if step + 1 < horizon:
                own = p.rho * shock + np.sqrt(1 - p.rho**2) * rng.standard_normal(shape)
                path = p.phi * path + p.sigma * own
                level += p.level_drift * rng.standard_normal(shape)
                common = p.common_phi * common + rng.normal(0, p.common_sigma, (paths, 1))
        return y, log_variance


def covariance_matrix(prediction: Predictions) -> Floats:
    """Return the covariance of the first row that is predicted."""
    own, factors = np.split(prediction.variances[0], [prediction.loadings.shape[1]])
    root = prediction.loadings[0] * np.sqrt(factors)
    return root @ root.T + np.diag(own)


def precision_times(
    loadings: Floats, variances: Floats, seen: np.ndarray, vectors: Floats
) -> tuple[Floats, Floats]:
    """Solve with each row's covariance of the series that are ``seen``, by Woodbury's identity.

    ``vectors`` are by time, series and vector. Returns the solutions, and the log determinants.
    """
    own, factors = np.split(variances, [loadings.shape[1]], axis=1)
    weight = (seen / own)[..., None]
    weighted = (loadings * weight).swapaxes(1, 2)
    inner = weighted @ loadings + np.eye(factors.shape[1]) / factors[:, None]
    solved = weight * (vectors - loadings @ np.linalg.solve(inner, weighted @ vectors))
    log_size = (seen * np.log(own)).sum(axis=1) + np.log(factors).sum(axis=1)
    return solved, log_size + np.linalg.slogdet(inner)[1]


def normal_scores(predictions: Predictions, deviations: Floats) -> Floats:
    """Return each row's normal log density per series that it has; NaN if it has none."""
    seen, filled = ~np.isnan(deviations), np.nan_to_num(deviations)
    solved, log_size = precision_times(*predictions[:2], seen, filled[..., None])
    total, count = log_size + (solved[..., 0] * filled).sum(axis=1), seen.sum(axis=1)
    return -0.5 * (total / np.where(count, count, np.nan) + np.log(2 * np.pi))
