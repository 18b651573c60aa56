"""Log variances that move together: correlated walks, and the factor model's common path."""

import time

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_sv as sv
from benchmarks import numpyro_peer
from benchmarks.common import QUIET, publish, run_chosen, short, table
from benchmarks.many import sizes_of

LENGTH = 500


def simulated(count: int, correlation: float) -> np.ndarray:
    """Draw returns whose log variances are walks with equally correlated steps of sd 0.15."""
    rng, matrix = np.random.default_rng(0), correlation + (1 - correlation) * np.eye(count)
    h = rng.multivariate_normal(np.zeros(count), 0.15**2 * matrix, LENGTH).cumsum(axis=0)
    return np.exp(h / 2) * rng.standard_normal(h.shape)


def walks(y: np.ndarray) -> pm.Model:
    """Declare correlated walks with an LKJ(1) prior."""
    with pm.Model() as model:
        count, sds = y.shape[1], pm.HalfNormal.dist(0.5, shape=y.shape[1])
        root, *_ = pm.LKJCholeskyCov("root", n=count, eta=1, sd_dist=sds)
        start = pm.MvNormal.dist(np.zeros(count), 4 * np.eye(count))
        h = pm.MvGaussianRandomWalk("h", np.zeros(count), chol=root, init_dist=start, shape=y.shape)
        pm.Normal("y", 0, pt.exp(h / 2), observed=y)
    return model


def correlated() -> None:
    """Time the chain with its warm-up, as for NumPyro, whose compilation is left out."""
    rows = []
    for count, correlation, draws in (
        (3, 0.5, 3000),
        (3, 0.95, 3000),
        (8, 0.5, 600),
        (8, 0.95, 600),
    ):
        y, pairs = simulated(count, correlation), np.triu_indices(count, 1)
        posterior = sv.sample(walks(y), chains=1, tune=500, draws=draws, **QUIET).posterior
        values = posterior["root_stds"].values, posterior["root_corr"].values[..., *pairs]
        size = min(sizes_of(x).min() for x in values)
        row = {"Series": count, "Correlation": correlation, "Inefficiency": short(draws / size)}
        rows.append(row | {"JointSampler": short(size / posterior.attrs["sampling_time"])})
        if count == 3:
            found, seconds = numpyro_peer.run(numpyro_peer.correlated_walks, (y,), 400, 600, 0)
            rows[-1]["NumPyro"] = short(min(sizes_of(x).min() for x in found.values()) / seconds)
    publish("performance.md", "correlated", rows)


def common() -> None:
    """Find the inefficiency of the common path's parameters, on 750 days of 25 stocks."""
    model = sv.build_factor_model(table("boyd")[-750:], 4, errors="t", common_volatility=True)
    began, names = time.perf_counter(), ("common_phi", "common_sigma", "common_shock_sigma")
    posterior = sv.sample(
        model, chains=1, tune=500, draws=1500, keep_path="summary", **QUIET
    ).posterior
    row = {f"`{x}`": short(1500 / sizes_of(posterior[x].values).min()) for x in names}
    row["Loadings, median"] = short(1500 / np.median(sizes_of(posterior["loadings"].values)))
    print(f"{time.perf_counter() - began:.0f} seconds")
    publish("performance.md", "common", [row])


if __name__ == "__main__":
    run_chosen(correlated, common)
