"""Telling the code page of text that is not Unicode, where its words allow."""

import codecs
import re
from collections.abc import Collection

from torchsmc.data import words

_WESTERN = ("cp1252", "cp1250", "cp1251")
# The widest forms of GBK, Shift-JIS, Big5 and EUC-KR, and the Japanese code page of Unix.
_EAST_ASIAN = ("gb18030", "cp932", "cp950", "cp949", "euc_jp")
_HEAD_BYTES = 20_000  # enough for the titles, the header and some dates
_YEAR_IN_DATE = re.compile(r"\d{4} ?[年년]")


def recognised(data: bytes, names: Collection[str]) -> str | None:
    """The one East Asian code page in which the text has most words that headers use, or that are among `names`.

    These code pages accept much the same bytes, so validity settles nothing. But each has thousands of characters,
    and a wrong one does not spell a known word of two by chance.
    """
    known = [word for word in words.EAST_ASIAN | set(map(words.plain, names)) if len(word) > 1 and not word.isascii()]
    scores = {}
    for page, head in _heads(data).items():
        found = " ".join(map(words.plain, set(re.findall(r"[^\n\t,;]+", head))))
        scores[page] = sum(word in found for word in known) + bool(_YEAR_IN_DATE.search(head))
    best = [page for page, score in scores.items() if score == max(scores.values()) > 0]
    return best[0] if len(best) == 1 else None


def possible(data: bytes) -> list[str]:
    """The code pages to offer for text that was not recognised."""
    return [*_WESTERN, *_heads(data)]


def _heads(data: bytes) -> dict[str, str]:
    """The start of the text in each East Asian code page that can decode it."""
    heads = {}
    for page in _EAST_ASIAN:
        try:
            heads[page] = codecs.getincrementaldecoder(page)().decode(data[:_HEAD_BYTES])
        except UnicodeError:
            continue
    return heads
