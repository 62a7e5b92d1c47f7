"""Filtered, smoothed and forecast bands, and the effective sample size."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchsmc.batching.reading import as_tensor
from torchsmc.filters.result import FilterResult, Forecast, Summary
from torchsmc.plot.drawing import Pick, axes_for, draw_summary, finish, one_series, plain, time_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def bands(
    summary: Summary, data: Any = None, *, pick: Pick = None, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The mean of a filter's result, of `smooth` or of one of their `functions`, and a band for each quantile pair.

    Without quantiles, the band is two standard deviations each way. Pass `ax` to overlay several summaries.

    Args:
        data: a series `[T]` to show as points.
        pick: selects one series `[T]` from a batch, a vector or a named tuple, as in `lambda x: x[:, 0]`.
        label: the legend's name for the summary.
    """
    if not isinstance(summary, Summary):
        hint = " Use torchsmc.plot.forecast." if isinstance(summary, Forecast) else ""
        raise TypeError(f"bands needs a result of a filter or of smooth, not a {type(summary).__name__}.{hint}")
    steps = len(one_series(summary.mean, pick))
    points = None if data is None else _data(data)
    if points is not None and len(points) != steps:
        raise ValueError(f"data has {len(points)} rows, but the summary has {steps}.")
    ax = axes_for(ax)
    times = time_axis(summary.index, steps)
    if points is not None:
        ax.plot(times, points, ".", color="0.55", markersize=3, zorder=1, label=_name(data))
    label = label or ("filtered" if isinstance(summary, FilterResult) else "")
    draw_summary(ax, times, summary, pick, label)
    return finish(ax, times, "state" if data is None else _name(data))


def forecast(
    forecast: Forecast | Summary,
    data: Any = None,
    *,
    pick: Pick = None,
    label: str = "forecast",
    ax: "Axes | None" = None,
) -> "Axes":
    """A fan chart of a forecast's observations, or of its `.states` or one of their `functions`.

    Args:
        data: the series `[T]` that leads up to it. If either has no dates, time counts from its end.
        pick: as for `bands`.
    """
    summary = forecast.observations if isinstance(forecast, Forecast) else forecast
    if not isinstance(summary, Summary) or isinstance(summary, FilterResult):
        raise TypeError(f"This needs the result of a filter's forecast method, not a {type(forecast).__name__}.")
    steps = len(one_series(summary.mean, pick))
    past = None if data is None else _data(data)
    dated = summary.index is not None and (data is None or hasattr(data, "iloc"))
    ax = axes_for(ax)
    times = time_axis(summary.index, steps) if dated else np.arange(1, steps + 1)
    if past is not None:
        before = time_axis(data.index, len(past)) if dated else np.arange(1 - len(past), 1)
        ax.plot(before, past, color="0.35", linewidth=1, label=_name(data))
    draw_summary(ax, times, summary, pick, label)
    name = _name(data) if data is not None else "observation" if isinstance(forecast, Forecast) else "state"
    return finish(ax, times, name, "time" if dated else "steps ahead")


def ess(result: FilterResult, *, label: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """The effective sample size at each step, with a line for each run of a batch."""
    if not isinstance(result, FilterResult):
        raise TypeError(f"ess needs the result of calling a filter, not a {type(result).__name__}.")
    runs = np.atleast_2d(result.ess.numpy(force=True))
    runs = runs.reshape(int(np.prod(runs.shape[:-1])), runs.shape[-1])
    ax = axes_for(ax)
    times = time_axis(result.index, runs.shape[1])
    style = {"linewidth": 0.8, "alpha": max(len(runs) ** -0.5, 0.1)}
    (first,) = ax.plot(times, runs[0], label=label and plain(label), **style)
    if len(runs) > 1:
        ax.plot(times, runs[1:].T, color=first.get_color(), **style)
    ax.update_datalim([(0, 0)], updatex=False)
    ax.autoscale_view()
    return finish(ax, times, "effective sample size")


def _data(data: Any) -> np.ndarray:
    values = as_tensor("data", data, torch.float64, torch.device("cpu")).numpy(force=True)
    if values.ndim != 1 and values.shape[1:] != (1,):
        raise ValueError(f"data must be one series [T], not of shape {list(values.shape)}.")
    return values.ravel()


def _name(data: Any) -> str:
    return plain("data" if getattr(data, "name", None) in (None, "") else data.name)
