from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_sv as sv
from pymc_sv.batch.coverage import coverage_tests

SMALL = {
    "window": 150,
    "refit_every": 60,
    "tune": 60,
    "draws": 60,
    "chains": 1,
    "random_seed": 1,
    "progressbar": False,
}


@pytest.mark.parametrize("scheme", ["rolling", "expanding"])
def test_a_future_value_changes_no_earlier_forecast(short, scheme):
    day = short.index[230]
    # Tiny, so that it would also lower a zero threshold taken from the whole series.
    y = short.mask(short.index == short.index[200], 0.0)
    with ThreadPoolExecutor(1) as executor:
        before, after = (
            sv.backtest(x, scheme=scheme, leverage=True, ar=1, executor=executor, **SMALL).table
            for x in (y, y.mask(y.index == day, 1e-9))
        )
    pd.testing.assert_frame_equal(
        before.loc[:day].iloc[:-1], after.loc[:day].iloc[:-1], check_exact=True
    )
    forecasts = ["predicted_volatility", "var_0.01", "var_0.05"]
    assert before.loc[day, forecasts].equals(after.loc[day, forecasts])
    assert (before["var_0.01"] != after["var_0.01"]).iloc[81:].all()
    assert (before["fitted_through"] < before.index).all()


def test_at_known_parameters_the_backtest_is_the_filter(short):
    values = {"mu": 0.0, "phi": 0.9, "sigma": 0.35, "rho": -0.5}
    result = sv.backtest(short, leverage=True, priors=values, levels=[0.1], **SMALL)
    filtered = sv.filter_volatility(short, **values).table.iloc[150:]
    np.testing.assert_allclose(result.table["pit"], filtered["pit"])
    assert result.log_score == pytest.approx(filtered["log_density"].mean())
    assert (result.table["y"] < -result.table["var_0.1"]).equals(filtered["pit"] < 0.1)
    assert result.coverage.loc[0.1, "exceedances"] == (filtered["pit"] < 0.1).sum()


def test_coverage_tests_against_scipy():
    hits = np.zeros(500, dtype=bool)
    hits[[10, 11, 12, 100, 101, 300, 301, 302, 400, 499]] = True
    result = coverage_tests(hits, 0.01)
    rate = stats.power_divergence([10, 490], [5, 495], lambda_="log-likelihood")
    pairs = stats.chi2_contingency(
        pd.crosstab(hits[:-1], hits[1:]), correction=False, lambda_="log-likelihood"
    )
    assert result["kupiec_p"] == pytest.approx(rate.pvalue)
    assert result["independence_p"] == pytest.approx(pairs.pvalue)
    assert result["christoffersen_p"] == pytest.approx(
        stats.chi2.sf(rate.statistic + pairs.statistic, 2)
    )
    assert coverage_tests(np.zeros(100), 0.01)["independence_p"] == 1


def test_a_recalibrated_backtest_gives_the_states_risk(short):
    values = {"mu": -1.0, "phi": 0.9, "sigma": 0.1}
    options = SMALL | {"window": 100, "refit_every": 110, "levels": [0.1], "priors": values}
    with ThreadPoolExecutor(1) as executor:
        table = sv.backtest(short, recalibrate=50, executor=executor, **options).table
    for day, recalibrate in ((149, None), (150, 50), (299, 50)):
        state = sv.filter_volatility(short[:day], **values)
        expected = sv.value_at_risk(state, 0.1, recalibrate=recalibrate)[1]
        assert table.loc[short.index[day], "var_0.1"] == pytest.approx(expected)
