import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_sv as sv
from pymc_sv._compat import get_group, new_trace, save_trace
from pymc_sv.sampling.alignment import align_factors
from tests.helpers import QUIET, assert_mean, draws, scattered_point

LOADINGS = np.array([[1.0, 0], [0.9, 0.1], [0.8, 0], [0.1, 0.8], [0, -0.9], [0.2, 0.7]])
UNITS = np.array([1, 1, 100, 1, 1e-3, 1])


DATES = pd.bdate_range("2020-01-01", periods=400)
TRUTH = [sv.simulate(DATES, mu=0, sigma=0.25, random_seed=i) for i in range(8)]


def assert_true_shares(trace):
    variances = np.exp([x["h"] for x in TRUTH]).T
    common = variances[:, 6:] @ LOADINGS.T**2
    true = (common / (common + 0.16 * variances[:, :6])).mean(axis=0)
    np.testing.assert_allclose(sv.variance_shares(trace)["common"], true, atol=0.1)


@pytest.fixture(scope="module")
def frame():
    dates, paths = DATES, np.array([x["y"] for x in TRUTH]).T
    y = (0.4 * paths[:, :6] + paths[:, 6:] @ LOADINGS.T) * UNITS
    y[:80, 1], y[100, 3], y[101, 3] = np.nan, np.nan, 0.0
    return pd.DataFrame(y, dates, list("abcdef"))


@pytest.fixture(scope="module")
def trace(frame):
    model = sv.build_factor_model(frame.iloc[:-5], 2, mean="constant")
    return sv.sample(model, **QUIET, chains=2, tune=300, draws=400)


def test_a_series_that_is_a_factor_holds_up_no_other(frame):
    mu = pm.Normal.dist([-60, 0, 0, 0, 0, 0], 1)
    model = sv.build_factor_model(frame.iloc[:150] / UNITS, 2, priors={"mu": mu})
    trace = sv.sample(model, **QUIET, chains=1, tune=150, draws=300)
    assert_mean(draws(trace, "mu")[..., 0], -60.0)
    assert get_group(trace, "sample_stats")["path_accept"].mean() > 0.6
    assert np.isfinite(sv.predictive_log_score(trace, frame.iloc[150:152] / UNITS)).all()


@pytest.mark.parametrize("fall", [0, 60])
def test_the_density_is_multivariate_normal(frame, fall):
    model = sv.build_factor_model(part := frame.iloc[95:105] / UNITS, 2)
    p = scattered_point(model)
    p["h"][:, 0] -= fall
    expected = 0.0
    for y, h, g in zip(part.to_numpy(), p["h"], p["factor_h"], strict=True):
        seen = np.abs(y) > 0
        covariance = (p["loadings"] * np.exp(g)) @ p["loadings"].T + np.diag(np.exp(h))
        expected += stats.multivariate_normal(cov=covariance[seen][:, seen]).logpdf(y[seen])
    assert model.compile_logp(model["y"], mode="FAST_COMPILE")(p) == pytest.approx(expected)


def test_it_recovers_the_structure_in_any_units(trace):
    shares = sv.variance_shares(trace)
    assert_true_shares(trace)
    leaders = shares[[1, 2]].idxmax(axis=1)
    assert leaders[:3].nunique() == leaders[3:].nunique() == 1 < leaders.nunique()
    assert sv.summary(trace, "loadings")["r_hat"].max() < 1.1


def test_covariances_agree_with_forecasts_risk_and_volatility(trace):
    future = sv.forecast(trace, 2, random_seed=1)
    day = get_group(future, "predictions").get_index("time")[0]
    covariance = sv.covariances(future, dates=day, draws=800)["covariance"].values[:, :, 0]
    weights = np.array([1, 0, 0.01, 0, -1000, 0])
    sd = np.sqrt(weights @ covariance @ weights)
    assert_mean((future.predictions["y"].values[:, :, 0] @ weights / sd) ** 2, 1.0)
    risk = sv.value_at_risk(trace, 0.05, weights={"e": -1000, "a": 1, "c": 0.01}, random_seed=1)
    means = draws(trace, "beta") @ weights
    assert_mean(stats.norm.cdf((-risk[1] - means) / sd), 0.05, 0.0005)
    last = sv.covariances(trace, dates="last", series=["c"], draws=800)["covariance"].values
    np.testing.assert_allclose(
        last.ravel() ** 0.5, sv.volatility(trace).values[:, :, -1, 2].ravel()
    )


def test_new_rows_are_scored_by_label(frame, trace):
    scores = sv.predictive_log_score(trace, frame[frame.columns[::-1]], random_seed=1)
    assert scores.index.equals(frame.index[-5:])
    future = sv.forecast(trace, 1, random_seed=2)
    covariance = sv.covariances(future, dates=frame.index[-5], draws=800)["covariance"].values
    matrices = covariance.reshape(-1, 6, 6) / np.outer(UNITS, UNITS)
    gaps = (frame.iloc[-5].to_numpy() - draws(trace, "beta").reshape(-1, 6)) / UNITS
    densities = np.array(
        [stats.multivariate_normal(cov=c).pdf(x) for c, x in zip(matrices, gaps, strict=True)]
    )
    assert_mean(densities[None], np.exp(scores.iloc[0]) * UNITS.prod(), densities.std() / 800**0.5)


def test_factor_paths_explain_the_returns(frame, trace):
    paths = sv.factor_paths(trace, draws=40, random_seed=1).mean(("chain", "draw")).values
    assert np.abs(np.corrcoef(paths.T, frame["a"][:-5])[2, :2]).max() > 0.9


def test_plots(trace):
    assert sv.plot_loadings(trace).images[0].get_array().shape == (6, 2)
    assert np.allclose(np.diag(sv.plot_correlation_matrix(trace).images[0].get_array()), 1)
    assert sv.plot_correlations(trace, [("a", "b")]).lines[0].get_ydata().mean() > 0.6
    assert sv.plot_forecast(sv.forecast(trace, 3), series="c").lines[-1].get_ydata().min() > 20


def test_alignment_undoes_signs_and_order(frame, trace):
    posterior = get_group(trace, "posterior").copy(deep=True)
    for name in (x for x in posterior if "factor" in posterior[x].dims):
        posterior[name].values[1, ::2] = posterior[name].values[1, ::2, ..., ::-1].copy()
    posterior["loadings"].values[:, ::3, :, 0] *= -1
    groups = {name: get_group(trace, name) for name in ("observed_data", "constant_data")}
    mixed = new_trace(groups | {"posterior": posterior})
    align_factors(mixed, sv.build_factor_model(frame[:-5], 2))
    for name in ("loadings", "factor_h", "factor_phi"):
        np.testing.assert_array_equal(draws(mixed, name), draws(trace, name))


@pytest.mark.slow
def test_a_restricted_summary_saves_and_forecasts(frame, tmp_path):
    model = sv.build_factor_model(frame, 2, restrict="triangular", priors={"phi": 0.95})
    save_trace(
        sv.sample(model, **QUIET, chains=1, tune=60, draws=40, keep_path="summary"),
        tmp_path / "f.nc",
    )
    opened = sv.load_trace(tmp_path / "f.nc")
    assert not draws(opened, "loadings")[..., 0, 1].any()
    assert sv.covariances(opened, dates="last")["correlation"].shape == (1, 40, 1, 6, 6)
    assert sv.volatility(opened).shape == (3, 400, 6)
    assert_true_shares(opened)
    assert sv.expected_shortfall(opened, weights={"a": 1}, paths=2000)[1] > 0
    with pytest.raises(ValueError, match="keep_path"):
        sv.covariances(opened)


def test_a_further_term_on_the_paths_is_refused_by_name(frame):
    with sv.build_factor_model(frame.iloc[:120], 1) as model:
        pm.Normal("gauge", model["factor_h"][:, 0], 1, observed=np.zeros(120), dims="time")
    with pytest.raises(ValueError, match="'gauge' involves its paths"):
        sv.JointSampler("h", model=model)


@pytest.mark.parametrize(
    "change, options, message",
    [
        (lambda x: x, {"factors": 6}, "too many"),
        (lambda x: x.assign(c=2.0), {}, "'c' are constant"),
        (lambda x: x.assign(g=-3 * x["a"]), {}, "'g' duplicates 'a'"),
        (lambda x: x, {"errors": "skew"}, "does not take errors="),
        (lambda x: x, {"restrict": np.ones((2, 2))}, r"shape \(6, 1\)"),
    ],
)
def test_bad_input(frame, change, options, message):
    with pytest.raises(ValueError, match=message):
        sv.build_factor_model(change(frame), **options)


@pytest.fixture(scope="module")
def shaped():
    factor = sv.simulate(DATES, mu=0, phi=0.9, sigma=0.4, rho=-0.8, nu=6, random_seed=1)["y"]
    own = np.array([x["y"] for x in TRUTH[:4]]).T
    y = pd.DataFrame(0.3 * own + np.outer(factor, [1, 0.9, 1.1, 1]), DATES, list("abcd"))
    y.iloc[-1], y.iloc[7, 1] = [-4, -3.6, np.nan, -4], np.nan
    model = sv.build_factor_model(y, 1, leverage=True, errors="t")
    return factor, sv.sample(model, **QUIET, chains=1, tune=300, draws=400)


@pytest.mark.slow
def test_leverage_and_heavy_tails_are_recovered(shaped):
    factor, trace = shaped
    assert "tree_depth" not in trace.sample_stats
    # Four series nearly reveal the factor, so its own fit must say about the same.
    alone = sv.fit(factor, leverage=True, errors="t", **QUIET, chains=1)
    for name in ("rho", "sigma", "nu"):
        own = draws(alone, name)
        assert abs(draws(trace, f"factor_{name}").mean() - own.mean()) < own.std(), name
    drawn = sv.factor_paths(trace, draws=20, random_seed=1).mean(("chain", "draw")).values
    assert np.corrcoef(drawn[:-1, 0], factor[:-1])[0, 1] > 0.97
    assert sv.volatility(trace).shape[-2:] == (400, 4)


@pytest.mark.slow
def test_a_fall_raises_the_forecast_under_leverage(shaped):
    trace = shaped[1]
    future = get_group(sv.forecast(trace, 2, random_seed=1), "predictions")
    phi, sigma = (draws(trace, f"factor_{x}")[..., 0] for x in ("phi", "sigma"))
    g = draws(trace, "factor_h")[..., -1, 0]
    shock = (future["factor_h"].values[..., 0, 0] - phi * g) / sigma
    f = sv.factor_paths(trace, draws=400, random_seed=1).values[..., -1, 0]
    error = f / np.sqrt(np.exp(g) * draws(trace, "factor_lambda")[..., -1, 0])
    assert shock.mean() > 0.5
    assert_mean(shock - draws(trace, "factor_rho")[..., 0] * error, 0.0)
    rows = pd.DataFrame([[0.1] * 4, [0.1, 0.1, 0.1, 3.0]], columns=list("abcd"))
    calm, odd = sv.predictive_log_score(trace, rows, random_seed=1)
    assert calm > odd > -np.inf


@pytest.fixture(scope="module")
def six(table):
    y = 100 * np.log(table("ecb")).diff().iloc[1:]
    return (y - y.mean()).iloc[-1000:, :6]


@pytest.mark.slow
def test_it_matches_factorstochvol(data_folder, six):
    reference = json.loads((data_folder / "reference_larger.json").read_text())["factor ecb6"]
    priors = {"loadings": pm.Normal.dist(0, 1), "mu": pm.Normal.dist(0, 10)}
    model = sv.build_factor_model(six, 2, priors=priors)
    found = sv.sample(model, **QUIET, chains=2, draws=2500, keep_path="summary")
    for name in ("mu", "phi", "sigma"):
        for i, (mean, sd, size) in enumerate(
            zip(*map(reference[name].get, ("mean", "sd", "ess")), strict=True)
        ):
            assert_mean(draws(found, name)[..., i], mean, sd / np.sqrt(size))


@pytest.mark.slow
def test_it_agrees_with_the_published_correlations(data_folder, table):
    published = pd.read_csv(data_folder / "published_factor_correlations.csv")
    y = 100 * np.log(table("ecb")).diff().iloc[-1000:, :6]

    def normal_gamma(name):
        rates = 0.05 * pm.Gamma("row_shrinkage", 1, 1, shape=(6, 1))
        variances = pm.Gamma("variances", 0.1, rates, shape=(6, 2))
        return pm.Normal(name, 0, variances**0.5, dims=("series", "factor"))

    # factorstochvol's priors, which shrink the small loadings that the small correlations rest on.
    priors = {"loadings": normal_gamma, "mu": pm.Normal.dist(0, 10), "beta": pm.Normal.dist(0, 100)}
    priors |= {name: sv.SignedBeta.dist(10, 3) for name in ("phi", "factor_phi")}
    model = sv.build_factor_model(y, 2, mean="constant", priors=priors)
    trace = sv.sample(model, **QUIET, chains=2)
    future = sv.forecast(trace, 1, random_seed=1)
    day = get_group(future, "predictions")["time"].values
    matrices = sv.covariances(future, dates=day, draws=2000)["correlation"]
    # The published figures have their own Monte Carlo error, and are rounded to two digits.
    for a, b, mean, sd in published.itertuples(index=False):
        assert abs(matrices.sel(series=a, other=b).mean() - mean) < sd / 2 + 0.005, (a, b)
