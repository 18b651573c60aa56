"""Daily covariances and risk. Name any of scores, coverage, error and timings to run only those.

``timings`` takes under two minutes, and should have the machine to itself.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymc_sv as sv
from benchmarks.common import QUIET, publish, run_chosen, short, table
from benchmarks.covariance_peers import PEERS
from benchmarks.garch import FIT
from pymc_sv.batch.coverage import coverage_tests
from tests.factor_particles import draw_rows, filter_errors, known_state

PAGE, START, REFIT_EVERY, FACTORS, RECALIBRATE = "daily.md", 500, 1000, 12, 500
MODEL = {"errors": "t", "common_volatility": True}


def stocks() -> pd.DataFrame:
    """Return the 471 stocks."""
    return table("sp500_stocks_2015_2020_a").join(table("sp500_stocks_2015_2020_b"))


# The filter's fixed rates were not tuned on the last.
SETS = {
    "25 stocks": lambda: table("boyd_stocks25"),
    "100 stocks": lambda: stocks().iloc[:, :100],
    "18 funds": lambda: table("etf18"),
    "50 other stocks": lambda: stocks().iloc[:, -50:],
}


@cache
def ours(name: str) -> Any:
    """Backtest the factor model on a set."""
    options = {"window": START, "refit_every": REFIT_EVERY, "recalibrate": RECALIBRATE}
    return sv.backtest(SETS[name](), factors=FACTORS, **options, **QUIET)


def scored(y: np.ndarray, matrices: Iterable[np.ndarray]) -> tuple[float, float]:
    """Return the normal log score, and the minimum-variance portfolio's annualised sd."""
    scores, least = [], []
    for row, matrix in zip(y, matrices, strict=True):
        solved, weights = np.linalg.solve(matrix, np.column_stack([row, np.ones(row.size)])).T
        scores.append(-(np.linalg.slogdet(2 * np.pi * matrix)[1] + row @ solved) / 2 / row.size)
        least.append(row @ weights / weights.sum())
    return np.mean(scores), np.std(least, ddof=1) * np.sqrt(252)


def peer(label: str, name: str) -> tuple[float, float]:
    """Score a peer on a set."""
    frame = SETS[name]()
    return scored(frame.to_numpy()[START:], PEERS[label](frame, START))


def scores() -> None:
    """Score every forecast of covariances on every row from the 500th."""
    found = {label: {name: peer(label, name) for name in SETS} for label in PEERS}
    found["Factor SV"] = {x: (ours(x).normal_log_score, ours(x).minimum_variance_sd) for x in SETS}
    for place, (marker, digits, best) in enumerate([("scores", 3, max), ("least", 2, min)]):
        rows = [{"Forecast": label} for label in found]
        for name in SETS:
            values = [own[name][place] for own in found.values()]
            for row, x in zip(rows, values, strict=True):
                row[name] = ("**{}**" if x == best(values) else "{}").format(f"{x:.{digits}f}")
        publish(PAGE, marker, rows)


def coverage() -> None:
    """Count the exceedances of the value at risk, before and after recalibration."""
    realised = table("spx_realized").iloc[1:]
    options = FIT | {"leverage": True, "errors": "skew", "recalibrate": RECALIBRATE}
    series = {
        "S&P 500": (sv.datasets.load("sp500"), {}),
        "S&P 500, realised variance": (realised["ret_cc"], {"realised": realised["rv5"]}),
    }
    results = {x: sv.backtest(y, **options, **v) for x, (y, v) in series.items()}
    rows = []
    for name, result in (results | {name: ours(name) for name in SETS}).items():
        for level, tests in result.coverage.iterrows():
            plain = coverage_tests(result.table["pit"].dropna() < level, level)
            cells = {"Returns": name, "Level": f"{level:.0%}"}
            cells["Expected"] = f"{tests['expected']:.0f}"
            for label, x in (("Model", plain), ("Recalibrated", tests)):
                cells[label] = f"{x['exceedances']:.0f} ({x['kupiec_p']:.2f})"
            rows.append(cells)
    publish("risk.md", "coverage", rows)


def error() -> None:
    """Measure the filter, with its loadings held, against a particle filter."""
    models = {
        "normal errors": {"common": False},
        "t errors, common volatility": {"nu": 6.0},
        "the same with leverage": {"nu": 6.0, "rho": -0.6},
    }
    rows = []
    for name, options in models.items():
        state = known_state(**options)
        volatilities, correlations = filter_errors(state, draw_rows(state, 500, 1), 20_000)
        rows.append(
            {
                "Model": name,
                "Volatility, mean error": f"{volatilities.mean():+.1%}",
                "Volatility, RMS error": f"{np.sqrt(np.mean(volatilities**2)):.1%}",
                "Correlation, RMS error": f"{np.sqrt(np.mean(correlations**2)):.3f}",
            }
        )
    publish(PAGE, "error", rows)


def timings() -> None:
    """Time one day's update, and the whole command. A short fit costs the filter as much."""
    frame, rows = stocks(), []
    for count in (25, 100, 471):
        model = sv.build_factor_model(frame.iloc[:150, :count], FACTORS, **MODEL)
        trace = sv.sample(model, chains=1, tune=30, draws=10, keep_path="summary", **QUIET)
        state, seconds = sv.filter_volatility(trace).extend(frame.iloc[150:-50, :count]), []
        for t in range(len(frame) - 50, len(frame) - 1):
            row, began = frame.iloc[t : t + 1, :count], time.perf_counter()
            state = state.extend(row)
            assert state.covariance.shape == (count, count)
            seconds.append(time.perf_counter() - began)
        rows.append(
            {"Series": count, "`extend` and `covariance`, ms": short(1e3 * np.median(seconds))}
        )
        rows[-1]["`pymc-sv update`, s"] = short(command_seconds(state, frame.iloc[:, :count]))
    publish(PAGE, "timings", rows)


def command_seconds(state: Any, frame: pd.DataFrame) -> float:
    """Return the least wall time of three processes that each add a row to a saved state."""
    seconds, script = [], "import sys; from pymc_sv.cli.main import main; sys.exit(main())"
    with tempfile.TemporaryDirectory() as folder:
        prices, saved = Path(folder, "prices.csv"), Path(folder, "state.nc")
        (100 * np.exp(frame.cumsum() / 100)).to_csv(prices, float_format="%.8g")
        for _ in range(3):
            state.save(saved)
            began = time.perf_counter()
            command = [sys.executable, "-c", script, "update", saved, prices]
            subprocess.run(command, check=True, capture_output=True)
            seconds.append(time.perf_counter() - began)
    return min(seconds)


if __name__ == "__main__":
    run_chosen(scores, coverage, error, timings)
