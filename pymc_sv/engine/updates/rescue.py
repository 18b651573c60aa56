"""The block update that the exact mixture samplers mix in."""

import numpy as np

from pymc_sv.engine.chain import Chain, Update
from pymc_sv.engine.errors import Errors
from pymc_sv.engine.start import Laplace
from pymc_sv.engine.target import State, Target
from pymc_sv.engine.updates.block import BlockPath
from pymc_sv.kernels.simd.variates import uniform
from pymc_sv.kernels.targets.layout import SHOCK

# Beyond about five standard deviations the mixture's right tail is far too heavy.
_OUTLIER = 5.0


class Rescue(Update):
    """A block update, which moves the path around an outlier where the mixture cannot.

    It runs in every sweep if the data have such an outlier, and otherwise seldom.
    """

    def __init__(self, target: Target, laplace: Laplace, parameters: list[Update]) -> None:
        self.path, self.parameters = BlockPath(target, laplace.path, None), parameters
        self.path.reports = False
        is_normal = target.returns.errors is Errors.NORMAL
        self.share = 1.0 if is_normal and np.abs(laplace.sites[SHOCK]).max() > _OUTLIER else 0.02

    def __call__(self, target: Target, state: State, chain: Chain) -> None:
        """Maybe run the block update, and a parameter update that needs no mixture."""
        if uniform(chain.stream) < self.share:
            for update in (self.path, *self.parameters):
                update(target, state, chain)
