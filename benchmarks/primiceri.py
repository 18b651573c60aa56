"""Primiceri's (2005) VAR under the default priors of the R package bvarsv, beside a run of that."""

import time
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_sv as sv
from benchmarks.common import DATA, QUIET, publish, short, table
from benchmarks.many import sizes_of
from benchmarks.primiceri_gibbs import LAGS, TRAINING, gibbs, training_moments

DRAWS, GIBBS_DRAWS, OFFSET = 4000, 8000, 0.001


def inverse_wishart_root(name: str, scale: np.ndarray, nu: int) -> Any:
    """Declare the Cholesky factor of an inverse Wishart matrix, by Bartlett's decomposition."""
    size = len(scale)
    inverse = pt.diag(pt.sqrt(pm.ChiSquared(f"{name}_diagonal", nu - size + 1 + np.arange(size))))
    if size > 1:
        below = np.tril_indices(size, -1)
        inverse = inverse[below].set(pm.Normal(f"{name}_below", shape=below[0].size))
    return pt.linalg.solve_triangular(inverse.T, np.linalg.cholesky(scale).T).T


def walk(name: str, mean: np.ndarray, covariance: np.ndarray, root: Any, length: int) -> Any:
    """Declare a normal start, and a random walk whose steps have the Cholesky factor ``root``."""
    start = pt.dot(np.linalg.cholesky(covariance), pm.Normal(f"{name}_start", shape=mean.size))
    # The first date takes no step, but a path needs a density there.
    first = pm.Normal.dist(0, 1e-4)
    standard = pm.GaussianRandomWalk(f"{name}_walk", init_dist=first, shape=(mean.size, length))
    return mean + start + pt.dot(standard.T, root.T)


def primiceri_model(frame: pd.DataFrame) -> pm.Model:
    """Declare the model of three series.

    bvarsv's updates of Q and W count one increment too many, so its priors act as if they had 41
    and 5 degrees of freedom.
    """
    b, b_covariance, q, q_covariance, h = training_moments(frame)
    length = len(frame) - LAGS - TRAINING

    def coefficients(name: str) -> Any:
        root = inverse_wishart_root("Q", 0.01**2 * TRAINING * b_covariance, 41)
        return walk("b", b, 4 * b_covariance, root, length).reshape((length, -1, 3))

    def contemporaneous(name: str) -> Any:
        covariance = q_covariance * np.equal.outer([1, 2, 2], [1, 2, 2])
        root = pt.zeros((3, 3))
        for i, own in enumerate((slice(0, 1), slice(1, 3)), 1):
            scale = 0.1**2 * (i + 1) * covariance[own, own]
            root = root[own, own].set(inverse_wishart_root(f"S{i}", scale, i + 1))
        return walk("q", q, 4 * covariance, root, length)

    def log_variances(name: str) -> Any:
        root = inverse_wishart_root("W", 0.01**2 * 4 * np.eye(3), 5)
        start = pm.MvNormal.dist(h, np.eye(3))
        return pm.MvGaussianRandomWalk(
            name, np.zeros(3), chol=root, init_dist=start, dims=("time", "series")
        )

    priors = {"coefficients": coefficients, "q": contemporaneous, "h": log_variances}
    return sv.build_var_model(frame[TRAINING:], LAGS, drift=True, priors=priors)


def fitted(frame: pd.DataFrame) -> tuple[Any, float]:
    """Return one chain, and its CPU seconds with the warm-up, after a short run that compiles."""
    model = primiceri_model(frame)
    sv.sample(model, chains=1, tune=5, draws=5, **QUIET)
    start = time.process_time()
    trace = sv.sample(model, chains=1, tune=500, draws=DRAWS, keep_path="all", **QUIET)
    return trace, time.process_time() - start


def widest_gap(sds: np.ndarray, others: np.ndarray) -> str:
    """Format the widest relative gap between two tables of sds."""
    return f"{abs(sds / others - 1).max():.1%}"


def peer_sds() -> np.ndarray:
    """Return bvarsv's mean residual sds, by date and series."""
    return table("bvarsv_residual_sd").filter(like="_mean").to_numpy()


def response_gaps(trace: Any) -> pd.Series:
    """Return how far the median responses to the bill rate are from bvarsv's, in its 68% bands."""
    peer = pd.read_csv(DATA / "bvarsv_irf.csv").query("horizon > 0")
    peer = peer.set_index(["date", "shock", "response", "horizon"])
    usual_sd, ours = np.exp(trace.posterior["h"].sel(series="tbi") / 2).mean().item(), {}
    for date in peer.index.unique("date"):
        dated = sv.impulse_responses(trace, 20, date=date)["response"].sel(shock="tbi")
        average = usual_sd * dated / dated.sel(series="tbi", horizon=0, drop=True)
        for name, x in (("dated_sd", dated), ("average_sd", average)):
            ours[date, name] = x.median(("chain", "draw")).T.to_series()
    return abs(pd.concat(ours).reindex(peer.index) - peer["median"]) / (peer["q84"] - peer["q16"])


def compared(trace: Any, seconds: float) -> str:
    """Format the widest gaps to bvarsv's sds and responses, and the sds' least efficiency."""
    draws = sv.volatility(trace).values
    return (
        f"{widest_gap(draws.mean(axis=(0, 1)), peer_sds())}; {response_gaps(trace).max():.2g} of "
        f"its 68% band; {short(sizes_of(draws).min() / seconds)}"
    )


def main() -> None:
    """Explain the gap to bvarsv by the plain Gibbs sampler, with its offset and without."""
    frame = table("primiceri")
    trace, seconds = fitted(frame)
    print(compared(trace, seconds))
    sds = {"pymc_sv": sv.volatility(trace).values.mean(axis=(0, 1)), "bvarsv": peer_sds()}
    rows = []
    for offset in (OFFSET, 1e-9):
        own = gibbs(frame, offset, GIBBS_DRAWS)
        gaps = {f"Widest gap to {name}": widest_gap(own, x) for name, x in sds.items()}
        rows.append({"Gibbs sampler's offset": f"{offset:g}", **gaps})
    publish("replication.md", "offset", rows)


if __name__ == "__main__":
    main()
