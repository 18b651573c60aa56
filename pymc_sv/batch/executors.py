"""Run tasks on local processes, any ``concurrent.futures`` executor, or a Dask client."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ProcessPoolExecutor, as_completed
from contextlib import ExitStack
from typing import Any

import cloudpickle
from rich.console import Console
from rich.progress import track

from pymc_sv.sampling.sampler import usable_cores


def run_tasks(
    tasks: Mapping[Any, Callable[[], Any]], executor: Any, progressbar: bool
) -> Iterator[tuple[Any, Future]]:
    """Yield each task's key and future as it ends. A given executor stays open."""
    if not tasks:
        return
    with ExitStack() as stack:
        if executor is None:
            executor = ProcessPoolExecutor(
                min(usable_cores(), len(tasks)), initializer=_exit_with_parent
            )
            stack.callback(executor.shutdown, cancel_futures=True)
        elif hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        elif not hasattr(executor, "submit"):
            raise TypeError(
                "executor must be a concurrent.futures executor or a Dask client, not "
                f"{executor!r}."
            )
        # Priors and steps may be lambdas, which the standard pickle refuses.
        keys = {executor.submit(_run, cloudpickle.dumps(task)): key for key, task in tasks.items()}
        stack.callback(lambda: [future.cancel() for future in keys])
        finished: Iterable[Future] = as_completed(list(keys))
        if progressbar:
            finished = track(finished, "Fitting", len(keys), console=Console(stderr=True))
        for future in finished:
            yield keys.pop(future), future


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
