"""The laws of the errors that the kernels evaluate."""

from enum import IntEnum

from pymc_sv.kernels.targets.density import NOT_STUDENT, UNIT_SCALE, UNIT_VARIANCE


class Errors(IntEnum):
    """The law of the errors. All but SCALED_STUDENT have unit variance."""

    NORMAL = 0
    STUDENT = 1
    LATENT_STUDENT = 2
    LATENT_LOGNORMAL = 3
    SCALED_STUDENT = 4
    SKEW = 5

    @property
    def has_scales(self) -> bool:
        """Whether lambda stays in the model as a free variable."""
        return self in (Errors.LATENT_STUDENT, Errors.LATENT_LOGNORMAL)

    @property
    def student(self) -> int:
        """The kernels' code for the Student-t law that these errors have, if any."""
        if self is Errors.SCALED_STUDENT:
            return UNIT_SCALE
        return UNIT_VARIANCE if self in (Errors.STUDENT, Errors.LATENT_STUDENT) else NOT_STUDENT
