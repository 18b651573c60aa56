"""A model from the point of view of one path, as expressions in a state and the value variables.

The *state* is the path in the coordinate in which the likelihood sees it. Every term of the
model's log density falls in one of five classes: the path's own prior; the linked returns;
variables that are drawn afterwards; other terms that involve the state; and the rest.
Nothing is dropped, which is what lets a step target the declared posterior.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_sv.graph.correlated import log_determinant
from pymc_sv.graph.functions import total_of
from pymc_sv.graph.model import Reading
from pymc_sv.graph.nodes import (
    Tensor,
    UnsupportedModelError,
    depends_on,
    like,
    op_of,
    sources,
    substitute,
)
from pymc_sv.graph.observations import Coordinate, Link, likely_coordinate
from pymc_sv.graph.paths import Conditional, Path
from pymc_sv.graph.square_root import square_root_law
from pymc_sv.kernels.targets.layout import LOG_PRIOR, SHAPES, SIGMA

_ELEMENTWISE_TRANSFORMS = ("log", "interval", "logodds", "log_exp_m1")


class Viewpoint:
    """The expressions that a step on one path compiles.

    Attributes
    ----------
    state
        The input for the state: flat, with components running fastest.
    own
        The value variables that the state determines.
    scales
        The value variable log lambda, if the linked returns keep one in the model.
    drawn
        The variables that depend on the path, and on which nothing depends, such as imputed
        returns. They are integrated out while the path moves.
    terms, others
        The terms that involve the state, by name, and those that do not.
    """

    # Larger variables are left to NUTS: first those of the dynamics, then those of other terms.
    most_elements = 100, 4

    def __init__(
        self,
        reading: Reading,
        path: Path,
        link: Link | None,
        skip: Sequence[Any] = (),
        trusts_path: bool = True,
    ) -> None:
        self._trusts_path = trusts_path
        self.reading, self.path, self.link, self._skip = reading, path, link, skip
        self.own, self.state = [reading.values[x] for x in path.variables], pt.dvector("state")
        self.h = self._lay_out()
        natural = path.free_values(self.h)
        self.changes = natural | {path.node: like(path.node, pt.moveaxis(self.h, 0, path.axis))}
        self.free_values = self.in_state([self._as_value(*item) for item in natural.items()])
        self.scales = self._scales()
        self._classify()
        self.require_free_of_state("Its coefficients", self.coordinate[:2])

    def _lay_out(self) -> Tensor:
        """Choose the coordinate, and return the path in terms of the state, with time first."""
        path, link = self.path, self.link
        self.transform = self._checked_transform()
        self.coordinate = link.coordinate if link else likely_coordinate(self.reading, path)
        self.width = path.lags[0].type.shape[0] if path.is_summed else 1
        return self.coordinate.path(
            self.state.reshape((-1, self.width)) if path.is_summed else self.state
        )

    def length(self, point: Any) -> int:
        """Return the number of times."""
        *starts, last = (np.shape(point[x.name]) for x in self.own)
        return len(starts) + last[0]

    def _checked_transform(self) -> Any:
        path, reading = self.path, self.reading
        if path.node.ndim != 1 and not path.is_summed:
            raise UnsupportedModelError(f"'{path.name}' holds several paths. Use sv.JointSampler.")
        transform = reading.model.rvs_to_transforms[reading.variables[path.variables[-1]]]
        if transform is not None and (path.recipe or transform.name not in _ELEMENTWISE_TRANSFORMS):
            raise UnsupportedModelError(
                f"'{path.name}' has a transform. Declare it without one, or leave it to NUTS."
            )
        return transform

    def _as_value(self, variable: Tensor, natural: Tensor) -> Tensor:
        if self.transform is None:
            return natural
        return self.transform.forward(natural, *self.reading.laws[variable].owner.inputs)

    def in_state(self, expressions: list[Any]) -> list[Tensor]:
        """Put expressions in the stand-ins in terms of the state and the other value variables."""
        changed = substitute(list(map(pt.as_tensor, expressions)), self.changes)
        return self._without_own(self.reading.in_values(changed))

    def _without_own(self, expressions: list[Tensor]) -> list[Tensor]:
        if not hasattr(self, "free_values"):
            return expressions
        changes = {x: like(x, value) for x, value in zip(self.own, self.free_values, strict=True)}
        return substitute(expressions, changes)

    def require_free_of_state(self, what: str, expressions: Any) -> list[Tensor]:
        """Convert expressions that must not involve the path."""
        converted = self.in_state(list(expressions))
        if self.state in sources(converted):
            raise UnsupportedModelError(
                f"'{self.path.name}' is circular: {what.lower()} depend on the path itself. Use "
                "NUTS on this model."
            )
        return self.without_state(converted)

    def _scales(self) -> Tensor | None:
        latent = self.link.observation.scales if self.link else None
        if latent is None:
            return None
        model, variable = self.reading.model, self.reading.variables.get(latent)
        if (
            latent not in self.reading.values
            or getattr(model.rvs_to_transforms[variable], "name", None) != "log"
        ):
            raise UnsupportedModelError(
                f"'{latent}' is no longer as declared. Use NUTS on this model."
            )
        return self.reading.values[latent]

    def _classify(self) -> None:
        reading, path, link = self.reading, self.path, self.link
        handled = [*path.variables, *([link.observed, link.observation.scales] if link else [])]
        declared = reading.log_terms(skip=[*handled, *self._skip])
        self.drawn = [
            x
            for x, term in declared
            if x in reading.free
            and depends_on(term, self.own)
            and reading.can_be_drawn_last(x, [other for y, other in declared if y is not x])
        ]
        self.terms: list[tuple[str, Tensor]] = []
        self.others: list[Tensor] = []
        self.term_values: list[Tensor] = []
        self.data_terms: list[Tensor] = []
        if link and link.observation.other_terms:
            self.data_terms = reading.in_values([link.observation.other_terms(link.observed)])
            self.others += self.data_terms
        for owner, term in declared:
            if self.scales is not None and depends_on(term, [self.scales]):
                raise UnsupportedModelError(
                    f"'{owner.name}' depends on '{self.scales.name}'. Use NUTS on this model."
                )
            if not depends_on(term, self.own):
                self.others.append(term)
            elif owner not in self.drawn:
                self.terms.append((owner.name, self._in_state_directly(owner, term)))
                self.term_values += [reading.values[owner]] if owner in reading.values else []

    def _in_state_directly(self, owner: Any, term: Tensor) -> Tensor:
        """Rebuild a term on the state, so that it need not run the recursion back and forth."""
        reading = self.reading
        if not self.path.is_expression and self.transform is None:
            return self._without_own([term])[0]
        if owner not in reading.laws:
            return self.in_state([reading.terms[reading.model.potentials.index(owner)]])[0]
        law = reading.laws[owner]
        is_plain = owner in reading.data or owner in reading.untransformed
        if not is_plain or type(op_of(law)).__name__ == "PartialObservedRV":
            return self._without_own([term])[0]
        law, value = self.in_state([law, owner])
        return self._without_own([pm.logp(law, value, warn_rvs=False)])[0]

    @cached_property
    def kind(self) -> str:
        """The kind of density that serves the path."""
        path = self.path
        if not (self._trusts_path or path.is_summed):
            return "graph"
        if path.recipe and path.recipe.kernel:
            return path.recipe.kernel[0]
        if self.transform is None and self.coordinate.is_root and square_root_law(path):
            return "square_root"
        if self.transform is not None or not path.is_linear:
            return "graph"
        if not path.is_normal:
            return "graph" if path.first_student is None else "student"
        return "tabled" if path.dynamics is None else "first_order"

    @property
    def is_short(self) -> bool:
        """Whether the path is linear and alike at all later times, so theta holds its table."""
        return self.kind in ("tabled", "student") and not self.path.moving

    def theta(self) -> tuple[list[Tensor], list[Tensor], Tensor]:
        """Return the dynamics, rho and shape; any further tables; and a term of the log prior."""
        path, valid = self.path, self.coordinate.valid
        observation = self.link.observation if self.link else None
        rho = pt.zeros(()) if observation is None or observation.rho is None else observation.rho
        conditions, extra, tables = list(valid), pt.zeros(()), []
        if self.kind == "first_order":
            dynamics, sign, conditions = self.coordinate.first_order(path)
            rho = rho * sign
        elif self.kind == "state_dependent":
            dynamics = list(path.recipe.kernel[1])  # type: ignore[index, union-attr]
        else:
            dynamics = self._rough_dynamics()
        if self.kind == "banded":
            tables = [*path.recipe.kernel[1], pt.zeros(self.width) + rho]  # type: ignore[index, union-attr]
        if self.kind == "student":
            tables = [path.steady.law.nu]
        if self.is_short:
            drift, sd, slopes = self._tables(pt.zeros(len(path.heads) + 1, "float64"))
            tables += [drift, sd, slopes.T, rho]
        if self.kind == "square_root":
            tables = square_root_law(path) or []
            tables += self.coordinate.law(*tables[-2:])[:2]
        if conditions:
            extra = pt.switch(pt.all([pt.all(x) for x in conditions]), extra, -np.inf)
        shape = [*(observation.shape if observation else ()), *[0.0] * SHAPES][:SHAPES]
        scalars = [*dynamics, rho.sum(), *shape]
        *converted, extra = self.require_free_of_state("Its parameters", [*scalars, *tables, extra])
        return (
            [x.astype("float64").sum() for x in converted[:LOG_PRIOR]],
            converted[LOG_PRIOR:],
            extra,
        )

    def _rough_dynamics(self) -> list[Tensor]:
        """Return an AR(1) like the path's first component, which only shapes proposals."""
        path, (shift, slope, *_) = self.path, self.coordinate
        changes = {x: like(x, 1.0) for x in path.lags}
        for x in path.moving:
            variable, axis, _ = path.rows.leaves[x]
            changes[x] = like(x, variable.take(-1, axis))
        phi = pt.add(0.0, *(path.slope(path.steady, j + 1) for j in range(len(path.lags))))
        parts = substitute(
            [path.steady.location - phi, phi, abs(slope * path.steady.scale)], changes
        )
        drift, phi, sigma = (pt.atleast_1d(pt.switch(abs(x) < np.inf, x, 1.0))[0] for x in parts)
        return [slope * drift + shift * (1 - phi), phi, sigma, pt.zeros(()), pt.ones(())]

    def path_inputs(self) -> list[Tensor]:
        """Return the expressions that the path's law involves."""
        path = self.path
        parts = [x for c in path.conditionals for x in (c.location, c.scale, *c.draw.parameters)]
        parts += [path.rows.leaves[x].variable for x in path.moving]
        parts += [self.reading.laws[x] for x in path.variables]
        return self.reading.in_values(parts)

    def tables(self) -> list[Tensor]:
        """Return the drift, the signed sd and the slopes of the state's law, linearised at it."""
        return self.in_state(self._tables(self.state))

    def _tables(self, state: Tensor) -> list[Tensor]:
        path, h, widening = self.path, self.coordinate.path(state), self.kind == "graph"
        mean, sd, gain = self.coordinate.law(
            path.along(lambda c: c.location, h), path.along(lambda c: _spread(c, widening), h)
        )

        def lagged(x: Tensor, lag: int) -> Tensor:
            return pt.concatenate([pt.zeros(lag), x[:-lag]])

        stretch = self.coordinate.stretch(state)
        slopes = [
            gain * path.along(partial(path.slope, lag=j), h) * lagged(stretch, j)
            for j in range(1, len(path.lags) + 1)
        ]
        drift = mean - sum(x * lagged(state, j) for j, x in enumerate(slopes, 1))
        return [drift, sd, pt.stack(slopes)]

    def path_density(self, shocks: Tensor, observed: Tensor) -> Tensor:
        """Return the model's own log density of the state, given the returns' shocks."""
        path, reading = self.path, self.reading
        skipped = set(reading.laws) - set(path.variables)
        declared = reading.log_terms(skipped, jacobian=False)[: len(path.variables)]
        total = path.log_jacobian(self.h) + pt.log(abs(self.coordinate.stretch(self.state))).sum()
        if self.link and (rho := self.link.observation.rho) is not None:
            eta = path.noise(self.h)[1:]
            given = (eta - rho * shocks[:-1]) ** 2 / (1 - rho**2) + pt.log1p(-(rho**2))
            total += 0.5 * (observed[:-1] * (eta**2 - given)).sum()
        own = self._without_own([term for _, term in declared])
        return total_of(own) + self.in_state([total])[0]

    def profiles(self) -> tuple[Tensor | None, Tensor | None]:
        """Return the linked returns' mean, and their offset or else their whole log variance."""
        if self.link is None:
            return None, None
        observation = self.link.observation
        mean, log_variance = self.in_state([observation.mean, observation.log_variance])
        if self.link.is_affine:
            (log_variance,) = self.without_state([log_variance])
        if not depends_on(mean, [self.state]):
            (mean,) = self.without_state([mean])
        return mean.astype("float64"), log_variance if self.link.has_offset else None

    def without_state(self, expressions: list[Tensor], value: float = 0.0) -> list[Tensor]:
        """Set the state to a constant. The model's own values lend it their shape."""
        constant = like(self.state, pt.full(sum(x.size for x in self.own), value))
        return substitute(expressions, {self.state: constant})

    def to_state(self) -> Tensor:
        """Return the state in terms of the model's own value variables."""
        return self.reading.in_values(
            [self.coordinate.state(pt.moveaxis(self.path.node, self.path.axis, 0)).ravel()]
        )[0]


class CorrelatedView(Viewpoint):
    """That of correlated paths. Each element counts as a time, and every likelihood is a term."""

    path: Any
    kind = "correlated"

    def _lay_out(self) -> Tensor:
        self.coordinate, self.width, self.transform = Coordinate(), 1, None
        self.most_elements = (count := self.path.shape[1]) ** 2, max(count, 4)
        return self.state.reshape(self.path.shape)

    def length(self, point: Any) -> int:
        """Return the number of elements."""
        return int(np.prod(self.path.shape))

    def theta(self) -> tuple[list[Tensor], list[Tensor], Tensor]:
        """Return no scalars of note, each row's quadratic form, and the constant of those."""
        laws, tables, extra = self.path.laws, [], 0.0
        for t, law in enumerate(laws):
            inverse = pt.linalg.inv(law.root)
            form, offset = (
                pt.concatenate([-inverse @ law.slopes, inverse], axis=1),
                inverse @ law.drift,
            )
            tables += [form.T @ form, offset @ form]
            count = 1 if law is not laws[-1] else self.path.shape[0] - t
            extra -= count * (log_determinant(law.root) + offset @ offset / 2)
        *tables, extra = self.require_free_of_state("Its parameters", [*tables, extra])
        return list(pt.constant(np.eye(LOG_PRIOR)[SIGMA])), tables, extra


def _spread(conditional: Conditional, widens: bool) -> Tensor:
    """Return the signed sd of a Gaussian like the conditional; NaN if its scale is not valid."""
    law = conditional.law
    widening = pt.sqrt((law.nu + 3) / (law.nu + 1)) if widens and law.nu is not None else 1.0
    return pt.switch(law.scale > 0, conditional.scale * widening, np.nan)
