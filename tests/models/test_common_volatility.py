"""The factor model with a common log variance, and its analyses."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_sv as sv
from pymc_sv._compat import get_group
from tests.helpers import QUIET, draws

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def frame():
    rng, dates = np.random.default_rng(0), pd.bdate_range("2020-01-01", periods=400)
    common = sv.simulate(400, phi=0.95, sigma=0.25, random_seed=1)["h"] + rng.normal(0, 0.5, 400)
    plain = rng.normal(size=(400, 1)) + rng.normal(size=(400, 12))
    return pd.DataFrame(plain * np.exp(common.to_numpy() / 2)[:, None], dates).rename(columns=str)


@pytest.fixture(scope="module")
def fit(frame):
    model = sv.build_factor_model(frame, 1, common_volatility=True)
    return sv.sample(model, **QUIET, chains=1, tune=200, draws=200)


def test_the_parameters_are_recovered(fit):
    for name, true in {"common_phi": 0.95, "common_sigma": 0.25, "common_shock_sigma": 0.5}.items():
        assert abs(draws(fit, name).mean() - true) < 4 * draws(fit, name).std() < 0.25


def test_covariances_and_volatility_have_the_common_paths(fit, frame):
    x = get_group(fit, "posterior")
    own = np.exp(x["h"]) + (np.exp(x["factor_h"]) * x["loadings"] ** 2).sum("factor")
    expected = (own * np.exp(x["common_h"] + x["common_shock"])).values
    found = sv.covariances(fit, dates="last")["covariance"].values[:, :, 0]
    np.testing.assert_allclose(np.einsum("...ii->...i", found), expected[:, :, -1])
    assert np.mean(frame.to_numpy() ** 2 / expected) == pytest.approx(1, abs=0.1)
    sd = sv.volatility(fit)
    np.testing.assert_allclose(np.asarray(sd) ** 2, expected)


def test_the_forecast_continues_them(fit):
    x, future = (
        get_group(fit, "posterior"),
        get_group(sv.forecast(fit, 9, random_seed=1), "predictions"),
    )
    path = np.concatenate([x["common_h"].values[0, :, -1:], future["common_h"].values[0]], axis=1)
    phi, sigma, day = (draws(fit, f"common_{name}").T for name in ("phi", "sigma", "shock_sigma"))
    errors = (future["y"] * np.exp(-future["y_log_variance"] / 2)).values[0, :, :, 0]
    for normal in (
        (path[:, 1:] - phi * path[:, :-1]) / sigma,
        future["common_shock"][0] / day,
        errors,
    ):
        assert stats.kstest(np.ravel(normal), "norm").pvalue > 1e-3


@pytest.mark.parametrize("option", [{"leverage": True}, {"mean": "constant"}], ids=str)
def test_what_it_does_not_combine_with_is_named(frame, option):
    with pytest.raises(ValueError, match="takes neither leverage nor mean"):
        sv.build_factor_model(frame, 1, common_volatility=True, **option)
