"""One path's returns, whose residuals follow the model's mean and offset, and lambda."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_sv.engine.errors import Errors
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.targets.errors.normal import Normal
from pymc_sv.kernels.targets.layout import DATA_ROWS, OBSERVED, RESIDUAL
from pymc_sv.kernels.targets.profiles import Profile, ProfiledReturns


class GraphProfile(Profile):
    """A function of z with a value per return. With ``has_path`` it takes h and adds its slope."""

    times: Integers | None = None

    def __init__(self, function: Callable[..., Any], has_path: bool = False) -> None:
        self._function, self.has_path = function, has_path

    def fill(self, z: Floats, h: Floats, values: Floats, slope: Floats) -> None:
        """Call it."""
        found, in_path = self._function(z, h) if self.has_path else (self._function(z), None)
        if self.times is not None:
            values[:] = 0.0
        values[slice(None) if self.times is None else self.times] = found
        if in_path is not None:
            # The slope in the components' sum only shapes proposals.
            is_summed = h.size > slope.size
            slope[:] = np.reshape(in_path, (slope.size, -1)).mean(axis=1) if is_summed else in_path


class Returns(ProfiledReturns):
    """The returns on the path's time axis, given z and lambda."""

    def __init__(
        self,
        errors: Errors = Errors.NORMAL,
        mean: Profile | None = None,
        offset: Profile | None = None,
        varies: bool = False,
    ) -> None:
        self.errors, self.mean_profile, self.offset_profile = errors, mean, offset
        self.student, self._own_law, self._normal = errors.student, errors.law(), Normal()
        self.varies, self.offset_has_path = varies, bool(offset and offset.has_path)
        self.has_profiles = bool(mean or offset)
        self.has_path = any(part and part.has_path for part in (mean, offset))
        self.scale_sums = np.zeros(3)

    def load(self, y: Floats, times: Integers | None = None, threshold: float = 0.0) -> None:
        """Take returns with NaN in the gaps, and the times of the profiles' values if not all.

        With a ``threshold``, a zero is known only to lie within that of zero.
        """
        self.n, mean, offset = y.size, self.mean_profile, self.offset_profile
        for profile in (mean, offset):
            if isinstance(profile, GraphProfile):
                profile.times = times
        self.data = np.zeros((DATA_ROWS, y.size))
        self.data[OBSERVED] = ~np.isnan(y)
        self.censored = np.flatnonzero((y == 0) & (threshold > 0))
        self.lower, self.upper = np.outer([-threshold, threshold], np.ones(self.censored.size))
        self.y = np.nan_to_num(y)
        self.y[self.censored] = threshold / 2
        self.mean = np.zeros(y.size if mean else 1)
        self.offset, self.log_shrinkage = np.zeros(y.size if offset else 1), 0.0
        self.shrinkage, self.is_located = np.ones(self.offset.size), False
        self.mean_slope, self.offset_slope = np.zeros((2, y.size))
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

    def _values(self, profile: Profile | None, z: Floats, h: Floats) -> Floats:
        values, slope = np.zeros((2, self.n))
        if profile:
            profile.fill(z, h, values, slope)
        return values

    def mean_at(self, z: Floats, h: Floats) -> Floats:
        """Return the mean."""
        return self._values(self.mean_profile, z, h)

    def offset_at(self, z: Floats, h: Floats) -> Floats:
        """Return the offset."""
        return self._values(self.offset_profile, z, h)

    def locate(self, z: Floats, h: Floats) -> None:
        """Recompute the residuals at a point."""
        if self.has_profiles:
            self.located = np.empty(z.size)
            self.follow(z, h)

    def update(self, z: Floats, h: Floats) -> None:
        """Do so if they vary with it."""
        if self.varies:
            self.sync(z, h)

    def set_scales(self, log_scales: Floats | None) -> None:
        """Condition on log lambda, which makes the errors normal; None undoes that."""
        logs, weights = log_scales, np.minimum(self.observed, 1.0)
        self.log_scales, self.law = logs, self._own_law if logs is None else self._normal
        if logs is not None:
            inverse_sds = np.exp(-0.5 * logs)
            other = inverse_sds @ inverse_sds if self.student else logs @ logs
            self.scale_sums[:], weights = (logs.sum(), other, weights @ logs), weights * inverse_sds
        self.weights = weights
        if self.has_profiles:
            self.divide()
        else:
            np.multiply(self.y, weights, out=self.data[RESIDUAL])
