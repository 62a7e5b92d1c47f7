"""Conditional SMC: a move of the latent path that leaves its law given the parameters invariant."""

import functools
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pmcmc.targets.streams import new_keys
from torchsmc import engines
from torchsmc.batching.batch import Batch, Row
from torchsmc.batching.probe import Layout
from torchsmc.engines import Job, Keep, Now, backward
from torchsmc.filters import failures, moves
from torchsmc.filters.recipe import ModelRecipe
from torchsmc.model import Model
from torchsmc.step import Step
from torchsmc.support.tensors import aligned
from torchsmc.support.trees import Tree, leaves, rebuild, tree_map

# They belong to no step, so these travel with the parameters.
_PINNED = "(pinned)"
_ORIGIN = "(x_0)"


class _Row(NamedTuple):
    data: Row
    reference: Tree

    @property
    def y(self) -> Tensor:
        return self.data.y

    def step(self) -> Step:
        return self.data.step()


class _Conditional(ModelRecipe):
    """A filter whose first particle follows the reference path."""

    def __init__(self, model: Model, layout: Layout, guided: bool) -> None:
        super().__init__(model, layout)
        self.proposes = guided
        if guided:
            moves.check_proposal(model, layout.traits)

    def given(self, params: Mapping[str, Tensor]) -> AbstractContextManager[Any]:
        return super().given({name: value for name, value in params.items() if not name.startswith((_PINNED, _ORIGIN))})

    def start(self, now: Now) -> Tree:
        origin = rebuild(self.layout.state, (value for name, value in now.params.items() if name.startswith(_ORIGIN)))
        return _pin(origin, now, super().start(now))

    def move(self, particle: Tree, now: Now) -> tuple[Tree, Tensor]:
        pin = functools.partial(_pin, now.row.reference, now)
        return (moves.guided if self.proposes else moves.blind)(self.model, particle, now, pin)


def _pin(reference: Tree, now: Now, drawn: Tree) -> Tree:
    held = (now.lane == 0) & now.params[_PINNED]
    return tree_map(lambda old, new: torch.where(aligned(held, new), old, new), reference, drawn)


class ConditionalSMC:
    """Andrieu, Doucet and Holenstein (2010), with backward sampling (Whiteley 2010).

    Paths are `[runs, T + 1, ...]`, x_0 first, and `params` has every `Param` as `[1, ...]`.
    """

    def __init__(self, model: Model, batch: Batch, particles: int, guided: bool, engine: str) -> None:
        self.batch = batch
        self.engine = engines.lasting(engine)
        self.blank = batch.layout.states((batch.runs, batch.steps + 1))
        recipe = _Conditional(model, batch.layout, guided)
        keys = np.zeros((batch.runs, 1), np.uint64)
        self.job = Job(recipe, None, {}, keys, particles, model.dtype, ess_threshold=1.0, keep=Keep(history=True))
        example = self._job(batch.params, None, keys)
        self.forward = engines.prepare(example, self.engine).run
        self.backward = backward.prepare(example, "exact", self.engine)

    def draw(self, params: dict[str, Tensor], reference: Tree, generator: np.random.Generator) -> Tree:
        """The next paths; with no reference, those of a plain filter. None if the likelihood is zero."""
        job = self._job(params, reference, new_keys(generator, self.batch.runs)[:, None])
        outcome = self.forward(job)
        totals = outcome.log_likelihood.numpy(force=True)
        if np.isnan(totals).any():
            run = int(np.isnan(totals).argmax())
            batch = replace(self.batch, params=params)
            failures.raise_nan(job, run, int(outcome.stopped[run]), batch, self.engine)
        return tree_map(lambda leaf: leaf[:, 0], self.backward(job, outcome, 1)) if np.isfinite(totals).all() else None

    def _job(self, params: dict[str, Tensor], reference: Tree, keys: np.ndarray) -> Job:
        path = self.blank if reference is None else reference
        params = params | {f"{_ORIGIN}{place}": leaf[:, 0] for place, leaf in enumerate(leaves(path))}
        params[_PINNED] = torch.tensor([reference is not None], device=self.batch.rows.t.device)
        rows = _Row(self.batch.rows, tree_map(lambda leaf: leaf[:, 1:], path))
        scheme = "systematic" if reference is None else "conditional"
        return replace(self.job, rows=rows, params=params, keys=keys, resampling=scheme)
