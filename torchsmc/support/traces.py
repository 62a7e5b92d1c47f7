"""Lets the library run a module for its own ends, and leave it as it was."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.parameter import is_lazy
from torch.nn.utils.parametrizations import _SpectralNorm

from torchsmc.support.tensors import has_values

_NORMS = (_NormBase, _SpectralNorm)


def remember(module: nn.Module) -> Callable[[], None]:
    """A function that puts the module's buffers back as they are now."""
    saved = [
        (owner, name, buffer, buffer.detach().clone())
        for owner in module.modules()
        for name, buffer in owner._buffers.items()
        if buffer is not None and _can_change(buffer)
    ]

    def restore() -> None:
        for owner, name, buffer, before in saved:
            owner._buffers[name] = buffer
            if buffer.shape == before.shape and not _known_same(buffer, before):
                buffer.data.copy_(before)  # a graph that holds the buffer must not take this for a change

    return restore


@contextmanager
def on_running_statistics(module: nn.Module) -> Iterator[None]:
    """Inside the block, a BatchNorm or the like reads its running statistics and leaves them alone."""
    layers = _training_norms(module)
    for layer in layers:
        layer.training = False
    try:
        yield
    finally:
        for layer in layers:
            layer.training = True


@contextmanager
def without_trace(module: nn.Module, *, on_examples: bool = False) -> Iterator[None]:
    """Undo what the block does to the module's buffers, such as the running statistics of a BatchNorm.

    Args:
        on_examples: the block shows the module single or made-up values, and not the batch of a real run. A BatchNorm
            then uses its running statistics, since those values have none worth the name.
    """
    restore = remember(module)
    try:
        with on_running_statistics(module) if on_examples else nullcontext():
            yield
    finally:
        restore()


def _known_same(buffer: Tensor, before: Tensor) -> bool:
    """Without making an accelerator wait. An expanded tensor cannot have been written to."""
    return 0 in buffer.stride() or (buffer.is_cpu and torch.allclose(buffer, before, 0, 0, equal_nan=True))


def _can_change(buffer: Tensor) -> bool:
    return not is_lazy(buffer) and has_values(buffer) and buffer.layout == torch.strided and buffer.numel() > 0


def buffer_versions(module: nn.Module) -> list[tuple[int, int]]:
    """A value that changes whenever a buffer of the module is replaced or written to."""
    buffers = (buffer for buffer in module.buffers() if not is_lazy(buffer) and not buffer.is_inference())
    return [(id(buffer), buffer._version) for buffer in buffers]


def gathers_statistics(module: nn.Module) -> bool:
    """Whether some layer updates its statistics whenever it is called."""
    return bool(_training_norms(module))


def _training_norms(module: nn.Module) -> list[nn.Module]:
    return [layer for layer in module.modules() if layer.training and _is_norm(layer)]


def _is_norm(layer: nn.Module) -> bool:
    """Spectral norms count: each call takes a step of their power iteration. The older kind is a hook on its layer."""
    return isinstance(layer, _NORMS) or "weight_u" in layer._buffers
