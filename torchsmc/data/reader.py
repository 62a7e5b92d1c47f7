"""`read_series`: a series from the file as it was downloaded or saved."""

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

from torchsmc.data import code_pages, columns, dates, decoding, numerals, pairs, splitting, stacks, table, times, words
from torchsmc.data.problems import ReadError, listed, quoted
from torchsmc.errors import check_choice

if TYPE_CHECKING:
    import pandas as pd

    from torchsmc.support.storage import PathLike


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
            Where each series has its own, the default is the one beside it.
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
    data = b""
    try:
        data = _bytes(path)
        rows = _rows(data, used, wanted, separator, decimal, encoding, sheet)
        found = table.find(rows, used.get("separator"), wanted, gaps)
        frame = _frame(found, used, wanted, date_column, date_order, decimal, gaps)
    except ReadError as error:
        if used.get("encoding", "") is None and not error.problem.isascii():
            problem = f"{path}: {error.problem} That text may be garbled, as the file is in an unknown code page."
            raise ReadError(problem, "encoding", (*code_pages.possible(data), ...)) from None
        raise ReadError(f"{path}: {error.problem}", error.option, error.values) from error.__cause__
    result = frame if several else frame.iloc[:, 0]
    result.attrs = used | {"column": list(frame.columns) if several else result.name, "transform": "none"}
    return result


def _texts(items: Any) -> list[str]:
    return [str(item) for item in (items if isinstance(items, Iterable) and not isinstance(items, str) else [items])]


def _bytes(path: "PathLike") -> bytes:
    with open(os.path.expanduser(path), "rb") as file:
        decoding.check_size(os.fstat(file.fileno()).st_size)
        return decoding.unpacked(file)


def _rows(
    data: bytes,
    used: dict[str, Any],
    wanted: list[str],
    separator: str | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
) -> decoding.Rows:
    if (sheets := decoding.sheets(data, sheet)) is None:
        text, used["encoding"] = decoding.text(data, encoding, wanted)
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
    """The wanted columns, on all the dates that any of them has."""
    import pandas as pd

    places = [found.position(name, "column") for name in wanted]
    stacks.check_identifiers(found, places)
    # Those who write 1.234 for a thousand separate cells with semicolons or tabs, or else quote them.
    plain = not used.pop("quoted", False) and used.get("separator") in (",", " ", "  ")
    frames = []
    clocks = []
    for part in pairs.parts(found, places, date_column):
        when = times.find(part.table, part.clock, date_order, chosen=date_column not in (None, False))
        stacks.check_repeats(part.table, when, part.values)
        if not part.values:
            part = part._replace(values=[columns.series_column(part.table, when.columns)])
        if not wanted:
            _check_legible(found.names[part.values[0]], used)
        frames.append(_read_part(part, when, used, decimal, gaps, usual=plain and when.order != "dmy"))
        clocks += [found.names[place] for place in when.columns]
    used["date_column"] = " and ".join(clocks) or None
    if len(frames) == 1:
        return frames[0]
    if len({(frame.index.name, getattr(frame.index, "tz", None)) for frame in frames}) > 1:
        raise ReadError(f"The times in {listed(clocks)} are of different kinds. Read one column at a time.")
    return pd.concat(frames, axis=1, sort=True)[[found.names[place] for place in places]]


def _check_legible(name: str, used: dict[str, Any]) -> None:
    """In an unknown code page, a column that the reader picks by itself may have a garbled name."""
    if used.get("encoding", "") is None and not name.isascii() and words.plain(name) not in words.CLOSE | words.PRICE:
        raise ReadError(f"The column seems to be called {quoted(name)}.")


def _read_part(
    part: pairs.Part, when: times.Times, used: dict[str, Any], decimal: str | None, gaps: set[str], usual: bool
) -> "pd.DataFrame":
    """Columns that share their dates, oldest first."""
    import pandas as pd

    found = part.table
    values = {}
    for place in part.values:
        name = found.names[place]
        others = set(range(len(found.names))) - {place, *when.columns}
        neighbours = (cell for other in sorted(others) for cell in found.glimpse(other))
        values[name], used["decimal"] = numerals.read(
            found.column(place), found.lines, name, decimal, gaps, neighbours, usual
        )
        if pd.isna(values[name]).all():
            raise ReadError(f"Column {quoted(name)} has no values.", "column")
    stacks.check_joins(found, when, part.values, list(values.values()))
    rows, used["row_order"] = times.chronology(found, when)
    lines = [found.lines[0], found.lines[-1], *used.get("lines", ())]
    used |= {"date_order": when.order, "lines": [min(lines), max(lines)]}
    index = when.index.rename("date" if when.index.dtype.kind == "M" else "time" if when.columns else None)
    return pd.DataFrame(values, index=index).iloc[rows] if when.columns else pd.DataFrame(values)
