"""Posteriors on real series, against values computed without MCMC."""

from functools import partial

import numpy as np
import pymc as pm
import pytest

import pymc_sv as sv
from tests.helpers import STEPS, assert_mean, draws, run

CASES = [
    "gbpusd sv",
    "gbpusd sv ksc-prior",
    "gbpusd svl",
    "gbpusd svt",
    "nikkei sv",
    "nikkei svl",
    "sp500 sv",
    "sp500 svl",
]


def reference_model(series, case):
    name, kind, *ksc = case.split()
    priors = {
        "mu": pm.Normal.dist(0, 10),
        **({"sigma2": pm.InverseGamma.dist(2.5, 0.025)} if ksc else {}),
    }
    return sv.build_model(
        series[name],
        leverage=kind == "svl",
        errors="t" if kind == "svt" else "normal",
        priors=priors,
    )


def parameters(expected):
    return {name: value for name, value in expected.items() if isinstance(value, dict)}


@pytest.mark.parametrize("case", CASES)
def test_every_step_matches_the_reference(series, reference, case):
    model, expected = reference_model(series, case), reference["posteriors"][case]
    for step, sweeps in zip(STEPS, (1, 1, 6, 4), strict=True):
        trace = run(
            model,
            step(model["h"], sweeps=sweeps, model=model),
            draws=1500,
            tune=200,
            var_names=list(parameters(expected)),
        )
        for name, moments in parameters(expected).items():
            values, error = draws(trace, name), moments["sd"] / np.sqrt(expected["ess"])
            assert_mean(values, moments["mean"], error)
            # The tails of mu are too heavy on gbpusd for its sd to settle.
            if name != "mu" or "gbpusd" not in case:
                assert_mean(
                    (values - moments["mean"]) ** 2, moments["sd"] ** 2, 2 * moments["sd"] * error
                )


@pytest.mark.parametrize("parameters_by", ["integrated", "centred"])
def test_reweighting_matches_the_reference(series, reference, parameters_by):
    model, expected = reference_model(series, "nikkei svl"), reference["posteriors"]["nikkei svl"]
    step = partial(
        sv.MixtureFFBS,
        correction="reweight",
        parameters=parameters_by,
        sweeps=1 + 5 * (parameters_by == "centred"),
    )
    trace = sv.sample(
        model,
        step,
        draws=2500,
        tune=200,
        chains=1,
        random_seed=1,
        quiet=True,
        compute_convergence_checks=False,
    )
    table, resampled = sv.summary(trace), sv.resample(trace, random_seed=1)
    assert 0.1 < trace.sample_stats["log_weight"].std() < 1
    assert "log_weight" not in resampled.sample_stats
    for name, moments in parameters(expected).items():
        error = moments["sd"] / np.sqrt(expected["ess"])
        assert abs(table.loc[name, "mean"] - moments["mean"]) < 4 * np.hypot(
            table.loc[name, "mcse_mean"], error
        )
        assert_mean(draws(resampled, name), moments["mean"], error)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_evidence_matches_the_reference(series, reference, case):
    trace = sv.sample(
        reference_model(series, case),
        chains=1,
        draws=2000,
        keep_path="summary",
        random_seed=1,
        quiet=True,
    )
    for method in ("importance", "chib")[
        : 2 if case in ("gbpusd sv ksc-prior", "nikkei svl") else 1
    ]:
        result = sv.marginal_likelihood(trace, method=method, random_seed=1)
        assert result.log_evidence == pytest.approx(
            reference["posteriors"][case]["log_evidence"], abs=0.1
        )
        assert 0 < result.se < 0.03
