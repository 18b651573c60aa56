"""Every step and option must leave the declared posterior invariant."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_sv as sv
from pymc_sv.engine.adaptation import learnt
from pymc_sv.kernels.targets import mixture as mixture_kernels
from tests.geweke import ODD_PRIORS, World, assert_invariant, failures, geweke_statistics

pytestmark = pytest.mark.slow
BASIC = ("mu", "phi", "sigma")
LEVERAGE = (*BASIC, "rho")
JOINT, MIXTURE = partial(sv.JointSampler, sweeps=1), sv.MixtureFFBS
BLOCK, ASIS = partial(sv.BlockMH, sweeps=1), partial(sv.ASIS, sweeps=1)
FOUR = {"joint": JOINT, "mixture": MIXTURE, "block": BLOCK, "asis": ASIS}
OPTIONS = {
    "mixture linearised": partial(MIXTURE, leverage="linearised", parameters="centred"),
    "block joint": partial(BLOCK, parameters="joint", blocks=3),
    "block relaxed": partial(BLOCK, relaxation=0.65, blocks=2),
    "single": partial(sv.SingleMove, sweeps=1),
    "single griddy": partial(sv.SingleMove, method="griddy", grid=3, sweeps=1),
    "mixture centred": partial(MIXTURE, parameters="centred"),
    "mixture noncentred 7": partial(MIXTURE, parameters="noncentred", components=7),
    "block noncentred 5": partial(BLOCK, parameters="noncentred", blocks=5),
    "asis noncentred": partial(ASIS, baseline="noncentred"),
    "asis block": partial(ASIS, path="block"),
    "asis noncentred block": partial(ASIS, baseline="noncentred", path="block"),
}


def on_path(step):
    return lambda model: step(model["h"])


def cases(steps):
    return pytest.mark.parametrize("step", steps.values(), ids=steps)


@cases(FOUR | OPTIONS)
@pytest.mark.parametrize("free", [BASIC, LEVERAGE], ids=["sv", "svl"])
def test_each_step_and_option(step, free):
    assert_invariant(World(free), on_path(step))


@cases(FOUR)
def test_odd_priors_with_gaps_and_zeros(step):
    world = World(LEVERAGE, priors=ODD_PRIORS, gaps=(0, 7, 8, 23), zero_threshold=0.3)
    assert_invariant(world, on_path(step))


@cases(FOUR)
def test_student_errors_with_a_linear_mean_gaps_and_zeros(step):
    world = World((*BASIC, "nu", "intercept", "slope"), gaps=(5,), zero_threshold=0.15)
    assert_invariant(world, on_path(step), length=25)


@cases(FOUR)
def test_student_errors_with_leverage_and_a_mean(step):
    world = World((*LEVERAGE, "nu", "intercept"), gaps=(3,), zero_threshold=0.1)
    assert_invariant(world, on_path(step), length=25)


@cases(FOUR)
@pytest.mark.parametrize("free", [BASIC, LEVERAGE], ids=["sv", "svl"])
def test_lognormal_errors(step, free):
    assert_invariant(World((*free, "tau"), gaps=(11,)), on_path(step), length=25)


@cases({"joint": JOINT, "block": BLOCK})
def test_volatility_in_mean(step):
    world = World((*LEVERAGE, "nu", "intercept", "premium"), zero_threshold=0.1)
    assert_invariant(world, on_path(step), length=20)


@cases(FOUR)
def test_constants(step):
    assert_invariant(World(("sigma",), {"mu": 0.4, "phi": 0.8, "rho": -0.7}), on_path(step))


@cases(FOUR)
def test_parameters_left_to_another_step(step):
    def steps(model):
        return [step(model["h"], parameters=None), pm.Metropolis([model["mu"]], scaling=0.5)]

    assert_invariant(World(("mu",), {"phi": 0.6, "sigma": 0.6, "rho": -0.5}), steps, length=25)


def test_joint_sampler_in_blocks(monkeypatch):
    monkeypatch.setattr(learnt, "_BLOCK_LENGTH", 7)
    assert_invariant(World(LEVERAGE), on_path(JOINT))


@dataclass
class Counts(World):
    """Poisson counts on a built-in AR(1) with a constant, which need not be stationary."""

    def recursion(self, p):
        return p["intercept"], p["phi"], p["sigma"], 0.5, 0.8

    def declare_series(self, p):
        start = pm.Normal.dist(0.5, 0.8)
        rho = [p["intercept"], p["phi"]]
        h = pm.AR("h", rho, p["sigma"], init_dist=start, constant=True, ar_order=1, shape=self.n)
        pm.Poisson("y", np.exp(h / 2), observed=pm.Data("data", np.ones(self.n, dtype=int)))

    def draw_data(self, state, rng):
        return rng.poisson(np.exp(state["h"] / 2)).astype("int32")


@dataclass
class Gallery(World):
    """A random walk in the log sd of built-in Student-t returns."""

    def recursion(self, p):
        return 0.0, 1.0, p["sigma"] / 3, 0.0, 0.5

    def declare_series(self, p):
        start = pm.Normal.dist(0, 0.5)
        h = pm.GaussianRandomWalk("h", sigma=p["sigma"] / 3, init_dist=start, shape=self.n)
        pm.StudentT("y", nu=p["nu"], lam=np.exp(-2 * h), observed=self.data_container())

    def draw_data(self, state, rng):
        return np.exp(state["h"]) * rng.standard_t(state["nu"], self.n)


@cases({"joint": JOINT, "block": BLOCK})
@pytest.mark.parametrize(
    "world",
    [Counts(("intercept", "phi", "sigma")), Gallery(("sigma", "nu"))],
    ids=["counts", "gallery"],
)
def test_built_in_distributions(step, world):
    assert_invariant(world, on_path(step), length=20)


@dataclass
class TwoPaths(World):
    """A second path shares sigma and rho, and has its own element of a vector of levels."""

    def declare_series(self, p):
        levels = pm.Normal("offsets", 0, 0.5, shape=2)
        data = pm.Data("data", np.linspace(-1, 1.3, 2 * self.n).reshape(2, -1))
        for i, name in enumerate("hg"):
            path = sv.LogVolatility(name, p["mu"] + levels[i], 0.7, p["sigma"], shape=self.n)
            sv.Returns(f"y_{name}", path, rho=p["rho"], observed=data[i])

    def part(self, state, i):
        return state | {"mu": state["mu"] + state["offsets"][i], "phi": 0.7, "h": state["hg"[i]]}

    def draw_state(self, rng):
        state = {name: law.rvs(random_state=rng) for name, (_, law) in self.laws().items()}
        state |= {"offsets": rng.normal(0, 0.5, 2), "h": None, "g": None}
        return state | {
            name: self.draw_path(self.part(state, i), rng) for i, name in enumerate("hg")
        }

    def draw_data(self, state, rng):
        return np.array([World.draw_data(self, self.part(state, i), rng) for i in range(2)])

    def scores(self, states):
        scores = {
            name: stats.norm.ppf(law.cdf(states[name])) for name, (_, law) in self.laws().items()
        }
        paths = {n: self.path_noise(self.part(states, i), states[n]) for i, n in enumerate("hg")}
        return scores | paths | {"offsets": states["offsets"] / 0.5}

    def fit_measures(self, states, y):
        return World.fit_measures(self, self.part(states, 1), y[1])


@pytest.mark.parametrize(
    "pair", [(JOINT, MIXTURE), (BLOCK, ASIS)], ids=["joint+mixture", "block+asis"]
)
def test_two_paths_with_shared_parameters(pair):
    def steps(model):
        return [pair[0](model["h"]), pair[1](model["g"])]

    assert_invariant(TwoPaths(("mu", "sigma", "rho")), steps, length=25)


@pytest.fixture
def poor_mixture(monkeypatch):
    """The real mixture is too good for a test of this size to tell if it is corrected."""
    shifted = [(p, m + 0.4, v * 1.3) for p, m, v in mixture_kernels._COMPONENTS[10]]
    monkeypatch.setitem(mixture_kernels._COMPONENTS, 10, shifted)


@pytest.mark.usefixtures("poor_mixture")
@pytest.mark.parametrize("leverage", ["bivariate", "linearised"])
def test_the_correction_repairs_a_poor_mixture(leverage):
    assert_invariant(World(LEVERAGE), on_path(partial(MIXTURE, leverage=leverage)))


@pytest.mark.usefixtures("poor_mixture")
def test_power_a_skipped_mixture_correction_fails():
    step = partial(MIXTURE, correction="reweight")
    assert failures(geweke_statistics(World(LEVERAGE), on_path(step)))


@cases({"joint": JOINT, "block": BLOCK})
def test_zeros_under_student_errors(step):
    # With phi near 1 a whole path can lie so low that every return is zero.
    world = World(("mu", "sigma", "nu"), {"phi": 0.5}, zero_threshold=0.3)
    assert_invariant(world, on_path(step))
