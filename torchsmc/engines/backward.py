"""Draws whole paths backwards through a job's history. Nothing here knows a model.

The recipe supplies `link(previous, particle, last, now)`: the log density `[runs, M]`, up to terms free of
`previous`, of stepping from `previous` to `particle` at `now`, on a path whose final particle is `last`.
A path keeps its ancestor where the link from that is not finite. The step then had no noise, as from an extinct
population, and a point mass outweighs every density.
"""

import functools
import math
from typing import Any, Protocol

import torch
from torch import Tensor

from torchsmc import engines
from torchsmc.engines import tensor
from torchsmc.engines.fused.programs.backward import BackwardProgram
from torchsmc.engines.recipe import Job, Now, Outcome
from torchsmc.errors import check_choice, check_memory
from torchsmc.resampling.differentiable import gather
from torchsmc.resampling.schemes import uniforms
from torchsmc.support import seeds
from torchsmc.support.trees import Tree, leaves, tree_map
from torchsmc.support.weighted import invert

METHODS = ("metropolis", "exact", "genealogy")
_STREAM = 0xB4C3  # under each run's key
_PAIRS_AT_ONCE = 2**18  # of a path and a particle, which bounds the exact method's memory


class PathSampler(Protocol):
    """What `prepare` returns."""

    def __call__(self, job: Job, outcome: Outcome, paths: int) -> Tree:
        """Particles `[runs, paths, T + 1, ...]`, x_0 first. Those of a run that failed are meaningless."""


def prepare(job: Job, method: str, engine: str, moves: int = 1) -> PathSampler:
    """A sampler for the outcomes of all jobs that differ from this one in sizes and values only.

    Args:
        method: "exact" weighs every particle for every path (Godsill, Doucet and West 2004). "metropolis" starts
            from the ancestor and makes `moves` independence steps (Bunch and Godsill 2013; Dau and Chopin 2023).
            "genealogy" keeps the ancestor, and needs no link.
    """
    check_choice("smoothing method", method, METHODS)
    moves = 0 if method == "genealogy" else moves
    program = engines.compile_for(job, engine, _BUILDERS[method])
    run = functools.partial(_on_tensors, method) if program is None else program.run

    def sample(job: Job, outcome: Outcome, paths: int) -> Tree:
        size = sum(math.prod(leaf.shape[3:]) * leaf.element_size() for leaf in leaves(outcome.particles))
        if job.device.type == "cpu":
            check_memory(2 * size * job.runs * paths * (job.steps + 1), "The paths", "Ask for fewer paths or runs.")
        return run(job, outcome, paths, moves, [seeds.derive(key, _STREAM) for key in job.keys[:, 0].tolist()])

    return sample


_BUILDERS = {method: functools.partial(BackwardProgram, method=method) for method in METHODS}


@torch.no_grad()
def _on_tensors(method: str, job: Job, outcome: Outcome, paths: int, moves: int, keys: list[int]) -> Tree:
    def cloud(t: int) -> tuple[Tree, Tensor]:
        log_weights = outcome.log_weights[:, t].log_softmax(-1).nan_to_num(0.0, neginf=-math.inf)
        return tree_map(lambda leaf: leaf[:, t], outcome.particles), log_weights

    recipe: Any = job.recipe
    undo = job.recipe.remember()
    with tensor.outside_run(job, keys[0]) as now:
        particles, log_weights = cloud(job.steps)
        chosen = _draw(log_weights.exp(), paths)
        path = [gather(particles, chosen)]
        for t in reversed(range(job.steps)):
            now = tensor.now_at(job, now, t)
            particles, log_weights = cloud(t)
            chosen = outcome.ancestors[:, t].gather(1, chosen).clamp(0, job.particles - 1)
            if method == "exact":
                chosen = _exact(recipe, particles, log_weights, path[-1], path[0], now, chosen)
            elif moves:
                chosen = _metropolis(recipe, particles, log_weights, path[-1], path[0], now, chosen, moves)
            path.append(gather(particles, chosen))
    undo()
    return tree_map(lambda *steps: torch.stack(steps[::-1], 2), *path)


def _draw(weights: Tensor, count: int) -> Tensor:
    return invert(weights, uniforms(weights, count))


def _exact(recipe: Any, particles: Tree, log_weights: Tensor, later: Tree, last: Tree, now: Now, own: Tensor) -> Tensor:
    runs, count = log_weights.shape
    found = []
    for start in range(0, own.shape[1], width := max(1, _PAIRS_AT_ONCE // (runs * count))):
        ancestors = own[:, start : start + width]
        pairs = torch.arange(ancestors.shape[1] * count, device=own.device).expand(runs, -1)
        previous = gather(particles, pairs % count)
        ends = gather((later, last), start + pairs // count)
        links = recipe.link(previous, *ends, now._replace(lane=pairs)).expand(pairs.shape)
        logits = (links.unflatten(1, (-1, count)) + log_weights[:, None]).nan_to_num(-math.inf, math.inf, -math.inf)
        drawn = _draw(logits.softmax(-1).nan_to_num(1.0), 1)[..., 0]
        usable = logits.amax(-1).isfinite() & logits.gather(-1, ancestors[..., None])[..., 0].isfinite()
        found.append(torch.where(usable, drawn, ancestors))
    return torch.cat(found, 1)


def _metropolis(
    recipe: Any, particles: Tree, log_weights: Tensor, later: Tree, last: Tree, now: Now, chosen: Tensor, moves: int
) -> Tensor:
    now = now._replace(lane=torch.arange(chosen.shape[1], device=chosen.device).expand(chosen.shape))
    held = recipe.link(gather(particles, chosen), later, last, now)
    for proposed in _draw(log_weights.exp(), moves * chosen.shape[1]).chunk(moves, 1):
        offered = recipe.link(gather(particles, proposed), later, last, now)
        accepted = uniforms(log_weights, chosen.shape[1]).log() < offered - held
        chosen = torch.where(accepted, proposed, chosen)
        held = torch.where(accepted, offered, held)
    return chosen
