"""Effective draws per second of each step, beside NumPyro's NUTS, in one run."""

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.figure import Figure

import pymc_sv as sv
from benchmarks import numpyro_peer
from benchmarks.common import (
    DATA,
    QUIET,
    ROOT,
    WRITE,
    effective_sizes,
    publish,
    rate,
    reference_model,
    run_chosen,
    series,
    short,
    table,
    timed_chain,
)
from pymc_sv._compat import effective_size

# Each step at its default sweeps per draw, for 20,000 sweeps.
STEPS = (sv.JointSampler, sv.MixtureFFBS, sv.ASIS, sv.BlockMH)
SWEEPS = 20_000
# NumPyro takes minutes on the long series with leverage.
SEEDS, FEWER_SEEDS = 5, {("sp500", True): 1}
LANES = 8


def measure(name: str, leverage: bool) -> tuple[dict[str, float], dict[str, float]]:
    """Return each sampler's rate, and each step's worst inefficiency factor per sweep."""
    y, rates, factors = series(name), {}, {}
    model = reference_model(y, leverage=leverage)
    for make in STEPS:
        step = make(model["h"], model=model)
        trace = sv.sample(model, step, chains=1, draws=SWEEPS // step.sweeps, **QUIET)
        rates[make.__name__] = rate(trace)
        factors[make.__name__] = SWEEPS / min(effective_sizes(trace).values())
        if make is sv.JointSampler:
            rates["Joint in pm.sample"] = rate(timed_chain(model, step, SWEEPS))
    runs = (
        numpyro_peer.run(numpyro_peer.model, (y.to_numpy(), leverage), 1000, 4000, i)
        for i in range(FEWER_SEEDS.get((name, leverage), SEEDS))
    )
    rates["NumPyro"] = np.median([min(map(effective_size, x.values())) / took for x, took in runs])
    return rates, factors


def lanes() -> None:
    """Compare many chains on one core: in turn, as the lanes of a panel, and under JAX's vmap."""
    y, names = series("gbpusd"), ("mu", "phi", "sigma")
    with pm.Model() as panel:
        mu, phi = pm.Normal("mu", 0, 10, shape=LANES), sv.SignedBeta("phi", 20, 1.5, shape=LANES)
        copies = np.tile(y.to_numpy()[:, None], LANES)
        h = sv.LogVolatilities(
            "h", mu, phi, pm.HalfNormal("sigma", shape=LANES), shape=copies.shape
        )
        sv.Returns("y", h, observed=copies)
    rates = {}
    for label, model, chains in (("In turn", reference_model(y), LANES), ("As lanes", panel, 1)):
        posterior = sv.sample(model, chains=chains, cores=1, draws=1000, **QUIET).posterior
        size = min(
            effective_size(posterior[x].values.swapaxes(1, -1).reshape(LANES, -1)) for x in names
        )
        rates[label] = size / posterior.attrs["sampling_time"]
    draws, took = numpyro_peer.run(numpyro_peer.model, (y.to_numpy(), False), 1000, 1000, 0, LANES)
    rates["NumPyro, vectorised"] = min(map(effective_size, draws.values())) / took
    publish("performance.md", "lanes", [{label: short(x) for label, x in rates.items()}])


def gallery() -> None:
    """Compare with plain pm.sample on the PyMC gallery's model."""
    y = table("pymc_sp500")["change"]
    with pm.Model() as model:
        x = pm.GaussianRandomWalk(
            "x",
            sigma=pm.Exponential("step_size", 10),
            init_dist=pm.Normal.dist(0, 100),
            shape=len(y),
        )
        pm.StudentT("y", nu=pm.Exponential("nu", 0.1), lam=np.exp(-2 * x), observed=y)
        step = sv.JointSampler(x)
    ours, theirs = (rate(timed_chain(model, chosen, 2000)) for chosen in (step, None))
    publish(
        "performance.md",
        "gallery",
        [
            {
                "JointSampler": short(ours),
                "pm.sample()": short(theirs),
                "Ratio": short(ours / theirs),
            }
        ],
    )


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
    names = ["gbpusd", "sp500"] if DATA.is_dir() else ["sp500"]
    results = {
        f"{name} {'svl' if leverage else 'sv'}": measure(name, leverage)
        for name in names
        for leverage in (False, True)
    }
    rates, factors = (
        pd.DataFrame({case: found[i] for case, found in results.items()}).T for i in (0, 1)
    )
    ratios = rates.drop(columns="NumPyro").div(rates["NumPyro"], axis=0)
    for marker, frame in (("rates", rates), ("ratios", ratios), ("factors", factors)):
        publish(
            "performance.md", marker, frame.map(short).reset_index(names="Case").to_dict("records")
        )
    headline = rates[["JointSampler", "NumPyro"]].map(short).rename(index=in_words)
    publish("../README.md", "headline", headline.reset_index(names="Returns").to_dict("records"))
    if WRITE:
        plot(rates)


if __name__ == "__main__":
    run_chosen(main, lanes, gallery)
