"""The reader beside pd.read_csv, on files of prices by the minute."""

import tempfile
from functools import partial
from pathlib import Path
from timeit import repeat

import numpy as np
import pandas as pd

import pymc_sv as sv
from benchmarks.common import publish
from pymc_sv.data import dates


def write_prices(path: Path, rows: int, has_range: bool) -> None:
    """Write closes alone, or with the other usual columns."""
    close = (100 * np.exp(np.random.default_rng(0).normal(0, 1e-3, rows).cumsum())).round(4)
    others = {"Open": close, "High": close + 1, "Low": close / 2, "Volume": np.arange(rows)}
    times = pd.date_range("2020-01-01", periods=rows, freq="min", name="Date")
    pd.DataFrame({**(others if has_range else {}), "Close": close}, times).round(4).to_csv(path)


def main() -> None:
    """Take the best of three times for each."""
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for rows, has_range in ((200_000, False), (200_000, True), (2_000_000, True)):
            write_prices(path := Path(folder) / "prices.csv", rows, has_range)
            ours, theirs = (
                min(repeat(partial(read, path), dates._split.cache_clear, number=1, repeat=3))
                for read in (sv.read_returns, pd.read_csv)
            )
            cells = {"Rows": f"{rows:,}", "Columns": 2 + 4 * has_range, "Seconds": f"{ours:.2f}"}
            found.append(cells | {"Over pd.read_csv": f"{ours / theirs:.1f}"})
    publish("performance.md", "reader", found)


if __name__ == "__main__":
    main()
