"""Gradients from a backward pass over the tensor engine, whole or in pieces."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint as recomputed

from torchsmc import laws
from torchsmc.engines import Cloud, Job, Now, Outcome, Wrapper, pieces, tensor
from torchsmc.gradients.score import swap_chance
from torchsmc.support.tensors import aliased
from torchsmc.support.trees import Tree, tree_map


def _gradient_only(term: Tensor) -> Tensor:
    """Zero, with the gradient of `term` wherever that is finite."""
    return torch.where(term.isfinite(), term - term.detach(), 0.0)


def _with_draws(log_weights: Tensor, draws: list[tuple[laws.Law, Tree]]) -> Tensor:
    for law, value in draws:
        if hasattr(law, "log_prob"):
            log_weights = log_weights + _gradient_only(laws.log_density(law, value, 2))
    return log_weights


class Reparameterised(Wrapper):
    """Gradients follow the particles. A draw that they cannot follow adds its log density's gradient to the weight."""

    def begin(self, job: Job) -> Cloud:
        """The particles before the first step."""
        with laws.noting_draws() as draws:
            particles, log_weights = tensor.first_cloud(job)
        with laws.unvalidated():
            return Cloud(particles, _with_draws(log_weights, draws))

    def move(self, particle: Tree, now: Now) -> tuple[Tree, Tensor]:
        """The inner move."""
        with laws.noting_draws() as draws:
            particle, earned = self.inner.move(particle, now)
        return particle, _with_draws(earned, draws)


class ScoreInWeights(Wrapper):
    """`score.RunningScore` in reverse mode: a particle's running score is the gradient of its log weight."""

    def __init__(self, inner: Any) -> None:
        super().__init__(inner)
        self.model = inner.model
        self.partners = True

    def begin(self, job: Job) -> Cloud:
        """The particles before the first step."""
        with torch.no_grad():
            particles, log_weights = tensor.first_cloud(job)
        with laws.unvalidated(), self.given(tensor.first_now(job).params):
            density = laws.log_density_where_defined(self.model.initial(), self.inner.state(particles), 2)
        if density is not None:
            log_weights = log_weights + _gradient_only(density).to(log_weights)
        return Cloud(particles, log_weights)

    @torch.no_grad()
    def look_ahead(self, particle: Tree, now: Now) -> Tensor | None:
        """It is divided out again, so it needs no gradient."""
        return super().look_ahead(particle, now)

    def move(self, particle: Tree, now: Now) -> tuple[Tree, Tensor]:
        """The inner move, with the gradient of the model's own densities."""
        assert now.partner_log_odds is not None
        with torch.no_grad():
            moved, earned = self.inner.move(particle, now)
        parent, partner, child = aliased([self.inner.state(each) for each in (particle, now.partner, moved)])
        step, params = aliased((now.row.step(), dict(now.params)))
        with self.model.using(params):
            own = laws.log_density(self.model.transition(parent, step), child, 2)
            other = laws.log_density(self.model.transition(partner, step), child, 2)
            observed = laws.log_observed(self.model.observation(child, step), now.row.y, 2)
        chance = swap_chance(self.inner, particle, now, own, other)
        swapped = chance * _gradient_only(now.partner_log_odds + other - own)
        return moved, earned + _gradient_only(own) + _gradient_only(observed) + swapped


def run(job: Job, recipe: Reparameterised | ScoreInWeights, checkpoint: int | None, truncate: int | None) -> Outcome:
    """Run a job, recomputing pieces of `checkpoint` steps when going backward, and cutting every `truncate` steps."""
    job = replace(job, recipe=recipe)
    fresh = job.cloud is None
    cloud = job.cloud or recipe.begin(job)
    job = replace(job, cloud=cloud)
    cuts = range(-job.first % truncate, job.steps, truncate) if truncate else range(0)
    checkpoints = range(0, job.steps, checkpoint) if checkpoint else range(0)

    def run_piece(piece: Job) -> Outcome:
        if piece.first > 0 and piece.first - job.first in cuts:
            piece = replace(piece, cloud=tree_map(Tensor.detach, piece.cloud))
        if checkpoint:  # the engine seeds each step itself
            return recomputed(tensor.run, piece, use_reentrant=False, preserve_rng_state=False)
        return tensor.run(piece)

    whole = pieces.joined(list(pieces.in_pieces(job, [*cuts, *checkpoints], run_piece)))
    if fresh and recipe.inner.owed(cloud.particles) is not None:
        # The engine normalises the first weights. That takes away a gradient of mean zero only if x_0 is drawn blind.
        whole.log_likelihood = whole.log_likelihood + cloud.log_weights.mean(-1)
    return whole if job.keep.cloud else replace(whole, cloud=None)
