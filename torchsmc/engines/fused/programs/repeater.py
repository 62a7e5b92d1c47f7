"""A compiled job whose memory stays laid out between runs, for samplers."""

import math
from typing import Any

import numpy as np

from torchsmc.engines.fused.codegen import team
from torchsmc.engines.fused.codegen.kernel import make_frame
from torchsmc.support.trees import Tree, leaves, rebuild


class Repeater:
    """An `engines.Repeater` on a kernel. `arguments` own all the memory that the kernel touches."""

    def __init__(self, call: Any, slots: list[str], arguments: dict[str, Any], rows: Tree, mean: Tree) -> None:
        self._call = call
        self._slots = slots
        self._arguments = arguments | {"signals": np.zeros(team.SIGNALS, np.int64)}
        self._make_room(arguments["keys"].shape)
        self.rows = _views(arguments["rows"], rows)
        self.mean = mean

    def __call__(self, flat: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Run the job at these parameters."""
        arguments = self._arguments
        if keys.shape != arguments["keys"].shape:
            self._make_room(keys.shape)
        arguments["fixed"][0, : len(flat)] = flat
        arguments["keys"][:] = keys
        arguments["signals"][:] = 0
        self._call(self._address, 0)
        return arguments["log_likelihood"].copy(), arguments["stopped"].copy()

    def _make_room(self, shape: tuple[int, ...]) -> None:
        """For keys of this shape."""
        self._arguments |= key_arguments(np.zeros(shape, np.uint64))
        self._frame = make_frame(self._slots, self._arguments)
        self._address = self._frame.ctypes.data


def key_arguments(keys: np.ndarray) -> dict[str, Any]:
    """A job's keys as kernel arguments, with their strides between runs and between steps."""
    keys = np.ascontiguousarray(keys, dtype=np.uint64)
    return {"keys": keys, "keys_stride": keys.shape[1], "key_step": int(keys.shape[1] > 1)}


def _views(packed: np.ndarray, like: Tree) -> Tree:
    """The columns of `packed` `[runs, T, entries]`, in the structure and the shapes of the rows `like`."""
    shapes = [leaf.shape[2:] for leaf in leaves(like)]
    parts = np.split(packed, np.cumsum([math.prod(shape) for shape in shapes])[:-1], -1)
    return rebuild(like, (part.reshape(*part.shape[:2], *shape) for part, shape in zip(parts, shapes, strict=True)))
