"""Differentiable sequential Monte Carlo on PyTorch.

Write a state-space model once, as a `Model`, and pass it to a filter. Samplers are in the package `pmcmc`.
"""

from torchsmc import conjugate, data, gradients, models, plot
from torchsmc.errors import ModelError, SMCWarning
from torchsmc.exact.conditional import ConditionallyLinearModel
from torchsmc.exact.finite import FiniteStateModel
from torchsmc.exact.finite_filter import FiniteStateFilter
from torchsmc.exact.kalman import KalmanFilter
from torchsmc.exact.linear import Linear, LinearGaussianModel
from torchsmc.exact.rao_blackwell import RaoBlackwellisedFilter
from torchsmc.filters.auxiliary import AuxiliaryFilter
from torchsmc.filters.base import Filter
from torchsmc.filters.bootstrap import BootstrapFilter
from torchsmc.filters.guided import GuidedFilter
from torchsmc.filters.result import FilterResult, Forecast, Summary
from torchsmc.filters.state import FilterState
from torchsmc.laws import take
from torchsmc.learning.comparison import Comparison, compare
from torchsmc.learning.factor import pyro_factor
from torchsmc.learning.fit import FitResult, fit
from torchsmc.learning.liu_west import LiuWestFilter
from torchsmc.learning.particle_learning import ParticleLearning
from torchsmc.learning.result import LearningResult
from torchsmc.learning.storvik import StorvikFilter
from torchsmc.learning.surface import Surface, likelihood_surface
from torchsmc.model import Model
from torchsmc.parallel import replicate
from torchsmc.params import Param
from torchsmc.step import Step

__version__ = "0.1.0"

__all__ = [
    "AuxiliaryFilter",
    "BootstrapFilter",
    "Comparison",
    "ConditionallyLinearModel",
    "Filter",
    "FilterResult",
    "FilterState",
    "FiniteStateFilter",
    "FiniteStateModel",
    "FitResult",
    "Forecast",
    "GuidedFilter",
    "KalmanFilter",
    "LearningResult",
    "Linear",
    "LinearGaussianModel",
    "LiuWestFilter",
    "Model",
    "ModelError",
    "Param",
    "ParticleLearning",
    "RaoBlackwellisedFilter",
    "SMCWarning",
    "Step",
    "StorvikFilter",
    "Summary",
    "Surface",
    "compare",
    "conjugate",
    "data",
    "fit",
    "gradients",
    "likelihood_surface",
    "models",
    "plot",
    "pyro_factor",
    "replicate",
    "take",
]
