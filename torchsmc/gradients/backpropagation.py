"""Gradients from a backward pass over the tensor engine, whole or in pieces."""

import itertools
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint as recomputed

from torchsmc import laws
from torchsmc.engines import Cloud, Job, Keep, Now, Outcome, tensor
from torchsmc.gradients import checks
from torchsmc.gradients.score import Wrapper, swap_chance
from torchsmc.trees import Tree, tree_map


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
            particles, log_weights = tensor.run(job).cloud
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
        self.partners = True

    def begin(self, job: Job) -> Cloud:
        """The particles before the first step."""
        with torch.no_grad():
            x, log_weights = tensor.run(job).cloud
        with laws.unvalidated(), self.given(tensor.first_now(job).params):
            density = checks.log_initial(self.model, x)
        return Cloud(x, log_weights if density is None else log_weights + _gradient_only(density).to(log_weights))

    @torch.no_grad()
    def look_ahead(self, particle: Tree, now: Now) -> Tensor | None:
        """It is divided out again, so it needs no gradient."""
        return super().look_ahead(particle, now)

    def move(self, particle: Tree, now: Now) -> tuple[Tree, Tensor]:
        """The inner move, with the gradient of the model's own densities."""
        assert now.partner_log_odds is not None
        with torch.no_grad():
            x, earned = self.inner.move(particle, now)
        step = now.row.step()
        own, other = (laws.log_density(self.model.transition(parent, step), x, 2) for parent in (particle, now.partner))
        observed = laws.log_observed(self.model.observation(x, step), now.row.y, 2)
        swapped = swap_chance(own, other, now) * _gradient_only(now.partner_log_odds + other - own)
        return x, earned + _gradient_only(own + observed) + swapped


def run(job: Job, recipe: Reparameterised | ScoreInWeights, checkpoint: int | None, truncate: int | None) -> Outcome:
    """Run a job, recomputing pieces of `checkpoint` steps when going backward, and cutting every `truncate` steps."""

    def piece(start: int, stop: int, **changes: Any) -> Job:
        rows = tree_map(lambda leaf: leaf[:, start:stop], job.rows)
        return replace(job, recipe=recipe, rows=rows, first=job.first + start, **changes)

    cuts = set(range(-job.first % truncate, job.steps, truncate)) if truncate else set()
    starts = sorted({0, *cuts, *(range(0, job.steps, checkpoint) if checkpoint else ())})
    cloud = job.cloud or recipe.begin(piece(0, 0, keep=Keep(cloud=True)))
    outcomes = []
    for start, stop in itertools.pairwise([*starts, job.steps]):
        if start in cuts and job.first + start > 0:
            cloud = tree_map(Tensor.detach, cloud)
        part = piece(start, stop, cloud=cloud, keep=job.keep._replace(cloud=True))
        if checkpoint:  # the engine seeds each step itself
            outcome = recomputed(tensor.run, part, use_reentrant=False, preserve_rng_state=False)
        else:
            outcome = tensor.run(part)
        cloud, outcome.cloud = outcome.cloud, None
        outcomes.append(outcome)
    whole = _joined(outcomes, starts)
    whole.cloud = cloud if job.keep.cloud else None
    return whole


def _joined(outcomes: list[Outcome], starts: list[int]) -> Outcome:
    whole, rest = outcomes[0], outcomes[1:]
    for outcome, start in zip(rest, starts[1:], strict=True):
        alive = whole.log_likelihood.abs() < math.inf
        whole.log_likelihood = whole.log_likelihood + torch.where(alive, outcome.log_likelihood, 0.0)
        whole.stopped = torch.where(alive & (outcome.stopped >= 0), start + outcome.stopped, whole.stopped)
    for name in ("log_predictive", "ess", "mean", "variance", "values", "ancestors", "particles", "log_weights"):
        repeated = int(name in ("particles", "log_weights"))  # these begin with the previous piece's last step

        def join(first: Tensor, *others: Tensor, skip: int = repeated) -> Tensor:
            return torch.cat([first, *(other[:, skip:] for other in others)], 1) if others else first

        setattr(whole, name, tree_map(join, *(getattr(outcome, name) for outcome in outcomes)))
    return whole
