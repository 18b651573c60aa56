"""Twin spellings of one break in a model give one target, volatility and forecast.

``python -m tests.graph.test_twins 200`` runs so many, and counts what was taken and refused.
"""

import sys
import warnings
from collections import Counter

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_sv as sv
from tests.generator import as_trace, density_and_jacobian, is_clear
from tests.helpers import scattered_point


def late(n, at):
    return np.arange(n) >= at


# Each applies ``change`` to a vector of length n from time ``at`` on.
SPELLINGS = {
    "where": lambda x, change, n, at: pt.where(late(n, at), change(x), x),
    "concatenate": lambda x, change, n, at: pt.concatenate([x[:at], change(x[at:])]),
    "three pieces": lambda x, change, n, at: pt.concatenate([x[:1], x[1:at], change(x[at:n])]),
    "set late": lambda x, change, n, at: x[at:].set(change(x[at:])),
    "set early": lambda x, change, n, at: change(x)[:at].set(x[:at]),
    "from the end": lambda x, change, n, at: x[at - n :].set(change(x[at - n :])),
    "indices": lambda x, change, n, at: x[np.arange(at, n)].set(change(x[np.arange(at, n)])),
    "mask": lambda x, change, n, at: x[late(n, at)].set(change(x[late(n, at)])),
    "weights": lambda x, change, n, at: x + late(n, at) * (change(x) - x),
}
PLACES = ("scale of shocks", "shocks", "log variance", "sd", "mean")


def declare(spelling, place, n, at):
    def broken(name, x, change):
        return SPELLINGS[spelling](x, change, n, at) if name == place else x

    with pm.Model() as model:
        sigma, mu = pm.Gamma("sigma", 4, 10), pm.Normal("mu")
        z = pm.Normal(
            "z", 0, broken("scale of shocks", pt.full(n, sigma), lambda x: 3 * x), shape=n
        )
        h = pm.Deterministic("h", mu + broken("shocks", z, lambda x: 2 * x).cumsum())
        sd = broken("sd", pt.exp(broken("log variance", h, lambda x: x + 1.5) / 2), lambda x: 4 * x)
        mean = broken("mean", pt.full(n, mu), lambda x: x - 1)
        pm.Deterministic("sd", sd)
        pm.Normal("y", mean, sd, observed=np.cos(1.0 + 2.0 * np.arange(n)))
    return model


def attempt(function):
    try:
        with warnings.catch_warnings(action="ignore"):
            return function()
    except ValueError as refusal:
        is_clear(refusal)
        return None


def results(model):
    """Return differences of the target, the volatility over the model's sd, and a forecast."""
    points, logp = [scattered_point(model, seed) for seed in range(3)], model.compile_logp()

    def target():
        step = sv.JointSampler("h", model=model)
        gaps = [density_and_jacobian(step, x) - logp(x) for x in points]
        assert np.ptp(gaps) < 1e-5
        return np.diff([density_and_jacobian(step, x) for x in points])

    sigma, mu, z, h, sd = model.compile_fn(
        model.replace_rvs_by_values([model[x] for x in ("sigma", "mu", "z", "h", "sd")])
    )(points[0])
    draws = {"sigma": sigma, "mu": mu, "z": z, "h": h}
    trace = as_trace(model, {k: np.stack([x] * 4) for k, x in draws.items()})

    def volatility():
        found = sv.volatility(trace, model=model).values
        np.testing.assert_allclose(found[0, 0], sd)
        return found

    def forecast():
        return sv.forecast(trace, 2, model=model, random_seed=1).predictions["y"].values

    return {x.__name__: attempt(x) for x in (target, volatility, forecast)}


def compare(spellings, place, n, at):
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        found = [results(declare(x, place, n, at)) for x in spellings]
    counts = Counter()
    for name in found[0]:
        taken = [x[name] for x in found if x[name] is not None]
        counts.update({(name, "taken"): len(taken), (name, "refused"): len(found) - len(taken)})
        for other in taken[1:]:
            np.testing.assert_allclose(other, taken[0], atol=1e-5, err_msg=name)
    return counts


def random_case(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(8, 26))
    spellings = rng.choice(list(SPELLINGS), 3, replace=False)
    return spellings, PLACES[seed % len(PLACES)], n, int(rng.integers(2, n - 1))


@pytest.mark.parametrize("place", PLACES)
def test_common_spellings_all_get_a_step(place):
    counts = compare(["where", "concatenate", "set late"], place, 13, 10)
    assert counts["target", "taken"] == counts["volatility", "taken"] == 3


@pytest.mark.parametrize("seed", range(5))
def test_random_twins(seed):
    assert compare(*random_case(seed))["volatility", "taken"]


if __name__ == "__main__":
    cases = map(random_case, range(int(sys.argv[1])))
    print(sorted(sum((compare(*case) for case in cases), Counter()).items()))
