"""The block sampler, and its posterior-mode smoother."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_sv.distributions.arguments import check_range
from pymc_sv.engine.adaptation.knots import BlockPath
from pymc_sv.engine.adaptation.parameters import IndependenceUpdate
from pymc_sv.engine.adaptation.proposals import Independence, find_funnel
from pymc_sv.engine.univariate.returns import Returns
from pymc_sv.engine.univariate.start import Laplace, smoothed_log_variance
from pymc_sv.engine.univariate.target import NO_KNOTS, Target
from pymc_sv.kernels.moves.block_path import HoldKnots
from pymc_sv.kernels.moves.blocks import most_blocks
from pymc_sv.kernels.moves.mode import ModeFinder
from pymc_sv.kernels.moves.parametrisations import Whitened
from pymc_sv.kernels.moves.update import Update
from pymc_sv.kernels.targets.first_order import FirstOrder
from pymc_sv.kernels.targets.function import InPython
from pymc_sv.kernels.targets.layout import EXTRAS, TAIL
from pymc_sv.notices import warn
from pymc_sv.options import choice, probability, whole_number
from pymc_sv.series import as_returns
from pymc_sv.steps.path_step import PathStep


def checked_blocks(blocks: int | None, n: int) -> int | None:
    """Return a block count that a path of length ``n`` can have."""
    if blocks is not None and whole_number("blocks", blocks) > most_blocks(n):
        raise ValueError(f"blocks is {blocks}, but {n} time points allow at most {most_blocks(n)}.")
    return blocks


class BlockMH(PathStep):
    """The block sampler of Omori and Watanabe (2008).

    Between random knots the path is proposed from the Gaussian at its conditional
    mode, found by scoring, and tested by accept-reject Metropolis-Hastings.

    Parameters
    ----------
    vars : tensor
        The path: a Gaussian AR(1), however it is written, or a
        :class:`StateDependentVolatility`, under any likelihood that is pointwise in it.
    parameters : {"interwoven", "centred", "noncentred", "joint", None}, default "interwoven"
        Draw the parameters both of the next two ways; given h, as the paper does; given
        (h - mu) / sigma; or together with the path, given only the knots (Pitt and Shephard,
        1996). None leaves them to other steps.
    blocks : int, optional
        The number of blocks. By default it is tuned in warm-up.
    relaxation : float, default 0
        In [0, 1): how far each proposal is pushed to the other side of the mode from the
        present block (Pitt and Shephard's antithetic variables).
    sweeps : int, default 5
        Sweeps per stored draw.
    model : pm.Model, optional
        By default the model on the context stack.
    rng : seed or Generator, optional
        Only for calling the step directly; ``pm.sample`` seeds each chain itself.
    """

    name = "block_mh"
    remedy = "Try more blocks, or leave blocks=None to tune them; or use sv.JointSampler."

    def __init__(
        self,
        vars: Any,
        *,
        parameters: str | None = "interwoven",
        blocks: int | None = None,
        relaxation: float = 0.0,
        sweeps: int = 5,
        model: Any = None,
        rng: Any = None,
    ) -> None:
        known = "interwoven", "centred", "noncentred", "joint", None
        parameters = choice("parameters", parameters, known)
        self.relaxation = relaxation and probability("relaxation", relaxation, 0.65)
        super().__init__(vars, parameters, sweeps, model, rng)
        self.blocks = checked_blocks(blocks, self.target.n)

    def _statistics(self) -> list[str]:
        return ["screen_accept", "n_blocks"]

    def _updates(self, laplace: Laplace) -> list[Update]:
        target = self.target
        path = BlockPath(target, laplace, self.blocks, self.relaxation)
        if self.parameters != "joint" or not target.groups.dynamics.size:
            names = (
                ["centred", "noncentred"] if self.parameters == "interwoven" else [self.parameters]
            )
            return [path, *self._parameter_updates(laplace, *map(self._parametrisation, names))]
        held = Whitened(target, laplace.pseudo.copy(), laplace)
        knots = HoldKnots(whitened=held, path=path, z=laplace.z, theta=laplace.theta)
        proposal = Independence(laplace, find_funnel(target, laplace))
        return [path, knots, IndependenceUpdate(held, proposal, laplace, "parameter_accept")]


def posterior_mode(y: Any, *, mu: float, phi: float, sigma: float, rho: float = 0.0) -> pd.Series:
    """Return the most probable path of log variances at fixed parameters.

    This is the smoother that :class:`BlockMH` runs on each block (Omori and
    Watanabe, 2008, Algorithm 1.1).

    Parameters
    ----------
    y : array_like
        Returns with zero mean and normal errors. NaN is a gap.
    mu, phi, sigma, rho : float
        The parameters, as in :class:`LogVolatility` and :class:`Returns`.

    Returns
    -------
    pandas.Series
        The mode of h, on the index of ``y``.
    """
    y = as_returns(y)
    for item in {"mu": mu, "phi": phi, "sigma": sigma, "rho": rho}.items():
        check_range(*item)
    theta = np.zeros(EXTRAS)
    theta[:TAIL] = mu * (1 - phi), phi, sigma, mu, sigma / np.sqrt(1 - phi**2), rho
    target = Target(InPython(lambda z: theta), FirstOrder(), Returns())
    target.returns.load(y.to_numpy())
    target.loaded()
    finder, start = (
        ModeFinder(target, target.size),
        smoothed_log_variance(target.returns.y, target.returns.observed),
    )
    finder.find(target, np.empty(0), theta, start, 1e-8, NO_KNOTS)
    if not finder.converged:
        warn("The search for the mode did not converge. Check the units of y against mu.")
    return pd.Series(finder.mean, index=y.index, name="h")
