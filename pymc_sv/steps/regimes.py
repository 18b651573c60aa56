"""The step for the Markov-switching GARCH-in-mean model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import PointType
from pymc.exceptions import SamplingError

from pymc_sv.distributions.switching import RegimesRV, SwitchingGarchRV
from pymc_sv.engine.adaptation.parameters import WalkUpdate
from pymc_sv.engine.chain import Chain
from pymc_sv.graph.model import Reading, read
from pymc_sv.graph.nodes import UnsupportedModelError, depends_on, op_of
from pymc_sv.graph.regression import OwnParameters, only_observer
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.moves.parametrisations import Centred
from pymc_sv.kernels.moves.update import Update
from pymc_sv.kernels.simd.variates import accepts
from pymc_sv.kernels.targets import switching
from pymc_sv.kernels.targets.layout import EXTRAS, LOG_PRIOR
from pymc_sv.kernels.targets.target import State
from pymc_sv.steps.base import SweepStep

_FIRST_DRAWS = 100


class Switching(OwnParameters):
    """The returns and the parameters of both the chain and the variance equation."""

    def __init__(self, reading: Reading, states: Any) -> None:
        observed = only_observer(reading, [states])
        message = (
            f"'{observed}' is not a sv.SwitchingGarch that takes '{states}' as its states only."
        )
        if not isinstance(op_of(reading.laws[observed]), SwitchingGarchRV):
            raise UnsupportedModelError(message)
        given, *per_state, first = reading.laws[observed].owner.inputs[2:-1]
        table = [*per_state, reading.laws[states].owner.inputs[2], pt.stack([first, first])]
        if given is not states or depends_on(pt.stack(table), [states]):
            raise UnsupportedModelError(message)
        self._reading, self._observed = reading, observed
        super().__init__(reading, table, [states, observed])

    def bind(self, point: PointType) -> None:
        """Condition on a point and on the present data."""
        self.parameters.bind(point)  # type: ignore[attr-defined]
        self.y = np.array(self._reading.data_values(self._observed), dtype=float)
        self.path, self.trial = np.ones((2, 2, self.y.size))

    def log_joint(self, h: Floats, z: Floats, theta: Floats, work: Any = None) -> float:
        """Return the log density, where ``h`` has the states."""
        model, states = theta[EXTRAS:].reshape(-1, 2), h.astype(np.int64)
        return theta[LOG_PRIOR] + switching.log_density(self.y, states, model, self.path)


class DifferenceUpdate(WalkUpdate):
    """Adds to the walk steps along differences of warm-up draws, as in differential evolution.

    Those follow a ridge along a constraint, where the curvature at a point misleads.
    """

    def __init__(self, state: State) -> None:
        size = state.z.size
        super().__init__(Centred(), np.arange(size), state, "parameter_accept", size // 2 + 1)
        self._history = np.empty((0, size))

    def adapt(self, target: Any, state: State, chain: Chain) -> None:
        """Also take the draws so far, less the earliest tenth."""
        super().adapt(target, state, chain)
        if chain.tuned_sweeps > _FIRST_DRAWS:
            self._history = np.concatenate(chain.history)[chain.tuned_sweeps // 10 :]

    def move(self, target: Any, state: State, chain: Chain) -> None:
        """Make both kinds of step."""
        history, rng = self._history, chain.generator
        count = 3 * self.walk_moves * bool(len(history))
        pairs = rng.integers(max(len(history), 1), size=(count, 2)).tolist()
        # Each step takes a random part of the coordinates, and a length that suits their number.
        chosen = rng.random((count, state.z.size)) < rng.random((count, 1))
        lengths = rng.uniform(0.3, 2.0, (count, 1)) / np.sqrt(1 + chosen.sum(axis=1, keepdims=True))
        self.present = self.parametrisation.hold(target, state)
        for (first, second), scale in zip(pairs, chosen * lengths, strict=True):
            self.z[:] = state.z + scale * (history[first] - history[second])
            self.test(target, state, chain, 0.0)
        super().move(target, state, chain)


class RedrawWindows(Update):
    """Metropolis moves of stretches of states."""

    def move(self, target: Any, state: Any, chain: Chain) -> None:
        """Update the states."""
        model, scratch = state.theta[EXTRAS:].reshape(-1, 2), (target.path, target.trial)
        states = state.h.astype(np.int64)
        rate = switching.redraw_windows(
            chain.stream, target.y, states, states.copy(), model, *scratch
        )
        state.h[:] = states
        chain.report("path_accept", rate)


class SwapStates(Update):
    """Exchanges the two states and all their parameters but the premiums.

    Where only an order of the premiums tells the states apart, that leads to a second mode.
    """

    def __init__(self, target: Switching, z: Floats) -> None:
        def premiums(z: Floats) -> Floats:
            return target.parameters(z)[EXTRAS : EXTRAS + 2].copy()

        self._order = np.arange(z.size)
        for variable in target.coordinates.variables:
            index = target.coordinates.index([variable])
            nudged = z + 0.01 * np.isin(self._order, index)
            if index.size == 2 and np.array_equal(premiums(nudged), premiums(z)):
                self._order[index] = index[::-1]

    def move(self, target: Any, state: Any, chain: Chain) -> None:
        """Test the exchange."""
        z, states = state.z[self._order], 1 - state.h
        new = target.log_joint(states, z, theta := target.parameters(z))
        if accepts(chain.stream, new - target.log_joint(state.h, state.z, state.theta)):
            state.z, state.theta, state.h = z, theta, states


class RegimeSampler(SweepStep):
    """Draw the :class:`Regimes` behind a :class:`SwitchingGarch`, and the parameters of both.

    A changed state alters every later variance, but by less and less, so each
    test stops where the change falls below rounding error.

    Parameters
    ----------
    vars : tensor
        The states.
    sweeps : int, default 5
        Sweeps per stored draw.
    model, rng
        As for :class:`BlockMH`.
    """

    name = "regime_sampler"
    remedy = "Try a longer warm-up, or priors that keep the two states closer."

    def __init__(self, vars: Any, *, sweeps: int = 5, model: Any = None, rng: Any = None) -> None:
        reading = read(model := pm.modelcontext(model))
        states = reading.find_free(vars)
        if not isinstance(op_of(reading.laws[states]), RegimesRV):
            raise UnsupportedModelError(
                f"'{states}' is not a sv.Regimes. Pass the states themselves."
            )
        self.target = Switching(reading, states)
        owned = self.target.coordinates.variables
        statistics = ["path_accept", *["parameter_accept"] * bool(owned)]
        super().__init__(model, [reading.values[states], *owned], statistics, sweeps, rng)

    def _advance(self, point: PointType) -> tuple[PointType, int]:
        target, name = self.target, self.vars[0].name
        target.bind(point)
        z = target.coordinates.pack(point)
        state = State(z, target.parameters(z), np.array(point[name], float))
        if state.h.shape != target.y.shape:
            raise ValueError(
                f"'{name}' has {state.h.size} time points, but the data have {target.y.size}."
            )
        if self.chain is None:
            if not np.isfinite(target.log_joint(state.h, z, state.theta)):
                raise SamplingError(
                    "The log density is not finite at the start. Check the data for gaps, the "
                    "priors, and any initvals."
                )
            self.chain = Chain(self.rng)
            self.chain.tuning, self.chain.updates = self.tune, [RedrawWindows()]
            if z.size:
                self.chain.updates += [DifferenceUpdate(state), SwapStates(target, z)]
        self.chain.sweep(target, state, self.sweeps)
        return {name: state.h.astype(np.int64), **target.coordinates.unpack(state.z)}, self.sweeps
