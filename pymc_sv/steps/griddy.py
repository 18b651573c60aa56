"""Griddy Gibbs for a bounded scalar."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import PointType
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform
from scipy.special import expit, logit

from pymc_sv.engine.chain import Chain
from pymc_sv.engine.univariate.griddy import GridProposal, midpoints
from pymc_sv.graph.coordinates import Coordinates
from pymc_sv.graph.functions import ModelFunction, total_of
from pymc_sv.graph.model import read
from pymc_sv.graph.nodes import UnsupportedModelError, depends_on
from pymc_sv.options import whole_number
from pymc_sv.steps.base import SweepStep


class GriddyGibbs(SweepStep):
    """Draw a bounded scalar from its conditional density on a grid (Tsay, 2010, section 12.4.3).

    A Metropolis-Hastings test removes the grid's error. It needs no gradient and
    finds every mode that the grid resolves.

    Parameters
    ----------
    vars : tensor
        A scalar with two finite bounds, such as a ``pm.Uniform``, ``pm.Beta`` or
        :class:`SignedBeta`.
    grid : int, default 100
        The number of equal cells between the bounds.
    model, rng
        As for :class:`BlockMH`.
    """

    name = "griddy_gibbs"
    remedy = "Use a finer grid, or narrower bounds."

    def __init__(self, vars: Any, *, grid: int = 100, model: Any = None, rng: Any = None) -> None:
        reading = read(model := pm.modelcontext(model))
        stand_in = reading.find_free(vars)
        variable, value = reading.variables[stand_in], reading.values[stand_in]
        transform = model.rvs_to_transforms[variable]
        two_bounds = isinstance(transform, LogOddsTransform) or (
            isinstance(transform, IntervalTransform)
            and all(bound is not None for bound in transform.args_fn(*variable.owner.inputs))
        )
        if variable.ndim or not two_bounds:
            raise UnsupportedModelError(
                f"'{variable}' is not a scalar with two finite bounds and its default transform. "
                "Use pm.Slice."
            )
        terms = [term for _, term in reading.log_terms() if depends_on(term, [value])]
        self._nodes = midpoints(whole_number("grid", grid, 2))
        self._log_density = ModelFunction(
            reading, Coordinates([value], {value.name: np.zeros(())}), [total_of(terms)]
        )
        super().__init__(model, [value], ["parameter_accept"], 1, rng)

    def _on_unit_interval(self, x: np.ndarray) -> np.ndarray:
        """Return the log density of the variable's place between its bounds."""
        return np.array([self._log_density(np.array([logit(at)])) for at in x]) - np.log(
            x * (1 - x)
        )

    def _advance(self, point: PointType) -> tuple[PointType, int]:
        self.chain = chain = self.chain or Chain(self.rng)
        self._log_density.bind(point)
        name, proposal = (
            self.vars[0].name,
            GridProposal(self._on_unit_interval(self._nodes)[:, None]),
        )
        old, new = expit(np.atleast_1d(point[name])), proposal.draw(chain.generator)
        (log_ratio,) = np.subtract(
            *(self._on_unit_interval(x) - proposal.log_density(x) for x in (new, old))
        )
        accepted = np.log(chain.generator.random()) < log_ratio
        chain.report("parameter_accept", accepted)
        return {name: np.array(logit(new[0]) if accepted else point[name])}, 1
