"""Numbers as people write them: either decimal mark, grouped thousands, currencies and percent signs."""

import math
import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from torchsmc.data.problems import ReadError, quoted
from torchsmc.data.words import MISSING, narrow
from torchsmc.errors import warn

MARKS = (".", ",")

_SAME = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")
_CURRENCY = r"[A-Z]{0,2}[$¢£¥\u20a0-\u20bf]|USD|EUR|GBP|JPY|CHF|CAD|AUD|CNY|BRL|INR|PLN|SEK|NOK|DKK|zł|kr\.?|Kč|円|元"
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+]?) ?(?P<before>{_CURRENCY})? ?(?P<late>[-+(]?)(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?)"
    rf"(?:[eEdD](?P<power>[-+]?\d{{1,3}}))?(?P<scale>[kKMB])?(?P<minus>-?) ?(?P<after>%|{_CURRENCY})?(?P<close>\))?"
)
_DIGITS = {
    mark: re.compile(rf"(\d*|(?!0)\d{{1,3}}(?P<by>[{group}' ])(?:\d{{2,3}}(?P=by))*\d{{3}})(?:[{mark}](\d*))?")
    for mark, group in (MARKS, MARKS[::-1])
}
_PLAIN = {mark: re.compile(rf"-?[0-9]{{1,30}}(?:[{mark}][0-9]+)?") for mark in MARKS}
_SCALES = {None: 0, "k": 3, "K": 3, "M": 6, "B": 9}
_SENTINELS = (-99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)


class Exact(str):
    """The text of a number that the file stored as a number, and so has no doubtful mark."""

    __slots__ = ()


def is_missing(cell: str) -> bool:
    """Whether the cell is empty or a common mark for a gap."""
    return narrow(cell).lower() in MISSING


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return number(cell, ".") is not None or number(cell, ",") is not None


def number(cell: str, mark: str) -> float | None:
    """The cell's finite value if `mark` is the decimal mark. `1.5%` is 1.5, `(2)` is -2 and `3K` is 3000."""
    if isinstance(cell, Exact):
        return value if math.isfinite(value := float(cell)) else None
    if _PLAIN[mark].fullmatch(cell):
        return float(cell.replace(",", "."))
    parts = _parts(cell)
    if parts is None or (digits := _DIGITS[mark].fullmatch(parts["digits"])) is None:
        return None
    signs = (parts["open"] or "") + parts["sign"] + parts["late"] + parts["minus"]
    if len(signs) > 1 or (signs == "(") != bool(parts["close"]):
        return None
    whole = re.sub(r"\D", "", digits[1])
    power = int(parts["power"] or 0) + _SCALES[parts["scale"]]
    value = float(f"{whole or 0}.{digits[3] or 0}e{power}")
    return None if math.isinf(value) else value if signs in ("", "+") else -value


def _parts(cell: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(narrow(cell).translate(_SAME)) if len(cell) < 100 else None


def read(
    cells: Sequence[str],
    lines: Sequence[int],
    name: str,
    decimal: str | None,
    missing: Collection[str],
    neighbours: Iterable[str],
    usual: bool,
) -> tuple[np.ndarray, str]:
    """A column's values, with NaN for gaps, and its decimal mark.

    `1.234` may be read two ways. The rest of the column decides, or else the `neighbours` in other columns,
    or else a `usual` layout, which is one that writers of decimal commas do not use.
    """
    kept = [row for row, cell in enumerate(cells) if cell not in missing and not is_missing(cell)]
    values = np.full(len(cells), np.nan)
    cells = [narrow(cells[row]) for row in kept]
    lines = [lines[row] for row in kept]
    mark = decimal or _decimal_mark(cells, lines, name, neighbours, usual)
    found = np.array([number(cell, mark) for cell in cells], dtype=float)
    for row in np.flatnonzero(np.isnan(found))[:1]:
        place = f"Line {lines[row]} has {quoted(cells[row])} in column {quoted(name)}"
        if is_number(cells[row]):
            raise ReadError(f"{place}, where the decimal mark is {mark!r}. Correct that line, or the mark.", "decimal")
        raise ReadError(f"{place}, which is not a number. Correct it, unless it marks a gap.", "missing", [cells[row]])
    _check_units(cells, lines, name)
    if decimal is None:
        _check_strays(cells, lines, name, found, mark)
    codes = [value for text in missing if (value := number(text, ".")) is not None]
    found[np.isin(found, codes)] = np.nan
    others = found[~np.isin(found, _SENTINELS) & ~np.isnan(found)]
    for row in np.flatnonzero(np.isin(found, _SENTINELS) & (found < 1.5 * others.min(initial=0)))[:1]:
        warn(f"Line {lines[row]} has {found[row]:g} in column {quoted(name)}. If it marks a gap, name it as missing.")
    values[kept] = found
    return values, mark


def _votes(cells: Iterable[str]) -> dict[str, int]:
    """How many cells are numbers under one mark alone. A hundred for one mark settle it."""
    votes = dict.fromkeys(MARKS, 0)
    for cell in cells:
        marks = [mark for mark in MARKS if number(cell, mark) is not None] if "." in cell or "," in cell else []
        if len(marks) == 1:
            votes[marks[0]] += 1
            if votes[marks[0]] == 100:
                break
    return votes


def _decimal_mark(cells: list[str], lines: list[int], name: str, neighbours: Iterable[str], usual: bool) -> str:
    if any((votes := _votes(cells)).values()):
        return max(MARKS, key=votes.__getitem__)
    row = next((row for row, cell in enumerate(cells) if number(cell, ".") != number(cell, ",")), None)
    if row is None:
        return "."
    if len(marks := [mark for mark, count in _votes(map(narrow, neighbours)).items() if count]) == 1:
        return marks[0]
    grouped = any("," in cell or re.fullmatch(r"\d{3}", cell) for cell in cells)  # as in 987 and then 1.012
    if usual and not marks and not grouped:
        return "."
    raise ReadError(
        f"{quoted(cells[row])} on line {lines[row]} may be {number(cells[row], '.'):g} or "
        f"{number(cells[row], ','):g}, and nothing in the file settles the decimal mark of column {quoted(name)}.",
        "decimal",
        MARKS,
    )


def _check_units(cells: list[str], lines: list[int], name: str) -> None:
    seen: dict[str, int] = {}
    for row, cell in enumerate(cells):
        if not (cell[0].isdigit() and cell[-1].isdigit()) and (parts := _parts(cell)):
            seen.setdefault(parts["before"] or parts["after"] or "", row)
    if len(rows := [row for unit, row in seen.items() if unit]) > 1:
        first, second = (f"{quoted(cells[row])} on line {lines[row]}" for row in rows[:2])
        raise ReadError(f"Column {quoted(name)} mixes units: {first} and {second}. Convert them to one.")


def _check_strays(cells: list[str], lines: list[int], name: str, values: np.ndarray, mark: str) -> None:
    """`1,234` among numbers like `1.25` is more probably a slip than a thousandfold jump."""
    other = MARKS[mark == "."]
    grouped = np.array([other in cell and mark not in cell and not isinstance(cell, Exact) for cell in cells], bool)
    if grouped.any() and not grouped.all() and any(mark in cell for cell in cells):
        for row in np.flatnonzero(grouped & (np.abs(values).min(where=grouped, initial=np.inf) == np.abs(values)))[:1]:
            if abs(values[row]) > 50 * np.abs(values[~grouped]).max():
                raise ReadError(
                    f"Line {lines[row]} has {quoted(cells[row])} in column {quoted(name)}, among far smaller numbers "
                    f"with the decimal mark {mark!r}. Correct it, unless it means {values[row]:g}.",
                    "decimal",
                    [mark],
                )
