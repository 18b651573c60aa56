"""Returns that share latent factors, which are integrated out."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param
from pytensor.tensor.variable import TensorVariable

from pymc_sv._compat import draw_with_rng
from pymc_sv._internals.pymc import LabelledRV
from pymc_sv.distributions.arguments import as_float_tensor
from pymc_sv.distributions.path import LOG_2PI
from pymc_sv.distributions.returns import declare_scales, leverage_terms, shape_of
from pymc_sv.engine.errors import Errors
from pymc_sv.graph.factor import FactorObservation, factor_rule
from pymc_sv.graph.laws import moments_rule
from pymc_sv.graph.observations import Observation
from pymc_sv.graph.rows import At, Rows, lift

# Places among the parameters: after two sides, the loadings and the mean.
_FLOORS, _COMMON = 14, 15


class Side(NamedTuple):
    """The log variances of the series or of the factors, and what else shapes their shocks."""

    h: Any
    rho: Any
    shock_mean: Any
    shock_variance: Any
    nu: Any
    scales: Any

    @classmethod
    def of(cls, h: Any, rho: Any, nu: Any, scales: Any) -> "Side":
        """Complete what the user gave, with a value for each series or factor."""
        h = as_float_tensor(h)
        row = pt.zeros(h.type.shape[-1] or h.shape[-1])
        parts = (*leverage_terms(h, rho), 0.0 if nu is None else nu, 1.0 if nu is None else scales)
        return cls(h, *(x if np.ndim(x) == 2 else row + x for x in parts))

    def given_paths(self, flags: "Flags") -> tuple[Any, Any]:
        """Return the mean and the log variance of the shocks, given the paths and lambda."""
        h = self.h + pt.log(self.scales) if flags.has_scales else self.h
        if not flags.has_leverage:
            return pt.zeros_like(h), h
        return pt.exp(h / 2) * self.shock_mean, h + pt.log(self.shock_variance)


class Flags(NamedTuple):
    """What the model has."""

    zeros_are_gaps: bool
    has_leverage: bool
    has_scales: bool


def _parts(parameters: Any, code: Any = None) -> tuple[Side, Side, Any, Any, Flags]:
    bits = int((parameters[-1] if code is None else code).data)
    flags = Flags(*(bool(bits >> i & 1) for i in range(3)))
    return Side(*parameters[:6]), Side(*parameters[6:12]), parameters[12], parameters[13], flags


def _normal_form(parameters: Any, code: Any = None) -> tuple[Any, Any, Any, Any]:
    """Return the log variances, the loadings and the mean given the paths and lambda."""
    own, common, loadings, mean, flags = _parts(parameters, code)
    (own_mean, h), (common_mean, g) = own.given_paths(flags), common.given_paths(flags)
    h, added = pt.log(pt.exp(h) + parameters[_FLOORS]), parameters[_COMMON][..., None]
    if flags.has_leverage:
        mean = mean + pt.exp(added / 2) * (own_mean + common_mean @ loadings.T)
    return h + added, g + added, loadings, mean


class FactorReturnsRV(LabelledRV):
    """The random variable behind :class:`FactorReturns`."""

    name = "factor_returns"
    extended_signature = (
        "[rng],[size]," + "(m)," * 6 + "(r)," * 6 + "(m,r),(m),(m),(),()->[rng],(m)"
    )
    label = "FactorReturns"

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        """Build the graph of a draw."""
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        inner = [x.type() for x in parameters]
        h, g, loadings, mean = _normal_form(inner, parameters[-1])
        next_rng, own = draw_with_rng(pt.random.normal, 0.0, pt.exp(h / 2), size=None, rng=rng)
        next_rng, f = draw_with_rng(pt.random.normal, 0.0, pt.exp(g / 2), size=None, rng=next_rng)
        y = mean + own + (loadings * f[..., None, :]).sum(axis=-1)
        inner_size = size if rv_size_is_none(size) else size.type()
        op = cls(inputs=[rng, inner_size, *inner], outputs=[next_rng, y])
        return op(rng, size, *parameters)


@factor_rule.register(FactorReturnsRV)
def _observation(op: Any, *parameters: Any) -> FactorObservation:
    own, common, loadings, mean, flags = _parts(parameters)
    student = Errors.LATENT_STUDENT if flags.has_leverage else Errors.STUDENT
    errors = student if flags.has_scales else Errors.NORMAL
    sides = [
        Observation(
            x.h,
            level,
            errors,
            x.nu,
            x.rho if flags.has_leverage else None,
            x.scales if flags.has_scales else None,
        )
        for x, level in ((own, mean), (common, None))
    ]
    return FactorObservation(
        sides, loadings, parameters[_FLOORS], flags.zeros_are_gaps, parameters[_COMMON]
    )


@lift.register(FactorReturnsRV)
def _row(op: Any, variable: Any, rows: Rows, axis: int, at: At) -> TensorVariable | None:
    own, common, *others, flags = _parts(parameters := variable.owner.inputs[2:])
    if axis or own.h.ndim != 2 or flags.has_leverage:
        return None
    sides = [rows(x, 0, at) if x.ndim == 2 else rows.static(x) for x in (*own, *common)]
    fixed = map(rows.static, (*others, parameters[_FLOORS]))
    added = rows(added, 0, at) if (added := parameters[_COMMON]).ndim else rows.static(added)
    return rows.static(FactorReturnsRV.rv_op(*sides, *fixed, added, parameters[-1]))


@moments_rule.register(FactorReturnsRV)
def _moments(op: Any, *parameters: Any) -> tuple[Any, Any]:
    own, common, loadings, mean, _ = _parts(parameters)
    variance = parameters[_FLOORS] + pt.exp(own.h) + pt.exp(common.h) @ (loadings**2).T
    return mean, pt.exp(parameters[_COMMON][..., None]) * variance


class FactorReturns(Continuous):
    """Rows that are mean + L f[t] + e[t], where e has log variances h and f has g. NaN is a gap.

    ``rho`` and ``nu`` are pairs, for the series and for the factors. Given the paths and the
    variance multipliers every shock is normal, so the factors are integrated out all the same.
    ``floors`` are the constant variances of a further normal noise in each series. ``common`` has
    a value for each time, which adds to every log variance, that noise's included.
    """

    rv_type = FactorReturnsRV
    rv_op = FactorReturnsRV.rv_op

    def __new__(cls, name: str, h: Any, g: Any, *parameters: Any, **kwargs: Any) -> Any:
        """Add the returns to the model, and under ``nu`` the variance multipliers."""
        dims, scales = pm.modelcontext(None).named_vars_to_dims, []
        for path, nu, label in zip((h, g), kwargs.get("nu") or (), (name, "factor"), strict=False):
            extent = (
                {"dims": dims[path.name]} if path.name in dims else {"shape": shape_of(path, None)}
            )
            scales.append(declare_scales(f"{label}_lambda", path, nu, None, extent))
        return super().__new__(cls, name, h, g, *parameters, _scales=scales, **kwargs)

    @classmethod
    def dist(
        cls,
        h: Any,
        g: Any,
        loadings: Any,
        mean: Any,
        zeros_are_gaps: bool,
        *,
        rho: Any = None,
        nu: Any = None,
        floors: Any = 0.0,
        common: Any = 0.0,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create the distribution without adding it to a model."""
        pairs = [x or (None, None) for x in (rho, nu, kwargs.pop("_scales", None))]
        own, factors = map(Side.of, (h, g), *pairs)
        code = sum(bool(x) << i for i, x in enumerate(Flags(zeros_are_gaps, rho, nu)))
        floors = floors + np.zeros(np.shape(floors) or own.h.type.shape[-1])
        parameters = map(as_float_tensor, (*own, *factors, loadings, mean, floors, common))
        return super().dist([*parameters, pt.constant(code)], **kwargs)

    def support_point(rv: Any, size: Any, *parameters: Any) -> Any:
        """Return a typical value: one volatility above the mean, since zero may be special."""
        own, _, _, mean, _ = _parts(parameters)
        return mean + pt.exp(own.h / 2)

    def logp(value: Any, *parameters: Any) -> Any:
        """Return the log density of each row's observed part, by Woodbury's identity."""
        h, g, loadings, mean = _normal_form(parameters)
        seen = ~(
            pt.isnan(value) | (pt.eq(value, 0) & np.array(_parts(parameters)[-1].zeros_are_gaps))
        )
        deviation, weight = pt.switch(seen, value, 0.0) - mean, seen * pt.exp(-h)
        count = loadings.type.shape[1] or loadings.shape[1]
        products = (loadings[:, :, None] * loadings[:, None, :]).reshape((loadings.shape[0], -1))
        precision = (weight @ products).reshape((*tuple(weight.shape)[:-1], count, count))
        root = pt.linalg.cholesky(precision + pt.exp(-g)[..., None] * pt.eye(count))
        pull = pt.linalg.solve_triangular(
            root, (weight * deviation) @ loadings, lower=True, b_ndim=1
        )
        own = (seen * (h + LOG_2PI) + weight * deviation**2).sum(axis=-1)
        log_root = pt.log(pt.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)
        return 0.5 * ((pull**2).sum(axis=-1) - own - g.sum(axis=-1)) - log_root
