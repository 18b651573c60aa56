"""A backtest on the S&P 500, beside GARCH(1, 1) from the package arch."""

import numpy as np
import pandas as pd
from arch import arch_model
from scipy import stats

import pymc_sv as sv
from benchmarks.common import publish
from pymc_sv.batch.coverage import coverage_tests

WINDOW, REFIT_EVERY = 1000, 250


def garch_forecasts(y: pd.Series, **options: object) -> pd.DataFrame:
    """Return one-step log densities and PIT values, refitting as the backtest does."""
    parts = []
    for origin in range(WINDOW, len(y), REFIT_EVERY):
        known, new = y.iloc[: origin + REFIT_EVERY], y.iloc[origin : origin + REFIT_EVERY]
        fit = arch_model(known, **options).fit(last_obs=origin, disp="off")
        sd = np.sqrt(fit.forecast(start=origin - 1).variance.to_numpy()[:-1, 0])
        nu = fit.params.get("nu", 1e9)
        law = stats.t(nu, fit.params["mu"], sd * np.sqrt(1 - 2 / nu))
        parts.append(pd.DataFrame({"log_density": law.logpdf(new), "pit": law.cdf(new)}, new.index))
    return pd.concat(parts)


def row(label: str, forecasts: pd.DataFrame) -> dict[str, str]:
    """Score one model's forecasts."""
    cells = {"Model": label, "Mean log score": f"{forecasts['log_density'].mean():.4f}"}
    for level in (0.01, 0.05):
        tests = coverage_tests(forecasts["pit"] < level, level)
        cells[f"{level:.0%} exceedances ({tests['expected']:.0f} expected)"] = tests["exceedances"]
        cells[f"{level:.0%} Kupiec p"] = f"{tests['kupiec_p']:.3f}"
        cells[f"{level:.0%} Christoffersen p"] = f"{tests['christoffersen_p']:.3f}"
    return cells


def main() -> None:
    """Backtest each model with a constant mean."""
    y, rows = sv.datasets.load("sp500"), []
    for label, options in {
        "GARCH(1, 1)": {},
        "GARCH(1, 1), Student-t": {"dist": "t"},
        "GJR-GARCH, Student-t": {"o": 1, "dist": "t"},
    }.items():
        rows.append(row(label, garch_forecasts(y, **options)))
    # Zeros are kept, so that every model's score is a density.
    common = {
        "window": WINDOW,
        "refit_every": REFIT_EVERY,
        "mean": "constant",
        "zeros": "keep",
        "chains": 1,
        "random_seed": 1,
        "progressbar": False,
    }
    for label, options in {"SV": {}, "SV with leverage": {"leverage": True}}.items():
        rows.append(row(label, sv.backtest(y, **common, **options).table))
    publish("analysis.md", "garch", rows)


if __name__ == "__main__":
    main()
