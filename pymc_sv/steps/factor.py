"""The joint sampler on a factor model."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import PointType
from pymc.exceptions import SamplingError

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.factor.start import start_factors
from pymc_sv.graph.factor import FactorBinding, factor_returns_of
from pymc_sv.graph.model import read
from pymc_sv.options import choice
from pymc_sv.steps.base import SweepStep
from pymc_sv.steps.joint import JointSampler


class FactorSampler(JointSampler):
    """What :class:`JointSampler` makes of the paths of :func:`build_factor_model`."""

    binding: Any
    remedy = "Try a longer warm-up, or fewer factors."

    def __init__(
        self,
        vars: Any,
        *,
        parameters: str | None = "whitened",
        sweeps: int | None = None,
        model: Any = None,
        rng: Any = None,
    ) -> None:
        self.parameters = choice("In a factor model, parameters", parameters, ("whitened",))
        self._model = pm.modelcontext(model)
        self._path_name = self._compile(vars[0] if isinstance(vars, list | tuple) else vars)
        statistics = ["path_accept", "parameter_accept", "loadings_accept", "n_leapfrog"]
        target = self.binding.target
        statistics += ["shared_accept"] * bool(target.panel.shared.size and not target.is_plain)
        sweeps = 1 if sweeps is None else sweeps
        SweepStep.__init__(self, self._model, self.binding.variables, statistics, sweeps, rng)

    def _compile(self, variable: Any) -> str:
        reading = read(self._model)
        path = reading.find_path(variable)
        self.binding = FactorBinding(reading, factor_returns_of(reading, path))
        return path.name

    def _advance(self, point: PointType) -> tuple[PointType, int]:
        length, state = self.binding.target.n, self._bind(point)
        target: Any = self.binding.target
        if self.chain is None or target.n != length:
            chain, defaults = Chain(self.rng), self.binding.left_at_default(state.z, point)
            chain.updates = start_factors(target, state, chain, *defaults)  # type: ignore[arg-type]
            prior = target.log_prior(self.binding.last.w, self.binding.last.loadings)
            if not np.isfinite(prior + state.theta.sum() + state.h.sum()):
                raise SamplingError(
                    "The log density is not finite where the factor model starts. Check the "
                    "priors and any initvals; model.debug() shows the term at fault."
                )
            self._freeze_if_tuned(chain)
            self.chain = chain
        for _ in range(self.sweeps):
            self.chain.sweep(target, state)
        return self.binding.values(state), self.sweeps
