"""The joint-distribution test for the models beyond a linear first-order path."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, signal, special, stats

import pymc_sv as sv
from pymc_sv.engine.gaussian import kalman
from pymc_sv.steps import indicators, regimes
from tests.declared import Declared
from tests.geweke import World, assert_invariant, failures, geweke_statistics, normal_score, plant

LEVERAGE = ("mu", "phi", "sigma", "rho")


def uniform(low, high):
    return lambda name: pm.Uniform(name, low, high), stats.uniform(low, high - low)


def draw_parameters(world, rng):
    return {name: law.rvs(random_state=rng) for name, (_, law) in world.laws().items()}


def parameter_scores(world, states):
    return {name: normal_score(law, states[name]) for name, (_, law) in world.laws().items()}


def ar1_noise(x, mu, phi, sigma):
    return (
        np.concatenate([(x[:1] - mu) * np.sqrt(1 - phi**2), x[1:] - mu - phi * (x[:-1] - mu)])
        / sigma
    )


def ar1_draw(n, mu, phi, sigma, rng):
    noise = sigma * rng.normal(size=n)
    noise[0] /= np.sqrt(1 - phi**2)
    return mu + signal.lfilter([1], [1, -phi], noise)


@dataclass
class StateDependent(World):
    def declare_path(self, p):
        return sv.StateDependentVolatility("h", p["mu"], p["phi"], p["sigma"], 0.8, shape=self.n)

    def draw_path(self, p, rng):
        a = [0.8 * rng.normal()]
        for _ in range(self.n - 1):
            a.append(p["phi"] * a[-1] + p["sigma"] * (1 + special.expit(a[-1])) * rng.normal())
        return p["mu"] + np.array(a)

    def path_noise(self, p, h):
        a = h - p["mu"]
        return np.concatenate(
            [a[:1] / 0.8, (a[1:] - p["phi"] * a[:-1]) / (p["sigma"] * (1 + special.expit(a[:-1])))]
        )


@pytest.mark.parametrize(
    "step", [sv.JointSampler, lambda h: sv.BlockMH(h, sweeps=1)], ids=["joint", "block"]
)
def test_state_dependent_volatility(step):
    world = StateDependent((*LEVERAGE, "intercept"), gaps=(4,), zero_threshold=0.15)
    assert_invariant(world, lambda model: step(model["h"]), length=25)


@dataclass
class SecondOrder(World):
    """An AR(2) with the coefficients phi / 2 and 0.4, whitened by dense algebra."""

    def declare_path(self, p):
        return sv.LogVolatility(
            "h", p["mu"], pt.stack([p["phi"] / 2, 0.4]), p["sigma"], shape=self.n
        )

    def root(self, phi, sigma):
        correlations = [1, phi / 2 / 0.6]
        for _ in range(self.n - 2):
            correlations.append(phi / 2 * correlations[-1] + 0.4 * correlations[-2])
        variance = sigma**2 / (1 - phi / 2 * correlations[1] - 0.4 * correlations[2])
        return np.linalg.cholesky(variance * linalg.toeplitz(correlations))

    def draw_path(self, p, rng):
        return p["mu"] + self.root(p["phi"], p["sigma"]) @ rng.normal(size=self.n)

    def path_noise(self, p, h):
        if h.ndim == 1:
            return np.linalg.solve(self.root(p["phi"], p["sigma"]), h - p["mu"])
        each = ({name: p[name][i] for name in ("mu", "phi", "sigma")} for i in range(h.shape[1]))
        return np.transpose(
            [self.path_noise(one, path) for one, path in zip(each, h.T, strict=True)]
        )


@pytest.mark.parametrize("last", ["rho", "nu"])
def test_second_order_log_volatility(last):
    world = SecondOrder(("mu", "phi", "sigma", last, "intercept"), gaps=(1, 9), zero_threshold=0.15)
    assert_invariant(world, lambda model: sv.JointSampler(model["h"]), length=20)


@dataclass
class TwoComponents(World):
    def parts(self, p):
        return [(p["mu"], p["slow"], p["sigma"]), (0.0, p["fast"], 0.6)]

    def declare_series(self, p):
        path = sv.Superposition(
            "x", p["mu"], [p["slow"], p["fast"]], [p["sigma"], 0.6], shape=(self.n, 2)
        )
        sv.Returns(
            "y", path, rho=[p["rho"], 0.5], mean=p["intercept"], observed=self.data_container()
        )

    def noises(self, p):
        return [ar1_noise(p["x"][:, i], *part) for i, part in enumerate(self.parts(p))]

    def draw_state(self, rng):
        p = draw_parameters(self, rng)
        return p | {"x": np.column_stack([ar1_draw(self.n, *part, rng) for part in self.parts(p)])}

    def draw_data(self, p, rng):
        first, second = self.noises(p)
        shock = rng.normal(size=self.n)
        shock[:-1] = (p["rho"] * first + 0.5 * second)[1:] + np.sqrt(0.75 - p["rho"] ** 2) * shock[
            :-1
        ]
        return np.where(
            np.arange(self.n) == 6, np.nan, p["intercept"] + np.exp(p["x"].sum(axis=1) / 2) * shock
        )

    def scores(self, states):
        return parameter_scores(self, states) | dict(
            zip(("one", "two"), self.noises(states), strict=True)
        )

    def fit_measures(self, states, y):
        z = np.tanh(np.nan_to_num(y) * np.exp(-states["x"].sum(axis=1) / 2) / 2)
        return {"size": z**2} | {
            f"leverage {i}": z[:-1] * eta[1:] for i, eta in enumerate(self.noises(states))
        }


def test_superposition():
    priors = {"slow": uniform(0.5, 0.95), "fast": uniform(-0.5, 0.4), "rho": uniform(-0.8, 0.2)}
    world = TwoComponents(("mu", "slow", "fast", "sigma", "rho", "intercept"), priors=priors)
    assert_invariant(world, lambda model: sv.JointSampler(model["x"]), length=25)


@dataclass
class MovingRegression(World):
    """One equation of the Cholesky model: two coefficient paths, and SV errors with leverage."""

    def parts(self, p):
        return [(p["intercept"], p["phi"], 0.4), (0.5, -0.3, p["tau"])]

    def regressors(self):
        return np.column_stack([np.cos(np.arange(self.n)), 1.5 * np.sin(np.arange(self.n) / 2)])

    def mean(self, p, h, backend):
        return (p["q"] * self.regressors()).sum(axis=1)

    def declare_series(self, p):
        q = sv.DynamicCoefficients(
            "q", *map(pt.stack, zip(*self.parts(p), strict=True)), shape=(self.n, 2)
        )
        h = sv.LogVolatility("h", p["mu"], 0.7, 0.5, shape=self.n)
        sv.Returns(
            "y", h, rho=-0.5, mean=self.mean({"q": q}, h, pt), observed=self.data_container()
        )

    def draw_state(self, rng):
        p = draw_parameters(self, rng)
        q = np.column_stack([ar1_draw(self.n, *part, rng) for part in self.parts(p)])
        return p | {"q": q, "h": ar1_draw(self.n, p["mu"], 0.7, 0.5, rng)}

    def draw_data(self, p, rng):
        plain = World(fixed={"phi": 0.7, "sigma": 0.5, "rho": -0.5}, gaps=(0, 5))
        return self.mean(p, None, np) + plain.draw_data({"mu": p["mu"], "h": p["h"]}, rng)

    def scores(self, p):
        paths = {f"q{i}": ar1_noise(p["q"][:, i], *part) for i, part in enumerate(self.parts(p))}
        return parameter_scores(self, p) | paths | {"h": ar1_noise(p["h"], p["mu"], 0.7, 0.5)}

    def fit_measures(self, p, y):
        mean = (p["q"] * self.regressors()[..., None]).sum(axis=1)
        z = np.tanh(np.nan_to_num(y - mean) * np.exp(-p["h"] / 2) / 2)
        return {"size": z**2, "alignment": z * mean}


def regression_steps(model):
    return [sv.JointSampler(model["h"]), sv.CoefficientFFBS(model["q"])]


def test_dynamic_coefficients():
    assert_invariant(
        MovingRegression(("mu", "intercept", "phi", "tau")), regression_steps, length=25
    )


def test_power_a_wrong_coefficient_draw_fails(monkeypatch, untried):
    load = kalman.Kalman.load
    monkeypatch.setattr(kalman.Kalman, "load", lambda self, y, x, w: load(self, y, x, 0.6 * w))
    assert failures(
        geweke_statistics(
            MovingRegression(("mu", "intercept", "phi", "tau")), regression_steps, length=25
        )
    )


@dataclass
class Outliers(World):
    """Additive outliers in an AR(2) with stochastic volatility. The fourth point is surely one."""

    def chances(self):
        return np.where(np.arange(self.n) == 3, 1.0, 0.25)

    def declare_series(self, p):
        effect = pm.Bernoulli("on", self.chances()) * pm.Normal("size", 0.5, 2, shape=self.n)
        data, h = self.data_container(), sv.LogVolatility("h", p["mu"], 0.7, 0.5, shape=self.n)
        clean = pt.concatenate([pt.zeros(2), data - effect])
        sv.Returns("y", h, mean=effect + p["slope"] * clean[1:-1] + 0.3 * clean[:-2], observed=data)

    def draw_state(self, rng):
        p = draw_parameters(self, rng)
        latent = {"on": rng.binomial(1, self.chances()), "size": rng.normal(0.5, 2, self.n)}
        return p | latent | {"h": ar1_draw(self.n, p["mu"], 0.7, 0.5, rng)}

    def draw_data(self, p, rng):
        shocks = np.exp(p["h"] / 2) * rng.normal(size=self.n)
        return signal.lfilter([1], [1, -p["slope"], -0.3], shocks) + p["on"] * p["size"]

    def scores(self, p):
        return parameter_scores(self, p) | {
            "size": (p["size"] - 0.5) / 2,
            "h": ar1_noise(p["h"], p["mu"], 0.7, 0.5),
        }

    def centred(self, p):
        return {"on": p["on"] - self.chances()[:, None]}

    def fit_measures(self, p, y):
        clean = np.tanh((y - p["on"] * p["size"]) / 2)
        return {"size": clean**2, "flagged": clean**2 * p["on"], "lag": clean[1:] * clean[:-1]}


OUTLIERS = Outliers(
    ("mu", "slope"),
    priors={"slope": (lambda name: pm.Normal(name, 0.5, 0.1), stats.norm(0.5, 0.1))},
)


def outlier_steps(model):
    return [sv.JointSampler(model["h"]), sv.IndicatorGibbs(model["on"])]


def test_indicators():
    assert_invariant(OUTLIERS, outlier_steps, length=25)


def test_power_a_dropped_lag_fails(monkeypatch):
    draw = indicators.draw_indicators
    monkeypatch.setattr(
        indicators,
        "draw_indicators",
        lambda s, r, w, response, *rest: draw(s, r, w, response[:, :1].copy(), *rest),
    )
    assert failures(geweke_statistics(OUTLIERS, outlier_steps, length=25))


@dataclass
class Switching(World):
    n: int = 40

    def table(self, p):
        return [(-0.5, p["premium"]), (0.1, p["tau"]), (p["memory"], 0.1), (0.2, 0.1)]

    def declare_series(self, p):
        states = sv.Regimes("state", [p["leave"], 0.3], shape=self.n)
        sv.SwitchingGarch(
            "y", states, *map(pt.stack, self.table(p)), 1.0, observed=self.data_container()
        )

    def draw_state(self, rng):
        p, states = draw_parameters(self, rng), [rng.integers(2)]
        for _ in range(self.n - 1):
            states.append(states[-1] ^ (rng.random() < (p["leave"], 0.3)[states[-1]]))
        return p | {"state": np.array(states)}

    def draw_data(self, p, rng):
        y, variance, shock = [], 1.0, 0.0
        for t, (premium, omega, persistence, reaction) in enumerate(
            np.transpose(self.table(p))[p["state"]]
        ):
            variance = omega + persistence * variance + reaction * shock**2 if t else 1.0
            shock = np.sqrt(variance) * rng.normal()
            y.append(premium * np.sqrt(variance) + shock)
        return np.array(y)

    def scores(self, p):
        return parameter_scores(self, p)

    def centred(self, p):
        before, after = p["state"][:-1], p["state"][1:]
        surprise = (before != after) - np.where(before, 0.3, p["leave"])
        return {
            "first": before[0] - 0.5,
            "from 0": surprise * (1 - before),
            "from 1": surprise * before,
            "end": surprise[-1],
        }

    def fit_measures(self, p, y):
        z, sign = np.tanh(y), 2 * p["state"] - 1
        return {"mean": z * sign, "size": z**2 * sign, "later size": z[1:] ** 2 * sign[:-1]}


def swapping_regimes():
    def declare(data):
        states = sv.Regimes("state", pm.Uniform("switch", [0.1, 0.2], 0.5), shape=12)
        omega = pm.Uniform("omega", [0.1, 0.3], [0.6, 1.0])
        sv.SwitchingGarch(
            "y", states, [0.0, 0.5], omega, [0.3, 0.3], [0.1, 0.1], 1.0, observed=data
        )

    world = Declared(declare, (12,))
    # The states' level and roughness are discrete, so they have no normal scores.
    scores, world.scores = world.scores, lambda x: scores({k: x[k] for k in ("switch", "omega")})
    return world, lambda model: sv.RegimeSampler("state", sweeps=1)


@pytest.mark.slow
def test_regimes_that_swap():
    assert_invariant(*swapping_regimes(), length=25)


@pytest.mark.slow
def test_power_a_swap_on_a_wrong_density_fails(monkeypatch):
    swap = regimes.SwapStates.move

    def tilted(update, target, *given):
        with monkeypatch.context() as inside:
            plant(inside, target, "log_joint", lambda value, states, z, theta: value + 2 * z[0])
            swap(update, target, *given)

    monkeypatch.setattr(regimes.SwapStates, "move", tilted)
    assert failures(geweke_statistics(*swapping_regimes(), length=25))


def test_regimes():
    world = Switching(
        ("premium", "tau", "memory", "leave"),
        priors={"memory": uniform(0, 0.8), "leave": uniform(0.05, 0.5)},
    )
    assert_invariant(world, lambda model: sv.RegimeSampler(model["state"], sweeps=1), length=25)


def test_griddy_gibbs_is_exact_on_a_coarse_grid():
    def steps(model):
        return [
            sv.BlockMH(model["h"], parameters=None, sweeps=1),
            sv.GriddyGibbs(model["phi"], grid=4),
        ]

    assert_invariant(World(("phi",), {"mu": 0.0, "sigma": 0.6, "rho": -0.5}), steps)
