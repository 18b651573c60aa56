import numpy as np
import pymc as pm

import pymc_sv as sv
from pymc_sv._compat import effective_size, get_group

STEPS = [sv.JointSampler, sv.MixtureFFBS, sv.BlockMH, sv.ASIS]
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
QUICK = {**QUIET, "chains": 1, "tune": 300, "draws": 500}


def run(model, step, **options):
    """Sample one chain through pm.sample itself."""
    return pm.sample(step=step, model=model, **{**QUICK, **options})


def draws(trace, name):
    return get_group(trace, "posterior")[name].values


def standard_error(values):
    return values.std() / np.sqrt(effective_size(values, "mean"))


def assert_mean(values, expected, expected_error=0.0):
    """Require a mean within four Monte Carlo errors."""
    error = np.hypot(standard_error(values), expected_error)
    assert abs(values.mean() - expected) < 4 * error, (values.mean(), expected, error)


def assert_same_means(first, second, names):
    for name in names:
        a, b = (x.reshape(*x.shape[:2], -1) for x in (draws(first, name), draws(second, name)))
        for i in range(a.shape[2]):
            assert_mean(a[..., i], b[..., i].mean(), standard_error(b[..., i]))


def assert_standard(values):
    """Require independent values to have mean 0 and variance 1."""
    for x, expected in ((values, 0), (values**2, 1)):
        assert abs(x.mean() - expected) < 4 * x.std() / np.sqrt(x.size), (x.mean(), expected)


def scattered_point(model, seed=0, spread=0.3):
    """Return a point with no special values. Discrete variables take 0 or 1 at random."""
    rng, point = np.random.default_rng(seed), model.initial_point(random_seed=0)
    return {
        name: np.asarray(
            x + spread * rng.standard_normal(x.shape)
            if x.dtype.kind == "f"
            else rng.integers(2, size=x.shape)
        )
        for name, x in point.items()
    }
