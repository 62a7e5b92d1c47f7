"""Tells the periods that are absent from a regular series from nights, weekends and holidays."""

from typing import Any

import numpy as np

_DAY_MINUTES = 24 * 60
_JITTER = 0.15  # months have 28 to 31 days, and a holiday moves a weekly date by one in seven
_LONG = 1.75  # in usual gaps: two of the shortest months over the longest are 1.8
_HOLIDAY_DAYS = 14  # exchanges close for up to this long around the lunar new year
_WEEKLY_DAYS = 6  # rows at least this far apart take no notice of weekends
_SESSION_HOURS = 18  # a series that is seen in more of the day's hours runs round the clock
_BREAK_MINUTES = (15, 150)  # the lengths of exchanges' daily breaks
_FEW_DAYS = 3  # in so few, a daily break may be seen only once
_RECURRING = 0.2  # the share of days on which a break must come; summer time splits each break in two
_CORRELATED = 0.99
_FEWEST_GAPS = 6  # fewer would often be that well correlated with some input by chance


def holes(index: Any) -> np.ndarray:
    """For each two neighbours in an ordered index of times, whether rows are absent between them."""
    periods = hasattr(index, "to_timestamp")
    if periods and index.freqstr.lstrip("0123456789")[0] not in "YAQMW":
        return holes(index.to_timestamp())
    gaps = _gaps(index)
    steps = np.sort(gaps[gaps > 0])
    nowhere = np.zeros(len(gaps), dtype=bool)
    if not len(steps):
        return nowhere
    if periods:
        return gaps > steps[0]
    usual = steps[(len(steps) - 1) // 2]
    long = gaps >= _LONG * usual
    if not long.any() or (np.abs(steps - usual) <= _JITTER * usual).mean() <= 0.5:
        return nowhere
    if index.dtype.kind != "M" or usual >= _WEEKLY_DAYS * 24:
        return long
    return long & ~_closed(index, long, usual)


def follows_spacing(index: Any, inputs: np.ndarray) -> bool:
    """Whether a column of `inputs` `[T, columns]` holds the times or the gaps, so that the model knows of them."""
    gaps = _gaps(index)
    if len(gaps) < _FEWEST_GAPS:
        return False
    candidates = np.concatenate([inputs[1:], inputs[:-1], np.diff(inputs, axis=0)], 1)
    candidates = candidates - candidates.mean(0)
    gaps = gaps - gaps.mean()
    return bool((gaps @ candidates > _CORRELATED * np.linalg.norm(gaps) * np.linalg.norm(candidates, axis=0)).any())


def _gaps(index: Any) -> np.ndarray:
    """In hours for dates and durations."""
    if index.dtype.kind in "Mm":
        return np.diff(index.asi8) * (np.timedelta64(1, index.unit) / np.timedelta64(1, "h"))
    return np.diff(index.asi8 if hasattr(index, "to_timestamp") else index.to_numpy()).astype(np.float64)


def _closed(index: Any, long: np.ndarray, usual: float) -> np.ndarray:
    """Which gaps a market's or an office's hours explain, in a series with a row every `usual` hours."""
    a_minute = np.timedelta64(1, "m") // np.timedelta64(1, index.unit)
    clock = (index if index.tz is None else index.tz_localize(None)).asi8 // a_minute
    days = clock // _DAY_MINUTES
    days_apart = np.diff(days)
    open_days = days[np.append(True, days_apart > 0)]
    weekdays = np.bincount(open_days % 7, minlength=7)
    every_day = 4 * weekdays.min() >= weekdays.max()  # a rare weekend session does not count
    holiday = (days_apart <= _HOLIDAY_DAYS) & (not every_day)
    if usual > _SESSION_HOURS:
        return holiday

    often = max(2, _RECURRING * len(open_days))
    minutes = clock % _DAY_MINUTES
    closes = minutes[:-1]
    opens = minutes[1:]
    routine = (_times_seen(closes, long) >= often) | (_times_seen(opens, long) >= often)
    if len(np.unique(minutes // 60)) <= _SESSION_HOURS and usual <= 1:
        routine |= days_apart > 0
    if len(open_days) <= _FEW_DAYS and usual < 1:
        pause = np.diff(clock) - 60 * usual
        routine |= (_BREAK_MINUTES[0] <= pause) & (pause <= _BREAK_MINUTES[1])
    return np.where(days_apart > 1, holiday, routine)


def _times_seen(minutes: np.ndarray, among: np.ndarray) -> np.ndarray:
    return np.bincount(minutes[among], minlength=_DAY_MINUTES)[minutes]
