"""Warnings that point at the user's line, however deep in the package they arise."""

import contextlib
import os

from pymc_sv._internals.python import warn_outside

# The readers warn from inside a context manager.
_NOT_THE_USERS = (os.path.dirname(__file__) + os.sep, os.path.splitext(contextlib.__file__)[0])


def warn(message: str) -> None:
    """Issue a ``UserWarning``."""
    warn_outside(message, _NOT_THE_USERS)
