import resource
import signal
import uuid
from functools import partial
from pathlib import Path

import pytest

import pymc_sv as sv
from pymc_sv import files
from pymc_sv._compat import save_trace
from pymc_sv.cli.main import main
from pymc_sv.files import prepare_folder, write_atomically

TRACE = Path(__file__).with_name("release") / "format1.nc"


@pytest.fixture
def on_a_full_disk():
    """Call a function while no file may grow beyond 5 kB."""

    def call(function, *arguments):
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        previous = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
        try:
            return function(*arguments)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            signal.signal(signal.SIGXFSZ, previous)

    return call


@pytest.mark.parametrize("name", ["kept.nc", "new/folder/fit.nc"])
def test_a_failed_write_names_the_file_and_changes_nothing(tmp_path, on_a_full_disk, name):
    (tmp_path / "kept.nc").write_text("old")
    with pytest.raises(OSError, match=f"Could not write .*{name}: File too large"):
        on_a_full_disk(write_atomically, tmp_path / name, partial(save_trace, sv.load_trace(TRACE)))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_the_command_reports_a_failed_plot_in_one_line(tmp_path, on_a_full_disk, capsys):
    command = ["forecast", str(TRACE.with_name("bf9606f") / "order2.nc"), "--horizon", "1", "-o"]
    assert main([*command, str(tmp_path / "warm"), "--quiet"]) == 0
    assert on_a_full_disk(main, [*command, str(tmp_path / "full")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "order2-forecast.png" in line and "--output" in line
    assert [path.name for path in (tmp_path / "full").iterdir()] == ["order2-forecast.csv"]


def test_drafts_are_cleared_unless_their_writer_is_at_work(tmp_path, monkeypatch):
    def another_run_starts(descriptor):
        prepare_folder(tmp_path)

    monkeypatch.setattr(files.os, "fsync", another_run_starts)
    write_atomically(tmp_path / "whole", lambda file: file.write(b"x"))
    for name in (f".{uuid.uuid4().hex}.partial", ".notes.partial", "fit-partial.nc"):
        (tmp_path / name).write_text("x")
    prepare_folder(tmp_path)
    assert {x.name for x in tmp_path.iterdir()} == {"whole", ".notes.partial", "fit-partial.nc"}
