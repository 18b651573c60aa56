"""One path's returns, whose residuals follow the model's mean and offset, and lambda."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_sv.engine.errors import Errors
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.targets import target
from pymc_sv.kernels.targets.errors.normal import Normal
from pymc_sv.kernels.targets.layout import (
    DATA_ROWS,
    GRADIENT,
    OBSERVED,
    RESIDUAL,
    RESIDUAL_SLOPE,
    SCORE,
    TERMS,
    WITH_GRADIENT,
)


class Profile(NamedTuple):
    """A function of z with a value per return. With ``has_path`` it takes h and adds its slope."""

    function: Callable[..., Any]
    has_path: bool = False


class Returns(target.Returns):
    """The returns on the path's time axis, given z and lambda."""

    def __init__(
        self,
        errors: Errors = Errors.NORMAL,
        mean: Profile | None = None,
        offset: Profile | None = None,
        varies: bool = False,
    ) -> None:
        self.errors, self._mean, self._offset, self.varies = errors, mean, offset, varies
        self.student, self._own_law, self._normal = errors.student, errors.law(), Normal()
        self.offset_has_path = bool(offset and offset.has_path)
        self.has_profiles = bool(mean or offset)
        self._has_path = any(part and part.has_path for part in (mean, offset))
        self.scale_sums = np.zeros(3)

    def load(self, y: Floats, times: Integers | None = None, threshold: float = 0.0) -> None:
        """Take returns with NaN in the gaps, and the times of the profiles' values if not all.

        With a ``threshold``, a zero is known only to lie within that of zero.
        """
        self.n, self._times = y.size, times
        self.data = np.zeros((DATA_ROWS, y.size))
        self.data[OBSERVED] = ~np.isnan(y)
        self.censored = np.flatnonzero((y == 0) & (threshold > 0))
        self.lower, self.upper = np.outer([-threshold, threshold], np.ones(self.censored.size))
        self.y = np.nan_to_num(y)
        self.y[self.censored] = threshold / 2
        self.mean = np.zeros(y.size if self._mean else 1)
        self.shrinkage, self.log_shrinkage = np.ones(y.size if self._offset else 1), 0.0
        self.offset: Any = 0.0
        self._key: bytes | None = None
        self._mean_slope = self._offset_slope = 0.0
        self.set_scales(None)

    @property
    def observed(self) -> Floats:
        """1 where there is a return, and 0 in a gap."""
        return self.data[OBSERVED]

    @property
    def scaled(self) -> Floats:
        """The returns less their mean, over exp(offset / 2)."""
        return (self.y - self.mean) * self.shrinkage if self.has_profiles else self.y

    @property
    def is_student(self) -> bool:
        """Whether the errors are now Student-t, and would be normal given lambda."""
        return bool(self.student) and self.log_scales is None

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

    def mean_at(self, z: Floats, h: Floats) -> Any:
        """Return the mean."""
        return self._on_path(self._mean, z, h)[0] if self._mean else 0.0

    def offset_at(self, z: Floats, h: Floats) -> Any:
        """Return the offset."""
        return self._on_path(self._offset, z, h)[0] if self._offset else 0.0

    def locate(self, z: Floats, h: Floats) -> None:
        """Recompute the residuals at a point."""
        self._key = None
        if self._mean:
            self.mean[:], self._mean_slope = self._on_path(self._mean, z, h)
        if self._offset:
            offset, self._offset_slope = self._on_path(self._offset, z, h)
            if self._offset.has_path:
                summed = h.reshape(self.n, -1).sum(axis=1) if h.size > self.n else h
                offset, self._offset_slope = offset - summed, self._offset_slope - 1.0
            self.offset = offset * self.observed
            np.exp(-0.5 * self.offset, out=self.shrinkage)
            self.log_shrinkage = -0.5 * self.offset.sum()
        self._divide()
        self._key = None if self._has_path else z.tobytes()

    def sync(self, z: Floats, h: Floats) -> None:
        """Make the residuals those of this point, if they vary with it."""
        if self.varies and z.tobytes() != self._key:
            self.locate(z, h)

    def set_scales(self, log_scales: Floats | None) -> None:
        """Condition on log lambda, which makes the errors normal; None undoes that."""
        self.log_scales, self.law = (
            log_scales,
            self._own_law if log_scales is None else self._normal,
        )
        self._divide()

    def _divide(self) -> None:
        logs, weights = self.log_scales, np.minimum(self.observed, 1.0)
        if logs is not None:
            inverse_sds = np.exp(-0.5 * logs)
            other = inverse_sds @ inverse_sds if self.student else logs @ logs
            self.scale_sums[:], weights = (logs.sum(), other, weights @ logs), weights * inverse_sds
        np.multiply(self.scaled, weights, out=self.data[RESIDUAL])
        if self._has_path:
            slope = self._mean_slope + 0.5 * (self.y - self.mean) * self._offset_slope
            self.data[RESIDUAL_SLOPE] = -weights * self.shrinkage * slope

    def add_offset(self, depth: int, work: Floats) -> None:
        """Add what varies with h."""
        work[TERMS, : self.n] -= 0.5 * self.offset
        if depth >= WITH_GRADIENT:
            slope = 0.5 * self.observed * self._offset_slope
            work[SCORE, : self.n] -= slope
            work[GRADIENT] -= slope.repeat(work.shape[1] // self.n)
