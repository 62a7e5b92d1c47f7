"""The command's figures."""

import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from pmcmc.cli import checks
from pmcmc.cli.answer import Answer, UnavailableError

_MOST_DRAWN = 3  # states
_LONG = 500  # observations, whose lines must be thin
_PAST_A_STEP = 5  # observations shown before a forecast, for each of its steps
_LEGEND: dict[str, Any] = {"frameon": False, "fontsize": "small"}


def png(draw: Callable[[Answer], Figure], answer: Answer) -> bytes:
    """The figure as a file's content, with every name as plain text."""
    plain = {"text.parse_math": False, "text.usetex": False, "axes.formatter.use_mathtext": False}
    short_ticks = {"axes.formatter.limits": (-3, 6)}
    file = io.BytesIO()
    with matplotlib.rc_context(plain | short_ticks), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        draw(answer).savefig(file, format="png", dpi=120)
    return file.getvalue()


def printable(text: object) -> str:
    """With spaces for control characters."""
    return "".join(character if character.isprintable() else " " for character in str(text))


def overview(answer: Answer) -> Figure:
    """The data and the states, over each parameter's chains or the course of its learning."""
    try:
        found, kind = answer.smoothed, "smoothed"
    except UnavailableError:
        found, kind = answer.filtered, "filtered"
    states, regimes = _to_draw(found)
    heights = [2 + 2 * (len(states) + (not regimes.empty))]
    if answer.posterior is not None:
        heights.append(1 + round(1.4 * len(answer.posterior.columns()[0])))
    figure: Any = Figure(figsize=(10, sum(heights)), layout="constrained")
    top, *bottom = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    _draw_states(top, answer, states, regimes, kind)
    if answer.learning is not None:
        _draw_learning(bottom[0], answer.learning)
    elif answer.posterior is not None:
        answer.posterior.plot_trace(bottom[0])
    return figure


def _to_draw(found: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], pd.DataFrame]:
    """The first few entries, and the regimes' probabilities, which say more than a band about the regime's number."""
    chances = found.columns.get_level_values(1) == "probability"
    regimes = found.loc[:, chances].droplevel(1, axis=1)
    entries = {name: found[name] for name in found.columns[~chances].unique(0)}
    kept = [name for name, entry in entries.items() if entry["5%"].isin(range(regimes.shape[1])).mean() < 0.5]
    return {name: entries[name] for name in kept[:_MOST_DRAWN]}, regimes


def _draw_states(
    figure: Any, answer: Answer, states: dict[str, pd.DataFrame], regimes: pd.DataFrame, kind: str
) -> None:
    data = answer.data.frame
    observed, *panels = figure.subplots(1 + len(states) + (not regimes.empty), sharex=True)
    width = 0.5 if len(data) > _LONG else 1.0
    names = _names(data)
    returns = any(name.startswith("volatility") for name in states)
    lines = observed.plot(data.index, data.to_numpy(), linewidth=width, color="0.3" if len(names) == 1 else None)
    observed.set(ylabel="returns (%)" if returns else "observations", title=_title(answer))
    if len(names) > 1:
        observed.legend(lines, names, ncols=min(len(names), 8), **_LEGEND)
    for panel, (name, entry) in zip(panels, states.items(), strict=False):
        _draw_band(panel, entry, f"{kind} mean", width)
        panel.set_ylabel(f"{name} (%)" if returns else printable(name))
    if states:
        panels[0].legend(ncols=2, **_LEGEND)
    if not regimes.empty:
        panels[-1].stackplot(regimes.index, regimes.T, labels=_names(regimes), alpha=0.7, linewidth=0)
        panels[-1].set(ylabel=f"{kind} probability", ylim=(0, 1), xmargin=0)
        panels[-1].legend(ncols=regimes.shape[1], loc="lower right", bbox_to_anchor=(1, 0.97), **_LEGEND)
    observed.margins(x=0)
    _label_time(panels[-1], data.index)


def _draw_learning(figure: Any, learning: pd.DataFrame) -> None:
    names = learning.columns.unique(0)
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for panel, name in zip(panels, names, strict=True):
        _draw_band(panel, learning[name], "mean given the data so far", 1.0)
        later = learning[name].iloc[len(learning) // 10 :]  # at first, a vague prior dwarfs the rest
        low, high = later["5%"].min(), later["95%"].max()
        if low < high:
            panel.set_ylim(low - (high - low) / 10, high + (high - low) / 10)
        panel.set_ylabel(printable(name))
    panels[0].legend(ncols=2, **_LEGEND)
    _label_time(panels[-1], learning.index)


def _draw_band(panel: Any, entry: pd.DataFrame, label: str, width: float) -> None:
    panel.fill_between(entry.index, entry["5%"], entry["95%"], alpha=0.35, linewidth=0, label="90% band")
    panel.plot(entry.index, entry["mean"], linewidth=width, label=label)
    panel.margins(x=0)


def forecast(answer: Answer) -> Figure:
    """Each series' last values and the fan of its forecast."""
    data = answer.data.frame
    fan = answer.forecast
    past = data.iloc[-_PAST_A_STEP * max(len(fan), 10) :]
    if fan.index.name == "steps ahead":
        past = past.set_axis(pd.RangeIndex(1 - len(past), 1, name=fan.index.name))
    columns = 1 if data.shape[1] < 4 else 2
    rows = -(-data.shape[1] // columns)
    figure = Figure(figsize=(10, 1.5 + 2 * rows), layout="constrained")
    figure.suptitle(_title(answer))
    for place, name in enumerate(_names(data)):
        panel = figure.add_subplot(rows, columns, place + 1, ylabel=name)
        entry = fan[fan.columns.unique(0)[place]]
        panel.plot(past.index, past.iloc[:, place], color="0.3", linewidth=1, label="observed")
        for low, high, label, alpha in (("5%", "95%", "90% band", 0.25), ("25%", "75%", "50% band", 0.45)):
            if len(fan) > 1:
                panel.fill_between(fan.index, entry[low], entry[high], color="C0", alpha=alpha, lw=0, label=label)
            else:
                panel.vlines(fan.index, entry[low], entry[high], color="C0", alpha=alpha, linewidth=6, label=label)
        panel.plot(fan.index, entry["50%"], color="C0", marker="." if len(fan) == 1 else "", label="median")
        _label_time(panel, past.index)
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=4, **_LEGEND)
    return figure


def residuals(answer: Answer) -> Figure:
    """The residuals in time, against the normal law, and their own and their squares' autocorrelations."""
    found = answer.residuals
    figure = Figure(figsize=(10, 6), layout="constrained")
    panels = figure.subplot_mosaic([["time"] * 3, ["normal", "plain", "squared"]])
    lags = np.arange(1, min(checks.LAGS, len(found) // 2) + 1)
    for name, (_, values) in zip(_names(found), found.items(), strict=True):
        panels["time"].plot(found.index, values, ".", markersize=2 if found.size > _LONG else 5, label=name)
        ordered = np.sort(values.dropna())
        panels["normal"].plot(special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered)), ordered, ".", markersize=3)
        for key, series in (("plain", values), ("squared", values**2)):
            panels[key].plot(lags, checks.autocorrelations(series, len(lags)), ".-", linewidth=0.5)
    panels["time"].axhspan(-1.96, 1.96, color="0.92", zorder=0)
    panels["time"].set(title=f"{_title(answer)}: one-step residuals", ylabel="residual (sd)")
    _label_time(panels["time"], found.index)
    if found.shape[1] > 1:
        figure.legend(loc="outside lower center", ncols=min(found.shape[1], 8), markerscale=3, **_LEGEND)
    panels["normal"].axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    panels["normal"].set(xlabel="normal quantile", ylabel="residual")
    reach = 1.96 / np.sqrt(max(found.count().min(), 1))
    for key, label in (("plain", "autocorrelation"), ("squared", "autocorrelation of squares")):
        panels[key].axhspan(-reach, reach, color="0.92", zorder=0)
        panels[key].set(xlabel="lag", ylabel=label)
        panels[key].xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure


def _names(data: pd.DataFrame) -> list[str]:
    return [printable(name)[:60] for name in data.columns]


def _title(answer: Answer) -> str:
    return f"{type(answer.filter.model).__name__} on {', '.join(_names(answer.data.frame))}"[:80]


def _label_time(panel: Any, index: pd.Index) -> None:
    dated = index.dtype.kind == "M"
    panel.set_xlabel("date" if dated else index.name or "time")
    if dated:
        panel.xaxis.set_major_formatter(ConciseDateFormatter(panel.xaxis.get_major_locator()))
