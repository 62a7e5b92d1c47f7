"""Traces each method of a recipe, for one particle."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchsmc.engines.fused.graph import F64, Level, NotFusableError, Scalar
from torchsmc.engines.fused.rules import kind_of
from torchsmc.engines.fused.rules.reductions import total
from torchsmc.engines.fused.tracing.trace import FIXED, Tracer, trace
from torchsmc.engines.recipe import Job, Now
from torchsmc.support.trees import Tree, leaves, tree_map


@dataclass
class Stages:
    """The output nodes of each method; a method that is absent or not needed has none."""

    start: list[Scalar]
    pool: list[Scalar]
    look_ahead: list[Scalar]
    move: list[Scalar]
    """The new particle's entries, then its log weight."""
    report: list[Scalar]
    particle_example: Tree
    report_example: Tree
    has_data: list[Scalar] = field(default_factory=list)
    draws_before_move: int = 0
    """So that another trace can meet the move's random numbers."""
    carried: list[Scalar] = field(default_factory=list)
    """Functions of the particle that it holds as further entries, which `move` keeps up to date."""

    @property
    def outputs(self) -> list[Scalar]:
        """All of them."""
        return [*self.start, *self.has_data, *self.pool, *self.look_ahead, *self.move, *self.report, *self.carried]


def example_now(tracer: Tracer, job: Job) -> Now:
    """A `Now` for one particle whose tensors stand for kernel arguments, valued as in the job's first step."""
    return Now(
        params=tracer.declare(FIXED, Level.RUN, {name: value[:1, None] for name, value in job.params.items()}),
        row=tracer.declare("row", Level.STEP, tree_map(lambda leaf: leaf[:1], job.first_row)),
        lane=tracer.declare("lane", Level.PARTICLE, torch.zeros((1, 1), dtype=torch.int64)),
    )


def trace_stages(job: Job) -> tuple[Tracer, Stages]:
    """Trace the job's recipe. Raises `NotFusableError` if it cannot be done."""
    return trace(lambda tracer: ((stages := _record(tracer, job)), stages.outputs))


def _record(tracer: Tracer, job: Job) -> Stages:
    recipe = job.recipe
    now = example_now(tracer, job)

    def traced(method: Any, *args: Any) -> Any:
        with tracer.recording(), recipe.given(now.params):
            return method(*args)

    def as_weight(value: Tensor | None) -> list[Scalar]:
        nodes = [node.to(kind_of(job.dtype)) for node in tracer.nodes(value)]
        if value is not None and len(nodes) != 1:
            raise NotFusableError(f"a log weight has shape {tuple(value.shape)} for one particle")
        return nodes

    if job.cloud is None:
        example = traced(recipe.start, now)
        start = tracer.nodes(example)
    else:
        example = tree_map(lambda leaf: leaf[:1, :1], job.cloud.particles)
        start = []
    particle = tracer.declare("particle", Level.PARTICLE, example)
    # Draws are numbered afresh, so that a resumed run meets the same random numbers as an unbroken one.
    tracer.graph.draws = 2**19
    pool = traced(recipe.pool, particle, now)
    if pool is not None:
        now = now._replace(pooled=tracer.declare("pooled", Level.STEP, pool.double()))
    look_ahead = traced(recipe.look_ahead, particle, now)
    if recipe.partners:
        partner = tracer.declare("partner", Level.PARTICLE, example)
        odds = tracer.declare("odds", Level.PARTICLE, torch.zeros((1, 1), dtype=job.dtype))
        now = now._replace(partner=partner, partner_log_odds=odds)
    tracer.graph.faults.clear()
    draws_before_move = tracer.graph.draws
    moved, earned = traced(recipe.move, particle, now)
    (weight,) = as_weight(earned)
    if faults := tracer.graph.faults:  # NaN is how a kernel raises
        weight = total(faults).where(math.nan, weight)
    if [(leaf.shape, leaf.dtype) for leaf in leaves(moved)] != [(leaf.shape, leaf.dtype) for leaf in leaves(example)]:
        raise NotFusableError("a move changes the shape or dtype of a particle")
    now = now._replace(partner=None, partner_log_odds=None)
    report = traced(recipe.report, particle, now) if job.keep.moments or job.keep.values else None
    return Stages(
        start=start,
        pool=[node.to(F64) for node in tracer.nodes(pool)],
        look_ahead=as_weight(look_ahead),
        move=[*tracer.nodes(moved), weight],
        report=[node.to(F64) for node in tracer.nodes(report)],
        particle_example=example,
        report_example=report,
        has_data=[] if job.softness is None else tracer.nodes(traced(recipe.has_data, now)),
        draws_before_move=draws_before_move,
    )
