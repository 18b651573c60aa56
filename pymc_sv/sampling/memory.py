"""Decide how many path draws to keep, and refuse what cannot fit."""

import logging
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from pymc_sv.options import choice, whole_number

_log = logging.getLogger("pymc")

SUMMARY_ONLY = 0
# Above this many bytes, paths are thinned to a quarter of it, if that leaves enough draws.
_AUTOMATIC_LIMIT, _FEWEST_THINNED = 1e9, 200
# The arrays, each as long as a path, that one running chain holds.
_WORKING_ROWS = 60
# What a draw stores beside its parameters, and the copies made of both on the way to a trace.
_STATISTICS, _COPIES = 6, 3


def available_bytes() -> float:
    """Return the memory that this process could still get; infinity if that is unknown."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, IndexError):
        limits.append(
            1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
        )
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def check_room(what: str, values: int, remedy: str) -> None:
    """Raise ``MemoryError`` unless so many numbers fit."""
    if 8 * values > (available := available_bytes()):
        raise MemoryError(
            f"{what} would need {8 * values // 10**9:,} GB, and {available / 1e9:.1f} GB is "
            f"available. {remedy}"
        )


def check_draws(draws: int, chains: int, parameters: int = 0) -> None:
    """Refuse more draws than would fit without any path."""
    check_room(
        f"Even with keep_path='summary', {chains:,} chain(s) of {draws:,} draws",
        _COPIES * chains * draws * (parameters + _STATISTICS),
        "Ask for fewer draws or chains.",
    )


def path_stride(keep_path: Any, values_per_draw: int, stored_draws: int, processes: int) -> int:
    """Return k, to keep every k-th path, or :data:`SUMMARY_ONLY`.

    Raises
    ------
    MemoryError
        If the paths asked for, or the running chains themselves, would not fit.
    """
    everything = 8 * values_per_draw * stored_draws
    if isinstance(keep_path, str):
        keep_path = choice("keep_path", keep_path, ("auto", "all", "summary"))
        automatic = (
            1 if everything <= _AUTOMATIC_LIMIT else math.ceil(4 * everything / _AUTOMATIC_LIMIT)
        )
        if automatic > 1 and stored_draws < _FEWEST_THINNED * automatic:
            automatic = SUMMARY_ONLY
        stride = {"all": 1, "summary": SUMMARY_ONLY, "auto": automatic}[keep_path]
    else:
        stride = whole_number("keep_path, if not 'auto', 'all' or 'summary',", keep_path)
    working, available = 8 * _WORKING_ROWS * values_per_draw * processes, available_bytes()
    if working > available:
        raise MemoryError(
            f"{processes} running chain(s) need {working / 1e9:.1f} GB, and "
            f"{available / 1e9:.1f} GB is available. Use fewer cores or a shorter series."
        )
    if stride and everything / stride + working > available:
        fitting = math.ceil(2 * everything / (available - working))
        raise MemoryError(
            f"The path draws need {everything / stride / 1e9:.1f} GB, and {available / 1e9:.1f} "
            "GB is available. Pass keep_path='summary' for running means and sds, or "
            f"keep_path={fitting} to keep one draw in so many."
        )
    if keep_path == "auto" and stride != 1:
        kept = f"one in {stride} is kept, with" if stride else "none is kept, only"
        _log.info(
            f"All path draws would take {everything / 1e9:.1f} GB, so {kept} their running means "
            "and sds. Pass keep_path= to change that."
        )
    return stride
