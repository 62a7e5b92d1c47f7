"""`Paths`: equally weighted paths of the state, with all that the model needs to be called along them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchsmc import laws
from torchsmc.batching.batch import Batch
from torchsmc.batching.calls import initial_law
from torchsmc.filters import failures
from torchsmc.filters.functions import StepFunctions, ignores_step
from torchsmc.filters.recipe import along
from torchsmc.filters.result import Summary, state_names, summarise
from torchsmc.support import seeds
from torchsmc.support.trees import Tree, leaves, tree_map


@dataclass(frozen=True)
class Paths:
    """What smoothers and forecasts draw."""

    batch: Batch
    states: Tree
    """`[runs, paths, T, *state]`."""
    carried: Mapping[str, Tensor] = field(default_factory=dict)
    """Each path's own values `[runs, paths, ...]` of some parameters. The others are the batch's."""
    previous: Tensor | None = None
    """Each path's own previous observations `[runs, paths, T, *observation]`, if they are not the batch's."""

    def along(self, function: Callable[..., Tree], *more: Tree) -> Tree:
        """`function(x, step, *more)`, as `[runs, paths, T, ...]`. It sees its arguments with two leading dimensions.

        Each of `more` is by step, as the batch's rows are.
        """
        layout = self.batch.layout
        rows, more = tree_map(lambda leaf: leaf[:, None], (self.batch.rows, more))
        previous = rows.previous if self.previous is None else self.previous
        of_step = None if ignores_step(function) else (previous, rows.t, rows.input)

        def call(x: Tree, of_step: Tree, more: Tree) -> Tree:
            return function(x, of_step and layout.step_after(*of_step), *more)

        return along(layout, call, (self.states, of_step, more), self.batch.params, self.carried)

    def summary(
        self, functions: StepFunctions, levels: list[float], dtype: torch.dtype, dead: Tensor | None = None
    ) -> Summary:
        """The law of the state and of each function of it, at each step. The runs that are `dead` are blanked."""
        batch = self.batch
        report = {"state": self.states, "functions": {name: self.along(each) for name, each in functions.items()}}
        if dead is not None:
            report = failures.blank_runs(report, dead)
        summary = summarise(report, levels, batch.shape, dtype, batch.index)
        summary.names = state_names(batch.layout)
        if (regime := self._regime(report["state"])) is not None:
            values, count = regime
            shares = torch.stack([(values == k).mean(1, dtype=dtype) for k in range(count)], -1)
            summary.probabilities = batch.unflatten(shares if dead is None else failures.blank_runs(shares, dead))
        return summary

    def _regime(self, states: Tree) -> tuple[Tensor, int] | None:
        """The paths of the state's one categorical entry and how many values it has, if there is just one."""
        layout = self.batch.layout
        if not self.batch.steps or all(leaf.is_floating_point() for leaf in leaves(layout.state)):
            return None
        values = {name: value[:, None] for name, value in self.batch.params.items()}
        with (
            seeds.seeded(0, layout.subject.device),
            layout.aside(on_examples=True),
            layout.running(values),
            laws.unvalidated(),
            laws.noting_draws() as noted,
        ):
            start = initial_law(layout.subject, self.batch.window(0, 1).rows)
            x = laws.draw(start, layout.states((self.batch.runs, 1)))
        found = [
            (paths, law.param_shape[-1])
            for leaf, paths in zip(leaves(x), leaves(states), strict=True)
            for law, value in noted
            if value is leaf and isinstance(law, torch.distributions.Categorical) and paths.ndim == 3
        ]
        return found[0] if len(found) == 1 else None
