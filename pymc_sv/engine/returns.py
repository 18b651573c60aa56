"""The returns' part of a target: their data, mean, offset and variance multipliers.

    y[t] = mean[t] + exp((h[t] + offset[t]) / 2) sqrt(lambda[t]) eps[t]

The kernels see only the residual, which is exp(h / 2) eps. This part keeps it up to date.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_sv.engine.errors import Errors
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.targets.density import NOT_STUDENT, WITH_GRADIENT
from pymc_sv.kernels.targets.layout import (
    DATA_ROWS,
    GRADIENT,
    OBSERVED,
    RESIDUAL,
    RESIDUAL_SLOPE,
    SCORE,
    TERMS,
)
from pymc_sv.kernels.targets.scales import divide_by_scales, log_scale_density


class Profile(NamedTuple):
    """A function of z with a value per return. With ``has_path`` it takes h and adds its slope."""

    function: Callable[..., Any]
    has_path: bool = False


class Returns:
    """The returns on the path's time axis, given z and lambda.

    Attributes
    ----------
    y : ndarray
        The returns, with zero in the gaps and the latest draws for censored zeros.
    deviation, scaled : ndarray
        ``y`` less its mean, and that over exp(offset / 2).
    data : ndarray
        The kernels' rows.
    student : int
        The kernels' code for the errors as they now are: normal while lambda is given.
    censored : ndarray
        The times of the returns known only to lie within ``threshold`` of zero.
    varies : bool
        Whether the mean or the offset moves with the path or with the path's parameters.
    """

    def __init__(
        self,
        errors: Errors = Errors.NORMAL,
        mean: Profile | None = None,
        offset: Profile | None = None,
        varies: bool = False,
    ) -> None:
        self.errors, self._mean, self._offset, self.varies = errors, mean, offset, varies
        self.has_offset, self.is_affine = offset is not None, not (offset and offset.has_path)
        self.has_profiles = bool(mean or offset)
        self._has_path = any(part and part.has_path for part in (mean, offset))
        self.log_scales: Floats | None = None

    def load(self, y: Floats, times: Integers | None = None, threshold: float = 0.0) -> None:
        """Take returns with NaN in the gaps, and the times of the profiles' values if not all."""
        self.n, self._times, self.threshold = y.size, times, threshold
        self.data = np.zeros((DATA_ROWS, y.size))
        self.observed = self.data[OBSERVED]
        self.observed[:] = ~np.isnan(y)
        self.censored = np.flatnonzero((y == 0) & (threshold > 0))
        self.bounds = np.outer([-threshold, threshold], np.ones(self.censored.size))
        self.y = np.nan_to_num(y)
        self.y[self.censored] = threshold / 2
        self.scaled = self.deviation = self.y.copy()
        self.offset: Any = 0.0
        self._shrinkage, self._offset_total = np.ones(1), 0.0
        self.log_scales = None
        self._key: bytes | None = None
        self._mean_slope = self._offset_slope = 0.0
        self.set_scales(None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickling would turn the view into a copy.
        vars(self).update(state)
        if "data" in state:
            self.observed = self.data[OBSERVED]

    def _on_path(self, profile: Profile, z: Floats, h: Floats) -> tuple[Any, Any]:
        values, slope = profile.function(z, h) if profile.has_path else (profile.function(z), 0.0)
        if profile.has_path and h.size > self.n:
            # The slope in the components' sum. It only shapes proposals.
            slope = np.reshape(slope, (self.n, -1)).mean(axis=1)
        if self._times is None:
            return values, slope
        spread = np.zeros(self.n)
        spread[self._times] = values
        return spread, slope

    def mean(self, z: Floats, h: Floats) -> Any:
        """Return the mean."""
        return self._on_path(self._mean, z, h)[0] if self._mean else 0.0

    def offset_at(self, z: Floats, h: Floats) -> Any:
        """Return the offset."""
        return self._on_path(self._offset, z, h)[0] if self._offset else 0.0

    def locate(self, z: Floats, h: Floats) -> None:
        """Recompute the residuals at a point."""
        if self._mean:
            mean, self._mean_slope = self._on_path(self._mean, z, h)
            np.subtract(self.y, mean, out=self.deviation)
        if self._offset:
            offset, self._offset_slope = self._on_path(self._offset, z, h)
            if self._offset.has_path:
                summed = h.reshape(self.n, -1).sum(axis=1) if h.size > self.n else h
                offset, self._offset_slope = offset - summed, self._offset_slope - 1.0
            self.offset = offset * self.observed
            self._shrinkage, self._offset_total = np.exp(-0.5 * self.offset), self.offset.sum()
        self._key = None if self._has_path else z.tobytes()
        self._rescale()

    def sync(self, z: Floats, h: Floats) -> None:
        """Make the residuals those of this point, if they vary with it."""
        if self.varies and z.tobytes() != self._key:
            self.locate(z, h)

    def fill_censored(self, y: Floats) -> None:
        """Put new draws in place of the censored returns."""
        self.deviation[self.censored] = y - (self.y[self.censored] - self.deviation[self.censored])
        self.y[self.censored] = y
        self._rescale()

    def _rescale(self) -> None:
        if self._offset:
            self.scaled = self.deviation * self._shrinkage
        self.set_scales(self.log_scales)

    def set_scales(self, log_scales: Floats | None) -> None:
        """Condition on log lambda, which makes the errors normal; None undoes that."""
        self.log_scales, data = log_scales, self.data
        self.student = self.errors.student if log_scales is None else NOT_STUDENT
        if log_scales is None:
            np.multiply(self.scaled, self.observed, out=data[RESIDUAL])
        else:
            self._scale_sums = divide_by_scales(
                self.scaled, self.observed, log_scales, bool(self.errors.student), data[RESIDUAL]
            )
        if self._has_path:
            shrinkage = np.exp(-0.5 * (self.offset + (0.0 if log_scales is None else log_scales)))
            slope = self._mean_slope + 0.5 * self.deviation * self._offset_slope
            data[RESIDUAL_SLOPE] = -self.observed * shrinkage * slope

    def add_offset(self, work: Floats, depth: int) -> float:
        """Return the offset's share of the log density, and add what varies with h to ``work``."""
        if not self._offset:
            return 0.0
        if self._offset.has_path:
            work[TERMS, : self.n] -= 0.5 * self.offset
            if depth >= WITH_GRADIENT:
                slope = 0.5 * self.observed * self._offset_slope
                work[SCORE, : self.n] -= slope
                work[GRADIENT] -= slope.repeat(work.shape[1] // self.n)
        return -0.5 * self._offset_total

    def log_scale_density(self, tail: float) -> float:
        """Return the terms of lambda, if it is given."""
        if self.log_scales is None:
            return 0.0
        return log_scale_density(self._scale_sums, self.n, tail, self.errors.student)
