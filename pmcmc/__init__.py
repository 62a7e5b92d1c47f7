"""Particle MCMC for torchsmc models."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pmcmc.classical import LinearGibbs, SVGibbs
    from pmcmc.particle_gibbs import ParticleGibbs
    from pmcmc.pmmh import PMMH
    from pmcmc.posterior import Posterior
    from pmcmc.results.checks import PredictiveCheck, prior_predictive
    from pmcmc.sir import SIR
    from pmcmc.smc2 import SMC2
    from pmcmc.tuning import suggest_particles

__all__ = [
    "PMMH",
    "SIR",
    "SMC2",
    "LinearGibbs",
    "ParticleGibbs",
    "Posterior",
    "PredictiveCheck",
    "SVGibbs",
    "prior_predictive",
    "suggest_particles",
]

# Imported on first use, so that `pmcmc --help` does not wait for torch.
_HOMES = {
    "LinearGibbs": "classical",
    "SVGibbs": "classical",
    "ParticleGibbs": "particle_gibbs",
    "PMMH": "pmmh",
    "Posterior": "posterior",
    "PredictiveCheck": "results.checks",
    "prior_predictive": "results.checks",
    "SIR": "sir",
    "SMC2": "smc2",
    "suggest_particles": "tuning",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pmcmc' has no attribute {name!r}")
    globals()[name] = found = getattr(importlib.import_module(f"pmcmc.{_HOMES[name]}"), name)
    return found


def __dir__() -> list[str]:
    return __all__
