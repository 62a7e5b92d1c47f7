"""Dates wherever they stand and however they are written, series side by side, and series one under another."""

import numpy as np
import pandas as pd
import pytest

from tests.data.test_reader import check, workbook
from torchsmc import SMCWarning
from torchsmc.data import read_series

MONTHS = pd.date_range("2014-08", periods=18, freq="MS")
QUARTERS = pd.date_range("2014-07", periods=18, freq="QS")
HALVES = pd.date_range("2014-07", periods=18, freq="6MS")
YEARS = pd.date_range("1990", periods=18, freq="YS")
DAYS = pd.bdate_range("2021-03-01", periods=18)
VALUES = np.random.default_rng(0).normal(50, 1, 18).round(2)


def text(*rows):
    return "".join(",".join(map(str, row)) + "\n" if isinstance(row, tuple) else f"{row}\n" for row in rows)


SPELLINGS = {
    "1871.1": (MONTHS, lambda d: f"{d.year + d.month / 100:g}"),
    "1871.10": (MONTHS, lambda d: f"{d:%Y.%m}"),
    "1871.9": (MONTHS, lambda d: f"{d.year}.{d.month}"),
    "yyyymm": (MONTHS, lambda d: f"{d:%Y%m}"),
    "yyyym": (MONTHS, lambda d: f"{d.year}{d.month}"),
    "2015:1 monthly": (MONTHS, lambda d: f"{d.year}:{d.month}"),
    "2015M01": (MONTHS, lambda d: f"{d:%YM%m}"),
    "2015년 1월": (MONTHS, lambda d: f"{d.year}년 {d.month}월"),
    "quarters by their months": (QUARTERS, lambda d: f"{d.year + d.month / 100:g}"),
    "yyyyq": (QUARTERS, lambda d: f"{d.year}{d.quarter}"),
    "yyyyq as a float": (QUARTERS, lambda d: f"{d.year}{d.quarter}.0"),
    "yyyyqq": (QUARTERS, lambda d: f"{d.year}0{d.quarter}"),
    "2015.4": (QUARTERS, lambda d: f"{d.year}.{d.quarter}"),
    "2015:4": (QUARTERS, lambda d: f"{d.year}:{d.quarter}"),
    "2015-4": (QUARTERS, lambda d: f"{d.year}-{d.quarter}"),
    "2015.Q1": (QUARTERS, lambda d: f"{d.year}.q{d.quarter}"),
    "1Q15": (QUARTERS, lambda d: f"{d.quarter}Q{d:%y}"),
    "2015年第1季度": (QUARTERS, lambda d: f"{d.year}年第{d.quarter}季度"),
    "2015H1": (HALVES, lambda d: f"{d.year}H{d.month // 6 + 1}"),
    "2015.2": (HALVES, lambda d: f"{d.year}.{d.month // 6 + 1}"),
    "years": (YEARS, lambda d: d.year),
    "2015年": (YEARS, lambda d: f"{d.year}年"),
    "yyyymmdd": (DAYS, lambda d: f"{d:%Y%m%d}"),
    "spreadsheet days": (DAYS, lambda d: (d - pd.Timestamp("1899-12-30")).days),
    "unix": (DAYS, lambda d: int(d.timestamp())),
    "with a weekday": (DAYS, lambda d: f"{d.year}年{d.month}月{d.day}日({'月火水木金'[d.weekday()]})"),
    "full width": (DAYS, lambda d: "".join(chr(ord(c) + 0xFEE0) for c in f"{d:%Y/%m/%d}")),
}


@pytest.mark.parametrize(("dates", "spell"), SPELLINGS.values(), ids=SPELLINGS)
@pytest.mark.parametrize("name", ["date", "päivä", ""])
def test_dates_are_found_under_any_name_in_any_place(file, dates, spell, name):
    rows = list(zip(map(spell, dates), VALUES, strict=True))
    check(read_series(file(text((name, "x"), *rows))), dates, VALUES)
    last = [(value, 7, day) for day, value in reversed(rows)]
    check(read_series(file(text(("x", "n", name), *last)), "x"), dates, VALUES)


@pytest.mark.parametrize(
    ("name", "dates", "spell"),
    [
        ("month", MONTHS, lambda d: d.month),
        ("Month", MONTHS, lambda d: f"{d:%b}"),
        ("month", MONTHS, lambda d: float(d.month)),
        ("mo", MONTHS, lambda d: d.month),
        ("period", MONTHS, lambda d: f"M{d:%m}"),
        ("月", MONTHS, lambda d: f"{d.month}月"),
        ("quarter", QUARTERS, lambda d: d.quarter),
        ("quarter", QUARTERS, lambda d: f"Q{d.quarter}"),
        ("q", QUARTERS, lambda d: d.quarter),
        ("period", QUARTERS, lambda d: f"Q0{d.quarter}"),
        ("half", HALVES, lambda d: d.month // 6 + 1),
    ],
)
def test_a_year_and_a_period_in_two_columns(file, name, dates, spell):
    rows = [(value, spell(day), day.year) for day, value in zip(dates, VALUES, strict=True)]
    check(read_series(file(text(("x", name, "year"), *rows))), dates, VALUES)


@pytest.mark.parametrize("times", [2015 + np.arange(18) / 10, 2015 + np.arange(18) / 4, 2015.1 + np.arange(8) / 10])
def test_decimal_years_stay_numbers(file, times):
    rows = [(f"{time:g}", value) for time, value in zip(times, VALUES, strict=False)]
    np.testing.assert_allclose(read_series(file(text("date,x", *rows))).index, times)


def test_numbers_that_only_resemble_dates(file):
    early = pd.bdate_range("1955-03-03", periods=18)  # the first is day 20151
    rows = zip((early - pd.Timestamp("1899-12-30")).days, VALUES, strict=True)
    check(read_series(file(text("date,x", *rows))), early, VALUES)
    spring = [f"{year}-0{month}" for year in (2015, 2016) for month in (1, 2, 3, 4)]
    check(read_series(file(text("date,x", *zip(spring, VALUES, strict=False)))), spring, VALUES[:8])
    prices = [(value, f"1871.{cents:02}") for cents, value in enumerate(VALUES[:12], 1)]
    check(read_series(file(text("x,gold", *prices)), "x"), None, VALUES[:12])


def test_a_slip_among_year_period_dates_is_named(file):
    rows = [(f"{day:%Y.%m}".replace("2015.03", "2015.33"), 1.5) for day in MONTHS]
    with pytest.raises(ValueError, match=r"Line 9 has '2015\.33'"):
        read_series(file(text("date,x", *rows)))


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("gbk", "日期,开盘价,收盘价"),
        ("shift_jis", "データ日付,始値,終値"),
        ("euc_jp", "日付,始値,終値"),
        ("big5", "日期,開盤價,收盤價"),
        ("euc_kr", "날짜,시가,종가"),
    ],
)
def test_east_asian_code_pages(file, encoding, header):
    series = read_series(file(text(header, *zip(DAYS.date, VALUES + 1, VALUES, strict=True)), encoding))
    check(series, DAYS, VALUES)
    assert series.name == header.split(",")[-1]


def test_an_east_asian_code_page_with_no_known_word(file):
    path = file(text("d,気温", *zip(DAYS.date, VALUES, strict=True)), "shift_jis")
    with pytest.raises(ValueError, match="encoding='cp932'"):
        read_series(path)
    check(read_series(path, "気温"), DAYS, VALUES)


def test_full_width_numbers(file):
    cells = ["".join(chr(ord(c) + 0xFEE0) for c in cell) for cell in ("1,501.71", "-2.5%", "-")]
    rows = list(zip(DAYS.date, [*cells, 1.125], strict=False))
    check(read_series(file(workbook(A=[["d", "x"], *rows]))), DAYS[:4], [1501.71, -2.5, np.nan, 1.125])


def test_rows_that_describe_the_columns_do_not_name_them(file):
    top = ["Start,01/03/2021", "End,24/03/2021", "Frequency,D", "Name,ACME", "Code,912345", "CURRENCY,U$"]
    series = read_series(file(text(*top, *zip(DAYS.strftime("%d/%m/%Y"), VALUES, strict=True))))
    check(series, DAYS, VALUES)
    assert series.name == "ACME"


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%Y%m%d"])
@pytest.mark.parametrize("lengths", [(16, 16), (16, 5), (5, 16), (16, 15)])
@pytest.mark.parametrize(
    ("header", "row", "pad"),
    [
        ("Date,a,,Date,b", "{0},{1},,{2},{3}", ""),
        ("Date,a,Date,b", "{0},{1},{2},{3}", "#N/A"),
        ("a,日付,b,日付", "{1},{0},{3},{2}", ""),
        (",a,,b", "{0},{1},{2},{3}", ""),
        ("a_day,a,b_day,b", "{0},{1},{2},{3}", ""),
    ],
)
def test_each_value_takes_the_date_beside_it(file, header, row, pad, lengths, spelling):
    a = pd.Series(VALUES[: lengths[0]], DAYS[: lengths[0]], name="a")
    b = pd.Series(VALUES[: lengths[1]] + 9, DAYS.delete([2, 3])[: lengths[1]], name="b").round(2)
    b.iloc[-2] = np.nan

    def cells(series, n):
        return (f"{series.index[n]:{spelling}}", series.iloc[n]) if n < len(series) else (pad, pad)

    path = file(text(header, *(row.format(*cells(a, n), *cells(b, n)) for n in range(16))))
    for series in (a, b):
        check(read_series(path, series.name), series.index, series)
    both = read_series(path, ["b", "a"])
    expected = pd.concat([b, a], axis=1, sort=True)
    assert (list(both), list(both.index)) == (["b", "a"], list(expected.index))
    np.testing.assert_array_equal(both, expected)


def test_a_shorter_neighbour_may_leave_its_cells_out(file):
    rows = [
        (day, value, "", day, value)[: 5 if n < 17 else 2]
        for n, (day, value) in enumerate(zip(DAYS.date, VALUES, strict=True))
    ]
    check(read_series(file(text("Date,a,,Date,b", *rows)), "b"), DAYS[:17], VALUES[:17])


def test_other_dates_of_a_record_do_not_date_its_values(file):
    path = file(
        text("Date,a,Expiry date,b", *((day, 1, "2021-06-18", x) for day, x in zip(DAYS.date, VALUES, strict=True)))
    )
    check(read_series(path, "b"), DAYS, VALUES)
    path = file(text("Date,a,Settled,b", *zip(DAYS.date, VALUES, DAYS.shift(2).date, VALUES, strict=True)))
    check(read_series(path, "a"), DAYS, VALUES)
    with pytest.raises(ValueError, match="date_column='Settled' or date_column='Date'"):
        read_series(path, "b")
    check(read_series(path, "b", date_column="Date"), DAYS, VALUES)


def stacked(name, labels, times, shift=0):
    values = VALUES + np.repeat([0, shift], 9)
    return text(("date", name, "x"), *zip(times, np.repeat(labels, 9), values.round(2), strict=True))


REPEATING = np.tile(DAYS.date[:9], 2)


@pytest.mark.parametrize("column", [None, "x"])
@pytest.mark.parametrize(
    ("content", "name"),
    [
        (stacked("PERMNO", [10001, 10002], REPEATING), "PERMNO"),
        (stacked("PERMNO", [10001, 10002], DAYS.date), "PERMNO"),
        (stacked("Country Name", ["Peru", "Chad"], YEARS.year), "Country Name"),
        (stacked("yhtiö", ["Acme", "Bolt"], REPEATING), "yhtiö"),
        (stacked("yhtiö", [7, 8], np.tile(range(9), 2)).replace("date", "t"), "yhtiö"),
        (stacked("yhtiö", ["Acme", "Bolt"], np.roll(DAYS.date, 9)), "yhtiö"),
        (stacked("yhtiö", ["ACME", "BOLT"], DAYS.date, shift=900), "yhtiö"),
        (text("Ticker,x", *zip(["A", *[""] * 8, "B", *[""] * 8], VALUES, strict=True)), "Ticker"),
        (text("date,k,x", *zip(np.repeat(DAYS.date[:9], 2), "ab" * 9, VALUES, strict=True)), "k"),
        (text("k,j,date,x", *((k, j, day, 1.5) for k in "ab" for j in "cd" for day in DAYS.date)), "k"),
    ],
    ids=range(10),
)
def test_stacked_series_are_refused_by_their_identifier(file, content, name, column):
    with pytest.raises(ValueError, match=f"stacks? several series: column '{name}'"):
        read_series(file(content), column)


@pytest.mark.parametrize("divider", ["date,x", "", "# Bolt", "Bolt", "date,Bolt"])
@pytest.mark.parametrize("times", [REPEATING, DAYS.date], ids=["repeating", "running on"])
def test_blocks_are_not_joined(file, divider, times):
    rows = list(zip(times, (VALUES + np.repeat([0, 900], 9)).round(2), strict=True))
    with pytest.raises(ValueError, match=r"stack(s several|ed| several) series"):
        read_series(file(text("date,x", *rows[:9], divider, *rows[9:])))


def test_labels_that_may_be_of_stacked_series_are_pointed_out(file):
    for labels, shift in ((["ACME", "BOLT"], 0), (["Acme", "Bolt"], 900), ([10001, 10002], 900)):
        with pytest.warns(SMCWarning, match="stacked ones: column 'k'"):
            read_series(file(stacked("k", labels, DAYS.date, shift)), "x")


@pytest.mark.parametrize(
    "content",
    [
        stacked("OBS_STATUS", ["FINAL", "PROV"], DAYS.date),
        stacked("mayor", ["Ames", "Byrd"], DAYS.date),
        stacked("law", [0, 1], DAYS.date),
        stacked("stock", [40, 35], DAYS.date),
        stacked("ticker", ["ACME", "ACME"], DAYS.date),
        stacked("PERMNO,TICKER", ["10001,OLD", "10001,NEW"], DAYS.date),
        text("id,date,x", *zip(range(100, 118), DAYS.date, VALUES, strict=True)),
    ],
    ids=range(7),
)
def test_labels_of_one_series_are_left_alone(file, content):
    check(read_series(file(content), "x"), DAYS, VALUES)
