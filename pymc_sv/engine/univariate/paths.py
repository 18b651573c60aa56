"""The laws of paths whose coefficients, or whose whole density, come from the model's graph."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.targets.layout import (
    GRADIENT,
    OBSERVED,
    RHO,
    SCORE,
    SHOCK,
    SHOCK_SLOPE,
    START_SD,
    TERMS,
    WITH_GRADIENT,
)
from pymc_sv.kernels.targets.recursion import Coefficients, Linearised, Recursion, VaryingFirstOrder
from pymc_sv.kernels.targets.target import Returns


def path_density(h: Floats, theta: Floats) -> float:
    """Return the log density of Gaussian first-order paths, a row each, without their returns."""
    drift, phi, sigma, mean, sd = theta[:, : START_SD + 1].T
    shocks = h[:, 1:] - drift[:, None] - phi[:, None] * h[:, :-1]
    squares = np.einsum("ij,ij->i", shocks, shocks) / sigma**2
    squares += ((h[:, 0] - mean) / sd) ** 2
    return float(-(0.5 * squares + shocks.shape[1] * np.log(abs(sigma)) + np.log(abs(sd))).sum())


class FromFunction(Coefficients):
    """The coefficients of one component, with a value for each time.

    ``function`` takes z and a path, and returns the drift, the sd and the slopes of the recursion
    linearised there. For a linear Gaussian path that is the path's own law.
    """

    def __init__(self, order: int, function: Any, is_linear: bool) -> None:
        super().__init__(order)
        self._function, self.is_linear = function, is_linear
        self._key: Any = None

    def update(self, h: Floats, z: Floats, theta: Floats) -> None:
        """Call the function, unless its result is at hand."""
        key, self.rho[0] = (z.tobytes(), self._function.version), theta[RHO]
        if not self.is_linear:
            key += (h.tobytes(),)  # type: ignore[assignment]
        if key != self._key:
            self._key = None
            self.drift[0], self.sd[0], self.slopes[0] = self._function(z, h)
            self._key = key


def recursion_of(table: Coefficients, has_knots: bool = False) -> Recursion:
    """Return the law of one component's coefficients."""
    return VaryingFirstOrder(table, has_knots) if table.order == 1 else Recursion(table)


class FromGraph(Linearised):
    """Any other path. Its density is the model's own.

    ``value`` takes z, h, the returns' shocks and where they are observed. It returns the
    log density of the path given those shocks, and ``gradient`` adds its slopes in both.
    ``noise`` gives the path's own shocks, where those of its linearisation are others.
    """

    def __init__(
        self,
        linearised: Recursion,
        value: Callable[..., Any],
        gradient: Callable[..., Any],
        noise: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(linearised)
        self._value, self._gradient, self._noise = value, gradient, noise

    def innovations(self, h: Floats, z: Floats, theta: Floats, eta: Floats, rho: Floats) -> None:
        """Write the innovations."""
        self.linearised.innovations(h, z, theta, eta, rho)
        if self._noise:
            eta[:-1] = self._noise(z, h)[1:]

    def log_density(
        self, h: Floats, z: Floats, theta: Floats, returns: Returns, depth: int, work: Floats
    ) -> float:
        """Return the log density."""
        returns.law.fill(h, returns.data, theta, depth, work)
        if depth < WITH_GRADIENT:
            prior = self._value(z, h, work[SHOCK], returns.data[OBSERVED])
        else:
            prior, in_path, in_shocks = self._gradient(z, h, work[SHOCK], returns.data[OBSERVED])
            work[GRADIENT] = work[SCORE] + in_path + in_shocks * work[SHOCK_SLOPE]
        work[TERMS, 0] += prior
        return float(work[TERMS].sum())
