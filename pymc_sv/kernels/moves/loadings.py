"""The factor model's sweep over its series and its factors, one at a time.

A series' loadings are proposed by a scoring step, given the other series and with the factors
integrated out. The step takes a share ``stride`` of the way, with the noise that keeps a Gaussian
in place, and is tested on the true density. A stride between 1 and 2 over-relaxes.
"""

import math

from pymc_sv.kernels.jit import Floats, Integers, Matrix, Stack, Stream, Vector, inner
from pymc_sv.kernels.moves.series import EachSeries
from pymc_sv.kernels.moves.update import LOADINGS_ACCEPT, Chain, Update, report
from pymc_sv.kernels.records import compiled
from pymc_sv.kernels.simd.arithmetic import copy_into
from pymc_sv.kernels.simd.elementary import exp
from pymc_sv.kernels.simd.variates import accepts, normal, uniform
from pymc_sv.kernels.targets.factors import ERROR, VARIANCE, FactorLaw, Factors, FactorState
from pymc_sv.kernels.targets.layout import MEAN, NOISE, RETURN


@inner
def _newton(system: Floats, row: Floats, precision: Floats, pull: Floats, is_free: Floats) -> None:
    """Join a normal prior to ``system``, and factor that in place."""
    size = row.size
    for a in range(size):
        system[size, a] += pull[a] - precision[a] * row[a]
        system[a, a] += precision[a]
    for a in range(size + 1):
        for b in range(min(a + 1, size)):
            entry = system[a, b]
            for c in range(b):
                entry -= system[a, c] * system[b, c]
            if is_free[b] == 0.0 or (a < size and is_free[a] == 0.0):
                entry = 1.0 if a == b else 0.0
            system[a, b] = math.sqrt(entry) if a == b else entry / system[b, b]


class EachRow(Update):
    """Moves each series' loadings; with ``series`` also its path, and then each factor's."""

    series: EachSeries | None
    rows: Integers  # those to move: the series' numbers, and from m on the factors'
    strides: Vector  # (m,)
    accepted: Vector  # (m,): in the last sweep
    # Set before each sweep: the log variances in the factors' law, and a normal like the prior.
    log_variances: Matrix  # (m + r, n)
    prior_precisions: Matrix  # (m, r), as are the next two
    prior_pulls: Matrix
    is_free: Matrix
    # The workspace.
    views: Stack  # (2, 2, n): under the old loadings and the new
    system: Matrix  # (r + 1, r)
    old: Vector  # (r,)

    @compiled
    def propose(self, stream: Stream, law: FactorLaw, i: int, mean: float, row: Vector) -> float:
        """Move a row in place, and return the log Metropolis ratio without the prior."""
        system, old, size, stride, h = (
            self.system,
            self.old,
            row.size,
            self.strides[i],
            self.log_variances[i],
        )
        prior = self.prior_precisions[i], self.prior_pulls[i], self.is_free[i]
        # A rare short step frees a row that is far from where the scoring step expects it.
        if uniform(stream) < 0.05:
            stride *= uniform(stream) ** 4
        spread, ratio = (
            math.sqrt(stride * (2.0 - stride)),
            -law.score(i, old, mean, h, self.views[0], system),
        )
        _newton(system, old, *prior)
        for a in range(size - 1, -1, -1):
            noise = normal(stream) * self.is_free[i, a]
            ratio += 0.5 * noise * noise - math.log(system[a, a])
            step = stride * system[size, a] + spread * noise
            for b in range(a + 1, size):
                step -= system[b, a] * (row[b] - old[b])
            row[a] = old[a] + step / system[a, a]
        ratio += law.score(i, row, mean, h, self.views[1], system)
        _newton(system, row, *prior)
        for a in range(size):
            back = -stride * system[size, a]
            for b in range(a, size):
                back += system[b, a] * (old[b] - row[b])
            ratio += math.log(system[a, a]) - 0.5 * (back / spread) ** 2
        return ratio

    @compiled
    def move(self, target: Factors, state: FactorState, chain: Chain) -> None:
        """Run the sweep. The factors' law must be that of the state."""
        panel, law, loadings, series = target.panel, target.law, state.loadings, self.series
        prior, count = target.log_prior(state.w, loadings), len(loadings)
        if series:
            series.candidates.offer(chain.stream, panel, state, self.rows)
        for i in self.rows:
            if i >= count:
                self.move_factor(target, state, chain, i - count)
                continue
            row, h = loadings[i], self.log_variances[i]
            law.add(i, row, state.thetas[i, MEAN], h, -1.0)
            law.decompose()
            copy_into(self.old, row)
            ratio = self.propose(chain.stream, law, i, state.thetas[i, MEAN], row)
            new_prior = target.log_prior(state.w, loadings)
            accepted = accepts(chain.stream, ratio + new_prior - prior)
            if accepted:
                prior = new_prior
            else:
                copy_into(row, self.old)
            self.accepted[i] = accepted
            report(chain.tally, LOADINGS_ACCEPT, self.accepted[i])
            if series:
                copy_into(panel.data[i, RETURN], self.views[int(accepted), ERROR])
                copy_into(panel.data[i, NOISE], self.views[int(accepted), VARIANCE])
                series.move_series(panel, state, chain, i)
                copy_into(h, state.paths[i])
            law.add(i, row, state.thetas[i, MEAN], h, 1.0)

    @compiled
    def move_factor(self, target: Factors, state: FactorState, chain: Chain, j: int) -> None:
        """Move a factor's path and its parameters, given what the series say of it."""
        law, i, series = target.law, len(state.loadings) + j, self.series
        if series:
            law.decompose()
            law.view_factor(j, target.panel.data[i])
            series.move_series(target.panel, state, chain, i)
            g, precision = state.paths[i], law.precisions[j]
            for t in range(g.size):
                precision[t] = exp(-g[t])
