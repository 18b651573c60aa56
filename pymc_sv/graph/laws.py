"""What the reading knows of each distribution: one rule per random variable's Op."""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import continuous, multivariate
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.mixture import MixtureRV
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random import basic

from pymc_sv.graph.nodes import Tensor, op_of, peel

# A normal this wide equals a flat density to the last bit.
FLAT_SD = 1e50


class Standard(NamedTuple):
    """A law as location + scale times noise.

    ``family`` is "normal", "flat", "student" (with ``nu``) or "other". For the last the
    location and scale only shape proposals.
    """

    location: Tensor
    scale: Tensor
    family: str
    nu: Tensor | None = None


@singledispatch
def standard_form(op: Any, *parameters: Tensor) -> Standard | None:
    """Return the location and scale of a continuous law; None if it has none."""
    return None


standard_form.register(basic.NormalRV, lambda _, mean, sd: Standard(mean, sd, "normal"))
standard_form.register(basic.StudentTRV, lambda _, nu, mean, sd: Standard(mean, sd, "student", nu))
standard_form.register(
    continuous.FlatRV, lambda _: Standard(pt.constant(0.0), pt.constant(FLAT_SD), "flat")
)
for _op in (
    *(basic.LaplaceRV, basic.LogisticRV, basic.CauchyRV, basic.GumbelRV, basic.HalfNormalRV),
    *(continuous.SkewNormalRV, continuous.TruncatedNormalRV),
):
    standard_form.register(_op, lambda _, mean, sd, *shape: Standard(mean, sd, "other"))


def has_own_logp(laws: Sequence[Tensor]) -> bool:
    """Tell whether any part of some laws has a user's density beside the graph that draws it."""
    return any(
        (isinstance(op, CustomSymbolicDistRV) and not op.inline_logprob)
        or has_own_logp(getattr(op, "inner_outputs", ()))
        for op in map(op_of, ancestors(laws))
    )


def moments(law: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return the mean and variance of each element of a random variable; None if unknown."""
    law = peel(law)
    op = op_of(law)
    rule = moments_rule.dispatch(type(op))
    return None if rule is _no_moments else rule(op, *op.dist_params(law.owner))


def _no_moments(op: Any, *parameters: Tensor) -> tuple[Tensor, Tensor] | None:
    return None


moments_rule = singledispatch(_no_moments)


def student_variance(nu: Tensor) -> Tensor:
    """Return the variance of Student's t."""
    return pt.switch(nu > 2, nu / (nu - 2), np.inf)


def _diagonal(matrix: Tensor) -> Tensor:
    return pt.diagonal(matrix, axis1=-2, axis2=-1)


for _op, _rule in {
    basic.NormalRV: lambda mean, sd: (mean, sd**2),
    basic.StudentTRV: lambda nu, mean, sd: (mean, sd**2 * student_variance(nu)),
    basic.LaplaceRV: lambda mean, b: (mean, 2 * b**2),
    basic.LogisticRV: lambda mean, s: (mean, (np.pi * s) ** 2 / 3),
    basic.GumbelRV: lambda mode, b: (mode + np.euler_gamma * b, (np.pi * b) ** 2 / 6),
    basic.PoissonRV: lambda rate: (rate, rate),
    basic.MvNormalRV: lambda mean, covariance: (mean, _diagonal(covariance)),
    continuous.ExGaussianRV: lambda mean, sd, nu: (mean + nu, sd**2 + nu**2),
    continuous.AsymmetricLaplaceRV: lambda b, kappa, mode: (
        mode + (1 / kappa - kappa) / b,
        (1 + kappa**4) / (b * kappa) ** 2,
    ),
    multivariate.MvStudentTRV: lambda nu, mean, scale: (
        mean,
        _diagonal(scale) * student_variance(nu)[..., None],
    ),
}.items():
    moments_rule.register(_op, lambda _, *parameters, rule=_rule: rule(*parameters))


@moments_rule.register(continuous.SkewNormalRV)
def _skew_normal(op: Any, mean: Tensor, sd: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
    shift = np.sqrt(2 / np.pi) * alpha / pt.sqrt(1 + alpha**2)
    return mean + sd * shift, sd**2 * (1 - shift**2)


@moments_rule.register(continuous.SkewStudentTRV)
def _jones_faddy(op: Any, a: Tensor, b: Tensor, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
    ratio = pt.exp(pt.gammaln(a - 0.5) + pt.gammaln(b - 0.5) - pt.gammaln(a) - pt.gammaln(b))
    first = (a - b) * pt.sqrt(a + b) / 2 * ratio
    second = (a + b) / 4 * ((a - b) ** 2 + a + b - 2) / ((a - 1) * (b - 1))
    return mean + sd * first, sd**2 * pt.switch((a > 1) & (b > 1), second - first**2, np.inf)


@moments_rule.register(MixtureRV)
def _mixture(op: Any, weights: Tensor, *components: Tensor) -> tuple[Tensor, Tensor] | None:
    found = [pair for pair in map(moments, components) if pair]
    if len(found) < len(components):
        return None
    axis, pairs = -1 - op.ndim_supp, [pt.broadcast_arrays(*pair) for pair in found]
    if len(components) > 1:
        sides = (pt.broadcast_arrays(*side) for side in zip(*pairs, strict=True))
        pairs = [[pt.stack(side, axis=axis) for side in sides]]
    (means, variances), weights = pairs[0], pt.shape_padright(weights, op.ndim_supp)
    mean = (weights * means).sum(axis)
    return mean, (weights * (variances + means**2)).sum(axis) - mean**2
