"""Differentiable sequential Monte Carlo on PyTorch."""

import importlib
from typing import Any

__version__ = "0.1.0"

_MODULES = ("data", "models", "conjugate", "plot", "gradients")
_HOMES = {
    "replicate": "parallel",
    "ModelError": "errors",
    "SMCWarning": "errors",
    "BootstrapFilter": "filters.bootstrap",
    "FilterResult": "filters.result",
    "FilterState": "filters.state",
    "take": "laws",
    "Model": "model",
    "Step": "model",
    "Param": "params",
    "Linear": "exact.linear",
    "LinearGaussianModel": "exact.linear",
    "FiniteStateModel": "exact.finite",
    "KalmanFilter": "exact.kalman",
    "FiniteStateFilter": "exact.finite_filter",
    "ConditionallyLinearModel": "exact.conditional",
    "RaoBlackwellisedFilter": "exact.rao_blackwell",
    "GuidedFilter": "filters.guided",
    "AuxiliaryFilter": "filters.auxiliary",
    "fit": "learning.fit",
    "likelihood_surface": "learning.surface",
    "pyro_factor": "learning.factor",
    "LiuWestFilter": "learning.liu_west",
    "StorvikFilter": "learning.storvik",
    "ParticleLearning": "learning.particle_learning",
    "compare": "learning.comparison",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"torchsmc.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'torchsmc' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchsmc.{_HOMES[name]}"), name)
