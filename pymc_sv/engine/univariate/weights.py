"""The weights of an approximate mixture sampler."""

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.univariate.target import Target
from pymc_sv.kernels.moves.update import Update
from pymc_sv.kernels.targets.mixture import Mixture
from pymc_sv.kernels.targets.target import State


class LogWeight(Update):
    """Records log f / g, the weight that makes draws of the approximation exact."""

    mixture: Mixture

    def move(self, target: Target, state: State, chain: Chain) -> None:
        """Report the weight of the present state."""
        weight = self.mixture.weigh(target, state.h, state.z, state.theta, False, 0)
        chain.report_last("log_weight", weight + target.censoring_correction(state))
