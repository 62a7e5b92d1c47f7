"""Whatever is written in some dialect is read back, and nothing makes the reader crash."""

import contextlib
import csv
import datetime
import io
import random
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from tests.data.test_reader import LAYOUTS, workbook
from torchsmc import SMCWarning
from torchsmc.data import read_series
from torchsmc.data.problems import ReadError

SPELLINGS = {
    "ymd": ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S+09:00", "%y-%m-%d"],
    "dmy": ["%d/%m/%Y", "%d.%m.%Y", "%d-%b-%y", "%d %B %Y", "%d/%m/%y"],
    "mdy": ["%m/%d/%Y", "%b %d, %Y", "%m/%d/%y", "%A, %B %d, %Y", "%m-%d-%Y"],
}


@st.composite
def dialects(draw):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    order, decimal, places = pick(*SPELLINGS), pick(".", ","), pick(0, 2, 3, 4)
    spelling, group, gap = pick(*SPELLINGS[order]), pick("", " ", "'", ",."[decimal == ","]), pick("", ".", "NA", "-")
    unit, name = pick("{}", "${}", "{} €", "{}%", " {} "), pick("x", "Clôture", "a, b")
    amounts = draw(st.lists(st.none() | st.integers(-(10**7), 10**7), min_size=1, max_size=20))
    amounts.insert(draw(st.integers(0, len(amounts))), draw(st.integers(1, 10**7)))
    start, step = draw(st.dates(datetime.date(1970, 1, 1), datetime.date(2015, 1, 1))), pick(1, 7, 31)
    days = [start + datetime.timedelta(step * n) for n in range(len(amounts))]
    values = [np.nan if amount is None else amount / 10**places for amount in amounts]
    marks = str.maketrans({",": group, ".": decimal})
    cells = [gap if np.isnan(value) else unit.format(f"{value:,.{places}f}".translate(marks)) for value in values]
    rows = [[day.strftime(spelling), cell] for day, cell in zip(days, cells, strict=True)][:: pick(1, -1)]
    above, below = pick([], [["Daily figures"], []], [["Source", "Us"]]), pick([], [[], ["Copyright 2020"]])
    text, separator, quoting = io.StringIO(), pick(*",;\t|"), pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    # 1.000 in a plain comma-separated file is one, by the rule that the manual states.
    assume((separator, quoting, group, places) != (",", csv.QUOTE_MINIMAL, ".", 0))
    csv.writer(
        text,
        delimiter=separator,
        quoting=quoting,
        lineterminator=pick("\n", "\r\n"),
    ).writerows([*above, ["Date", name], *rows, *below])
    answers = {"date_order": order, "decimal": decimal, "encoding": pick("utf-8", "utf-8-sig", "utf-16", "cp1252")}
    return text.getvalue().encode(answers["encoding"]), answers, pd.Series(values, pd.to_datetime(days), name=name)


def read_back(path, content, answers, expected):
    path.write_bytes(content)
    options = {}
    while True:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*marks a gap", SMCWarning)
                series = read_series(path, **options)
            break
        except ReadError as error:  # a question is fine, once, and a wrong answer never
            if error.option not in answers or error.option in options:
                raise
            options[error.option] = answers[error.option]
    assert (series.name, list(series.index)) == (expected.name, list(expected.index))
    np.testing.assert_array_equal(series, expected)


@pytest.mark.slow
@settings(max_examples=300)
@given(dialects())
def test_round_trip(tmp_path, dialect):
    read_back(tmp_path / "data.csv", *dialect)


@pytest.mark.slow
@settings(max_examples=4000)
@given(dialects())
def test_round_trip_at_length(tmp_path, dialect):
    read_back(tmp_path / "data.csv", *dialect)


@pytest.mark.parametrize("rounds", [1500, pytest.param(40_000, marks=pytest.mark.slow)])
def test_damaged_files_give_a_series_or_a_message(tmp_path, rounds):
    generator, path = random.Random(rounds), tmp_path / "data"
    seeds = [text.encode() for _, text in LAYOUTS.values()]
    seeds += [b"year,x\n1871,5\n1872,7\n1873,2\n", b"x\n1.5\n2\n-3\n", b"t y\n1 2.5\n2 3.5\n", workbook(A=[[1], [2]])]
    seeds += [b"date,x,,date,y\n2021-03-12,1,,2021-03-15,2\n2021-03-15,3,,,\n", b"x,q\n1,20154\n2,20161\n3,20162\n"]
    seeds += [b"date,k,x\n1871.1,AB,1\n1871.11,AB,2\n1871.12,CD,3\n", "日付,終値\n2021年3月,1\n".encode("cp932")]
    pieces = [bytes([byte]) for byte in b"\n\r\t ,;\"'.-/:#(%e019TQ\x00\xff"]
    pieces += [b"9" * 400, b"1e308", b"Jan", b"date", b"12:30", b"\n\n", "²".encode(), "٣".encode(), b"\xff\xfe"]
    read = 0
    for _ in range(rounds):
        data = generator.choice(seeds)
        for _ in range(generator.randint(1, 5)):
            start, other = generator.randint(0, len(data)), generator.choice(seeds)
            piece = generator.choice([b"", generator.choice(pieces), other[generator.randrange(len(other)) :][:30]])
            data = data[:start] + piece + data[start + generator.choice([0, 0, 1, 3, 20, 999]) :]
        path.write_bytes(data)
        options = generator.choice([{}, {}, {"column": "x"}, {"date_column": False}, {"date_column": "date"}])
        with contextlib.suppress(ReadError), warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", SMCWarning)
            series = read_series(path, **options)
            assert series.index.is_monotonic_increasing, data
            assert series.index.is_unique, data
            assert np.isfinite(series.dropna()).all(), data
            read += 1
    assert read > rounds / 20
