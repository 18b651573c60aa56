"""What Python 3.11 lacks."""

import inspect
import sys
import warnings


def warn_outside(message: str, prefixes: tuple[str, ...]) -> None:
    """Issue a ``UserWarning`` at the nearest caller whose file starts with none of ``prefixes``."""
    if sys.version_info >= (3, 12):
        warnings.warn(message, skip_file_prefixes=prefixes)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(prefixes):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
