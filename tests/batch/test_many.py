import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from distributed import Client, LocalCluster

import pymc_sv as sv
from pymc_sv.batch import worker
from pymc_sv.graph.binding import Binding
from tests.helpers import draws

SMALL = {"tune": 40, "draws": 30, "chains": 2, "random_seed": 1, "progressbar": False}


@pytest.fixture
def frame():
    dates = pd.bdate_range("2020-01-01", periods=150)
    frame = pd.DataFrame(
        {
            name: sv.simulate(dates, mu=i, random_seed=i)["y"]
            for i, name in enumerate(["a", "../b", "A"])
        }
    )
    frame.iloc[:30, 1] = frame.iloc[-20:, 2] = np.nan
    return frame


@pytest.fixture
def threads():
    with ThreadPoolExecutor(2) as executor:
        yield executor


@pytest.mark.slow
def test_results_depend_on_neither_executor_nor_order(frame, threads):
    local = sv.fit_many(frame, ar=1, **SMALL)
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        others = [
            sv.fit_many(frame.iloc[:, ::-1], threads, ar=1, **SMALL),
            sv.fit_many(frame[["A", "a"]], client, ar=1, **SMALL),
        ]
    for fits in others:
        for name in fits:
            np.testing.assert_array_equal(draws(fits[name], "sigma"), draws(local[name], "sigma"))
    for name, trace in local.items():
        assert trace.observed_data["time"].to_index().equals(frame[name].dropna().index)
    assert list(local.summary().index.unique("series")) == list(frame)


def test_a_worker_compiles_once(frame, threads, monkeypatch):
    built, build = [], Binding.__init__
    monkeypatch.setattr(
        Binding,
        "__init__",
        lambda *arguments, **options: built.append(build(*arguments, **options)),
    )
    monkeypatch.setattr(worker._workspace, "key", None)
    assert len(sv.fit_many(frame, threads, priors={"sigma": pm.HalfNormal.dist(0.5)}, **SMALL)) == 3
    assert len(built) == 1


def test_bad_columns_are_reported_and_the_rest_finish(frame, threads):
    with pytest.warns(UserWarning, match="3 of 6 columns failed"):
        fits = sv.fit_many(frame.assign(flat=1.0, text="x", none=np.nan), threads, **SMALL)
    assert list(fits) == list(frame)
    assert all(
        word in fits.errors[name]
        for name, word in [("flat", "constant"), ("text", "text"), ("none", "missing")]
    )
    with pytest.raises(ValueError, match="errors must be one of"):
        sv.fit_many(frame, errors="fat")


def test_saved_fits_are_reused_only_while_data_and_options_stand(frame, threads, tmp_path):
    def reused(data, **options):
        return sv.fit_many(data, threads, output=tmp_path / "out", **SMALL | options).reused

    first = sv.fit_many(frame, threads, output=tmp_path / "out", **SMALL)
    assert sorted(tmp_path.rglob("*.nc")) == sorted(first.paths.values())
    assert {path.parent.name for path in first.paths.values()} == {"out"}
    assert reused(frame) == list(frame)
    assert reused(frame.assign(a=2 * frame["a"])) == ["../b", "A"]
    for options in (
        {"draws": 31},
        {"random_seed": 2},
        {"priors": {"phi": sv.SignedBeta.dist(5, 1)}},
    ):
        assert reused(frame[["a"]], **options) == []
    first.paths["A"].write_bytes(b"damaged")
    assert reused(frame) == ["a", "../b"]


@pytest.mark.slow
def test_a_killed_run_resumes(frame, threads, tmp_path):
    wide, options = (
        pd.concat([frame.add_suffix(str(i)) for i in range(3)], axis=1),
        SMALL | {"draws": 300, "chains": 1},
    )
    wide.to_pickle(tmp_path / "frame.pickle")
    script = (
        "import pandas, pymc_sv; frame = pandas.read_pickle('frame.pickle');"
        f"pymc_sv.fit_many(frame, output='out', **{options})"
    )
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as process:
        while not list(tmp_path.glob("out/*.nc")) and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/*.nc")}
    fits = sv.fit_many(wide, threads, output=tmp_path / "out", **options)
    assert 0 < len(saved) == len(fits.reused) < len(fits) == 9
    assert saved == {path: path.stat().st_mtime_ns for path in saved}
