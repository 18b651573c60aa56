"""Prove that paths are the series of a panel, and compile its target.

Each series is a Gaussian AR(1) under one series of returns that the kernels can evaluate, and no
other term of the model involves it. A member of a panel is an array of paths, or a single one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import PointType

from pymc_sv.engine.errors import Errors
from pymc_sv.graph.algebra import Algebra
from pymc_sv.graph.model import Reading
from pymc_sv.graph.nodes import (
    Tensor,
    UnsupportedModelError,
    depends_on,
    is_free_input,
    like,
    sources,
    substitute,
)
from pymc_sv.graph.observations import Coordinate, Observation, View, observation_of
from pymc_sv.graph.paths import Path
from pymc_sv.graph.rows import At, Rows
from pymc_sv.kernels.targets.layout import EXTRAS, TAIL


class Member(NamedTuple):
    """Paths, and the returns that see them.

    Attributes
    ----------
    axis
        The time axis of the returns.
    mean
        Their mean if it is constant in time and there is no offset; else None.
    fixed
        The expressions behind an offset or any other mean, which the step cannot move.
    """

    path: Path
    width: int
    coordinate: Coordinate
    observed: Tensor | None = None
    observation: Observation | None = None
    axis: int = 0
    mean: Tensor | None = None
    fixed: Sequence[Tensor] = ()

    @property
    def errors(self) -> Errors:
        """The law of the errors."""
        return self.observation.errors if self.observation else Errors.NORMAL

    @property
    def handled(self) -> list[Tensor]:
        """The variables whose terms the kernels evaluate."""
        seen = [self.observed, self.observation.scales] if self.observation else []
        return [*self.path.variables, *(x for x in seen if x is not None)]

    def columns(self) -> tuple[list[Tensor], Tensor]:
        """Return the columns of theta, with zero for the priors; and where they are valid."""
        (dynamics, sign, conditions), seen = (
            self.coordinate.first_order(self.path),
            self.observation,
        )
        rho = 0.0 if seen is None or seen.rho is None else seen.rho * sign
        parts = [
            *dynamics,
            rho,
            seen.tail if seen else 0.0,
            *[0.0] * (EXTRAS - TAIL - 1),
            0.0 if self.mean is None else self.mean,
        ]
        valid = pt.ones(self.width, bool)
        for condition in conditions:
            valid &= condition
        return [pt.zeros(self.width) + pt.as_tensor(x).astype("float64") for x in parts], valid

    def by_series(self, x: Tensor, axis: int) -> Tensor:
        """Put the series first and time last."""
        return pt.atleast_2d(pt.moveaxis(x, axis, -1))

    def profiles(self) -> list[Tensor]:
        """Return the mean and the offset that theta leaves out, by series and time."""
        assert self.observation is not None and self.observed is not None
        state = self.coordinate.state(pt.moveaxis(self.path.node, self.path.axis, 0)).T
        whole = (pt.zeros_like(self.observed) + x for x in self.observation[:2])
        log_variance, mean = (self.by_series(x, self.axis) for x in whole)
        return [mean if self.mean is None else 0 * mean, log_variance - state]

    def free_values(self, series: Tensor) -> dict[Tensor, Tensor]:
        """Return the free variables that give the series."""
        return self.path.free_values(
            self.coordinate.path(series.T if self.path.node.ndim == 2 else series[0])
        )


def is_array(path: Path) -> bool:
    """Tell whether a path is an array of separate paths."""
    return path.node.ndim > 1 and not path.is_summed


def read_member(reading: Reading, path: Path) -> Member:
    """Read a path as series, or say why it cannot be."""
    name, shape = path.name, reading.shape(path.node)
    instead = "Declare one path per series, and each gets the joint sampler."
    is_plain = not (path.recipe and path.recipe.kernel) and set(path.variables) <= set(
        reading.untransformed
    )
    if path.node.ndim > 2 or path.dynamics is None or not is_plain:
        raise UnsupportedModelError(
            f"'{name}' is not a table of Gaussian first-order paths that are alike at all times. "
            + instead
        )
    count = reading.length(path.node, 1 - path.axis) if len(shape) == 2 else 1
    own = {path.node, *path.variables}
    users = [x for x, law in reading.laws.items() if x not in own and depends_on(law, own)]
    member: Member | None = Member(path, count, Coordinate())
    if users:
        member = _linked(reading, member, users[0]) if users[0] in reading.data else None
    in_terms = [
        x
        for x, y in zip(reading.model.potentials, reading.terms, strict=True)
        if depends_on(y, own)
    ]
    if member is None or len(users) > 1 or in_terms:
        raise UnsupportedModelError(
            "Many paths at once need each to be the log variance of one series alone, under "
            "pm.Normal, pm.StudentT, or sv.Returns without skew or zero_chance, but "
            f"'{name}' enters {[x.name for x in (*users, *in_terms)]}. Gaps can be NaN in "
            f"sv.Returns. {instead}"
        )
    return member


def _linked(reading: Reading, member: Any, observed: Tensor) -> Member | None:
    path, seen = member.path, observation_of(reading.laws[observed])
    if seen is None or seen.warp or seen.other_terms:
        return None
    if not observed.ndim == seen.log_variance.ndim == path.node.ndim:
        return None
    own, settings = [path.node, *path.variables], [seen.tail, seen.threshold, seen.mean]
    if not sources(settings + [seen.rho] * (seen.rho is not None)).isdisjoint(own):
        return None
    if any(map(is_free_input, sources([seen.threshold]))):
        return None
    for axis in range(observed.ndim):
        view = View(reading, path, seen.log_variance, axis)
        if view.leaf is None or view.rows.leaves[view.leaf].at != At():
            continue
        parts, tail = (
            view.split(view.algebra(view.row)),
            _constant(reading, seen.tail, observed, axis),
        )
        sizes = np.roll(reading.data_values(observed).shape, -axis)
        if parts is None or tail is None or sizes[1:].prod() != member.width:
            continue
        if reading.shape(seen.log_variance)[axis] != reading.shape(path.node)[path.axis]:
            continue
        signs = substitute(view.algebra.positive, {view.leaf: like(view.leaf, 0.0)})
        has_offset = bool(parts[2]) or not sources(signs).isdisjoint(view.moving)
        mean = None if has_offset else _constant(reading, seen.mean, observed, axis)
        fixed = [seen.mean] if mean is None else []
        if has_offset:
            others = [view.rows.leaves[x].variable for x in view.moving if x is not view.leaf]
            fixed += [view.algebra.expression(parts[2]), *signs, *others]
        coordinate = view.coordinate(*parts[:2], [] if has_offset else [x > 0 for x in signs])
        seen = seen._replace(tail=tail)
        return Member(path, member.width, coordinate, observed, seen, axis, mean, fixed)
    return None


def _constant(reading: Reading, expression: Tensor, observed: Tensor, axis: int) -> Tensor | None:
    """Return the row of an expression, if it is the same at all times."""
    rows = Rows(reading, reading.path_nodes)
    row = rows(pt.shape_padleft(expression, observed.ndim - expression.ndim), axis)
    algebra = Algebra(rows)
    form, moving = algebra(row), [x for x, leaf in rows.leaves.items() if not leaf.at.fixed]
    if algebra.involves(form, moving):
        return None
    return algebra.expression(form)


def _plain_member(reading: Reading, path: Path) -> Member | None:
    """Read a single path as a series, if that leaves nothing of it to other steps."""
    try:
        member = read_member(reading, path)
    except UnsupportedModelError:
        return None
    latent = {x for other in reading.paths for x in other.variables}
    is_plain = member.observation and not member.fixed and not is_array(path)
    return member if is_plain and sources(member.columns()[0]).isdisjoint(latent) else None


def panels_of(reading: Reading, paths: Sequence[Path]) -> list[list[Path]]:
    """Group single paths that can be series together, and need no other step for their means."""
    groups: dict[Any, list[Path]] = {}
    for path in paths:
        member = _plain_member(reading, path) if len(paths) > 1 else None
        key = (member.errors, reading.shape(path.node)) if member else path
        groups.setdefault(key, []).append(path)
    return list(groups.values())


def point_values(reading: Reading, point: PointType) -> dict[Tensor, np.ndarray]:
    """Return a point by value variable."""
    return {x: np.asarray(point[x.name]) for x in reading.values.values()}
