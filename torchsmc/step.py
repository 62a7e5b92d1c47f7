"""`Step`: what a model is shown of the data."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.support.finite import known_finite


class Step(NamedTuple):
    """What a model may know at one step besides the state. Each field broadcasts against the particles."""

    t: Tensor
    """The observation's index, from 0."""
    y_prev: Tensor
    """The previous observation, zero where there is none."""
    has_y_prev: Tensor
    """Boolean, shaped like `y_prev`: false at the start and after a missing value."""
    input: Tensor
    """This step's row of `inputs=`; it has no entries if none were given."""

    @classmethod
    def after(cls, previous: Tensor, t: Tensor, input: Tensor) -> "Step":
        """The step that follows the observation `previous`, in which NaN means missing."""
        if known_finite(previous):
            return cls(t, previous, torch.ones_like(previous, dtype=torch.bool), input)
        present = ~previous.isnan()
        return cls(t, torch.where(present, previous, 0.0), present, input)
