"""Log variances whose shocks correlate: the distribution, and forecasts of any spelling."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_sv as sv
from pymc_sv._compat import INTERPRETED, get_group
from pymc_sv.graph.nodes import evaluate
from tests.generator import as_trace
from tests.helpers import assert_standard, scattered_point

N, NAMES = 6, ["a", "b", "c"]
MU, PHI, SIGMA = np.array([[-0.4, 0.3, 1.0], [0.8, 0.95, -0.3], [0.5, 0.2, 0.9]])
R = np.array([[1, 0.8, -0.3], [0.8, 1, 0.1], [-0.3, 0.1, 1]])
ROOT = np.linalg.cholesky(R * np.outer(SIGMA, SIGMA))
H, Y = np.random.default_rng(0).normal(size=(2, N, 3))
COORDS, DIMS = {"time": range(N), "asset": NAMES}, ("time", "asset")


def dense_covariance():
    """Run the recursion from far in the past, as one linear map of the shocks."""
    length = N + 400
    spread = np.linalg.inv(np.eye(3 * length) - np.kron(np.eye(length, k=-1), np.diag(PHI)))
    root = spread[-3 * N :] @ np.kron(np.eye(length), ROOT)
    return root @ root.T


def test_density_and_draws_are_the_stationary_gaussian():
    paths = sv.LogVolatilities.dist(MU, PHI, SIGMA, correlation=R, shape=(N, 3))
    law = stats.multivariate_normal(np.tile(MU, N), dense_covariance())
    assert pm.logp(paths, H).eval(mode=INTERPRETED) == pytest.approx(law.logpdf(H.ravel()))
    found = pm.draw(paths, 2000, random_seed=1, mode="FAST_COMPILE").reshape(2000, -1) - law.mean
    for noise in np.linalg.solve(np.linalg.cholesky(law.cov), found.T):
        assert_standard(noise)


@pytest.mark.parametrize("extent", [{"dims": DIMS}, {"shape": (N, 3)}])
def test_labels_are_matched_on_both_axes(extent):
    table = pd.DataFrame(R, NAMES, NAMES)[["b", "c", "a"]]
    with pm.Model(coords=COORDS):
        given = table[::-1] if "dims" in extent else table
        h = sv.LogVolatilities("h", MU, PHI, SIGMA, correlation=given, **extent)
        with pytest.raises(ValueError, match="correlation names 'z'"):
            sv.LogVolatilities("g", 0, 0.5, 1, correlation=table.rename({"a": "z"}), dims=DIMS)
    np.testing.assert_allclose(evaluate([h.owner.inputs[-2]], {})[0], R)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: R[:2, :2], "3 by 3 matrix"),
        (lambda: 0.5, "3 by 3 matrix"),
        (lambda: 2 * R, "diagonal is not all ones"),
        (lambda: np.linalg.cholesky(R), "not symmetric"),
        (lambda: np.where(R < 0, np.nan, R), "not finite"),
        (lambda: np.where(R < 0, -0.9, R), "not positive definite"),
        (lambda: np.ones((3, 3)), "not positive definite"),
        (lambda: pm.HalfNormal("s") * R, "diagonal is not all ones"),
        (lambda: pm.LKJCholeskyCov("c", 2, 3, pm.HalfNormal.dist(shape=3)), "pass the second"),
    ],
)
def test_a_matrix_that_is_no_correlation_is_named(make, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        sv.LogVolatilities("h", MU, PHI, SIGMA, correlation=make(), shape=(N, 3))


def test_an_lkj_prior_is_taken_as_it_is_and_has_a_gradient():
    with pm.Model() as model:
        prior = pm.LKJCorr("lkj", n=3, eta=3)
        h = sv.LogVolatilities("h", MU, PHI, SIGMA, correlation=prior, shape=(N, 3))
    matrices = pm.draw(h.owner.inputs[-2], 400, random_seed=1, mode="FAST_COMPILE")
    np.testing.assert_allclose(matrices.diagonal(0, 1, 2), 1)
    for r in matrices[:, *np.triu_indices(3, 1)].T:
        assert_standard(r * np.sqrt(8))
    density, point = model.logp(), scattered_point(model, spread=0.2)
    point = {x: point[x.name] for x in model.value_vars}
    for x, value in point.items():
        step = 1e-6 * np.cos(np.arange(value.size)).reshape(value.shape)
        up, down = (evaluate([density], point | {x: value + side * step})[0] for side in (1, -1))
        slope = evaluate([pt.grad(density, x)], point)[0]
        assert np.vdot(slope, step) == pytest.approx((up - down) / 2, rel=1e-5)


def walk():
    start = pm.MvNormal.dist(np.zeros(3), np.eye(3))
    pm.MvGaussianRandomWalk("h", np.zeros(3), chol=ROOT, init_dist=start, dims=DIMS)
    return {"h": H}, H[-1]


def stationary():
    sv.LogVolatilities("h", MU, PHI, SIGMA, correlation=R, dims=DIMS)
    return {"h": H}, MU + PHI * (H[-1] - MU)


def summed():
    pm.Deterministic("h", (pm.Normal("z", dims=DIMS) @ ROOT.T).cumsum(axis=0), dims=DIMS)
    return {"z": np.linalg.solve(ROOT, np.diff(H, axis=0, prepend=0).T).T}, H[-1]


def summed_vectors():
    shocks = pm.MvNormal("z", np.zeros(3), chol=ROOT, dims=DIMS)
    pm.Deterministic("h", shocks.cumsum(axis=0), dims=DIMS)
    return {"z": np.diff(H, axis=0, prepend=0)}, H[-1]


def scanned():
    path = pytensor.scan(
        lambda z, h: PHI * h + pt.dot(ROOT, z),
        pm.Normal("z", dims=DIMS),
        pt.zeros(3),
        return_updates=False,
    )
    pm.Deterministic("h", path, dims=DIMS)
    shocks = H - PHI * np.vstack([np.zeros(3), H[:-1]])
    return {"z": np.linalg.solve(ROOT, shocks.T).T}, PHI * H[-1]


def known(declare, count=4000):
    """Return a model with a gap, a trace whose log variance is H, and the next row's mean."""
    with pm.Model(coords=COORDS) as model:
        values, mean = declare()
        sv.Returns("y", model["h"], observed=np.where(Y > 1.2, np.nan, Y), dims=DIMS)
    tiled = {name: np.broadcast_to(x, (count, *x.shape)) for name, x in values.items()}
    return model, as_trace(model, tiled), mean


@pytest.mark.parametrize("declare", [stationary, walk, summed, summed_vectors, scanned])
def test_forecasts_keep_the_correlation(declare):
    model, trace, mean = known(declare)
    np.testing.assert_allclose(sv.volatility(trace, model=model)[0, 0], np.exp(H / 2))
    future = sv.forecast(trace, 2, model=model, random_seed=1)
    h, y = (get_group(future, "predictions")[x].values[0] for x in "hy")
    slope = PHI if declare in (stationary, scanned) else 1
    level = MU * (declare is stationary)
    for shocks in (h[:, 0] - mean, h[:, 1] - level - slope * (h[:, 0] - level)):
        for noise in np.linalg.solve(ROOT, shocks.T):
            assert_standard(noise)
    assert_standard(y * np.exp(-h / 2))
    if declare is stationary:
        assert sv.plot_forecast(future, series=1, model=model).get_title().endswith("1")


def test_a_common_path_moves_every_series():
    def declare():
        own = sv.LogVolatilities("own", MU, PHI, SIGMA, correlation=R, dims=DIMS)
        common = sv.LogVolatility("common", 0, 0.7, 0.6, dims="time")
        pm.Deterministic("h", own + common[:, None], dims=DIMS)
        return {"own": H - 1, "common": np.ones(N)}, MU + PHI * (H[-1] - 1 - MU) + 0.7

    model, trace, mean = known(declare)
    np.testing.assert_allclose(sv.volatility(trace, model=model)[0, 0], np.exp(H / 2))
    future = get_group(sv.forecast(trace, 1, model=model, random_seed=1), "predictions")
    h, own, common = (future[x].values[0, :, 0] for x in ("h", "own", "common"))
    np.testing.assert_allclose(h, own + common[:, None])
    for noise in np.linalg.solve(np.linalg.cholesky(ROOT @ ROOT.T + 0.36), (h - mean).T):
        assert_standard(noise)


def test_labelled_arguments_are_matched_with_each_other_without_dims():
    mu, sigma = (pd.Series(x, list("abc")) for x in (MU, SIGMA))
    table = pd.DataFrame(R, mu.index, mu.index).loc[list("bca"), list("cba")]
    with pm.Model():
        plain = sv.LogVolatilities("h", MU, PHI, SIGMA, correlation=R, shape=(N, 3))
        named = sv.LogVolatilities("g", mu, PHI, sigma[::-1], correlation=table, shape=(N, 3))
    value = np.random.default_rng(0).normal(size=(N, 3))
    ours, theirs = (pm.logp(x, value).eval(mode=INTERPRETED) for x in (named, plain))
    assert ours == pytest.approx(theirs)
