"""What the command writes: the draws, their summary, the filtered states and a figure."""

import contextlib
import functools
import io
import math
import os
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from pmcmc.posterior import Posterior
from pmcmc.results import rescue
from torchsmc.errors import warn
from torchsmc.filters.base import Filter
from torchsmc.support import storage

FILES = ("posterior.pt", "draws.csv", "summary.csv", "states.csv", "posterior.png")
_STATISTICS = ("mean", "5%", "95%")
_MOST_DRAWN = 3


def table(summary: pd.DataFrame) -> str:
    """The summary as text, with each row to the third digit of its standard deviation."""
    places = {"ess": 0, "inefficiency": 1, "r_hat": 3}

    def cells(row: pd.Series) -> pd.Series:
        decimals = max(2 - math.floor(math.log10(row["sd"])), 0) if 0 < row["sd"] < math.inf else 4
        return pd.Series({name: f"{value:.{places.get(name, decimals)}f}" for name, value in row.items()})

    return str(summary.apply(cells, axis=1).to_string())


def prepare(folder: Path, overwrite: bool) -> None:
    """Fail now, and not after the sampling, if the results could not be written."""
    if not overwrite and (earlier := _earlier(folder)):
        raise ValueError(f"{folder} already holds {', '.join(earlier)}. Pass --overwrite, or another --output.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"Cannot write to the folder {folder} ({error.strerror}). Pass another --output.") from None
    if blocked := [name for name in FILES if (folder / name).is_dir()]:
        raise ValueError(f"{folder / blocked[0]} is a folder. Move it, or pass another --output.")


def _earlier(folder: Path) -> list[str]:
    return [name for name in FILES if os.path.lexists(folder / name)]


def write(
    folder: Path,
    posterior: Posterior,
    summary: pd.DataFrame | None,
    filter: Filter,
    y: pd.Series | pd.DataFrame,
    seed: int,
    overwrite: bool,
) -> Path:
    """Write each file whole or not at all, and return the folder that holds them.

    The costly posterior comes first, even before its `summary` is worked out if that is None. A file that cannot be
    made does not hold up the others, and is an `OSError` at the end.
    """
    saved, draws, summarised, states, picture = FILES
    taken = folder
    with rescue.guarding(posterior):
        folder.mkdir(parents=True, exist_ok=True)
        if not overwrite and _earlier(folder):
            folder = Path(tempfile.mkdtemp(prefix="run-", dir=folder))
        posterior.save(folder / saved)

    data = pd.DataFrame(y)
    filtered = functools.cache(lambda: _filtered(posterior, filter, y, seed))
    contents = {
        draws: lambda: _csv(posterior.to_frame()),
        summarised: lambda: _csv((posterior.summary() if summary is None else summary).rename_axis("parameter")),
        states: lambda: _csv(_states(data, filtered())),
        picture: lambda: _png(posterior, type(filter.model).__name__, data, filtered()),
    }
    _write_each(folder, contents)
    if folder != taken:
        warn(f"Another run has written to {taken} meanwhile, so these results go to {folder}.")
    return folder


def _write_each(folder: Path, contents: dict[str, Callable[[], bytes]]) -> None:
    for name in contents:  # they describe another posterior
        with contextlib.suppress(OSError):
            (folder / name).unlink()
    failures = []
    for name, content in contents.items():
        try:
            storage.write(folder / name, content())
        except Exception as error:
            failures.append(f"{name} ({type(error).__name__}: {error})")
    if failures:
        raise OSError(f"The draws are safe in {folder / FILES[0]}, but these are missing: {'; '.join(failures)}.")


def _states(data: pd.DataFrame, filtered: pd.DataFrame) -> pd.DataFrame:
    columns = filtered.set_axis([" ".join(pair) for pair in filtered.columns], axis=1)
    return pd.concat([data, columns], axis=1).rename_axis(data.index.name or "time")


def _png(posterior: Posterior, model: str, data: pd.DataFrame, filtered: pd.DataFrame) -> bytes:
    plain = {"text.parse_math": False, "text.usetex": False, "axes.formatter.use_mathtext": False}
    file = io.BytesIO()
    with matplotlib.rc_context(plain), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        _figure(posterior, model, data, filtered).savefig(file, format="png", dpi=120)
    return file.getvalue()


def _csv(frame: pd.DataFrame) -> bytes:
    file = io.BytesIO()
    frame.rename(columns=_inert, index=_inert if frame.index.dtype.kind == "O" else None).to_csv(file)
    return file.getvalue()


def _inert(label: Any) -> Any:
    """A spreadsheet would run text that begins like a formula, also after the separator of another locale."""
    if not isinstance(label, str):
        return label
    parts = _printable(label).split(";")
    return ";".join(f"'{part}" if part.lstrip(' "').startswith(("=", "+", "-", "@")) else part for part in parts)


def _printable(text: object) -> str:
    return "".join(character if character.isprintable() else " " for character in str(text))


def _filtered(posterior: Posterior, filter: Filter, y: pd.Series | pd.DataFrame, seed: int) -> pd.DataFrame:
    """The volatility, or else each entry of the state, at the posterior mean; columns are (entry, statistic)."""
    volatility = getattr(filter.model, "volatility", None)
    functions = {"volatility": volatility} if callable(volatility) else {}
    result = filter(y, params=posterior.mean(), seed=seed, quantiles=(0.05, 0.95), functions=functions)
    return result.functions["volatility"].to_frame("volatility") if functions else result.to_frame()


def _figure(posterior: Posterior, model: str, data: pd.DataFrame, filtered: pd.DataFrame) -> Figure:
    states = list(filtered.columns.unique(0))[:_MOST_DRAWN]
    heights = (2 + 2 * len(states), 0.5 + 1.4 * len(posterior.columns()[0]))
    figure: Any = Figure(figsize=(10, sum(heights)), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=heights)
    observed, *panels = top.subplots(1 + len(states), sharex=True)
    width = 0.5 if len(data) > 500 else 1.0
    names = [_printable(name)[:60] for name in data.columns]
    returns = states[0].startswith("volatility")
    lines = observed.plot(data.index, data.to_numpy(), linewidth=width, color="0.3" if len(names) == 1 else None)
    observed.set(ylabel="returns (%)" if returns else "observations", title=f"{model} on {', '.join(names)}"[:100])
    if len(names) > 1:
        observed.legend(lines, names, frameon=False, ncols=min(len(names), 8), fontsize="small")
    for panel, name in zip(panels, states, strict=True):
        mean, low, high = (filtered[name, statistic] for statistic in _STATISTICS)
        panel.fill_between(data.index, low, high, alpha=0.35, linewidth=0, label="90% band")
        panel.plot(data.index, mean, linewidth=width, label="filtered mean")
        panel.set_ylabel(f"{name} (%)" if returns else name)
    panels[0].legend(frameon=False, ncols=2, fontsize="small")
    for panel in (observed, *panels):
        panel.margins(x=0)
    axis = panels[-1].xaxis
    axis.set_label_text("date" if data.index.dtype.kind == "M" else "time")
    if data.index.dtype.kind == "M":
        axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))
    posterior.plot_trace(bottom)
    return figure
