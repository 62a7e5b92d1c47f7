"""The steps that recipes are made of. Each takes the previous states `[runs, N, ...]` and a `Now`.

An approximate proposal or predictive never biases anything: both are taken at their word only if the model sets
`fully_adapted`. A proposal is shown NaN only if the model sets `proposal_takes_gaps`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Categorical, Cauchy, Normal, StudentT

from torchsmc import laws
from torchsmc.batching.calls import observation_law, predictive_law, shown
from torchsmc.batching.traits import Traits
from torchsmc.engines import Now
from torchsmc.errors import ModelError
from torchsmc.model import Model
from torchsmc.step import Step
from torchsmc.support.finite import known_finite
from torchsmc.support.sharing import without_repeats
from torchsmc.support.tensors import LEAD, padded, wide_dtype
from torchsmc.support.traces import on_running_statistics
from torchsmc.support.trees import Tree, leaves, like_tuple, tree_map

DEFENSIVE = 0.05
"""The share of the particles that do not trust an approximation, unless the caller says otherwise."""
Pin = Callable[[Tree], Tree]
"""Replaces drawn states before they are weighed, as a conditional filter must."""


def _as_drawn(x: Tree) -> Tree:
    return x


def is_fully_adapted(model: Model) -> bool:
    """Whether the model says that its proposal and predictive are exact."""
    return bool(model.fully_adapted) and hasattr(model, "proposal") and hasattr(model, "predictive")


def log_observed(model: Model, x: Tree, step: Step, y: Tensor) -> Tensor:
    """The log density of `y` in the state `x`: zero if it is missing, and NaN if the state is."""
    return unless_broken(laws.log_observed(observation_law(model, x, step), y, LEAD), x)


def check_proposal(model: Model, traits: Traits) -> None:
    """Refuse a proposal whose draws cannot be weighed.

    Noise that a method draws before it returns does no harm here: the weight is then right on average.
    """
    name = type(model).__name__
    transition, proposal = traits.natures["transition"], traits.natures["proposal"]
    if is_fully_adapted(model):
        if proposal.draws_noise:
            raise ModelError(
                f"{name} is fully_adapted, but its proposal draws random numbers before it returns, so it is not "
                "exact. Set fully_adapted = False, or use BootstrapFilter."
            )
        return
    if traits.unweighable is not None:
        raise ModelError(f"{name}.{traits.unweighable}, or use BootstrapFilter.")
    if sum(proposal.point_masses) > sum(transition.point_masses):
        raise ModelError(
            f"{name}.proposal has a Delta where the transition has noise, so it cannot reach every state. "
            "Give it noise there too, or use BootstrapFilter."
        )


def has_shared_work(traits: Traits) -> bool:
    """Whether the transition and the proposal both compute a field, and may do so as one."""
    transition, proposal = traits.natures["transition"], traits.natures["proposal"]
    return transition.only_sampled and not (transition.draws_noise or proposal.draws_noise)


def blind(model: Model, x_prev: Tree, now: Now, pin: Pin = _as_drawn) -> tuple[Tree, Tensor]:
    """A draw from the transition, and its log weight: the observation's density."""
    step = now.row.step()
    x = pin(laws.draw(model.transition(x_prev, step), x_prev))
    return x, log_observed(model, x, step, now.row.y)


def guided(
    model: Model, x_prev: Tree, now: Now, pin: Pin = _as_drawn, *, share_work: bool = False
) -> tuple[Tree, Tensor]:
    """A draw from the model's proposal, and its log weight. A row with anything missing gets a blind step.

    A field that the transition gives as a value is the same under both laws, and cancels from the weight. With
    `share_work`, which needs that neither method draws noise, what both compute is computed once.
    """
    step = now.row.step()
    y = now.row.y
    if is_fully_adapted(model) and model.proposal_takes_gaps:
        x = pin(laws.draw(model.proposal(x_prev, shown(y, step), step), x_prev))
        return x, unless_broken(log_predictive(model, x_prev, now), x)
    whole = None if known_finite(y) else ~_any_entry(y.isnan())
    seen = shown(y, step) if whole is None else filled(model, x_prev, now)

    def both() -> tuple[laws.Law, laws.Law]:
        return model.transition(x_prev, step), model.proposal(x_prev, seen, step)

    transition, proposal = without_repeats(both) if share_work else both()
    if is_fully_adapted(model):
        x = pin(_draw_either(whole, proposal, transition, x_prev))
        weight = unless_broken(log_predictive(model, x_prev, now), x)
        return x, weight if whole is None else torch.where(whole, weight, log_observed(model, x, step, y))

    x, fields = _propose(whole, proposal, transition, x_prev)
    if pin is not _as_drawn:
        x = pin(x)
        fields = [_Field(transition, proposal, x)]
    observed = log_observed(model, x, step, y)
    prior = sum(laws.log_density(field.transition, field.value, LEAD) for field in fields)
    proposed = sum(laws.log_density(field.proposal, field.value, LEAD) for field in fields)
    weight = observed + (prior - proposed)
    if isinstance(prior, Tensor):  # a state that the transition cannot reach weighs nothing, whatever it would explain
        weight = torch.where(prior == -math.inf, -math.inf, weight)
    return x, weight if whole is None else torch.where(whole, weight, observed)


class _Field(NamedTuple):
    """A part of the state that was proposed."""

    transition: laws.Law
    proposal: laws.Law
    value: Tree


def _propose(whole: Tensor | None, proposal: laws.Law, transition: laws.Law, like: Tree) -> tuple[Tree, list[_Field]]:
    """A new state, drawn field by field, and the fields that are to be weighed."""
    if not (isinstance(transition, tuple) and isinstance(proposal, tuple)):
        x = _draw_either(whole, proposal, transition, like)
        return x, [_Field(transition, proposal, x)]
    drawn: list[Tree] = []
    fields = []
    for own, proposed, template in zip(transition, proposal, like, strict=True):
        own = laws.given_earlier(own, transition, drawn)
        if laws.is_value(own):
            drawn.append(laws.draw(own, template))
        else:
            value, parts = _propose(whole, laws.given_earlier(proposed, proposal, drawn), own, template)
            drawn.append(value)
            fields += parts
    return like_tuple(like, drawn), fields


def filled(model: Model, x: Tree, now: Now) -> Tree:
    """This step's observation, with a harmless value from its support wherever it is missing."""
    step = now.row.step()
    y = now.row.y
    if step.form is not None:
        return shown(torch.where(y.isnan(), step.form.stand_in.to(y), y), step)
    with on_running_statistics(model):
        support = laws.support_of(model.observation(x, step))
    return torch.where(y.isnan(), laws.point_in(support, y), y)


def log_predictive(model: Model, x_prev: Tree, now: Now) -> Tensor:
    """The log density of this step's observation under the model's `predictive`."""
    return laws.log_observed(predictive_law(model, x_prev, now.row.step()), now.row.y, LEAD)


def log_at_centre(model: Model, x_prev: Tree, now: Now) -> Tensor:
    """The guess of Pitt and Shephard (1999): the observation's log density at the transition's centre."""
    step = now.row.step()
    return log_observed(model, centre(model.transition(x_prev, step), x_prev), step, now.row.y)


def look_ahead(model: Model, x_prev: Tree, now: Now) -> Tensor:
    """The model's best guess at the coming log weight. Unless it is fully adapted, pass this through `defended`."""
    return (log_predictive if hasattr(model, "predictive") else log_at_centre)(model, x_prev, now)


def to_pool(guess: Tensor) -> Tensor:
    """The column `[runs, N, 1]` for `Recipe.pool` whose weighted mean `defended` needs."""
    return torch.where(guess < math.inf, guess.detach(), -math.inf).to(wide_dtype(guess.device)).exp()[..., None]


def defended(guess: Tensor, average: Tensor, share: float = DEFENSIVE) -> Tensor:
    """A guess mixed with its `average` `[runs, 1]` over the particles, so that it rules none of them out.

    A particle that could not be resampled would bias the likelihood, and one that hardly could would give it a
    heavy tail (Hesterberg 1995). Where the average is zero the guess is useless, and is ignored.
    """
    usable = (average > 0) & (average < math.inf)
    level = torch.where(usable, average, 1.0).log().to(guess.dtype)
    known = guess.abs() < math.inf
    relative = torch.where(known, guess, 0.0) - level
    if share > 0:
        mixed = (1 - share) * torch.where(known, relative.clamp(max=60.0).exp(), 0.0) + share
        return torch.where(usable, mixed.log(), 0.0)
    return torch.where(usable & known, relative, 0.0)


def centre(law: laws.Law, like: Tree) -> Tree:
    """A likely value, shaped like `like`: the mean or a category's mode, and failing those a draw."""
    if isinstance(law, tuple):
        found: list[Tree] = []
        for field, template in zip(law, like, strict=True):
            found.append(centre(laws.given_earlier(field, law, found), template))
        return like_tuple(law, found)
    base = laws.components(law)
    if isinstance(base, Categorical):
        return base.logits.argmax(-1).to(like).expand_as(like)
    if isinstance(base, StudentT | Cauchy):  # which may have no mean
        return base.loc.to(like).expand_as(like)
    if not isinstance(law, Tensor) and not getattr(laws.support_of(law), "is_discrete", False):
        try:
            return law.mean.to(like).expand_as(like)
        except (NotImplementedError, AttributeError):
            pass
    return laws.draw(law, like)


def _draw_either(first: Tensor | None, one: laws.Law, other: laws.Law, like: Tree) -> Tree:
    """Draws from `one` where `first` `[runs, 1]` holds or is None, and from `other` elsewhere."""
    if first is None:
        return laws.draw(one, like)

    def choose(a: Tensor, b: Tensor, template: Tensor) -> Tensor:
        return torch.where(padded(first, template.ndim - LEAD), a, b)

    a = laws.components(one)
    b = laws.components(other)
    if all(isinstance(law, Normal) and type(law).rsample is Normal.rsample for law in (a, b)):  # one draw serves both
        return laws.draw(Normal(choose(a.loc, b.loc, like), choose(a.scale, b.scale, like)), like)
    return tree_map(choose, laws.draw(one, like), laws.draw(other, like), like)


def anything_observed(y: Tensor) -> Tensor | None:
    """Which rows `[runs or 1, 1, ...]` are not wholly missing, or None if it is known that none is."""
    return None if known_finite(y) else _any_entry(~y.isnan())


def _any_entry(flags: Tensor) -> Tensor:
    return flags if flags.ndim == LEAD else flags.flatten(LEAD).any(-1)


def unless_broken(density: Tensor, x: Tree) -> Tensor:
    """The density, with NaN wherever the state `x` has any."""
    for leaf in leaves(x):
        if leaf.is_floating_point() and not known_finite(leaf):
            density = torch.where(_any_entry(leaf.isnan()), math.nan, density)
    return density
