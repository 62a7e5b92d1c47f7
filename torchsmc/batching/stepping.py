"""Turns the data of one step into a series of length one."""

from typing import Any

from torch import Tensor

from torchsmc.batching import labels
from torchsmc.batching.reading import as_fields, as_tensor
from torchsmc.batching.recognition import lead_of, recognise
from torchsmc.definition import Definition
from torchsmc.support.trees import Tree, tree_map


def as_series(model: Definition, y: Any, inputs: Any, like: Tree) -> tuple[Any, Any]:
    """`y` and `inputs` with a time dimension, and with the labels that they had. `like` is as for `recognise`."""
    layout, given = recognise(model, y, inputs, like=like, lead=None)
    if given is not None:
        inputs = _with_time("inputs", inputs, given.values, len(given.lead))
    is_real = layout.form is None or layout.form.is_real
    values = as_tensor("y", y) if is_real else as_fields("y", y)
    return _with_time("y", y, values, len(lead_of(values, layout) or ())), inputs


def _with_time(name: str, value: Any, values: Tree, batch: int) -> Any:
    series = tree_map(lambda leaf: leaf.unsqueeze(min(batch, leaf.ndim)), values)
    return labels.one_step(name, value, series) if isinstance(series, Tensor) else series
