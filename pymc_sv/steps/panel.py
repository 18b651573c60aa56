"""The joint sampler on many paths at once."""

from typing import Any

import numpy as np
from pymc.blocking import PointType
from pymc.exceptions import SamplingError

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.panel.start import start_panel
from pymc_sv.graph.model import read
from pymc_sv.graph.panel import read_member
from pymc_sv.graph.panel_binding import PanelBinding
from pymc_sv.kernels.targets.layout import LOG_PRIOR
from pymc_sv.kernels.targets.panel import PanelState
from pymc_sv.steps.many import ManyPaths


class PanelSweeps(ManyPaths):
    """The binding and the chain of an array of paths, or of a list of them."""

    def _statistics(self) -> list[str]:
        panel = self.binding.target
        present = {"parameter_accept": panel.local.size, "shared_accept": panel.shared.size}
        return ["path_accept", *(name for name, size in present.items() if size), "n_leapfrog"]

    def _usual_sweeps(self) -> int:
        return 2 if self.binding.target.errors.has_scales else 1

    def _compile(self, variable: Any) -> Any:
        reading = read(self._model)
        given = variable if isinstance(variable, list | tuple) else [variable]
        members = [read_member(reading, x) for x in dict.fromkeys(map(reading.find_path, given))]
        self.binding = PanelBinding(reading, members, self.parameters is not None)
        return [x.path.variables[-1].name for x in members]

    def _start_many(self, state: PanelState, point: PointType) -> Chain:
        panel, chain = self.binding.target, Chain(self.rng)
        each, sweep = start_panel(panel, state, chain, self.binding.left_at_default(state.z))
        each.whitening.follow(panel, np.empty(state.paths.shape), state.paths, state.thetas, True)
        values = each.whitening.values + state.thetas[:, LOG_PRIOR]
        if (faulty := np.flatnonzero(~np.isfinite(values))).size:
            raise SamplingError(
                f"The log density is not finite where series {faulty[0]} of '{self.vars[0].name}' "
                "starts. Check that the priors keep |phi| < 1, sigma > 0, |rho| < 1 and nu > 2 at "
                "their centres, and any initvals; model.debug() shows the term at fault."
            )
        chain.updates = [sweep]
        return chain
