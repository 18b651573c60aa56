"""The joint sampler on a factor model."""

from typing import Any

import numpy as np
from pymc.blocking import PointType
from pymc.exceptions import SamplingError

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.factor.start import start_factors
from pymc_sv.graph.factor import FactorBinding, factor_returns_of
from pymc_sv.graph.model import read
from pymc_sv.kernels.targets.factors import FactorState
from pymc_sv.steps.many import ManyPaths


class FactorSweeps(ManyPaths):
    """The binding and the chain of the paths of :func:`build_factor_model`."""

    remedy = "Try a longer warm-up, or fewer factors."
    parameter_choices = ("whitened",)

    def _statistics(self) -> list[str]:
        target = self.binding.target
        shared = bool(target.common or (target.panel.shared.size and not target.is_plain))
        rates = ["path_accept", "parameter_accept", "loadings_accept", *["shared_accept"] * shared]
        return [*rates, "n_leapfrog"]

    def _compile(self, variable: Any) -> str:
        reading = read(self._model)
        path = reading.find_path(variable[0] if isinstance(variable, list | tuple) else variable)
        self.binding = FactorBinding(reading, factor_returns_of(reading, path))
        return path.name

    def _start_many(self, state: FactorState, point: PointType) -> Chain:
        target, chain = self.binding.target, Chain(self.rng)
        defaults = self.binding.left_at_default(state.z, point)
        chain.updates = start_factors(target, state, chain, *defaults)
        prior = target.log_prior(state.w, state.loadings)
        if not np.isfinite(prior + state.thetas.sum() + state.paths.sum()):
            raise SamplingError(
                "The log density is not finite where the factor model starts. Check the "
                "priors and any initvals; model.debug() shows the term at fault."
            )
        return chain
