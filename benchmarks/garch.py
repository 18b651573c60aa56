"""Backtests beside the GARCH models of the package arch. Name series to run only those."""

import sys
from typing import Any

import numpy as np
import pandas as pd
from arch import arch_model

import pymc_sv as sv
from benchmarks.common import publish, returns, table
from pymc_sv.batch.coverage import coverage_tests

WINDOW, REFIT_EVERY = 1000, 250
# Zeros are kept, so that every model's score is a density.
FIT = {"mean": "constant", "zeros": "keep", "chains": 1, "tune": 300, "draws": 400}
FIT |= {"random_seed": 1, "progressbar": False}
ASYMMETRIC = {"o": 1, "dist": "skewt"}
PEERS = {
    "GJR, skewed t": ASYMMETRIC,
    "TARCH, skewed t": {**ASYMMETRIC, "power": 1.0},
    "EGARCH, skewed t": {**ASYMMETRIC, "vol": "EGARCH"},
    "APARCH, skewed t": {**ASYMMETRIC, "vol": "APARCH"},
}


def garch_forecasts(y: pd.Series, **options: Any) -> pd.DataFrame:
    """Return one-step log densities and PIT values, refitting as the backtest does."""
    parts = []
    for origin in range(WINDOW, len(y), REFIT_EVERY):
        known, new = y.iloc[: origin + REFIT_EVERY], y.iloc[origin : origin + REFIT_EVERY]
        fit = arch_model(known, rescale=False, **options).fit(last_obs=origin, disp="off")
        variance = fit.forecast(start=origin - 1).variance.to_numpy()[:-1, 0]
        law, errors = fit.model.distribution, new.to_numpy() - fit.params["mu"]
        shape = fit.params[law.parameter_names()].to_numpy()
        columns = {
            "log_density": law.loglikelihood(shape, errors, variance, individual=True),
            "pit": law.cdf(errors / np.sqrt(variance), shape),
        }
        parts.append(pd.DataFrame(columns, new.index))
    return pd.concat(parts)


def row(series: str, label: str, forecasts: pd.DataFrame) -> dict[str, str]:
    """Score one model's forecasts."""
    cells = {"Series": series, "Model": label}
    cells["Mean log score"] = f"{forecasts['log_density'].mean():.4f}"
    for level in (0.01, 0.05):
        tests = coverage_tests(forecasts["pit"] < level, level)
        counts = f"{tests['exceedances']} ({tests['expected']:.0f})"
        cells[f"{level:.0%} exceedances (expected)"] = counts
        cells[f"{level:.0%} Kupiec p"] = f"{tests['kupiec_p']:.3f}"
    return cells


def main() -> None:
    """Backtest each model with a constant mean."""
    realised, skew = table("spx_realized").iloc[1:], {"leverage": True, "errors": "skew"}
    ours = {"SV, leverage, skew": skew}
    cases = {
        "sp500": (sv.datasets.load("sp500"), {"SV, leverage": {"leverage": True}, **ours}),
        "spx": (
            realised["ret_cc"],
            {"SV, leverage, skew, realised": skew | {"realised": realised["rv5"]}},
        ),
        "bitcoin": (returns("btcusd"), ours),
        "dollar": (returns("ecb", "USD"), ours),
    }
    common = {"window": WINDOW, "refit_every": REFIT_EVERY, **FIT}
    rows = []
    for name in [x for x in sys.argv if x in cases] or cases:
        y, models = cases[name]
        peers = [row(name, label, garch_forecasts(y, **x)) for label, x in PEERS.items()]
        rows += peers if name == "sp500" else [max(peers, key=lambda x: float(x["Mean log score"]))]
        for label, options in models.items():
            rows.append(row(name, label, sv.backtest(y, **common, **options).table))
    publish("risk.md", "garch", rows)


if __name__ == "__main__":
    main()
