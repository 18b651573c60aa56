"""The step along the ridge of paths that the likelihood adds up."""

from typing import Any

from pymc.blocking import PointType

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.panel.ridge import RidgeUpdate
from pymc_sv.graph.model import read
from pymc_sv.graph.nodes import UnsupportedModelError
from pymc_sv.graph.ridge import RidgeBinding, member_of, ridge_weights
from pymc_sv.steps.many import ManyPaths


class RidgeMove(ManyPaths):
    """What :func:`sample` adds to the steps of summed paths, each of which holds the others."""

    name = "ridge_move"

    def _statistics(self) -> list[str]:
        return ["other_accept"]

    def _compile(self, variable: Any) -> Any:
        reading = read(self._model)
        members = [member_of(reading, reading.find_path(x)) for x in variable]
        if (weights := ridge_weights(reading, members)) is None:
            raise UnsupportedModelError(f"The model does not add up {variable}. Make new steps.")
        self.binding, self._weights = RidgeBinding(reading, members, True), weights
        return variable

    def _start_many(self, state: Any, point: PointType) -> Chain:
        chain = Chain(self.rng)
        chain.updates = [RidgeUpdate(self.binding.target, state, self._weights)]
        return chain
