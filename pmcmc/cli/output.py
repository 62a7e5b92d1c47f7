"""What the command writes: the draws, the summary and a figure."""

from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd

from pmcmc.posterior import Posterior
from torchsmc import storage
from torchsmc.filters.base import Filter
from torchsmc.trees import leaves

FILES = ("draws.csv", "summary.csv", "posterior.png")


def prepare(folder: Path, overwrite: bool) -> None:
    """Fail now, and not after the sampling, if the results could not be written."""
    if not overwrite and (earlier := [name for name in FILES if (folder / name).exists()]):
        raise ValueError(f"{folder} already holds {', '.join(earlier)}. Pass --overwrite, or another --output.")
    folder.mkdir(parents=True, exist_ok=True)
    with storage.replacing(probe := folder / ".writable"):
        pass
    probe.unlink()


def write(folder: Path, posterior: Posterior, summary: pd.DataFrame, filter: Filter, y: pd.Series, seed: int) -> None:
    """Write each file whole, or not at all."""
    draws, table, picture = (folder / name for name in FILES)
    with storage.replacing(draws) as file:
        posterior.to_frame().to_csv(file)
    with storage.replacing(table) as file:
        summary.to_csv(file, index_label="parameter")
    with storage.replacing(picture) as file:
        _figure(posterior, filter, y, seed).savefig(file, format="png", dpi=120)


def _figure(posterior: Posterior, filter: Filter, y: pd.Series, seed: int) -> Any:
    matplotlib.use("Agg")
    from matplotlib.figure import Figure

    volatility = getattr(filter.model, "volatility", None)
    functions = {"volatility": volatility} if callable(volatility) else {}
    result = filter(y, params=posterior.mean(), seed=seed, quantiles=(0.05, 0.95), functions=functions)
    shown = result.functions.get("volatility", result)
    mean, low, high = (leaves(tree)[0].reshape(len(y), -1)[:, 0] for tree in (shown.mean, *shown.quantiles.values()))

    entries = len(posterior.columns()[0])
    figure: Any = Figure(figsize=(10, 4.5 + 1.4 * entries), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(4, 0.5 + 1.4 * entries))
    data, state = top.subplots(2, sharex=True)
    data.plot(y.index, y, linewidth=0.4, color="0.3")
    data.set_ylabel("returns (%)" if functions else "observations")
    data.set_title(f"{type(filter.model).__name__} on {y.name}", parse_math=False)
    state.fill_between(y.index, low, high, alpha=0.35, linewidth=0, label="90% band")
    state.plot(y.index, mean, linewidth=0.6, label="filtered mean")
    state.set(ylabel="volatility (%)" if functions else "state", xlabel="date" if y.index.dtype.kind == "M" else "time")
    state.legend(frameon=False, ncols=2, loc="upper left", fontsize="small")
    state.margins(x=0)
    posterior.plot_trace(bottom)
    return figure
