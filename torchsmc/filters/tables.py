"""A summary as a table, with a name for each scalar entry."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchsmc.batching.space import entry_labels
from torchsmc.errors import warn
from torchsmc.support.indexes import label
from torchsmc.support.tensors import as_numpy, has_values
from torchsmc.support.trees import Tree, leaves, tree_map

if TYPE_CHECKING:
    import pandas as pd

_MOST_ENTRIES_SHOWN = 256  # a state with more is an image or a network's memory, and its table would be slow to make


class Tabular(Protocol):
    """The fields of a `Summary`."""

    mean: Tree
    variance: Tree
    quantiles: dict[float, Tree]
    index: Any
    batch_shape: tuple[int, ...]
    functions: dict[str, Any]
    names: Sequence[str] | None
    probabilities: Tensor | None


def frame(summary: Tabular, name: str, named: bool) -> "pd.DataFrame":
    """`Summary.to_frame` of the first run."""
    import pandas as pd

    lead = len(summary.batch_shape) + 1
    if not named:
        return pd.DataFrame(_columns(summary, _by_position(summary.mean, name, lead)), index=summary.index)
    columns = _columns(summary, named_entries(summary, name))
    if summary.probabilities is not None:
        for k, values in enumerate(first_run(summary, summary.probabilities)):
            columns[summary.names[k] if summary.names and _names_regimes(summary) else f"regime {k}", "probability"] = (
                values
            )
    taken = {entry for entry, _ in columns}
    for key, part in summary.functions.items():
        own = f"function {key}" if key in taken else key
        columns |= _columns(part, by_field(part.mean, own, lead, f"{own}."))
    return pd.DataFrame(columns, index=summary.index)


def to_show(summary: Tabular) -> "pd.DataFrame | None":
    """The table that a summary prints, if it has one of a sensible size."""
    means = leaves([summary.mean, *(part.mean for part in summary.functions.values())])
    width = sum(leaf.shape[len(summary.batch_shape) + 1 :].numel() for leaf in means)
    if width > _MOST_ENTRIES_SHOWN or not means[0].numel() or not has_values(means[0]):
        return None
    return frame(summary, "state", named=True)


def extent(summary: Tabular) -> str:
    """Its steps, dates and batch, in words."""
    shape = summary.batch_shape
    steps = leaves(summary.mean)[0].shape[len(shape)]
    dates = f", {label(summary.index[0])} to {label(summary.index[-1])}" if summary.index is not None and steps else ""
    batch = f", in a batch of {list(shape)} (showing the first run)" if shape else ""
    return f"{steps:,} step{'s' * (steps != 1)}{dates}{batch}"


def first_run(summary: Tabular, tree: Tree) -> list[np.ndarray]:
    """Each entry's series `[T]` in the first run."""
    first = (0,) * len(summary.batch_shape)
    return [series for leaf in leaves(tree) for series in as_numpy(leaf[first][..., None].flatten(1)).T]


def named_entries(summary: Tabular, name: str) -> list[str]:
    """The summary's own `names`, or else those of `by_field`."""
    labels = by_field(summary.mean, name, len(summary.batch_shape) + 1)
    names = summary.names
    if names is None or _names_regimes(summary):
        return labels
    if isinstance(names, str) or not len(names) == len(set(names)) == len(labels):
        warn(f"state_names={names!r} is not used. Make it a list with a different name for each of {labels}.")
        return labels
    return [str(each) for each in names]


def by_field(tree: Tree, name: str, lead: int, prefix: str = "") -> list[str]:
    """A name for each entry, such as `auxiliary.regime` or `linear[0]`. The leaves have `lead` more dimensions."""
    fields = tree._asdict() if hasattr(tree, "_fields") else tree
    if not isinstance(fields, Mapping):
        return _by_position(tree, name, lead)
    return [each for key, part in fields.items() for each in by_field(part, f"{prefix}{key}", lead, f"{prefix}{key}.")]


def _by_position(tree: Tree, name: str, lead: int) -> list[str]:
    """Only a flat named tuple's fields count as names here."""
    count = len(leaves(tree))
    fields = getattr(tree, "_fields", ())
    parts = fields if len(fields) == count else [name + f" {n}" * (count > 1) for n in range(count)]
    pairs = zip(parts, leaves(tree), strict=True)
    return [each for part, leaf in pairs for each in entry_labels(part, leaf.shape[lead:])]


def _names_regimes(summary: Tabular) -> bool:
    """Whether the state is one number, and `names` are those of its values."""
    names = summary.names
    if names is None or isinstance(names, str) or not isinstance(summary.mean, Tensor):
        return False
    count = len(names) if summary.probabilities is None else summary.probabilities.shape[-1]
    return summary.mean.ndim == len(summary.batch_shape) + 1 and len(set(names)) == len(names) == count > 1


def _columns(summary: Tabular, labels: list[str]) -> dict[tuple[str, str], np.ndarray]:
    statistics = {"mean": summary.mean, "sd": tree_map(torch.sqrt, summary.variance)}
    statistics |= {f"{100 * level:g}%": values for level, values in summary.quantiles.items()}
    series = {statistic: first_run(summary, tree) for statistic, tree in statistics.items()}
    return {(entry, statistic): series[statistic][i] for i, entry in enumerate(labels) for statistic in series}
