import gzip
import json
import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_sv as sv

DATES = pd.bdate_range("2021-01-04", periods=40)
PRICES = np.round(990 * np.exp(np.random.default_rng(0).normal(0.002, 0.01, 40).cumsum()), 2)
EXPECTED = 100 * np.log(pd.Series(PRICES, DATES)).diff().iloc[1:]


def text(
    date="%Y-%m-%d",
    number="{:.2f}".format,
    sep=",",
    header=("Date", "Close"),
    prices=PRICES,
    dates=DATES,
):
    rows = [
        header,
        *((day.strftime(date), number(price)) for day, price in zip(dates, prices, strict=False)),
    ]
    return "".join(
        sep.join(f'"{cell}"' if sep in cell else cell for cell in row) + "\n" for row in rows if row
    )


def continental(price):
    return f"{price:,.2f}".translate(str.maketrans(",.", ".,"))


def with_line(number, line):
    lines = text().splitlines()
    return "\n".join([*lines[: number - 1], line, *lines[number:]])


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return sv.read_returns(tmp_path / "file", *arguments, **options)

    return read


def assert_clean(y):
    assert list(y.index) == list(EXPECTED.index)
    np.testing.assert_allclose(y, EXPECTED, atol=1e-9)


def test_real_downloads(data_folder):
    for name, expected in json.loads(
        (data_folder / "downloads" / "expected.json").read_text()
    ).items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            y = sv.read_returns(data_folder / "downloads" / name)
        found = [
            y.name,
            len(y),
            str(y.index[0].date()),
            str(y.index[-1].date()),
            y.iloc[-1],
            y.std(),
        ]
        assert found == pytest.approx(list(expected.values()), abs=1e-6)
        dropped = 398 - len(y) if "dot" in name or "null" in name else None
        assert [f"dropped {dropped} row" in str(w.message) for w in caught] == [True] * bool(
            dropped
        )


SPELLINGS = {
    **{
        name: text(header=("Date", "Clôture")).encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    **{
        date: text(date)
        for date in (
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%Y",
            "%Y%m%d",
            "%d-%b-%y",
            "%B %d, %Y",
            "%a, %d %b %Y",
            "%Y年%m月%d日",
            "%Y-%m-%dT00:00:00-05:00",
            "%m/%d/%Y 12:00 AM",
        )
    },
    "tabs": text(sep="\t"),
    "spaces": text(sep=" "),
    "semicolons and decimal commas": text("%d.%m.%Y", continental, ";", ("DATUM", "SCHLUSS")),
    "declared separator": "sep=|\n" + text(sep="|"),
    "thousands and currency": text(number="${:,.2f}".format),
    "title and empty rows": "Prices, daily\n2021-03-01\n\n" + text().replace("\n", "\r\n,\r\n"),
    "no header": text(header=()),
    "newest first": text(prices=PRICES[::-1], dates=DATES[::-1]),
    "row numbers": pd.DataFrame({"when": DATES, "px": PRICES}).to_csv(),
    "serial dates": pd.DataFrame(
        {"date": (DATES - pd.Timestamp("1899-12-30")).days, "px": PRICES}
    ).to_csv(index=False),
    "adjusted close wins": pd.DataFrame({"close": PRICES + 5, "ADJ_CLOSE": PRICES}, DATES).to_csv(),
    "gzip": gzip.compress(text().encode()),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_clean_result(read, name):
    assert_clean(read(SPELLINGS[name]))


def test_workbooks_and_parquet(tmp_path):
    frame = pd.DataFrame(
        {("Close", "A"): PRICES, ("Close", "B"): PRICES + 9, ("Volume", "A"): 1},
        DATES.rename("Date"),
    )
    frame.to_parquet(tmp_path / "wide.parquet")
    assert_clean(sv.read_returns(tmp_path / "wide.parquet", "Close A"))
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"note": ["read me"]}).to_excel(book, sheet_name="notes")
        frame["Close"][["A"]].to_excel(book, sheet_name="one", startrow=2, startcol=1)
    assert_clean(sv.read_returns(tmp_path / "book.xlsx"))
    with pd.ExcelWriter(tmp_path / "book.xlsx", mode="a") as book:
        frame["Close"][["B"]].to_excel(book, sheet_name="two")
    with pytest.raises(ValueError, match="sheet="):
        sv.read_returns(tmp_path / "book.xlsx")
    assert_clean(sv.read_returns(tmp_path / "book.xlsx", sheet="one"))


def returns_text(values, name="ret", number=str):
    return text(header=("date", name), number=number, prices=values, dates=DATES[1:])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "content, message, options",
    [
        (
            pd.DataFrame({"A": PRICES, "B": PRICES + 1}, DATES).to_csv(),
            r"\['A', 'B'\].*column=",
            {"column": "a"},
        ),
        (returns_text(EXPECTED / 100), "decimals or percent.*kind=", {"kind": "log-decimal"}),
        (
            returns_text(np.expm1(EXPECTED / 100)),
            "decimals or percent.*kind=",
            {"kind": "simple-decimal"},
        ),
        (
            text(header=("date", "total return")),
            "prices or returns.*kind='prices'",
            {"kind": "prices"},
        ),
        (text() + "2021-01-05,3\n", "lines 3 and 42.*duplicates='first'", {"duplicates": "first"}),
        (
            text() + "2021-03-01,0\n",
            "line 42.*zero or less.*nonpositive='drop'",
            {"nonpositive": "drop"},
        ),
        (text("%Y+%j"), "date_format=", {"date_format": "%Y+%j"}),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read, content, message, options):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert_clean(read(content, **options))


def test_day_or_month_first(read):
    content = text("%d/%m/%Y", dates=DATES[:7])
    with pytest.raises(ValueError, match=r"04 January 2021 or 01 April 2021.*dayfirst"):
        read(content)
    assert read(content, dayfirst=True).index.equals(DATES[1:7])


def test_thousands_or_decimal_mark(read):
    content = "date;price\n2021-01-04;998\n2021-01-05;1.002\n2021-01-06;1.010\n"
    with pytest.raises(ValueError, match="decimal="):
        read(content, kind="prices")
    assert read(content, decimal=",").iloc[0] == pytest.approx(100 * np.log(1002 / 998))


def test_returns_are_read_with_a_notice_of_how(read):
    with pytest.warns(UserWarning, match="read as log-percent"):
        assert_clean(read(returns_text(EXPECTED)))
    with pytest.warns(UserWarning, match="read as simple-percent"):
        assert_clean(read(returns_text(100 * np.expm1(EXPECTED / 100), "Change", "{}%".format)))


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "empty"),
        ("Date,Close\n", "no row holds data"),
        (with_line(9, "2021-01-13,n0ne"), "line 9 has 'n0ne'"),
        (with_line(9, "2021-02-30,1000"), "line 9 has '2021-02-30'"),
        (with_line(9, "soon,1000"), "line 9 has 'soon'"),
        (with_line(2, "soon,1000.5"), "line 2 has 'soon'"),
        (with_line(9, "2021-01-13,1,000.5"), "line 9 has 3 cells"),
        (pd.DataFrame({"close": PRICES, "volume": 9}, DATES).to_csv()[:-6], "cut off"),
        (b"PK\x03\x04 not a workbook", "damaged"),
    ],
)
def test_a_broken_file_is_never_misread(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_example_data():
    assert len(sv.datasets.load("sp500")) == 5030
    assert all(sv.datasets.load(name).notna().all() for name in sv.datasets.NAMES)
    with pytest.raises(ValueError, match="'sp500', 'nasdaq', 'wti'"):
        sv.datasets.load("dax")
