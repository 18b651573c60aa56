"""Each kind of model on a real series, by our step and by NUTS on the same graph."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_sv as sv
from tests.helpers import QUICK, assert_same_means

NASDAQ = sv.datasets.load("nasdaq")
Y = sv.datasets.load("sp500").iloc[2300:2450]
GAPPY = Y.mask(np.isin(np.arange(len(Y)), [0, 60, 61, 149])).mask(Y.abs() < 0.15, 0.0)
# A tight prior keeps NUTS, which is the slow party here, mixing well on a short series.
PHI = {"phi": sv.SignedBeta.dist(60, 4), "mu": pm.Normal.dist(1, 1)}


def gallery():
    with pm.Model() as model:
        size = pm.Gamma("step_size", 8, 80)
        x = pm.GaussianRandomWalk("x", sigma=size, init_dist=pm.Normal.dist(0, 100), shape=len(Y))
        pm.StudentT("y", nu=pm.Exponential("nu", 0.1), lam=pt.exp(-2 * x), observed=Y / 100)
    return model


def hierarchy():
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu", pm.Normal("centre"), 0.5, shape=2), pm.HalfNormal("sigma")
        for i, y in enumerate((Y, NASDAQ[Y.index])):
            sv.Returns(
                f"y{i}", sv.LogVolatility(f"h{i}", mu[i], 0.9, sigma, shape=len(y)), observed=y
            )
    return model


def trend_inflation():
    y = Y.to_numpy()[:20]
    with pm.Model() as model:
        h, g = (
            sv.LogVolatility(
                name,
                pm.Normal(f"{name}_mu", -0.5, 0.5),
                0.8,
                pm.Gamma(f"{name}_sd", 5, 10),
                shape=len(y),
            )
            for name in "hg"
        )
        trend = pm.Deterministic("trend", pt.cumsum(pt.exp(g / 2) * pm.Normal("z", shape=len(y))))
        pm.Normal("y", trend, pt.exp(h / 2), observed=y)
    return model


def var_with_a_gap():
    frame = pd.DataFrame({"a": GAPPY, "b": NASDAQ[Y.index]}).iloc[45:75]
    priors = PHI | {"sigma": pm.Gamma.dist(20, 80)}
    tight = dict.fromkeys(("tightness", "cross_tightness"), pm.Gamma.dist(10, 50))
    return sv.build_var_model(frame, persistence=0, priors=priors | tight)


MODELS = {
    "student leverage gaps zeros": lambda: sv.build_model(
        GAPPY, leverage=True, errors="t", priors=PHI
    ),
    "lognormal regression": lambda: sv.build_model(
        Y,
        errors="lognormal",
        ar=1,
        regressors=NASDAQ.shift(2),
        priors=PHI | {"tau": pm.Gamma.dist(20, 40)},
    ),
    "in mean student zeros": lambda: sv.build_model(
        GAPPY, in_mean=True, errors="t", mean="constant", priors=PHI
    ),
    "gallery": gallery,
    "hierarchy": hierarchy,
    "trend inflation": trend_inflation,
    "var": var_with_a_gap,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*exactly zero")
@pytest.mark.parametrize("name", MODELS)
def test_agreement_with_nuts(name):
    model = MODELS[name]()
    ours = sv.sample(model, "joint", **QUICK | {"draws": 3000})
    nuts = sv.sample(
        model, "nuts" if name in ("gallery", "var") else "nuts-noncentred", **QUICK | {"draws": 800}
    )
    assert_same_means(
        ours, nuts, [v.name for v in model.free_RVs if ours.posterior[v.name].size < 20_000]
    )
