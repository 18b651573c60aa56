"""Linear Gaussian models with stochastic volatility, as economists write them in plain PyMC."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_sv as sv


def walk(name, n):
    sd, start = pm.HalfNormal(f"{name}_sd", 0.5), pm.Normal.dist(0, 2)
    return pm.GaussianRandomWalk(name, sigma=sd, init_dist=start, shape=n)


def centred(size, n):
    first, moves = pm.Normal("first", 0, 10), pm.Normal("moves", 0, size, shape=n - 1)
    return pm.Deterministic("trend", pt.concatenate([[first], first + moves.cumsum()]))


def standard(size, n):
    z = pm.Normal("z", shape=n)
    return pm.Deterministic("trend", pt.cumsum(pt.concatenate([[10.0], size]) * z))


def potential(size, n):
    trend = pm.Flat("trend", shape=n)
    moves = pm.logp(pm.Normal.dist(0, size), pt.diff(trend)).sum()
    pm.Potential("moves", moves + pm.logp(pm.Normal.dist(0, 10), trend[0]))
    return trend


TRENDS = [centred, standard, potential]


def trend_inflation(y, trend=centred):
    """Stock and Watson's (2007) model."""
    with pm.Model() as model:
        h, g = walk("h", len(y)), walk("g", len(y) - 1)
        pm.Normal("y", trend(pt.exp(g / 2), len(y)), pt.exp(h / 2), observed=y)
    return model


def drifting_beta(y, market):
    """A regression whose intercept and slope drift, with SV errors."""
    with pm.Model() as model:
        drift, z = pm.HalfNormal("drift", 0.1, shape=2), pm.Normal("z", shape=(len(y), 2))
        beta = pm.Deterministic("beta", pm.Normal("start", 0, 2, shape=2) + (drift * z).cumsum(0))
        mu, phi, sigma = (
            pm.Normal("mu", 0, 5),
            sv.SignedBeta("phi", 20, 1.5),
            pm.HalfNormal("sigma"),
        )
        h = sv.LogVolatility("h", mu, phi, sigma, shape=len(y))
        mean = beta[:, 0] + beta[:, 1] * pm.Data("market", np.asarray(market))
        pm.Normal("y", mean, pt.exp(h / 2), observed=y)
    return model
