"""Vendors' layouts, many assets in one file, large files, limits and garbage."""

import gzip
import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_sv as sv
from pymc_sv.data import containers, sources
from pymc_sv.data.dates import looks_like_date, parse_dates
from pymc_sv.data.numbers import to_number

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_the_vendors_files(data_folder):
    folder = data_folder.parent / "cases" / "files"
    for name, case in json.loads((folder / "expected.json").read_text()).items():
        y = getattr(sv, case.get("reader", "read_returns"))(folder / name, **case["options"])
        if "columns" in case:
            assert list(y) == case["columns"]
            y = y.iloc[:, 0]
        found = len(y), str(y.index[0]), str(y.index[-1])
        assert found == (case["count"], case["first"], case["last"]), name
        returns = [case["first_return"], case["last_return"]]
        np.testing.assert_allclose(y.iloc[[0, -1]], returns, atol=1e-6)


def prices(count, frequency="B"):
    values = 100 * np.exp(np.random.default_rng(0).normal(0, 0.002, (count, 3)).cumsum(axis=0))
    dates = pd.date_range("2001-01-01", periods=count, freq=frequency, name="date")
    return pd.DataFrame(values.round(4), dates, ["AA", "BB", "CC"])


def assert_read(found, frame):
    expected = frame.apply(lambda x: 100 * np.log(x.dropna()).diff().iloc[1:])
    pd.testing.assert_frame_equal(
        found, expected, check_names=False, check_freq=False, check_index_type=False
    )


@pytest.mark.parametrize("count", [30, 4000])
@pytest.mark.parametrize("layout", ["wide", "long", "fields", "side by side"])
def test_many_assets(tmp_path, layout, count):
    frame, path = prices(count), tmp_path / "file.csv"
    frame.iloc[: count // 3, 1] = np.nan
    if layout == "long":
        frame.reset_index().melt("date", var_name="ticker", value_name="close").dropna().to_csv(
            path, index=False
        )
    elif layout == "fields":
        pd.concat(
            {"Adj Close": frame, "Close": 2 * frame[::-1].set_axis(frame.index)}, axis=1
        ).to_csv(path)
    elif layout == "side by side":
        pd.concat([frame[x].dropna().reset_index() for x in frame], axis=1).to_csv(
            path, index=False
        )
    else:
        frame.to_csv(path)
    assert_read(sv.read_frame(path), frame)
    assert_read(sv.read_returns(path, "BB").to_frame("BB"), frame[["BB"]])


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M", "%Y.%m.%d,%H:%M", "%s"]
)
def test_pandas_parses_a_large_regular_file(tmp_path, monkeypatch, spelling):
    frame = prices(6000, "h")[["AA"]]
    stamps = frame.index.as_unit("s").asi8 if spelling == "%s" else frame.index.strftime(spelling)
    header = "date,time,AA" if "," in spelling else "date,AA"
    (tmp_path / "a").write_text(
        "\n".join([header, *(f"{x},{y}" for x, y in zip(stamps, frame["AA"], strict=True))])
    )
    monkeypatch.setattr(sources.Source, "_read_all", None)
    assert_read(sv.read_frame(tmp_path / "a"), frame)


def test_a_fault_deep_in_a_large_file_is_found(tmp_path):
    lines = prices(6000)[["AA"]].to_csv().splitlines()
    lines[5000] = lines[5000].split(",")[0] + ",1o2.5"
    (tmp_path / "a").write_text("\n".join(lines))
    with pytest.raises(ValueError, match=r"line 5001 has '1o2\.5'"):
        sv.read_returns(tmp_path / "a")


def test_a_split_and_a_repeated_hour_are_told(tmp_path):
    frame = prices(60)["AA"].set_axis(
        pd.date_range("2023-11-04", periods=60, freq="h", tz="US/Eastern")
    )
    frame.iloc[40:] /= 2
    frame.tz_localize(None).to_csv(tmp_path / "a")
    with pytest.warns(UserWarning, match="line 42.*split.*autumn hour"):
        y = sv.read_returns(tmp_path / "a")
    np.testing.assert_allclose(y, 100 * np.diff(np.log(frame)))


def test_the_range_of_a_file(tmp_path):
    close = prices(30)["AA"]
    frame = pd.DataFrame(
        {"Open": close * 1.001, "High": close * 1.01, "Low": close * 0.98, "Close": close}
    )
    frame[::-1].to_csv(tmp_path / "a")
    np.testing.assert_allclose(sv.range_variance(tmp_path / "a"), sv.range_variance(frame))


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "MOST_BYTES", 100_000)
    (tmp_path / "a").write_bytes(gzip.compress(bytes(200_000)))
    with zipfile.ZipFile(tmp_path / "b", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("prices.csv", bytes(200_000))
    (tmp_path / "c").write_text("1," * 30_000)
    for name, what in (("a", "unpacked bytes"), ("b", "unpacked bytes"), ("c", "columns")):
        with pytest.raises(ValueError, match=f"{what} that the reader takes"):
            sv.read_returns(tmp_path / name)


CELLS = st.one_of(
    st.text("0123456789-/.,: QTMe%p(", max_size=12),
    st.dates().map(str),
    st.floats().map(str),
    st.sampled_from(["", "date", "year", "month", "close", "name", "#N/A", "10:30", '"']),
)


@given(CELLS)
def test_a_cell_is_read_or_refused(cell):
    assert isinstance(to_number(cell, "."), float)
    if looks_like_date(cell):
        try:
            assert parse_dates([cell], [1], None).notna().all()
        except ValueError as error:
            assert "line 1" in str(error)


@given(
    st.lists(st.tuples(st.integers(0, 12), st.integers(0, 3), CELLS), max_size=6),
    st.sampled_from(",;\t"),
)
def test_a_damaged_table_is_read_or_refused(tmp_path_factory, changes, delimiter):
    rows = [line.split(",") for line in prices(12).to_csv().splitlines()]
    for row, column, cell in changes:
        rows[row][column] = cell
    (path := tmp_path_factory.getbasetemp() / "fuzz").write_text(
        "\n".join(map(delimiter.join, rows))
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            frame = sv.read_frame(path)
    except ValueError as error:
        assert str(error).startswith("fuzz: ") and str(error).endswith("."), error
    else:
        assert not np.isinf(frame.to_numpy()).any() and frame.index.is_monotonic_increasing


def test_an_asset_spelt_two_ways_is_one(tmp_path):
    long = (frame := prices(30)).reset_index().melt("date", var_name="ticker")
    long.loc[3, "ticker"] = "aa."
    long.to_csv(tmp_path / "a", index=False)
    assert_read(sv.read_frame(tmp_path / "a"), frame)
