import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_sv as sv
from pymc_sv._compat import get_group
from pymc_sv.distributions.log_volatility import NonCentred

MU, PHI, SIGMA, RHO, N = -0.4, 0.8, 0.5, -0.6, 8
H = np.random.default_rng(0).normal(size=N)
Y = np.random.default_rng(1).normal(size=N)
COVARIANCE = SIGMA**2 / (1 - PHI**2) * PHI ** np.abs(np.arange(N)[:, None] - np.arange(N))


def returns_logp(y=Y, **options):
    with pm.Model() as model:
        h = sv.LogVolatility("h", MU, PHI, SIGMA, shape=N)
        observed = sv.Returns("y", h, observed=y, **options)
    return model.compile_logp([observed], sum=False, mode="FAST_COMPILE")({"h": H})[0]


def test_signed_beta():
    law, x = stats.beta(3, 2, -1, 2), np.array([-1.5, -0.9, 0.2, 0.99])
    variable = sv.SignedBeta.dist(3, 2)
    np.testing.assert_allclose(pm.logp(variable, x).eval(), law.logpdf(x))
    np.testing.assert_allclose(pm.logcdf(variable, x).eval(), law.logcdf(x))
    assert (
        stats.kstest(pm.draw(sv.SignedBeta.dist(3, 2, shape=5000), random_seed=1), law.cdf).pvalue
        > 1e-3
    )
    with pm.Model(coords={"asset": "ab"}) as model:
        sv.SignedBeta("x", 3, 2, dims="asset")
    np.testing.assert_allclose(np.tanh(model.initial_point()["x_interval__"] / 2), [0.2, 0.2])


def test_log_volatility_is_the_stationary_gaussian():
    expected = stats.multivariate_normal(np.full(N, MU), COVARIANCE).logpdf(H)
    assert pm.logp(sv.LogVolatility.dist(MU, PHI, SIGMA, shape=N), H).eval() == pytest.approx(
        expected
    )


def test_the_non_centred_form_makes_the_path_standard_normal():
    with pm.Model() as model:
        sv.LogVolatility("h", MU, PHI, SIGMA, shape=N, transform=NonCentred())
    assert model.compile_logp(mode="FAST_COMPILE")({"h_noise__": H}) == pytest.approx(
        stats.norm.logpdf(H).sum()
    )


def test_leverage_gives_the_bivariate_normal_of_shock_and_next_innovation():
    shocks, eta = Y * np.exp(-H / 2), (H[1:] - MU - PHI * (H[:-1] - MU)) / SIGMA
    pairs = stats.multivariate_normal(cov=[[1, RHO], [RHO, 1]]).logpdf(np.c_[shocks[:-1], eta])
    expected = np.append(pairs - stats.norm.logpdf(eta), stats.norm.logpdf(shocks[-1])) - H / 2
    np.testing.assert_allclose(returns_logp(Y + 0.3, rho=RHO, mean=0.3), expected)


@pytest.mark.parametrize("nu", [None, 5])
def test_gaps_and_each_treatment_of_zeros(nu):
    y = np.array([np.nan, 0.0, 0.4, -1.0, 2.0, 0.0, 0.7, np.nan])
    law = stats.t(nu, 0.1, np.exp(H / 2) * np.sqrt(3 / 5)) if nu else stats.norm(0.1, np.exp(H / 2))
    kept = np.nan_to_num(law.logpdf(y))
    for options, at_zero in [
        ({"zeros": "keep"}, kept),
        ({"zeros": "missing"}, 0.0),
        ({}, np.log(law.cdf(0.2) - law.cdf(-0.2))),
        ({"zero_threshold": 0.05}, np.log(law.cdf(0.05) - law.cdf(-0.05))),
    ]:
        np.testing.assert_allclose(
            returns_logp(y, nu=nu, mean=0.1, **options), np.where(y == 0, at_zero, kept)
        )


@pytest.mark.parametrize(
    "options", [{"nu": 7}, {"rho": RHO}, {"rho": RHO, "nu": 7}, {"rho": RHO, "tau": 0.6}]
)
def test_forward_draws_have_the_model_s_moments(options):
    with pm.Model():
        h = sv.LogVolatility("h", MU, PHI, SIGMA, shape=60_000)
        h, y = pm.draw([h, sv.Returns("y", h, **options)], random_seed=1)
    errors, eta = y * np.exp(-h / 2), (h[1:] - MU - PHI * (h[:-1] - MU)) / SIGMA
    leverage = options.get("rho", 0) * np.sqrt(2 / np.pi)
    for values, expected in [
        (eta, 0),
        (eta**2, 1),
        (errors**2, 1),
        (np.sign(errors[:-1]) * eta, leverage),
    ]:
        assert abs(values.mean() - expected) < 4 * stats.sem(values)


def test_dims_data_and_predictive_sampling():
    with pm.Model(coords={"time": range(N)}) as model:
        h = sv.LogVolatility("h", pm.Normal("mu"), PHI, SIGMA, dims="time")
        sv.Returns("y", h, rho=RHO, nu=6, observed=pm.Data("data", Y, dims="time"), dims="time")
        pm.set_data({"data": np.tile(Y, 2)}, coords={"time": range(2 * N)})
        prior = pm.sample_prior_predictive(5, random_seed=1)
    assert get_group(prior, "prior_predictive")["y"].sizes == {"chain": 1, "draw": 5, "time": 2 * N}
    np.testing.assert_array_equal(model.initial_point()["h"], np.zeros(2 * N))


@pytest.mark.parametrize(
    "declare, message",
    [
        (lambda h: sv.LogVolatility("g", 0, 1.0, 1, shape=N), "phi must be strictly between"),
        (lambda h: sv.LogVolatility("g", 0, 0.5, -1, shape=N), "sigma must be positive"),
        (lambda h: sv.LogVolatility("g", 0, 0.5, 1), "needs a length"),
        (lambda h: sv.LogVolatility("g", 0, 0.5, 1, shape=(2, N)), "LogVolatilities for several"),
        (lambda h: sv.LogVolatility("g", np.zeros(N), 0.5, 1, shape=N), "mu must be a scalar"),
        (lambda h: sv.Returns("y", h, observed=Y[:5]), "8 time points but 'y' has 5"),
        (lambda h: sv.Returns("y", h, nu=2, observed=Y), "nu must be finite and above 2"),
        (lambda h: sv.Returns("y", h, nu=5, tau=1, observed=Y), "not both"),
        (lambda h: sv.Returns("y", h[::-1], rho=-0.5, observed=Y), "must involve element t"),
        (lambda h: sv.Returns("y", h, zeros="drop", observed=Y), "zeros must be one of"),
    ],
)
def test_bad_declarations(declare, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        declare(sv.LogVolatility("h", MU, PHI, SIGMA, shape=N))
