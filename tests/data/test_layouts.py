"""Kinds of layout: flat names, bars known by their values, dates in parts, and macro files."""

import ast
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_sv as sv
from pymc_sv.cli.main import main
from pymc_sv.data import sources

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# The second is long enough for pandas to parse the body.
each_length = pytest.mark.parametrize("count", [40, 2500])


def bars(count=40, seed=0, frequency="B", level=100):
    rng = np.random.default_rng(seed)
    ticks = level * np.exp(rng.normal(0, 0.003, 10 * count).cumsum()).reshape(count, 10).round(10)
    values = [ticks[:, 0], ticks.max(1), ticks.min(1), ticks[:, -1], rng.lognormal(12, 0.5, count)]
    dates = pd.date_range("2011-01-13 09:30", periods=count, freq=frequency, name="Date")
    frame = pd.DataFrame(np.transpose(values), dates, ["Open", "High", "Low", "Close", "Volume"])
    frame = frame.round(4).astype({"Volume": int})
    return frame.set_axis(dates.normalize()) if frequency == "B" else frame


def closes(names, count=40):
    return pd.DataFrame({x: bars(count, seed)["Close"] for seed, x in enumerate(names)})


def assert_returns(found, prices):
    assert list(found.index) == list(prices.index[1:])
    np.testing.assert_allclose(found, 100 * np.log(prices).diff().iloc[1:], atol=1e-9)
    assert found.ndim == 1 or list(found) == list(prices)


@pytest.fixture
def saved(tmp_path):
    def saved(content, **options):
        text = content if isinstance(content, str) else content.to_csv(**options)
        (tmp_path / "file.csv").write_text(text)
        return tmp_path / "file.csv"

    return saved


@pytest.mark.parametrize("by_field", [False, True])
@pytest.mark.parametrize("fields", ["Open High Low Close Volume", "o h l c v"])
@pytest.mark.parametrize("spelling", ["{0}.{1}", "{1}_{0}", "{0} - {1}", "('{1}', '{0}')"])
def test_flat_names_give_a_column_per_asset(saved, spelling, fields, by_field):
    names = ["BRK.B", "NAV", "LOW"]
    table = {
        (name, field): values
        for seed, name in enumerate(names)
        for field, (_, values) in zip(fields.split(), bars(seed=seed).items(), strict=True)
    }
    order = sorted(table, key=lambda x: x[1].casefold()) if by_field else table
    path = saved(pd.DataFrame({spelling.format(*key): table[key] for key in order}))
    assert_returns(sv.read_frame(path), closes(names))
    assert_returns(
        sv.read_returns(path, spelling.format("NAV", fields.split()[3])), closes(names)["NAV"]
    )
    assert sv.read_frame(path, fields.split()[0]).shape[1] == 3
    with pytest.raises(ValueError, match="several columns"):
        sv.read_returns(path)


def test_each_asset_has_its_own_best_price(saved):
    a, b, c = (x for _, x in closes("abc").items())
    table = {"A Close": a + 9, "A Adj Close": a, "A Trades": 7, "B Close": b, "VIX": c}
    path = saved(pd.DataFrame(table))
    assert_returns(sv.read_frame(path), pd.DataFrame({"A": a, "B": b, "VIX": c}))
    assert_returns(sv.read_returns(path, "A"), a)
    assert_returns(sv.read_frame(path, "Close"), pd.DataFrame({"A": a + 9, "B": b}))


@each_length
@pytest.mark.parametrize("names", ["AAA NAV CCC", "LAST BBB", "PRICE LOW AA BB", "O H L C"])
def test_a_ticker_named_like_a_field_hides_nothing(saved, names, count):
    path = saved(frame := closes(names.split(), count))
    assert_returns(sv.read_frame(path), frame)
    with pytest.raises(ValueError, match="several columns"):
        sv.read_returns(path)


def test_one_assets_fields_are_no_tickers(saved):
    frame = bars()
    adjusted = frame["Close"] * np.where(np.arange(40) < 20, 0.4, 0.8)
    assert list(sv.read_frame(saved(frame.assign(**{"Adj Close": adjusted})))) == ["Adj Close"]
    fund = pd.DataFrame({"NAV": frame["Close"], "Assets": 1e6 * frame["Close"], "Units": 1e6})
    assert_returns(sv.read_returns(saved(fund)), frame["Close"])
    assert sv.read_returns(saved(closes(["Close", "VIX"]))).name == "Close"


def test_assets_that_keep_their_order_are_no_bar(saved):
    common = bars()["Close"]
    curve = pd.DataFrame({f"y{i}": common + 0.3 * i for i in range(5)})
    assert sv.read_frame(saved(curve)).shape[1] == 5
    for seed in range(30):
        walks = 100 + np.random.default_rng(seed).normal(size=(20, 8)).cumsum(0)
        assert (
            sv.read_frame(saved(pd.DataFrame(walks, common.index[:20]).add_prefix("s"))).shape[1]
            == 8
        )


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("order", ["OHLCV", "OCHLV", "LHOCV", "CVOHL", "CHLOV", "VC"])
@pytest.mark.parametrize("has_header", [False, True])
def test_the_values_show_the_close(saved, order, step, has_header):
    frame = bars()
    table = frame.rename(columns=lambda x: x[0])[list(order)][::step]
    header = [f"pole {x}" for x in "zyxwv"[: len(order)]] if has_header else False
    with pytest.warns(UserWarning, match="by its values"):
        assert_returns(sv.read_returns(saved(table, header=header)), frame["Close"])


def test_letters_settle_what_the_values_leave_open(saved):
    close, noise = bars()["Close"], np.random.default_rng(0).normal(0, 0.1, 40)
    stamps = close.index.as_unit("ms").asi8
    table = pd.DataFrame(
        {"t": stamps, "l": close - 1, "h": close + 1, "c": close, "o": close + noise}
    )
    header, *lines = table.to_csv(index=False).splitlines()
    assert_returns(sv.read_returns(saved("\n".join([header, "-,-,-,-,-", *lines]))), close)


def test_the_range_of_bars_without_a_header(saved):
    found = sv.range_variance(saved(bars(), header=False))
    np.testing.assert_allclose(found, sv.range_variance(bars()))


@each_length
@pytest.mark.parametrize(
    "header, spelling",
    [
        ("date,time", "%Y%m%d,%H%M%S"),
        ("dzien,godz", "%Y-%m-%d,%-H%M"),
        ("", "%Y%m%d,%H%M%S"),
        ("time,date", "%I:%M %p,%m/%d/%Y"),
        ("date,time", "%Y-%m-%d 00:00:00,%H:%M:%S EST"),
        ("date,heure", "%d.%m.%Y,%Hh%M"),
        ("date", "%Y%m%d %H:%M:%S America/New_York"),
        ("date", "%Y-%m-%dT%H:%M:%S+01:00[Europe/Paris]"),
        ("date", "%a %b %d %H:%M:%S CET %Y"),
        ("date", "%a %b %d %Y %H:%M:%S GMT+0100 (Central European Standard Time)"),
        ("x", "%Y%m%d%H%M"),
        ("x", "%Y%m%dT%H%M%SZ"),
    ],
)
def test_dates_with_times(saved, header, spelling, count):
    close = bars(count, frequency="30min")["Close"]
    lines = [f"{when.strftime(spelling)},{price}" for when, price in close.items()]
    assert_returns(sv.read_returns(saved("\n".join([header and f"{header},p", *lines]))), close)


@each_length
@pytest.mark.parametrize("unit", ["D", "s", "ms", "us", "ns"])
def test_stamps_in_any_unit_under_any_name(saved, unit, count):
    frame = bars(count)
    stamps = (frame.index - pd.Timestamp(0)) // pd.Timedelta(1, unit)
    table = pd.DataFrame({"Close": frame["Close"], "k": stamps})[::-1]
    assert_returns(sv.read_returns(saved(table, index=False)), frame["Close"])


def test_dates_that_were_not_found_are_never_passed_over(saved):
    close = bars()["Close"]
    table = pd.DataFrame({"Close": close, "when": close.index.strftime("%Y+%j")})[::-1]
    with pytest.raises(ValueError, match="date_format="):
        sv.read_returns(path := saved(table, index=False))
    assert_returns(sv.read_returns(path, date_format="%Y+%j"), close)
    with pytest.raises(ValueError, match="date_format=, such as '%y%m%d'"):
        sv.read_returns(path := saved(close[::-1].rename_axis("k"), date_format="%y%m%d"))
    assert_returns(sv.read_returns(path, date_format="%y%m%d"), close)
    rising = pd.DataFrame({"Close": close, "cap": 10**9 + 50 * bars()["Volume"].cumsum()})
    with pytest.warns(UserWarning, match="no dates"):
        sv.read_returns(saved(rising, index=False))


@each_length
@pytest.mark.parametrize("label", ["SecuritiesCode", "kod"])
@pytest.mark.parametrize("by", ["Date", "code"])
def test_numeric_codes_name_assets(saved, label, by, count):
    frame = closes(["0005", "0700", "1301"], count)
    long = frame.reset_index().melt("Date", var_name="code", value_name="Close")
    path = saved(long.sort_values(by, kind="stable").rename(columns={"code": label}), index=False)
    assert_returns(sv.read_frame(path), frame)


def test_a_ticker_may_be_one_letter(saved):
    long = closes("AB").reset_index().melt("Date")
    assert_returns(sv.read_frame(saved(long, index=False, header=False)), closes("AB"))


def test_a_trades_number_is_no_stamp(saved):
    close = bars(frequency="s")["Close"]
    table = pd.DataFrame(
        {"a": 5 * 10**8 + np.arange(40), "Price": close, "b": close.index.as_unit("ms").asi8}
    )
    assert_returns(sv.read_returns(saved(table, index=False)), close)


@each_length
def test_a_spare_cell_or_a_missing_first_name(saved, count):
    frame = closes("AB", count)
    header, *lines = frame.to_csv().splitlines()
    assert_returns(sv.read_frame(saved("\n".join([header, *(f"{x},1.5" for x in lines)]))), frame)
    assert_returns(sv.read_returns(saved(bars(count), index_label=False)), bars(count)["Close"])
    cut = frame["A"].to_csv(float_format="%.2f").replace(".", ",")
    with pytest.raises(ValueError, match="numbers hold commas"):
        sv.read_returns(saved(cut))


def test_a_wide_file_is_parsed_by_pandas_without_a_warning(saved, monkeypatch):
    frame = closes([f"S{i}" for i in range(130)], 300)
    monkeypatch.setattr(sources.Source, "_read_all", None)
    with warnings.catch_warnings(action="error"):
        assert_returns(sv.read_frame(saved(frame)), frame)


def test_notices_name_their_columns(saved):
    frame = closes("ABC")
    frame.iloc[5, 1:] = np.nan
    with pytest.warns(UserWarning, match="in 'B', 'C', dropped 1 row"):
        sv.read_frame(saved(frame))


@pytest.fixture
def macro():
    steps = np.random.default_rng(0).normal(size=(30, 4)).cumsum(0)
    months = pd.date_range("2019-01-01", periods=30, freq="MS", name="time")
    values = steps * [1, 0.1, 0.1, 0.5] + [100, 4, 50, 0]
    return pd.DataFrame(values.round(2), months, ["price", "tbi", "oil price", "gap"])


def test_levels_are_read_as_they_stand(saved, macro):
    macro.iloc[-1, 1] = np.nan
    header, *lines = macro.to_csv(date_format="%-m/%-d/%Y").splitlines()
    path = saved("\n".join([header, "factors,1,0,0,1", "Transform:,5,2,5,1", *lines]))
    found = sv.read_frame(path, kind="levels")
    pd.testing.assert_frame_equal(found, macro, check_freq=False, check_index_type=False)
    assert sv.read_returns(path, "gap", kind="levels").tolist() == macro["gap"].tolist()


def test_rates_taken_as_prices_get_a_warning(saved, macro):
    daily = bars(level=4)["Close"]
    for rates in (macro[["tbi"]], macro["tbi"].rename("x"), daily.rename("DGS10")):
        with pytest.warns(UserWarning, match="look like rates.*kind='levels'"):
            sv.read_frame(saved(rates))
    with warnings.catch_warnings(action="error"):
        sv.read_frame(saved(macro[["tbi"]]), kind="prices")
        for name in ("Close", "EURUSD", "Exchange rate"):
            sv.read_returns(saved(daily.rename(name)))


def advised(message):
    """List the options that a refusal spells out."""
    options = [
        {k: ast.literal_eval(v)} for k, v in re.findall(r"(\w+)=('[^']*'|True|False)", message)
    ]
    listed = re.search(r"(\[.*\])\. Choose one with (\w+)=|(\w+)= one of (\[.*?\])", message)
    values = ast.literal_eval(listed[1] or listed[4]) if listed else []
    return options + [{listed[2] or listed[3]: value} for value in values]


LONG = pd.concat({"A": closes(["bid", "ask"]), "B": closes(["bid", "ask"])}, names=["ticker"])
REFUSED = {
    "twin names": (closes("AB").set_axis(["Close", "Close"], axis=1).to_csv(), {}),
    "no names": (closes("AB").to_csv(header=False), {}),
    "flat": (closes(["A.Close", "B.Close"]).to_csv(), {}),
    "wrong name": (bars().iloc[:, :4].to_csv(), {"column": "shut"}),
    "long": (LONG.set_axis(["Open", "Close"], axis=1).to_csv(), {}),
    "long, which field": (LONG.to_csv(), {"column": "A"}),
    "long, wrong field": (LONG.to_csv(), {"column": "A shut"}),
    "duplicate": (closes("A").to_csv() + "2011-01-14,3\n", {}),
    "zero": (closes("A").to_csv() + "2012-01-13,0\n", {}),
    "decimals": (np.log(closes("A")).diff()[1:].to_csv(), {}),
    "day first": ("d,p\n01/02/2020,10\n01/03/2020,11\n01/04/2020,10.5", {}),
    "mark": ("date;price\n2021-01-04;998\n2021-01-05;1.002\n2021-01-06;1.010", {"kind": "prices"}),
}


@pytest.mark.parametrize("name", REFUSED)
def test_every_piece_of_advice_works(saved, name):
    content, given = REFUSED[name]
    with pytest.raises(ValueError) as refusal:
        sv.read_returns(path := saved(content), **given)
    advice = advised(str(refusal.value))
    assert advice
    for options in advice:
        assert sv.read_returns(path, **given | options).notna().all(), options
    if "sv.read_frame" in str(refusal.value):
        assert sv.read_frame(path).shape[1] == 2


def test_the_advice_on_a_range_works(saved):
    frame = bars(7).set_axis(pd.date_range("2020-01-02", periods=7, name="Date"))
    with pytest.raises(ValueError, match=r"dayfirst=True.*sv.read_frame\(path, kind='levels'\)"):
        sv.range_variance(path := saved(frame, date_format="%d/%m/%Y"))
    found = sv.range_variance(sv.read_frame(path, kind="levels", dayfirst=True))
    np.testing.assert_allclose(found, sv.range_variance(frame))


def test_many_assets_are_pointed_to_the_factor_model(saved, capsys):
    assert main(["fit", str(saved(closes("ABC")))]) == 1
    assert "--factors" in capsys.readouterr().err
    with pytest.raises(ValueError, match="build_factor_model"):
        sv.fit(closes("ABC"))


@each_length
@pytest.mark.parametrize("names", [["AAA", "BBB"], ["10107", "14593"]])
@pytest.mark.parametrize("damaged", ["A?A", "", "#N/A"])
def test_a_row_with_a_damaged_name_is_not_lost_in_silence(saved, count, names, damaged):
    prices = closes(names, count)
    table = prices.melt(var_name="ticker", value_name="Close", ignore_index=False).reset_index()
    table.loc[count - 5, "ticker"] = damaged
    path = saved(table[["ticker", "Date", "Close"]], index=False)
    with pytest.warns(UserWarning, match=re.escape(f"{damaged!r} on line {count - 3} ")):
        found = sv.read_returns(path, names[0])
    assert_returns(found, prices[names[0]].drop(prices.index[-5]))
    with pytest.warns(UserWarning, match=rf"no asset, the first on line {count - 3},|'A\?A'"):
        assert list(sv.read_frame(path)) == names
    with warnings.catch_warnings(action="error"):
        assert_returns(sv.read_returns(path, names[1]), prices[names[1]])


def test_a_failed_formula_is_no_comment(saved):
    lines = ["#" * 20, "# closes", *closes(["AAA"]).to_csv().splitlines()]
    assert_returns(sv.read_returns(saved("\n".join(lines))), closes(["AAA"])["AAA"])
    lines[9] = "#REF!" + lines[9][10:]
    with pytest.raises(ValueError, match="line 10 has '#REF!' where a date should be"):
        sv.read_returns(saved("\n".join(lines)))


def test_several_tickers_that_are_named_like_fields(saved):
    prices = closes(["OPEN", "LOW", "NAV", "SPY"]) * [0.1, 2, 0.5, 4]
    assert_returns(sv.read_frame(saved(prices)), prices)
