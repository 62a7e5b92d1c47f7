"""Takes the numbers out of whatever holds them. However the holder marks an entry as missing, it becomes NaN."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor

from torchsmc.batching.times import is_dated

_PLAIN_NUMBERS = {float, int, bool, np.float64, np.float32, np.int64}
_SMALL_INTEGERS = {name: getattr(torch, name) for name in ("bool", "uint8", "int8", "int16", "int32")}


def is_pandas(value: Any) -> bool:
    """Whether this is a pandas series or frame, without importing pandas."""
    return hasattr(value, "iloc")


def is_xarray(value: Any) -> bool:
    """Whether this is an xarray `DataArray`."""
    return hasattr(value, "coords") and hasattr(value, "get_axis_num")


def with_dates_as_index(value: Any) -> Any:
    """A polars frame that has a column of dates as a pandas frame on those dates, and anything else as it is."""
    if not (type(value).__module__.startswith("polars") and hasattr(value, "get_columns") and value.width > 1):
        return value
    for column in value.get_columns():
        if column.dtype.is_numeric() or column.dtype.is_nested():
            continue
        import pandas as pd

        index = pd.Index(column.to_numpy())
        if zone := getattr(column.dtype, "time_zone", None):
            index = index.tz_localize("UTC").tz_convert(zone)
        if column.dtype.is_temporal() or is_dated(index):
            others = {other.name: other.to_numpy() for other in value.drop(column.name).get_columns()}
            return pd.DataFrame(others, index.rename(column.name))
    return value


def unmasked(value: Any) -> Any:
    """A masked tensor as an ordinary one with NaN, and anything else as it is."""
    if not isinstance(value, MaskedTensor):
        return value
    data = value.get_data().to_dense()
    return torch.where(value.get_mask().to_dense(), data if data.is_floating_point() else data.double(), math.nan)


def numbers_in(value: Any) -> np.ndarray | Tensor:
    """A tensor if `value` holds any, so that gradients pass, and otherwise a float64 array."""
    if isinstance(value, Tensor):
        return unmasked(value)
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return _stacked(value)
    value = with_dates_as_index(value)
    if is_pandas(value):
        kinds = {each.kind for each in (value.dtypes if value.ndim == 2 else [value.dtype])}
        _check_kinds(kinds & set("Mmc"))
        if "O" not in kinds:
            return value.to_numpy(dtype=np.float64, na_value=np.nan)
        value = value.to_numpy(dtype=object)
    array = np.asanyarray(value.to_numpy() if hasattr(value, "to_numpy") and not hasattr(value, "__array__") else value)
    _check_kinds({array.dtype.kind})
    if array.dtype.kind == "O":
        entries = [math.nan if _is_missing(entry) else entry for entry in array.ravel().tolist()]
        return np.array(entries, dtype=np.float64).reshape(array.shape)
    return np.ma.filled(array.astype(np.float64, copy=False), np.nan)


def integer_dtype(value: Any) -> torch.dtype | None:
    """The dtype of integers or booleans, and None for other numbers. Masked entries do not count."""
    if isinstance(value, Tensor):
        return None if value.is_floating_point() else value.dtype
    if isinstance(value, int):
        return torch.bool if isinstance(value, bool) else torch.int64
    if isinstance(value, list | tuple):
        found = {integer_dtype(item) for item in value if item is not None}
    elif is_pandas(value):
        found = {_integer_of(each) for each in (value.dtypes if value.ndim == 2 else [value.dtype])}
    else:
        return _integer_of(np.asarray(value).dtype)
    return None if None in found or not found else found.pop() if len(found) == 1 else torch.int64


def _integer_of(dtype: Any) -> torch.dtype | None:
    if dtype.kind not in "iub":
        return None
    return _SMALL_INTEGERS.get(dtype.name.lower(), torch.int64)


def integers_in(value: Any) -> Tensor | None:
    """Integers in their own dtype, with all their digits. None if they are not that, or have gaps."""
    if isinstance(value, MaskedTensor) or (dtype := integer_dtype(value)) is None:
        return None
    if isinstance(value, Tensor):
        return value
    if isinstance(value, list | tuple):
        try:
            numbers = numbers_in(value)
        except (TypeError, ValueError):  # whoever reads them as reals next will say what is wrong
            return None
        if isinstance(numbers, Tensor):
            return None if numbers.is_floating_point() else numbers
        if np.isnan(numbers).any():
            return None
    elif np.ma.is_masked(value):
        return None
    array = np.array(value, order="C")
    if array.dtype.kind not in "iub" or (array.dtype == np.uint64 and (array >= 2**63).any()):
        return None
    return torch.from_numpy(array if array.dtype.name in _SMALL_INTEGERS else array.astype(np.int64)).to(dtype)


def _stacked(items: Sequence[Any]) -> np.ndarray | Tensor:
    """NumPy would drop the masks of a list's items, so each is read by itself."""
    if set(map(type, items)) <= _PLAIN_NUMBERS:
        return np.array(items, dtype=np.float64)
    parts = [numbers_in(item) for item in items]
    if len({tuple(part.shape) for part in parts}) > 1:
        raise ValueError("its items differ in shape")
    device = next((part.device for part in parts if isinstance(part, Tensor)), None)
    if device is None:
        return np.array(parts)
    return torch.stack([part if isinstance(part, Tensor) else torch.tensor(part, device=device) for part in parts])


def _check_kinds(kinds: set[str]) -> None:
    if kinds & set("MmcUS"):
        raise TypeError("it holds text, dates or complex numbers")


def _is_missing(entry: Any) -> bool:
    return entry is None or entry is np.ma.masked or entry is getattr(sys.modules.get("pandas"), "NA", None)
