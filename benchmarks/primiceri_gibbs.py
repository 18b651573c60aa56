"""Primiceri's training-sample priors, and a plain Gibbs sampler that shares nothing with pymc_sv.

It has the order of Del Negro and Primiceri (2015) and the mixture of Kim, Shephard and Chib (1998).
"""

import numpy as np
import pandas as pd
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.lapack import dtbtrs
from scipy.stats import invwishart

LAGS, TRAINING = 2, 40
CHANCES = np.array([0.00730, 0.10556, 0.00002, 0.04395, 0.34001, 0.24566, 0.25750])
MEANS = np.array([-10.12999, -3.97281, -8.56686, 2.77786, 0.61942, 1.79518, -1.08819]) - 1.2704
VARIANCES = np.array([5.79596, 2.61369, 5.17950, 0.16735, 0.64009, 0.34023, 1.26261])


def triangular_form(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return q and the log variances of the orthogonal shocks."""
    root = np.linalg.cholesky(covariance)
    sds = np.diag(root)
    return -np.linalg.inv(root / sds)[np.tril_indices(len(sds), -1)], 2 * np.log(sds)


def design_of(y: np.ndarray) -> np.ndarray:
    """Return the lags and the constant of each row but the first."""
    lags = [y[LAGS - lag : -lag] for lag in range(1, LAGS + 1)]
    return np.column_stack([*lags, np.ones(len(y) - LAGS)])


def training_moments(frame: pd.DataFrame) -> tuple[np.ndarray, ...]:
    """Return b, its covariance, q, its covariance, and h, from the training sample."""
    y = frame.to_numpy()[: LAGS + TRAINING]
    x = design_of(y)
    b = np.linalg.lstsq(x, y[LAGS:])[0]
    errors = np.cov((y[LAGS:] - x @ b).T, bias=True)
    draws = invwishart(TRAINING, TRAINING * errors).rvs(10_000, random_state=0)
    q, h = triangular_form(errors)
    q_covariance = np.cov([triangular_form(x)[0] for x in draws], rowvar=False)
    return b.ravel(), np.kron(np.linalg.inv(x.T @ x), errors), q, q_covariance, h


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each date's matrix and vector."""
    return (matrices @ vectors[..., None])[..., 0]


class Walk:
    """A random walk with a normal start, whose steps' covariance is inverse Wishart."""

    def __init__(
        self, mean: np.ndarray, covariance: np.ndarray, scale: np.ndarray, nu: int
    ) -> None:
        self.mean, self.precision, self.scale, self.nu = mean, np.linalg.inv(covariance), scale, nu
        self.steps = np.linalg.inv(scale / nu)

    def draw(self, loadings: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw it given y[t] = loadings[t] @ x[t] + standard noise, and then its covariance."""
        length, _, size = loadings.shape
        columns = np.zeros((length, 3 * size, size))
        columns[:, :size] = loadings.swapaxes(1, 2) @ loadings + 2 * self.steps
        columns[[0, -1], :size] -= self.steps
        columns[0, :size] += self.precision
        columns[:-1, size : 2 * size] = -self.steps
        places = np.arange(size)
        band = columns[:, np.arange(2 * size) + places[:, None], places[:, None]]
        root = cholesky_banded(band.reshape(-1, 2 * size).T, lower=True, check_finite=False)
        pull = (y[..., None] * loadings).sum(axis=1)
        pull[0] += self.precision @ self.mean
        x = cho_solve_banded((root, True), pull.ravel(), check_finite=False)
        x = (x + dtbtrs(root, rng.standard_normal(x.size), "L", "T")[0]).reshape(length, size)
        steps = np.diff(x, axis=0)
        covariance = invwishart.rvs(self.nu + length - 1, self.scale + steps.T @ steps, 1, rng)
        self.steps = np.linalg.inv(np.atleast_2d(covariance))
        return x

    def shear(
        self, x: np.ndarray, y: np.ndarray, sds: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Add to each column a drawn multiple of the last one's moves, given y ~ N(x, sds).

        The steps' covariance is nearly singular, so plain Gibbs takes thousands of sweeps for this.
        """
        moves = x[:, -1] - x[0, -1]
        for i in range(x.shape[1] - 1):
            precision = self.scale[-1, -1] * self.steps[i, i] + np.sum((moves / sds[:, i]) ** 2)
            pull = self.scale[-1] @ self.steps[i] + moves @ ((y - x) / sds**2)[:, i]
            back = np.eye(x.shape[1])
            back[i, -1] = -rng.normal(pull / precision, precision**-0.5)
            x[:, i] -= back[i, -1] * moves
            self.steps = back.T @ self.steps @ back


def gibbs(frame: pd.DataFrame, offset: float, draws: int, tune: int = 1500) -> np.ndarray:
    """Return the mean of the residual sds by date and series, with log(u^2 + ``offset``) for h."""
    b, b_covariance, q, q_covariance, h = training_moments(frame)
    y, rng = frame.to_numpy()[TRAINING:], np.random.default_rng(0)
    y, design = y[LAGS:], np.kron(design_of(y)[:, None], np.eye(3))
    coefficients = Walk(b, 4 * b_covariance, 0.01**2 * TRAINING * b_covariance, 41)
    rows = [
        Walk(q[own], 4 * q_covariance[own, own], 0.1**2 * nu * q_covariance[own, own], nu)
        for own, nu in ((slice(0, 1), 2), (slice(1, 3), 3))
    ]
    volatility = Walk(h, np.eye(3), 0.01**2 * 4 * np.eye(3), 5)
    weights, h, total = np.tile(np.eye(3), (len(y), 1, 1)), np.tile(h, (len(y), 1)), 0.0
    for sweep in range(-tune, draws):
        scales = np.exp(-h / 2)[..., None]
        b = coefficients.draw(scales * weights @ design, times(scales * weights, y), rng)
        errors = y - times(design, b)
        for i, row in enumerate(rows, 1):
            scaled = scales[:, i] * errors
            weights[:, i, :i] = -row.draw(scaled[:, None, :i], scaled[:, i, None], rng)
        logs = np.log(times(weights, errors) ** 2 + offset)
        fit = np.log(CHANCES**2 / VARIANCES) - ((logs - h)[..., None] - MEANS) ** 2 / VARIANCES
        chosen = (fit / 2 + rng.gumbel(size=fit.shape)).argmax(axis=-1)
        sds = np.sqrt(VARIANCES[chosen])
        h = volatility.draw(np.eye(3) / sds[..., None], (logs - MEANS[chosen]) / sds, rng)
        volatility.shear(h, logs - MEANS[chosen], sds, rng)
        total += (sweep >= 0) * np.sqrt(times(np.linalg.inv(weights) ** 2, np.exp(h)))
    return total / draws
