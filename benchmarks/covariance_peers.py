"""Other forecasts of covariances. Each yields that of every row from ``start`` on."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.signal import lfilter

Matrices = Iterator[np.ndarray]
REFIT_EVERY = 250
# Of the volatilities and of the correlations (Johansson et al., 2023).
HALF_LIVES = ((10, 21), (21, 63), (63, 125), (125, 250), (250, 500))


def ewma(frame: pd.DataFrame, start: int) -> Matrices:
    """Weight the past by a half-life of 125 rows."""
    total, weight, decay = 0.0, 0.0, 0.5 ** (1 / 125)
    for t, row in enumerate(frame.to_numpy()):
        if t >= start:
            yield total / weight
        total, weight = decay * total + np.outer(row, row), decay * weight + 1


def ledoit_wolf(frame: pd.DataFrame, start: int) -> Matrices:
    """Shrink the covariance of the last 500 rows, as scikit-learn does."""
    from sklearn.covariance import ledoit_wolf

    y = frame.to_numpy()
    for t in range(start, len(y)):
        yield ledoit_wolf(y[max(t - 500, 0) : t], assume_centered=True)[0]


def _smoothed(products: np.ndarray, target: np.ndarray, a: float, b: float) -> np.ndarray:
    """Return Q[t] = (1 - a - b) target + a products[t - 1] + b Q[t - 1], from Q[0] = target."""
    return target + lfilter([0, a], [1, -b], products - target, axis=0)


def _dcc_dynamics(z: np.ndarray) -> np.ndarray:
    """Maximise the composite likelihood of neighbouring pairs."""
    products = np.stack([z[:, 1:] ** 2, z[:, :-1] ** 2, z[:, 1:] * z[:, :-1]], axis=1)

    def loss(point: np.ndarray) -> float:
        q = _smoothed(products, products.mean(axis=0), point[0], point[1] - point[0])
        rho = q[:, 2] / np.sqrt(q[:, 0] * q[:, 1])
        squares = products[:, 0] + products[:, 1] - 2 * rho * products[:, 2]
        return np.mean(np.log1p(-(rho**2)) + squares / (1 - rho**2))

    a, total = minimize(loss, [0.02, 0.97], method="SLSQP", bounds=[(0, 0.2), (0.3, 0.999)]).x
    return np.array([a, total - a])


def _nonlinear_shrinkage(z: np.ndarray) -> np.ndarray:
    """Return a correlation matrix by Ledoit and Wolf's analytical formula, for rows > columns."""
    (n, k), (values, vectors) = z.shape, np.linalg.eigh(z.T @ z / len(z))
    width = values * n ** (-1 / 3)
    x, root = (values[:, None] - values) / width, np.sqrt(5)
    density = (3 / (4 * root) * np.maximum(1 - x**2 / 5, 0) / width).mean(axis=1)
    logarithm = np.log(np.abs((root - x) / (root + x)))
    hilbert = ((-0.3 * x + 3 / (4 * root) * (1 - x**2 / 5) * logarithm) / np.pi / width).mean(1)
    scale = np.pi * k / n * values
    shrunk = values / ((scale * density) ** 2 + (1 - k / n - scale * hilbert) ** 2)
    matrix = (vectors * shrunk) @ vectors.T
    return matrix / np.sqrt(np.outer(*[np.diag(matrix)] * 2))


def dcc(frame: pd.DataFrame, start: int) -> Matrices:
    """Fit GARCH(1, 1) to each series, and DCC with a nonlinearly shrunk target to the residuals."""
    from arch import arch_model

    y = frame.to_numpy()
    for origin in range(start, len(y), REFIT_EVERY):
        known, variances = y[: origin + REFIT_EVERY], []
        for x in known.T:
            sd = x[:origin].std()
            omega, a, b = arch_model(x[:origin] / sd, mean="zero").fit(disp="off").params
            inputs = np.append(sd**2, omega * sd**2 + a * x[:-1] ** 2)
            variances.append(lfilter([1], [1, -b], inputs))
        sds = np.sqrt(variances).T
        z = known / sds
        (a, b), target = _dcc_dynamics(z[:origin]), _nonlinear_shrinkage(z[:origin])
        q = target
        for t, row in enumerate(z):
            if t >= origin:
                yield q * np.outer(*[sds[t] / np.sqrt(np.diag(q))] * 2)
            q = (1 - a - b) * target + a * np.outer(row, row) + b * q


def cm_iewma(frame: pd.DataFrame, start: int) -> Matrices:
    """Combine iterated EWMAs with cvxcovariance, at its paper's settings."""
    from cvx.covariance.combination import from_sigmas
    from cvx.covariance.ewma import iterated_ewma

    experts, warm_up = {}, {"min_periods_vola": 20, "min_periods_cov": 3 * frame.shape[1]}
    for i, pair in enumerate(HALF_LIVES):
        raised = 1 + 0.05 * (i == 0) * np.eye(frame.shape[1])
        found = iterated_ewma(frame, *pair, **warm_up)
        experts[str(pair)] = {x.time: x.covariance * raised for x in found}
    # A result is dated by the last row that it has seen.
    for result in from_sigmas(experts, frame).solve(10, frame.index[start - 1 : -1]):
        yield result.covariance.to_numpy(float)


def squeeze_kernel(frame: pd.DataFrame, start: int) -> Matrices:
    """Run squeeze-kernel at its defaults, on the decimal returns that it asks for."""
    from squeeze_kernel import SqueezeKernel

    estimator = SqueezeKernel()
    for t, row in enumerate(frame.to_numpy() / 100):
        if t >= start:
            yield 100**2 * estimator.covariance()
        estimator.update(row)


PEERS = {
    "EWMA": ewma,
    "Ledoit-Wolf": ledoit_wolf,
    "DCC": dcc,
    "CM-IEWMA": cm_iewma,
    "Squeeze Kernel": squeeze_kernel,
}
