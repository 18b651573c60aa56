"""The joint sampler on a panel: the moves of one path for each series, and what they share."""

import math
from typing import Any

import numpy as np

from pymc_sv.kernels.jit import Floats, Integers, Matrix, Stack, Vector
from pymc_sv.kernels.moves.candidates import Candidates
from pymc_sv.kernels.moves.hamiltonian import Hamiltonian
from pymc_sv.kernels.moves.local_laplace import LocalLaplace
from pymc_sv.kernels.moves.metropolis import Metropolis
from pymc_sv.kernels.moves.parametrisations import Parametrisation, blend
from pymc_sv.kernels.moves.update import PARAMETER_ACCEPT, Chain, Update, report
from pymc_sv.kernels.moves.zeros import CensoredZeros
from pymc_sv.kernels.records import Record, compiled
from pymc_sv.kernels.simd.arithmetic import copy_into
from pymc_sv.kernels.simd.variates import uniform
from pymc_sv.kernels.targets.layout import (
    LOG_PRIOR,
    OBSERVED,
    PSEUDO_ROWS,
    TAIL,
    VALUE,
    WITH_CURVATURE,
    WORK_ROWS,
)
from pymc_sv.kernels.targets.multipliers import redraw_scales
from pymc_sv.kernels.targets.panel import Panel, PanelState

# A cautious sweep tests the path in blocks of at most this length. A chain may have left what
# warm-up saw, so such a sweep also allows for a roughness up to the second number.
_BLOCK_LENGTH, _MOST_FEARED = 400, 12.0


class PanelWhitening(Record):
    """The Gaussian approximations of all series."""

    pseudo: Stack  # (k, PSEUDO_ROWS, n)
    values: Vector  # (k,): the result of follow
    factor: Matrix
    work: Matrix

    def __init__(self, panel: Panel) -> None:
        count, _, n = panel.data.shape
        self.pseudo, self.values = np.zeros((count, PSEUDO_ROWS, n)), np.zeros(count)
        self.factor, self.work = (
            np.zeros((panel.series.path.solver.rows, n)),
            np.zeros((WORK_ROWS, n)),
        )

    @compiled
    def follow(
        self, panel: Panel, u: Matrix, paths: Matrix, thetas: Matrix, whitens: bool
    ) -> float:
        """Colour ``u`` into the paths, or whiten those; return the total, with the series' priors.

        ``values`` gets each series' log density of its u, without its prior.
        """
        series, z, factor, total = panel.series, panel.one.z, self.factor, 0.0
        law, no_knots = series.path, panel.shared[:0]
        for i in range(len(paths)):
            h, theta = paths[i], thetas[i]
            panel.select(i, thetas[i : i + 1], h)
            value = law.factorise(self.pseudo[i], z, theta, panel.data[i], no_knots, h, factor)
            if whitens:
                law.solver.whiten(factor, h, u[i])
            else:
                law.solver.colour(factor, u[i], h)
            self.values[i] = value + series.log_density(h, z, theta, VALUE, self.work)
            total += self.values[i] + theta[LOG_PRIOR]
        return total

    @compiled
    def blend(self, panel: Panel, i: int, weight: float) -> None:
        """Move the selected series' pseudo-observations towards those at its present state."""
        one = panel.one
        if math.isfinite(
            panel.series.log_density(one.h, one.z, one.theta, WITH_CURVATURE, self.work)
        ):
            blend(self.pseudo[i], self.work, weight)


class EachSeries(Update):
    """Draws every path, and tests its candidates with its whitened path held."""

    whitening: PanelWhitening
    candidates: Candidates
    path: Hamiltonian
    metropolis: Metropolis
    learning: float  # the weight of the present state in the pseudo-observations
    rows: Integers  # (k,): the series' numbers
    rounds: Integers  # (k,): how often the path is drawn, with the candidates dealt out between
    roughness: Vector  # (k,), as are the tallies of the last sweep
    seen_roughness: Vector  # NaN if the sweep did not show it
    rates: Vector

    def parts(self) -> list[Update]:
        """List none: this update tunes the moves that it runs."""
        return []

    @compiled
    def move(self, panel: Panel, state: PanelState, chain: Chain) -> None:
        """Sweep the series."""
        self.candidates.offer(chain.stream, panel, state, self.rows)
        for i in self.rows:
            self.move_series(panel, state, chain, i)

    @compiled
    def move_series(self, panel: Panel, state: PanelState, chain: Chain, i: int) -> None:
        """Sweep one, whose candidates have been offered."""
        offer, path, metropolis, stream = self.candidates, self.path, self.metropolis, chain.stream
        series, one, whitened, rounds = panel.series, panel.one, path.whitened, self.rounds[i]
        count, passed = offer.moves[i] + 2 if offer.noise.size else 1, 0.0
        panel.select(i, offer.thetas[i], state.paths[i])
        whitened.pseudo, whitened.is_factored = self.whitening.pseudo[i], False
        if self.learning:
            self.whitening.blend(panel, i, self.learning)
        path.knots.count, path.roughness = 1, self.roughness[i]
        path.seen_roughness, path.trajectories = 0.0, 0
        if offer.is_cautious[i]:
            blocks = int(2 + one.h.size / _BLOCK_LENGTH * 5 ** uniform(stream))
            path.knots.count = min(blocks, path.knots.times.size)
            path.roughness = max(path.roughness, _MOST_FEARED * uniform(stream) ** 2)
        for turn in range(rounds):
            path.move(series, one, chain)
            metropolis.present = whitened.hold(series, one)
            for m in range(1 + turn, count, rounds):
                back = offer.log_proposals[i, int(one.z[0])] - offer.log_proposals[i, m]
                metropolis.z[0] = m
                passed += metropolis.test(series, one, chain, back if m > 1 else 0.0) * (m > 1)
        copy_into(state.thetas[i], one.theta)
        for a in range(offer.noise.size):
            state.z[panel.local[i, a]] = offer.points[i, int(one.z[0]), a]
        is_seen = path.trajectories > 0 and not offer.is_cautious[i]
        self.seen_roughness[i] = path.seen_roughness / path.trajectories if is_seen else math.nan
        self.rates[i] = passed / offer.moves[i]
        if offer.noise.size:
            report(chain.tally, PARAMETER_ACCEPT, self.rates[i])


class Carried(Parametrisation):
    """The whitened paths and the standardised local coordinates stay, as a shared one moves."""

    whitening: PanelWhitening
    laplace: LocalLaplace
    u: Matrix  # (k, n)
    v: Matrix  # (k, s)
    paths: Matrix  # those of the last trial
    thetas: Matrix

    def __init__(self, whitening: PanelWhitening, laplace: LocalLaplace, paths: Floats) -> None:
        self.whitening, self.laplace, self.thetas = whitening, laplace, laplace.thetas.copy()
        (self.u, self.paths), self.v = np.zeros((2, *paths.shape)), np.zeros(laplace.centres.shape)

    @compiled
    def hold(self, panel: Panel, state: PanelState) -> float:
        """Standardise both."""
        total = self.laplace.convert(panel, state.z, self.v, True)
        total += panel.fill_thetas(state.z, self.thetas)
        return total + self.whitening.follow(panel, self.u, state.paths, self.thetas, True)

    @compiled
    def evaluate(self, panel: Panel, state: PanelState, z: Vector, theta: Vector) -> float:
        """Complete z with the local coordinates that follow, and colour the paths."""
        total = self.laplace.convert(panel, z, self.v, False) + panel.fill_thetas(z, self.thetas)
        if not total > -math.inf:
            return -math.inf
        return total + self.whitening.follow(panel, self.u, self.paths, self.thetas, False)

    @compiled
    def keep(self, state: PanelState) -> None:
        """Adopt the paths and the thetas."""
        for i in range(len(self.paths)):
            copy_into(state.paths[i], self.paths[i])
            copy_into(state.thetas[i], self.thetas[i])


class PanelSweep(Update):
    """Redraws the zeros and lambda, and runs an update while lambda follows."""

    update: Update
    zeros: CensoredZeros
    workspace: Matrix  # (3, n)

    @compiled
    def move(self, panel: Panel, state: PanelState, chain: Chain) -> None:
        """Run the sweep."""
        if panel.censored.size or panel.mixing:
            self.enter(panel, state, chain)
        chain.perform(self.update, panel, state)
        if panel.mixing:
            self.leave(panel, state)

    @compiled
    def enter(self, panel: Panel, state: PanelState, chain: Chain) -> None:
        """Redraw each series' censored returns given lambda, and then lambda."""
        mixing, one, returns, scales = panel.mixing, panel.one, panel.series.own, state.scales
        for i in range(len(state.paths)):
            panel.select(i, state.thetas[i : i + 1], state.paths[i])
            if mixing:
                returns.log_scales = scales[i]
            self.zeros.move(panel.series, one, chain)
            if mixing:
                returns.log_scales, returns.mean[0] = one.z[:0], math.nan
                returns.sync(one.z, one.h)
                mixing.standardise(one.h, panel.data[i], one.theta, scales[i])
                observed, tail, is_student = (
                    panel.data[i, OBSERVED],
                    one.theta[TAIL],
                    mixing.student != 0,
                )
                redraw_scales(
                    chain.stream,
                    mixing.laplace,
                    observed,
                    tail,
                    is_student,
                    self.workspace,
                    scales[i],
                )
                mixing.standardise(one.h, panel.data[i], one.theta, scales[i])

    @compiled
    def leave(self, panel: Panel, state: PanelState) -> None:
        """Bring lambda up to the present paths and parameters."""
        mixing: Any = panel.mixing
        for i in range(len(state.paths)):
            panel.select(i, state.thetas[i : i + 1], state.paths[i])
            mixing.restore(state.paths[i], panel.data[i], state.thetas[i], state.scales[i])
