"""Reads and checks a call's observations, inputs and parameter values."""

import functools
import math
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.batching.containers import numbers_in, unmasked
from torchsmc.batching.labels import Labelled
from torchsmc.batching.probe import Layout
from torchsmc.definition import Definition, prototype, slots
from torchsmc.errors import check_choice, warn
from torchsmc.params import describe
from torchsmc.support.tensors import has_values
from torchsmc.support.transforms import under_func

_SERIES_INSPECTED = 16
_STEPS_INSPECTED = 200


def as_tensor(name: str, value: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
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
    return numbers.to(device, dtype)


def as_params(params: Any) -> dict[str, Any]:
    """The `params=` of a call as a dict. A pandas series or frame maps names to values too."""
    if params is not None and not hasattr(params, "items"):
        raise TypeError(f"params must map parameter names to values, not be a {type(params).__name__}.")
    return {} if params is None else dict(params.items())


def read_inputs(model: Definition, inputs: Any, dtype: torch.dtype) -> tuple[Tensor, int, Tensor]:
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


def read_observations(model: Definition, data: Any, layout: Layout, dtype: torch.dtype) -> Tensor:
    """`y` as `[*batch, T, *observation]`."""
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
    y = y.to(model.device, dtype)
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
    if dtype == torch.float32 and not under_func():
        _check_resolution(given, time=-len(event) - 1)
    model.check_data(plain)
    return y


def _check_resolution(y: Tensor, time: int) -> None:
    """Float32 has seven digits, and a filter needs about three of them for the noise."""
    time_last = (y.float() if y.dtype == torch.bfloat16 else y).numpy(force=True).swapaxes(time, -1)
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
    key = dtype, [(p, p.value.numpy().tobytes(), stored.numpy(force=True).tobytes()) for p, stored in pairs]
    last = _last_values.get(model)
    if last is None or last[0] != key:
        last = _last_values[model] = key, {name: value.clone() for name, value in model.param_values(dtype).items()}
    return dict(last[1])
