"""Turns a call's data, parameters and inputs into one flat batch of runs."""

import math
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.errors import check_choice, check_count, check_memory, warn
from torchsmc.params import describe
from torchsmc.probe import Layout, probe
from torchsmc.step import Step
from torchsmc.trees import Tree, tree_map

if TYPE_CHECKING:
    from torchsmc.model import Model

_SERIES_INSPECTED, _STEPS_INSPECTED = 16, 200


class Row(NamedTuple):
    """The data of each step, `[runs or 1, T, ...]`. NaN marks what is missing."""

    y: Tensor
    previous: Tensor
    t: Tensor
    input: Tensor

    def step(self) -> Step:
        """What the model is shown."""
        return Step.after(self.previous, self.t, self.input)


@dataclass
class Batch:
    """A call's arguments with their batch dimensions flattened into one, of size `runs` or 1."""

    shape: tuple[int, ...]
    rows: Row
    params: dict[str, Tensor]
    """Every `Param` of the model, `[runs or 1, *shape]`."""
    layout: Layout
    index: Any
    """The data's own dates, if it came from pandas."""
    columns: dict[str, list[str]] = field(default_factory=dict)
    """The column names of "y" and of "inputs", if they came as data frames."""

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
        return replace(self, rows=rows, index=None if self.index is None else self.index[start:stop])

    def unflatten(self, tree: Tree) -> Tree:
        """`[runs, ...]` as `[*batch, ...]`."""
        return tree_map(lambda leaf: leaf.reshape(self.shape + leaf.shape[1:]), tree)

    def describe_run(self, run: int) -> str:
        """One run's parameter values and place in the batch, for messages."""
        values = ", ".join(f"{name}={describe(value[run % len(value)])}" for name, value in self.params.items())
        place = f" in run {list(map(int, np.unravel_index(run, self.shape)))} of the batch" if self.shape else ""
        return f"{place} with {values}" if values else place

    def describe_time(self, position: int) -> str:
        """A step's index and date, for messages."""
        date = "" if self.index is None else f" ({str(self.index[position]).removesuffix(' 00:00:00')})"
        return f"t={int(self.rows.t[0, position])}{date}"


def as_tensor(name: str, value: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Numbers from a tensor, array, list, pandas or polars object; masked entries and nulls become NaN."""
    if isinstance(value, list | tuple) and value and all(isinstance(item, Tensor) for item in value):
        value = torch.stack(list(value))
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must hold real numbers, not complex ones.")
        return value.to(device, dtype)
    try:
        if _is_pandas(value):
            kinds = {each.kind for each in (value.dtypes if value.ndim == 2 else [value.dtype])}
            array = value.to_numpy(dtype=np.float64, na_value=np.nan) if not kinds & set("Mmc") else None
        else:
            array = value.to_numpy() if hasattr(value, "to_numpy") else np.asanyarray(value)
            array = None if array.dtype.kind in "MmcUS" else np.ma.filled(array.astype(np.float64, copy=False), np.nan)
        if array is None:
            raise TypeError("it holds text, dates or complex numbers")
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a rectangular array of real numbers ({error}). Keep dates in the index, pad series of "
            "unequal length with NaN, and read files with torchsmc.data.read_series."
        ) from error
    return torch.from_numpy(np.array(array, order="C")).to(device, dtype)


def make_batch(
    model: "Model",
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
) -> Batch:
    """Check and flatten the arguments of a call.

    Args:
        first: the time index of the first row.
        previous: the observation before it, `[*batch, *observation]`.
        at_least: a batch shape to broadcast with.
        steps: with `y=None`, make this many missing rows.
    """
    dtype, device = dtype or model.dtype, model.device
    given, given_lead, first_input = (None, 0, None) if inputs is None else _read_inputs(model, inputs, dtype)
    layout = probe(model, first_input)
    index = y.index if _is_pandas(y) else None
    columns = {k: list(map(str, v.columns)) for k, v in (("y", y), ("inputs", inputs)) if hasattr(v, "columns")}
    if steps is None:
        y = _read_observations(model, y, layout, dtype)
    else:
        y = torch.full((steps, *layout.observation), math.nan, dtype=dtype, device=device)
    y_lead = y.ndim - len(layout.observation) - 1
    steps = y.shape[y_lead]
    if given is None:
        given = y.new_zeros((steps, 0))
    elif given.shape[given_lead] != steps:
        raise ValueError(
            f"inputs has shape {tuple(given.shape)}, so {given.shape[given_lead]} rows, but there are {steps} steps. "
            "Give one row a step: [T], [T, columns] or [*batch, T, columns]."
        )
    elif index is not None and _is_pandas(inputs) and not index.equals(inputs.index):
        raise ValueError("y and inputs have different indexes. Align them first, with inputs.reindex(y.index).")
    values, leads = _read_params(model, params, dtype)
    shapes = {"y": y.shape[:y_lead], "inputs": given.shape[:given_lead], "the state": at_least}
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
    rows = Row(y, shifted.narrow(1, 0, steps), t, flat(given, given_lead))
    values = {name: flat(value, leads.get(name, 0)) for name, value in values.items()}
    return Batch(shape, rows, values, layout, index, columns)


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, which have shapes only."""
    return not tensor.is_meta and type(tensor).__name__ != "FakeTensor"


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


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


def _read_inputs(model: "Model", inputs: Any, dtype: torch.dtype) -> tuple[Tensor, int, Tensor]:
    """The inputs, the number of their batch dimensions, and a row for the probe."""
    given = as_tensor("inputs", inputs, dtype, model.device)
    if given.ndim == 0:
        raise ValueError("inputs needs one row a step: [T], [T, columns] or [*batch, T, columns].")
    if has_values(given) and not given.isfinite().all():
        place = (~given.isfinite()).nonzero()[0].tolist()
        raise ValueError(f"inputs{place} is missing or infinite. Only y may have gaps: fill this entry in.")
    lead = max(given.ndim - 2, 0)
    row = given.flatten(0, lead)[0] if given.numel() else given.new_zeros(given.shape[lead + 1 :])
    return given, lead, row.detach().to(model.dtype)


def _read_observations(model: "Model", data: Any, layout: Layout, dtype: torch.dtype) -> Tensor:
    place = (data.dtype, data.device) if isinstance(data, Tensor) else (torch.float64, torch.device("cpu"))
    y, event = as_tensor("y", data, *place), layout.observation  # with all its digits, until they are inspected
    if _is_pandas(data) and data.index.dtype.kind == "M" and not data.index.is_monotonic_increasing:
        raise ValueError("The dates of y are not in increasing order. Pass y.sort_index().")
    if hasattr(data, "columns") and not event:  # a table's rows are always times
        if y.shape[1] > 1 and len(y) > 10 and has_values(y) and (counting := (y.diff(dim=0) == 1).all(0)).any():
            name = data.columns[int(counting.int().argmax())]
            warn(f"The column {name!r} counts up by one, but is read as a series. If it is time, make it the index.")
        y = y[:, 0] if y.shape[1] == 1 else y.T
    elif not event and y.ndim > 1 and y.shape[-1] == 1 and y.shape[-2] > 20:
        warn(
            f"y has shape {tuple(y.shape)} and the model's observation is a scalar, so this is read as "
            f"{y.shape[-2]} series of one step each. For one series, pass y[..., 0]."
        )
    if y.ndim <= len(event) or y.shape[y.ndim - len(event) :] != event:
        wanted = ", ".join(["*batch", "T", *map(str, event)])
        raise ValueError(f"y has shape {tuple(y.shape)}, but {type(model).__name__} needs [{wanted}].")
    given, y = y, y.to(model.device, dtype)
    if not has_values(y):
        return y
    if not math.isfinite((plain := y.detach()).sum()):
        if y.isinf().any():
            raise ValueError(
                f"y{y.isinf().nonzero()[0].tolist()} is infinite in {dtype}. Correct it, or mark it missing with NaN."
            )
        missing = y.isnan().flatten(-len(event)) if event else None
        if missing is not None and not layout.partial_rows and (missing.any(-1) & ~missing.all(-1)).any():
            raise ValueError(
                f"Some rows of y are partly missing, which {type(model).__name__}'s observation law cannot integrate "
                "out. Use independent components or a MultivariateNormal, or mark the whole row missing."
            )
    if dtype == torch.float32:
        _check_resolution(given.detach().movedim(-len(event) - 1, -1))
    model.check_data(plain)
    return y


def _check_resolution(time_last: Tensor) -> None:
    """Float32 has seven digits, and a filter needs about three of them for the noise."""
    rows = time_last.reshape(math.prod(time_last.shape[:-1]), time_last.shape[-1])[:_SERIES_INSPECTED]
    for row in rows.to("cpu", torch.float64).numpy():
        values = row[~np.isnan(row)][:_STEPS_INSPECTED]
        changes, level = np.abs(values[1:] - values[:-1]), np.abs(values[1:])
        usable = (changes > 0) | (level > 1e5)  # up there, a repeated value may be a change that was rounded away
        if (count := usable.sum()) >= 4 and (usable & (changes < 1e-4 * level)).sum() > 0.75 * count:
            warn(
                "The level of y dwarfs its changes, which float32 can barely tell apart. "
                "Call model.double(), or subtract the level."
            )
            return


def _read_params(
    model: "Model", params: Mapping[str, Any] | None, dtype: torch.dtype
) -> tuple[dict[str, Tensor], dict[str, int]]:
    values = _stored_values(model, dtype)
    leads: dict[str, int] = {}
    if params is None:
        return values, leads
    if not hasattr(params, "items"):
        raise TypeError(f"params must map parameter names to values, not be a {type(params).__name__}.")
    declared = model.declared_params()
    for name, given in params.items():
        param = declared[check_choice("parameter", name, declared)]
        value, shape = as_tensor(f"params[{name!r}]", given, dtype, model.device), param.value.shape
        lead = value.ndim - len(shape)
        if lead < 0 or value.shape[lead:] != shape:
            raise ValueError(f"params[{name!r}] has shape {tuple(value.shape)}; it must end in {tuple(shape)}.")
        if has_values(value) and not (allowed := param.allows(value.detach())).all():
            raise ValueError(
                f"params[{name!r}] holds {describe(value[~allowed][0])}, outside its constraint, {param.constraint}."
            )
        values[name], leads[name] = value, lead
    return values, leads


_last_values: "weakref.WeakKeyDictionary[Model, tuple[Any, dict[str, Tensor]]]" = weakref.WeakKeyDictionary()


def _stored_values(model: "Model", dtype: torch.dtype) -> dict[str, Tensor]:
    """`model.param_values`, which costs as much as a short filter, remembered while the stored bytes stay the same."""
    if torch.is_grad_enabled() or model.device.type != "cpu" or not has_values(model._anchor):
        return model.param_values(dtype)
    pairs = [(owner._declared[name], owner._stored(name)) for owner, name in model._owners().values()]
    key = dtype, [(p, p.value.numpy().tobytes(), stored.numpy(force=True).tobytes()) for p, stored in pairs]
    last = _last_values.get(model)
    if last is None or last[0] != key:
        last = _last_values[model] = key, {name: value.clone() for name, value in model.param_values(dtype).items()}
    return dict(last[1])
