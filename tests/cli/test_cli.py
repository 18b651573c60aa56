import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_sv as sv
from pymc_sv.cli.arguments import build_parser
from pymc_sv.cli.main import main
from pymc_sv.cli.weights import read_weights
from pymc_sv.sampling.processes import Board

SMALL = ["--draws", "90", "--tune", "60", "--chains", "1", "--seed", "1"]
NAME = "=1+1/../../x"


@pytest.fixture
def prices(short, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({NAME: 100 * np.exp(short.cumsum() / 100), "other": 5 + short**2}).to_csv(
        "prices.csv"
    )
    return ["prices.csv", "--column", NAME]


@pytest.mark.usefixtures("capsys_with_bar")
def test_fit_then_forecast(prices, tmp_path, capsys):
    command = ["fit", *prices, "--leverage", "-o", "out", "--json", *SMALL]
    assert main(command) == 0
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert "accept" in printed.err
    assert [row["parameter"] for row in result["table"]] == ["mu", "phi", "sigma", "rho"]
    assert sorted(map(Path, result["files"])) == sorted(
        path.relative_to(tmp_path) for path in tmp_path.glob("out/*")
    )
    assert set(pd.read_csv(result["files"][1])["series"]) == {f"'{NAME}"}

    before = Path(result["files"][0]).stat().st_mtime_ns
    assert main(command) == 1
    assert "--force" in capsys.readouterr().err
    assert Path(result["files"][0]).stat().st_mtime_ns == before
    assert main([*command, "--force"]) == 0
    assert json.loads(capsys.readouterr().out) == result

    assert main(["forecast", result["files"][0], "--horizon", "3", "--json", "-o", "out"]) == 0
    future = json.loads(capsys.readouterr().out)
    assert future["series"] == NAME
    assert [row["time"][:10] for row in future["table"]] == [
        "2021-02-24",
        "2021-02-25",
        "2021-02-26",
    ]
    assert all(0 < row["value_at_risk"] < row["expected_shortfall"] for row in future["table"])
    assert all(Path(file).stat().st_size for file in future["files"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "what, column",
    [(["--samplers", "joint", "asis"], "ess_per_second"), (["--models", "sv", "svl"], "vs svl")],
)
def test_compare(prices, capsys, what, column):
    assert main(["compare", *prices, *what, "--quiet", *SMALL]) == 0
    assert column in capsys.readouterr().out


@pytest.mark.parametrize(
    "command, message",
    [
        (["fit", "absent.csv"], "neither a file nor an example"),
        (["fit", "prices.csv"], "Choose one with --column."),
        (["fit", "sp500", "--draws", "0"], "draws must be a whole number"),
        (["fit", "sp500", "-o", "prices.csv"], "not a folder"),
        (["fit", "sp500", "-o", "prices.csv/below"], "not a folder"),
        (["fit", "sp500", "--draws", "100000000000"], "Ask for fewer draws"),
        (["backtest", "sp500", "--draws", "9" * 30], "Ask for fewer draws"),
        (["fit", "sp500", "--tune", "1000000000"], "--tune is 1,000,000,000"),
        (["forecast", "prices.csv", "--horizon", "1000000000"], "--horizon is"),
        (["forecast", "prices.csv"], "not a netCDF trace"),
        (["compare", "sp500", "--models", "sv"], "two or more"),
    ],
)
@pytest.mark.usefixtures("prices")
def test_bad_input_is_one_line_and_leaves_no_file(capsys, command, message):
    assert main(command) == 1
    printed = capsys.readouterr()
    assert printed.out == ""
    assert message in printed.err
    assert printed.err.count("\n") == 1
    assert [path.name for path in Path().iterdir()] == ["prices.csv"]


def test_the_installed_command_reports_a_bad_flag():
    result = subprocess.run(
        [Path(sys.executable).with_name("pymc-sv"), "fit", "sp500", "--errors", "fat"],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 2
    assert result.stderr.count("\n") == 1
    assert "--help" in result.stderr


@pytest.fixture
def assets(short, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noise = np.random.default_rng(0).normal(size=(300, 3))
    steps = pd.DataFrame(short.to_numpy()[:, None] + noise, short.index, ["a", "b", "c"])
    np.exp(steps.cumsum() / 100).to_csv("assets.csv")
    return "assets.csv"


def table_of(capsys, *command):
    assert main([*command, "--json", "--quiet"]) == 0
    return json.loads(capsys.readouterr().out)["table"]


@pytest.mark.slow
def test_batch_and_backtest(assets, capsys):
    rows = table_of(capsys, "batch", assets, "--cores", "1", *SMALL)
    assert [row["asset"] for row in rows] == ["a", "b", "c"]
    assert table_of(capsys, "batch", assets, "--cores", "1", *SMALL) == rows
    saved, changed = Path("assets-batch.csv").read_text(), ["batch", assets, *SMALL, "--seed", "2"]
    assert main(changed) == 1
    assert "--force" in capsys.readouterr().err
    assert Path("assets-batch.csv").read_text() == saved
    for old, new in zip(rows, table_of(capsys, *changed, "--force"), strict=True):
        assert new["trace"] != old["trace"]
        assert sv.summary(sv.load_trace(new["trace"]))["mean"]["mu"] == pytest.approx(new["mu"])
    command = ["backtest", assets, "--column", "a", "--window", "200", "--cores", "1", "-o", "out"]
    assert [round(row["expected"], 2) for row in table_of(capsys, *command, *SMALL)] == [0.99, 4.95]
    assert len(pd.read_csv("out/assets-a-backtest.csv")) == 99


@pytest.mark.slow
def test_a_factor_fit_and_its_portfolio(assets, capsys):
    assert all(
        row["common"] > 0.2 for row in table_of(capsys, "fit", assets, "--factors", "1", *SMALL)
    )
    command = ["forecast", "assets.nc", "--horizon", "1", "--seed", "1", "--weights"]
    one, two = (table_of(capsys, *command, x)[0]["value_at_risk"] for x in ("b=1", "b=2"))
    assert two == pytest.approx(2 * one)


def test_a_forecast_that_cannot_fit_is_refused(monkeypatch, capsys):
    monkeypatch.setattr("pymc_sv.sampling.memory.available_bytes", lambda: 1e6)
    trace = Path(__file__).parents[1] / "release" / "bf9606f" / "order2.nc"
    assert main(["forecast", str(trace), "--horizon", "50000"]) == 1
    assert "Shorten --horizon" in capsys.readouterr().err


def test_repeated_flags_drop_nothing(capsys):
    def parsed(text):
        return build_parser().parse_args(text.split())

    weights = parsed("forecast t.nc --weights A=.5 A=.25 --weights B=-1").weights
    assert read_weights(weights, ["A", "B"]) == {"A": 0.75, "B": -1}
    assert parsed("backtest x --levels .01 --levels .1").levels == [0.01, 0.1]
    assert parsed("compare x --models sv --models svl").models == ["sv", "svl"]
    assert parsed("fit x --draws 5 --draws 6").draws == 6
    assert "--draws is given as 5 and as 6" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="2"):
        parsed("fit x --column A --column B")
    with pytest.raises(ValueError, match="NAME=W"):
        read_weights(["=0.5"], ["A"])


def test_ctrl_c_keeps_the_finished_fit_and_the_draws(prices, monkeypatch, capsys):
    command = ["fit", *prices, "--force", "--quiet", *SMALL]
    assert main(command) == 0
    (finished,) = Path().glob("*.nc")
    before, note = finished.read_bytes(), Board.note

    def interrupt(board, chain, made):
        if made == 100:
            signal.raise_signal(signal.SIGINT)
        return note(board, chain, made)

    monkeypatch.setattr(Board, "note", interrupt)
    # Ctrl-C is heard between compiled calls: here after 1, 14, 27 and 40 draws.
    monkeypatch.setattr("pymc_sv.sampling.loop._MOST_AHEAD", 13)
    # A test run in the background starts with Ctrl-C ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    assert main(command) == 130
    signal.signal(signal.SIGINT, previous)
    (partial,) = Path().glob("*-partial.nc")
    assert partial.name in capsys.readouterr().err
    assert sv.load_trace(partial).posterior.sizes["draw"] == 40
    assert finished.read_bytes() == before


def test_the_help_and_the_import_load_nothing_heavy():
    code = "import sys, pymc_sv.cli.main; sys.exit(bool({'numpy', 'pymc'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
