"""Filtered, smoothed and forecast bands, and the effective sample size."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.batch import as_tensor
from torchsmc.filters.result import FilterResult, Forecast, Summary
from torchsmc.trees import Tree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Pick = Callable[[Tree], Tensor] | None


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
    steps = len(_series(summary.mean, pick))
    points = None if data is None else _data(data)
    if points is not None and len(points) != steps:
        raise ValueError(f"data has {len(points)} rows, but the summary has {steps}.")
    ax, times = _axes(ax), _times(summary.index, steps)
    if points is not None:
        ax.plot(times, points, ".", color="0.55", markersize=3, zorder=1, label=_name(data))
    label = label or ("filtered" if isinstance(summary, FilterResult) else "")
    _draw(ax, times, summary, pick, label)
    return _finished(ax, times, "state" if data is None else _name(data))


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
    steps, past = len(_series(summary.mean, pick)), None if data is None else _data(data)
    dated = summary.index is not None and (data is None or hasattr(data, "iloc"))
    ax, times = _axes(ax), _times(summary.index, steps) if dated else np.arange(1, steps + 1)
    if past is not None:
        before = _times(data.index, len(past)) if dated else np.arange(1 - len(past), 1)
        ax.plot(before, past, color="0.35", linewidth=1, label=_name(data))
    _draw(ax, times, summary, pick, label)
    name = _name(data) if data is not None else "observation" if isinstance(forecast, Forecast) else "state"
    return _finished(ax, times, name, "time" if dated else "steps ahead")


def ess(result: FilterResult, *, label: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """The effective sample size at each step, with a line for each run of a batch."""
    if not isinstance(result, FilterResult):
        raise TypeError(f"ess needs the result of calling a filter, not a {type(result).__name__}.")
    runs = np.atleast_2d(result.ess.numpy(force=True))
    runs = runs.reshape(int(np.prod(runs.shape[:-1])), runs.shape[-1])
    ax, times = _axes(ax), _times(result.index, runs.shape[1])
    style = {"linewidth": 0.8, "alpha": max(len(runs) ** -0.5, 0.1)}
    (first,) = ax.plot(times, runs[0], label=label and plain(label), **style)
    if len(runs) > 1:
        ax.plot(times, runs[1:].T, color=first.get_color(), **style)
    ax.update_datalim([(0, 0)], updatex=False)
    ax.autoscale_view()
    return _finished(ax, times, "effective sample size")


def plain(text: object) -> str:
    """Text that matplotlib shows as it is: dollars start no formula, and an underscore hides no legend entry."""
    shown = "".join(letter if letter.isprintable() else " " for letter in str(text)).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def _draw(ax: "Axes", times: Any, summary: Summary, pick: Pick, label: str) -> None:
    mean, label, levels = _series(summary.mean, pick), label and f"{plain(label)} ", sorted(summary.quantiles)
    curves = [_series(summary.quantiles[level], pick) for level in levels]
    (line,) = ax.plot(times, mean, linewidth=1.3, marker="o" if len(mean) == 1 else None, label=f"{label}mean")
    pairs = [(f"{100 * levels[i]:g}% to {100 * levels[~i]:g}%", curves[i], curves[~i]) for i in range(len(levels) // 2)]
    if not pairs:
        spread = 2 * np.sqrt(_series(summary.variance, pick))
        pairs = [("± 2 sd", mean - spread, mean + spread)]
    for depth, (name, low, high) in enumerate(pairs):
        shade = 0.2 + 0.25 * depth / len(pairs)
        ax.fill_between(times, low, high, color=line.get_color(), alpha=shade, linewidth=0, label=f"{label}{name}")
    if len(levels) % 2 and levels[middle := len(levels) // 2] != 0.5:
        ax.plot(times, curves[middle], ":", color=line.get_color(), label=f"{label}{100 * levels[middle]:g}%")


def _series(tree: Tree, pick: Pick) -> np.ndarray:
    found = tree if pick is None else pick(tree)
    if isinstance(found, Tensor) and found.ndim == 1:
        return found.numpy(force=True).astype(float)
    if fields := getattr(found, "_fields", None):
        raise ValueError(f"The state has the fields {', '.join(fields)}. Choose one: pick=lambda x: x.{fields[0]}.")
    raise ValueError(
        f"A plot needs one series [T], and this has shape {list(np.shape(found))}. Choose one: "
        "pick=lambda x: x[:, 0] for an entry of a vector, or pick=lambda x: x[0] for a run of a batch."
    )


def _data(data: Any) -> np.ndarray:
    values = as_tensor("data", data, torch.float64, torch.device("cpu")).numpy(force=True)
    if values.ndim != 1 and values.shape[1:] != (1,):
        raise ValueError(f"data must be one series [T], not of shape {list(values.shape)}.")
    return values.ravel()


def _name(data: Any) -> str:
    return plain("data" if getattr(data, "name", None) in (None, "") else data.name)


def _times(index: Any, steps: int) -> np.ndarray:
    """The index as dates on its own clock or as numbers; positions if it is neither."""
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if getattr(index, "tz", None) is not None:
        index = index.tz_localize(None)
    times = np.asarray(index)
    if times.dtype == object and times.size and hasattr(times.flat[0], "toordinal"):
        times = times.astype("datetime64[us]")
    return times if times.dtype.kind in "Miuf" else np.arange(steps)


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(9, 3.6), layout="constrained")[1]


def _finished(ax: "Axes", times: np.ndarray, quantity: str, clock: str = "time") -> "Axes":
    from matplotlib import dates

    if times.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.set_xlabel(ax.get_xlabel() or ("date" if times.dtype.kind == "M" else clock))
    ax.set_ylabel(ax.get_ylabel() or quantity)
    if count := len(ax.get_legend_handles_labels()[0]):
        ax.legend(loc="best" if len(times) < 5000 else "upper left", fontsize="small", ncols=1 + (count > 3))
    return ax
