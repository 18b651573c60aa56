"""The two filters as immutable states: a run gives output rows and the next state."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_sv.kernels.filters.observation import COLUMNS, LOG_DENSITY
from pymc_sv.kernels.filters.particles import PAST, WEIGHT, particle_filter
from pymc_sv.kernels.filters.quadrature import MOST_NODES, quadrature_filter
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.simd.variates import new_stream
from pymc_sv.models.process import Process
from pymc_sv.notices import warn

# The deep cut follows a crash far into the predicted tail. The shallow one is several
# times faster, and is trusted if no filtered mass comes near its window's edge.
_DEEP_CUT, _SHALLOW_CUT, _TRUSTED_EDGE = 1e-200, 1e-18, 1e-9
NO_LEVELS = np.empty(0)
_TRUSTED_ERROR = 0.5


@dataclass(frozen=True)
class Quadrature:
    """The predicted distribution of h on a lattice."""

    process: Process
    threshold: float
    lattice: tuple[float, float, Floats]
    cut: float
    edge: float = 0.0
    se = 0.0

    @classmethod
    def start(cls, process: Process, threshold: float, cut: float = _DEEP_CUT) -> "Quadrature":
        """Return the state before the first return."""
        if not process.is_linear_first_order:
            raise ValueError(
                "The quadrature filter needs a linear first-order path. Use method='particle'."
            )
        start_sd, sigma = process.sd[:, 0]
        spacing = float(min(0.85 * sigma * np.sqrt(1 - process.rho[0] ** 2), 0.85 * start_sd, 0.3))
        # Beyond 600 from the start exp(h) overflows, and no return has any likelihood.
        reach = min(np.sqrt(-2 * np.log(cut)) * start_sd, 600.0)
        nodes = np.arange(-reach, reach, spacing if reach / spacing < MOST_NODES else np.inf)
        masses = np.exp(-0.5 * (nodes / start_sd) ** 2) * spacing / (start_sd * np.sqrt(2 * np.pi))
        return cls(process, threshold, (float(process.drift[0, 0] - reach), spacing, masses), cut)

    def run(
        self, y: Floats, base: Floats, details: bool = True, levels: Floats = NO_LEVELS
    ) -> tuple[Floats, "Quadrature"]:
        """Filter the returns ``y``, whose base means and offsets are the rows of ``base``."""
        out = np.full((y.size, COLUMNS + levels.size if details else 1), np.nan)
        seen = self.process.observation(self.threshold)
        first, masses, edge = quadrature_filter(
            np.array(y), np.array(base, order="C"), seen, self.lattice, self.cut, levels, out
        )
        return out, replace(self, lattice=(first, self.lattice[1], masses.copy()), edge=edge)

    def quantiles(self, y: Floats, base: Floats, levels: Floats) -> Floats:
        """Return each return's predicted quantiles, at ``levels`` that are by time and level."""
        state, found = self, np.empty(levels.shape)
        for t, own in enumerate(levels):
            out, state = state.run(y[t : t + 1], base[:, t : t + 1], levels=np.array(own))
            found[t] = out[0, COLUMNS:]
        return found


def log_densities(
    process: Process,
    threshold: float,
    y: Floats,
    base: Floats,
    rng: np.random.Generator | None = None,
    of_returns_alone: bool = False,
) -> Floats:
    """Return each one-step-ahead log density, as fast as is accurate.

    It is that of the return and of any measurement, unless ``of_returns_alone``.

    Given ``rng``, a path that quadrature cannot take gets one particle filter. Its
    likelihood is noisy but unbiased, which is all that importance sampling needs.
    """
    if not process.is_valid():
        return np.full(y.size, -np.inf)
    if rng and not process.is_linear_first_order:
        particles = Particles.start(process, threshold, max(200, y.size // 4), rng, replicates=1)
        return particles.run(y, base, of_returns_alone)[0][:, LOG_DENSITY]
    for cut in (_SHALLOW_CUT, _SHALLOW_CUT**3, _DEEP_CUT):
        out, state = Quadrature.start(process, threshold, cut).run(y, base, of_returns_alone)
        if state.edge < _TRUSTED_EDGE:
            break
    return out[:, LOG_DENSITY]


@dataclass(frozen=True)
class Particles:
    """Independent particle filters, whose spread gives the standard error.

    ``clouds`` holds each one's particles, and ``totals`` its log likelihood so far.
    """

    process: Process
    threshold: float
    clouds: Floats
    totals: Floats
    rng: np.random.Generator
    history: tuple[int, bool] = (0, False)

    @classmethod
    def start(
        cls, process: Process, threshold: float, count: int, random_seed: Any, replicates: int = 10
    ) -> "Particles":
        """Return the state before the first return."""
        clouds = np.zeros((replicates, PAST + process.coefficients[0].size, count))
        clouds[:, WEIGHT] = 1 / count
        rng = np.random.default_rng(np.random.default_rng(random_seed).integers(2**63))
        return cls(process, threshold, clouds, np.zeros(replicates), rng)

    @property
    def se(self) -> float:
        """The standard error of the log of the replicates' mean likelihood."""
        return float(np.std(self.totals, ddof=1) / np.sqrt(self.totals.size))

    def run(self, y: Floats, base: Floats, details: bool = True) -> tuple[Floats, "Particles"]:
        """Filter the returns ``y``, whose base means and offsets are the rows of ``base``.

        With ``details`` each time has random streams of its own, so that the result does not
        depend on how the returns were split between runs.
        """
        out = np.full((self.totals.size, y.size, COLUMNS if details else 1), np.nan)
        process, clouds, rng = self.process, self.clouds.copy(), copy.deepcopy(self.rng)
        model = (
            process.observation(self.threshold),
            process.tables,
            process.state_dependent,
        )
        history, stride = self.history, 1 if details else max(y.size, 1)
        for times in (slice(t, t + stride) for t in range(0, y.size, stride)):
            own, own_base = np.array(y[times]), np.array(base[:, times], order="C")
            for cloud, rows in zip(clouds, out, strict=True):
                particle_filter(new_stream(rng), own, own_base, *model, history, cloud, rows[times])
            history = history[0] + own.size, not np.isnan(own[-1])
        totals = self.totals + out[..., LOG_DENSITY].sum(axis=1)
        after = replace(self, clouds=clouds, totals=totals, rng=rng, history=history)
        if totals.size > 1 and after.se > _TRUSTED_ERROR:
            warn(
                f"The particle filters disagree (standard error {after.se:.1f}), as they do after "
                "a crash, so the log likelihood may be several errors too low. Use "
                "method='quadrature' or more particles."
            )
        return pool_replicates(self.totals, out), after


def pool_replicates(totals: Floats, out: Floats) -> Floats:
    """Average the replicates, so that the log densities sum to the log mean likelihood."""
    running = np.column_stack([totals, out[..., LOG_DENSITY]]).cumsum(axis=1)
    with np.errstate(invalid="ignore"):
        pooled = np.nansum(softmax(running[:, :-1], axis=0)[..., None] * out, axis=0)
        pooled[:, LOG_DENSITY] = np.nan_to_num(
            np.diff(logsumexp(running, axis=0)), nan=-np.inf, neginf=-np.inf
        )
    return pooled
