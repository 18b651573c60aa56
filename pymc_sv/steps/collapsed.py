"""The volatility paths that move with a Gaussian block integrated out."""

from itertools import permutations
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import PointType

from pymc_sv.engine.adaptation.learnt import HamiltonianPath
from pymc_sv.engine.chain import Chain
from pymc_sv.engine.gaussian.band import Band, Integrated
from pymc_sv.engine.gaussian.together import Together
from pymc_sv.graph.binding import Binding, Plan
from pymc_sv.graph.coordinates import Coordinates
from pymc_sv.graph.functions import ModelFunction, slope_in_path
from pymc_sv.graph.gaussian import Block
from pymc_sv.graph.model import Reading
from pymc_sv.graph.nodes import UnsupportedModelError, depends_on, like, sources, substitute
from pymc_sv.graph.panel import is_array
from pymc_sv.graph.paths import Path
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.targets.target import State
from pymc_sv.steps.joint import JointSampler

# The paths move one at a time in the first draws of the warm-up, and then once in so many.
_FIRST_DRAWS, _SINGLY_EVERY = 60, 12


class _CollapsedPath(JointSampler):
    """The joint sampler with a block integrated out, which must then be drawn afresh."""

    def __init__(self, vars: Any, block: Block, band: Band, *, model: Any) -> None:
        self._block, self._band = block, band
        super().__init__(vars, model=model)

    def _binding(self, reading: Reading, path: Path, trusts_proofs: bool) -> Binding:
        reading = self._block.reading
        plan = Plan(reading, reading.find_path(path.variables[-1].name), self._block, trusts_proofs)
        return Binding(plan, owns_parameters=True, band=self._band)

    def warning_after(self, stats: dict[str, Any], draws: int) -> None:
        """Leave warnings to the block's step, which reports these rates."""

    def _must_wait(self, state: State) -> bool:
        return False

    @property
    def pseudo(self) -> Floats:
        """The pseudo-observations that it has learnt."""
        assert self.chain is not None
        return next(x for x in self.chain.updates if isinstance(x, HamiltonianPath)).whitened.pseudo


class CollapsedPaths:
    """The paths in a block's terms, if one of them is the variance of a latent shock.

    Attributes
    ----------
    steps : list
        A step for each path. There are none if integrating the block out would gain little.
    """

    def __init__(self, block: Block, band: Band) -> None:
        reading = block.reading
        paths = [x for x in reading.paths if x.node not in (part.node for part in block.parts)]
        latent = sources([x for owner, x in block.terms.items() if owner not in reading.data])
        self.steps: list[_CollapsedPath] = []
        for path in paths if any(x.node in latent for x in paths) else ():
            if depends_on(block.natural_total, [path.node]) and not is_array(path):
                try:
                    name = path.variables[-1].name
                    self.steps.append(_CollapsedPath(name, block, band, model=reading.model))
                except UnsupportedModelError:
                    # A term outside the block needs the kernels, so the path keeps its own step.
                    continue
        self._functions: list[ModelFunction] = []
        if len(self.steps) > 1 and self._are_apart():
            self._compile(block, band)

    def _are_apart(self) -> bool:
        """Tell whether the paths meet in the block's terms alone."""
        bindings = [step.binding for step in self.steps]
        return not any(x.view.terms or x.view.drawn for x in bindings) and all(
            set(other.variables).isdisjoint([*one.variables, *one.context_of_law])
            for one, other in permutations(bindings, 2)
        )

    def _compile(self, block: Block, band: Band) -> None:
        reading, h, total, start = block.reading, pt.dvector("paths"), block.natural_total, 0
        for step in self.steps:
            view, end = step.binding.view, start + step.target.size
            (total,) = substitute([total], view.changes)
            (total,), start = substitute([total], {view.state: like(view.state, h[start:end])}), end
        (total,) = reading.in_values([total])
        own = [x for step in self.steps for x in step.binding.coordinates.variables]
        coordinates = Coordinates(own, self.steps[0].binding.plan.point)
        in_paths, in_block = (slope_in_path(block.names[0], total, x) for x in (h, block.state))
        self._functions = [
            ModelFunction(reading, coordinates, outputs, h, block.state)
            for outputs in ([total, in_block], [in_paths])
        ]
        self._integral = Integrated(band, *self._functions)

    def begin_chain(self, rng: np.random.Generator) -> None:
        """Start the paths' chains."""
        for step in self.steps:
            step.set_rng(rng.spawn(1)[0])
        self._together: Together | None = None
        self._draws = 0

    def advance(self, point: PointType, chain: Chain, statistics: Any) -> PointType:
        """Move the paths and their parameters, and report some ``statistics``."""
        is_early = chain.tuning and self._draws < _FIRST_DRAWS
        if not self._functions or is_early or self._draws % _SINGLY_EVERY == 0:
            for step in self.steps:
                step.tune = chain.tuning
                point, (stats,) = step.step(point)
                for name in stats.keys() & statistics:
                    chain.report(name, stats[name])
        self._draws += 1
        if not self._functions or is_early:
            return point
        for function in self._functions:
            function.bind(point)
        states = [step.binding.bind(point) for step in self.steps]
        if self._together is None:
            targets = [step.target for step in self.steps]
            self._together = Together(targets, states, self._integral.with_slope)
        self._together(states, [step.pseudo for step in self.steps], chain)
        for step, state in zip(self.steps, states, strict=True):
            point = point | step.binding.values(state, chain.generator, point)
        return point
