"""`ParticleFilter`: the settings that all particle filters share."""

import numbers
from dataclasses import replace

from torchsmc.batch import Batch
from torchsmc.engines import Job, Keep
from torchsmc.errors import check_choice, check_count
from torchsmc.filters.base import Filter
from torchsmc.gradients.estimators import Estimator, resolve
from torchsmc.model import Model
from torchsmc.resampling.schemes import PUBLIC_SCHEMES


class ParticleFilter(Filter):
    """Base class of the particle filters.

    Args:
        particles: how many; the log-likelihood's variance falls as their inverse.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        ess_threshold: resample when the effective sample size is below this share of the particles:
            0 never does (sequential importance sampling), and 1 always does.
        engine: "fused" compiles the model for the CPU, "tensor" runs it as batched torch on any device,
            and "auto" takes the first where it can.
    """

    def __init__(
        self,
        model: Model,
        particles: int = 1000,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        gradient: Estimator | str | None = None,
        engine: str = "auto",
    ) -> None:
        super().__init__(model, engine)
        if not (isinstance(ess_threshold, numbers.Real) and 0 <= float(ess_threshold) <= 1):
            raise ValueError(f"ess_threshold is a share of the particles, from 0 to 1, not {ess_threshold!r}.")
        self.particles = check_count("particles", particles)
        self.resampling: str = check_choice("resampling scheme", resampling, PUBLIC_SCHEMES)
        self.ess_threshold: float = float(ess_threshold)
        self.gradient = resolve(gradient)

    def extra_repr(self) -> str:
        """The settings."""
        return f"particles={self.particles}, resampling={self.resampling!r}, ess_threshold={self.ess_threshold}"

    def _job(self, batch: Batch, seed: int, keep: Keep) -> Job:
        return replace(super()._job(batch, seed, keep), resampling=self.resampling, ess_threshold=self.ess_threshold)
