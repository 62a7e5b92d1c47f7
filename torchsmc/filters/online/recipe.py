"""The one recipe behind Liu-West, Storvik and particle learning: particles that carry their own parameters."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc import laws
from torchsmc.batching.probe import Layout
from torchsmc.batching.space import ParameterSpace
from torchsmc.conjugate.conjugacy import Conjugacy
from torchsmc.engines import Now
from torchsmc.filters import moves
from torchsmc.filters.online.kernel import Kernel, Place
from torchsmc.filters.recipe import ModelRecipe
from torchsmc.model import Model
from torchsmc.support.tensors import wide_dtype
from torchsmc.support.traces import on_running_statistics
from torchsmc.support.trees import Tree, tree_map

FIRST_RELABELLING = 16


class Particle(NamedTuple):
    """A state with its parameters. The order of the fields is part of the format of a saved state."""

    x: Tree
    drawn: dict[str, Tensor]
    """The parameters that conjugate blocks draw."""
    statistics: list[Tensor]
    """Their sufficient statistics, summed along this particle's path."""
    place: Place | None
    """The parameters that the kernel moves."""
    first: Tree
    """x_0, if its law depends on a drawn parameter."""
    moments: Tree
    """The Kalman moments of `x`, if the state has sufficient statistics too."""
    family: Tensor
    """A label in [0, 1) that descendants inherit. All are relabelled each time the series doubles in length."""


class Learning(ModelRecipe):
    """One step: jitter the kernel's parameters, move the state, add to the statistics, and redraw from them.

    Args:
        adapt: use the model's `proposal` and `predictive` where it has them.
        looks_ahead: resample with an eye on the coming observation.
    """

    def __init__(
        self,
        model: Model,
        layout: Layout,
        conjugacy: Conjugacy,
        kernel: Kernel | None = None,
        *,
        adapt: bool,
        looks_ahead: bool,
    ) -> None:
        super().__init__(model, layout)
        self.conjugacy = conjugacy
        self.kernel = kernel
        self.adapt = adapt
        self.looks_ahead = looks_ahead
        self.names = tuple(name for name, param in model.declared_params().items() if param.prior is not None)
        self.proposes = adapt and hasattr(model, "proposal")
        if self.proposes:
            moves.check_proposal(model, layout.traits)
        self.defends = looks_ahead and not (adapt and moves.is_fully_adapted(model))

    # How the state moves, under the particle's parameters

    def begin(self, now: Now) -> tuple[Tree, Tree]:
        """x_0, and its moments if they are carried."""
        return super().start(now), None

    def guess(self, particle: Particle, now: Now) -> Tensor:
        """The first-stage log weight."""
        with on_running_statistics(self.model):
            return (moves.look_ahead if self.adapt else moves.log_at_centre)(self.model, particle.x, now)

    def advance(self, particle: Particle, now: Now) -> tuple[Tree, Tree, Tree, Tensor]:
        """The previous state and the next, the next moments, and the log weight."""
        step = moves.guided if self.proposes else moves.blind
        x, log_weight = step(self.model, particle.x, now)
        return particle.x, x, None, log_weight

    # What the engines call

    def start(self, now: Now) -> Particle:
        """Parameters from the prior, and x_0 given them. Truncated priors need a loop, so this cannot be traced."""
        lead = tuple(now.lane.shape)
        conjugacy = self.conjugacy
        exact = ParameterSpace(self.model).sample_prior(lead)
        values = tree_map(lambda leaf: leaf.to(self.model.dtype), exact)
        place = None
        if self.kernel is not None:
            place = tree_map(lambda leaf: leaf.to(self.model.dtype), self.kernel.place(exact))
        with self.model.using(values):
            x, moments = self.begin(now)
        statistics = [now.lane.new_zeros(lead + shape, dtype=wide_dtype(now.lane.device)) for shape in conjugacy.shapes]
        drawn = {name: values[name] for name in conjugacy.names}
        return Particle(x, drawn, statistics, place, x if conjugacy.in_initial else None, moments, _labels(now))

    def pool(self, particle: Particle, now: Now) -> Tensor | None:
        """The guess, whose average defends it, and then the kernel's moments."""
        columns = [] if self.kernel is None or particle.place is None else self.kernel.pool(particle.place)
        if self.defends:
            with self.model.using(self.values(particle)):
                columns.insert(0, moves.to_pool(self.guess(particle, now))[..., 0])
        return torch.stack(torch.broadcast_tensors(*columns), -1) if columns else None

    def look_ahead(self, particle: Particle, now: Now) -> Tensor | None:
        """The guess, at the kernel's centre if there is a kernel."""
        if not self.looks_ahead:
            return None
        particle = self._through_kernel(Kernel.shrunk, particle, now)
        with self.model.using(self.values(particle)):
            guess = self.guess(particle, now)
        return moves.defended(guess, now.pooled[..., 0]) if self.defends else _forgiven(guess)  # type: ignore[index]

    def move(self, particle: Particle, now: Now) -> tuple[Particle, Tensor]:
        """One step. A look-ahead needs parameters before resampling; otherwise each copy draws its own after it."""
        particle = self._through_kernel(Kernel.jittered, particle, now)
        if not self.looks_ahead:
            particle = self._redrawn(particle)
        with self.model.using(self.values(particle)):
            x_prev, x, moments, log_weight = self.advance(particle, now)
            statistics = particle.statistics
            if statistics:
                terms = self.conjugacy.statistics(x_prev, x, now.row.y, now.row.step(), tuple(now.lane.shape))
                statistics = list(map(torch.add, statistics, terms))
        doubled = (now.row.t >= FIRST_RELABELLING) & (now.row.t & (now.row.t - 1) == 0)
        family = torch.where(doubled, _labels(now), particle.family)
        particle = particle._replace(x=x, statistics=statistics, moments=moments, family=family)
        return self._redrawn(particle) if self.looks_ahead else particle, _forgiven(log_weight)

    def report(self, particle: Particle, now: Now) -> dict[str, Tree]:
        """The state and its functions, the parameters, and the labels whose spread shows a collapse."""
        with self.model.using(values := self.values(particle)):
            return super().report(particle, now) | {"params": values, "family": particle.family}

    def state(self, particle: Particle) -> Tree:
        """The model's state within a particle."""
        return particle.x

    def values(self, particle: Particle) -> dict[str, Tensor]:
        """The particle's parameters, in order of declaration."""
        moved = {} if self.kernel is None or particle.place is None else self.kernel.values(particle.place)
        return {name: moved[name] if name in moved else particle.drawn[name] for name in self.names}

    def realise(self, particle: Particle) -> tuple[Tree, dict[str, Tensor]]:
        """The state and the parameters from which to simulate."""
        return particle.x, self.values(particle)

    def link(self, previous: Particle, particle: Particle, last: Particle, now: Now) -> Tensor:
        """The transition's log density under the parameters that the path ends with (Carvalho et al. 2010)."""
        with self.model.using(self.values(last)):
            law = self.model.transition(previous.x, now.row.step())
            return _forgiven(laws.log_density(law, particle.x, moves.LEAD))

    def _through_kernel(self, act: Callable[[Kernel, Place, Tensor], Place], particle: Particle, now: Now) -> Particle:
        """The kernel only approximates the cloud, so it rests without data, and until wild draws have died."""
        if self.kernel is None or particle.place is None or now.pooled is None:
            return particle
        moments = now.pooled[..., int(self.defends) :]
        y = now.row.y
        acts = self.kernel.fits(moments) & ~y.isnan().reshape(*y.shape[: moves.LEAD], -1).all(-1, keepdim=True)
        moved = act(self.kernel, particle.place, moments)
        return particle._replace(place=tree_map(lambda new, old: torch.where(acts, new, old), moved, particle.place))

    def _redrawn(self, particle: Particle) -> Particle:
        values = self.conjugacy.draw(particle.statistics, self.values(particle), particle.first)
        return particle._replace(drawn={name: values[name] for name in particle.drawn})


def _labels(now: Now) -> Tensor:
    """Spread evenly, with neighbours far apart: 40503 / 65536 is near the golden ratio."""
    return (now.lane * 40503 & 65535).to(torch.float32) / 65536


def _forgiven(log_weight: Tensor) -> Tensor:
    """A vague prior gives values that overflow. Such a particle dies; `diagnosis` finds the NaN of a faulty model."""
    return torch.where(log_weight < math.inf, log_weight, -math.inf)
