"""Run chains on several processes, under a progress bar.

Forked workers write into shared arrays. Others take seconds to start, so this process samples
meanwhile; they take the chains that are left when they are ready, and send each one back whole.
"""

import io
import mmap
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

import cloudpickle
import numpy as np
from pymc.exceptions import SamplingError
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from threadpoolctl import threadpool_limits

from pymc_sv._internals.numba import on_compiling
from pymc_sv.interrupts import first_press_calls
from pymc_sv.notices import warn
from pymc_sv.workers import Worker, WorkerDiedError

# A running chain. It yields the draws that it has made, and its acceptance rate.
Running = Generator[tuple[int, float], None, None]
_REFRESH_SECONDS = 0.1


def shared_array(shape: tuple[int, ...], dtype: Any = float, is_shared: bool = True) -> np.ndarray:
    """Return zeros that forked processes write into. Pages take memory only once written.

    Unshared ones are quicker to touch. NumPy would ask for huge pages, which a virtual machine
    may first have to fetch from its host, at twice the cost.
    """
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    if sys.platform == "win32" or not size:
        return np.zeros(shape, dtype)
    memory = mmap.mmap(-1, size, mmap.MAP_SHARED if is_shared else mmap.MAP_PRIVATE)
    return np.frombuffer(memory, dtype).reshape(shape)


@contextmanager
def says_when_compiling(shows: bool) -> Iterator[None]:
    """Show a line from the first compilation on, since a first fit waits for those."""
    text = TextColumn("Compiling for this model. Later fits load the result from a cache.")
    # PyTensor's compilers may fork, which no thread should be running for.
    line = Progress(text, transient=True, auto_refresh=False, disable=not shows)
    line.add_task("")
    try:
        with on_compiling(line.start):
            yield
    finally:
        if line.live.is_started:
            line.stop()


class Board:
    """The draws that each chain has made, their bar, and whether the chains are to stop."""

    def __init__(self, chains: int, total: int, shows: bool) -> None:
        self.made, self.rates, self.is_stopped = np.zeros(chains, int), np.zeros(chains), False
        rate = TextColumn("accept {task.fields[rate]:.2f}")
        columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), rate
        self._bar = Progress(*columns, TimeRemainingColumn(), auto_refresh=False, disable=not shows)
        self._tasks = [
            self._bar.add_task(f"Chain {i}", total=total, rate=0.0) for i in range(chains)
        ]
        self._due, self._thread = np.inf, threading.get_ident()

    def note(self, chain: int, made: int) -> bool:
        """Record a chain's progress; return whether it may go on."""
        self.made[chain] = made
        if time.monotonic() > self._due and threading.get_ident() == self._thread:
            self.show()
        return not self.is_stopped

    def stop(self) -> None:
        """Ask every chain to end after its present draw."""
        self.is_stopped = True

    def show(self) -> None:
        """Redraw the bar."""
        for task, made, rate in zip(self._tasks, self.made, self.rates, strict=True):
            self._bar.update(task, completed=int(made), rate=rate)
        self._bar.refresh()
        self._due = time.monotonic() + _REFRESH_SECONDS

    @contextmanager
    def shown(self) -> Iterator[None]:
        """Show the bar. The first Ctrl-C stops the chains in good order, and a second at once."""
        with first_press_calls(self.stop), self._bar:
            self.show()
            yield
            self.show()


class _Chains:
    """What a worker does: run a chain for a moment at a time, so that it can be stopped."""

    def __init__(self, run: Callable[[int], Running], stores: Sequence[np.ndarray]) -> None:
        self._run, self._stores = run, stores
        self._running: dict[int, Running] = {}

    def __call__(self, action: str, *arguments: Any) -> Any:
        return getattr(self, action)(*arguments)

    def prepare(self, is_forked: bool) -> None:
        if not is_forked:
            threadpool_limits(1)

    def advance(self, chain: int) -> tuple[int, float] | None:
        """Return the chain's progress, or None once it has ended."""
        if chain not in self._running:
            self._running[chain] = self._run(chain)
        progress, due = None, time.monotonic() + _REFRESH_SECONDS
        for progress in self._running[chain]:  # noqa: B007
            if time.monotonic() > due:
                break
        return progress

    def rows(self, chain: int) -> list[np.ndarray]:
        return [store[chain] for store in self._stores]

    def pickled(self) -> bytes:
        """Pickle this, but of the stores, which are still empty, only the shapes."""
        empty = set(map(id, self._stores))

        class Pickler(cloudpickle.Pickler):
            def reducer_override(self, value: Any) -> Any:
                if id(value) in empty:
                    return np.zeros, (value.shape, value.dtype)
                return super().reducer_override(value)

        Pickler(packed := io.BytesIO()).dump(self)
        return packed.getvalue()


def run_chains(
    run: Callable[[int], Running],
    stores: Sequence[np.ndarray],
    cores: int,
    forks: bool,
    board: Board,
) -> None:
    """Run each chain of the board, on so many processes.

    ``stores`` are the shared arrays that ``run`` writes into, each with a row per chain.
    """
    waiting, job, forks = deque(range(board.made.size)), _Chains(run, stores), forks and cores > 1
    busy: set[Worker] = set()

    def follow(start: Callable[[int], Running]) -> None:
        while not board.is_stopped:
            try:
                chain = waiting.popleft()
            except IndexError:
                return
            with closing(start(chain)) as running:
                for made, board.rates[chain] in running:
                    if not board.note(chain, made):
                        break

    def employ(worker: Worker) -> None:
        def remotely(chain: int) -> Running:
            with suppress(GeneratorExit):
                while progress := worker.submit("advance", chain).result():
                    yield progress
            if not forks:
                for store, row in zip(stores, worker.submit("rows", chain).result(), strict=True):
                    store[chain] = row

        worker.submit("prepare", forks).result()
        busy.add(worker)
        try:
            follow(remotely)
        except BaseException:
            board.stop()
            raise

    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        threads = stack.enter_context(futures.ThreadPoolExecutor(cores))
        function = job if forks else _pickled(job) if cores > 1 else None
        workers = [
            stack.enter_context(closing(Worker(function)))
            for _ in range(cores - (not forks))
            if function
        ]
        with board.shown():
            jobs = {worker: threads.submit(employ, worker) for worker in workers}
            if not forks:
                follow(run)
            # A worker that is still starting has nothing left to do.
            needed = [x for worker, x in jobs.items() if forks or worker in busy]
            while futures.wait(needed, _REFRESH_SECONDS).not_done:
                board.show()
        for failure in (x.exception() for x in jobs.values() if x.done() and x not in needed):
            if failure:
                _warn_of_one_core(failure)
        try:
            for done in needed:
                done.result()
        except WorkerDiedError:
            raise SamplingError(
                "A chain's process died, most often for lack of memory. Use fewer cores, or "
                "keep_path='summary'."
            ) from None


def _pickled(job: _Chains) -> bytes | None:
    try:
        return job.pickled()
    except Exception as error:
        _warn_of_one_core(error)
        return None


def _warn_of_one_core(cause: BaseException) -> None:
    warn(
        f"Another process could not take the model ({type(cause).__name__}: {cause}), so this one "
        "samples in its place. The draws are the same. Pass cores=1 not to try."
    )
