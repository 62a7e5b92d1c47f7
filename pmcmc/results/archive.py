"""A posterior's contents as tensors and plain values, which load without running code."""

import collections
from typing import Any

import torch
from torch import Tensor

from torchsmc.batching.reading import as_tensor


def encode(item: Any) -> Any:
    """Tensors, data of any accepted kind, and dicts and named tuples of them."""
    if item is None or type(item) is float:
        return item
    if isinstance(item, Tensor):
        return item.detach().cpu().clone()
    if isinstance(item, dict):
        return {"kind": "dict", "items": {name: encode(value) for name, value in item.items()}}
    if hasattr(item, "_fields"):
        return {"kind": "named tuple", "name": type(item).__name__, "items": encode(item._asdict())}
    if isinstance(item, tuple) and all(isinstance(part, Tensor) for part in item):
        return {"kind": "tuple", "items": [encode(part) for part in item]}
    values = as_tensor("y", item, torch.float64, torch.device("cpu")).detach()
    index = _encode_index(item.index) if hasattr(item, "iloc") else None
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
    index = _decode_index(item["index"])
    if item["kind"] == "table":
        return pd.DataFrame(values, index, item["columns"])
    return pd.Series(values, index, name=item["name"])


def _encode_index(index: Any) -> dict[str, Any]:
    import pandas as pd

    stored: dict[str, Any] = {"name": None if index.name is None else str(index.name)}
    if isinstance(index, pd.PeriodIndex):
        return stored | {"periods": torch.tensor(index.asi8), "frequency": index.freqstr}
    if isinstance(index, pd.DatetimeIndex):
        named = index.freq is not None and not index.freq.kwds.get("calendar") and type(index.freq) is not pd.DateOffset
        frequency = index.freqstr if named else None
        zone = None if index.tz is None else str(index.tz)
        return stored | {"times": torch.tensor(index.asi8), "unit": index.unit, "zone": zone, "frequency": frequency}
    return stored | {"labels": index.tolist() if index.dtype.kind in "iuf" else list(map(str, index))}


def _decode_index(stored: dict[str, Any] | None) -> Any:
    import pandas as pd

    if stored is None:
        return None
    if "periods" in stored:
        return pd.PeriodIndex.from_ordinals(stored["periods"].numpy(), freq=stored["frequency"], name=stored["name"])
    if "labels" in stored:
        return pd.Index(stored["labels"], name=stored["name"])
    index = pd.DatetimeIndex(stored["times"].numpy().view(f"datetime64[{stored['unit']}]"), name=stored["name"])
    try:
        index = index if stored["zone"] is None else index.tz_localize("UTC").tz_convert(stored["zone"])
    except (KeyError, ValueError):  # a zone that this machine does not know; the instants are still right
        return index.tz_localize("UTC")
    return pd.DatetimeIndex(index, freq=stored["frequency"])
