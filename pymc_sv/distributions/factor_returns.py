"""Returns that share latent factors, which are integrated out."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param
from pytensor.tensor.variable import TensorVariable

from pymc_sv._compat import draw_with_rng
from pymc_sv._internals import LabelledRV
from pymc_sv.distributions.arguments import as_float_tensor
from pymc_sv.distributions.path import LOG_2PI
from pymc_sv.graph.factor import FactorObservation, factor_rule
from pymc_sv.graph.laws import moments_rule
from pymc_sv.graph.rows import At, Rows, lift


class FactorReturnsRV(LabelledRV):
    """The random variable behind :class:`FactorReturns`."""

    name = "factor_returns"
    extended_signature = "[rng],[size],(m),(r),(m,r),(m),()->[rng],(m)"
    label = "FactorReturns"

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        """Build the graph of a draw."""
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        h, g, loadings, mean, flag = (x.type() for x in parameters)
        next_rng, own = draw_with_rng(pt.random.normal, 0.0, pt.exp(h / 2), size=None, rng=rng)
        next_rng, f = draw_with_rng(pt.random.normal, 0.0, pt.exp(g / 2), size=None, rng=next_rng)
        y = mean + own + (loadings * f[..., None, :]).sum(axis=-1)
        inner_size = size if rv_size_is_none(size) else size.type()
        op = cls(inputs=[rng, inner_size, h, g, loadings, mean, flag], outputs=[next_rng, y])
        return op(rng, size, *parameters)


@factor_rule.register(FactorReturnsRV)
def _observation(op: Any, *parameters: Any) -> FactorObservation:
    h, g, loadings, mean, flag = parameters
    return FactorObservation(h, g, loadings, mean, zeros_are_gaps=bool(flag.data))


@lift.register(FactorReturnsRV)
def _row(op: Any, variable: Any, rows: Rows, axis: int, at: At) -> TensorVariable | None:
    h, g, *others = variable.owner.inputs[2:]
    if axis or h.ndim != 2:
        return None
    return rows.static(
        FactorReturnsRV.rv_op(rows(h, 0, at), rows(g, 0, at), *map(rows.static, others))
    )


@moments_rule.register(FactorReturnsRV)
def _moments(op: Any, h: Any, g: Any, loadings: Any, mean: Any, flag: Any) -> tuple[Any, Any]:
    return mean, pt.exp(h) + pt.exp(g) @ (loadings**2).T


class FactorReturns(Continuous):
    """Rows that are N(mean, L diag(exp g[t]) L' + diag(exp h[t])). NaN is a gap."""

    rv_type = FactorReturnsRV
    rv_op = FactorReturnsRV.rv_op

    @classmethod
    def dist(
        cls, h: Any, g: Any, loadings: Any, mean: Any, zeros_are_gaps: bool, **kwargs: Any
    ) -> TensorVariable:
        """Create the distribution without adding it to a model."""
        parameters = map(as_float_tensor, (h, g, loadings, mean))
        return super().dist([*parameters, pt.constant(int(zeros_are_gaps))], **kwargs)

    def support_point(rv: Any, size: Any, h: Any, g: Any, loadings: Any, mean: Any, _: Any) -> Any:
        """Return a typical value: one volatility above the mean, since zero may be special."""
        return mean + pt.exp(h / 2)

    def logp(value: Any, h: Any, g: Any, loadings: Any, mean: Any, zeros_are_gaps: Any) -> Any:
        """Return the log density of each row's observed part, by Woodbury's identity."""
        seen = ~(pt.isnan(value) | (pt.eq(value, 0) & pt.neq(zeros_are_gaps, 0)))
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
