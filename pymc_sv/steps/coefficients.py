"""The step for time-varying regression coefficients."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.blocking import PointType
from pytensor.graph.replace import graph_replace

from pymc_sv.distributions.recursion import DynamicCoefficientsRV
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.layout import EXTRAS, LOG_PRIOR
from pymc_sv.kernels.regression import draw_coefficients, kalman_filter
from pymc_sv.steps.base import SweepStep
from pymc_sv.steps.chain import Chain
from pymc_sv.steps.conditional import (
    OwnParameters,
    evaluate_at,
    normal_observation,
    only_observer,
    scattered_point,
)
from pymc_sv.steps.coordinates import Coordinates, value_ancestors
from pymc_sv.steps.functions import ModelFunction
from pymc_sv.steps.quadratic import maximise
from pymc_sv.steps.start import Laplace
from pymc_sv.steps.structure import UnsupportedModelError, resolve_variable
from pymc_sv.steps.target import State
from pymc_sv.steps.updates.frames import Centred
from pymc_sv.steps.updates.parameters import IndependenceUpdate
from pymc_sv.steps.updates.proposals import Independence

_NOTHING = np.empty(0)


class Regression(OwnParameters):
    """The regression that the coefficients see, given the model's other variables."""

    def __init__(self, model: pm.Model, path: Any) -> None:
        value, observed = model.rvs_to_values[path], only_observer(model, [path])
        data, mean, sd = normal_observation(model, observed)
        loadings = pytensor.grad(mean.sum(), value, disconnected_inputs="ignore")
        base, fixed_loadings = graph_replace(
            [mean, loadings], {value: pt.zeros_like(value)}, strict=False
        )
        point, none = scattered_point(model), Coordinates([], {})
        self._design = ModelFunction(model, none, [data - base, fixed_loadings, sd])
        self._design.bind(point)
        residual, x, _ = self._design(_NOTHING)
        (expected,) = evaluate_at([data - mean], point, model)
        pointwise = np.allclose(
            residual - (x * point[value.name]).sum(axis=1), expected, equal_nan=True
        )
        if value in value_ancestors(loadings) | value_ancestors(sd) or not pointwise:
            raise UnsupportedModelError(
                f"'{path}' must enter '{observed}' only through its mean, as ({path} * "
                "X).sum(axis=1). Use NUTS."
            )
        super().__init__(model, list(path.owner.inputs[2:5]), [path], leave=[mean, sd])

    def bind(self, point: PointType) -> None:
        """Condition on a point."""
        self.parameters.bind(point)
        self._design.bind(point)
        residual, loadings, sd = self._design(_NOTHING)
        n, r = loadings.shape
        self.arrays = (
            np.nan_to_num(residual),
            np.array(loadings, order="C"),
            ~np.isnan(residual) / sd**2,
        )
        self.scratch = (np.empty((r + 1, r)), np.empty((n, r)), np.empty(n))

    def arguments(self, theta: Floats) -> Any:
        """Return the arrays that both regression kernels take."""
        return (*self.arrays, theta[EXTRAS:].reshape(3, -1), *self.scratch)


def _integrated(target: Any, q: Floats, z: Floats, theta: Floats) -> float:
    return theta[LOG_PRIOR] + kalman_filter(target.arguments(theta))


class CoefficientFFBS(SweepStep):
    """Draw all :class:`DynamicCoefficients` jointly, and their parameters marginally.

    Parameters
    ----------
    vars : tensor
        The coefficients, which enter the mean of one ``pm.Normal`` or :class:`Returns`.
    model, rng
        As for :class:`BlockMH`.
    """

    name = "coefficient_ffbs"
    remedy = "Try a longer warm-up, or tighter priors on the coefficients' parameters."

    def __init__(self, vars: Any, *, model: Any = None, rng: Any = None) -> None:
        model = pm.modelcontext(model)
        path = resolve_variable(model, vars)
        if not isinstance(path.owner.op, DynamicCoefficientsRV) or model.rvs_to_transforms[path]:
            raise UnsupportedModelError(
                f"'{path}' is not a sv.DynamicCoefficients without a transform."
            )
        self.target = Regression(model, path)
        owned = self.target.coordinates.variables
        super().__init__(
            [model.rvs_to_values[path], *owned], ["parameter_accept"] * bool(owned), 1, rng
        )

    def _advance(self, point: PointType) -> tuple[PointType, int]:
        target, name = self.target, self.vars[0].name
        target.bind(point)
        z = target.coordinates.pack(point)
        state = State(z, target.parameters(z), np.array(point[name], order="C"), None)
        if self.chain is None:
            self.chain = self._start(state)
        self.chain.sweep(target, state)
        draw_coefficients(self.chain.stream, state.h, *target.arguments(state.theta))
        return {name: state.h, **target.coordinates.unpack(state.z)}, 1

    def _start(self, state: State) -> Chain:
        target, chain, index = self.target, Chain(self.rng), np.arange(state.z.size)
        if index.size:
            z, covariance = maximise(
                lambda z: _integrated(target, state.h, z, target.parameters(z)), state.z, index
            )
            laplace = Laplace(z, index, covariance, target.parameters(z), _NOTHING, _NOTHING)
            chain.updates = [
                IndependenceUpdate(Centred(_integrated), Independence(laplace), "parameter_accept")
            ]
            if np.array_equal(state.z, target.default_z):
                state.z, state.theta = z, laplace.theta
        chain.tuning = self.tune
        return chain
