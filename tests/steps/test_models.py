"""The terms that a step honours, the models that it refuses, and awkward data."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import softmax

import pymc_sv as sv
from pymc_sv._compat import effective_size
from tests.helpers import QUICK, STEPS, assert_mean, assert_same_means, draws, run

each_step = pytest.mark.parametrize("step", STEPS)


@each_step
def test_a_potential_and_a_second_likelihood_on_a_parameter_are_honoured(short, step):
    y, grid = short[:100], np.linspace(0.3, 1.0, 281)[1::2]
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        pm.Potential("wall", pt.switch(sigma > 0.3, -3 * sigma, -np.inf))
        pm.Normal("survey", sigma, 0.1, observed=0.25)
        sv.Returns("y", h := sv.LogVolatility("h", 0, 0.9, sigma, shape=100), rho=-0.5, observed=y)
        trace = run(model, step(h), draws=1500)
    likelihood = np.array([sv.log_likelihood(y, mu=0, phi=0.9, sigma=s, rho=-0.5) for s in grid])
    weights = softmax(likelihood - grid**2 / 2 - 3 * grid - 50 * (grid - 0.25) ** 2)
    assert draws(trace, "sigma").min() > 0.3
    assert_mean(draws(trace, "sigma"), weights @ grid)


@pytest.mark.parametrize("step", [sv.JointSampler, sv.BlockMH])
def test_a_gaussian_local_level_has_its_exact_posterior(step):
    n, rng, grid = 60, np.random.default_rng(2), np.linspace(0.01, 3, 300)
    y, seen = 5 + rng.normal(0, 0.5, n).cumsum() + rng.normal(size=n), np.r_[1:20, 25:n]
    with pm.Model() as model:
        x = pm.GaussianRandomWalk(
            "x", 0.1, pm.HalfNormal("sigma"), init_dist=pm.Normal.dist(0, 10), shape=n
        )
        pm.Normal("y", x[seen[::2]], 1, observed=y[seen[::2]])
        pm.Potential("rest", pm.logp(pm.Normal.dist(x[seen[1::2]], 1), y[seen[1::2]]).sum())
        trace = run(model, step(x), draws=2000)
    steps, log_weights, means = np.arange(n), [], []
    for sigma in grid:
        prior = 100 + sigma**2 * np.minimum(steps[:, None], steps)
        marginal, residual = prior[np.ix_(seen, seen)] + np.eye(seen.size), (y - 0.1 * steps)[seen]
        solved = np.linalg.solve(marginal, residual)
        log_weights.append(-0.5 * (sigma**2 + residual @ solved + np.linalg.slogdet(marginal)[1]))
        means.append(0.1 * steps + prior[:, seen] @ solved)
    assert_mean(draws(trace, "sigma"), softmax(log_weights) @ grid)
    for t in (0, 22, 59):
        assert_mean(draws(trace, "x")[..., t], (softmax(log_weights) @ means)[t])


def test_three_spellings_of_one_likelihood_give_one_posterior(short):
    traces = []
    for factor, likelihood in [
        (1, lambda x: sv.Returns("y", x, observed=short)),
        (2, lambda x: pm.Normal("y", 0, pt.exp(x), observed=short)),
        (1, lambda x: pm.Normal("y", 0, tau=pt.exp(-x), observed=short)),
    ]:
        with pm.Model() as model:
            start = pm.Normal.dist(0, 1 / factor)
            x = pm.AR(
                "x", [0.9], pm.HalfNormal("sigma") / factor, init_dist=start, shape=len(short)
            )
            likelihood(x)
            traces.append(run(model, sv.JointSampler(x), draws=1000))
    for trace in traces[1:]:
        assert_same_means(traces[0], trace, ["sigma"])


@pytest.mark.parametrize("step", STEPS[1:])
@pytest.mark.parametrize(
    "term",
    [
        lambda h: -(h.mean() ** 2),
        lambda h: -(pt.diff(h) ** 2),
        lambda h: -pt.cumsum(h),
        lambda h: pt.switch(h.max() > 9, -np.inf, 0),
    ],
    ids=["mean", "diff", "cumsum", "wall"],
)
def test_a_term_that_mixes_time_points_is_refused_by_name(short, step, term):
    with (
        sv.build_model(short) as model,
        pytest.raises(ValueError, match=r"'tie'.*Use|'tie'.*use NUTS"),
    ):
        pm.Potential("tie", term(model["h"]))
        step(model["h"])


@pytest.mark.parametrize("step", [sv.MixtureFFBS, sv.ASIS])
def test_mixture_steps_name_the_step_that_can(short, step):
    with (
        sv.build_model(short, in_mean=True),
        pytest.raises(ValueError, match=r"mean of 'y' depends on 'h'.*JointSampler"),
    ):
        step("h")
    with pm.Model(), pytest.raises(ValueError, match=r"'counts'.*JointSampler"):
        h = sv.LogVolatility("h", 0, 0.9, 0.3, shape=5)
        pm.Poisson("counts", pt.exp(h), observed=np.arange(5))
        step(h)


@pytest.mark.parametrize(
    "options, make, message",
    [
        ({}, lambda: sv.JointSampler("sigma"), "not a sv.LogVolatility"),
        ({}, lambda: sv.JointSampler("y"), "not a free variable"),
        ({}, lambda: sv.JointSampler(["h", "mu"]), "not one of its parameters"),
        ({}, lambda: sv.BlockMH("h", blocks=1000), "allow at most 149"),
        ({}, lambda: sv.ASIS("h", baseline="middle"), "baseline must be one of"),
        ({}, lambda: sv.MixtureFFBS("h", components=8), "components must be one of"),
        ({}, lambda: sv.MixtureFFBS("h", sweeps=0), "sweeps must be a whole number"),
        (
            {},
            lambda: sv.MixtureFFBS("h", correction="reweight", parameters=None),
            "cannot weight for 'mu'",
        ),
        (
            {"mean": "constant"},
            lambda: sv.MixtureFFBS("h", correction="reweight"),
            "cannot weight for 'beta'",
        ),
        ({"mean": lambda h: h[::-1]}, lambda: sv.BlockMH("h"), "at another time"),
    ],
)
def test_refusals(short, options, make, message):
    with sv.build_model(short, **options), pytest.raises(ValueError, match=message):
        make()


@each_step
def test_units_do_not_matter(short, step):
    percent, decimal = (sv.fit(y, leverage=True, step=step, **QUICK) for y in (short, short / 100))
    assert_same_means(percent, decimal, ["phi", "sigma", "rho"])


def awkward_series():
    y = sv.simulate(400, phi=0.95, sigma=0.2, rho=-0.4, random_seed=5)["y"].to_numpy()
    return {
        "outlier": np.where(np.arange(400) == 200, -50 * y.std(), y),
        "persistent": sv.simulate(400, phi=0.9999, sigma=0.15, random_seed=5)["y"],
        "zeros": np.where(np.isin(np.arange(400), [0, 7, 8, 399]), 0, y),
    }


@each_step
@pytest.mark.parametrize("name", awkward_series())
def test_awkward_data_neither_freeze_nor_break_a_chain(step, name):
    trace = sv.fit(awkward_series()[name], leverage=True, step=step, **QUICK | {"draws": 1500})
    h = draws(trace, "h")[0]
    assert np.isfinite(h).all()
    assert (np.diff(h, axis=0) != 0).mean(axis=0).min() > 0.2
    assert effective_size(draws(trace, "sigma")) > 8


def test_posterior_predictive_sampling_fills_the_gaps(short):
    y = short.copy()
    y.iloc[[0, 100, 101, -1]] = np.nan
    model = sv.build_model(y, leverage=True)
    trace = sv.sample(model, **QUICK)
    filled = pm.sample_posterior_predictive(trace, model=model, progressbar=False, random_seed=1)
    errors = (filled.posterior_predictive["y"].values * np.exp(-draws(trace, "h") / 2))[
        ..., y.isna()
    ]
    assert {value.name for value in model.free_RVs} == {"mu", "phi", "sigma", "rho", "h"}
    assert_mean((errors**2).mean(axis=2), 1.0)


@pytest.mark.parametrize("stock, count", [("thin_sif", 207), ("thin_mays", 774)])
def test_thin_stocks(returns, stock, count):
    options = {"chains": 2, "cores": 1, "draws": 500, "tune": 300, "quiet": True, "random_seed": 1}
    with pytest.warns(UserWarning) as caught:
        censored = sv.fit(returns(stock), **options)
        as_gaps = sv.fit(returns(stock), zeros="no_trade", **options)
    text = " ".join(str(warning.message) for warning in caught)
    assert f"{count} of 1165 returns" in text
    assert np.isfinite(draws(censored, "h")).all()
    assert "try zeros='no_trade'" in text or sv.summary(censored)["r_hat"].max() <= 1.01
    assert sv.summary(as_gaps)["r_hat"].max() < 1.02


def test_kept_zeros_that_make_the_posterior_improper_are_named(returns):
    with (
        pytest.warns(UserWarning, match="may be improper"),
        pytest.raises(pm.exceptions.SamplingError, match="774 returns are exactly zero"),
    ):
        sv.fit(returns("thin_mays"), zeros="keep", **QUICK)


def test_a_term_that_only_a_custom_logp_ties_to_a_variable_is_honoured():
    with pm.Model() as model:
        a = pm.Uniform("a", 0, 1)
        logit = model.rvs_to_values[a]
        pm.CustomDist("z", logp=lambda x: -50 * (x - logit) ** 2, observed=2.0)
        step = sv.GriddyGibbs(a)
    assert draws(run(model, step), "a").min() > 0.75
