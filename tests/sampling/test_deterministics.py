import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_sv as sv
from pymc_sv.graph.nodes import evaluate_draws
from pymc_sv.sampling import deterministics
from tests.helpers import QUIET, draws

SMALL = QUIET | {"chains": 1, "cores": 1, "tune": 30, "draws": 40}
EXPRESSIONS = {
    "mask": lambda b, h: b[b > 0].sum(),
    "mask_of_path": lambda b, h: h[h > h.mean()].mean(),
    "masked_set": lambda b, h: b[b > 0].set(1.0),
    "count": lambda b, h: b[b > 0].shape[0],
    "slice": lambda b, h: b[: b.argmax() + 1].sum(),
    "pick": lambda b, h: b[b.argmin()],
    "range": lambda b, h: pt.arange(b.argmax() + 1).sum(),
    "repeated_index": lambda b, h: pt.zeros(2)[[0, 0, 1]].inc(b),
    "fixed_mask": lambda b, h: b[np.array([True, False, True])] ** 2,
    "sorted": lambda b, h: pt.sort(b),
    "overflow": lambda b, h: pt.exp(900 + b) / (1 + pt.exp(900 + b)),
    "invalid_density": lambda b, h: pm.logp(pm.Normal.dist(0, b[0]), 1.0),
    "branch": lambda b, h: pytensor.ifelse(b[0] > 0, b[1], b[2]),
}


def regression():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        b = pm.Normal("b", shape=3)
        h = sv.LogVolatility("h", pm.Normal("mu"), 0.9, 0.3, shape=30)
        mean = 0.01 * rng.normal(size=(30, 3)) @ b
        pm.Normal("y", mean, pt.exp(h / 2), observed=rng.normal(size=30))
    return model


def test_deterministics_equal_those_of_pymcs_loop():
    with regression() as model:
        for name, expression in EXPRESSIONS.items():
            pm.Deterministic(name, expression(model["b"], model["h"]))
        pm.Deterministic("noise", pm.Normal.dist())
        ours, theirs = sv.sample(**SMALL), sv.sample(callback=lambda trace, draw: None, **SMALL)
    assert len(np.unique(draws(ours, "count"))) > 2
    for name in EXPRESSIONS:
        np.testing.assert_allclose(draws(ours, name), draws(theirs, name), 1e-9, err_msg=name)
        assert draws(ours, name).dtype == draws(theirs, name).dtype
    assert len(np.unique(draws(ours, "noise"))) == 40


@pytest.mark.parametrize("name", ["b", "h"])
def test_a_deterministic_that_changes_its_shape_is_refused(name):
    with regression() as model, pytest.raises(ValueError, match=r"'gains' has the shape.*pt.where"):
        pm.Deterministic("gains", model[name][model[name] > 0])
        sv.sample(**SMALL)


def test_a_ready_made_model_compiles_no_deterministic(short, monkeypatch):
    monkeypatch.delattr(deterministics, "compile_graph")
    assert "phi" in sv.fit(short, leverage=True, errors="t", **SMALL).posterior


def test_an_analysis_takes_each_draws_own_mask():
    b, values = pt.dvector(), np.array([[1.0, 2.0], [3.0, -1.0], [-1.0, -2.0]])
    assert evaluate_draws([b[b > 0].sum()], {b: values}, 3)[0].tolist() == [3, 3, 0]


@pytest.fixture
def factor_model():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 5)) + 0.5 * rng.normal(size=(60, 5))
    with sv.build_factor_model(pd.DataFrame(values, columns=list("abcde")), 2) as model:
        pm.Deterministic("exposure", model["loadings"][:, 0], dims="series")
        pm.Deterministic("running", model["factor_phi"].cumsum(), dims="factor")
        pm.Deterministic("first", model["factor_h"][:, 0], dims="time")
        pm.Deterministic("number", model["mu"][0] + np.arange(2), dims="factor")
    return model


def test_deterministics_follow_the_aligned_factors(factor_model):
    start = np.array([[1.0, 0.1], [-1, 0.2], [1, 0.3], [1, -0.1], [-1, 0.2]])
    starts = [{"loadings": start}, {"loadings": -start[:, ::-1]}]
    trace = sv.sample(factor_model, initvals=starts, **SMALL | {"chains": 2})
    np.testing.assert_allclose(draws(trace, "exposure"), draws(trace, "loadings")[..., 0])
    np.testing.assert_allclose(draws(trace, "running"), draws(trace, "factor_phi").cumsum(-1))
    np.testing.assert_allclose(draws(trace, "first"), draws(trace, "factor_h")[..., 0])
    np.testing.assert_allclose(draws(trace, "number"), draws(trace, "mu")[..., :1] + np.arange(2))

    with pytest.warns(UserWarning, match="not aligned.*'first'.*keep_path='all'"):
        trace = sv.sample(factor_model, keep_path="summary", **SMALL)
    np.testing.assert_allclose(draws(trace, "exposure"), draws(trace, "loadings")[..., 0])
    np.testing.assert_allclose(draws(trace, "first_last"), draws(trace, "factor_h_last")[..., 0])
