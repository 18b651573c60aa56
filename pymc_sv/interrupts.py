"""Make sure that Ctrl-C stops the work.

Python drops a ``KeyboardInterrupt`` that lands in a finaliser or in a callback from native code,
and an import may turn one into another error. Compilers and imports are full of both.
"""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_RETRY_SECONDS = 0.02
# Whether Ctrl-C was pressed in the outermost `never_lost`; empty outside one.
_pressed: list[bool] = []


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _note_press() -> None:
    _pressed[:] = [True] * len(_pressed)


def raise_if_pressed() -> None:
    """Raise a Ctrl-C that something inside :func:`never_lost` caught."""
    if any(_pressed) and _is_main_thread():
        raise KeyboardInterrupt from None


@contextmanager
def never_lost() -> Iterator[None]:
    """End in ``KeyboardInterrupt`` after Ctrl-C, unless the program handles that itself."""
    with _recorded():
        try:
            yield
        except Exception:
            raise_if_pressed()
            raise
        raise_if_pressed()


@contextmanager
def _recorded() -> Iterator[None]:
    if not _is_main_thread() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    usual_hook, retries = sys.unraisablehook, []

    def interrupt(*_: Any) -> None:
        _note_press()
        raise KeyboardInterrupt

    def hook(dropped: Any) -> None:
        if not isinstance(dropped.exc_value, KeyboardInterrupt):
            usual_hook(dropped)
            return
        # Raised from here, it would be dropped again.
        retries.append(threading.Timer(_RETRY_SECONDS, signal.raise_signal, [signal.SIGINT]))
        retries[-1].start()

    _pressed.append(False)
    try:
        sys.unraisablehook = hook
        signal.signal(signal.SIGINT, interrupt)
        yield
    finally:
        for retry in retries:
            retry.cancel()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = usual_hook
        _pressed.pop()


@contextmanager
def first_press_calls(stop: Callable[[], None]) -> Iterator[None]:
    """Let the first Ctrl-C call ``stop``, to end the work in good order. A second acts as usual."""
    previous = signal.getsignal(signal.SIGINT)
    if not (_is_main_thread() and callable(previous)):
        yield
        return

    def interrupt(*_: Any) -> None:
        signal.signal(signal.SIGINT, previous)
        _note_press()
        stop()

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def interrupt_behind(error: BaseException | None) -> KeyboardInterrupt | None:
    """Find the Ctrl-C behind an error. Numba reports one in its own calls as a SystemError."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error
