"""Models whose speed is followed from release to release. This uses only what 3c53302 has.

Run as a script with a checkout first on the path, it prints each job's effective draws per second
of a whole ``sv.sample`` call with one chain, after a short call has filled the caches.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

import pymc_sv as sv
from benchmarks.common import QUIET, reference_model, returns, series, table
from benchmarks.many import panel_model, sizes_of
from tests import macro, spellings


class Job(NamedTuple):
    """A model with any label for the docs, its draws, and the variables whose sizes count."""

    label: str
    build: Callable[[], pm.Model]
    draws: int
    names: tuple[str, ...] = ("mu", "phi", "sigma")
    summary: Callable[[Any], float] = np.min


def realised() -> pm.Model:
    """Build skewed errors with leverage and a realised variance."""
    frame = table("spx_realized")
    return sv.build_model(frame["ret_cc"], leverage=True, errors="skew", realised=frame["rv5"])


def currencies(**options: Any) -> pm.Model:
    """Build four factors on 23 currencies."""
    y = returns("ecb", slice(None))
    return sv.build_factor_model(y - y.mean(), 4, **options)


def spelt(path: Any) -> Callable[[], pm.Model]:
    """Return the builder of a path written by hand, on the pound."""
    return lambda: spellings.build(path, series("gbpusd").to_numpy())


def inflation() -> pm.Model:
    """Build the trend of US inflation."""
    return macro.trend_inflation(4 * returns("oecd", "us").to_numpy(), macro.standard)


SKEW, FACTOR = ("mu", "phi", "sigma", "rho", "skew", "tails"), ("sigma", "loadings")
JOBS = {
    "gbpusd sv": Job(
        "The basic model, 945 days", lambda: reference_model(series("gbpusd")), 20_000
    ),
    "gbpusd svl": Job("", lambda: reference_model(series("gbpusd"), leverage=True), 20_000),
    "sp500 sv": Job("", lambda: reference_model(series("sp500")), 10_000),
    "sp500 svl": Job(
        "Leverage, 5,030 days", lambda: reference_model(series("sp500"), leverage=True), 10_000
    ),
    "skew": Job(
        "The same with skewed errors",
        lambda: sv.build_model(series("sp500"), leverage=True, errors="skew"),
        2000,
        SKEW,
    ),
    "skew and realised": Job("The same with a realised variance too", realised, 2000, SKEW),
    "AR(2)": Job(
        "An AR(2) path, 945 days", lambda: sv.build_model(series("gbpusd"), order=2), 3000
    ),
    "AR(2) by hand": Job(
        "The same as a `pm.AR`", spelt(spellings.second_order), 3000, ("mu", "second", "sigma")
    ),
    "Heston": Job("Heston's variance, 945 days", spelt(spellings.heston), 2000, ("mu", "sigma")),
    "Student-t shocks": Job(
        "Student-t shocks in the path, 945 days",
        spelt(spellings.student_shocks),
        2000,
        ("mu", "sigma", "df"),
    ),
    "trend inflation": Job("Trend inflation, 215 quarters", inflation, 1500, ("h_sd", "g_sd")),
    "VAR(2)": Job(
        "A VAR(2) of 3 series, 195 quarters",
        lambda: sv.build_var_model(table("primiceri"), 2),
        2000,
        ("coefficients", "q", "phi", "sigma", "tightness"),
    ),
    "panel of 100": Job(
        "A panel of 100 series, 1,000 days",
        lambda: panel_model("own", 100),
        500,
        ("phi", "sigma"),
        np.median,
    ),
    "hierarchy of 3": Job(
        "A hierarchical panel of 3",
        lambda: panel_model("hierarchical", 3),
        3000,
        ("sigma", "centres"),
    ),
    "factor": Job("4 factors, 23 currencies, 3,139 days", currencies, 500, FACTOR, np.median),
    "factor t": Job(
        "The same with Student-t errors", lambda: currencies(errors="t"), 500, FACTOR, np.median
    ),
}


def measure(job: Job) -> dict[str, float]:
    """Return the least seconds of a call and of its chain, and the mean effective draws.

    Short jobs run with several seeds, since a shared machine's speed varies from second to second.
    """
    options = {"chains": 1, "keep_path": "auto" if job.summary is np.min else "summary", **QUIET}
    sv.sample(job.build(), tune=3, draws=3, **options)
    calls, chains, sizes = [], [], []
    while sum(calls) < 4:
        model, began, options["random_seed"] = job.build(), time.perf_counter(), len(calls) + 1
        posterior = sv.sample(
            model, draws=job.draws, tune=min(job.draws, 1000), **options
        ).posterior
        calls.append(time.perf_counter() - began)
        chains.append(posterior.attrs["sampling_time"])
        each = np.concatenate([sizes_of(posterior[x].values) for x in job.names])
        sizes.append(job.summary(each))
    return {"call": min(calls), "chain": min(chains), "size": float(np.mean(sizes))}


if __name__ == "__main__":
    for name in sys.argv[1:] or JOBS:
        print(json.dumps({"job": name} | measure(JOBS[name])), flush=True)
