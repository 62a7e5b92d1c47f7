"""From a file's bytes to text or to rows of cells, by what the bytes are and not by the file's name."""

import codecs
import gzip
import io
import numbers
import re
import zipfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, TYPE_CHECKING, Any

from torchsmc.data import code_pages
from torchsmc.data.numerals import Exact
from torchsmc.data.problems import ReadError, listed, quoted

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 256 * 2**20
MAX_ROWS = 5_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 30_000_000

Rows = list[list[str]]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark begins the same
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_FORMATS = "Save the table as CSV, Excel, Parquet or Stata."
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")  # from Stata 13, and before


def check_size(size: int = 0, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    """Refuse a file that is past a limit."""
    limits = {"bytes": MAX_BYTES, "rows": MAX_ROWS, "columns": MAX_COLUMNS, "cells": MAX_CELLS}
    for count, (unit, limit) in zip((size, rows, columns, cells), limits.items(), strict=True):
        if count > limit:
            raise ReadError(f"It is over the limit of {limit:,} {unit}. Cut it down, or read it with pandas.")


def unpacked(file: IO[bytes]) -> bytes:
    """The file's bytes, or those of the one file that it holds compressed."""
    data = _bounded(file)
    if data.startswith(b"\x1f\x8b"):
        with _library("gzip"):
            return _bounded(gzip.GzipFile(fileobj=io.BytesIO(data)))
    if data.startswith(b"PK\x03\x04"):
        with _library("zip or Excel"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            if len(names) == 1:
                return _bounded(archive.open(names[0]))
    return data


def _bounded(file: Any) -> bytes:
    data = bytearray()
    while piece := file.read(2**22):
        data += piece
        check_size(len(data))
    return bytes(data)


@contextmanager
def _library(kind: str) -> Iterator[None]:
    try:
        yield
    except (ReadError, MemoryError):
        raise
    except ImportError as error:
        raise ReadError(f"Reading {kind} files needs an extra: pip install 'torchsmc[files]'.") from error
    except Exception as error:  # these libraries report damage with errors of every type
        raise ReadError(f"It is a damaged, encrypted or incomplete {kind} file. Download or save it again.") from error


def sheets(data: bytes, sheet: str | None, wanted: Collection[str]) -> dict[str | None, Rows] | None:
    """The rows of a Parquet or Stata file or of each worksheet, or of `sheet` alone; None for any other file."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        with _library("Excel"):
            book = _xlsx(data) if data.startswith(b"PK") else _xls(data)
            if sheet is not None and sheet not in book:
                raise ReadError(f"It has no sheet {quoted(sheet)}, but {listed(list(book))}.", "sheet")
            return {name: _cells(rows) for name, rows in book.items() if sheet in (None, name)}
    if sheet is not None:
        raise ReadError("It is not an Excel workbook, so it has no sheets to choose from.")
    if data.startswith(b"PAR1"):
        with _library("Parquet"):
            return {None: _cells(_parquet(data))}
    if _STATA.match(data):
        with _library("Stata"):
            return {None: _cells(_stata(data, wanted))}
    return None


def _xlsx(data: bytes) -> dict[str, Iterable[Iterable[Any]]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            raise ReadError(f"It is an archive of {listed(archive.namelist())}. Unpack it. {_FORMATS}")
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # the stated size is often wrong
    return {sheet.title: sheet.iter_rows(values_only=True) for sheet in book.worksheets}


def _xls(data: bytes) -> dict[str, Iterable[Iterable[Any]]]:
    import xlrd

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            time = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return time.time() if cell.value < 1 else time
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)
    return {sheet.name: (map(value, row) for row in sheet.get_rows()) for sheet in book.sheets()}


def _parquet(data: bytes) -> Iterator[Iterable[Any]]:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(data))
    about = file.metadata
    size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    check_size(size, about.num_rows, about.num_columns, about.num_rows * about.num_columns)
    frame = file.read().to_pandas()
    frame.columns = [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in frame.columns]
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    return _records(frame)


def _stata(data: bytes, wanted: Collection[str]) -> Iterator[Iterable[Any]]:
    """As Stata shows it: with dates, a float's own digits, and value labels, except in the `wanted` columns."""
    import pandas as pd

    frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
    check_size(rows=len(frame), columns=frame.shape[1], cells=frame.size)
    for name in frame.select_dtypes("float32"):
        frame[name] = frame[name].to_numpy().astype(str).astype(float)
    numbers = {name.casefold() for name in wanted}
    if others := [name for name in frame.select_dtypes("number") if name.casefold() not in numbers]:
        with suppress(ValueError):  # two values share a label, and so the numbers say more
            labelled = pd.read_stata(io.BytesIO(data), columns=others).select_dtypes("category")
            frame[labelled.columns] = labelled
    return _records(frame)


def _records(frame: "pd.DataFrame") -> Iterator[Iterable[Any]]:
    yield map(str, frame.columns)
    yield from frame.astype(object).where(frame.notna(), "NA").itertuples(index=False)


def _cells(rows: Iterable[Iterable[Any]]) -> Rows:
    found: Rows = []
    count = 0
    for row in rows:
        found.append([_cell(value) for value in row])
        count += len(found[-1])
        check_size(rows=len(found), cells=count)
    return found


def _cell(value: Any) -> str:
    if isinstance(value, numbers.Number) and not isinstance(value, bool | complex):
        return Exact(str(value).removesuffix(".0"))
    return "" if value is None else str(value).strip()


def text(data: bytes, encoding: str | None, names: Collection[str]) -> tuple[str, str | None]:
    """The text and its encoding. That is None for an unknown code page, which is read as Windows-1252 for now.

    The `names` of columns that the text should hold help to recognise a code page.
    """
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _wide(data)
    try:
        content = data.decode(encoding or "utf-8")
        encoding = encoding or "utf-8"
    except LookupError:
        raise ReadError(f"There is no encoding {quoted(encoding)}.", "encoding", ("utf-8", "cp1252", ...)) from None
    except UnicodeError as error:
        if encoding is not None:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            problem = f"Line {line} is not valid {encoding}."
            if marked:
                raise ReadError(f"{problem} Save the file again.") from None
            raise ReadError(problem, "encoding") from None
        if page := code_pages.recognised(data, names):
            return text(data, page, names)
        content = data.decode("cp1252", errors="replace")
    content = re.sub("[\ufeff\u200b\u200e\u200f]", "", content).rstrip("\x1a\x00")
    if re.search("[\x00-\x08]", content):
        raise ReadError(f"It holds binary data. {_FORMATS}")
    if re.match(r"\s*(<[!?]|<(html|table|head|body)\b|\{\s*\"|\[\s*[\[{])", content[:1000], re.IGNORECASE):
        raise ReadError(f"It holds a web page, XML or JSON, as a failed download often does. {_FORMATS}")
    return content.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), encoding


def _wide(data: bytes) -> str | None:
    """UTF-16 without a mark shows in the zero byte beside each digit."""
    even = data[:2000:2]
    odd = data[1:2000:2]
    for zeros, others, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return name
    return None
