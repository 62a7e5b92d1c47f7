"""A posterior's contents as tensors and plain values, which load without running code."""

import collections
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsmc.batching.containers import integers_in, is_pandas, is_xarray, unmasked, with_dates_as_index
from torchsmc.batching.reading import as_tensor
from torchsmc.support.indexes import decode_index, encode_index


def encode(item: Any) -> Any:
    """Tensors, data of any accepted kind, and dicts and named tuples of them."""
    if item is None or type(item) is float:
        return item
    if isinstance(item, Tensor):
        return unmasked(item).detach().cpu().clone()
    if isinstance(item, Mapping):
        return {"kind": "dict", "items": {name: encode(value) for name, value in item.items()}}
    if hasattr(item, "_fields"):
        return {"kind": "named tuple", "name": type(item).__name__, "items": encode(item._asdict())}
    if isinstance(item, tuple) and all(isinstance(part, Tensor) for part in item):
        return {"kind": "tuple", "items": [encode(part) for part in item]}
    item = item.to_series() if is_xarray(item) and item.ndim == 1 and item.indexes else with_dates_as_index(item)
    whole = integers_in(item)
    values = (as_tensor("y", item, torch.float64, torch.device("cpu")) if whole is None else whole).detach().cpu()
    index = encode_index(item.index) if is_pandas(item) else None
    if hasattr(item, "columns"):
        return {"kind": "table", "values": values, "index": index, "columns": list(map(str, item.columns))}
    if index is not None:
        name = None if item.name is None else str(item.name)
        return {"kind": "series", "values": values, "index": index, "name": name}
    return values


def decode(item: Any) -> Any:
    """The inverse of `encode`. Arrays and lists come back as tensors, and any table as a pandas one."""
    if not isinstance(item, dict):
        return item
    if item["kind"] == "dict":
        return {name: decode(value) for name, value in item["items"].items()}
    if item["kind"] == "tuple":
        return tuple(item["items"])
    if item["kind"] == "named tuple":
        fields = decode(item["items"])
        return collections.namedtuple(item["name"], fields)(**fields)
    import pandas as pd

    values = item["values"].numpy()
    index = decode_index(item["index"])
    if item["kind"] == "table":
        return pd.DataFrame(values, index, item["columns"])
    return pd.Series(values, index, name=item["name"])
