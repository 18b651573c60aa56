"""The normal distribution of a return, less its mean, given the path and lambda."""

import numpy as np

from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.layout import DRIFT, PHI, RHO, SIGMA
from pymc_sv.steps.target import State


def location_and_sd(state: State, times: np.ndarray | slice = slice(None)) -> tuple[Floats, Floats]:
    """Return its mean and standard deviation at the given times."""
    h, theta = state.h, state.theta
    log_variance = h[times] if state.log_scales is None else h[times] + state.log_scales[times]
    size = np.exp(0.5 * log_variance)
    if theta[RHO] == 0:
        return np.zeros_like(size), size
    t = np.arange(h.size)[times] if isinstance(times, slice) else times
    following = np.minimum(t + 1, h.size - 1)
    rho = theta[RHO] * (following > t)
    eta = (h[following] - theta[DRIFT] - theta[PHI] * h[t]) / theta[SIGMA]
    return size * rho * eta, size * np.sqrt(1 - rho**2)
