"""Run tasks on local processes, any ``concurrent.futures`` executor, or a Dask client."""

import queue
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any, NamedTuple

import cloudpickle
from rich.console import Console
from rich.progress import track

from pymc_sv.interrupts import never_lost
from pymc_sv.sampling.sampler import usable_cores
from pymc_sv.workers import Worker, WorkerDiedError, can_fork

# A task's key, and its result or else its failure.
Outcome = tuple[Any, Any, BaseException | None]
Outcomes = Generator[Outcome, None, None]
# A wait without an end does not hear Ctrl-C on every system.
_WAIT_SECONDS = 0.1


class OwnProcesses(NamedTuple):
    """Stands for an executor, to ask for so many local processes."""

    cores: int


@contextmanager
def run_tasks(
    tasks: Mapping[Any, Callable[[], Any]], executor: Any, progressbar: bool
) -> Iterator[Iterable[Outcome]]:
    """Give the outcome of each task as it ends. Leaving stops the work; an executor stays open."""
    executor = OwnProcesses(usable_cores()) if executor is None else executor
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    elif not (hasattr(executor, "submit") or isinstance(executor, OwnProcesses)):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    # Priors and steps may be lambdas, which the standard pickle refuses.
    packed = {key: cloudpickle.dumps(task) for key, task in tasks.items()}
    outcomes: Any = (
        _on_own_processes(packed, executor.cores)
        if isinstance(executor, OwnProcesses)
        else _on_executor(packed, executor)
    )
    with never_lost(), closing(outcomes), ExitStack() as stack:
        if progressbar and tasks:
            outcomes = track(outcomes, "Fitting", len(tasks), console=Console(stderr=True))
            stack.callback(outcomes.close)
        yield outcomes


def _outcome(key: Any, future: futures.Future) -> Outcome:
    try:
        failure = future.exception()
    except futures.CancelledError:
        failure = futures.CancelledError("The task was cancelled. Run it again.")
    if isinstance(failure, KeyboardInterrupt):
        raise failure
    return key, None if failure else future.result(), failure


def _on_executor(tasks: dict[Any, bytes], executor: Any) -> Outcomes:
    keys, ended, waiting = {}, queue.SimpleQueue[futures.Future](), dict(tasks)
    try:
        with suppress(BrokenProcessPool):
            for key, task in tasks.items():
                keys[future := executor.submit(_run, task)] = key
                # Unlike as_completed, a callback also hears of a task cancelled while it waited.
                future.add_done_callback(ended.put)
        while keys:
            try:
                future = ended.get(timeout=_WAIT_SECONDS)
            except queue.Empty:
                continue
            outcome = _outcome(keys.pop(future), future)
            if not isinstance(outcome[2], BrokenProcessPool):
                del waiting[outcome[0]]
                yield outcome
    finally:
        for future in keys:
            future.cancel()
    # One dead worker breaks a whole pool, and it cannot say whose task that was.
    yield from _on_own_processes(waiting, usable_cores())


def _on_own_processes(tasks: dict[Any, bytes], cores: int) -> Outcomes:
    """Give each worker one task at a time, so that a death takes only that."""
    waiting, function = list(tasks)[::-1], _run if can_fork() else cloudpickle.dumps(_run)
    running: dict[futures.Future, tuple[Any, Worker]] = {}
    idle: list[Worker] = []
    with ExitStack() as stack:
        while waiting or running:
            while len(running) + len(idle) < min(cores, len(running) + len(waiting)):
                idle.append(stack.enter_context(closing(Worker(function))))
            while waiting and idle:
                key, worker = waiting.pop(), idle.pop()
                running[worker.submit(tasks[key])] = key, worker
            for future in futures.wait(running, _WAIT_SECONDS, futures.FIRST_COMPLETED).done:
                key, worker = running.pop(future)
                if isinstance(future.exception(), WorkerDiedError):
                    worker.close()
                else:
                    idle.append(worker)
                yield _outcome(key, future)


def _run(task: bytes) -> Any:
    return cloudpickle.loads(task)()
