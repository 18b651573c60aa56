"""The base of the joint sampler's forms for many paths, which share only its name and options."""

from typing import Any, ClassVar

import pymc as pm
from pymc.blocking import PointType

from pymc_sv.engine.chain import Chain
from pymc_sv.options import choice
from pymc_sv.steps.base import SweepStep
from pymc_sv.steps.path_step import PathStep


class ManyPaths(PathStep):
    """A subclass supplies the binding, the statistics and the start of a chain."""

    binding: Any
    parameter_choices: ClassVar[tuple[str | None, ...]] = ("whitened", None)

    def __init__(
        self,
        vars: Any,
        *,
        parameters: str | None = "whitened",
        sweeps: int | None = None,
        model: Any = None,
        rng: Any = None,
    ) -> None:
        self.parameters = choice("parameters", parameters, self.parameter_choices)
        self._model = pm.modelcontext(model)
        self._path_name = self._compile(vars)
        sweeps = self._usual_sweeps() if sweeps is None else sweeps
        statistics = self._statistics()
        SweepStep.__init__(self, self._model, self.binding.variables, statistics, sweeps, rng)

    def _usual_sweeps(self) -> int:
        return 1

    def _start_many(self, state: Any, point: PointType) -> Chain:
        """Move the state to its start, and return a chain."""
        raise NotImplementedError

    def _advance(self, point: PointType) -> tuple[PointType, int]:
        length, state = self.binding.target.n, self._bind(point)
        if self.chain is None or self.binding.target.n != length:
            self.chain = chain = self._start_many(state, point)
            self._freeze_if_tuned(chain)
        self.chain.sweep(self.binding.target, state, self.sweeps)
        return self.binding.values(state), self.sweeps
