"""The step for outliers, jumps and missing values."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import PointType
from pytensor.scalar.basic import Mul
from pytensor.tensor.random.basic import BernoulliRV, NormalRV

from pymc_sv.engine.chain import Chain
from pymc_sv.graph.coordinates import Coordinates
from pymc_sv.graph.functions import ModelFunction
from pymc_sv.graph.model import Reading, read
from pymc_sv.graph.nodes import UnsupportedModelError, op_of, scalar_op_of, sources, substitute
from pymc_sv.graph.regression import LinearEffect, normal_observation, only_observer
from pymc_sv.kernels.moves.indicators import draw_indicators
from pymc_sv.steps.base import SweepStep

_NOTHING = np.empty(0)
_MOST_LAGS = 100


def _products(expressions: list[Any], factor: Any) -> dict[Any, Any]:
    """Map each product of ``factor`` and one other variable to that variable."""
    return {
        x: x.owner.inputs[1 - x.owner.inputs.index(factor)]
        for x in sources(expressions)
        if isinstance(scalar_op_of(x), Mul)
        and len(x.owner.inputs) == 2
        and factor in x.owner.inputs
    }


def size_behind(reading: Reading, indicator: Any) -> Any:
    """Return the normal variable that a vector of Bernoulli indicators multiplies, or None."""
    if not isinstance(op_of(reading.laws[indicator]), BernoulliRV) or indicator.ndim != 1:
        return None
    partners = _products([reading.laws[y] for y in reading.data], indicator).values()
    sizes = [x for x in reading.untransformed if x in partners and x.ndim == 1]
    return next((x for x in sizes if isinstance(op_of(reading.laws[x]), NormalRV)), None)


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
        reading = read(model := pm.modelcontext(model))
        indicator = reading.find_free(vars)
        size = size_behind(reading, indicator)
        if size is None or reading.shape(size) != reading.shape(indicator):
            raise UnsupportedModelError(
                f"'{indicator}' is not a pm.Bernoulli vector that multiplies a pm.Normal one of "
                "its length. Use pm.BinaryGibbsMetropolis."
            )
        observed = only_observer(reading, [indicator, size])
        values = [reading.values[x] for x in (indicator, size)]
        data, mean, sd = normal_observation(reading, observed)
        nodes = [reading.laws[x].owner for x in (indicator, size)]
        laws = reading.in_values([x for node in nodes for x in node.op.dist_params(node)])
        prior = pt.stack([pt.broadcast_to(x.astype("float64"), values[1].shape) for x in laws])
        effect = values[1].type("effect")
        products = [x for x, other in _products([mean], values[0]).items() if other is values[1]]
        (mean,) = substitute([mean], dict.fromkeys(products, effect))
        refusal = (
            f"'{indicator}' times '{size}' must have a value for each time, and enter '{observed}' "
            "only through its mean, linearly, at that time or soon after. Use "
            "pm.BinaryGibbsMetropolis."
        )
        if not sources([mean, sd, prior]).isdisjoint(values):
            raise UnsupportedModelError(refusal)
        self._effect = LinearEffect(reading, effect, mean, [], refusal, _MOST_LAGS, values[1])
        self._terms = ModelFunction(reading, Coordinates([], {}), [data - mean, sd, prior], effect)
        self._responses = ModelFunction(reading, Coordinates([], {}), [mean], effect)
        self._effect.lags(reading.initial_point())
        super().__init__(model, values, [], 1, rng)

    def _response(self, n: int, lags: int) -> np.ndarray:
        """Return the effect of time t on the mean at t + k. Distant times go together."""
        base, response = np.array(self._responses(_NOTHING, np.zeros(n))), np.zeros((n, lags + 1))
        for first in range(lags + 1):
            comb = (np.arange(n) % (lags + 1) == first).astype(float)
            rows = response[first :: lags + 1]
            change = np.append(self._responses(_NOTHING, comb) - base, np.zeros(lags))
            rows[:] = np.nan_to_num(change[first : first + rows.size]).reshape(rows.shape)
        return response

    def _advance(self, point: PointType) -> tuple[PointType, int]:
        self.chain = self.chain or Chain(self.rng)
        self._terms.bind(point)
        self._responses.bind(point)
        on, size = (np.array(point[value.name], dtype=float) for value in self.vars)
        response = self._response(on.size, self._effect.lags(point))
        residuals, sd, prior = self._terms(_NOTHING, on * size)
        weights, prior = ~np.isnan(residuals) / sd**2, np.array(prior, order="C")
        draw_indicators(
            self.chain.stream, np.nan_to_num(residuals), weights, response, prior, on, size
        )
        return {self.vars[0].name: on.astype(self.vars[0].dtype), self.vars[1].name: size}, 1
