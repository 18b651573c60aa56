"""The table of the errors' laws."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

from pymc_sv.kernels.targets.errors.ged import Generalised
from pymc_sv.kernels.targets.errors.law import NUMPY, SymmetricLaw
from pymc_sv.kernels.targets.errors.normal import Normal
from pymc_sv.kernels.targets.errors.skew import Skewed
from pymc_sv.kernels.targets.errors.student import NOT_STUDENT, ScaledStudent, Student
from pymc_sv.options import ERROR_PARAMETERS

__all__ = ["NUMPY", "SHAPE_NAMES", "SYMMETRIC", "Errors"]


class Errors(IntEnum):
    """The law of the errors. All but SCALED_STUDENT have unit variance.

    Attributes
    ----------
    law : type
        The kernels' law of these errors, while lambda is not given.
    parameters : tuple of str
        The names under which users give its shape. The last is its tail parameter.
    """

    NORMAL = 0, Normal, "normal"
    STUDENT = 1, Student, "t"
    LATENT_STUDENT = 2, Student, "t"
    LATENT_LOGNORMAL = 3, Normal, "lognormal"
    SCALED_STUDENT = 4, ScaledStudent, "t"
    SKEW = 5, Skewed, "skew"
    GED = 6, Generalised, "ged"

    law: Any
    option: str
    parameters: tuple[str, ...]

    def __new__(cls, code: int, law: Any = None, option: str = "") -> "Errors":
        """Make a row of the table."""
        errors = int.__new__(cls, code)
        errors._value_, errors.law, errors.option = code, law, option
        errors.parameters = ERROR_PARAMETERS[option]
        return errors

    @classmethod
    def of(cls, shape: Mapping[str, Any], has_leverage: bool) -> "Errors":
        """Return the law that some parameters name. Those that are None are absent."""
        given = [name for name, value in shape.items() if value is not None]
        errors = next((x for x in cls if set(x.parameters[-1:]) & set(given)), cls.NORMAL)
        if set(given) - set(errors.parameters):
            laws = [f"{' and '.join(x)} for {name!r}" for name, x in ERROR_PARAMETERS.items() if x]
            raise ValueError(
                f"No law of the errors takes {' and '.join(given)}. Pass those of one law, not "
                f"both: {'; '.join(laws)}."
            )
        if has_leverage and errors.is_symmetric:
            if errors is cls.STUDENT:
                return cls.LATENT_STUDENT
            raise ValueError(
                f"errors={errors.option!r} has no normal shock, and so takes no leverage. Drop "
                "the leverage, or use 't' or 'skew' errors."
            )
        return errors

    @property
    def has_scales(self) -> bool:
        """Whether lambda stays in the model as a free variable."""
        return self in (Errors.LATENT_STUDENT, Errors.LATENT_LOGNORMAL)

    @property
    def is_symmetric(self) -> bool:
        """Whether the law's own formulas serve, with no normal shock behind them."""
        return issubclass(self.law, SymmetricLaw) and not self.has_scales

    @property
    def student(self) -> int:
        """The kernels' code for the Student-t law that these errors have, if any."""
        return getattr(self.law, "student", NOT_STUDENT)


SHAPE_NAMES = [name for names in ERROR_PARAMETERS.values() for name in names]
# The laws that state their own parameter's range and prior, by that parameter's name.
SYMMETRIC = {x.parameters[0]: x.law for x in Errors if hasattr(x.law, "prior")}
