"""Warnings that point at the user's line, however deep in the package they arise."""

import contextlib
import inspect
import os
import warnings

# The readers warn from inside a context manager.
_NOT_THE_USERS = (os.path.dirname(__file__) + os.sep, contextlib.__file__)


def warn(message: str) -> None:
    """Issue a ``UserWarning``."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
