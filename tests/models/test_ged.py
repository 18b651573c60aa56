"""Generalised errors, from the density to the forecast."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_sv as sv
from pymc_sv._compat import get_group
from pymc_sv.graph.nodes import UnsupportedModelError
from tests.declared import Declared
from tests.geweke import assert_invariant
from tests.helpers import draws


def unit(power):
    return stats.gennorm(power, scale=1 / stats.gennorm(power).std())


@pytest.mark.parametrize("power", [0.7, 1.4, 3.0])
def test_density_draws_and_filters_are_scipys(power):
    y, law = np.array([0.9, 0.0, np.nan, -2.0]), unit(power)
    expected = [law.logpdf(0.9), np.log(law.cdf(0.4) - law.cdf(-0.4)), 0.0, law.logpdf(-2.0)]
    returns = sv.Returns.dist(np.zeros(4), power=power, zero_threshold=0.4)
    np.testing.assert_allclose(pm.logp(returns, y).eval(mode="FAST_COMPILE"), expected, 1e-6)
    drawn = pm.draw(
        sv.Returns.dist(np.zeros(5000), power=power), random_seed=1, mode="FAST_COMPILE"
    )
    made = sv.simulate(5000, power=power, random_seed=1)
    for errors in (drawn, made["y"] * np.exp(-made["h"] / 2)):
        assert stats.kstest(errors, law.cdf).pvalue > 1e-3

    def average(f):
        return integrate.quad(lambda h: f(np.exp(-h / 2)) * stats.norm.pdf(h, 0, 0.5), -5, 5)[0]

    given = {"mu": 0.0, "phi": 0.0, "sigma": 0.5, "power": power, "zero_threshold": 0.4}
    first = [average(lambda w: w * law.pdf(0.9 * w)), average(lambda w: 2 * law.cdf(0.4 * w) - 1)]
    for method, error in (("quadrature", 1e-4), ("particle", 0.02)):
        table = sv.filter_volatility(y, method=method, random_seed=1, **given).table
        np.testing.assert_allclose(table["log_density"][:2], np.log(first), atol=error)
        assert table["pit"][0] == pytest.approx(average(lambda w: law.cdf(0.9 * w)), abs=error)


@pytest.mark.slow
@pytest.mark.parametrize("step", [sv.JointSampler, sv.BlockMH])
def test_invariance(step):
    def declare(data):
        h = sv.LogVolatility("h", pm.Normal("mu", 0, 0.5), 0.7, pm.Gamma("sigma", 5, 10), shape=16)
        shape = {"power": pm.Uniform("power", 0.8, 3), "mean": pm.Normal("mean", 0, 0.3)}
        sv.Returns("y", h, zero_threshold=0.15, observed=data, **shape)

    assert_invariant(Declared(declare, (16,), (3,)), lambda model: step("h", sweeps=1), length=25)


def test_a_fit_has_the_kernels_evidence_and_forecasts():
    y = sv.simulate(1500, phi=0.9, sigma=0.2, power=1.0, random_seed=1)["y"]
    model = sv.build_model(y, errors="ged")
    step = sv.JointSampler("h", model=model)
    assert step.target.terms is None
    options = {"draws": 400, "tune": 300, "chains": 1, "quiet": True, "random_seed": 1}
    fit = sv.sample(model, step, **options)
    power = draws(fit, "power")
    assert abs(power.mean() - 1) < 4 * power.std() < 0.4
    future = get_group(sv.forecast(fit, 50, random_seed=1), "predictions")
    errors = (future["y"] * np.exp(-future["h"] / 2)).values.ravel()
    assert stats.kstest(errors, unit(power.mean()).cdf).statistic < 0.015
    ged, normal = (
        sv.marginal_likelihood(x, draws=60, random_seed=1).log_evidence
        for x in (fit, sv.fit(y, **options))
    )
    assert ged > normal + 3


def test_what_it_does_not_combine_with_is_named(short):
    with pytest.raises(ValueError, match="'ged' has no normal shock"):
        sv.build_model(short, errors="ged", leverage=True)
    with pytest.raises(UnsupportedModelError, match="not that of GED errors"):
        sv.MixtureFFBS("h", model=sv.build_model(short, errors="ged"))
    with pytest.raises(ValueError, match="power must be finite and above 0"):
        sv.simulate(10, power=-1)
