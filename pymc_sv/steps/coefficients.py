"""The step for time-varying regression coefficients."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import PointType

from pymc_sv.distributions.recursion import DynamicCoefficientsRV
from pymc_sv.engine.chain import Chain
from pymc_sv.engine.quadratic import maximise
from pymc_sv.engine.start import Laplace
from pymc_sv.engine.target import State
from pymc_sv.engine.updates.frames import Centred
from pymc_sv.engine.updates.parameters import IndependenceUpdate
from pymc_sv.engine.updates.proposals import Independence
from pymc_sv.graph.coordinates import Coordinates
from pymc_sv.graph.functions import ModelFunction, slope_in_path
from pymc_sv.graph.model import Reading, read
from pymc_sv.graph.nodes import UnsupportedModelError, like, op_of, substitute
from pymc_sv.graph.regression import LinearEffect, OwnParameters, normal_observation, only_observer
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.layout import EXTRAS, LOG_PRIOR
from pymc_sv.kernels.regression import draw_coefficients, kalman_filter
from pymc_sv.steps.base import SweepStep

_NOTHING = np.empty(0)


class Regression(OwnParameters):
    """The regression that the coefficients see, given the model's other variables."""

    def __init__(self, reading: Reading, path: Any) -> None:
        value, observed = reading.values[path], only_observer(reading, [path])
        data, mean, sd = normal_observation(reading, observed)
        refusal = (
            f"'{path}' must enter '{observed}' only through its mean, as ({path} * "
            "X).sum(axis=1), with a row for each time. Use sv.sample, or NUTS."
        )
        self._effect = LinearEffect(reading, value, mean, [sd], refusal, most_lags=0)
        parts = [data - mean, slope_in_path(observed.name, mean, value), sd]
        at_zero = substitute(parts, {value: like(value, value.zeros_like())})
        self._design = ModelFunction(reading, Coordinates([], {}), at_zero)
        super().__init__(
            reading, list(reading.laws[path].owner.inputs[2:5]), [path], leave=[mean, sd]
        )
        self.bind(self.default_point)

    def bind(self, point: PointType) -> None:
        """Condition on a point."""
        self._effect.lags(point)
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


def _integrated(target: Any, q: Floats, z: Floats, theta: Floats, work: Any = None) -> float:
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
        reading = read(model := pm.modelcontext(model))
        path = reading.find_free(vars)
        is_ours = isinstance(op_of(reading.laws[path]), DynamicCoefficientsRV)
        if not is_ours or path not in reading.untransformed:
            raise UnsupportedModelError(
                f"'{path}' is not a sv.DynamicCoefficients without a transform."
            )
        self.target = Regression(reading, path)
        owned = self.target.coordinates.variables
        super().__init__(
            model, [reading.values[path], *owned], ["parameter_accept"] * bool(owned), 1, rng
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
