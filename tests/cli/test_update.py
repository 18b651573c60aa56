import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_sv as sv
from pymc_sv.cli.main import main
from pymc_sv.cli.weights import read_weights
from tests.factor_particles import LOADINGS, factor_frame

SMALL = ["--draws", "30", "--tune", "40", "--chains", "1", "--seed", "1", "--quiet"]
PRICES = 100 * np.exp(factor_frame(LOADINGS, 300, 1).cumsum() / 100).rename_axis("date")


@pytest.fixture
def update(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    PRICES[:280].to_csv("book.csv")

    def run(saved, prices, *flags):
        prices.to_csv("book.csv")
        capsys.readouterr()
        status = main(["update", saved, "book.csv", "--json", *flags])
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    return run


def test_a_daily_job(update, monkeypatch):
    assert main(["fit", "book.csv", "--factors", "2", *SMALL]) == 0
    assert update("book.nc", PRICES[:290])["table"][0]["weights"] == "equal, 1/4 each"
    Path("held.csv").write_text("asset;weight\nd;60%\na;-0,25\n")
    flags = "--weights", "held.csv", "--recalibrate", "250", "--level", "0.05"
    before, replace = Path("book-state.nc").read_bytes(), os.replace

    def full_disk(draft, path):
        if path.suffix == ".nc":
            raise OSError(28, "No space left on device")
        replace(draft, path)

    with monkeypatch.context() as patch:
        patch.setattr("os.replace", full_disk)
        assert "Could not write" in update("book-state.nc", PRICES, *flags)
    revised = PRICES.copy()
    revised.loc["2020-03-02", "b"] *= 1.01
    assert "'b' at 2020-03-02" in update("book-state.nc", revised)
    assert f"no price at {PRICES.index[289].date()}" in update("book-state.nc", PRICES[290:])
    assert Path("book-state.nc").read_bytes() == before

    (row,) = update("book-state.nc", PRICES[PRICES.columns[::-1]], *flags)["table"]
    state = sv.filter_volatility("book.nc").extend(sv.read_frame("book.csv"))
    risk = sv.value_at_risk(state, 0.05, weights={"d": 0.6, "a": -0.25}, recalibrate=250)
    assert row["value_at_risk"] == pytest.approx(risk[1])
    assert (row["after"], row["level"], row["weights"]) == ("2021-02-23", 0.05, "d=0.6 a=-0.25")
    written = pd.read_csv("book-covariance.csv", index_col=0)
    pd.testing.assert_frame_equal(written, state.covariance, check_names=False)
    again = update("book-state.nc", PRICES, *flags)
    assert again["table"] == [row] and "no row after 2021-02-23" in again["warnings"][0]
    assert "a state with other or later rows" in update("book.nc", PRICES[:285])
    Path("book-covariance.csv").write_text("mine")
    assert "--force" in update("book-state.nc", PRICES)


def test_one_series(update):
    PRICES[["a"]][:280].to_csv("book.csv")
    assert main(["fit", "book.csv", *SMALL]) == 0
    update("book.nc", PRICES[["a"]][:290])
    for rows in (PRICES[290:], PRICES[288:].drop(PRICES.index[289])):
        assert f"no price at {PRICES.index[289].date()}" in update("book-state.nc", rows[["a"]])
    update("book-state.nc", PRICES[["a"]][289:293])
    returns = 100 * np.log(PRICES[["a"]]).diff()[293:296]
    assert update("book-state.nc", returns, "--kind", "log-percent")["table"]
    (row,) = update("book-state.nc", PRICES[["a"]])["table"]
    state = sv.filter_volatility("book.nc").extend(sv.read_returns("book.csv"))
    assert row["expected_shortfall"] == pytest.approx(sv.expected_shortfall(state)[1])
    assert "nothing to weight" in update("book-state.nc", PRICES[["a"]], "--weights", "a=1")


@pytest.mark.parametrize(
    "text",
    [
        "A,0.25\n7203,-1\nA,0.25\n",
        ",0\nA,.5\n7203,-1\n",
        "My book\n\nTicker,Price,Weight\nA,12.5,50%\n7203,99,-100%\nTotal,,-50%\n",
        "A\t7203\n0,5\t-1\n",
    ],
)
def test_a_file_of_weights(text, tmp_path):
    (path := tmp_path / "w.csv").write_text(text)
    assert read_weights([str(path)], ["A", "B", "7203"]) == {"A": 0.5, "7203": -1}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("A,1\nB,\n", "line 2 has '' as the weight of 'B'"),
        ("A,1,2\nB,3,4\n", "2 columns of numbers"),
        ("A;1,500\nB;2,500\n", "decimal mark"),
        ("X,1\n", "no cell names a series"),
    ],
)
def test_a_file_of_weights_that_is_unclear(text, words, tmp_path):
    (path := tmp_path / "w.csv").write_text(text)
    with pytest.raises(ValueError, match=words):
        read_weights([str(path)], ["A", "B"])
