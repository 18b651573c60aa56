"""Inefficiency factors per sweep, on hard series and with seasons."""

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


def seasons() -> None:
    """Fit the season within the day."""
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


if __name__ == "__main__":
    run_chosen(hard_series, seasons)
