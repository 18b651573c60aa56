"""Try a target against the model's own density, before a step relies on it.

A proof is a second statement of the model. At a few rough random points, differences of the
target's log density must be those of the model's. Passing proves nothing, so a trial only refuses.
"""

from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import PointType

from pymc_sv.graph.functions import DataWatch, checks_pass, total_of
from pymc_sv.graph.model import Reading
from pymc_sv.graph.nodes import Tensor, UnsupportedModelError, depends_on, evaluate

# Puts rough paths, of the given spread, in a point; returns it and the target's density there.
Roughen = Callable[[PointType, np.random.Generator, float], tuple[PointType, float]]

# Smaller spreads serve where the model has no density at the larger ones.
_SPREADS = (0.4, 0.4, 0.1, 0.1, 0.02, 0.02, 0.001)
_COMPARISONS = 2
# Of the terms' total size. PyTensor holds some constants in single precision.
_TOLERANCE = 3e-7


class Trial:
    """The model's density in the coordinates of a step that moves the ``owned`` value variables.

    ``log_jacobian`` takes the density of the ``paths``' free variables to that of the step's
    state. The terms of ``omitted`` are those that the step integrates out.
    """

    def __init__(
        self,
        reading: Reading,
        owned: Sequence[Tensor],
        paths: Collection[Tensor] = (),
        log_jacobian: Sequence[Tensor] = (),
        omitted: Collection[Tensor] = (),
    ) -> None:
        self._reading, self._owned = reading, {x.name for x in owned}
        declared = dict(reading.log_terms(omitted))
        if changed := [x for x in paths if x not in reading.untransformed]:
            bare = dict(reading.log_terms(set(reading.laws) - set(changed), jacobian=False))
            declared |= {x: bare[x] for x in changed}
        terms = [term for term in declared.values() if depends_on(term, owned)]
        terms += reading.in_values(log_jacobian)
        total = pt.switch(checks_pass(terms), total_of(terms), -np.inf)
        self._outputs = [total, total_of(list(map(abs, terms)))]
        self._watch, self._changes, self._is_pending = DataWatch(reading), 0, False
        self._watch.changed()

    def is_due(self, starts_chain: bool) -> bool:
        """Tell whether new data call for another trial.

        Within one chain it is due ever less often, since the data may change at every draw.
        """
        changed = self._watch.changed()
        self._changes = changed if starts_chain else self._changes + changed
        is_due = (changed and self._changes.bit_count() == 1) or (starts_chain and self._is_pending)
        self._is_pending = (changed or self._is_pending) and not is_due
        return is_due

    def passes(self, start: PointType, roughen: Roughen) -> bool:
        """Compare the densities around a point. A refusal stands until the model is read again."""
        with np.errstate(all="ignore"):
            verdicts = list(zip(range(_COMPARISONS), self._compare(start, roughen), strict=False))
        self._is_pending = not all(agrees for _, agrees in verdicts)
        return not self._is_pending

    def _compare(self, start: PointType, roughen: Roughen) -> Iterator[bool]:
        rng = np.random.default_rng(0)
        for spread in _SPREADS:
            context = _scattered(start, set(start) - self._owned, rng, spread)
            points, found = zip(
                *(
                    roughen(_scattered(context, self._owned, rng, spread), rng, spread)
                    for _ in "ab"
                ),
                strict=True,
            )
            declared, sizes = np.transpose([self._density(point) for point in points])
            if not np.isfinite(declared).all():
                continue
            error, allowed = abs(np.diff(found - declared)[0]), _TOLERANCE * sizes.sum()
            if not error <= allowed:
                # An explosive recursion magnifies rounding, which is no fault of the target.
                nudged = [self._density(_scattered(x, self._owned, rng, 1e-13))[0] for x in points]
                if not 100 * np.abs(nudged - declared).sum() < allowed:
                    continue
            yield error <= allowed

    def _density(self, point: PointType) -> list[np.ndarray]:
        values = self._reading.values.values()
        return evaluate(self._outputs, {x: np.asarray(point[x.name], x.dtype) for x in values})


def _scattered(
    point: PointType, names: Collection[str], rng: np.random.Generator, spread: float
) -> PointType:
    return {
        name: np.asarray(x + spread * rng.standard_normal(np.shape(x)))
        if name in names and np.asarray(x).dtype.kind == "f"
        else x
        for name, x in point.items()
    }


def mismatch(names: object) -> UnsupportedModelError:
    """Return the refusal of a failed trial."""
    return UnsupportedModelError(
        f"The model's own density is not the one that was read from the graph of {names!r}, as "
        "when a distribution has a logp= of its own. Use NUTS, and please report the model."
    )
