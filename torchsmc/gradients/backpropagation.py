"""Gradients from a backward pass, whole or in pieces."""

import itertools
import weakref
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint as recomputed

from torchsmc import engines, laws
from torchsmc.batching.calls import initial_law, observation_law
from torchsmc.engines import Cloud, Differentiated, Job, Now, Outcome, pieces, reverse, tensor
from torchsmc.errors import check_memory
from torchsmc.gradients.score import swap_chance
from torchsmc.support.tensors import aliased, at_least_single
from torchsmc.support.transforms import under_func
from torchsmc.support.trees import Tree, tree_map

_STORED_A_STEP = 10  # the fewest numbers that autograd keeps for each particle
_PASSES = 4  # what an eager step and its backward pass cost, in plain steps
_MOST_UNUSED = 4  # programs in a row that served one call each; "auto" then leaves the model to the tensor engine

T = TypeVar("T")
_streaks: "weakref.WeakKeyDictionary[Any, int]" = weakref.WeakKeyDictionary()
"""For each model, how many programs have been made since one was last used again."""
_used: "weakref.WeakSet[Any]" = weakref.WeakSet()


def _gradient_only(term: Tensor) -> Tensor:
    """Zero, with the gradient of `term` wherever that is finite."""
    return torch.where(term.isfinite(), term - term.detach(), 0.0)


def _with_draws(log_weights: Tensor, draws: list[tuple[laws.Law, Tree]]) -> Tensor:
    for law, value in draws:
        if hasattr(law, "log_prob"):
            log_weights = log_weights + _gradient_only(laws.log_density(law, value, 2))
    return log_weights


class _Estimated(Differentiated):
    def __init__(self, inner: Any) -> None:
        super().__init__(inner)
        self.model = inner.model

    def starts_blind(self, particle: Tree) -> bool:
        return self.inner.owed(particle) is None

    def no_weight(self, now: Now) -> Tensor:
        return torch.zeros_like(now.lane, dtype=at_least_single(self.model.dtype))


class Reparameterised(_Estimated):
    """Gradients follow the particles. A draw that they cannot follow adds its log density's gradient to the weight."""

    def weighed_start(self, now: Now) -> tuple[Tree, Tensor]:
        """The inner start."""
        with laws.noting_draws() as draws:
            particle = self.inner.start(now)
        return particle, _with_draws(self.no_weight(now), draws)

    def move(self, particle: Tree, now: Now) -> tuple[Tree, Tensor]:
        """The inner move."""
        with laws.noting_draws() as draws:
            particle, earned = self.inner.move(particle, now)
        return particle, _with_draws(earned, draws)


class _AtFixedStates(_Estimated):
    """No gradient follows the particles. A particle's running score is the gradient of its log weight."""

    def weighed_start(self, now: Now) -> tuple[Tree, Tensor]:
        """The inner start, with the gradient of the density of x_0."""
        with torch.no_grad():
            particle = self.inner.start(now)
        x = tree_map(Tensor.detach, self.inner.state(particle))
        with self.inner.layout.aside():
            density = laws.log_density_where_defined(initial_law(self.model, now.row), x, 2)
        return particle, self.no_weight(now) + (0 if density is None else _gradient_only(density))

    @torch.no_grad()
    def look_ahead(self, particle: Tree, now: Now) -> Tensor | None:
        """It is divided out again, so it needs no gradient."""
        return super().look_ahead(particle, now)


class ScoreInWeights(_AtFixedStates):
    """`score.RunningScore` in reverse mode."""

    def __init__(self, inner: Any) -> None:
        super().__init__(inner)
        self.partners = True

    def move(self, particle: Tree, now: Now) -> tuple[Tree, Tensor]:
        """The inner move, with the gradient of the model's own densities."""
        assert now.partner_log_odds is not None
        with torch.no_grad():
            moved, earned = self.inner.move(particle, now)
        parent, partner, child = aliased([self.inner.state(each) for each in (particle, now.partner, moved)])
        step, params = aliased((now.row.step(), dict(now.params)))
        with self.model.using(params), self.inner.layout.aside():
            own = laws.log_density(self.model.transition(parent, step), child, 2)
            other = laws.log_density(self.model.transition(partner, step), child, 2)
            observed = laws.log_observed(observation_law(self.model, child, step), now.row.y, 2)
        chance = swap_chance(self.inner, particle, now, own, other)
        swapped = chance * _gradient_only(now.partner_log_odds + other - own)
        return moved, earned + _gradient_only(own) + _gradient_only(observed) + swapped


class MarginalScore(_AtFixedStates):
    """A weight has the gradient of the predictive density at its particle, which sums over all the earlier ones.

    That gives the score of Poyiadjis, Doucet and Singh (2011).
    """

    marginalises = True

    def move(self, particle: Tree, now: Now) -> tuple[Tree, Tensor]:
        """The inner move, with the gradient of the model's own densities."""
        assert now.earlier is not None
        with torch.no_grad():
            moved, earned = self.inner.move(particle, now)
        earlier, log_weights = now.earlier
        if (owed := self.inner.owed(earlier)) is not None:
            log_weights = log_weights + owed.detach()
        parents, children = aliased([self.inner.state(each) for each in (earlier, moved)])
        step, params = aliased((now.row.step(), dict(now.params)))
        # The children get a new first dimension, so that the transition is computed for N parents and not N^2.
        against_all = tree_map(lambda leaf: leaf.movedim(1, 0)[:, :, None].expand(-1, *leaf.shape), children)
        with self.model.using(params), self.inner.layout.aside():
            links = log_weights + laws.log_density(self.model.transition(parents, step), against_all, 3)
            observed = laws.log_observed(observation_law(self.model, children, step), now.row.y, 2)
        shares = links.detach().softmax(-1).nan_to_num(0.0)
        return moved, earned + (shares * _gradient_only(links)).sum(-1).T + _gradient_only(observed)


def run(job: Job, recipe: Differentiated, engine: str, checkpoint: int | None, truncate: int | None) -> Outcome:
    """Run a job, recomputing pieces of `checkpoint` steps when going backward, and cutting every `truncate` steps."""
    job = replace(job, recipe=recipe)
    cuts = range(-job.first % truncate, job.steps, truncate) if truncate else range(0)

    def eagerly(job: Job) -> Outcome:
        return _on_tensors(job, recipe, checkpoint, cuts)

    program = compiled(job, engine, reverse.prepare) if job.steps else None
    return eagerly(job) if program is None else reverse.run(job, program, checkpoint, cuts, eagerly)


def compiled(job: Job, engine: str, prepare: Callable[[Job, str], T | None]) -> T | None:
    """The program for a job under an estimator that backpropagates, or None if it is to run on the tensor engine.

    A model may change between all its calls, as when a training loop anneals a number in it. Compiling each time
    would then cost far more than it saves.
    """
    recipe: Any = job.recipe
    streak = _streaks.get(recipe.model, 0)
    if engine != "fused" and streak >= _MOST_UNUSED:
        return None
    if (program := prepare(job, engines.settle(engine, job, _PASSES))) is not None:
        _streaks[recipe.model] = 0 if program in _used else streak + 1
        _used.add(program)
    return program


def _on_tensors(job: Job, recipe: Differentiated, checkpoint: int | None, cuts: range) -> Outcome:
    if under_func():  # which cannot recompute
        checkpoint = None
    _check_graph(job, checkpoint)
    fresh = job.cloud is None
    cloud = job.cloud or _first_cloud(job, recipe)
    job = replace(job, cloud=cloud)
    checkpoints = range(0, job.steps, checkpoint) if checkpoint else range(0)

    def run_piece(piece: Job) -> Outcome:
        if piece.first > 0 and piece.first - job.first in cuts:
            piece = replace(piece, cloud=tree_map(Tensor.detach, piece.cloud))
        if checkpoint:  # the engine seeds each step itself
            return recomputed(_counted_once(recipe), piece, use_reentrant=False, preserve_rng_state=False)
        return tensor.run(piece)

    whole = pieces.joined(list(pieces.in_pieces(job, [*cuts, *checkpoints], run_piece)))
    if fresh and not recipe.starts_blind(cloud.particles):  # the engine has normalised the first weights
        whole.log_likelihood = whole.log_likelihood + cloud.log_weights.mean(-1)
    return whole if job.keep.cloud else replace(whole, cloud=None)


def _counted_once(recipe: Differentiated) -> Callable[[Job], Outcome]:
    """`tensor.run` for one piece, whose recomputation leaves no trace in the model."""
    calls = itertools.count()

    def run_piece(piece: Job) -> Outcome:
        with recipe.inner.layout.aside() if next(calls) else nullcontext():
            return tensor.run(piece)

    return run_piece


def _first_cloud(job: Job, recipe: Differentiated) -> Cloud:
    with tensor.starting(job) as now:
        particles, log_weights = recipe.weighed_start(now)
    return Cloud(particles, log_weights.to(job.dtype))


def _check_graph(job: Job, checkpoint: int | None) -> None:
    if job.device.type == "cpu":
        steps = min(job.steps, checkpoint + job.steps / checkpoint / 4) if checkpoint else job.steps
        size = _STORED_A_STEP * job.dtype.itemsize * job.runs * job.particles * steps
        size *= job.particles if job.recipe.marginalises else 1
        check_memory(size, "Backpropagation", "Set the estimator's checkpoint=, or use gradient='score'.")
