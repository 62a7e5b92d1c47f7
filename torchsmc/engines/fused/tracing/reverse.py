"""Traces the derivative of a recipe's start and of its step, for one particle.

Each is the gradient of one number: the particle's results, times how the loss depends on them. Torch's own autograd
takes it, so that `detach`, `where` and custom functions mean here what they mean on the tensor engine.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmc.engines.fused.graph import Level, NotFusableError, Scalar
from torchsmc.engines.fused.rules import kind_of
from torchsmc.engines.fused.tracing.stages import Stages, example_now
from torchsmc.engines.fused.tracing.trace import Tracer, trace
from torchsmc.engines.recipe import Job, Now
from torchsmc.support.tensors import sources, total
from torchsmc.support.trees import Tree, leaves, tree_map


class Wanted(NamedTuple):
    """Which of a job's parameters, and of the leaves of its rows, need a gradient."""

    params: tuple[bool, ...]
    rows: tuple[bool, ...]

    @classmethod
    def of(cls, job: Job) -> "Wanted":
        """Those that require one."""
        return cls(*(tuple(leaf.requires_grad for leaf in leaves(tree)) for tree in (dict(job.params), job.rows)))


class Moments(NamedTuple):
    """The report's moments `[runs, T, ...]`, and how the loss depends on them."""

    mean: Tree
    variance: Tree
    on_mean: Tree
    on_variance: Tree


class Derivative(NamedTuple):
    """One particle's part of the gradient."""

    fixed: list[Scalar]
    """In the wanted parameters, and then in the weights."""
    row: list[Scalar]
    """In the wanted leaves of the row."""


@dataclass
class Reversed:
    """The regions that these read are the move's, and `later`: the loss's dependence on each floating entry of the new
    particle and then on its log weight. `share` is its normalised weight; for the start, the mean of that last entry.
    """

    weights: list[Tensor]
    """The tensors that the recipe brings along and that need a gradient."""
    start: Derivative
    step: Derivative
    earlier: list[Scalar]
    """As `later`, for the parent."""
    odds: list[Scalar]
    """The dependence on `Now.partner_log_odds`, if the recipe has partners."""


def trace_reverse(job: Job, stages: Stages, wanted: Wanted) -> tuple[Tracer, Reversed]:
    """Trace the job's `Differentiated` recipe. Its rows are a pair: the recipe's own, and `Moments` or None."""

    def record(tracer: Tracer) -> tuple[Reversed, list[Scalar]]:
        found = _Recorder(tracer, job, stages, wanted).run()
        return found, [*leaves((found.start, found.step)), *found.earlier, *found.odds]

    return trace(record)


class _Recorder:
    def __init__(self, tracer: Tracer, job: Job, stages: Stages, wanted: Wanted) -> None:
        self.tracer = tracer
        self.recipe: Any = job.recipe
        self.stages = stages
        self.kind = kind_of(job.dtype)
        now = example_now(tracer, job)
        row, self.moments = now.row
        self.now = now._replace(row=row)
        self.params = _marked(list(now.params.values()), wanted.params)
        self.row = _marked(leaves(row), wanted.rows)

        number = torch.zeros((1, 1), dtype=job.dtype)
        floating = [leaf.to(job.dtype) for leaf in _floating(stages.particle_example)]
        *self.on_entries, self.on_weight = tracer.declare("later", Level.PARTICLE, [*floating, number])
        self.share = tracer.declare("share", Level.PARTICLE, number)
        self.parent = tracer.declare("particle", Level.PARTICLE, stages.particle_example)
        self.entries = [leaf.requires_grad_() for leaf in _floating(self.parent)]
        self.odds = []
        if self.recipe.partners:
            partner = tracer.declare("partner", Level.PARTICLE, stages.particle_example)
            self.odds = [tracer.declare("odds", Level.PARTICLE, number).requires_grad_()]
            self.now = self.now._replace(partner=partner, partner_log_odds=self.odds[0])

    def run(self) -> Reversed:
        tracer = self.tracer
        with tracer.recording(), torch.enable_grad(), self.recipe.given(self.now.params):
            first = self._start() if self.stages.start else None
            tracer.graph.draws = self.stages.draws_before_move
            step, on_earned = self._step()
        if any(source.grad_fn is not None for source in tracer.sources):
            raise NotFusableError("it reads a tensor that is itself the result of a differentiable computation")
        own = {id(leaf) for leaf in (*self.params, *self.row, *self.entries, *self.odds)}
        losses = [loss for loss in (first, step) if loss is not None and loss.requires_grad]
        weights = [leaf for leaf in sources(losses) if id(leaf) not in own]

        fixed = [*self.params, *weights]
        start = Derivative(*self._gradients(first, fixed, self.row))
        *derivative, entries, odds = self._gradients(step, fixed, self.row, self.entries, self.odds)
        return Reversed(weights, start, Derivative(*derivative), [*entries, *self._nodes(on_earned)], odds)

    def _start(self) -> Tensor:
        particle, log_weight = self.recipe.weighed_start(self.now)
        pull = self.on_weight - self.share if self.recipe.starts_blind(particle) else self.on_weight
        return self._through(particle) + pull * log_weight

    def _step(self) -> tuple[Tensor, Tensor]:
        """The number to differentiate, and how the loss depends on the log weight that the move earns."""
        particle, earned = self.recipe.move(self.parent, self.now)
        loss = self._through(particle)
        on_earned = self.on_weight
        if self.moments is not None:
            shown = self.share * self._shown(particle, self.now._replace(partner=None, partner_log_odds=None))
            on_earned = on_earned + shown.detach()
            loss = loss + shown
        return loss + on_earned * earned, on_earned

    def _through(self, particle: Tree) -> Any:
        pairs = zip(self.on_entries, _floating(particle), strict=True)
        return sum(total(pull * leaf, 2) for pull, leaf in pairs)

    def _shown(self, particle: Tree, now: Now) -> Any:
        """What the particle adds to the loss through the moments, for each unit of weight. It averages zero."""

        def term(value: Tensor, *moments: Tensor) -> Tensor:
            mean, variance, on_mean, on_variance = (each.to(self.share) for each in moments)
            deviation = torch.where((on_mean != 0) | (on_variance != 0), value.to(self.share) - mean, 0.0)
            spread = torch.where(on_variance != 0, on_variance * (deviation.square() - variance), 0.0)
            return total(on_mean * deviation + spread, 2)

        return sum(leaves(tree_map(term, self.recipe.report(particle, now), *self.moments)))

    def _gradients(self, loss: Tensor | None, *groups: list[Tensor]) -> list[list[Scalar]]:
        """For each group of tensors, the nodes of the loss's gradient."""
        inputs = leaves(groups)
        with self.tracer.recording():
            if loss is None or not loss.requires_grad or not inputs:
                found = iter([torch.zeros_like(each) for each in inputs])
            else:
                grad = functools.partial(torch.autograd.grad, retain_graph=True, materialize_grads=True)
                found = iter(grad(loss, inputs, torch.ones_like(loss)))
            parts = [[next(found) for _ in group] for group in groups]
        return [self._nodes(part) for part in parts]

    def _nodes(self, tree: Tree) -> list[Scalar]:
        return [node.to(self.kind) for node in self.tracer.nodes(tree)]


def _marked(tensors: list[Tensor], wanted: tuple[bool, ...]) -> list[Tensor]:
    return [tensor.requires_grad_() for tensor, needed in zip(tensors, wanted, strict=True) if needed]


def _floating(tree: Tree) -> list[Tensor]:
    return [leaf for leaf in leaves(tree) if leaf.is_floating_point()]
