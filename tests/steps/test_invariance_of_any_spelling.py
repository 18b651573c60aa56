"""The joint-distribution test for paths and likelihoods that the kernels were not written for."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_sv as sv
from pymc_sv.engine.univariate import terms
from tests import spellings
from tests.declared import Declared
from tests.geweke import assert_invariant, failures, geweke_statistics

pytestmark = pytest.mark.slow
N = 16
SEASON = np.cos(np.arange(N))


def leverage(h, data):
    sv.Returns("y", h, rho=pm.Uniform("rho", -0.9, 0.2), observed=data)


def offset(h, data):
    sv.Returns("y", h + pm.Normal("gamma") * SEASON, rho=-0.6, observed=data)


def student(h, data):
    pm.StudentT("y", nu=pm.Uniform("nu", 2, 9), sigma=pt.exp(h / 2), observed=data)


def skewed(h, data):
    pm.SkewNormal("y", sigma=pt.exp(h / 2), alpha=pm.Normal("alpha", -1), observed=data)


def floor(h, data):
    pm.Normal("y", 0, pt.sqrt(pt.exp(h) + pm.Gamma("noise", 4, 10)), observed=data)


def smoothed(h, data):
    pm.Normal("y", 0, pt.exp((h + h.mean()) / 4), observed=data)


def leverage_by_hand(h, data):
    rho, sd = pm.Uniform("rho", -0.9, 0.2), pt.exp(h / 2)
    shocks = pt.concatenate([pt.zeros(1), 2 * (h[1:] - 0.6 * h[:-1])])
    pm.Normal("y", rho * sd * shocks, pt.sqrt(1 - rho**2) * sd, observed=data)


def heavy_leverage(h, data):
    sv.Returns("y", h, rho=-0.5, tau=pm.Gamma("tau", 6, 8), observed=data)


def signed(mu, phi, sigma, n):
    x = sv.LogVolatility("x", 0, phi, 1, shape=n)
    return pm.Deterministic("h", mu + pm.Normal("scale", 0.1, 0.4) * x)


def world(path, likelihood):
    def declare(data):
        mu, phi = pm.Normal("mu", -0.5, 0.7), pm.Uniform("phi", 0.2, 0.9)
        sigma = None if path is signed else pm.Gamma("sigma", 5, 10)
        likelihood(path(mu, phi, sigma, N), data)

    return Declared(declare, (N,))


def joint(model):
    steps = [sv.JointSampler("h")]
    rest = [x for x in model.value_vars if x not in steps[0].vars]
    return [*steps, pm.Slice(rest)] if rest else steps


@pytest.mark.parametrize(
    "path, likelihood",
    [
        (spellings.scan_of_shocks, offset),
        (spellings.student_shocks, student),
        (spellings.level_outside, skewed),
        (spellings.second_order, leverage),
        (spellings.moving_phi, floor),
        (spellings.ours, smoothed),
        (spellings.second_order, heavy_leverage),
        (signed, leverage),
        (signed, student),
        (spellings.ours, leverage_by_hand),
        (spellings.second_order, skewed),
        (spellings.second_order, floor),
    ],
    ids=lambda x: x.__name__,
)
def test_the_joint_sampler(path, likelihood):
    assert_invariant(world(path, likelihood), joint, length=25)


def test_components_under_skew_leverage_and_a_premium():
    def declare(data):
        sigma = pm.Gamma("sigma", 5, 10, shape=2)
        x = sv.Superposition("x", pm.Normal("mu", 0, 0.5), [0.8, 0.2], sigma, shape=(12, 2))
        mean = pm.Normal("premium", 0.3, 0.3) * pt.exp(x.sum(axis=1) / 2)
        shape = {"skew": pm.Normal("skew", -0.5, 0.3), "tails": 0.3}
        sv.Returns("y", x, rho=[-0.5, -0.4], mean=mean, observed=data, **shape)

    def step(model):
        made = sv.JointSampler("x")
        assert made.binding.view.link and set(made.vars) == set(model.value_vars)
        return made

    assert_invariant(Declared(declare, (12,)), step, length=25)


def test_power_a_tempered_term_fails(monkeypatch, untried):
    add_to = terms.Terms.add_to

    def tempered(self, h, z, depth, work):
        total = add_to(self, h, z, depth, own := np.zeros(work.shape))
        work += 0.5 * own
        return 0.5 * total

    monkeypatch.setattr(terms.Terms, "add_to", tempered)
    assert failures(geweke_statistics(world(spellings.level_outside, skewed), joint, length=25))
