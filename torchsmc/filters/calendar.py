"""The dates that follow a series, remembered as plain values so that a state can be saved with them."""

import warnings
from typing import Any

Calendar = dict[str, Any]


def continued(calendar: Calendar | None, index: Any, t: int) -> Calendar | None:
    """The calendar after the steps from `t`, which have this pandas index."""
    if calendar is not None and index.equals(dates_after(calendar, t, len(index))):
        return calendar  # a few more rows may be too few to show a frequency
    return _calendar_of(index, t + len(index))


def _calendar_of(index: Any, t: int) -> Calendar | None:
    """How to continue a pandas index whose last row is step `t - 1`, or None if it has no regular frequency."""
    import pandas as pd

    if isinstance(index, pd.PeriodIndex):
        regular = len(index) == 1 or (index[1:] == index[:-1] + 1).all()
        return {"kind": "period", "t": t, "last": int(index[-1].ordinal), "step": index.freqstr} if regular else None
    if isinstance(index, pd.DatetimeIndex):
        step = index.freqstr or _inferred(index)
        if step is None or (index.freq is not None and not _is_named_by(index.freq, step)):
            return None
        zone = None if index.tz is None else str(getattr(index.tz, "key", None) or index.tz)
        return {"kind": "date", "t": t, "last": index[-1].isoformat(), "step": step, "zone": zone}
    if index.dtype.kind in "iu":
        gaps = {index.step} if isinstance(index, pd.RangeIndex) else set((index[1:] - index[:-1]).unique())
        if len(gaps) == 1 and (gap := int(gaps.pop())) > 0:
            return {"kind": "integer", "t": t, "last": int(index[-1]), "step": gap}
    return None


def coming_dates(calendar: Calendar | None, t: int, steps: int, inputs: Any) -> Any:
    """The index of a forecast: the dates of its `inputs`, which must not be past, or else those that follow."""
    dates = dates_after(calendar, t, steps)
    given = inputs.index if hasattr(inputs, "iloc") else None
    if given is None or not steps or not hasattr(given, "year"):
        return dates
    if type(dates) is type(given) and given[0] < dates[0]:
        raise ValueError(
            f"inputs start at {given[0]}, but the forecast starts at {dates[0]}. Pass the inputs of the coming steps, "
            "or their values without dates."
        )
    return given


def dates_after(calendar: Calendar | None, t: int, steps: int) -> Any:
    """The pandas index of the `steps` steps from `t`, if it is known."""
    if calendar is None:
        return None
    import pandas as pd

    last = calendar["last"]
    step = calendar["step"]
    skip = 1 + t - calendar["t"]
    if calendar["kind"] == "integer":
        return pd.RangeIndex(last + skip * step, last + (skip + steps) * step, step)
    if calendar["kind"] == "period":
        return pd.period_range(pd.Period(ordinal=last, freq=step) + skip, periods=steps)
    try:
        start = pd.Timestamp(last) if calendar["zone"] is None else pd.Timestamp(last).tz_convert(calendar["zone"])
    except (KeyError, ValueError):  # a time zone that has no name
        return None
    return pd.date_range(start, periods=skip + steps, freq=step)[skip:]


def _inferred(index: Any) -> str | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas announces that the name will become an offset; both are handled
        found = index.inferred_freq
    return getattr(found, "freqstr", found)


def _is_named_by(frequency: Any, name: str) -> bool:
    """False for an offset that its name does not rebuild, such as business days with holidays."""
    from pandas.tseries.frequencies import to_offset

    try:
        return bool(to_offset(name) == frequency)
    except ValueError:
        return False
