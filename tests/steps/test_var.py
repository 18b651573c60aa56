import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import compile as compile_graph
from scipy.stats import multivariate_normal

import pymc_sv as sv
from pymc_sv.sampling.choose import choose_steps
from tests.declared import Declared
from tests.geweke import assert_invariant
from tests.helpers import (
    QUIET,
    assert_mean,
    draws,
    scattered_point,
)

N = 12
ONE = {**QUIET, "chains": 1, "tune": 200, "draws": 300}


class Autoregression(Declared):
    """A VAR(1) of two series with Cholesky SV, and a gap that is a variable of the model."""

    def __init__(self):
        with pm.Model() as self.model:
            b = pm.Normal("b", 0.1, pm.Gamma("tightness", 10, 40), shape=(2, 2))
            q, sigma = pm.Normal("q", 0.5, 0.5, shape=1), pm.Gamma("sigma", 5, 10, shape=2)
            h = sv.LogVolatilities("h", -0.5, 0.7, sigma, shape=(N, 2))
            data = pm.Data("data", np.cos(np.arange(2.0 * N)).reshape(N, 2))
            whole = data[4, [0]].set(pm.Normal("missing", 0, 1e4, shape=1))
            fitted = pt.dot(pt.concatenate([np.ones((1, 2)), whole[:-1]]), b)
            mean = fitted + pt.dot(whole - fitted, pt.zeros((2, 2))[[0], [1]].set(q))
            sv.Returns("y", h, mean=mean + (data - whole), zeros="keep", observed=data)
        self.names = [x.name for x in self.model.free_RVs]
        self._prior = compile_graph([], self.model.free_RVs, random_seed=1)
        rng = np.random.default_rng(0)
        states = [self.draw_state(rng) for _ in range(20_000)]
        states = {name: np.stack([x[name] for x in states], axis=-1) for name in self.names}
        self._pool = {name: np.sort(x) for name, x in self._features(states).items()}

    def _law(self, p):
        """Return the mean of the flat data, and the matrix that turns noise into them."""
        spread = np.linalg.inv(np.eye(2 * N) - np.kron(np.eye(N, k=-1), p["b"].T))
        impact = np.kron(np.eye(N), [[1, 0], [p["q"][0], 1]]) * np.exp(p["h"].ravel() / 2)
        return spread[:, :2] @ p["b"].sum(axis=0), spread @ impact

    def draw_state(self, rng):
        mean, root = self._law(p := super().draw_state(rng))
        return p | {"missing": mean[[8]] + root[8] @ rng.normal(size=2 * N)}

    def draw_data(self, p, rng):
        mean, root = self._law(p)
        y = mean + root @ rng.normal(size=2 * N)
        y += root @ root[8] / (root[8] @ root[8]) * (p["missing"] - y[8])
        y[8] = 0.0
        return y.reshape(N, 2)

    def fit_measures(self, p, y):
        y, fits = y.copy(), []
        y[4, 0] = p["missing"][0]
        for i in range(y.shape[-1]):
            mean, root = self._law({name: x[..., i] for name, x in p.items()})
            fits.append(np.tanh(np.linalg.solve(root, y[..., i].ravel() - mean) ** 2 / 2))
        return {"fit": np.array(fits), "fit beside the gap": np.array(fits)[:, 8:12]}


def all_ours(model):
    steps = choose_steps(model, "auto")[1]
    assert {x for step in steps for x in step.vars} == set(model.value_vars)
    return steps


@pytest.mark.slow
def test_invariance_of_a_var_with_a_gap():
    assert_invariant(Autoregression(), all_ours, length=20)


@pytest.fixture(scope="module")
def cycle():
    rng, rows = np.random.default_rng(0), [np.zeros(2)]
    for _ in range(150):
        rows.append(
            np.array([[0.5, 0.4], [-0.4, 0.7]]) @ rows[-1]
            + [[1, 0], [0.6, 0.5]] @ rng.normal(size=2)
        )
    return pd.DataFrame(rows, pd.date_range("1980-01-01", periods=151, freq="QS"), ["a", "b"])


def test_a_vars_forecasts_are_its_lags(cycle):
    trace = sv.sample(sv.build_var_model(cycle, 2, persistence=0.5), **ONE)
    assert "tree_depth" not in trace.sample_stats
    assert abs(draws(trace, "q").mean() - 0.6) < 4 * draws(trace, "q").std()
    y = sv.forecast(trace, 2, random_seed=1).predictions["y"].values[0]
    lags = np.column_stack([y[:, 0], np.tile([*cycle.iloc[-1], 1.0], (len(y), 1))])
    errors = y[:, 1] - np.einsum("dk,dki->di", lags, draws(trace, "coefficients")[0])
    for x in (errors[:, 0], errors[:, 1], errors[:, 0] * (y[:, 0, 1] - y[:, 0, 1].mean())):
        assert_mean(x[None], 0.0)


@pytest.mark.slow
def test_a_vars_gaps_are_drawn_and_forecast_from(cycle):
    ragged = cycle.copy()
    ragged.iloc[[0, 40, 41, -1], 1] = np.nan
    trace = sv.sample(sv.build_var_model(ragged, 1, persistence=0.5), **ONE)
    assert "tree_depth" not in trace.sample_stats
    missing, b = draws(trace, "missing")[0], draws(trace, "coefficients")[0]
    assert (abs(missing.mean(0) - cycle.iloc[[0, 40, 41, -1], 1]) < 4 * missing.std(0)).all()
    # The last gap has only its own equation.
    fitted = np.r_[cycle.iloc[-2], 1] @ b
    mean = fitted[:, 1] + draws(trace, "q")[0, :, 0] * (cycle.iloc[-1, 0] - fitted[:, 0])
    noise = (missing[:, -1] - mean) * np.exp(-draws(trace, "h")[0, :, -1, 1] / 2)
    assert_mean(noise[None], 0.0), assert_mean(noise[None] ** 2, 1.0)
    y = sv.forecast(trace, 1, random_seed=1).predictions["y"].values[0, :, 0]
    expected = cycle.iloc[-1, 0] * b[:, 0] + missing[:, -1:] * b[:, 1] + b[:, 2]
    assert_mean((y - expected)[None, :, 0], 0.0)


def test_a_vars_density_is_multivariate_normal(cycle):
    model = sv.build_var_model(y := cycle.iloc[:8])
    p, expected = scattered_point(model), 0.0
    for before, now, h in zip(y.to_numpy(), y.to_numpy()[1:], p["h"], strict=False):
        root = np.array([[1, 0], [p["q"][0], 1]]) * np.exp(h / 2)
        expected += multivariate_normal([*before, 1] @ p["coefficients"], root @ root.T).logpdf(now)
    assert model.compile_logp(model["y"], mode="FAST_COMPILE")(p) == pytest.approx(expected)
