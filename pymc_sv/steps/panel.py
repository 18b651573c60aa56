"""The joint sampler on many paths at once."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import PointType
from pymc.exceptions import SamplingError

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.panel.start import start_lanes
from pymc_sv.engine.target import State
from pymc_sv.graph.model import read
from pymc_sv.graph.panel import read_member
from pymc_sv.graph.panel_binding import PanelBinding
from pymc_sv.kernels.layout import LOG_PRIOR
from pymc_sv.options import choice
from pymc_sv.steps.base import SweepStep
from pymc_sv.steps.joint import JointSampler


class PanelSampler(JointSampler):
    """What :class:`JointSampler` makes of an array of paths, or of a list of them."""

    binding: Any

    def __init__(
        self,
        vars: Any,
        *,
        parameters: str | None = "whitened",
        sweeps: int | None = None,
        model: Any = None,
        rng: Any = None,
    ) -> None:
        self.parameters = choice("parameters", parameters, ("whitened", None))
        self._model = pm.modelcontext(model)
        self._path_name = self._compile(vars)
        panel = self.binding.target
        present = {"parameter_accept": panel.local.size, "shared_accept": panel.shared.size}
        statistics = [
            "path_accept",
            *(name for name, size in present.items() if size),
            "n_leapfrog",
        ]
        sweeps = (3 if panel.errors.has_scales else 1) if sweeps is None else sweeps
        SweepStep.__init__(self, self._model, self.binding.variables, statistics, sweeps, rng)

    def _compile(self, variable: Any) -> Any:
        reading = read(self._model)
        given = variable if isinstance(variable, list | tuple) else [variable]
        members = [read_member(reading, x) for x in dict.fromkeys(map(reading.find_path, given))]
        self.binding = PanelBinding(reading, members, self.parameters is not None)
        return [x.path.variables[-1].name for x in members]

    def _advance(self, point: PointType) -> tuple[PointType, int]:
        length, state = self.binding.target.n, self._bind(point)
        panel = self.binding.target
        if self.chain is None or panel.n != length:
            self.chain = self._start(state)
        for _ in range(self.sweeps):
            panel.enter(state, self.chain)
            self.chain.sweep(panel, state)
            panel.leave(state)
        return self.binding.values(state, self.chain.generator, point), self.sweeps

    def _start(self, state: State) -> Chain:
        panel, chain = self.binding.target, Chain(self.rng)
        lanes, shared = start_lanes(panel, state, chain, self.binding.left_at_default(state.z))
        values = panel.follow(np.empty(state.h.shape), state.h, lanes.sites, state.theta, True)
        if (faulty := np.flatnonzero(~np.isfinite(values + state.theta[:, LOG_PRIOR]))).size:
            raise SamplingError(
                f"The log density is not finite where series {faulty[0]} of '{self.vars[0].name}' "
                "starts. Check that the priors keep |phi| < 1, sigma > 0, |rho| < 1 and nu > 2 at "
                "their centres, and any initvals; model.debug() shows the term at fault."
            )
        chain.updates = [lanes, shared] if shared else [lanes]
        self._freeze_if_tuned(chain)
        return chain
