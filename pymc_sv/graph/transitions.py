"""Potentials that are the steps of a flat vector, such as a trend written through its differences.

Row t of such a Potential is a quadratic in the vector's newest element, so it gives that element a
normal law. That continues the model only if the row's integral is one constant, which the
simulator checks on the very draws that it continues.
"""

from typing import NamedTuple

import numpy as np
from pymc.distributions.continuous import FlatRV

from pymc_sv.graph.affine import QUADRATIC, degree
from pymc_sv.graph.model import Reading
from pymc_sv.graph.nodes import Tensor, UnsupportedModelError, depends_on, op_of, sources
from pymc_sv.graph.rows import LateRows, Rows
from pymc_sv.graph.series import latent_series
from pymc_sv.graph.support import summands


class Transition(NamedTuple):
    """A Potential's row t, and its input for element ``t + lead`` of the vector."""

    row: Tensor
    newest: Tensor
    lead: int
    rows: Rows


def transitions(reading: Reading) -> dict[Tensor, Transition]:
    """Read the Potentials that involve a time-long variable; refuse one that is no transition."""
    latent, found = latent_series(reading), dict[Tensor, Transition]()
    flat = [x for x in reading.untransformed if isinstance(op_of(reading.laws[x]), FlatRV)]
    flat = [x for x in flat if x.ndim == 1 and x not in latent]
    spoilt = set()
    for potential, term in zip(reading.model.potentials, reading.terms, strict=True):
        behind, is_read = sources([term]), False
        for variable in [x for x in flat if x in behind][:1]:
            series = latent | {variable}
            parts = [x for x in summands(term, variable) if not _is_start(reading, x, series)]
            steps = [_transition(reading, x, variable) for x in parts]
            is_read = all(steps) and len(steps) + (variable in found) <= 1
            if steps and steps[0]:
                found[variable] = steps[0]
        if not is_read:
            spoilt |= behind
            for x in behind & latent:
                raise UnsupportedModelError(
                    f"The Potential '{potential}' involves '{x}', and does not say what it would "
                    "be after the sample. Write it as an observed variable, or as the path's law."
                )
    lengths = {len(np.atleast_1d(reading.data_values(y))) for y in reading.data}
    return {
        x: step for x, step in found.items() if x not in spoilt and reading.shape(x)[0] in lengths
    }


def _is_start(reading: Reading, part: Tensor, series: set[Tensor]) -> bool:
    """Tell whether a term involves the first values alone, as their prior does."""
    rows = Rows(reading, reading.path_nodes)
    plain = rows.static(part)
    firsts = {x for x, leaf in rows.leaves.items() if leaf.at.fixed and leaf.at.offset < 2}
    return not sources([plain], firsts) & series


def _transition(reading: Reading, part: Tensor, variable: Tensor) -> Transition | None:
    if part.ndim != 1:
        return None
    rows = LateRows(reading, reading.path_nodes)
    row = rows(part)
    moving = {x: leaf.at for x, leaf in rows.leaves.items() if not leaf.at.fixed}
    own = [x for x in moving if rows.leaves[x].variable is variable]
    hidden = [rows.leaves[x].variable for x in moving if x not in own]
    if not own or any(at.through is not None for at in moving.values()):
        return None
    newest = max(own, key=lambda x: moving[x].offset)
    lead = moving[newest].offset
    reaches_end = reading.shape(part)[0] + lead == reading.shape(variable)[0]
    is_local = not any(depends_on(x, [variable]) for x in (row, *hidden))
    if not (reaches_end and is_local and degree(row, [newest]) == QUADRATIC):
        return None
    return Transition(row, newest, lead, rows)
