"""Ctrl-C, killed parents, and the start methods of other systems."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
import xarray as xr

import pymc_sv as sv
from pymc_sv._compat import get_group, group_names
from pymc_sv.batch.executors import OwnProcesses, run_tasks
from pymc_sv.interrupts import never_lost
from pymc_sv.kernels.targets.function import InPython
from pymc_sv.sampling import sampler
from pymc_sv.sampling.processes import Board, run_chains, shared_array
from tests.helpers import QUIET

# A wait that only a fault lets run out.
PATIENCE = 300


@pytest.fixture(autouse=True)
def ctrl_c_is_heard():
    """A test run in the background starts with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def press():
    signal.raise_signal(signal.SIGINT)


def wait_until(is_done):
    due = time.monotonic() + PATIENCE
    while not is_done():
        assert time.monotonic() < due
        time.sleep(0.01)


def in_a_finaliser():
    type("Finalised", (), {"__del__": lambda self: press()})()


def swallowed():
    with suppress(BaseException):
        press()


def disguised():
    try:
        press()
    except KeyboardInterrupt:
        raise ImportError("An extension failed to load.") from None


@pytest.mark.parametrize("lose", [in_a_finaliser, swallowed, disguised])
def test_ctrl_c_while_compiling_stops_the_fit(lose, short, monkeypatch):
    monkeypatch.setattr(sampler, "_preload", lambda *_: lose())
    with pytest.raises(KeyboardInterrupt):
        sv.fit(short, draws=5, tune=5, chains=1, **QUIET)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_dropped_ctrl_c_does_not_wait_for_the_work_to_end():
    reached = []
    with pytest.raises(KeyboardInterrupt), never_lost():
        in_a_finaliser()
        with suppress(AssertionError):
            wait_until(lambda: False)
        reached.append("the end")
    assert not reached


@pytest.mark.parametrize("forks", [True, False])
def test_ctrl_c_stops_chains_in_workers_and_keeps_their_draws(forks, monkeypatch):
    store, board, note = shared_array((2,), int), Board(2, 1, shows=False), Board.note

    def endless(chain):
        while True:
            store[chain] += 1
            yield int(store[chain]), 1.0

    def noted(board, chain, made, once=threading.Lock()):  # noqa: B008
        if board.made.all() and once.acquire(blocking=False):
            press()
        return note(board, chain, made)

    monkeypatch.setattr(Board, "note", noted)
    run_chains(endless, [store], 2, forks, board)
    assert store.all() and store.tolist() == board.made.tolist()


def test_ctrl_c_stops_a_batch_and_its_workers():
    tasks = {"quick": os.getpid, "endless": lambda: time.sleep(10 * PATIENCE)}
    with pytest.raises(KeyboardInterrupt), run_tasks(tasks, OwnProcesses(2), False) as outcomes:
        for _, pid, _ in outcomes:  # noqa: B007
            in_a_finaliser()
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)


def test_a_ctrl_c_that_only_a_task_heard_stops_the_batch():
    def interrupted():
        raise KeyboardInterrupt

    with (
        ThreadPoolExecutor(1) as threads,
        pytest.raises(KeyboardInterrupt),
        run_tasks({"a": interrupted}, threads, False) as outcomes,
    ):
        list(outcomes)


def test_ctrl_c_while_the_command_imports():
    code = """
import signal, sys
class Finder:
    def find_spec(self, name, *_):
        if name == "pymc":
            signal.raise_signal(signal.SIGINT)
sys.meta_path.insert(0, Finder())
from pymc_sv.cli.main import main
sys.exit(main(["fit", "sp500"]))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "pymc-sv: interrupted\n")


@pytest.mark.parametrize("wrap", ["", "cloudpickle.dumps"], ids=["forked", "new"])
def test_busy_workers_end_with_a_killed_parent(wrap):
    code = f"""
import cloudpickle, os, time
from pymc_sv.workers import Worker
def work():
    os.write(2, b"x"), time.sleep({2 * PATIENCE})
for future in [worker.submit() for worker in [Worker({wrap}(work)) for _ in range(2)]]:
    future.result()
"""
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as parent:
        assert parent.stderr.read(2) == b"xx"
        parent.kill()
        # The pipe closes only when the workers, which hold it too, have ended.
        assert parent.communicate(timeout=PATIENCE)[1] == b""


@pytest.mark.slow
@pytest.mark.parametrize(
    "method, keep_path, errors", [("spawn", "all", "normal"), ("forkserver", 3, "t")]
)
def test_other_start_methods_run_our_loop_and_give_the_same_draws(
    short, method, keep_path, errors, monkeypatch
):
    model, note = sv.build_model(short, leverage=True, errors=errors), Board.note
    options = QUIET | {"draws": 30, "tune": 30, "chains": 2, "keep_path": keep_path}
    alone = sv.sample(model, cores=1, **options)

    def wait_for_the_worker(board, chain, made):
        goes_on = note(board, chain, made)
        wait_until(board.made.all)
        return goes_on

    monkeypatch.setattr(Board, "note", wait_for_the_worker)
    monkeypatch.delattr("pymc.sample")
    shared = sv.sample(model, cores=2, mp_ctx=method, **options)
    for group in group_names(alone):
        xr.testing.assert_equal(get_group(shared, group), get_group(alone, group))


def test_a_model_that_cannot_be_sent_is_sampled_here():
    lock, board = threading.Lock(), Board(2, 1, shows=False)
    with pytest.warns(UserWarning, match="could not take the model.*pickle"):
        run_chains(lambda chain: ((1, 1.0) for _ in [lock]), [], 2, False, board)
    assert board.made.all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_a_script_without_a_main_guard_works(method, tmp_path):
    (script := tmp_path / "script.py").write_text(f"""
import multiprocessing, pymc_sv as sv
multiprocessing.set_start_method({method!r}, force=True)
y, run = sv.simulate(50, random_seed=1)["y"], dict(draws=9, tune=9, chains=2, progressbar=False)
print(sv.fit(y, cores=2, **run).posterior.sizes["chain"], *sv.fit_many(y.to_frame("a"), **run))
print(sv.fit(y, cores=2, callback=lambda trace, draw: None, **run).posterior.sizes["chain"])
""")
    done = subprocess.run([sys.executable, script], capture_output=True, timeout=PATIENCE)
    assert done.stdout == b"2 a\n2\n", done.stderr


def test_a_ctrl_c_that_numba_reports_as_its_own_error_is_a_ctrl_c(short):
    def interrupted(z):
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    step = sv.JointSampler("h", model=(model := sv.build_model(short)), rng=1)
    point, _ = step.step(model.initial_point())
    step.target.parameters = InPython(interrupted)
    with pytest.raises(KeyboardInterrupt):
        step.step(point)
