"""`read_series`: a series from the file as it was downloaded or saved."""

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

from torchsmc.data import columns, dates, decoding, numerals, splitting, table, words
from torchsmc.data.problems import ReadError, listed, quoted
from torchsmc.errors import check_choice

if TYPE_CHECKING:
    import pandas as pd

    from torchsmc.support.storage import PathLike

_CODE_PAGES = ("cp1252", "cp1250", "cp1251", ...)


def read_series(
    path: "PathLike",
    column: str | Sequence[str] | None = None,
    *,
    date_column: str | Literal[False] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    missing: str | float | Iterable[str | float] = (),
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> "pd.Series | pd.DataFrame":
    """A float64 series from a text, Excel or Parquet file, oldest first, with NaN where a value is missing.

    Each option is worked out from the file. Where the file leaves one open, a `ValueError` asks for it.
    The result's `attrs` say what was used.

    Args:
        path: the file, which may be zipped or gzipped.
        column: its name in the header, or its position from 1 where there is none. A list gives a data frame.
            The default is the only column of numbers, or the (adjusted) closing price.
        date_column: the column that says when, or False to take the rows in the file's order.
        date_order: "dmy", "mdy" or "ymd", for dates like 01/02/03.
        decimal: the decimal mark, "." or ",".
        missing: further marks of a gap, such as "closed" or -99.99.
        separator: the character between cells.
        encoding: the code page of text that is not Unicode, such as "cp1252".
        sheet: the name of a worksheet.
    """
    for option, value, choices in (("date_order", date_order, dates.ORDERS), ("decimal", decimal, numerals.MARKS)):
        if value is not None:
            check_choice(option, value, choices)
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n'):
        raise ReadError(f"The separator must be one character, not {separator!r}.", "separator", (",", ";", ...))
    several = isinstance(column, Iterable) and not isinstance(column, str)
    wanted = _texts(() if column is None else column)
    if several and (not wanted or len(set(wanted)) < len(wanted)):
        raise ReadError(f"Name at least one column, and each only once, not {wanted}.")
    gaps = set(_texts(missing))
    used = dict[str, Any](file=os.fspath(path))
    if "://" in used["file"]:
        raise ReadError(f"{path} is an address. Download the file, and give its path.")
    try:
        rows = _rows(path, used, separator, decimal, encoding, sheet)
        found = table.find(rows, used.get("separator"), wanted, gaps)
        frame = _frame(found, used, wanted, date_column, date_order, decimal, gaps)
    except ReadError as error:
        if used.get("encoding", "") is None and not error.problem.isascii():
            problem = f"{path}: {error.problem} That text may be garbled, as the file is in an unknown code page."
            raise ReadError(problem, "encoding", _CODE_PAGES) from None
        raise ReadError(f"{path}: {error.problem}", error.option, error.values) from error.__cause__
    result = frame if several else frame.iloc[:, 0]
    result.attrs = used | {"column": list(frame.columns) if several else result.name, "transform": "none"}
    return result


def _texts(items: Any) -> list[str]:
    return [str(item) for item in (items if isinstance(items, Iterable) and not isinstance(items, str) else [items])]


def _rows(
    path: "PathLike",
    used: dict[str, Any],
    separator: str | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
) -> decoding.Rows:
    with open(os.path.expanduser(path), "rb") as file:
        decoding.check_size(os.fstat(file.fileno()).st_size)
        data = decoding.unpacked(file)
    if (sheets := decoding.sheets(data, sheet)) is None:
        text, used["encoding"] = decoding.text(data, encoding)
        if not text.strip():
            raise ReadError("It is empty.")
        rows, used["separator"] = splitting.split(text, separator, decimal)
        used["quoted"] = text.count('"') >= text.count("\n") > 0
        return rows
    names = [name for name, rows in sheets.items() if table.holds_numbers(rows)] or list(sheets)[:1]
    if len(names) > 1:
        raise ReadError(f"It has several sheets of numbers: {listed(names)}.", "sheet")
    if not names:
        raise ReadError("It is empty.")
    used["sheet"] = names[0]
    return sheets[names[0]]


def _frame(
    found: table.Table,
    used: dict[str, Any],
    wanted: list[str],
    date_column: str | Literal[False] | None,
    date_order: str | None,
    decimal: str | None,
    gaps: set[str],
) -> "pd.DataFrame":
    import pandas as pd

    places = [found.position(name, "column") for name in wanted]
    when = columns.times(found, date_column, date_order, places)
    places = places or [columns.series_column(found, when)]
    # Those who write 1.234 for a thousand separate cells with semicolons or tabs, or else quote them.
    usual = not used.pop("quoted", False) and used.get("separator") in (",", " ", "  ") and when.order != "dmy"
    values = {}
    for place in places:
        name = found.names[place]
        others = set(range(len(found.names))) - {place, *when.columns}
        known = wanted or name.isascii() or words.plain(name) in words.CLOSE | words.PRICE
        if used.get("encoding", "") is None and not known:
            raise ReadError(f"The column seems to be called {quoted(name)}.")
        neighbours = (cell for other in sorted(others) for cell in found.glimpse(other))
        values[name], used["decimal"] = numerals.read(
            found.column(place), found.lines, name, decimal, gaps, neighbours, usual
        )
        if pd.isna(values[name]).all():
            raise ReadError(f"Column {quoted(name)} has no values.", "column")
    rows, used["row_order"] = columns.chronology(found, when)
    used["date_column"] = " and ".join(found.names[place] for place in when.columns) or None
    used |= {"date_order": when.order, "lines": [found.lines[0], found.lines[-1]]}
    index = when.index.rename("date" if when.index.dtype.kind == "M" else "time" if when.columns else None)
    return pd.DataFrame(values, index=index).iloc[rows] if when.columns else pd.DataFrame(values)
