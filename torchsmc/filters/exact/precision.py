"""Lets a float32 model be evaluated with float64 parameters and data, without converting it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor

from torchsmc.filters.recipe import ModelRecipe
from torchsmc.support.promotion import Promoting


class WideRecipe(ModelRecipe):
    """A recipe that computes in float64 whatever the dtype of the model's buffers and networks."""

    @contextmanager
    def given(self, params: Mapping[str, Tensor]) -> Iterator[None]:
        """Let the model read the run's parameters, and multiply them by its own matrices."""
        with self.model.using(params), nullcontext() if self.model.dtype == torch.float64 else Promoting():
            yield
