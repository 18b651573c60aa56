"""The factor filter in a backtest and in skfolio."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from skfolio.model_selection import WalkForward, cross_val_predict, online_predict
from skfolio.moments import EWMu
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior
from sklearn.base import clone

import pymc_sv as sv
from tests.factor_particles import LOADINGS, factor_frame

FRAME = factor_frame(LOADINGS, 400, 3)
SHORT = {"draws": 30, "tune": 40}
SMALL = {"factors": 1, "window": 100, "refit_every": 150, "random_seed": 1, "progressbar": False}
# The plainest model compiles fastest. The docs' examples have the default one.
PLAIN = {"errors": "normal", "common_volatility": False}
SMALL |= PLAIN
pytestmark = pytest.mark.slow


def test_later_rows_change_no_earlier_forecast():
    frame = FRAME.copy()
    frame.iloc[:150, 1], frame.iloc[300:, 2] = np.nan, np.nan
    changed, day = frame.copy(), frame.index[370]
    changed.loc[day:] *= [3, np.nan, 1, -2]
    options = SMALL | SHORT | {"weights": {"d": 2, "b": 1, "c": 1}, "recalibrate": 200}
    with pytest.warns(UserWarning, match="New series join the filter: 'b'"):
        before = sv.backtest(frame, **options)
    with ThreadPoolExecutor(1) as executor, pytest.warns(UserWarning, match="New series"):
        after = sv.backtest(changed, executor=executor, **options)
    a, b = before.table, after.table
    pd.testing.assert_frame_equal(a[:270], b[:270], rtol=1e-9)
    forecasts = ["predicted_volatility", "var_0.01", "var_0.05"]
    np.testing.assert_allclose(
        a.loc[day, forecasts].astype(float), b.loc[day, forecasts].astype(float)
    )
    assert (a["var_0.01"] != b["var_0.01"])[271:].all()
    assert a.notna().all().all() and (a["fitted_through"] < a.index).all()
    # The series that lists on row 150 is held from the next day.
    held = frame.assign(b=frame["b"].mask(frame.index == frame.index[150]))
    np.testing.assert_allclose(a["y"], held.fillna(0)[100:] @ [0, 1, 1, 2])
    assert (a["y"] < -a["var_0.05"]).equals(a["recalibrated_pit"] < 0.05)
    assert not a["pit"].equals(a["recalibrated_pit"])
    sv.plot_backtest(before)


def test_the_backtest_prefers_the_loadings_that_follow():
    frame = FRAME.assign(a=FRAME["a"] * np.repeat([1, -1], [100, 300]))
    with ThreadPoolExecutor(1) as executor:
        options = SMALL | SHORT | {"refit_every": 300, "executor": executor}
        moving, held = (sv.backtest(frame, drift=x, **options) for x in (0.02, 0))
    gains = moving.compare(held)
    assert gains.loc["normal_log_score", "p"] < 0.01
    gain = moving.normal_log_score - held.normal_log_score
    assert 0 < gain == pytest.approx(gains.loc["normal_log_score", "gain"])
    assert moving.minimum_variance_sd < held.minimum_variance_sd
    np.testing.assert_allclose(moving.table["y"], frame[100:].mean(axis=1))
    for options, words in [({}, "needs factors="), ({"factors": 1, "ar": 1}, "does not apply")]:
        with pytest.raises(ValueError, match=words):
            sv.backtest(frame, window=100, **options)


def test_the_estimator_in_skfolio():
    returns = FRAME[:260] / 100
    estimator = sv.FactorSVCovariance(1, options=PLAIN, random_state=1, **SHORT)
    first = clone(estimator).fit(returns[:200])
    np.testing.assert_allclose(np.diag(first.covariance_), returns[150:200].var(), rtol=3)
    expected = first.state_.extend(returns[200:230]).covariance
    prior = EmpiricalPrior(mu_estimator=EWMu(), covariance_estimator=estimator)
    model, walk = MeanRisk(prior_estimator=prior), WalkForward(train_size=200, test_size=60)
    online = online_predict(model, returns, warmup_size=200, test_size=30)
    least = np.linalg.solve(expected, np.ones(4))
    assert (least > 0).all()
    np.testing.assert_allclose(online[1].weights, least / least.sum(), atol=2e-3)
    refitted = cross_val_predict(model, returns, cv=walk)
    np.testing.assert_allclose(refitted[0].weights, online[0].weights, atol=1e-6)
    assert len(refitted.returns) == 60
    delisted = first.partial_fit(returns[200:210].assign(c=np.nan)).covariance_
    assert list(np.isnan(np.diag(delisted))) == [False, False, True, False]
