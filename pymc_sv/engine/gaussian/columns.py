"""A large table of coefficients, drawn a column at a time.

The likelihood sees the table B only through the fitted values X B, one row at a time. A column's
precision is then X' diag(w) X plus its prior's, where w is the likelihood's curvature in that
column of fitted values. It counts every equation that the column informs, not its own alone
(Carriero, Chan, Clark and Marcellino, 2022).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from pymc_sv.kernels.jit import Floats


def column_slope(
    table: Floats,
    design: Floats,
    likelihood_slope: Callable[[Floats], Any],
    prior_slope: Callable[[Floats], Any],
) -> Floats:
    """Return the gradient at a table, as :func:`draw_columns` extrapolates it from zero."""
    fitted, origin = design @ table, np.zeros(table.shape)
    pull, prior_pull = np.array(likelihood_slope(0 * fitted)), np.array(prior_slope(origin))
    units = enumerate(np.eye(table.shape[1]))
    fall = sum((pull - likelihood_slope(0 * fitted + x)) * fitted[:, j, None] for j, x in units)
    return design.T @ (pull - fall) + prior_pull - (prior_pull - prior_slope(origin + 1.0)) * table


def expand_likelihood(
    table: Floats, design: Floats, likelihood_slope: Callable[[Floats], Any]
) -> tuple[Floats, Floats]:
    """Return the likelihood's gradient at a table, and its whole precision, both flat."""
    fitted, (rows, columns) = design @ table, table.shape
    pull, precision = np.array(likelihood_slope(fitted)), np.empty((rows, columns, *table.shape))
    for j, unit in enumerate(np.eye(columns)):
        curvature = pull - likelihood_slope(fitted + unit)
        precision[:, j] = (design.T @ (curvature.T[:, :, None] * design)).transpose(1, 2, 0)
    return (design.T @ pull).ravel(), precision.reshape(table.size, table.size)


def draw_columns(
    table: Floats,
    design: Floats,
    likelihood_slope: Callable[[Floats], Any],
    prior_slope: Callable[[Floats], Any],
    rng: np.random.Generator,
) -> None:
    """Draw each column of ``table`` from its full conditional, in place."""
    fitted, prior_pull = design @ table, np.array(prior_slope(table))
    pull, prior_precision = (
        np.array(likelihood_slope(fitted)),
        prior_pull - prior_slope(table + 1.0),
    )
    for j, unit in enumerate(np.eye(table.shape[1])):
        curvature = pull - likelihood_slope(fitted + unit)
        weighted = design * np.sqrt(np.maximum(curvature[:, j, None], 0))
        root = cholesky(weighted.T @ weighted + np.diag(prior_precision[:, j]), check_finite=False)
        change = cho_solve((root, False), design.T @ pull[:, j] + prior_pull[:, j])
        change += solve_triangular(root, rng.standard_normal(change.size))
        table[:, j] += change
        fitted[:, j] += (moved := design @ change)
        pull -= curvature * moved[:, None]
