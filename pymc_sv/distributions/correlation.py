"""A correlation matrix as an argument: its labels, its checks, and the forms of the LKJ prior."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.distributions.multivariate import LKJCorrRV
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable

from pymc_sv.distributions.arguments import as_float_tensor
from pymc_sv.graph.nodes import evaluate, op_of
from pymc_sv.labels import aligned, is_labelled

# A matrix that was typed in, or stored in single precision, is a little off.
_TOLERANCE = 1e-6
_STILL_VALID = CheckAndRaise(
    ValueError, "The new data are no correlation matrix. Set a symmetric one with a unit diagonal."
)


def in_order(correlation: Any, labels: Any) -> Any:
    """Put both axes of a labelled matrix in the order of the series, or else of its own rows."""
    if not is_labelled(correlation):
        return correlation
    if labels is None:
        labels = pd.DataFrame(correlation).index
    return aligned(correlation, {"series": labels, "other": labels}, "correlation")


def correlation_parameter(value: Any, count: int) -> TensorVariable:
    """Convert and check the correlation matrix of ``count`` series."""
    if isinstance(value, tuple) and any(isinstance(x, TensorVariable) for x in value):
        raise ValueError(
            "correlation takes one matrix. Of pm.LKJCholeskyCov's three results, pass the second "
            "as correlation and the third as sigma."
        )
    matrix = as_float_tensor(in_order(value, None))
    example = _example(matrix)
    if isinstance(op_of(matrix), LKJCorrRV) and example is not None:
        matrix = _lkj_matrix(matrix, example)
        example = _example(matrix)
    shape = matrix.type.shape if example is None else example.shape
    if len(shape) != 2 or not set(shape) <= {count, None}:
        raise ValueError(
            f"correlation must be a {count} by {count} matrix, with a row for each series, but its "
            f"shape is {shape}."
        )
    is_random = any(hasattr(op_of(x), "ndim_supp") for x in ancestors([matrix]))
    if example is not None and (fault := _fault(example, is_random)):
        raise ValueError(f"correlation is no correlation matrix: {fault}.")
    if not is_random and any(isinstance(x, SharedVariable) for x in ancestors([matrix])):
        gaps = abs(matrix - matrix.T).max(), abs(pt.diagonal(matrix) - 1).max()
        matrix = _STILL_VALID(matrix, *(gap <= _TOLERANCE for gap in gaps))
    return pt.specify_shape((matrix + matrix.T) / 2, (count, count))


def _example(matrix: TensorVariable) -> np.ndarray | None:
    """Return the value, or one draw of it; None if its prior cannot be drawn from."""
    try:
        return np.asarray(evaluate([matrix], {})[0])
    except NotImplementedError:
        return None


def _lkj_matrix(variable: TensorVariable, example: np.ndarray) -> TensorVariable:
    """By version, ``pm.LKJCorr`` is the matrix, its upper triangle or its Cholesky factor."""
    if example.ndim == 1:
        count = round((1 + np.sqrt(1 + 8 * example.size)) / 2)
        upper = pt.zeros((count, count))[np.triu_indices(count, 1)].set(variable)
        return upper + upper.T + np.eye(count)
    return variable if np.triu(example, 1).any() else variable @ variable.mT


def _fault(matrix: np.ndarray, is_random: bool) -> str | None:
    """Name what is wrong. A random one may be indefinite at times, and has no density there."""
    if not (is_random or np.isfinite(matrix).all()):
        return "it has values that are not finite. Fill them in"
    if (abs(matrix - matrix.T) > _TOLERANCE).any():
        return "it is not symmetric. If it is a Cholesky factor L, pass L @ L.T"
    if (abs(np.diag(matrix) - 1) > _TOLERANCE).any():
        return (
            "its diagonal is not all ones. If it is a covariance, divide the sds out, and pass "
            "them as sigma"
        )
    if not is_random and (least := np.linalg.eigvalsh(matrix)[0]) < 1e-10:
        return (
            f"it is not positive definite, as its least eigenvalue is {least:.2g}. Shrink it "
            "towards the identity; for paths that are one and the same, declare one"
        )
    return None
