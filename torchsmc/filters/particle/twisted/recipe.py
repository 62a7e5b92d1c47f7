"""The twisted filter's step (Guarniero, Johansen and Lee 2017; Heng, Bishop, Deligiannidis and Doucet 2020).

After step t the weighted particles stand for p(x_0..t, y_1..t-1) exp(twist_t(x_t)): the twist takes the place of y_t
and of all that follows. What y_t really says is settled at the next step, so the model is called once a step.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmc import laws
from torchsmc.batching.batch import Row
from torchsmc.batching.calls import initial_law
from torchsmc.engines import Job, Now, Outcome
from torchsmc.filters.particle.twisted.twist import Twist, no_shock, tilted
from torchsmc.filters.recipe import ModelRecipe
from torchsmc.step import Step
from torchsmc.support.tensors import aligned
from torchsmc.support.trees import Tree, tree_map

_ROUNDING = 1e-4  # nats that may be lost when a twist is added to a weight and later taken away


class TwistedRow(NamedTuple):
    """A step's data with its twist. It can stand wherever a `Row` can."""

    data: Row
    twist: Twist
    before: Twist
    """The twist of the state before. Only the first step reads it, for x_0."""
    settles: Tensor
    """Whether the weights are to be those given y_1..t alone, as they must be at the end."""

    @property
    def y(self) -> Tensor:
        """The observation."""
        return self.data.y

    def step(self) -> Step:
        """What the model is shown."""
        return self.data.step()


class Particle(NamedTuple):
    """A state, and the part of its log weight that is still to be settled."""

    x: Tree
    owed: Tensor


class Twisted(ModelRecipe):
    """Move by the transition times the twist, and weigh by what the twist got wrong. `now.row` is a `TwistedRow`."""

    def state(self, particle: Particle) -> Tree:
        """The model's state."""
        return particle.x

    def owed(self, particle: Particle) -> Tensor:
        """The part still to be settled."""
        return particle.owed

    def start(self, now: Now) -> Particle:
        """Draw x_0, tilted if its law is normal."""
        like = self.layout.states(now.lane.shape)
        nothing = now.row.twist.slope.new_zeros(now.lane.shape)
        if self.layout.traits.natures["initial"].not_normal:
            return Particle(super().start(now), nothing)
        x, log_ratio = _draw(initial_law(self.model, now.row), like, now.row.before.widened())
        return Particle(x, log_ratio.to(nothing))

    def move(self, particle: Particle, now: Now) -> tuple[Particle, Tensor]:
        """One twisted step."""
        row = now.row
        step = row.step()
        x, log_ratio = _draw(self.model.transition(particle.x, step), particle.x, row.twist)
        observed = self.log_observed(x, step, now).to(log_ratio)

        bound = _ROUNDING / torch.finfo(observed.dtype).eps
        guess = row.twist.at(x).detach().clamp(-bound, bound)
        settled = row.settles | ~(observed.abs() < torch.inf)  # a failure belongs to its own step
        paid = torch.where(settled, observed, guess)
        owed = torch.where(settled, 0.0, observed - guess)
        return Particle(x, owed), particle.owed + log_ratio + paid


def _draw(law: laws.Law, like: Tree, twist: Twist) -> tuple[Tree, Tensor]:
    standardised = laws.Standardised(law, like)
    return tilted(standardised, twist, torch.randn_like(no_shock(standardised)))


def twisted_rows(data: Row, twists: Twist, helps: Tensor | None = None) -> TwistedRow:
    """From the twists `[runs, T + 1, ...]` of x_0..x_T. A run that nothing `helps` becomes a bootstrap filter."""
    steps = data.t.shape[1]
    settles = torch.arange(steps, device=data.t.device)[None] == steps - 1
    if helps is not None and not helps.all():
        twists = tree_map(lambda leaf: torch.where(aligned(helps, leaf), leaf, 0.0), twists)
        settles = settles | ~helps[:, None]
    own = tree_map(lambda leaf: leaf[:, 1:], twists)
    before = tree_map(lambda leaf: leaf[:, :-1], twists)
    return TwistedRow(data, own, before, settles)


def twisted_job(job: Job, rows: Any, kind: type[Twisted] = Twisted) -> Job:
    """A bootstrap filter's job, with this recipe and these rows in place of its own."""
    blind: Any = job.recipe
    recipe = kind(blind.model, blind.layout)
    recipe.functions = blind.functions
    cloud = job.cloud
    if cloud is not None:
        cloud = cloud._replace(particles=Particle(cloud.particles, torch.zeros_like(cloud.log_weights)))
    return replace(job, recipe=recipe, rows=rows, cloud=cloud)


def untwisted(outcome: Outcome) -> Outcome:
    """The outcome of a twisted job as a bootstrap filter's. Nothing is owed at the end, so the cloud is valid."""
    cloud = None if outcome.cloud is None else outcome.cloud._replace(particles=outcome.cloud.particles.x)
    return replace(outcome, cloud=cloud)
