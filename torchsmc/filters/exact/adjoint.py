"""Runs deterministic one-particle jobs so that autograd can follow, with no Python loop in either direction.

Forwards, the fused engine runs the job and keeps no graph. Backwards, it runs the reversed recursion for the
derivative with respect to each particle. Given those, the steps no longer depend on each other, so one batched
call of `move` over all times carries the derivatives to the parameters and the data.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc import engines, laws
from torchsmc.definition import slots
from torchsmc.engines import Cloud, Job, Keep, Now, Outcome, Recipe, Wrapper, tensor
from torchsmc.model import Model
from torchsmc.support.tensors import padded
from torchsmc.support.transforms import under_func
from torchsmc.support.trees import Tree, leaves, rebuild, tree_map


def run(job: Job, engine: str) -> Outcome:
    """`engines.run`, differentiable in the job's tensors and in any others that the recipe reads."""
    if under_func():
        return tensor.run(job)
    if not torch.is_grad_enabled() or engine in engines.ON_TENSORS:
        return engines.run(job, engine)
    recorded = replace(job, keep=job.keep._replace(history=True)) if job.keep.cloud else job
    program = engines.compile_for(recorded, engines.settle(engine, job), engines.fused.Program)
    if program is None:
        return tensor.run(job)

    given = leaves((dict(job.params), job.rows, job.cloud))
    held = [source for source in program.sources if source.requires_grad]
    if not held and not any(leaf.requires_grad for leaf in given):
        return program.run(recorded)
    if job.steps == 0 or (len(held) > 1 and not all(source.is_leaf for source in held)):  # one may derive from another
        return replace(tensor.run(job), engine="fused")

    outcome = program.run(recorded)
    results = outcome.log_likelihood, outcome.log_predictive, outcome.particles
    attached = _Attach.apply((job, engine, results, len(given)), *given, *held)
    outcome.log_likelihood, outcome.log_predictive, outcome.particles = rebuild(results, attached)
    if job.keep.cloud:
        outcome.cloud = outcome.cloud._replace(particles=tree_map(lambda leaf: leaf[:, -1].clone(), outcome.particles))
    return outcome


def scan(function: Callable[[Tree, Tree], Tree], start: Tree, rows: Tree, engine: str, backwards: bool = False) -> Tree:
    """The values `[runs, T + 1, ...]` of `value = function(value, row)`, from `start` `[runs or 1, ...]`.

    `rows` is `[runs or 1, T, ...]`. Backwards, the rows are taken last to first and `start` stands at the end.
    """
    runs = max(map(len, leaves((start, rows))))
    like = leaves(rows)[0]
    start = tree_map(lambda leaf: leaf[:, None].expand(runs, 1, *leaf.shape[1:]), start)
    if like.shape[1] == 0:
        return start
    cloud = Cloud(start, like.new_zeros((runs, 1)))
    keys = np.zeros((runs, 1), np.uint64)
    job = Job(Recursion(function), _flip(rows) if backwards else rows, {}, keys, 1, like.dtype, cloud=cloud)
    values = tree_map(lambda leaf: leaf[:, :, 0], run(replace(job, keep=Keep(history=True)), engine).particles)
    return _flip(values) if backwards else values


def scan_paths(
    function: Callable[[Tree, Tree], Tensor], start: Tensor, shared: Tree, own: Tensor, engine: str, backwards: bool
) -> Tensor:
    """`scan` for several paths of each run, `[runs, paths, T + 1, ...]`.

    A row is a pair: from `shared` `[runs, T, ...]`, and from `own` `[runs, paths, T, ...]`.
    """
    runs, paths = own.shape[:2]
    shared = tree_map(lambda leaf: leaf if len(leaf) == 1 else leaf.repeat_interleave(paths, 0), shared)
    values = scan(function, start.flatten(0, 1), (shared, own.flatten(0, 1)), engine, backwards)
    return values.unflatten(0, (runs, paths))


def stored_values(model: Model, values: dict[str, Tensor], dtype: torch.dtype) -> dict[str, Tensor]:
    """`values`, which are some of the model's own `[1, ...]` without a graph, tied to the tensors that store them."""
    stored = {name: slot.stored for name, slot in slots(model).items()}
    free = {name: value for name, value in stored.items() if name in values and value.requires_grad}
    if not free:
        return values
    attached = _Constrained.apply((model, dtype, {name: values[name] for name in free}), *free.values())
    return values | dict(zip(free, attached, strict=True))


class _Constrained(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: tuple[Model, torch.dtype, dict[str, Tensor]], *stored: Tensor) -> tuple[Tensor, ...]:
        ctx.model, ctx.dtype, values = call
        ctx.names = list(values)
        ctx.save_for_backward(*stored)
        return tuple(value.detach() for value in values.values())

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> tuple[Tensor | None, ...]:
        stored = ctx.saved_tensors
        again = torch.is_grad_enabled()
        with torch.enable_grad():
            values = ctx.model.param_values(ctx.dtype)
            return None, *_pull([values[name] for name in ctx.names], slopes, stored, graph=again)


class Recursion(Recipe):
    """A function of the last value and a row, as a recipe."""

    def __init__(self, function: Callable[[Tree, Tree], Tree]) -> None:
        self.function = function

    def move(self, particle: Tree, now: Now) -> tuple[Tree, Tensor]:
        """Apply it."""
        return self.function(particle, now.row), leaves(now.row)[0].new_zeros(now.lane.shape)


class _Reversed(Wrapper):
    """The particle is the derivative with respect to the inner recipe's particle, through all later steps."""

    def move(self, particle: Tree, now: Now) -> tuple[Tree, Tensor]:
        row, before, direct, weight = now.row
        with torch.enable_grad():
            before = tree_map(lambda leaf: leaf.detach().requires_grad_(), before)
            moved = self.inner.move(before, now._replace(row=row))
            slopes = _pull(moved, (tree_map(torch.add, particle, direct), weight), leaves(before))
        slopes = [
            torch.zeros_like(old) if new is None else new for new, old in zip(slopes, leaves(before), strict=True)
        ]
        return rebuild(particle, slopes), torch.zeros_like(weight)


class _Attach(torch.autograd.Function):
    """Ties the results of a finished job to the tensors that they came from."""

    @staticmethod
    def forward(ctx: Any, call: tuple[Job, str, Tree, int], *sources: Tensor) -> tuple[Tensor, ...]:
        ctx.job, ctx.engine, results, ctx.count = call
        ctx.structure = tree_map(lambda _: 0, results)
        ctx.save_for_backward(*sources)
        return tuple(leaf.detach() for leaf in leaves(results))

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> tuple[Tensor | None, ...]:
        job = ctx.job
        again = torch.is_grad_enabled()
        seeds = rebuild(ctx.structure, slopes)
        originals = ctx.saved_tensors[: ctx.count]
        held = ctx.saved_tensors[ctx.count :]
        with torch.enable_grad(), laws.unvalidated():
            given = [x.view_as(x) if again else x.detach().requires_grad_(x.requires_grad) for x in originals]
            params, rows, cloud = rebuild((dict(job.params), job.rows, job.cloud), given)
            job = replace(job, params=params, rows=rows, cloud=cloud)
            if not again:
                return None, *_pull(*_unrolled(job, ctx.engine, *seeds), [*given, *held])
            # Second derivatives need a graph of the whole recursion.
            outcome = tensor.run(replace(job, keep=Keep(steps=seeds[1] is not None, history=seeds[2] is not None)))
            results = outcome.log_likelihood, outcome.log_predictive, outcome.particles
            found = _pull(results, seeds, [*given, *held], graph=True)
            # Autograd will itself add what reaches a held tensor by way of the job's own.
            twice = _pull(originals, found[: ctx.count], held, graph=True)
            rest = [a if a is None or b is None else a - b for a, b in zip(found[ctx.count :], twice, strict=True)]
            return None, *found[: ctx.count], *rest


def _unrolled(job: Job, engine: str, total: Tensor, each: Tensor | None, direct: Tree) -> tuple[Tree, Tree]:
    """The start and every step, computed side by side with a graph, and the derivative with respect to each."""
    with torch.no_grad():
        outcome = engines.run(replace(job, keep=Keep(history=True)), engine)
        alive = outcome.stopped < 0  # a run with zero likelihood has no gradient, and its history is unfinished

        def living(leaf: Tensor, otherwise: Any = 0.0) -> Tensor:
            return torch.where(padded(alive, leaf.ndim - 1), leaf, otherwise)

        history = tree_map(lambda leaf: living(leaf[:, :, 0], leaf[:, :1, 0]), outcome.particles)
        if direct is None:
            direct = tree_map(torch.zeros_like, history)
        else:
            direct = tree_map(lambda leaf: living(leaf[:, :, 0]), direct)
        weight = living(total[:, None].expand(-1, job.steps) if each is None else total[:, None] + each)
        engine = engines.LASTING if engine == "fused" else engine  # only the way forwards was promised
        slopes = job.recipe.slopes(job, history, direct, weight, engine) if hasattr(job.recipe, "slopes") else None
        slopes = _slopes(job, history, direct, weight, engine) if slopes is None else slopes
        before = tree_map(lambda leaf: leaf[:, :-1], history)
    now = tensor.first_now(job)
    with job.recipe.given(now.params):
        start = job.recipe.start(now) if job.cloud is None else job.cloud.particles
        moved = job.recipe.move(before, Now(now.lane.expand(-1, job.steps), now.params, job.rows))
    first, others = (tree_map(lambda leaf, part=part: leaf[:, part], slopes) for part in (slice(1), slice(1, None)))
    return (start, moved), (first, (others, weight))


def _slopes(job: Job, history: Tree, direct: Tree, weight: Tensor, engine: str) -> Tree:
    """The derivative with respect to each particle of `history` `[runs, T + 1, ...]`, through all later steps.

    `direct` is the derivative that the caller has for each, and `weight` that for each step's log weight.
    A recipe that knows a quicker way has a method `slopes` with these arguments.
    """
    before = tree_map(lambda leaf: leaf[:, :-1], history)
    after = tree_map(lambda leaf: leaf[:, 1:], direct)
    end = Cloud(tree_map(lambda leaf: torch.zeros_like(leaf[:, :1]), history), torch.zeros_like(weight[:, :1]))
    rows = _flip((job.rows, before, after, weight))
    back = replace(job, recipe=_Reversed(job.recipe), rows=rows, cloud=end, keep=Keep(history=True))
    later = _flip(engines.run(back, engine).particles)
    return tree_map(lambda through, own: through[:, :, 0] + own, later, direct)


def _pull(outputs: Tree, slopes: Any, inputs: Any, graph: bool = False) -> list[Tensor | None]:
    """The vector-Jacobian product, with None for each input that has none."""
    slopes = slopes if isinstance(slopes, list) else leaves(slopes)
    pairs = [(x, s) for x, s in zip(leaves(outputs), slopes, strict=True) if x.requires_grad and s is not None]
    wanted = [x for x in inputs if x.requires_grad]
    if not pairs or not wanted:
        return [None] * len(inputs)
    ends = [x.expand_as(s) for x, s in pairs]
    seeds = [s for _, s in pairs]
    found = iter(torch.autograd.grad(ends, wanted, seeds, create_graph=graph, allow_unused=True))
    return [next(found) if x.requires_grad else None for x in inputs]


def _flip(tree: Tree) -> Tree:
    return tree_map(lambda leaf: leaf.flip(1), tree)
