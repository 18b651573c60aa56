"""One stationary AR(1) log variance, and other paths, in the ways that people write them."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates

import pymc_sv as sv


def scan(step, sequences, start, *constants):
    return pytensor.scan(
        step,
        sequences=sequences,
        outputs_info=[start],
        non_sequences=list(constants),
        return_updates=False,
    )


def stationary_sd(phi, sigma=1.0):
    return sigma / pt.sqrt(1 - phi**2)


def ours(mu, phi, sigma, n):
    return sv.LogVolatility("h", mu, phi, sigma, shape=n)


def built_in_ar(mu, phi, sigma, n):
    start = pm.Normal.dist(mu, stationary_sd(phi, sigma))
    rho = [mu * (1 - phi), phi]
    return pm.AR("h", rho, sigma, constant=True, ar_order=1, init_dist=start, shape=n)


def level_outside(mu, phi, sigma, n):
    start = pm.Normal.dist(0, stationary_sd(phi))
    return pm.Deterministic("h", mu + sigma * pm.AR("x", [phi], 1.0, init_dist=start, shape=n))


def negative_scale(mu, phi, sigma, n):
    return pm.Deterministic("h", mu - sigma * sv.LogVolatility("x", 0.0, phi, 1.0, shape=n))


def scan_of_shocks(mu, phi, sigma, n):
    z = pm.Normal("z", shape=n)
    first = mu + stationary_sd(phi, sigma) * z[0]
    rest = scan(
        lambda z, h, mu, phi, s: mu + phi * (h - mu) + s * z, [z[1:]], first, mu, phi, sigma
    )
    return pm.Deterministic("h", pt.concatenate([first[None], rest]))


def scan_from_a_variable(mu, phi, sigma, n):
    first, z = (
        pm.Normal("first", 0, stationary_sd(phi, sigma)),
        pm.Normal("z", 0, sigma, shape=n - 1),
    )
    rest = scan(lambda z, x, phi: phi * x + z, [z], first, phi)
    return pm.Deterministic("h", mu + pt.concatenate([pt.stack([first]), rest]))


def scan_as_in_stan(mu, phi, sigma, n):
    shocks = sigma * pm.Normal("z", shape=n)
    shocks = pt.set_subtensor(shocks[0], shocks[0] * stationary_sd(phi))
    return pm.Deterministic(
        "h", mu + scan(lambda z, x, phi: phi * x + z, [shocks], pt.zeros(()), phi)
    )


def euler(mu, phi, sigma, n):
    def equation(x, mu, phi, sigma):
        return (1 - phi) * (mu - x), sigma

    start = pm.Normal.dist(mu, stationary_sd(phi, sigma))
    return pm.EulerMaruyama(
        "h", 1.0, equation, (mu, phi, sigma), init_dist=start, shape=n, initval=np.zeros(n)
    )


def custom_scan(mu, phi, sigma, n):
    def recursion(first, mu, phi, sigma, size):
        def advance(last, mu, phi, sigma):
            new = pm.Normal.dist(mu + phi * (last - mu), sigma)
            return new, collect_default_updates([new])

        return pytensor.scan(
            advance, outputs_info=[first], non_sequences=[mu, phi, sigma], n_steps=n
        )[0]

    first = pm.Normal("first", mu, stationary_sd(phi, sigma))
    return pm.CustomDist("h", first, mu, phi, sigma, dist=recursion, shape=(n,))


AR1 = {
    spelling.__name__: spelling
    for spelling in (
        *(ours, built_in_ar, level_outside, negative_scale, scan_of_shocks),
        *(scan_from_a_variable, scan_as_in_stan, euler, custom_scan),
    )
}


def cumsum(mu, phi, sigma, n):
    return pm.Deterministic("h", mu + sigma * pm.Normal("z", shape=n).cumsum())


def cumsum_after_a_start(mu, phi, sigma, n):
    first, z = pm.Normal("first", mu, 1), pm.Normal("z", shape=n - 1)
    return pm.Deterministic("h", pt.concatenate([[first], first + pt.cumsum(sigma * z)]))


def flat_start(mu, phi, sigma, n):
    x = pm.GaussianRandomWalk("x", sigma=1.0, init_dist=pm.Flat.dist(), shape=n)
    return pm.Deterministic("h", sigma * x)


def second_order(mu, phi, sigma, n):
    second, start = pm.Normal("second", 0, 0.2), pm.Normal.dist(0, 2)
    return pm.Deterministic(
        "h", mu + pm.AR("x", [phi - second, second], sigma, init_dist=start, shape=n)
    )


def two_sigmas(mu, phi, sigma, n):
    sizes = sigma * np.where(np.arange(n - 1) < n // 2, 1.0, 1.5)
    return pm.GaussianRandomWalk("h", sigma=sizes, init_dist=pm.Normal.dist(mu, 1), shape=n)


def moving_phi(mu, phi, sigma, n):
    slopes = phi * pm.Data("damping", 0.98 + 0.02 * np.cos(np.arange(n)))
    rest = scan(lambda z, a, x: a * x + z, [sigma * pm.Normal("z", shape=n), slopes], pt.zeros(()))
    return pm.Deterministic("h", mu + rest)


def student_shocks(mu, phi, sigma, n):
    z = pm.StudentT("z", nu=pm.Gamma("df", 4, 0.5), shape=n)
    return pm.Deterministic(
        "h", mu + scan(lambda z, x, phi: phi * x + z, [sigma * z], pt.zeros(()), phi)
    )


def student_walk(mu, phi, sigma, n):
    steps, start = pm.StudentT.dist(nu=5, sigma=sigma), pm.Normal.dist(mu, 1)
    return pm.RandomWalk("h", innovation_dist=steps, init_dist=start, shape=n)


def heston(mu, phi, sigma, n):
    def equation(v, level, phi, sigma):
        return (1 - phi) * (level - v), sigma * pt.sqrt(v)

    start = pm.HalfNormal.dist(2.0)
    v = pm.EulerMaruyama(
        "v",
        1.0,
        equation,
        (pt.exp(mu), phi, sigma / 2),
        init_dist=start,
        shape=n,
        initval=np.ones(n),
    )
    return pm.Deterministic("h", pt.log(v))


OTHERS = {
    spelling.__name__: spelling
    for spelling in (
        *(cumsum, cumsum_after_a_start, flat_start, second_order, two_sigmas, moving_phi),
        *(student_shocks, student_walk, heston),
    )
}
WALKS = (cumsum, cumsum_after_a_start, flat_start, two_sigmas, student_walk)


def build(spelling, y, leverage=False):
    """Declare a path under the reference priors, and pm.Normal returns unless with leverage."""
    with pm.Model() as model:
        mu = None if spelling is flat_start else pm.Normal("mu", 0, 10)
        phi = None if spelling in WALKS else sv.SignedBeta("phi", 20, 1.5)
        sigma = pm.HalfNormal("sigma")
        h = spelling(mu, phi, sigma, len(y))
        if leverage:
            sign = -1 if spelling is negative_scale else 1
            sv.Returns("y", h, rho=sign * sv.SignedBeta("rho", 4, 4), observed=y)
        else:
            pm.Normal("y", 0, pt.exp(h / 2), observed=y)
    return model
