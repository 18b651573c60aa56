"""Data, timing and output for the benchmarks."""

import logging
import os
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_sv as sv
from pymc_sv._compat import effective_size, get_group
from pymc_sv.sampling.mixing import parameter_names, scalar_draws

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("PYMC_SV_DATA", ROOT.parent / "shared" / "data"))
WRITE = "--write" in sys.argv
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}

logging.getLogger("pymc").setLevel(logging.ERROR)
warnings.filterwarnings("ignore", category=UserWarning)


def table(prefix: str) -> pd.DataFrame:
    """Read a file of the validation data."""
    for path in DATA.glob(f"{prefix}*.csv"):
        return pd.read_csv(path, index_col=0, parse_dates=True)
    raise SystemExit(
        f"This needs {prefix}*.csv. Set PYMC_SV_DATA to the folder of validation data."
    )


def returns(prefix: str, column: Any = "close") -> Any:
    """Return the percent log returns of a file of prices."""
    return 100 * np.log(table(prefix)[column]).diff().iloc[1:]


def series(name: str) -> pd.Series:
    """Return gbpusd, nikkei or sp500, less its mean."""
    y = {
        "gbpusd": lambda: table("gbpusd")["ret"],
        "nikkei": lambda: returns("nikkei").loc["1998-01-05":],
        "sp500": lambda: sv.datasets.load("sp500"),
    }[name]()
    return y - y.mean()


def reference_model(y: Any, priors: dict[str, Any] | None = None, **options: Any) -> pm.Model:
    """Build a model with the default priors, but mu centred on zero."""
    return sv.build_model(y, priors={"mu": pm.Normal.dist(0, 10), **(priors or {})}, **options)


def timed_chain(model: pm.Model, step: Any, draws: int, tune: int = 1000) -> Any:
    """Run one chain through pm.sample, after a short run that compiles."""
    if step is not None:
        pm.sample(5, tune=5, chains=1, step=step, model=model, **QUIET)
    return pm.sample(draws, tune=tune, chains=1, step=step, model=model, **QUIET)


def effective_sizes(trace: Any) -> dict[str, float]:
    """Return each parameter's bulk effective sample size."""
    posterior = get_group(trace, "posterior")
    return {
        name: effective_size(x) for name, x in scalar_draws(posterior, parameter_names(posterior))
    }


def rate(trace: Any) -> float:
    """Return the least effective sample size per second of sampling, warm-up included."""
    return min(effective_sizes(trace).values()) / trace.posterior.attrs["sampling_time"]


def inefficiencies(model: pm.Model, step: Any, sweeps: int) -> dict[str, float]:
    """Return each parameter's sweeps per effective draw, at one sweep per draw."""
    options = {"chains": 1, "keep_path": "summary", **QUIET}
    trace = sv.sample(model, lambda h: step(h, sweeps=1), draws=sweeps, **options)
    return {name: sweeps / size for name, size in effective_sizes(trace).items()}


def short(x: float) -> str:
    """Format a figure to two digits."""
    x = float(f"{x:.2g}")
    return f"{x:,.0f}" if x >= 10 else f"{x:.1f}" if x >= 1 else f"{x:.2g}"


def publish(page: str, marker: str, rows: list[dict[str, Any]]) -> None:
    """Print a Markdown table, and with --write put it between its markers in a page of the docs."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns), *([row.get(c, "") for c in columns] for row in rows)]
    text = "\n".join("| " + " | ".join(map(str, cells)) + " |" for cells in lines)
    print(f"\n{marker}\n{text}", flush=True)
    if WRITE:
        path, pattern = ROOT / "docs" / page, rf"(<!-- {marker} -->\n).*?(<!-- end -->)"
        path.write_text(
            re.sub(
                pattern,
                lambda m: f"{m[1]}\n{text}\n\n{m[2]}",
                path.read_text(),
                count=1,
                flags=re.S,
            )
        )


def run_chosen(*parts: Callable[[], None]) -> None:
    """Run the parts that the command line names; all of them if it names none."""
    for part in [x for x in parts if x.__name__ in sys.argv] or parts:
        part()
