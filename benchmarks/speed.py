"""Effective draws per second of each step, beside NumPyro's NUTS and R's stochvol, in one run."""

import time

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pymc_sv as sv
from benchmarks import numpyro_peer, stochvol_peer
from benchmarks.common import (
    DATA,
    QUIET,
    ROOT,
    WRITE,
    effective_sizes,
    publish,
    reference_model,
    series,
    short,
)
from pymc_sv._compat import effective_size

STEPS = (sv.JointSampler, sv.MixtureFFBS, sv.ASIS, sv.BlockMH)
SWEEPS = 40_000
# The seeds, and NumPyro's warm-up and draws. It takes minutes on the long series with leverage.
NUTS = {"gbpusd": (3, 1000, 4000), "sp500": (1, 500, 1500)}


def run(y: pd.Series, leverage: bool, make: type, draws: int, seed: int) -> tuple[float, float]:
    """Return the least effective size of one chain, and the seconds of the whole call."""
    model, began = reference_model(y, leverage=leverage), time.perf_counter()
    options = QUIET | {"random_seed": seed, "chains": 1, "draws": draws, "keep_path": "all"}
    trace = sv.sample(model, make, **options)
    seconds = time.perf_counter() - began
    return min(effective_sizes(trace).values()), seconds


def measure(name: str, leverage: bool) -> tuple[dict[str, float], dict[str, float]]:
    """Return each sampler's rate, and each step's worst inefficiency factor per sweep."""
    y, rates, factors = series(name), {}, {}
    seeds, *lengths = NUTS[name]
    for make in STEPS:
        model = reference_model(y, leverage=leverage)
        sweeps = make(model["h"], model=model).sweeps
        sv.sample(model, make, chains=1, draws=5, tune=110, **QUIET)
        runs = np.array([run(y, leverage, make, SWEEPS // sweeps, seed) for seed in range(seeds)])
        rates[make.__name__] = np.median(runs[:, 0] / runs[:, 1])
        factors[make.__name__] = SWEEPS / np.median(runs[:, 0])
    given = numpyro_peer.model, (y.to_numpy(), leverage), *lengths
    runs = (numpyro_peer.run(*given, seed) for seed in range(seeds))
    rates["NumPyro"] = np.median([min(map(effective_size, x.values())) / took for x, took in runs])
    if stochvol_peer.is_present():
        draws, seconds, _ = stochvol_peer.run(y.to_numpy(), leverage)
        rates["stochvol"] = min(effective_size(x[None]) for x in draws.T) / seconds
    print(name, leverage, {k: short(x / rates["NumPyro"]) for k, x in rates.items()}, flush=True)
    return rates, factors


def plot(rates: pd.DataFrame) -> None:
    """Draw the rates."""
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    ax = rates.plot.bar(ax=figure.subplots(), logy=True, rot=0, width=0.8)
    ax.set_ylabel("least effective draws per second")
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(ROOT / "docs" / "images" / "speed.png", dpi=110)


def in_words(case: str) -> str:
    """Spell out a case's name for the README."""
    name, kind = case.split()
    data = {"gbpusd": "Pound-dollar, 945 days", "sp500": "S&P 500, 5,030 days"}[name]
    return f"{data}, with leverage" if kind == "svl" else data


def main() -> None:
    """Measure every case whose data are at hand."""
    results = {
        f"{name} {'svl' if leverage else 'sv'}": measure(name, leverage)
        for name in (NUTS if DATA.is_dir() else ["sp500"])
        for leverage in (False, True)
    }
    rates, factors = (
        pd.DataFrame({case: found[i] for case, found in results.items()}).T for i in (0, 1)
    )
    for marker, frame in (("rates", rates), ("factors", factors)):
        rows = frame.map(short).reset_index(names="Case").to_dict("records")
        publish("performance.md", marker, rows)
    headline = rates.filter(["JointSampler", "NumPyro", "stochvol"]).map(short)
    rows = headline.rename(index=in_words).reset_index(names="Returns").to_dict("records")
    publish("../README.md", "headline", rows)
    if WRITE:
        plot(rates)


if __name__ == "__main__":
    main()
