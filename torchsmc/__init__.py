"""Differentiable sequential Monte Carlo on PyTorch."""

from torchsmc import data, models
from torchsmc.errors import ModelError, SMCWarning
from torchsmc.filters.bootstrap import BootstrapFilter
from torchsmc.filters.result import FilterResult
from torchsmc.filters.state import FilterState
from torchsmc.laws import take
from torchsmc.model import Model, Step
from torchsmc.params import Param

__version__ = "0.1.0"

__all__ = [
    "BootstrapFilter",
    "FilterResult",
    "FilterState",
    "Model",
    "ModelError",
    "Param",
    "SMCWarning",
    "Step",
    "data",
    "models",
    "take",
]
