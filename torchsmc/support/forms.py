"""Holds an observation of any structure and dtypes as one real tensor, in which NaN means missing.

That tensor is all that the engines and the stored states see. A model is shown its fields.
"""

import collections
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsmc.support.fingerprint import Opaque
from torchsmc.support.tensors import at_least_single, has_values
from torchsmc.support.trees import Tree, like_tuple

_DIGIT_BITS = 24  # float32 holds every whole number of this many bits


def fields_of(value: Any) -> Mapping[Any, Any] | None:
    """The fields of a dict or a named tuple by name, and None for anything else."""
    if isinstance(value, Mapping):
        return value
    return (
        dict(zip(value._fields, value, strict=True)) if isinstance(value, tuple) and hasattr(value, "_fields") else None
    )


def signature(tree: Tree, lead: int = 0) -> tuple[Any, ...]:
    """The structure and dtypes of a tree, and its shapes without `lead` leading dimensions."""
    fields = fields_of(tree)
    if fields is None:
        return tree.dtype, tree.shape[lead:]
    return type(tree), tuple((name, signature(field, lead)) for name, field in fields.items())


class Form(Opaque):
    """How observations like `example` are packed: fields end to end, and an integer as a few exact digits."""

    def __init__(self, example: Tree) -> None:
        self.example = example
        self.parts = {name: Form(field) for name, field in (fields_of(example) or {}).items()}
        self.is_real = not self.parts and example.is_floating_point()
        """Whether an observation is one real tensor, which packing leaves as it is."""
        self.shape: torch.Size
        """Of one packed observation."""
        if self.parts:
            self.shape = torch.Size([sum(part.shape.numel() for part in self.parts.values())])
        elif self.is_real:
            self.shape = example.shape
        else:
            self.shape = torch.Size([*example.shape, math.ceil(8 * example.dtype.itemsize / _DIGIT_BITS)])
        self.stand_in = self.pack(example, torch.float32)
        """A valid observation, to take the place of a missing one."""

    def pack(self, values: Tree, dtype: torch.dtype) -> Tensor:
        """`[..., *shape]`, in at least float32. An integer field may be given as reals, with NaN."""
        if self.parts:
            fields: Any = fields_of(values)
            return self.join({name: part.pack(fields[name], dtype) for name, part in self.parts.items()})
        dtype = at_least_single(dtype)
        if self.is_real:
            return values.to(dtype)
        rest = values.nan_to_num(0.0).long() if values.is_floating_point() else values
        digits = []
        for _ in range(self.shape[-1] - 1):
            digits.append(rest.long() % 2**_DIGIT_BITS)
            rest = rest.long() >> _DIGIT_BITS
        packed = torch.stack([*digits, rest], -1).to(dtype)
        return packed.masked_fill(values.isnan()[..., None], math.nan) if values.is_floating_point() else packed

    def holds(self, values: Tensor) -> bool:
        """Whether packing would keep these values of an observation that has no fields. NaN is kept."""
        if self.is_real or values.dtype == self.example.dtype or not has_values(values):
            return True
        known = values.nan_to_num(0.0)
        return bool((known.to(self.example.dtype) == known).all())

    def unpack(self, packed: Tensor) -> Tree:
        """The observation as it was given. A missing integer is zero."""
        if self.parts:
            return self._like([self.parts[name].unpack(piece) for name, piece in self.split(packed).items()])
        if self.is_real:
            is_narrow = at_least_single(self.example.dtype) != self.example.dtype
            return packed.to(self.example.dtype) if is_narrow else packed
        *digits, whole = torch.where(packed.isnan(), 0.0, packed).long().unbind(-1)
        for digit in reversed(digits):
            whole = whole * 2**_DIGIT_BITS + digit
        return whole.to(self.example.dtype)

    def present(self, packed: Tensor) -> Tree:
        """Booleans shaped like the unpacked observation: false where it is missing."""
        if self.parts:
            return self._like([self.parts[name].present(piece) for name, piece in self.split(packed).items()])
        return ~(packed if self.is_real else packed[..., 0]).isnan()

    def reals(self, packed: Tensor) -> Tensor:
        """An observation that has no fields as reals with NaN, which is how distributions take it."""
        if self.is_real:
            return self.unpack(packed)
        return torch.where(self.present(packed), self.unpack(packed).to(packed.dtype), math.nan)

    def split(self, packed: Tensor) -> dict[Any, Tensor]:
        """Each field, still packed."""
        pieces = {}
        start = 0
        for name, part in self.parts.items():
            size = part.shape.numel()
            pieces[name] = packed[..., start : start + size].reshape(packed.shape[:-1] + part.shape)
            start += size
        return pieces

    def join(self, pieces: Mapping[Any, Tensor]) -> Tensor:
        """The inverse of `split`."""
        flat = [pieces[name].reshape(*part.lead(pieces[name]), part.shape.numel()) for name, part in self.parts.items()]
        return torch.cat(flat, -1)

    def lead(self, packed: Tensor) -> torch.Size:
        """The leading dimensions of packed observations."""
        return packed.shape[: packed.ndim - len(self.shape)]

    def _like(self, fields: list[Tree]) -> Tree:
        if isinstance(self.example, tuple):
            return like_tuple(self.example, fields)
        return dict(zip(self.parts, fields, strict=True))


def as_plain(tree: Tree) -> Any:
    """A tree of dicts and named tuples as tensors and built-in values, which load without running code."""
    fields = fields_of(tree)
    if fields is None:
        return tree
    name = type(tree).__name__ if isinstance(tree, tuple) else None
    return name, {key: as_plain(field) for key, field in fields.items()}


def from_plain(plain: Any) -> Tree:
    """The inverse of `as_plain`. A named tuple has its old name and fields, in a new class."""
    if not isinstance(plain, tuple):
        return plain
    name, fields = plain
    fields = {key: from_plain(field) for key, field in fields.items()}
    return fields if name is None else collections.namedtuple(name, fields)(**fields)
