"""The step for time-varying regression coefficients."""

from pymc_sv.steps.gaussian import GaussianBlock


class CoefficientFFBS(GaussianBlock):
    """:class:`GaussianBlock`, under the name of what it does for :class:`DynamicCoefficients`.

    It draws all of them jointly, and their parameters with them integrated out.

    Parameters
    ----------
    vars : tensor
        The coefficients.
    model, rng
        As for :class:`BlockMH`.
    """

    name = "coefficient_ffbs"
