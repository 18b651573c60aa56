import os

import numba
import numpy as np
import pymc as pm
import pytest
from pymc.exceptions import SamplingError

import pymc_sv as sv
from pymc_sv.batch.executors import run_tasks
from pymc_sv.kernels.targets.function import InPython
from pymc_sv.sampling.processes import Board, run_chains, says_when_compiling
from tests.helpers import QUIET, draws


def test_deterministics_of_paths_and_parameters_are_kept(short):
    with sv.build_model(short) as model:
        pm.Deterministic("average", model["h"].mean() + model["mu"])
        pm.Deterministic("half_life", np.log(0.5) / np.log(model["phi"]))
    options = {**QUIET, "chains": 2, "tune": 20, "draws": 20}
    whole, brief = (sv.sample(model, keep_path=x, **options) for x in ("all", "summary"))
    np.testing.assert_allclose(
        draws(brief, "average"), draws(whole, "h").mean(-1) + draws(whole, "mu")
    )
    np.testing.assert_allclose(0.5 ** (1 / draws(brief, "half_life")), draws(whole, "phi"))


def divide(chain):
    yield 1, 1 / chain


@pytest.mark.parametrize(
    "run, error, message", [(divide, ZeroDivisionError, "zero"), (os._exit, SamplingError, "died")]
)
def test_a_chains_failure_reaches_the_caller(run, error, message):
    with pytest.raises(error, match=message):
        run_chains(run, [], 2, True, Board(2, 1, shows=False))


def die():
    os._exit(1)


def test_a_dead_worker_costs_one_task():
    tasks = {"a": int, "b": die, "c": int, "d": int}
    with run_tasks(tasks, None, False) as ended:
        outcomes = {key: failure for key, _, failure in ended}
    assert [key for key, failure in outcomes.items() if failure] == ["b"] and len(outcomes) == 4


@pytest.mark.parametrize("step", ["joint", "mixture", "asis", "block"])
def test_draws_made_ahead_are_those_made_one_by_one(short, step):
    model = sv.build_model(short.mask(abs(short) < 0.02, 0.0), leverage=True)
    options = {"tune": 430, "draws": 130, "chains": 1, "random_seed": 1, "quiet": True}
    ahead = sv.sample(model, step, **options)
    singly = sv.sample(model, step, callback=lambda trace, draw: None, **options)
    for name in ("h", "sigma"):
        np.testing.assert_allclose(ahead.posterior[name], singly.posterior[name], atol=1e-9)
    for name in ("path_accept", "parameter_accept", "sweeps"):
        np.testing.assert_allclose(ahead.sample_stats[name], singly.sample_stats[name])


def test_a_failure_of_the_prior_passes_through_a_compiled_sweep(short):
    step = sv.JointSampler("h", model=(model := sv.build_model(short)))
    point, _ = step.step(model.initial_point())
    step.tune, step.target.parameters = False, InPython(lambda z: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        step.step(point)


def test_the_display_says_when_numba_compiles(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("rich._console", None)
    function = numba.njit(lambda x: x + 1)
    for is_first in (True, False):
        with says_when_compiling(True):
            function(1)
        assert ("Compiling" in capsys.readouterr().out) == is_first
