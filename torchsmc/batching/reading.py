"""Reads and checks a call's observations, inputs and parameter values."""

import functools
import math
import weakref
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.batching.containers import integer_dtype, integers_in, numbers_in, unmasked
from torchsmc.batching.labels import Labelled
from torchsmc.batching.probe import Layout
from torchsmc.definition import Definition, prototype, slots
from torchsmc.errors import check_choice, warn
from torchsmc.params import describe
from torchsmc.support.forms import Form, fields_of
from torchsmc.support.host import converted
from torchsmc.support.tensors import as_numpy, at_least_single, has_values
from torchsmc.support.transforms import under_func
from torchsmc.support.trees import Tree, like_tuple, tree_map

_SERIES_INSPECTED = 16
_STEPS_INSPECTED = 200
_LARGEST_INPUT = 2**53  # compiled kernels are handed their rows in float64


def as_tensor(name: str, value: Any, dtype: torch.dtype | None = None, device: torch.device | None = None) -> Tensor:
    """Numbers from a tensor, array, list, pandas, polars or xarray object; masked entries and nulls become NaN."""
    try:
        numbers = numbers_in(value.values if isinstance(value, Labelled) else value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a rectangular array of real numbers ({error}). Keep dates in the index, pad series of "
            "unequal length with NaN, and read files with torchsmc.data.read_series."
        ) from error
    if not isinstance(numbers, Tensor):
        numbers = torch.from_numpy(np.array(numbers, order="C"))
    if numbers.is_complex():
        raise TypeError(f"{name} must hold real numbers, not complex ones.")
    return converted(numbers, device, dtype)


def as_fields(name: str, value: Any) -> Tree:
    """The numbers of an array, or of each field of a dict or a named tuple. Integers with no gaps stay integers."""
    fields = fields_of(value)
    if fields is None:
        whole = integers_in(value.values if isinstance(value, Labelled) else value)
        return as_tensor(name, value) if whole is None else whole
    if not fields:
        raise ValueError(f"{name} has no fields. Give it one, or leave it out.")
    return _with_fields(value, {key: as_fields(f"{name}[{key!r}]", field) for key, field in fields.items()})


def integer_dtypes(value: Any, otherwise: torch.dtype | None = None) -> Tree:
    """The dtype of an array of integers, or of each such field."""
    fields = fields_of(value)
    if fields is None:
        return integer_dtype(value.values if isinstance(value, Labelled) else value) or otherwise
    return _with_fields(value, {key: integer_dtypes(field, otherwise) for key, field in fields.items()})


def _with_fields(like: Any, fields: dict[Any, Any]) -> Tree:
    return like_tuple(like, fields.values()) if isinstance(like, tuple) else fields


def as_params(params: Any) -> dict[str, Any]:
    """The `params=` of a call as a dict. A pandas series or frame maps names to values too."""
    if params is not None and not hasattr(params, "items"):
        raise TypeError(f"params must map parameter names to values, not be a {type(params).__name__}.")
    return {} if params is None else dict(params.items())


def read_inputs(values: Tree, dtypes: Tree, dtype: torch.dtype, device: torch.device) -> Tree:
    """The inputs with their reals in `dtype`, and their integers in `dtypes`."""

    def read(leaf: Tensor, own: torch.dtype) -> Tensor:
        if own.is_floating_point:
            leaf = converted(leaf, device, dtype)
        if has_values(leaf) and leaf.is_floating_point() and not leaf.isfinite().all():
            place = (~leaf.isfinite()).nonzero()[0].tolist()
            raise ValueError(f"inputs{place} is missing or infinite. Only y may have gaps: fill this entry in.")
        if has_values(leaf) and own == torch.int64 and (leaf.abs() > _LARGEST_INPUT).any():
            raise ValueError("inputs has an integer beyond 2**53, which would lose digits. Subtract an origin from it.")
        return leaf if own.is_floating_point else leaf.to(device, own)

    return tree_map(read, values, dtypes)


def read_observations(model: Definition, data: Any, layout: Layout, dtype: torch.dtype) -> Tensor:
    """`y` as `[*batch, T, *observation]`."""
    if layout.form is not None and not layout.form.is_real:
        return _read_packed(model, data, layout, layout.form, dtype)
    data = unmasked(data)
    place = (data.dtype, data.device) if isinstance(data, Tensor) else (torch.float64, torch.device("cpu"))
    y = as_tensor("y", data, *place)  # with all its digits, until they are inspected
    event = layout.observation
    if hasattr(data, "columns") and not event:  # a table's rows are always times
        if y.shape[1] > 1 and len(y) > 10 and has_values(y) and (counting := (y.diff(dim=0) == 1).all(0)).any():
            name = data.columns[int(counting.int().argmax())]
            warn(f"The column {name!r} counts up by one, but is read as a series. If it is time, make it the index.")
        y = y[:, 0] if y.shape[1] == 1 else y.T
    elif not event and y.ndim > 1 and y.shape[-1] == 1 and y.shape[-2] > 20 and not isinstance(data, Labelled):
        warn(
            f"y has shape {tuple(y.shape)} and the model's observation is a scalar, so this is read as "
            f"{y.shape[-2]} series of one step each. For one series, pass y[..., 0]."
        )
    if y.ndim <= len(event) or y.shape[y.ndim - len(event) :] != event:
        wanted = ", ".join(["*batch", "T", *map(str, event)])
        raise ValueError(f"y has shape {tuple(y.shape)}, but {type(model).__name__} needs [{wanted}].")
    given = y
    y = converted(y, model.device, dtype if layout.form is None else at_least_single(dtype))
    if not has_values(y):
        return y
    plain = y.detach()
    _check_gaps(model, plain, layout)
    if dtype == torch.float32 and not under_func():
        _check_resolution(given, time=-len(event) - 1)
    model.check_data(plain)
    return y


def _read_packed(model: Definition, data: Any, layout: Layout, form: Form, dtype: torch.dtype) -> Tensor:
    values = as_fields("y", data)
    if hasattr(data, "columns") and not form.parts and not form.example.ndim:
        values = values[:, 0] if values.shape[1] == 1 else values.T
    leads = set(_checked_leads("y", values, form))
    if len(leads) > 1:
        raise ValueError(f"The fields of y must all begin with the same [*batch, T], not with {sorted(leads)}.")
    y = form.pack(values, dtype).to(model.device)
    if has_values(y):
        _check_gaps(model, y.detach(), layout)
        model.check_data(tree_map(Tensor.detach, values))
    return y


def _checked_leads(name: str, values: Tree, form: Form) -> Iterator[tuple[int, ...]]:
    """The `[*batch, T]` of each field, once it is seen to be like that of the form."""
    fields = fields_of(values) or {}
    if fields.keys() != form.parts.keys():
        raise ValueError(f"{name} has the fields {list(fields)}, and must have {list(form.parts)}, as it had before.")
    for key, part in form.parts.items():
        yield from _checked_leads(f"{name}[{key!r}]", fields[key], part)
    if fields:
        return
    like = form.example
    lead = values.ndim - like.ndim
    if lead < 1 or values.shape[lead:] != like.shape:
        wanted = ", ".join(["*batch", "T", *map(str, like.shape)])
        raise ValueError(f"{name} has shape {tuple(values.shape)}, and must be [{wanted}].")
    if not form.holds(values):
        raise ValueError(f"{name} is read as {like.dtype}, which cannot hold these values. Keep to one dtype.")
    yield tuple(values.shape[:lead])


def _check_gaps(model: Definition, y: Tensor, layout: Layout) -> None:
    if math.isfinite(y.sum()):
        return
    if y.isinf().any():
        raise ValueError(
            f"y{y.isinf().nonzero()[0].tolist()} is infinite in {y.dtype}. Correct it, or mark it missing with NaN."
        )
    if _splits_a_row(y, len(layout.observation), layout.form, layout.partial_rows):
        fix = "Use independent components or a MultivariateNormal, or mark the whole row missing."
        if layout.form is not None and layout.form.parts:
            fix = "Give each field a law or a function of its own, or mark the whole row missing: mask its integers."
        raise ValueError(
            f"Some rows of y are partly missing, which {type(model).__name__}'s observation law cannot integrate "
            f"out. {fix}"
        )


def _splits_a_row(y: Tensor, rank: int, form: Form | None, allowed: Tree) -> bool:
    """Whether part of what one law covers is missing, where that is not `allowed`."""
    if form is not None and isinstance(allowed, dict):
        parts = ((piece, form.parts[name], allowed[name]) for name, piece in form.split(y).items())
        return any(_splits_a_row(piece, len(part.shape), part, each) for piece, part, each in parts)
    if allowed or not rank:
        return False
    missing = y.isnan().flatten(-rank)
    return bool((missing.any(-1) & ~missing.all(-1)).any())


def _check_resolution(y: Tensor, time: int) -> None:
    """Float32 has seven digits, and a filter needs about three of them for the noise."""
    time_last = as_numpy(y).swapaxes(time, -1)
    rows = time_last.reshape(math.prod(time_last.shape[:-1]), time_last.shape[-1])[:_SERIES_INSPECTED]
    if any(_is_too_level(row[row == row][:_STEPS_INSPECTED].tobytes(), row.dtype) for row in rows):
        warn(
            "The level of y dwarfs its changes, which float32 can barely tell apart. "
            "Call model.double(), or subtract the level."
        )


@functools.lru_cache(_SERIES_INSPECTED)
def _is_too_level(series: bytes, dtype: np.dtype) -> bool:
    """It takes bytes so that a loop over one data set pays only once."""
    values = np.frombuffer(series, dtype).astype(np.float64)
    changes = np.abs(values[1:] - values[:-1])
    level = np.abs(values[1:])
    usable = (changes > 0) | (level > 1e5)  # up there, a repeated value may be a change that was rounded away
    count = usable.sum()
    return bool(count >= 4 and (usable & (changes < 1e-4 * level)).sum() > 0.75 * count)


def read_params(
    model: Definition, params: Mapping[str, Any] | None, dtype: torch.dtype
) -> tuple[dict[str, Tensor], dict[str, int]]:
    """The value of every `Param`, and the number of batch dimensions of those that were given."""
    values = _stored_values(model, dtype)
    leads: dict[str, int] = {}
    if params is None:
        return values, leads
    declared = model.declared_params()
    for name, given in as_params(params).items():
        param = declared[check_choice("parameter", name, declared)]
        value = as_tensor(f"params[{name!r}]", given, dtype, model.device)
        shape = param.value.shape
        lead = value.ndim - len(shape)
        if lead < 0 or value.shape[lead:] != shape:
            raise ValueError(f"params[{name!r}] has shape {tuple(value.shape)}; it must end in {tuple(shape)}.")
        if has_values(value) and not (allowed := param.allows(value.detach())).all():
            raise ValueError(
                f"params[{name!r}] holds {describe(value[~allowed][0])}, outside its constraint, {param.constraint}."
            )
        values[name] = value
        leads[name] = lead
    return values, leads


_last_values: "weakref.WeakKeyDictionary[Definition, tuple[Any, dict[str, Tensor]]]" = weakref.WeakKeyDictionary()


def _stored_values(model: Definition, dtype: torch.dtype) -> dict[str, Tensor]:
    """`model.param_values`, which costs as much as a short filter, remembered while the stored bytes stay the same."""
    if torch.is_grad_enabled() or model.device.type != "cpu" or not has_values(prototype(model)):
        return model.param_values(dtype)
    pairs = [(slot.param, slot.stored) for slot in slots(model).values()]
    key = dtype, [(p, p.value.numpy().tobytes(), as_numpy(stored).tobytes()) for p, stored in pairs]
    last = _last_values.get(model)
    if last is None or last[0] != key:
        last = _last_values[model] = key, {name: value.clone() for name, value in model.param_values(dtype).items()}
    return dict(last[1])
