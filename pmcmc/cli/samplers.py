"""The samplers that the command offers, and the filter and particle count that each gets."""

import warnings
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pmcmc.sampler import Sampler
    from torchsmc import Model
    from torchsmc.filters.base import Filter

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
_FEWEST = 100
_FEWEST_CORRELATED = 32


def build(name: str, model: "Model", y: Any, particles: int | None, seed: int, earlier: int | None) -> "Sampler":
    """The sampler, with an exact filter where one will do. `earlier` is the particle count of a run to resume."""
    import pmcmc
    from pmcmc.results.diagnostics import CORRELATED_NOISE, IDEAL_NOISE

    if name in _LINEAR + _VOLATILITY:
        if particles is not None:
            raise ValueError(f"The {name} sampler has no particles. Leave out --particles.")
        return (pmcmc.LinearGibbs if name in _LINEAR else pmcmc.SVGibbs)(model, name, paths=0)
    if name == "particle-gibbs":
        return pmcmc.ParticleGibbs(_particle_filter(model, particles or earlier or _GIBBS_PARTICLES), paths=0)
    correlated = name == "correlated"
    filter = None if particles or correlated else _exact_filter(model)
    if filter is None:
        noise, fewest = (CORRELATED_NOISE, _FEWEST_CORRELATED) if correlated else (IDEAL_NOISE, _FEWEST)
        filter = _particle_filter(model, particles or earlier or max(_enough_particles(model, y, noise, seed), fewest))
    return pmcmc.PMMH(filter, correlated=correlated, langevin=name == "langevin")


def describe(name: str, sampler: "Sampler") -> str:
    """One line on what will run."""
    if name in _LINEAR + _VOLATILITY:
        return f"{name} ({type(sampler).__name__})"
    size = "exact" if sampler.filter.is_exact else f"{sampler.filter.particles:,} particles"
    return f"{name}, on a {type(sampler.filter).__name__} ({size})"


def _exact_filter(model: "Model") -> "Filter | None":
    import torchsmc

    if isinstance(model, torchsmc.LinearGaussianModel):
        return torchsmc.KalmanFilter(model)
    return torchsmc.FiniteStateFilter(model) if isinstance(model, torchsmc.FiniteStateModel) else None


def _particle_filter(model: "Model", particles: int) -> "Filter":
    import torchsmc

    if isinstance(model, torchsmc.ConditionallyLinearModel):
        return torchsmc.RaoBlackwellisedFilter(model, particles)
    return torchsmc.BootstrapFilter(model, particles)


def _enough_particles(model: "Model", y: Any, noise: float, seed: int) -> int:
    """The noise is measured after a short pilot run, because the model's starting values may be far off."""
    import pmcmc
    from pmcmc.tuning import TooNoisyError
    from torchsmc import SMCWarning

    filter = _particle_filter(model, 1000)
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Chain|The chains|The log-likelihood is too|The data push|Interrupted", SMCWarning
        )
        pilot = pmcmc.PMMH(filter).sample(y, draws=100, warmup=400, chains=1, seed=seed, progress=False)
    if next(iter(pilot.values())).shape[1] < 100:
        raise KeyboardInterrupt
    try:
        return pmcmc.suggest_particles(filter, y, params=pilot.mean(), target_sd=noise, seed=seed)
    except TooNoisyError:
        raise ValueError(
            "No number of particles makes the log-likelihood steady enough. Check that the data are on the scale "
            "that the model expects, or choose a number with --particles."
        ) from None
