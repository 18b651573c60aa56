"""Skewed, heavy-tailed errors as a smooth function of a standard normal z (Johnson, 1949).

    eps = (sinh(tau z + a) - centre) / sd,
    tau^2 = tails^2 + (skew / 3)^2,    sinh a = skew / (3 tails),

with the centre and the sd that give mean 0 and variance 1. While both are small, ``skew`` is the
skewness, and without skew the excess kurtosis is 4 ``tails``^2. At zero the errors are normal.
"""

from typing import Any, NamedTuple

import pytensor.tensor as pt


class Skew(NamedTuple):
    """The map between z and eps. ``maths`` is NumPy or ``pytensor.tensor``."""

    tau: Any
    shift: Any
    sd: Any
    centre: Any
    maths: Any

    @classmethod
    def of(cls, skew: Any, tails: Any, maths: Any = pt) -> "Skew":
        """Return the map of the user's parameters."""
        square, ratio = tails**2 + (skew / 3) ** 2, skew / (3 * tails)
        variance = maths.expm1(square) * (maths.exp(square) * (1 + 2 * ratio**2) + 1) / 2
        centre = maths.exp(square / 2) * ratio
        return cls(maths.sqrt(square), maths.arcsinh(ratio), maths.sqrt(variance), centre, maths)

    def error(self, z: Any) -> Any:
        """Return the error of a normal shock."""
        return (self.maths.sinh(self.tau * z + self.shift) - self.centre) / self.sd

    def shock(self, error: Any) -> Any:
        """Invert :meth:`error`."""
        return (self.maths.arcsinh(self.sd * error + self.centre) - self.shift) / self.tau

    def slope(self, error: Any) -> Any:
        """Return the derivative of :meth:`shock`."""
        return self.sd / self.tau / self.maths.sqrt(1 + (self.sd * error + self.centre) ** 2)

    def as_normal(self, y: Any, mean: Any, h: Any, threshold: Any = None) -> tuple[Any, Any]:
        """Return the mean and log variance of the normal return that stands for each ``y``.

        It has the same shock and the same density. For a zero that is censored at a
        ``threshold``, it has the same shocks at both ends.
        """
        inverse_sd = pt.exp(-h / 2)
        y = pt.switch(pt.isnan(y), 0.0, y)
        error = (y - mean) * inverse_sd
        z, slope = self.shock(error), self.slope(error)
        if threshold is not None:
            where = pt.eq(y, 0).nonzero()
            half = (threshold * inverse_sd)[where]
            lower, upper = (self.shock(error[where] + x) for x in (-half, half))
            z = pt.set_subtensor(z[where], (lower + upper) / 2)
            slope = pt.set_subtensor(slope[where], (upper - lower) / (2 * half))
        return y - z / (slope * inverse_sd), h - 2 * pt.log(slope)
