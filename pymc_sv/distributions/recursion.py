"""Paths made of independent autoregressions: AR(p) log volatility, superposition, coefficients."""

from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor.variable import TensorVariable

from pymc_sv._compat import INTERPRETED
from pymc_sv._internals.pymc import register_logprob
from pymc_sv.distributions.arguments import as_float_tensor, scalar_parameter
from pymc_sv.distributions.path import LOG_2PI, PathDistribution, PathRV, normal_row
from pymc_sv.graph.paths import Recipe, recipe_of


class Recursion(NamedTuple):
    """The tables of :mod:`pymc_sv.kernels.targets.recursion`. Only valid ones have sd > 0."""

    drift: TensorVariable
    sd: TensorVariable
    coefficients: TensorVariable

    @property
    def order(self) -> int:
        """The number of lags."""
        return self.drift.type.shape[0] - 1

    def noise(self, x: TensorVariable) -> TensorVariable:
        """Return the standardised innovations of a path of shape (time, component)."""
        p, (drift, sd, coefficients) = self.order, self
        rows = []
        for k in range(p + 1):
            end = k + 1 if k < p else x.shape[0]
            lags = sum(coefficients[k, :, j] * x[k - 1 - j : end - 1 - j] for j in range(k))
            rows.append((x[k:end] - drift[k] - lags) / sd[k])
        return pt.concatenate(rows)

    def path(self, noise: TensorVariable) -> TensorVariable:
        """Invert :meth:`noise`."""
        p, (drift, sd, coefficients) = self.order, self
        first: list[TensorVariable] = []
        for k in range(p):
            lags = sum(coefficients[k, :, j] * first[k - 1 - j] for j in range(k))
            first.append(drift[k] + sd[k] * noise[k] + lags)

        def advance(shock: Any, recent: Any, slopes: Any) -> Any:
            latest = shock + (slopes * recent).sum(axis=0)
            return pt.specify_shape(pt.concatenate([latest[None], recent[:-1]]), recent.type.shape)

        windows = pytensor.scan(
            advance,
            sequences=[drift[p] + sd[p] * noise[p:]],
            outputs_info=[pt.stack(first[::-1])],
            non_sequences=[coefficients[p].T],
            return_updates=False,
        )
        return pt.concatenate([pt.stack(first), windows[:, 0]])


def component_recursion(mu: Any, phi: Any, sigma: Any) -> Recursion:
    """Return the recursion of independent stationary AR(1) components."""
    drift, sd = pt.stack([mu, mu * (1 - phi)]), pt.stack([sigma / pt.sqrt(1 - phi**2), sigma])
    return Recursion(drift, sd, pt.stack([pt.zeros_like(phi), phi])[..., None])


class RecursionRV(PathRV):
    """A path with a :class:`Recursion`, made from mu, phi and sigma."""

    @staticmethod
    def recursion(mu: Any, phi: Any, sigma: Any) -> Recursion:
        """Return the tables."""
        return component_recursion(mu, phi, sigma)

    @classmethod
    def noise_shape(cls, length: Any, *parameters: Any) -> tuple[Any, ...]:
        """Return the shape of the path."""
        return length, parameters[1].shape[0]

    @classmethod
    def from_noise(cls, noise: Any, *parameters: Any) -> TensorVariable:
        """Run the recursion."""
        path = cls.recursion(*parameters).path(noise.reshape((noise.shape[0], -1)))
        return path if noise.ndim == 2 else path[:, 0]


@register_logprob(RecursionRV)
def _recursion_logp(
    op: Any, values: Any, rng: Any, size: Any, *parameters: Any, **kwargs: Any
) -> TensorVariable:
    recursion, (value,) = op.recursion(*parameters[:-1]), values
    noise, log_sd = (
        recursion.noise(value if value.ndim == 2 else value[:, None]),
        pt.log(recursion.sd),
    )
    density = -0.5 * pt.sum(noise**2 + LOG_2PI) - log_sd[:-1].sum()
    density -= (noise.shape[0] - recursion.order) * log_sd[-1].sum()
    return check_parameters(density, pt.all(recursion.sd > 0), msg="stationary, ordered, sigma > 0")


@recipe_of.register(RecursionRV)
def _recursion_recipe(op: Any, mu: Any, phi: Any, sigma: Any, length: Any) -> Recipe:
    drift, sd, coefficients = recursion = op.recursion(mu, phi, sigma)
    columns = 0 if isinstance(op, AutoregressionRV) else slice(None)

    def row(t: int | None, past: list[Any]) -> TensorVariable:
        k = recursion.order if t is None else t
        lags = sum(coefficients[k, columns, j] * x for j, x in enumerate(past))
        return normal_row(drift[k, columns] + lags, sd[k, columns])

    tables = [drift, pt.switch(sd > 0, sd, np.nan), coefficients]
    return Recipe(recursion.order, row, ("banded", tables), isinstance(op, SuperpositionRV))


class AutoregressionRV(RecursionRV):
    """The random variable behind a :class:`LogVolatility` whose phi is a vector."""

    name = "log_volatility"
    extended_signature = "[rng],[size],(),(p),(),()->[rng],(t)"
    label = "LogVolatility"

    @staticmethod
    def recursion(mu: Any, phi: Any, sigma: Any) -> Recursion:
        """Run Durbin and Levinson's recursion backwards, which gives the stationary start."""
        order = phi.type.shape[0]
        rows, sds = [[phi[j] for j in range(order)]], [sigma]
        for _ in range(order):
            *lower, partial = rows[0]
            rows.insert(
                0,
                [
                    (a + partial * b) / (1 - partial**2)
                    for a, b in zip(lower, lower[::-1], strict=True)
                ],
            )
            sds.insert(0, sds[0] / pt.sqrt(1 - partial**2))
        table = pt.stack([pt.stack(row + [pt.zeros(())] * (order - len(row))) for row in rows])
        return Recursion(
            (mu * (1 - table.sum(axis=1)))[:, None], pt.stack(sds)[:, None], table[:, None]
        )

    @classmethod
    def noise_shape(cls, length: Any, *parameters: Any) -> tuple[Any, ...]:
        """Return the shape of the path."""
        return (length,)


def coefficients_from_partials(partials: TensorVariable, order: int) -> TensorVariable:
    """Return the autoregression's coefficients, given its partial autocorrelations."""
    row: list[TensorVariable] = []
    for k in range(order):
        row = [a - partials[k] * b for a, b in zip(row, row[::-1], strict=True)] + [partials[k]]
    return pt.stack(row)


def vector_parameters(**given: Any) -> list[TensorVariable]:
    """Convert parameters to vectors of one fixed length, repeating scalars."""
    tensors = [as_float_tensor(value) for value in given.values()]
    lengths = {int(x.shape[0].eval(mode=INTERPRETED)) for x in tensors if x.ndim == 1}
    if len(lengths) != 1 or any(x.ndim > 1 for x in tensors):
        raise ValueError(
            f"{', '.join(given)} must be scalars or vectors of one length, and at least one a "
            "vector."
        )
    (length,) = lengths
    return [pt.specify_shape(x if x.ndim else pt.full((length,), x), (length,)) for x in tensors]


class SuperpositionRV(RecursionRV):
    """The random variable behind :class:`Superposition`."""

    name = "superposition"
    extended_signature = "[rng],[size],(r),(r),(r),()->[rng],(t,r)"
    label = "Superposition"

    @staticmethod
    def recursion(mu: Any, phi: Any, sigma: Any) -> Recursion:
        """Return the tables, which are invalid unless phi falls."""
        return component_recursion(mu, phi, pt.switch(pt.all(phi[:-1] > phi[1:]), sigma, -1.0))

    @classmethod
    def from_noise(cls, noise: Any, *parameters: Any) -> TensorVariable:
        """Run the recursion. Priors that ignore the ordering still give usable draws."""
        return component_recursion(*parameters).path(noise)


class Superposition(PathDistribution):
    """Independent AR(1) components whose sum is the log variance (Omori et al., 2007, section 5.2).

    The shape is (time, component). Pass the variable itself to :class:`Returns`, with
    one ``rho`` per component and a sum of squares below 1.

    Parameters
    ----------
    mu : float or scalar tensor
        The level of the first component. The others have mean zero.
    phi : vector
        The persistences, which must fall from first to last.
    sigma : vector
        The standard deviations of the innovations.
    """

    rv_type = SuperpositionRV
    rv_op = SuperpositionRV.rv_op
    dimensions = 2

    @classmethod
    def dist(cls, mu: Any, phi: Any, sigma: Any, **kwargs: Any) -> TensorVariable:
        """Create the distribution without adding it to a model."""
        phi, sigma = vector_parameters(phi=phi, sigma=sigma)
        levels = scalar_parameter("mu", mu) * np.eye(phi.type.shape[0])[0]
        return cls._dist([levels, phi, sigma], **kwargs)


class DynamicCoefficientsRV(RecursionRV):
    """The random variable behind :class:`DynamicCoefficients`."""

    name = "dynamic_coefficients"
    extended_signature = "[rng],[size],(r),(r),(r),()->[rng],(t,r)"
    label = "DynamicCoefficients"


class DynamicCoefficients(PathDistribution):
    """Regression coefficients that follow independent stationary AR(1) processes.

    The shape is (time, coefficient). Use them in a mean as ``(q * X).sum(axis=1)``,
    and sample them with :class:`CoefficientFFBS`.

    Parameters
    ----------
    mu, phi, sigma : float or vector
        Each coefficient's level, persistence and innovation sd. At least one is a vector.
    """

    rv_type = DynamicCoefficientsRV
    rv_op = DynamicCoefficientsRV.rv_op
    dimensions = 2

    @classmethod
    def dist(cls, mu: Any, phi: Any, sigma: Any, **kwargs: Any) -> TensorVariable:
        """Create the distribution without adding it to a model."""
        return cls._dist(vector_parameters(mu=mu, phi=phi, sigma=sigma), **kwargs)
