"""Paths that the likelihood adds up get a move along their ridge."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_sv as sv
from pymc_sv._compat import effective_size
from pymc_sv.engine.panel import ridge
from pymc_sv.graph.model import read
from pymc_sv.graph.ridge import find_ridges
from pymc_sv.sampling.choose import choose_steps
from tests.declared import Declared
from tests.geweke import assert_invariant, failures, one_step_statistics, plant
from tests.helpers import QUIET, assert_same_means, draws

N, K = 12, 3


def common_path(data):
    own = sv.LogVolatilities("h", pm.Normal("mu", 0, 0.7, shape=K), 0.6, 0.5, shape=(N, K))
    common = sv.LogVolatility("c", pm.Normal("m", 0, 0.5), 0.8, pm.Gamma("sd", 5, 10), shape=N)
    pm.Normal("y", 0, pt.exp((own + common[:, None]) / 2), observed=data)


def two_levels(data, join=lambda slow, fast: pt.exp(slow + fast / 2)):
    n = pt.as_tensor(data).eval(mode="FAST_COMPILE").size
    slow = pm.Normal("slow_level", 0, 2) + pm.Normal("shocks", 0, 0.1, shape=n).cumsum()
    fast = sv.LogVolatility("fast", pm.Normal("fast_level", 0, 2), 0.6, 0.3, shape=n)
    pm.Normal("y", 0, join(pm.Deterministic("slow", slow), fast), observed=data)


def steps(model):
    made = choose_steps(model, "auto")[1]
    assert type(made[-1]).__name__ == "RidgeMove"
    return made


@pytest.mark.parametrize(
    "join, count",
    [(lambda a, b: pt.exp(a) * pt.exp(b), 1), (lambda a, b: pt.exp(a) + pt.exp(b), 0)],
    ids=["product", "sum of scales"],
)
def test_a_ridge_is_found_only_where_there_is_one(join, count):
    with pytensor.config.change_flags(mode="FAST_COMPILE"), pm.Model() as model:
        two_levels(np.cos(np.arange(N)), join)
        assert len(find_ridges(read(model), ())) == count


def test_two_levels_mix(short):
    with pm.Model():
        two_levels(short.to_numpy())
        fit = sv.sample(**QUIET, chains=1, tune=200, draws=400)
    assert effective_size(draws(fit, "fast_level"), "mean") > 100


FAULTS = {"draw_change": lambda x, *_: x + 0.1, "path_density": lambda x, h, _: x + h[0].mean()}


@pytest.mark.slow
def test_invariance():
    assert_invariant(Declared(common_path, (N, K)), steps, length=12)


@pytest.mark.slow
@pytest.mark.parametrize("name", [None, *FAULTS])
def test_the_move_alone_passes_and_a_fault_in_it_does_not(monkeypatch, name):
    if name:
        plant(monkeypatch, ridge, name, FAULTS[name])
    found = one_step_statistics(Declared(common_path, (N, K)), lambda model: steps(model)[-1], 1000)
    assert found and bool(failures(found)) == bool(name), found


@pytest.mark.slow
def test_agreement_with_nuts():
    with pm.Model():
        common_path(
            np.cos(1.0 + 2.0 * np.arange(N * K)).reshape(N, K) * np.linspace(1, 3, N)[:, None]
        )
        ours, nuts = (sv.sample(step=x, **QUIET, chains=1, draws=2000) for x in ("auto", "nuts"))
    assert_same_means(ours, nuts, ["m", "sd", "mu"])
