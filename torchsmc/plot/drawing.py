"""What the plots share: axes, dates, labels and bands."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchsmc.filters.result import Summary
from torchsmc.support.tensors import as_numpy
from torchsmc.support.trees import Tree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Pick = Callable[[Tree], Tensor] | None


def plain(text: object) -> str:
    """Text that matplotlib shows as it is: dollars start no formula, and an underscore hides no legend entry."""
    shown = "".join(letter if letter.isprintable() else " " for letter in str(text)).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def draw_summary(ax: "Axes", times: Any, summary: Summary, pick: Pick, label: str) -> None:
    """The mean and its bands."""
    mean = one_series(summary.mean, pick)
    label = label and f"{plain(label)} "
    levels = sorted(summary.quantiles)
    curves = [one_series(summary.quantiles[level], pick) for level in levels]
    (line,) = ax.plot(times, mean, linewidth=1.3, marker="o" if len(mean) == 1 else None, label=f"{label}mean")
    pairs = [(f"{100 * levels[i]:g}% to {100 * levels[~i]:g}%", curves[i], curves[~i]) for i in range(len(levels) // 2)]
    if not pairs:
        spread = 2 * np.sqrt(one_series(summary.variance, pick))
        pairs = [("± 2 sd", mean - spread, mean + spread)]
    for depth, (name, low, high) in enumerate(pairs):
        shade = 0.2 + 0.25 * depth / len(pairs)
        ax.fill_between(times, low, high, color=line.get_color(), alpha=shade, linewidth=0, label=f"{label}{name}")
    if len(levels) % 2 and levels[middle := len(levels) // 2] != 0.5:
        ax.plot(times, curves[middle], ":", color=line.get_color(), label=f"{label}{100 * levels[middle]:g}%")


def one_series(tree: Tree, pick: Pick) -> np.ndarray:
    """The one series `[T]` that `pick` selects."""
    found = tree if pick is None else pick(tree)
    if isinstance(found, Tensor) and found.ndim == 1:
        return as_numpy(found).astype(float)
    if fields := getattr(found, "_fields", None):
        raise ValueError(f"The state has the fields {', '.join(fields)}. Choose one: pick=lambda x: x.{fields[0]}.")
    raise ValueError(
        f"A plot needs one series [T], and this has shape {list(np.shape(found))}. Choose one: "
        "pick=lambda x: x[:, 0] for an entry of a vector, or pick=lambda x: x[0] for a run of a batch."
    )


def time_axis(index: Any, steps: int) -> np.ndarray:
    """The index as dates on its own clock or as numbers; positions if it is neither."""
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if getattr(index, "tz", None) is not None:
        index = index.tz_localize(None)
    times = np.asarray(index)
    if times.dtype == object and times.size and hasattr(times.flat[0], "toordinal"):
        times = times.astype("datetime64[us]")
    return times if times.dtype.kind in "Miuf" else np.arange(steps)


def axes_for(ax: "Axes | None") -> "Axes":
    """The caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(9, 3.6), layout="constrained")[1]


def finish(ax: "Axes", times: np.ndarray, quantity: str, clock: str = "time") -> "Axes":
    """Add date ticks, the axis labels that are missing, and a legend."""
    from matplotlib import dates

    if times.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.set_xlabel(ax.get_xlabel() or ("date" if times.dtype.kind == "M" else clock))
    ax.set_ylabel(ax.get_ylabel() or quantity)
    if count := len(ax.get_legend_handles_labels()[0]):
        ax.legend(loc="best" if len(times) < 5000 else "upper left", fontsize="small", ncols=1 + (count > 3))
    return ax
