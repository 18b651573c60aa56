import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pymc_sv.cli.main import main
from pymc_sv.files import write_atomically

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


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def fail(draft):
        draft.write_text("half")
        raise OSError("disk full")

    (tmp_path / "kept").write_text("old")
    with pytest.raises(OSError, match="disk full"):
        write_atomically(tmp_path / "kept", fail)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
