"""Checks on the options that users pass."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

STEP_NAMES = ("auto", "joint", "mixture", "block", "asis", "single", "nuts", "nuts-noncentred")
ZERO_POLICIES = ("censor", "missing", "keep", "no_trade")
ERROR_PARAMETERS = {
    "normal": (),
    "t": ("nu",),
    "lognormal": ("tau",),
    "skew": ("skew", "tails"),
    "ged": ("power",),
}
EXAMPLES = ("sp500", "nasdaq", "wti")
# For each kind of return, its value for 100%, and whether it is a simple return.
RETURN_KINDS = {
    "log-percent": (100, False),
    "log-decimal": (1, False),
    "simple-percent": (100, True),
    "simple-decimal": (1, True),
}
KINDS = ("prices", *RETURN_KINDS, "levels")


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    """Return the option that ``value`` spells, in British or American English."""
    spelt = value
    if isinstance(value, str):
        spelt = (
            value.lower()
            .replace("centered", "centred")
            .replace("non-", "non")
            .replace("ized", "ised")
        )
    if not isinstance(spelt, str | int | None) or spelt not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return spelt


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Return ``value`` if it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def probability(name: str, value: Any, example: float) -> float:
    """Return ``value`` if it lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as {example}, not {value!r}.")
    return float(value)


def tail_probability(level: Any) -> float:
    """Return a level if it is the probability of a lower tail."""
    if probability("level", level, 0.01) > 0.5:
        raise ValueError(
            f"level is the probability of the loss: for {level:.1%} confidence pass "
            f"level={1 - level:g}."
        )
    return float(level)
