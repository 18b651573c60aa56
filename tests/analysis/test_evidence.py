import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_sv as sv
from tests.helpers import QUICK

FIXED = {"mu": 0.0, "sigma": 0.35}


@pytest.mark.parametrize("method", ["importance", "chib"])
def test_evidence_equals_a_direct_integral_under_a_prior_that_the_model_truncates(
    reopened_fit, short, method
):
    trace = reopened_fit(short, priors=FIXED | {"phi": pm.Normal.dist(0.9, 0.2)}, draws=1000)
    grid = np.linspace(0.5, 1, 201)[1::2]
    likelihood = [sv.log_likelihood(short, phi=phi, **FIXED) for phi in grid]
    expected = logsumexp(likelihood + stats.truncnorm.logpdf(grid, -9.5, 0.5, 0.9, 0.2)) + np.log(
        0.005
    )
    result = sv.marginal_likelihood(trace, method=method, random_seed=1)
    assert abs(result.log_evidence - expected) < 4 * np.hypot(result.se, 0.005)


def test_without_parameters_the_evidence_is_the_likelihood(reopened_fit, short):
    trace = reopened_fit(short, priors=FIXED | {"phi": 0.9}, draws=20)
    assert sv.marginal_likelihood(trace).log_evidence == pytest.approx(
        sv.log_likelihood(short, phi=0.9, **FIXED)
    )
    assert sv.forecast(trace, 2).predictions["y"].shape == (1, 20, 2)


def test_a_custom_prior_needs_the_model(short):
    model = sv.build_model(short, priors=FIXED | {"phi": lambda name: pm.Beta(name, 9, 1)})
    trace = sv.sample(model, **QUICK)
    with pytest.raises(ValueError, match="prior of 'phi' could not be stored"):
        sv.marginal_likelihood(trace)
    assert sv.marginal_likelihood(trace, model=model, draws=50).se < 0.2
    assert sv.forecast(trace, 1).predictions["h"].size == 500


def test_bayes_factors_and_log_scores_both_find_leverage(reopened_fit, fit, crash):
    plain = reopened_fit(crash, mean="constant", draws=1000)
    table = sv.bayes_factors({"plain": plain, "leverage": fit}, random_seed=1)
    difference = table.loc["leverage", "log_evidence"] - table.loc["plain", "log_evidence"]
    assert (
        table.loc["leverage", "vs plain"]
        == -table.loc["plain", "vs leverage"]
        == pytest.approx(difference / np.log(10))
    )
    assert table.loc["leverage", "probability"] > 0.95
    scores = {"plain": sv.log_scores(plain, draws=200), "leverage": sv.log_scores(fit, draws=200)}
    assert az.compare(scores).index[0] == "leverage"
    first = {
        name: scores["plain"].posterior[name].values[0, 0].item()
        for name in ("mu", "phi", "sigma", "beta")
    }
    expected = sv.log_likelihood(crash, mean=first.pop("beta"), **first)
    assert scores["plain"].log_likelihood["y"].values[0, 0].sum() == pytest.approx(expected)


def test_fits_to_different_data_are_refused(reopened_fit, fit, crash):
    with pytest.raises(ValueError, match="different data"):
        sv.bayes_factors({"percent": fit, "decimal": reopened_fit(crash / 100, draws=20)})
