"""A yield's maturity from the name of its column."""

import re
from collections.abc import Sequence

from torchsmc.data.problems import listed

_MONTHS_IN = {"d": 12 / 365, "w": 12 / 52, "m": 1, "y": 12}
_UNIT = r"d|days?|w|wks?|weeks?|m|mo|mos|mths?|months?|y|yrs?|years?"
_COUNT = r"(?P<count>\d+(?:\.\d+)?)"
_SPELLINGS = (
    r"(?:d?gs|tcm)(?P<count>\d+)(?P<unit>mo)?",  # FRED's DGS3MO and DGS10, which is in years
    rf"sven(?P<unit>y){_COUNT}",  # Gurkaynak, Sack and Wright's SVENY01
    rf"(?:.*[^a-z\d])?(?P<unit>m|mo|months?|yrs?|years?|y(?=\d))[ _]?{_COUNT}",
    rf"\D*{_COUNT}[ _-]?(?P<unit>{_UNIT})(?:[^a-z\d]\D*)?",
)


def in_months(names: Sequence[str]) -> list[float]:
    """From names such as `3 Mo`, `10-year`, `R_6M`, `m120` or `DGS10`. A bare number has no sure unit."""
    found = [_months(name.casefold()) for name in names]
    unread = [name for name, months in zip(names, found, strict=True) if not months]
    if not unread and len(names) > 1 and _count_columns(names):
        unread = list(names)
    if unread:
        raise ValueError(
            f"No maturity can be told from {listed(unread)}. Give each column's, in months and in their order, as in "
            "--set maturities=3,12,120."
        )
    if len(set(found)) < len(found):
        raise ValueError("Two columns seem to have one maturity. Give them all, as in --set maturities=3,12,120.")
    return found


def _count_columns(names: Sequence[str]) -> bool:
    """`y1`, `y2` and `y3` may be no more than the first, second and third yield."""
    return all(re.fullmatch(rf"[a-z]_?{place}", name.casefold()) for place, name in enumerate(names, 1))


def _months(name: str) -> float:
    for spelling in _SPELLINGS:
        if found := re.fullmatch(spelling, name):
            return float(found["count"]) * _MONTHS_IN[(found["unit"] or "y")[0]]
    return 0.0
