"""Simulated panels, and a factor model of hundreds of stocks."""

import time

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_sv as sv
from benchmarks.common import QUIET, publish, short, table
from pymc_sv._compat import effective_size, get_group, r_hat

LENGTH = 1000


def panel_model(kind: str, count: int) -> pm.Model:
    """Declare a panel of simulated series whose phi and sigma are their own, shared or drawn."""
    sizes = 0.2 * np.exp(np.random.default_rng(0).normal(0, 0.2 * (kind != "shared"), count))
    y = np.column_stack(
        [sv.simulate(LENGTH, sigma=x, random_seed=i)["y"] for i, x in enumerate(sizes)]
    )
    with pm.Model() as model:
        shape = () if kind == "shared" else count
        if kind == "hierarchical":
            centres, spreads = pm.Normal("centres", [2, -1.5]), pm.HalfNormal("spreads", [0.5, 0.5])
            phi = pt.tanh(pm.Normal("atanh_phi", centres[0], spreads[0], shape=count))
            sigma = pm.LogNormal("sigma", centres[1], spreads[1], shape=count)
        else:
            phi, sigma = (
                sv.SignedBeta("phi", 20, 1.5, shape=shape),
                pm.HalfNormal("sigma", shape=shape),
            )
        h = sv.LogVolatilities("h", pm.Normal("mu", 0, 10, shape=count), phi, sigma, shape=y.shape)
        sv.Returns("y", h, observed=y)
    return model


def sizes_of(values: np.ndarray) -> np.ndarray:
    """Return the effective size of each element."""
    flat = values.reshape(*values.shape[:2], -1)
    return np.array([effective_size(flat[..., i]) for i in range(flat.shape[2])])


def stocks() -> None:
    """Time 8 factors on all the stocks."""
    frame = pd.concat([table(f"sp500_stocks_2015_2020_{part}") for part in "ab"], axis=1)
    start = time.time()
    trace = sv.sample(sv.build_factor_model(frame, 8), chains=2, tune=250, draws=350, **QUIET)
    seconds, posterior = time.time() - start, get_group(trace, "posterior")
    common = (posterior["loadings"] ** 2 * np.exp(posterior["factor_h_last"])).sum("factor")
    variances = (common + np.exp(posterior["h_last"])).values
    worst = max(r_hat(variances[..., i]) for i in range(variances.shape[2]))
    facts = {"Series": frame.shape[1], "Days": f"{len(frame):,}", "Seconds": short(seconds)}
    publish(
        "performance.md", "stocks", [facts | {"Worst R-hat of the last variances": f"{worst:.2f}"}]
    )


if __name__ == "__main__":
    stocks()
