"""Run tasks on local processes, any ``concurrent.futures`` executor, or a Dask client."""

import multiprocessing
import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import Any

import cloudpickle
from rich.console import Console
from rich.progress import track

from pymc_sv.sampling.sampler import usable_cores

# A task's key, and its result or else its failure.
Outcome = tuple[Any, Any, BaseException | None]


def run_tasks(
    tasks: Mapping[Any, Callable[[], Any]], executor: Any, progressbar: bool
) -> Iterable[Outcome]:
    """Yield the outcome of each task as it ends. A given executor stays open."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    elif executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    # Priors and steps may be lambdas, which the standard pickle refuses.
    packed = {key: cloudpickle.dumps(task) for key, task in tasks.items()}
    outcomes = _on_own_processes(packed) if executor is None else _on_executor(packed, executor)
    if progressbar and tasks:
        return track(outcomes, "Fitting", len(tasks), console=Console(stderr=True))
    return outcomes


def _outcome(key: Any, future: futures.Future) -> Outcome:
    try:
        failure = future.exception()
    except futures.CancelledError:
        failure = futures.CancelledError("The task was cancelled. Run it again.")
    return key, None if failure else future.result(), failure


def _on_executor(tasks: dict[Any, bytes], executor: Any) -> Iterator[Outcome]:
    keys, ended, waiting = {}, queue.SimpleQueue[futures.Future](), dict(tasks)
    try:
        with suppress(BrokenProcessPool):
            for key, task in tasks.items():
                keys[future := executor.submit(_run, task)] = key
                # Unlike as_completed, a callback also hears of a task cancelled while it waited.
                future.add_done_callback(ended.put)
        while keys:
            future = ended.get()
            outcome = _outcome(keys.pop(future), future)
            if not isinstance(outcome[2], BrokenProcessPool):
                del waiting[outcome[0]]
                yield outcome
    finally:
        for future in keys:
            future.cancel()
    # One dead worker breaks a whole pool, and it cannot say whose task that was.
    yield from _on_own_processes(waiting)


def _on_own_processes(tasks: dict[Any, bytes]) -> Iterator[Outcome]:
    """Give each core a pool of one process, so that a death takes only its own task."""
    waiting = list(tasks)[::-1]
    running: dict[Any, Any] = {}
    idle: list[futures.Executor] = []
    try:
        while waiting or running:
            while waiting and len(running) < usable_cores():
                pool = (
                    idle.pop()
                    if idle
                    else futures.ProcessPoolExecutor(1, initializer=_exit_with_parent)
                )
                key = waiting.pop()
                running[pool.submit(_run, tasks[key])] = key, pool
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                key, pool = running.pop(future)
                _, result, failure = _outcome(key, future)
                if isinstance(failure, BrokenProcessPool):
                    pool.shutdown()
                    failure = BrokenProcessPool("Its process died, as when memory runs out.")
                else:
                    idle.append(pool)
                yield key, result, failure
    finally:
        for pool in [*idle, *(pool for _, pool in running.values())]:
            pool.shutdown(cancel_futures=True)


def _run(task: bytes) -> Any:
    return cloudpickle.loads(task)()


def _exit_with_parent() -> None:
    """Keep a worker from waiting for ever after its parent is killed."""

    def watch() -> None:
        parent = multiprocessing.parent_process()
        if parent is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
