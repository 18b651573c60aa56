"""Inefficiency factors per sweep, on hard series and on a grid of parameters."""

from functools import partial
from itertools import product

import numpy as np

import pymc_sv as sv
from benchmarks.common import (
    QUIET,
    effective_sizes,
    inefficiencies,
    publish,
    returns,
    run_chosen,
    series,
    short,
)

SAMPLERS = {
    "Centred": partial(sv.MixtureFFBS, parameters="centred"),
    "Non-centred": partial(sv.MixtureFFBS, parameters="noncentred"),
    "ASIS": sv.ASIS,
    "Mixture": sv.MixtureFFBS,
    "Block": sv.BlockMH,
    "Joint": sv.JointSampler,
}


def hard_series() -> None:
    """Run the joint sampler on series that trouble other samplers."""
    cases = {
        "S&P 500, 1927 to 2020": returns("sp500_daily"),
        "Bitcoin": returns("btcusd"),
        "Swiss franc": returns("ecb", "CHF"),
        "Danish krone": returns("ecb", "DKK"),
        "White noise": np.random.default_rng(1).normal(size=1000),
        "Fifty returns": series("gbpusd")[:50],
    }
    rows = []
    for label, y in cases.items():
        models = (sv.build_model(y - y.mean(), leverage=leverage) for leverage in (False, True))
        worst = [
            short(max(inefficiencies(model, sv.JointSampler, 5000).values())) for model in models
        ]
        rows.append({"Series": label, "n": f"{len(y):,}", "sv": worst[0], "svl": worst[1]})
    publish("performance.md", "hard", rows)


def heavy_tails() -> None:
    """Run the joint sampler on the S&P 500 with each kind of heavy tail."""
    rows = []
    for (errors, name), leverage in product(
        [("t", "nu"), ("lognormal", "tau"), ("skew", "tails")], (False, True)
    ):
        found = inefficiencies(
            sv.build_model(series("sp500"), errors=errors, leverage=leverage),
            sv.JointSampler,
            2000 if errors == "skew" else 10_000,
        )
        rows.append(
            {
                "Errors": errors,
                "Leverage": "yes" if leverage else "no",
                "nu, tau or tails": short(found[name]),
                "Worst": short(max(found.values())),
            }
        )
    publish("performance.md", "tails", rows)


def grid() -> None:
    """Run every sampler on simulated series, under a flat prior on phi."""
    rows = []
    for phi, sigma, rho in product((0, 0.8, 0.99), (0.05, 0.3, 1), (0, -0.9)):
        y = sv.simulate(1000, phi=phi, sigma=sigma, rho=rho, random_seed=1)["y"]
        model = sv.build_model(y, leverage=rho != 0, priors={"phi": sv.SignedBeta.dist(1, 1)})
        worst = {
            label: short(max(inefficiencies(model, step, 10_000).values()))
            for label, step in SAMPLERS.items()
        }
        rows.append({"phi": phi, "sigma": sigma, "rho": rho, **worst})
    publish("performance.md", "grid", rows)


def seasons_and_zeros() -> None:
    """Fit the season within the day, and thinly traded stocks."""
    rows = []
    for label, prefix in (("AAPL, 15 minutes", "aapl"), ("EUR/USD, hourly", "eurusd")):
        model = sv.build_model(returns(prefix).iloc[-5000:], season="time of day")
        trace = sv.sample(model, chains=1, tune=500, keep_path="summary", **QUIET)
        effects = np.exp(trace.posterior["seasonal"].mean(("chain", "draw")).to_series() / 2)
        ends = {"Wildest": effects.idxmax(), "Calmest": effects.idxmin()}
        rows.append(
            {"Last 5,000 returns": label}
            | {name: f"{time}, × {effects[time]:.2f}" for name, time in ends.items()}  # noqa: RUF001
            | {"Worst inefficiency": short(1000 / min(effective_sizes(trace).values()))}
        )
    publish("models.md", "seasons", rows)
    rows = []
    for prefix in ("thin_sif", "thin_mays"):
        found = sv.summary(sv.fit(returns(prefix), zeros="no_trade", cores=1, **QUIET))
        rows.append(
            {"Stock": prefix[5:].upper(), "zero_chance": f"{found.loc['zero_chance', 'mean']:.2f}"}
            | {
                "Worst R-hat": f"{found['r_hat'].max():.3f}",
                "Least ESS": short(found["ess_bulk"].min()),
            }
        )
    publish("performance.md", "thin", rows)


if __name__ == "__main__":
    run_chosen(hard_series, heavy_tails, seasons_and_zeros, grid)
