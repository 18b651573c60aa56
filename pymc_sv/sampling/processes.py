"""Run chains in forked processes that write into shared arrays, under a progress bar."""

import gc
import mmap
import multiprocessing
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import wait
from typing import Any

import cloudpickle
import numpy as np
from pymc.exceptions import SamplingError
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

CAN_FORK = sys.platform == "linux"
_REFRESH_SECONDS = 0.1


def shared_array(shape: tuple[int, ...], dtype: Any = float, is_shared: bool = True) -> np.ndarray:
    """Return zeros that forked processes write into. Pages take memory only once written.

    Unshared ones are quicker to touch. NumPy would ask for huge pages, which a virtual machine
    may first have to fetch from its host, at twice the cost.
    """
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    if not (CAN_FORK and size):
        return np.zeros(shape, dtype)
    memory = mmap.mmap(-1, size, mmap.MAP_SHARED if is_shared else mmap.MAP_PRIVATE)
    return np.frombuffer(memory, dtype).reshape(shape)


class Board:
    """What the chains and their parent tell each other: the draws made, and when to stop."""

    def __init__(self, chains: int, total: int, shows: bool) -> None:
        self.made, self._stop = shared_array((chains,), np.int64), shared_array((1,), bool)
        self.rates = shared_array((chains,))
        rate = TextColumn("accept {task.fields[rate]:.2f}")
        columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), rate
        self._bar = Progress(*columns, TimeRemainingColumn(), auto_refresh=False, disable=not shows)
        self._tasks = [
            self._bar.add_task(f"Chain {i}", total=total, rate=0.0) for i in range(chains)
        ]
        self._due = np.inf

    def note(self, chain: int, made: int) -> bool:
        """Record a chain's progress; return whether it may go on."""
        self.made[chain] = made
        if time.monotonic() > self._due:
            self.show()
        return not self._stop[0]

    def stop(self, *_: Any) -> None:
        """Ask every chain to end after its present draw."""
        self._stop[0] = True

    def show(self) -> None:
        """Redraw the bar."""
        for task, made, rate in zip(self._tasks, self.made, self.rates, strict=True):
            self._bar.update(task, completed=int(made), rate=rate)
        self._bar.refresh()
        self._due = time.monotonic() + _REFRESH_SECONDS

    @contextmanager
    def shown(self) -> Iterator[None]:
        """Show the bar. The first Ctrl-C stops the chains in good order, and a second at once."""

        def interrupt(*_: Any) -> None:
            signal.signal(signal.SIGINT, previous)
            self.stop()

        previous = signal.getsignal(signal.SIGINT)
        catches = threading.current_thread() is threading.main_thread() and callable(previous)
        if catches:
            signal.signal(signal.SIGINT, interrupt)
        try:
            with self._bar:
                self.show()
                yield
                self.show()
        finally:
            if catches:
                signal.signal(signal.SIGINT, previous)


def run_chains(run: Callable[[int], None], chains: int, cores: int, board: Board) -> None:
    """Call ``run`` on each chain, on so many processes."""
    if cores == 1:
        with board.shown():
            for chain in range(chains):
                run(chain)
        return
    context, workers = multiprocessing.get_context("fork"), {}
    try:
        for first in range(cores):
            reader, writer = context.Pipe(duplex=False)
            share = range(first, chains, cores)
            workers[reader] = context.Process(target=_work, args=(run, share, writer), daemon=True)
            workers[reader].start()
            writer.close()
        with board.shown():
            waiting = list(workers)
            while waiting:
                for ready in wait(waiting, _REFRESH_SECONDS):
                    waiting.remove(ready)  # type: ignore[arg-type]
                    _raise_any_failure(ready)
                board.show()
    finally:
        for reader, worker in workers.items():
            worker.kill()
            worker.join()
            reader.close()


def _work(run: Callable[[int], None], chains: range, writer: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # A collection would walk, and so copy, all that the parent holds.
    gc.freeze()
    failure = None
    try:
        for chain in chains:
            run(chain)
    except Exception as error:
        failure = error
    writer.send_bytes(cloudpickle.dumps(failure))


def _raise_any_failure(reader: Any) -> None:
    try:
        failure = cloudpickle.loads(reader.recv_bytes())
    except EOFError:
        raise SamplingError(
            "A chain's process died, most often for lack of memory. Use fewer cores, or "
            "keep_path='summary'."
        ) from None
    if failure is not None:
        raise failure
