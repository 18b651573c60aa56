"""The operations on a factored Gaussian path.

A factor has a column for each element, and turns standard normals u into a path, last first:

    x[j] = SHIFT + ROOT u[j] + sum over k of LOW[k] x[j + 1 + k].
"""

from pymc_sv.kernels.jit import Matrix, Vector
from pymc_sv.kernels.records import Record, virtual

SHIFT, ROOT, LOW = range(3)


class Solver(Record):
    """Works with factors of so many ``rows``."""

    rows: int

    @virtual
    def colour(self, factor: Matrix, u: Vector, x: Vector) -> None:
        """Turn standard normals ``u`` into the path ``x``. Zeros give the mean."""
        raise NotImplementedError

    @virtual
    def whiten(self, factor: Matrix, x: Vector, u: Vector) -> None:
        """Invert :meth:`colour`."""
        raise NotImplementedError

    @virtual
    def pull_back(self, factor: Matrix, gradient: Vector, out: Vector) -> None:
        """Turn a gradient in the path into the gradient in ``u``."""
        raise NotImplementedError
