"""Find paths that the rest of a model sees through their sum, and compile that ridge's target.

Probes find it, so the move along it is tested on the model's own terms.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import PointType

from pymc_sv.graph.functions import ModelFunction, total_of
from pymc_sv.graph.model import Reading
from pymc_sv.graph.nodes import (
    Tensor,
    UnsupportedModelError,
    depends_on,
    evaluate,
    like,
    substitute,
)
from pymc_sv.graph.observations import Coordinate, best_link, likely_coordinate
from pymc_sv.graph.panel import Member, is_array, point_values, read_member
from pymc_sv.graph.panel_binding import PanelBinding
from pymc_sv.graph.paths import Path
from pymc_sv.kernels.jit import Floats

# How far the other paths fall as the first rises by one: either may be a log sd.
_RATIOS = (1.0, 2.0, 0.5, -1.0)


def member_of(reading: Reading, path: Path) -> Member:
    """Return a path without its returns, in the coordinate in which the likelihood sees it."""
    if is_array(path):
        try:
            coordinate = read_member(reading, path).coordinate
        except UnsupportedModelError:
            coordinate = Coordinate()
        return Member(path, reading.length(path.node, 1 - path.axis), coordinate)
    link = best_link(reading, path)
    return Member(path, 1, link.coordinate if link else likely_coordinate(reading, path))


def _on_series(reading: Reading, members: Sequence[Member], series: Tensor) -> Tensor:
    """Return the total of the other terms that involve some paths, given their states."""
    changes: dict[Tensor, Tensor] = {}
    ends = np.cumsum([0, *(x.width for x in members)])
    for member, start, end in zip(members, ends, ends[1:], strict=False):
        for x, value in member.free_values(series[start:end]).items():
            changes[reading.values[x]] = like(reading.values[x], reading.in_values([value])[0])
    terms = reading.log_terms(skip=[x for member in members for x in member.path.variables])
    return substitute([total_of([x for _, x in terms if depends_on(x, changes)])], changes)[0]


def ridge_weights(reading: Reading, members: Sequence[Member]) -> Floats | None:
    """Return by how much each series can move with the first, unseen; None if they cannot."""
    series, rng = pt.dmatrix("series"), np.random.default_rng(0)
    total, path = _on_series(reading, members, series), members[0].path
    paths = 0.3 * rng.standard_normal((sum(x.width for x in members), *reading.shape(path.node)))
    given = point_values(reading, reading.initial_point())
    given |= {x: np.asarray(value + 0.1) for x, value in given.items() if x.dtype == "float64"}

    def value(x: Floats) -> Any:
        with np.errstate(all="ignore"):
            return evaluate([total], given | {series: x})[0]

    present, change = value(paths), rng.standard_normal(paths.shape[1])
    for ratio in _RATIOS if np.isfinite(present) else ():
        weights = np.append(1.0, np.full(len(paths) - 1, -ratio))
        if np.isclose(value(paths + np.outer(weights, change)), present, 1e-7, 0):
            return weights
    return None


def find_ridges(reading: Reading, taken: Collection[str]) -> list[list[Path]]:
    """List groups with a ridge, a single path first. The variables named are left out."""
    paths = [
        x
        for x in reading.paths
        if x.dynamics is not None
        and not (x.recipe and x.recipe.kernel)
        and set(x.variables) <= set(reading.untransformed)
        and x.variables[-1].name not in taken
    ]
    terms = [*(reading.laws[y] for y in reading.data), *reading.terms]
    met = [[x for x in paths if depends_on(term, [x.node])] for term in terms if paths[1:]]
    found: dict[frozenset[Path], list[Path]] = {}
    for path in (x for x in paths if not is_array(x)):
        others = [
            x
            for x in dict.fromkeys(x for group in met if path in group for x in group)
            if x is not path and reading.shape(x.node)[x.axis] == reading.shape(path.node)[0]
        ]
        for group in [others, *([x] for x in others if others[1:])] if others else ():
            members = [member_of(reading, x) for x in (path, *group)]
            if ridge_weights(reading, members) is not None:
                found.setdefault(frozenset([path, *group]), [path, *group])
                if group is others:
                    break
    return list(found.values())


class RidgeBinding(PanelBinding):
    """A panel of the paths' priors, and the model's other terms in those paths."""

    def _other_terms(self, terms: list[tuple[Any, Tensor]]) -> list[Tensor]:
        return [x for _, x in terms if not depends_on(x, self._own)]

    def _compile(self, has_profiles: bool) -> None:
        super()._compile(has_profiles)
        total = _on_series(self.reading, self.members, series := pt.dmatrix("series"))
        self._functions.append(ModelFunction(self.reading, self.coordinates, [total], series))
        self.target.other_terms = self._functions[-1]

    def _density(self, point: PointType) -> float:
        state = self.bind(point)
        return self.target.declared_density(state) + self.target.other_terms(state.z, state.paths)
