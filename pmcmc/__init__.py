"""Particle MCMC for torchsmc models."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pmcmc.pmmh import PMMH
    from pmcmc.posterior import Posterior
    from pmcmc.tuning import suggest_particles

__all__ = ["PMMH", "Posterior", "suggest_particles"]

# Imported on first use, so that `pmcmc --help` does not wait for torch.
_HOMES = {"PMMH": "pmmh", "Posterior": "posterior", "suggest_particles": "tuning"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pmcmc' has no attribute {name!r}")
    return getattr(importlib.import_module(f"pmcmc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
