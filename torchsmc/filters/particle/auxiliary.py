"""The auxiliary particle filter."""

from torch import Tensor

from torchsmc.batching.probe import Layout
from torchsmc.engines import Now
from torchsmc.filters import moves
from torchsmc.filters.particle import linearised
from torchsmc.filters.particle.base import ParticleFilter
from torchsmc.filters.particle.guided import Guided, check_defensive
from torchsmc.filters.recipe import ModelRecipe
from torchsmc.gradients.estimators import Estimator
from torchsmc.model import Model
from torchsmc.support.traces import on_running_statistics
from torchsmc.support.trees import Tree


class Auxiliary(Guided):
    """Resample by a guess at the coming weight, then move."""

    def __init__(self, model: Model, layout: Layout, adapt: bool, linearise: bool, defensive: float) -> None:
        super().__init__(model, layout, linearise, defensive, adapt)
        self.adapt = adapt
        self.exact = adapt and not linearise and moves.is_fully_adapted(model)

    def pool(self, particle: Tree, now: Now) -> Tensor | None:
        """The guess, whose average defends it."""
        return None if self.exact else moves.to_pool(self._guess(particle, now))

    def look_ahead(self, particle: Tree, now: Now) -> Tensor:
        """The first-stage log weight."""
        guess = self._guess(particle, now)
        return guess if now.pooled is None else moves.defended(guess, now.pooled[..., 0], self.defensive)

    def move(self, particle: Tree, now: Now) -> tuple[Tree, Tensor]:
        """A guided step if there is a proposal, and a blind one if not."""
        if self.linearise or self.proposes:
            return super().move(particle, now)
        return moves.blind(self.model, particle, now)

    def _guess(self, particle: Tree, now: Now) -> Tensor:
        guess = linearised.look_ahead if self.linearise else moves.look_ahead if self.adapt else moves.log_at_centre
        with on_running_statistics(self.model):
            return guess(self.model, particle, now)


class AuxiliaryFilter(ParticleFilter):
    """Resamples with an eye on the coming observation (Pitt and Shephard 1999). It runs on any model.

    The first-stage weight is the observation's density at the transition's centre, and the move is blind, unless the
    model has a `predictive` or a `proposal`. With both exact, as in a `LinearGaussianModel`, the filter is fully
    adapted. `ess_threshold` applies to the first-stage weights. The other arguments are those of `BootstrapFilter`.

    Args:
        adapt: use the model's `predictive` and `proposal` where it has them.
        linearise: derive both from the observation density's first two derivatives instead. The transition must
            be normal.
        defensive: the share of the resampling that ignores an approximate first stage, and of the particles that
            ignore a linearised proposal. It bounds the weights; 0 is the filter as published.
    """

    def __init__(
        self,
        model: Model,
        particles: int = 1000,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        gradient: Estimator | str | None = None,
        engine: str = "auto",
        *,
        adapt: bool = True,
        linearise: bool = False,
        defensive: float = moves.DEFENSIVE,
    ) -> None:
        super().__init__(model, particles, resampling, ess_threshold, gradient, engine)
        if linearise and not adapt:
            raise ValueError(
                "adapt=False asks for the plain filter, and linearise=True for an adapted one. Choose one."
            )
        self.adapt = bool(adapt)
        self.linearise = bool(linearise)
        self.defensive = check_defensive(defensive)

    def recipe(self, layout: Layout) -> ModelRecipe:
        """The algorithm, as the engines run it."""
        return Auxiliary(self.model, layout, self.adapt, self.linearise, self.defensive)
