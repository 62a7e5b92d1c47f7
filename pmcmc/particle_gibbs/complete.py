"""What the parameters see of a latent path: the complete-data density, and the conjugate statistics."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pmcmc.targets.streams import new_keys
from torchsmc import engines, laws
from torchsmc.batching.batch import Batch, Row
from torchsmc.batching.calls import initial_law
from torchsmc.batching.probe import Layout
from torchsmc.conjugate.conjugacy import Conjugacy
from torchsmc.engines import Cloud, Job, Keep, Now, tensor
from torchsmc.filters import moves
from torchsmc.filters.moves import LEAD
from torchsmc.filters.recipe import ModelRecipe
from torchsmc.model import Model
from torchsmc.support import seeds
from torchsmc.support.trees import Tree, leaves, tree_map


class _Link(NamedTuple):
    """One step of a path."""

    data: Row
    x_prev: Tree
    x: Tree


class _Density(ModelRecipe):
    """One idle particle, which earns each link's log density."""

    def start(self, now: Now) -> Tensor:
        return torch.zeros_like(now.lane)

    def move(self, particle: Tensor, now: Now) -> tuple[Tensor, Tensor]:
        model = self.model
        data, x_prev, x = now.row
        step = data.step()
        total = laws.log_density(model.transition(x_prev, step), x, LEAD)
        total = torch.where(total == -torch.inf, total, total + moves.log_observed(model, x, step, data.y))
        if (initial := laws.log_density_where_defined(initial_law(model, step), x_prev, LEAD)) is not None:
            total = total + torch.where(data.t == 0, initial, 0.0)
        return particle, total


class _Conjugate(ModelRecipe):
    def __init__(self, conjugacy: Conjugacy, layout: Layout) -> None:
        super().__init__(conjugacy.model, layout)
        self.conjugacy = conjugacy


class _Totals(_Conjugate):
    """One particle, which adds up the links' statistics."""

    def terms(self, now: Now) -> list[Tensor]:
        data, x_prev, x = now.row
        return self.conjugacy.statistics(x_prev, x, data.y, data.step(), now.lane.shape)

    def move(self, particle: list[Tensor], now: Now) -> tuple[list[Tensor], Tensor]:
        return tree_map(torch.add, particle, self.terms(now)), torch.zeros_like(now.lane)


class _Draw(_Conjugate):
    """One step, whose row holds the statistics and x_0. The particle is the conjugate parameters."""

    def start(self, now: Now) -> dict[str, Tensor]:
        return {name: now.params[name] for name in self.conjugacy.names}

    def move(self, particle: dict[str, Tensor], now: Now) -> tuple[dict[str, Tensor], Tensor]:
        statistics, first = now.row
        return self.conjugacy.draw(statistics, particle, first), torch.zeros_like(now.lane)


class _AlongPath:
    """Runs a one-particle recipe over a path's links: as steps if it is fused, and if not all at once, as runs."""

    def __init__(self, recipe: ModelRecipe, batch: Batch, engine: str, keep: Keep, zero: Tree = None) -> None:
        self.recipe = recipe
        self.batch = batch
        self.keep = keep
        self.zero = zero
        blank = batch.layout.states((batch.runs, batch.steps + 1))
        example = self._job(batch.params, self._links(blank), np.random.default_rng(0))
        self.runner = engines.prepare(example, engine)

    def job(self, params: dict[str, Tensor], path: Tree, generator: np.random.Generator) -> Job:
        links = self._links(path)
        if not engines.is_compiled(self.runner) and self.batch.steps:
            runs = self.batch.runs
            links = tree_map(lambda leaf: leaf.expand(runs, *leaf.shape[1:]).flatten(0, 1)[:, None], links)
        return self._job(params, links, generator)

    def _links(self, path: Tree) -> _Link:
        return _Link(self.batch.rows, *(tree_map(lambda leaf, s=s: leaf[:, s], path) for s in np.s_[:-1, 1:]))

    def _job(self, params: dict[str, Tensor], links: _Link, generator: np.random.Generator) -> Job:
        runs = len(leaves(links.x)[0])
        dtype = self.recipe.model.dtype
        cloud = None
        if self.zero is not None:
            start = tree_map(lambda leaf: leaf.expand(runs, *leaf.shape[1:]), self.zero)
            cloud = Cloud(start, links.data.t.new_zeros((runs, 1), dtype=dtype))
        return Job(
            self.recipe, links, params, new_keys(generator, runs)[:, None], 1, dtype, keep=self.keep, cloud=cloud
        )


class CompleteDensity:
    """log p(x_0..x_T, y | parameters), summed over the series."""

    def __init__(self, model: Model, batch: Batch, engine: str) -> None:
        recipe = _Density(model, batch.layout)
        self.along = _AlongPath(recipe, batch, engine, Keep())

    def given(self, path: Tree, generator: np.random.Generator) -> Callable[[np.ndarray], float]:
        """As a function of all the model's parameters, laid end to end."""
        job = self.along.job(self.along.batch.params, path, generator)
        evaluate = self.along.runner.repeater(job)
        return lambda flat: sum(evaluate(flat, job.keys)[0].tolist())


class ConjugateUpdate:
    """Draws the parameters that the model's conjugate blocks cover."""

    def __init__(self, conjugacy: Conjugacy, batch: Batch, engine: str) -> None:
        totals = _Totals(conjugacy, batch.layout)
        x = batch.layout.states((1, 1))
        row = tree_map(lambda leaf: leaf.new_zeros((1, 1, *leaf.shape[2:])), batch.rows)
        keys = np.zeros((1, 1), np.uint64)
        dtype = conjugacy.model.dtype
        now = tensor.first_now(Job(totals, row, batch.params, keys, 1, dtype))._replace(row=_Link(row, x, x))
        with seeds.seeded(0, row.t.device), laws.unvalidated(), totals.given(now.params):
            zero = tree_map(torch.zeros_like, totals.terms(now))
        self.along = _AlongPath(totals, batch, engine, Keep(cloud=True), zero)
        self.job = Job(_Draw(conjugacy, batch.layout), (zero, x), batch.params, keys, 1, dtype, keep=Keep(cloud=True))
        self.run = engines.prepare(self.job, engine).run

    def draw(self, params: dict[str, Tensor], path: Tree, generator: np.random.Generator) -> dict[str, Tensor]:
        """New values `[1, ...]` for those parameters."""
        totals = self.along.runner.run(self.along.job(params, path, generator)).cloud.particles
        rows = [leaf.sum(0, keepdim=True) for leaf in totals], tree_map(lambda leaf: leaf[:1, :1], path)
        outcome = self.run(replace(self.job, rows=rows, params=params, keys=new_keys(generator)[:, None]))
        return {name: value[:, 0] for name, value in outcome.cloud.particles.items()}
