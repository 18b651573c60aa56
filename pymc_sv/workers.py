"""Processes that work for this one, leave Ctrl-C to it, and end with it.

Where the start method is "fork" a worker is forked. Under any other it is a new interpreter
that, unlike those of ``multiprocessing``, does not run the user's script again. So a script
needs no main guard.
"""

import gc
import multiprocessing
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import IO, Any

import cloudpickle

_START = "import sys; sys.path[:] = sys.argv[1:]; from pymc_sv.workers import main; main()"


class WorkerDiedError(RuntimeError):
    """A worker's process ended before it had answered."""


def can_fork(context: Any = None) -> bool:
    """Tell whether workers are forked under a context or its name. A daemon may not fork any."""
    if context is None:
        context = multiprocessing.get_start_method(allow_none=True)
    if not hasattr(context, "get_start_method"):
        # Asking for the default context itself would fix it.
        context = multiprocessing.get_context(context or multiprocessing.get_all_start_methods()[0])
    return context.get_start_method() == "fork" and not multiprocessing.current_process().daemon


@contextmanager
def script_not_rerun() -> Iterator[None]:
    """Let ``multiprocessing`` see no script, as in a notebook, so that its processes run none.

    Without a main guard they would fail, and their parent would wait for ever. What they need
    of the script must reach them by cloudpickle, as PyMC's steps do.
    """
    script, stand_in = sys.modules["__main__"], ModuleType("__main__")
    vars(stand_in).update(vars(script), __spec__=None, __file__=None)
    sys.modules["__main__"] = stand_in
    try:
        yield
    finally:
        sys.modules["__main__"] = script


class Worker:
    """A process that answers calls of one function, which keeps its state between them.

    A forked worker inherits ``function``. Any other takes it as the bytes of a pickle.
    """

    def __init__(self, function: Callable[..., Any] | bytes) -> None:
        self._line = ThreadPoolExecutor(1)
        self._process: Any
        with _ctrl_c_blocked():
            if isinstance(function, bytes):
                self._process = subprocess.Popen(
                    [sys.executable, "-c", _START, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
                )
                self._calls, self._answers = self._process.stdin, self._process.stdout
                self._wait = self._process.wait
                self._line.submit(_send, self._calls, function)
                return
            (calls, to_child), (from_child, answers) = os.pipe(), os.pipe()
            arguments = function, calls, answers, (to_child, from_child)
            self._process = multiprocessing.get_context("fork").Process(
                target=_forked, args=arguments
            )
            self._process.start()
            os.close(calls)
            os.close(answers)
            self._calls, self._answers = os.fdopen(to_child, "wb"), os.fdopen(from_child, "rb")
            self._wait = self._process.join

    def submit(self, *arguments: Any) -> Future:
        """Call the function, once the earlier calls are answered."""
        return self._line.submit(self._ask, arguments)

    def _ask(self, arguments: tuple[Any, ...]) -> Any:
        try:
            _send(self._calls, pickle.dumps(arguments))
            answer = _receive(self._answers)
        except (OSError, EOFError):
            raise WorkerDiedError("Its process died, as when memory runs out.") from None
        result, failure = pickle.loads(answer)
        if failure is not None:
            raise failure
        return result

    def close(self) -> None:
        """End the process at once, whatever it is doing."""
        self._process.kill()
        self._wait()
        self._line.shutdown(cancel_futures=True)
        for pipe in (self._calls, self._answers):
            with suppress(OSError):
                pipe.close()


@contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    """Hold back Ctrl-C. A child inherits that, and so never hears the terminal's."""
    if sys.platform == "win32":
        yield
        return
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


def _send(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(len(message).to_bytes(8))
    pipe.write(message)
    pipe.flush()


def _receive(pipe: IO[bytes]) -> bytes:
    size = int.from_bytes(pipe.read(8))
    if not size or len(message := pipe.read(size)) < size:
        raise EOFError
    return message


def _listen(descriptor: int) -> Callable[[], bytes]:
    """Read the parent's messages in a thread, which ends this process when the parent has gone."""
    messages = queue.SimpleQueue[bytes]()

    def listen() -> None:
        try:
            with os.fdopen(descriptor, "rb") as pipe:
                while True:
                    messages.put(_receive(pipe))
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    return messages.get


def _serve(function: Callable[..., Any], next_message: Callable[[], bytes], answers: int) -> None:
    with suppress(BrokenPipeError), os.fdopen(answers, "wb") as pipe:
        while True:
            arguments = pickle.loads(next_message())
            try:
                answer = cloudpickle.dumps((function(*arguments), None))
            except Exception as error:
                answer = _packed_failure(error)
            _send(pipe, answer)


def _packed_failure(error: Exception) -> bytes:
    error.add_note("In a worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
    try:
        pickle.loads(answer := cloudpickle.dumps((None, error)))
    except Exception:
        return pickle.dumps((None, RuntimeError(f"{type(error).__name__}: {error}")))
    return answer


def _forked(function: Callable[..., Any], calls: int, answers: int, others: list[int]) -> None:
    for descriptor in others:
        os.close(descriptor)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # A collection would walk, and so copy, all that the parent holds.
    gc.freeze()
    _serve(function, _listen(calls), answers)


def main() -> None:
    """Be a worker in a new interpreter, whose standard input and output lead to the parent."""
    calls, answers = os.dup(0), os.dup(1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    next_message = _listen(calls)
    loaded: list[Callable[..., Any]] = []
    packed = next_message()

    def function(*arguments: Any) -> Any:
        # Loading it within a call lets the caller hear why that failed.
        if not loaded:
            loaded.append(pickle.loads(packed))
        return loaded[0](*arguments)

    _serve(function, next_message, answers)
