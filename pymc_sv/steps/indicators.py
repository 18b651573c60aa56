"""The step for outliers, jumps and missing values."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.blocking import PointType
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import Mul
from pytensor.tensor.random.basic import BernoulliRV, NormalRV
from scipy.signal import lfilter

from pymc_sv.kernels.indicators import draw_indicators
from pymc_sv.steps.base import SweepStep
from pymc_sv.steps.chain import Chain
from pymc_sv.steps.conditional import normal_observation, only_observer, scattered_point
from pymc_sv.steps.coordinates import Coordinates, value_ancestors
from pymc_sv.steps.functions import ModelFunction
from pymc_sv.steps.structure import UnsupportedModelError, resolve_variable


def _products(expressions: list[Any], factor: Any) -> dict[Any, Any]:
    """Map each product of ``factor`` and one other variable to that variable."""
    found = {}
    for variable in ancestors(expressions):
        node = variable.owner
        is_product = (
            node and isinstance(getattr(node.op, "scalar_op", None), Mul) and len(node.inputs) == 2
        )
        if is_product and factor in node.inputs:
            found[variable] = node.inputs[1 - node.inputs.index(factor)]
    return found


def size_behind(model: pm.Model, indicator: Any) -> Any:
    """Return the normal variable that a vector of Bernoulli indicators multiplies, or None."""
    if not isinstance(indicator.owner.op, BernoulliRV) or indicator.ndim != 1:
        return None
    partners = _products(model.observed_RVs, indicator).values()
    sizes = (
        x
        for x in partners
        if x in model.free_RVs and isinstance(x.owner.op, NormalRV) and x.ndim == 1
    )
    return next((size for size in sizes if model.rvs_to_transforms[size] is None), None)


class IndicatorGibbs(SweepStep):
    """Draw outlier or jump indicators together with their sizes (Tsay, 2010, section 12.6).

    The product ``indicator * size`` may enter the mean of one ``pm.Normal`` or
    :class:`Returns` at its own time and, through an autoregression, at later ones.

    Parameters
    ----------
    vars : tensor
        A ``pm.Bernoulli`` with one value per time point. The step finds the
        ``pm.Normal`` that multiplies it.
    model, rng
        As for :class:`BlockMH`.
    """

    name = "indicator_gibbs"

    def __init__(self, vars: Any, *, model: Any = None, rng: Any = None) -> None:
        model = pm.modelcontext(model)
        indicator = resolve_variable(model, vars)
        size = size_behind(model, indicator)
        if size is None:
            raise UnsupportedModelError(
                f"'{indicator}' is not a pm.Bernoulli vector that multiplies a pm.Normal one. Use "
                "pm.BinaryGibbsMetropolis."
            )
        observed, values = (
            only_observer(model, [indicator, size]),
            [model.rvs_to_values[x] for x in (indicator, size)],
        )
        data, mean, sd = normal_observation(model, observed)
        laws = model.replace_rvs_by_values(
            [x for rv in (indicator, size) for x in rv.owner.op.dist_params(rv.owner)]
        )
        effect = values[1].type("effect")
        products = {
            x: effect for x, other in _products([mean], values[0]).items() if other is values[1]
        }
        mean = graph_replace(mean, products)
        response = pytensor.grad(mean[-1], effect)[::-1]
        prior = pt.stack([pt.broadcast_to(x.astype("float64"), data.shape) for x in laws])
        point = scattered_point(model)
        elsewhere = any(not value_ancestors(x).isdisjoint(values) for x in (mean, sd, prior))
        nonlinear = effect in value_ancestors(response)
        self._terms = ModelFunction(
            model, Coordinates([], {}), [data - mean, sd, response, prior], effect
        )
        if elsewhere or nonlinear or not self._is_a_fixed_filter(point, len(point[values[0].name])):
            raise UnsupportedModelError(
                f"'{indicator}' times '{size}' must enter '{observed}' only through its mean, "
                "linearly, and alike at all times. Use pm.BinaryGibbsMetropolis."
            )
        super().__init__(values, [], 1, rng)

    def _is_a_fixed_filter(self, point: PointType, n: int) -> bool:
        self._terms.bind(point)
        effect = np.random.default_rng(0).standard_normal(n)
        without, _, response, _ = map(np.copy, self._terms(np.empty(0), 0 * effect))
        return np.allclose(
            without - lfilter(np.trim_zeros(response, "b"), 1, effect),
            self._terms(np.empty(0), effect)[0],
            equal_nan=True,
        )

    def _advance(self, point: PointType) -> tuple[PointType, int]:
        self.chain = self.chain or Chain(self.rng)
        self._terms.bind(point)
        on, size = (np.array(point[value.name], dtype=float) for value in self.vars)
        residuals, sd, response, prior = self._terms(np.empty(0), on * size)
        weights, response = ~np.isnan(residuals) / sd**2, np.array(np.trim_zeros(response, "b"))
        draw_indicators(
            self.chain.stream,
            np.nan_to_num(residuals),
            weights,
            response,
            np.array(prior, order="C"),
            on,
            size,
        )
        return {self.vars[0].name: on.astype(self.vars[0].dtype), self.vars[1].name: size}, 1
