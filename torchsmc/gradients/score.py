"""The score by Fisher's identity, carried forward by the particles.

A particle's running score estimates the gradient of log p(x_0..t, y_1..t), averaged over the paths that end in it.
Its parent is a draw from the backward kernel, so a Metropolis move to a uniformly chosen partner leaves that law
alone. Averaging over the move's outcome, in place of drawing it, keeps the paths from coalescing.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmc import engines, laws
from torchsmc.batching.calls import initial_law, observation_law
from torchsmc.engines import Cloud, Job, Now, Outcome, Wrapper
from torchsmc.errors import ModelError
from torchsmc.gradients import checks
from torchsmc.support.tensors import aliased, aligned, has_values, wide_dtype
from torchsmc.support.trees import Tree, tree_map
from torchsmc.support.weighted import weighted_sum

Scores = dict[str, Tensor]
_LEAST_CHANCE = 1e-12  # below it a partner adds nothing, and its score may have overflowed


def swap_chance(recipe: Any, parent: Tree, now: Now, log_own: Tensor, log_partner: Tensor) -> Tensor:
    """The Metropolis chance of taking the partner for the parent, given the transition's log density from each."""
    assert now.partner_log_odds is not None
    log_odds = now.partner_log_odds
    if (owed := recipe.owed(parent)) is not None:
        log_odds = log_odds + (recipe.owed(now.partner) - owed)
    ratio = (log_odds + log_partner - log_own).detach().exp()
    return torch.where(ratio > _LEAST_CHANCE, torch.where(ratio < 1, ratio, 1.0), 0.0)


class _Scored(NamedTuple):
    particle: Tree
    scores: Scores


class _Row(NamedTuple):
    row: Tree
    counts: Tensor | None
    """Zero after a padded series' last observation, where the transitions would add nothing but noise."""


class RunningScore(Wrapper):
    """Each particle carries its score with respect to the parameters named."""

    def __init__(self, inner: Any, names: Iterable[str]) -> None:
        super().__init__(inner)
        self.model = inner.model
        self.names = tuple(names)
        self.partners = True

    def unwrap(self, particle: Tree, now: Now) -> tuple[Tree, Now]:
        """Without the scores."""
        partner = None if now.partner is None else now.partner.particle
        return particle.particle, now._replace(row=now.row.row, partner=partner)

    def start(self, now: Now) -> Tree:
        """Draw x_0, and score it."""
        particle = self.inner.start(now._replace(row=now.row.row))
        x = self.inner.state(particle)
        _, scores = self._differentiate(
            lambda: laws.log_density_where_defined(initial_law(self.model, now.row.row), x, 2), now
        )
        return _Scored(particle, scores)

    def move(self, particle: Tree, now: Now) -> tuple[Tree, Tensor]:
        """The inner move. Whatever proposed it, the score needs the model's own densities only."""
        model = self.model
        row, counts = now.row
        partner = now.partner
        moved, earned = self.inner.move(*self.unwrap(particle, now))
        x = self.inner.state(moved)
        step = row.step()

        def from_parent(parent: Tree) -> tuple[Tensor, Scores]:
            before = self.inner.state(parent.particle)
            density, added = self._differentiate(
                lambda: laws.log_density(model.transition(*aliased((before, step))), x, 2), now, counts
            )
            return density, tree_map(torch.add, parent.scores, added)

        log_own, own = from_parent(particle)
        log_partner, other = from_parent(partner)
        observed = self._differentiate(
            lambda: laws.log_observed(observation_law(model, *aliased((x, step))), row.y, 2), now
        )[1]
        swap = swap_chance(self.inner, *self.unwrap(particle, now), log_own, log_partner)

        def mixed(own: Tensor, other: Tensor, observed: Tensor) -> Tensor:
            chance = aligned(swap, own).to(own)
            return torch.where(chance > 0, own + chance * (other - own), own) + observed

        return _Scored(moved, tree_map(mixed, own, other, observed)), earned

    def _differentiate(
        self, log_density: Callable[[], Tensor | None], now: Now, factor: Tensor | None = None
    ) -> tuple[Any, Scores]:
        """A density and each particle's gradient of it, from one backward pass over a copy of the parameters each."""
        lead = now.lane.shape
        copies = {name: now.params[name].expand(lead + now.params[name].shape[2:]).detach() for name in self.names}
        with torch.enable_grad(), self.model.using({name: copy.requires_grad_() for name, copy in copies.items()}):
            with self.inner.layout.aside():
                density = log_density()
            if density is None or not density.requires_grad:
                return density, {name: torch.zeros_like(copy) for name, copy in copies.items()}
            total = (density if factor is None else density * factor).expand(lead).sum()
            gradients = torch.autograd.grad(total, list(copies.values()), materialize_grads=True)
        return density.detach(), {name: part.detach() for name, part in zip(copies, gradients, strict=True)}


class ScoredCloud(Cloud):
    """A cloud that remembers each particle's score, less their mean. Copying it leaf by leaf cuts that memory."""

    scores: Scores | None = None

    def _replace(self, **fields: Any) -> Any:
        return carry_over(self, super()._replace(**fields))


def carry_over(old: Cloud | None, new: Cloud | None) -> Cloud | None:
    """`new`, a checked copy of `old`, with the scores that `old` remembers."""
    if new is None or (scores := getattr(old, "scores", None)) is None:
        return new
    cloud = ScoredCloud(*new)
    cloud.scores = {name: value.to(new.log_weights.device) for name, value in scores.items()}
    return cloud


def refuse(job: Job, reason: str | None, otherwise: str | None, estimator: str = "score") -> None:
    """Raise if there is a `reason` against the score; `otherwise` is the one against pathwise gradients."""
    if reason is not None:
        fix = "Use gradient='stop-gradient'." if otherwise is None else "Sample it with pmcmc.PMMH, which needs none."
        name = job.recipe.describe()
        raise ModelError(f"gradient={estimator!r} would give {name} a wrong gradient: {reason}. {fix}")


class Scorer:
    """The log-likelihood and the score from one run, for jobs that differ from this one in sizes and values only.

    It compiles once, builds no graph, and can be called from any thread.
    """

    def __init__(self, job: Job, engine: str, names: Iterable[str], *, checked: bool = False) -> None:
        self.recipe = RunningScore(job.recipe, names)
        if not checked:
            params = {name: v.detach().requires_grad_(name in self.recipe.names) for name, v in job.params.items()}
            found = checks.examine(replace(job, params=params))
            refuse(job, found.against_score, found.against_pathwise)
        y = job.rows.y
        self.padded = not job.keep.cloud and has_values(y) and bool(y[:, -1:].isnan().any())
        with torch.no_grad():
            self.runner = engines.prepare(self._wrapped(job), engine)

    @torch.no_grad()
    def __call__(self, job: Job) -> tuple[Outcome, Scores]:
        """The job's outcome, and float64 scores `[runs, *shape]` on the natural scale: zero for a run that failed."""
        wrapped = self._wrapped(job)
        outcome = self.runner.run(wrapped)
        (states, running), log_weights = outcome.cloud
        weights = log_weights.to(wide_dtype(job.device)).softmax(-1)
        informative = outcome.log_likelihood.isfinite()[:, None]
        if self.padded:
            informative = informative & (wrapped.rows.counts[:, :1] > 0)
        weights = torch.where(informative & (weights > _LEAST_CHANCE), weights, 0.0)
        scores = tree_map(lambda values: weighted_sum(weights, values), running)
        outcome.particles = outcome.particles.particle if job.keep.history else None
        outcome.cloud = ScoredCloud(states, log_weights) if job.keep.cloud else None
        if job.keep.cloud:
            outcome.cloud.scores = tree_map(lambda each, mean: (each - mean[:, None]).to(each), running, scores)
        return outcome, scores

    def _wrapped(self, job: Job) -> Job:
        cloud = job.cloud
        counts = None
        if cloud is not None:
            lead = cloud.log_weights.shape
            known = getattr(cloud, "scores", None) or {}
            zeros = {name: job.params[name].new_zeros(lead + job.params[name].shape[1:]) for name in self.recipe.names}
            scores = {name: known.get(name, zero) for name, zero in zeros.items()}
            cloud = Cloud(_Scored(cloud.particles, scores), cloud.log_weights)
        if self.padded:
            seen = ~job.rows.y.isnan().reshape(*job.rows.y.shape[:2], -1).all(-1)
            counts = (seen.flip(1).cumsum(1).flip(1) > 0).to(job.dtype)
        keep = job.keep._replace(cloud=True)
        job = replace(job, compiles_step=False)  # torch.compile cannot trace a backward pass within a step
        return replace(job, recipe=self.recipe, rows=_Row(job.rows, counts), cloud=cloud, keep=keep)
