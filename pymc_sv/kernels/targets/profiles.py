"""Returns whose mean and log variance follow the parameters, and perhaps the path.

The log variance is h + offset. Where the path enters it in any other way, the offset is what is
left of it after h, so the laws still see only the residual

    (y - mean) exp(-offset / 2) / sqrt(lambda),

and its slope in h.
"""

from pymc_sv.kernels.jit import Matrix, Vector
from pymc_sv.kernels.records import Record, compiled, virtual
from pymc_sv.kernels.simd.arithmetic import copy_into, sum_of
from pymc_sv.kernels.simd.elementary import exp
from pymc_sv.kernels.targets.layout import (
    GRADIENT,
    OBSERVED,
    RESIDUAL,
    RESIDUAL_SLOPE,
    SCORE,
    TERMS,
    WITH_GRADIENT,
)
from pymc_sv.kernels.targets.target import Returns


class Profile(Record):
    """A mean or an offset. One that has the path in it is the whole log variance."""

    has_path: bool

    @virtual
    def fill(self, z: Vector, h: Vector, values: Vector, slope: Vector) -> None:
        """Write the value at each time and, if it has the path, its slope in h."""
        raise NotImplementedError


class ProfiledReturns(Returns):
    """Returns with either profile, or both."""

    mean_profile: Profile | None
    offset_profile: Profile | None
    offset: Vector  # as long as the shrinkage, and zero in a gap
    mean_slope: Vector  # (n,), as are the next two
    offset_slope: Vector
    weights: Vector  # 1 / sqrt(lambda), and zero in a gap
    has_path: bool  # whether either profile has
    located: Vector  # the z of the residuals, if they are known to be of one
    is_located: bool

    @compiled
    def follow(self, z: Vector, h: Vector) -> None:
        """Recompute the residuals at a point."""
        offset, shrinkage, observed = self.offset, self.shrinkage, self.data[OBSERVED]
        self.is_located, width = False, h.size // observed.size
        if self.mean_profile:
            self.mean_profile.fill(z, h, self.mean, self.mean_slope)
        if self.offset_profile:
            slope = self.offset_slope
            self.offset_profile.fill(z, h, offset, slope)
            for i in range(width if self.offset_has_path else 0):
                for t in range(offset.size):
                    offset[t] -= h[t * width + i]
                    slope[t] -= 1.0 / width
            for t in range(offset.size):
                offset[t] *= observed[t]
            for t in range(offset.size):
                shrinkage[t] = exp(-0.5 * offset[t])
            self.log_shrinkage = -0.5 * sum_of(offset)
        self.divide()
        copy_into(self.located, z)
        self.is_located = not self.has_path

    @compiled
    def divide(self) -> None:
        """Write the residuals and their slope."""
        residual, slope = self.data[RESIDUAL], self.data[RESIDUAL_SLOPE]
        y, mean, shrinkage, weights = self.y, self.mean, self.shrinkage, self.weights
        mean_slope, offset_slope = self.mean_slope, self.offset_slope
        has_mean, has_offset = mean.size > 1, shrinkage.size > 1
        for t in range(y.size):
            weight = weights[t] * (shrinkage[t] if has_offset else 1.0)
            residual[t] = (y[t] - (mean[t] if has_mean else 0.0)) * weight
            slope[t] = -(weight * mean_slope[t] + 0.5 * residual[t] * offset_slope[t])

    @compiled
    def sync(self, z: Vector, h: Vector) -> None:
        """Make the residuals those of this point."""
        is_same = self.is_located
        for i in range(self.located.size):
            is_same &= z[i] == self.located[i]
        if not is_same:
            self.follow(z, h)

    @compiled
    def add_offset(self, depth: int, work: Matrix) -> None:
        """Add what varies with h."""
        offset, slope, observed = self.offset, self.offset_slope, self.data[OBSERVED]
        terms, score, gradient = work[TERMS], work[SCORE], work[GRADIENT]
        width = terms.size // offset.size
        for t in range(offset.size):
            terms[t] -= 0.5 * offset[t]
        if depth >= WITH_GRADIENT:
            for t in range(offset.size):
                score[t] -= 0.5 * observed[t] * slope[t]
            for i in range(width):
                for t in range(offset.size):
                    gradient[t * width + i] -= 0.5 * observed[t] * slope[t]
