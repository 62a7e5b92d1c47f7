"""Warnings about what a model would make of a call's data."""

from torch import Tensor

from torchsmc.batching import mistakes
from torchsmc.batching.probe import Layout
from torchsmc.definition import Definition
from torchsmc.errors import warn
from torchsmc.support.tensors import has_values


def check_inputs_are_read(model: Definition, layout: Layout) -> None:
    """Inputs that were given and are not read would drop out of the answer unnoticed."""
    if not reads_inputs(model, layout):
        warn(
            f"{type(model).__name__} never reads step.input, so inputs= has no effect. Leave it out, or write a model "
            "whose transition or observation uses step.input."
        )


def reads_inputs(model: Definition, layout: Layout) -> bool:
    """Whether the inputs can make any difference."""
    return "input" in layout.traits.reads or mistakes.mentions(model, "input")


def gap_read_as_zero(layout: Layout, previous: Tensor, y: Tensor, resumed: bool, simulated: bool) -> int | None:
    """The first step at which the model takes a missing observation for the value zero, and data follow.

    `previous` and `y` are `[runs or 1, T, ...]`. The zero before a series' first value is meant, and one after its
    last changes nothing, unless the coming steps are to be `simulated` from it.
    """
    reads = layout.traits.reads
    if "y_prev" not in reads or "has_y_prev" in reads or not (y.numel() and has_values(y)):
        return None
    missing, absent = (part.isnan().reshape(*part.shape[:2], -1) for part in (previous, y))
    begun = ((~missing).cumsum(1) > 0) | resumed
    goes_on = (~absent.all(-1)).flip(1).cumsum(1).flip(1) > 0
    goes_on[:, 0] |= simulated
    steps = ((missing & begun).any(-1) & goes_on).any(0).nonzero()
    return int(steps[0]) if len(steps) else None
