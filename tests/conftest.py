import gc
import json
import logging
import os
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import pymc_sv as sv

# Compilers make many objects, and collecting them less often saves time.
gc.set_threshold(200_000, 50, 1000)
matplotlib.use("Agg")
logging.getLogger("pymc").setLevel(logging.WARNING)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

DATA = Path(os.environ.get("PYMC_SV_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def data_folder():
    if not DATA.is_dir():
        reason = "the validation data are absent; set PYMC_SV_DATA to their folder"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return DATA


@pytest.fixture(scope="session")
def reference(data_folder):
    return json.loads((data_folder / "reference.json").read_text())


@pytest.fixture(scope="session")
def table(data_folder):
    def read(prefix):
        (path,) = data_folder.glob(f"{prefix}*.csv")
        return pd.read_csv(path, index_col=0, parse_dates=True)

    return read


@pytest.fixture(scope="session")
def returns(table):
    """Percent log returns of a file of closing prices."""
    return lambda prefix, column="close": 100 * np.log(table(prefix)[column]).diff().iloc[1:]


@pytest.fixture(scope="session")
def series(table, returns):
    """The three demeaned series of the reference posteriors."""
    found = {
        "gbpusd": table("gbpusd")["ret"],
        "nikkei": returns("nikkei").loc["1998-01-05":],
        "sp500": sv.datasets.load("sp500"),
    }
    return {name: y - y.mean() for name, y in found.items()}


@pytest.fixture
def capsys_with_bar(capsys, monkeypatch):
    """PyMC 5 draws its progress bar on the stderr that it saw at import, which capsys misses."""

    class PresentStderr:
        def __getattr__(self, name):
            return getattr(sys.stderr, name)

    monkeypatch.setattr("pymc.progress_bar.rich_progress.stderr", PresentStderr())
    return capsys


@pytest.fixture
def untried(monkeypatch):
    """Let a fault that is planted in a target get past the try."""
    monkeypatch.setattr("pymc_sv.graph.trial.Trial.passes", lambda *_: True)


@pytest.fixture(scope="session")
def short():
    """300 simulated returns on business days."""
    dates = pd.bdate_range("2020-01-01", periods=300)
    return sv.simulate(dates, phi=0.9, sigma=0.35, rho=-0.5, random_seed=3)["y"]
