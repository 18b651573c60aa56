import warnings
from functools import partial

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_sv as sv
from pymc_sv._compat import get_group, save_trace
from pymc_sv.analysis.states.factor import covariance_matrix
from pymc_sv.analysis.states.factor_start import chosen_drift, drifting
from pymc_sv.analysis.states.portfolio import PortfolioLaw
from tests.factor_particles import draw_rows, factor_frame, filter_errors, known_state
from tests.helpers import QUIET

LOADINGS = np.array([[1.0, 0], [0.9, 0.1], [0.8, 0], [0.1, 0.8], [0, -0.9], [0.2, 0.7]])
FRAME = factor_frame(LOADINGS, 420, 1)
WEIGHTS = {"d": 2.0, "a": -0.5}


@pytest.fixture(scope="module")
def trace():
    past = FRAME[:300].copy()
    past.iloc[:80, 1], past.iloc[100, 3] = np.nan, 0.0
    model = sv.build_factor_model(past, 2, mean="constant")
    return sv.sample(model, **QUIET, chains=1, tune=150, draws=150)


@pytest.fixture(scope="module")
def state(trace):
    return sv.filter_volatility(trace)


@pytest.mark.parametrize("model", [{"common": False}, {"nu": 6.0, "rho": -0.6}], ids=str)
def test_it_is_close_to_a_particle_filter(model):
    known = known_state(**model)
    volatilities, correlations = filter_errors(known, draw_rows(known, 200, 1), 4000)
    # The true log volatilities have an sd of 0.3.
    assert abs(volatilities.mean()) < 0.02
    assert np.sqrt(np.mean(volatilities**2)) < 0.05
    assert np.sqrt(np.mean(correlations**2)) < 0.02


def test_held_it_is_the_fitted_model(trace):
    held = sv.filter_volatility(trace, drift=0)
    future = sv.forecast(trace, 1, random_seed=1)
    date = get_group(future, "predictions").get_index("time")[0]
    exact = sv.covariances(future, dates=[date])["covariance"].mean(("chain", "draw", "time"))
    sd = np.sqrt(np.diag(exact))
    assert np.abs((held.covariance - exact.values) / np.outer(sd, sd)).max().max() < 0.25
    pd.testing.assert_frame_equal(held.extend(FRAME[300:]).loadings, held.loadings)


def test_the_signs_and_order_of_the_draws_do_not_matter(trace, state):
    mixed = trace.copy()
    for name, x in get_group(mixed, "posterior").data_vars.items():
        if x.dims[-1] == "factor":
            x = x.copy()
            x.values[:, ::2] = x.values[:, ::2, ..., ::-1] * (-1 if name == "loadings" else 1)
            mixed.posterior[name] = x
    np.testing.assert_allclose(sv.filter_volatility(mixed).covariance, state.covariance, 1e-6)


def test_the_loadings_follow_the_data():
    before, after = np.ones((6, 1)), np.repeat([[1.0], [-1.0]], 3, axis=0)
    held = known_state(before, nu=8.0)
    steady = draw_rows(held, 500, 1)
    turning = np.vstack([steady[:300], draw_rows(known_state(after, nu=8.0), 200, 2)])
    assert chosen_drift(held, steady) < (drift := chosen_drift(held, turning))
    assert covariance_matrix(held.after(turning).prediction)[0, 5] > 0
    assert covariance_matrix(drifting(held, drift).after(turning).prediction)[0, 5] < 0


def test_any_way_of_extending_gives_one_result(state, tmp_path):
    new = FRAME[300:330].assign(z=FRAME["a"].shift(1), late=FRAME["b"].shift(1))
    new.iloc[:10, 6], new.iloc[:4, 7], new.iloc[20:, 2], new.iloc[12] = np.nan, 0.0, np.nan, np.nan
    with pytest.warns(UserWarning, match="New series join the filter: 'late', 'z'"):
        whole = state.extend(new)
    single = state
    with warnings.catch_warnings(action="ignore"):
        for i, (_, row) in enumerate(new.iterrows()):
            single = single.extend(row.dropna()[::-1] if row.notna().any() else row)
            if i % 10 == 5:
                single.save(tmp_path / "state.nc")
                single = sv.filter_volatility(tmp_path / "state.nc")
    for name in ("covariance", "returns", "table"):
        pd.testing.assert_frame_equal(
            getattr(single, name), getattr(whole, name), check_exact=True, check_freq=False
        )
    assert list(whole.covariance) == [*"abcdef", "late", "z"]
    assert np.linalg.eigvalsh(whole.covariance).min() > 0
    assert whole.extend(new.fillna({"z": 1.0})[:10]) is whole
    assert len(state.returns) == 300
    with pytest.warns(UserWarning, match="holds 'c', with no return"):
        sv.value_at_risk(whole, weights={"c": 1})


def test_a_new_series_is_learnt(state):
    noise = np.random.default_rng(0).normal(0, 0.3, 120)
    with pytest.warns(UserWarning, match="New series"):
        covariance = state.extend(FRAME[300:].assign(z=-3 * FRAME["a"][300:] + noise)).covariance
    assert covariance.loc["z", "a"] / covariance.loc["a", "a"] < -1.5


def test_seen_rows_are_skipped_and_contradictions_refused(state):
    longer = pd.concat([state.returns, FRAME[300:310]])
    expected = state.extend(FRAME[300:310]).covariance
    for same in (longer, longer.round(4)[:300].combine_first(longer)[250:], longer.to_numpy()):
        pd.testing.assert_frame_equal(state.extend(same).covariance, expected)
    longer.loc["2020-06-01", "e"] += 0.02
    with pytest.raises(ValueError, match="return of 'e' at 2020-06-01 is"):
        state.extend(longer)
    with pytest.raises(ValueError, match=r"'a' at 2020-06-06 .* with none"):
        state.extend(FRAME[:1].set_axis(pd.to_datetime(["2020-06-06"])))


def test_mistakes_are_named(trace, state):
    for rows, words in [
        (FRAME[300:].to_numpy()[:, :5], "5 column"),
        (FRAME[300:].rename(columns=str.upper), "filter has the 6 series"),
        (FRAME[300:].assign(b=np.inf), "'b' hold 120 infinite"),
        (FRAME[300:][::-1], "run backwards"),
    ]:
        with pytest.raises(ValueError, match=words):
            state.extend(rows)
    with pytest.warns(UserWarning, match="units of the fit"):
        state.extend(FRAME[300:301] / 100)
    with pytest.warns(UserWarning, match="long after"):
        state.extend(FRAME[330:])
    for options, words in [({"drift": 1}, "between 0"), ({"method": "particle"}, "Drop it")]:
        with pytest.raises(ValueError, match=words):
            sv.filter_volatility(trace, **options)
    with pytest.raises(ValueError, match="Pass their weights="):
        sv.value_at_risk(state)
    with pytest.raises(ValueError, match="one-step risk only"):
        sv.value_at_risk(state, horizon=2, weights=WEIGHTS, recalibrate=500)


def test_a_saved_state_is_guarded(trace, state, tmp_path):
    save_trace(trace, fit := tmp_path / "fit.nc")
    with pytest.raises(FileExistsError, match="not a saved state"):
        state.save(fit)
    sv.filter_volatility(str(fit)).save(path := tmp_path / "state.nc")
    with pytest.raises(ValueError, match="filter's state, not a trace"):
        sv.load_trace(path)
    content = path.read_bytes()
    value = FRAME.iloc[200, :1].to_numpy().tobytes()
    path.write_bytes(content.replace(value, bytes(8)))
    with pytest.raises(ValueError, match="damaged"):
        sv.filter_volatility(path)
    path.write_bytes(content)
    with h5py.File(path, "r+") as file:
        file.attrs["pymc_sv_state_format"] = 2
    with pytest.raises(ValueError, match="Upgrade pymc_sv"):
        sv.filter_volatility(path)


@pytest.mark.parametrize("nu", [np.inf, 5.0])
def test_a_portfolios_law_is_that_of_the_simulation(nu):
    known = known_state(np.random.default_rng(0).normal(0.3, 0.3, (20, 2)), nu)
    known, held = known.after(draw_rows(known, 50, 1)), np.linspace(-1, 2, 20)
    law = PortfolioLaw.of(known.prediction, known.parameters, held[None])
    y = known.simulate(1, 100_000, np.random.default_rng(2))[0][:, 0] @ held
    levels = np.array([0.002, 0.01, 0.05, 0.7])
    below = (y[:, None] < law.quantiles(levels[None])).mean(axis=0)
    assert (np.abs(below - levels) < 4 * np.sqrt(levels * (1 - levels) / y.size)).all()
    assert law.variance[0] == pytest.approx(held @ covariance_matrix(known.prediction) @ held)
    assert y.var() == pytest.approx(law.variance[0], rel=0.04)


def test_a_state_is_forecast(state):
    later = state.extend(3 * FRAME[300:310])
    for measure in (sv.value_at_risk, sv.expected_shortfall):
        exact, simulated = (measure(later, 0.05, x, weights=WEIGHTS, random_seed=1) for x in (1, 2))
        assert exact[1] == pytest.approx(simulated[1], rel=0.02)
        assert exact[1] > 1.3 * measure(state, 0.05, weights=WEIGHTS)[1]
    future = sv.forecast(later, 2, random_seed=1)
    predictions = get_group(future, "predictions")
    assert list(predictions.get_index("time")) == list(FRAME.index[310:312])
    variances = np.exp(predictions["y_log_variance"][0, :, 0]).mean("draw")
    np.testing.assert_allclose(variances, np.diag(later.covariance), rtol=0.05)
    assert sv.expected_shortfall(future, 0.05, weights=WEIGHTS)[2] == pytest.approx(
        simulated[2], 0.1
    )
    sv.plot_forecast(future, series="a")


def test_the_table_scores_the_covariances(state):
    row = FRAME.iloc[300].mask(FRAME.columns == "b")
    scored, seen = state.extend(row).table.iloc[-1], row.notna()
    law = stats.multivariate_normal(
        state._state.parameters.mean[seen], state.covariance.loc[seen, seen]
    )
    assert scored["normal_log_score"] == pytest.approx(law.logpdf(row[seen]) / 5)
    weights = np.linalg.solve(state.covariance, np.ones(6))
    assert scored["minimum_variance"] == pytest.approx(row.fillna(0) @ weights / weights.sum())


def test_a_pair_that_the_factors_miss_is_named(trace):
    with warnings.catch_warnings(action="error"):
        sv.variance_shares(trace)
    loadings = np.column_stack([np.ones(8), np.zeros(8), np.repeat([0.7, -0.7], 4)])
    loadings[[1, 6], 1] = 0.9
    model = sv.build_factor_model(factor_frame(loadings * [1.5, 1, 1.5], 300, 2), 2)
    short = sv.sample(model, **QUIET, chains=1, tune=100, draws=20, keep_path="summary")
    for analysis in (sv.filter_volatility, sv.variance_shares):
        with pytest.warns(UserWarning, match=r"'b' and 'g' .* too few factors"):
            analysis(short)


def test_weights_without_labels_follow_a_reordered_trace(trace, state):
    order = list(FRAME)[::-1]
    turned, options = trace.sel(series=order), {"level": 0.05, "recalibrate": 100}
    covariance = sv.filter_volatility(turned).covariance
    pd.testing.assert_frame_equal(covariance, state.covariance.loc[order, order])
    pd.testing.assert_series_equal(
        sv.value_at_risk(turned, weights=np.eye(6)[0], **options),
        sv.value_at_risk(state, weights={order[0]: 1}, **options),
    )


def test_a_states_forecast_is_not_taken_for_a_fit(state):
    future = sv.forecast(state, 1)
    risk = partial(sv.value_at_risk, weights=WEIGHTS, recalibrate=100)
    for analysis in (risk, partial(sv.forecast, horizon=2), sv.volatility, sv.covariances):
        with pytest.raises(ValueError, match="Pass the state itself"):
            analysis(future)
