"""The samplers that the command offers, and the filter and particle count that each gets."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pmcmc.chains.chain import Plan
    from pmcmc.cli.series import Data
    from pmcmc.sampler import Sampler
    from torchsmc import Model

CHOICES = {
    "pmmh": "particle marginal Metropolis-Hastings, for any model",
    "correlated": "PMMH with correlated estimates, for long series",
    "langevin": "PMMH steered by the score, for many parameters",
    "particle-gibbs": "for any model whose transition has a density",
    "mixture": "Gibbs with the Kim-Shephard-Chib mixture, for SV",
    "normal": "Gibbs with normal errors in log y^2, for SV; approximate",
    "independence": "single-move independence Metropolis, for SV",
    "random-walk": "single-move random walk, for SV",
    "ffbs": "block Gibbs, for LocalLevel and AR1Noise",
    "single-move": "single-move Gibbs, for LocalLevel and AR1Noise",
}
_LINEAR = ("ffbs", "single-move")
_VOLATILITY = ("mixture", "normal", "independence", "random-walk")
_GIBBS_PARTICLES = 32


def build(
    name: str, model: "Model", data: "Data", particles: int | None, plan: "Plan", earlier: Mapping[str, Any] | None
) -> "Sampler":
    """The sampler. Without `particles` it chooses its filter, or takes that of the `earlier` settings of a run."""
    import pmcmc
    from torchsmc.filters import choice

    if name in _LINEAR + _VOLATILITY:
        if particles is not None:
            raise ValueError(f"The {name} sampler has no particles. Leave out --particles.")
        return (pmcmc.LinearGibbs if name in _LINEAR else pmcmc.SVGibbs)(model, name, paths=0)
    if name == "particle-gibbs":
        particles = particles or (earlier or {}).get("particles") or _GIBBS_PARTICLES
        return pmcmc.ParticleGibbs(choice.blind(model, particles), paths=0)
    options = {"correlated": name == "correlated", "langevin": name == "langevin"}
    if particles:
        return pmcmc.PMMH(choice.blind(model, particles), **options)
    return pmcmc.PMMH(model, **options).with_chosen_filter(data.y, data.inputs, plan, earlier)


def describe(name: str, sampler: "Sampler") -> str:
    """One line on what will run."""
    from torchsmc.filters import choice

    if name in _LINEAR + _VOLATILITY:
        return f"{name} ({type(sampler).__name__})"
    return f"{name}, on {choice.describe(sampler.filter)}"
