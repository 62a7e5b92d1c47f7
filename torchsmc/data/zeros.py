"""Returns that are exactly zero: when they spoil a volatility model, and setting them aside.

Under a log variance x, a zero has the density exp(-x / 2), which grows without bound as x falls. If x is a random
walk with steps of variance tau2, the zeros multiply the likelihood by about exp(tau2 * pull / 8), where `pull` is
the variance, in units of tau2, of the sum of x over the zeros given x elsewhere. That outgrows any usual prior.
But each other return charges about log(tau2) / 2, so a chain stays at the sound mode unless the pull is large, both
in itself and for each other return. The limits below are where `SVGibbs` was seen to drift and to run away.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchsmc.errors import check_choice

if TYPE_CHECKING:
    import pandas as pd

TREATMENTS = ("keep", "missing", "drop")

_HARMLESS = 6  # zeros, wherever they stand
_FEWEST = 20  # scattered zeros that outweigh a prior, unless fewer make up the next share of a short series
_SHORT_SERIES_SHARE = 0.25
_DISTORTING_SHARE = 0.1
_RUINOUS_SHARE = 0.15
_DISTORTING_PULL = 100  # of a run of 10
_RUINOUS_PULL = 300  # of a run of 15
_PULL_PER_RETURN = 0.15  # as of zeros scattered over a fifth of a series


class Excess(NamedTuple):
    """A series with too many zeros: its row, its counts, and where its longest run of them starts."""

    series: int
    zeros: int
    observed: int
    run: int
    start: int
    ruinous: bool
    """Whether a sampler is likely to run away, and not just to overstate how much the volatility moves."""

    def said(self, where: str, start: str) -> str:
        """The problem, with `where` the returns are and the longest run's `start` in the caller's terms."""
        run = f", with a run of {self.run:,} from {start}" if self.run > 2 else ""
        harm = "is likely to run away" if self.ruinous else "is inflated, and may run away"
        return (
            f"{self.zeros:,} of the {self.observed:,} returns {where} are exactly zero{run}, as when prices are "
            "carried over days without trading. Zero returns make the likelihood of a volatility model unbounded and "
            f"its posterior improper, so the variance of the volatility {harm}."
        )


def excess(zero: np.ndarray, missing: np.ndarray) -> Excess | None:
    """The worst of the series whose zeros matter, given where `[series, T]` returns are `zero` and `missing`."""
    if np.count_nonzero(zero) <= _HARMLESS:
        return None
    moving = ~(zero | missing)
    moves = moving.sum(1)
    counts = zero.sum(1)
    rows, starts, lengths, pulls = _runs(zero, moving.cumsum(1, dtype=np.int32))
    pull = np.bincount(rows, pulls, len(zero))
    share = counts / np.maximum(counts + moves, 1)
    share[(counts <= _HARMLESS) | ((counts < _FEWEST) & (share < _SHORT_SERIES_SHARE))] = 0
    dense = pull >= _PULL_PER_RETURN * moves
    ruinous = (share >= _RUINOUS_SHARE) | (dense & (pull >= _RUINOUS_PULL))
    harmful = ruinous | (share >= _DISTORTING_SHARE) | (dense & (pull >= _DISTORTING_PULL))
    harmful[rows[pulls >= _DISTORTING_PULL]] = True  # in however long a series, the volatility dives in such a run
    if not harmful.any():
        return None
    row = int(np.lexsort((-pull, ~harmful, ~ruinous))[0])
    run = np.where(rows == row, lengths, 0).argmax()
    zeros = int(counts[row])
    return Excess(row, zeros, zeros + int(moves[row]), int(lengths[run]), int(starts[run]), bool(ruinous[row]))


def _runs(zero: np.ndarray, moves_so_far: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The row, start, length and pull of each run. A missing value does not end one."""
    rows, times = np.divmod(np.flatnonzero(zero), zero.shape[1])
    before = moves_so_far[rows, times]
    first = np.flatnonzero((np.diff(rows, prepend=-1) != 0) | (np.diff(before, prepend=-1) != 0))
    lengths = np.diff(first, append=len(rows))
    k = lengths.astype(float)
    bridge = k * (k + 1) * (k + 2) / 12
    walk = k * (k + 1) * (2 * k + 1) / 6  # at either end of a series, only one side holds the log variance up
    at_an_end = (before[first] == 0) | (before[first] == moves_so_far[rows[first], -1])
    return rows[first], times[first], lengths, np.where(at_an_end, walk, bridge)


def treated(returns: "pd.Series | pd.DataFrame", zeros: str) -> "pd.Series | pd.DataFrame":
    """With the zeros kept, made NaN, or made NaN and left out where a whole row has nothing else."""
    if check_choice("value of zeros", zeros, TREATMENTS) == "keep":
        return returns
    marked = returns.mask(returns == 0)
    if zeros == "missing":
        return marked
    emptied = marked.isna().to_numpy() if returns.ndim == 1 else marked.isna().to_numpy().all(1)
    had_zero = (returns == 0).to_numpy() if returns.ndim == 1 else (returns == 0).to_numpy().any(1)
    return marked[~(emptied & had_zero)]
