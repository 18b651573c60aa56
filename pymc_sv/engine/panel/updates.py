"""The joint sampler on a panel: each lane by itself, and then what the lanes share."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_sv.engine.chain import Chain, Nested, Update
from pymc_sv.engine.panel.bowls import Bowls, LocalFrame
from pymc_sv.engine.panel.students import Students
from pymc_sv.engine.panel.target import Panel
from pymc_sv.engine.start import Laplace
from pymc_sv.engine.target import State
from pymc_sv.engine.updates.knots import most_blocks
from pymc_sv.engine.updates.parameters import IndependenceUpdate
from pymc_sv.engine.updates.proposals import Independence, exchangeable_steps
from pymc_sv.kernels import lanes
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.targets.layout import EXTRAS, LOG_PRIOR

_STAY_CHANCE, _MOST_MOVES = 0.12, 8
# A lane whose independence moves pass this often takes a random-walk move only now and then.
_SOUND_RATE, _WALK_SHARE = 0.5, 0.2
# The least and the greatest share of a lane's sweeps that are cautious: its path is tested in
# blocks, and its candidates lie near the present point. The worse the others do, the more.
_CAUTIOUS_SHARES, _BLOCK_LENGTH = (0.04, 0.8), 400
# Below this rate the whitened path pins the parameters, so it is drawn again between their moves.
_POOR_RATE = 0.25
# While tuning, the likelihoods are pictured afresh once in so many sweeps.
_PICTURE_EVERY = 8


def picture(panel: Panel, state: State, sites: Floats, bowls: Bowls, weight: float) -> None:
    """Blend in the likelihoods around the present parameters, with the whitened paths held."""
    u, trial = np.empty((2, *state.h.shape))
    centre = panel.follow(u, state.h, sites, state.theta, True)
    bowls.learn(
        lambda theta: panel.follow(u, trial, sites, theta, False), state.theta, centre, weight
    )


class LaneUpdate(Update):
    """Draws every path, and tests new local parameters for each with its whitened path held."""

    def __init__(self, panel: Panel, sites: Floats, bowls: Bowls) -> None:
        self.sites, self.bowls = sites, bowls
        self.tally = np.zeros((panel.count, lanes.TALLY_COLUMNS))
        self.tally[:, lanes.ROUGHNESS] = 5.0
        self._walk, self._rates = np.full((panel.count, 1, 1), 0.7), np.full(panel.count, 0.6)
        self._is_cautious, self._students = (
            np.zeros(panel.count, bool),
            Students(*panel.local.shape),
        )
        self._moves = np.full(panel.count, 2)
        self._frames: dict[Any, LocalFrame] = {}
        # How seldom a lane's parameters may stay put in a sweep.
        self.stay_chance = _STAY_CHANCE

    def frame_at(self, panel: Panel, z: Floats) -> LocalFrame:
        """Return the frame of local coordinates, which is kept for the latest shared ones."""
        key = z[panel.shared].tobytes(), getattr(panel.function, "version", 0)
        frame = self._frames.pop(key, None) or LocalFrame(panel, self.bowls, z)
        self._frames = dict(list(self._frames.items())[-16:]) | {key: frame}
        return frame

    def __call__(self, target: Panel, state: State, chain: Chain) -> None:
        """Sweep the lanes."""

        def run(thetas: Floats, weight: float) -> None:
            given = state.h, target.data, self.sites, thetas, target.student, weight, self.tally
            lanes.sweep_lanes(chain.stream, *given, target.room, target.latent)

        self.sweep(target, state, chain, run)

    def sweep(
        self, panel: Panel, state: State, chain: Chain, run: Callable[[Floats, float], None]
    ) -> None:
        """Offer candidates to ``run``, which sweeps each lane and fills in the tally."""
        weight, tally = 3 / (chain.tuned_sweeps + 20) * chain.tuning, self.tally
        shares = np.clip(1.0 - 2.5 * self._rates, *_CAUTIOUS_SHARES)
        self._is_cautious = chain.generator.random(panel.count) < shares
        blocks = (2 + panel.n / _BLOCK_LENGTH * 5 ** chain.generator.random(panel.count)).astype(
            int
        )
        tally[:, lanes.BLOCKS] = np.where(
            self._is_cautious, blocks.clip(1, most_blocks(panel.n)), 1
        )
        tally[:, lanes.ROUNDS] = np.where(self._rates < _POOR_RATE, _MOST_MOVES // 2, 1)
        if not panel.local.size:
            run(state.theta[:, None], weight)
        else:
            panel.redraw_spare(state, chain)
            local, thetas = self._candidates(panel, state, chain)
            run(thetas, weight)
            chosen = np.arange(panel.count), tally[:, lanes.CHOSEN].astype(int)
            state.z, state.theta = state.z.copy(), thetas[chosen]
            state.z[panel.local] = local[chosen]
        means = tally.sum(axis=0) / panel.count
        chain.report("path_accept", means[lanes.PATH_RATE])
        chain.report("n_leapfrog", means[lanes.LEAPS])
        if panel.local.size:
            rates = tally[:, lanes.PASSED] / self._moves
            chain.report("parameter_accept", rates.sum() / panel.count)
            if chain.tuning:
                self._adapt(panel, state, chain, rates)

    def _candidates(self, panel: Panel, state: State, chain: Chain) -> tuple[Floats, Floats]:
        """Draw from each lane's Laplace approximation or, if cautious, near the present point."""
        frame, rng = self.frame_at(panel, state.z), chain.generator
        (count, size), present = panel.local.shape, state.z[panel.local][:, None]
        near = self._is_cautious
        v = rng.standard_normal((count, self._moves.max() + 2, size))
        steps = self._walk * (exchangeable_steps(v)[:, 1:] @ frame.root) / math.sqrt(size)
        independent = frame.colour(self._students.draw(v[:, 1:], rng))[0]
        drawn = np.where(near[:, None, None], present + steps, independent)
        drawn[:, 0] = (present + steps)[:, 0]
        thetas = np.stack([state.theta, *(panel.at(state.z, x) for x in drawn.swapaxes(0, 1))], 1)
        v, log_jacobian = frame.whiten(local := np.concatenate([present, drawn], axis=1))
        thetas[..., lanes.LOG_PROPOSAL] = self._students.log_density(v) - log_jacobian
        if chain.tuning:
            self._students.learn(v[:, :1], chain.tuned_sweeps)
        thetas[near, :, lanes.LOG_PROPOSAL] = 0.0
        skipped = np.arange(thetas.shape[1]) > self._moves[:, None] + 1
        skipped[:, 1] = (self._rates > _SOUND_RATE) & (rng.random(count) > _WALK_SHARE)
        thetas[skipped, LOG_PRIOR] = -np.inf
        return local, thetas

    def _adapt(self, panel: Panel, state: State, chain: Chain, rates: Floats) -> None:
        sweeps, bowls, near = chain.tuned_sweeps, self.bowls, self._is_cautious
        self._walk[near, 0, 0] *= np.exp(chain.gain() * (rates[near] - 0.3))
        self._rates += 0.1 * chain.gain() * (rates - self._rates) * ~near
        moves = math.log(self.stay_chance) / np.log1p(-np.clip(self._rates, 0.01, 0.99))
        self._moves = np.clip(np.round(moves), 2, _MOST_MOVES).astype(int)
        if sweeps % _PICTURE_EVERY == 0 or sweeps < 2 * _PICTURE_EVERY:
            weight = 2.5 / (sweeps / _PICTURE_EVERY + 5)
            picture(panel, state, self.sites, bowls, weight)
            bowls.reference = bowls.reference + weight * (state.z[panel.local] - bowls.reference)
            self._frames.clear()
            self._students.refit()


class _Carried:
    """The frame in which the whitened paths and the standardised local coordinates stay.

    It also stands for the target in the updates of :mod:`pymc_sv.engine.updates.parameters`.
    """

    def __init__(self, lanes: LaneUpdate, shape: tuple[int, ...]) -> None:
        self._lanes = lanes
        self._u, self._trial = np.zeros(shape), np.zeros(shape)
        self.panel: Any = None
        self.state: Any = None

    def parameters(self, z: Floats) -> Floats:
        return np.zeros(EXTRAS)

    def hold(self, target: Any, _: State) -> float:
        panel, state, total = self.panel, self.state, 0.0
        if panel.local.size:
            local = state.z[panel.local][:, None]
            self._v, log_jacobian = self._lanes.frame_at(panel, state.z).whiten(local)
            total = log_jacobian.sum()
        theta, prior = panel.parameters(state.z)
        values = panel.follow(self._u, state.h, self._lanes.sites, theta, True)
        return total + prior + (values + theta[:, LOG_PRIOR]).sum()

    def evaluate(self, target: Any, _: State, z: Floats, __: Floats) -> float:
        panel, z, total = self.panel, z.copy(), 0.0
        if panel.local.size:
            local, log_jacobian = self._lanes.frame_at(panel, z).colour(self._v)
            z[panel.local], total = local[:, 0], log_jacobian.sum()
        theta, prior = panel.parameters(z)
        self._tried, total = (z, theta), total + prior + theta[:, LOG_PRIOR].sum()
        if not total > -math.inf:
            return -math.inf
        return total + panel.follow(self._u, self._trial, self._lanes.sites, theta, False).sum()

    def keep(self, _: State) -> None:
        state = self.state
        state.h, self._trial, (state.z, state.theta) = self._trial, state.h, self._tried

    def release(self, target: Any, _: State) -> None:
        """Rejected moves leave nothing behind."""


class SharedUpdate(Update):
    """Moves the shared coordinates, a few at a time, and all else follows them."""

    def __init__(self, lanes: LaneUpdate, laplaces: list[Laplace], shape: tuple[int, ...]) -> None:
        frame: Any = _Carried(lanes, shape)
        self._frame = frame
        self._blocks = [
            IndependenceUpdate(frame, Independence(x), "shared_accept") for x in laplaces
        ]

    def __call__(self, target: Panel, state: State, chain: Chain) -> None:
        """Update each block."""
        frame = self._frame
        frame.panel, frame.state = target, state
        for block in self._blocks:
            block(frame, State(state.z, state.theta, state.h), chain)
        frame.panel = frame.state = None

    def freeze(self) -> None:
        """Fit the proposals to the whole warm-up."""
        for block in self._blocks:
            block.freeze()


class PanelSweep(Nested):
    """Redraws the zeros and lambda, and then moves the lanes and what they share."""

    def __init__(self, lanes: LaneUpdate, shared: SharedUpdate | None) -> None:
        self.updates: list[Update] = [lanes, shared] if shared else [lanes]

    def __call__(self, target: Panel, state: State, chain: Chain) -> None:
        """Run the sweep."""
        target.enter(state, chain)
        for update in self.updates:
            update(target, state, chain)
        target.leave(state)
