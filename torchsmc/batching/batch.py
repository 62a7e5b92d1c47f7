"""Turns a call's data, parameters and inputs into one flat batch of runs."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.batching import cautions, labels, shadow
from torchsmc.batching.chronology import Past
from torchsmc.batching.containers import with_dates_as_index
from torchsmc.batching.probe import Layout
from torchsmc.batching.reading import as_tensor, read_inputs, read_observations, read_params
from torchsmc.batching.recognition import Reading, recognise
from torchsmc.batching.times import Times
from torchsmc.definition import Definition
from torchsmc.errors import ModelError, check_count, check_memory, warn
from torchsmc.params import describe
from torchsmc.step import Step, step_type
from torchsmc.support.forms import Form
from torchsmc.support.indexes import label
from torchsmc.support.tensors import at_least_single, wide_dtype
from torchsmc.support.trees import Tree, leaves, tree_map


class Row(NamedTuple):
    """The data of each step, `[runs or 1, T, ...]`. NaN marks what is missing."""

    y: Tensor
    previous: Tensor
    t: Tensor
    input: Tree

    def step(self) -> Step:
        """What the model is shown."""
        return Step.after(self.previous, self.t, self.input)


@functools.lru_cache(64)
def _row_type(form: Form) -> type[Row]:
    """The class of the rows whose observations are packed in this form."""
    after = step_type(form).after
    return type("Row", (Row,), {"__slots__": (), "step": lambda row: after(row.previous, row.t, row.input)})


@dataclass
class Batch:
    """A call's arguments with their batch dimensions flattened into one, of size `runs` or 1."""

    shape: tuple[int, ...]
    rows: Row
    params: dict[str, Tensor]
    """Every `Param` of the model, `[runs or 1, *shape]`."""
    layout: Layout
    index: Any
    """The data's own labels for its rows, as a pandas index."""
    columns: dict[str, list[str]] = field(default_factory=dict)
    """The column names of "y" and of "inputs", and the names within parameters, where there are any."""
    learnt: tuple[str, ...] = ()
    """The parameters that the method integrates out, whose values here mean nothing."""
    times: Times | None = None
    """What the labels of `y`, or else of `inputs`, say of the time of each step."""

    @property
    def runs(self) -> int:
        """The number of independent runs."""
        return math.prod(self.shape)

    @property
    def steps(self) -> int:
        """The number of observations."""
        return self.rows.t.shape[1]

    def window(self, start: int, stop: int) -> "Batch":
        """The same runs over some of the steps."""
        rows = tree_map(lambda leaf: leaf[:, start:stop], self.rows)
        index = None if self.index is None else self.index[start:stop]
        times = None if self.times is None else replace(self.times, index=self.times.index[start:stop])
        return replace(self, rows=rows, index=index, times=times)

    def unflatten(self, tree: Tree) -> Tree:
        """`[runs, ...]` as `[*batch, ...]`."""
        return tree_map(lambda leaf: leaf.reshape(self.shape + leaf.shape[1:]), tree)

    def describe_run(self, run: int) -> str:
        """One run's parameter values and place in the batch, for messages."""
        known = {name: value for name, value in self.params.items() if name not in self.learnt}
        values = ", ".join(f"{name}={describe(value[run % len(value)])}" for name, value in known.items())
        place = f" in run {list(map(int, np.unravel_index(run, self.shape)))} of the batch" if self.shape else ""
        return f"{place} with {values}" if values else place

    def describe_time(self, position: int) -> str:
        """A step's index and date, for messages."""
        date = "" if self.index is None else f" ({label(self.index[position])})"
        return f"t={int(self.rows.t[0, position])}{date}"


def make_batch(
    model: Definition,
    y: Any,
    params: Mapping[str, Any] | None = None,
    inputs: Any = None,
    replicates: int | None = None,
    *,
    dtype: torch.dtype | None = None,
    first: int = 0,
    previous: Tensor | None = None,
    at_least: tuple[int, ...] = (),
    steps: int | None = None,
    past: Past | None = None,
    like: Tree = None,
) -> Batch:
    """Check and flatten the arguments of a call.

    Args:
        first: the time index of the first row.
        previous: the observation before it, `[*batch, *observation]`.
        at_least: a batch shape to broadcast with.
        steps: with `y=None`, make this many missing rows.
        past: the times of the steps before the first row.
        like: the `Layout.example` of the call that this one continues.
    """
    dtype = dtype or model.dtype
    device = model.device
    data = with_dates_as_index(y)
    inputs = with_dates_as_index(inputs)
    layout, reading = recognise(model, data, inputs, like=like, lead=(*at_least, steps or 0))
    if steps is None:
        y = read_observations(model, data, layout, dtype)
    else:
        stored = dtype if layout.form is None else at_least_single(dtype)
        y = torch.full((steps, *layout.observation), math.nan, dtype=stored, device=device)
    y_lead = y.ndim - len(layout.observation) - 1
    steps = y.shape[y_lead]
    given = y.new_zeros((steps, 0)) if reading is None else read_inputs(reading.values, reading.dtypes, dtype, device)
    given_lead = 0 if reading is None else len(reading.lead) - 1
    values, leads = read_params(model, params, dtype)
    index, times, columns = _read_labels(data, inputs, params, layout, reading, past)
    shapes = {"y": y.shape[:y_lead], "inputs": () if reading is None else reading.lead[:-1], "the state": at_least}
    shape = _common_shape(shapes | {name: values[name].shape[:lead] for name, lead in leads.items()})
    if replicates is not None:
        shape = (check_count("replicates", replicates), *shape)

    check_memory(
        math.prod(shape) * (steps + 8) * 8, "The results of this batch", "Run fewer series or replicates at once."
    )

    def flat(tensor: Tensor, lead: int) -> Tensor:
        if lead == 0:
            return tensor.unsqueeze(0)
        rest = tensor.shape[lead:]
        if tensor.shape[:lead].numel() == 1:
            return tensor.reshape((1, *rest))
        return tensor.expand(shape + rest).reshape((math.prod(shape), *rest))

    y = flat(y, y_lead)
    if previous is None:
        before = y.new_full((len(y), 1, *layout.observation), math.nan)
        shifted = torch.cat([before, y], 1)
    else:
        before = flat(previous.to(y), previous.ndim - len(layout.observation))[:, None]
        runs = max(len(y), len(before))
        shifted = torch.cat([part.expand(runs, *part.shape[1:]) for part in (before, y)], 1)
    t = torch.arange(first, first + steps, device=device).unsqueeze(0)
    given = tree_map(lambda leaf: flat(leaf, given_lead), given)
    if layout.form is None:
        rows = Row(y, shifted.narrow(1, 0, steps), t, given)
    else:  # these may be images, which are worth holding once
        rows = _row_type(layout.form)(shifted[: len(y), 1:], shifted.narrow(1, 0, steps), t, given)
    values = {name: flat(value, leads.get(name, 0)) for name, value in values.items()}
    batch = Batch(shape, rows, values, layout, index, columns, times=times)
    _caution(model, batch, inputs, first, simulated=data is None)
    return batch


def _caution(model: Definition, batch: Batch, inputs: Any, first: int, simulated: bool) -> None:
    """Speak up where the model would make something else of these data than the caller expects."""
    layout, rows = batch.layout, batch.rows
    if layout.traits.natures["observation"].only_sampled and not simulated:
        raise ModelError(
            f"{type(model).__name__}.observation {layout.traits.natures['observation'].without_density}. Filtering "
            "needs its density, so use invertible transforms, or put the draw in the state and observe it with noise."
        )
    if inputs is not None and any(leaf.numel() for leaf in leaves(rows.input)):
        cautions.check_inputs_are_read(model, layout)
    if (position := cautions.gap_read_as_zero(layout, rows.previous, rows.y, first > 0, simulated)) is not None:
        warn(
            f"{type(model).__name__} reads step.y_prev, which is zero at {batch.describe_time(position)} because the "
            "observation before it is missing. Handle that case with torch.where(step.has_y_prev, ...), or keep the "
            "lagged value in the state, where it is integrated out."
        )
    if rows.y.dtype == model.dtype == torch.float32 and batch.steps:
        shadow.check(model, layout, shadow.Setting(batch.params, _first_series(inputs, rows.input), first))


def _first_series(inputs: Any, rounded: Tree) -> Tree:
    """The first run's inputs `[T, ...]`, with all their digits."""
    is_usual = isinstance(rounded, Tensor) and rounded.is_floating_point() and rounded.ndim <= 3
    if inputs is None or not is_usual or not rounded.numel():
        return tree_map(lambda leaf: leaf[0], rounded)
    precise = as_tensor("inputs", inputs, wide_dtype(rounded.device), rounded.device)
    return precise.reshape(-1, *rounded.shape[1:])[0]


def _read_labels(
    y: Any, inputs: Any, params: Mapping[str, Any] | None, layout: Layout, given: Reading | None, past: Past | None
) -> tuple[Any, Times | None, labels.Names]:
    """A batch's `index`, `times` and `columns`, checked. `given` holds the numbers of `inputs`."""
    if params is None and not labels.may_have_labels(y, inputs):
        return None, None, {}
    form = layout.form
    rank = len(layout.observation) if form is None else tree_map(Tensor.dim, form.example)
    of_y = labels.labels_of("y", y, rank)
    lead = 0 if given is None else len(given.lead)
    of_inputs = labels.labels_of("inputs", inputs, given and tree_map(lambda leaf: leaf.ndim - lead, given.values))
    names = {name: each.columns for name, each in (("y", of_y), ("inputs", of_inputs)) if each.columns is not None}
    names |= labels.names_of_params(params)
    labels.check_param_names(names)
    if not (of_y.rows or of_inputs.rows):
        return None, None, names
    labels.check_same_index(y, inputs)
    by_step = None
    if given is not None:
        columns = [leaf.movedim(lead - 1, 0)[..., None].flatten(1) for leaf in leaves(given.values)]
        by_step = torch.cat(columns, 1)
    return *labels.checked_times(of_y, of_inputs, past, by_step), names


def _common_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    shapes = {name: tuple(shape) for name, shape in shapes.items() if shape}
    try:
        shape = np.broadcast_shapes(*shapes.values()) if shapes else ()
    except ValueError:
        listed = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
        raise ValueError(f"The batch shapes do not broadcast: {listed}. Add dimensions of size one.") from None
    if 0 in shape:
        raise ValueError(f"The batch is empty: its shape is {list(shape)}. Give at least one series.")
    return shape
