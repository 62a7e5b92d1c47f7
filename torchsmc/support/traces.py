"""Lets the library run a module for its own ends, and leave it as it was."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.parameter import is_lazy

from torchsmc.support.tensors import has_values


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
    """Inside the block, every BatchNorm reads its running statistics and leaves them alone."""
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


def has_batch_norm(module: nn.Module) -> bool:
    """Whether some layer takes its statistics from the batch that it is shown."""
    return bool(_training_norms(module))


def _training_norms(module: nn.Module) -> list[nn.Module]:
    return [layer for layer in module.modules() if isinstance(layer, _BatchNorm) and layer.training]


def has_lazy_layers(module: nn.Module) -> bool:
    """Whether some layer still waits for its first input to learn its sizes."""
    return any(map(is_lazy, (*module.parameters(), *module.buffers())))
