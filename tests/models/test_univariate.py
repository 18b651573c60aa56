import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from scipy import stats

import pymc_sv as sv
from tests.helpers import QUICK, draws

Y = np.random.default_rng(0).normal(size=30)
DATES = pd.bdate_range("2021-03-01", periods=30)


@pytest.mark.parametrize(
    "y, dated",
    [
        (Y, False),
        (list(Y), False),
        (Y[:, None], False),
        (pl.Series(Y), False),
        (pd.Series(Y, dtype="Float64"), False),
        (pd.Series(Y, DATES), True),
        (pd.Series(Y, DATES.tz_localize("Asia/Tokyo")), True),
        (pd.Series(Y, DATES.to_period("D")), True),
        (pd.Series(Y, DATES.strftime("%Y-%m-%d")), True),
        (pd.DataFrame({"r": Y}, DATES), True),
        (pl.DataFrame({"date": list(DATES.date), "r": Y}), True),
    ],
)
def test_every_container_gives_the_same_model(y, dated):
    model = sv.build_model(y)
    np.testing.assert_array_equal(model["returns"].get_value(), Y)
    assert list(pd.Index(model.coords["time"])) == list(DATES if dated else range(30))


@pytest.mark.parametrize(
    "y, options, message",
    [
        ([], {}, "empty"),
        ([np.nan] * 9, {}, "all missing"),
        ([1.0], {}, "at least 2"),
        (np.full(20, 0.5), {}, "constant"),
        (np.r_[Y, np.inf], {}, "infinite.*first at 30"),
        (["0.1", "a", "b", "c"], {}, "text such as '0.1'"),
        ("prices.csv", {}, "sv.read_returns"),
        (np.ones((9, 2)), {}, "one-dimensional"),
        (pd.DataFrame({"a": Y, "b": Y}), {}, "fit_many"),
        (pd.Series(Y, DATES[::-1]), {}, "run backwards"),
        (Y, {"errors": "cauchy"}, "errors must be one of"),
        (Y, {"priors": {"rho": 0.1}}, "leverage=True"),
        (Y, {"priors": {"phi": 1.0}}, "phi must be"),
        (Y, {"priors": {"phi": "flat"}}, "must be a number, a distribution"),
        (Y, {"regressors": Y[:9]}, "9 rows"),
        (Y, {"regressors": pd.DataFrame({"a": np.r_[np.nan, Y[1:]]})}, "'a' has no value at 0"),
    ],
)
def test_bad_input_names_its_cause(y, options, message):
    with pytest.raises(ValueError, match=message):
        sv.build_model(y, **options)


def test_prices_get_a_warning_at_the_caller_s_line():
    with pytest.warns(UserWarning, match="look like prices") as caught:
        sv.build_model(100 + Y.cumsum())
    assert caught[0].filename == __file__


def test_default_priors():
    model = sv.build_model(3 * Y, leverage=True, errors="t")
    for name, law, x in [
        ("mu", stats.norm(np.log(np.mean(9 * Y**2)), 10), 0.3),
        ("phi", stats.beta(20, 1.5, -1, 2), 0.9),
        ("sigma", stats.halfnorm(), 0.2),
        ("rho", stats.beta(4, 4, -1, 2), -0.4),
        ("nu", stats.expon(2, 10), 7.0),
    ]:
        assert pm.logp(model[name], x).eval(mode="FAST_COMPILE") == pytest.approx(law.logpdf(x))


def test_a_prior_can_serve_two_models_and_take_any_form():
    prior = pm.Gamma.dist(2, 10)
    first = sv.build_model(
        Y, priors={"sigma": prior, "mu": 0, "phi": lambda name: pm.Beta("root", 9, 1) ** 2}
    )
    second = sv.build_model(Y, priors={"sigma": prior})
    assert {v.name for v in first.unobserved_RVs} == {"root", "phi", "sigma", "h"}
    assert first["sigma"] is not second["sigma"]


def test_the_mean_equation_recovers_simulated_coefficients():
    dates = pd.bdate_range("2010-01-01", periods=1500)
    x = pd.DataFrame({"rate": np.sin(np.arange(1500) / 3)}, dates)
    y = sv.simulate(
        dates, mean=0.3 + 0.5 * x["rate"], ar=[0.4, -0.2], premium=-0.3, rho=-0.5, random_seed=1
    )["y"]
    trace = sv.fit(y, leverage=True, ar=2, regressors=x, in_mean=True, **QUICK)
    assert list(trace.posterior["coefficient"].values) == ["const", "ar1", "ar2", "rate"]
    assert "tree_depth" not in trace.sample_stats
    estimates = np.column_stack([draws(trace, "beta")[0], draws(trace, "premium")[0]])
    assert (abs(estimates.mean(0) - [0.3, 0.4, -0.2, 0.5, -0.3]) < 4 * estimates.std(0)).all()


@pytest.mark.parametrize("tail", [{}, {"nu": 8}, {"tau": 0.5}])
def test_simulate_has_the_model_s_moments(tail):
    frame = sv.simulate(100_000, mu=1, phi=0.8, sigma=0.3, rho=-0.6, random_seed=1, **tail)
    h, errors = frame["h"].to_numpy(), (frame["y"] * np.exp(-frame["h"] / 2)).to_numpy()
    eta = (h[1:] - 1 - 0.8 * (h[:-1] - 1)) / 0.3
    for values, expected in [
        (eta**2, 1),
        (errors**2, 1),
        (np.sign(errors[:-1]) * eta, -0.6 * np.sqrt(2 / np.pi)),
    ]:
        assert abs(values.mean() - expected) < 4 * stats.sem(values)


def test_simulate_makes_zeros_and_gaps():
    y = sv.simulate(2000, zero_threshold=0.1, missing=0.1, random_seed=1)["y"]
    assert 150 < y.isna().sum() < 250
    assert (y == 0).any()
    assert y[y != 0].abs().min() >= 0.1
