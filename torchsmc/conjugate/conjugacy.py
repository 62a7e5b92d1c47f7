"""`Conjugacy`: all of a model's blocks as one set of statistics and one draw."""

import copy
from typing import Any

import torch
from torch import Tensor

from torchsmc import laws
from torchsmc.batching.calls import initial_law, shown
from torchsmc.conjugate.block import Block, Group, Values
from torchsmc.definition import slots
from torchsmc.errors import ModelError
from torchsmc.model import Model
from torchsmc.params import bounds_of
from torchsmc.step import Step
from torchsmc.support import tensors
from torchsmc.support.tensors import aligned
from torchsmc.support.trees import Tree


class Conjugacy:
    """What a model's `conjugate` method declares. `checks.conjugacy` makes one and verifies it.

    Truncated priors, and parameters that enter `initial`, spoil conjugacy by a factor that needs no data but x_0.
    The conjugate draw is then a Metropolis-Hastings proposal, accepted by the ratio of that factor.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.blocks: list[Block] = []
        """Without their data, and only those that draw something."""
        self.places: list[int] = []
        """Where each stands in the model's list."""
        self.shapes: list[torch.Size] = []
        """Of each one's statistics, without leading dimensions."""
        self.names: Group = ()
        """The parameters that `draw` draws."""
        self.others: dict[str, str] = {}
        """The remaining parameters that have priors, each with the reason why no block draws it."""
        self.scaled: Group = ()
        """The coefficients whose prior variance is proportional to their block's variance."""
        self.renormalised: Group = ()
        """Those of them that are truncated, so that their prior's constant depends on the variance."""
        self.in_initial: Group = ()
        """Those of `names` that the law of x_0 depends on."""

    def declared(self, x_prev: Tree, x: Tree, y: Tensor, step: Step) -> list[Block]:
        """The model's blocks for one step, in which NaN marks what is missing of `y`."""
        method: Any = self.model.conjugate
        found = method(x_prev, x, shown(y, step), step)
        params = self.model.declared_params()
        name = type(self.model).__name__
        if not (isinstance(found, list | tuple) and all(isinstance(block, Block) for block in found)):
            raise ModelError(f"{name}.conjugate must return a list of blocks from torchsmc.conjugate.")
        for block in found:
            if unknown := [each for each in block.names if each not in params]:
                raise ModelError(f"{block} names {unknown[0]!r}, but the Params of {name} are: {', '.join(params)}.")
            block.settle({each: params[each].value.shape for each in block.names})
        return list(found)

    def adopt(self, place: int, block: Block) -> None:
        """Let the block at this place in the model's list draw its parameters."""
        self.places.append(place)
        self.blocks.append(copy.copy(block))
        self.blocks[-1].data = None

    def statistics(self, x_prev: Tree, x: Tree, y: Tensor, step: Step, lead: tuple[int, ...]) -> list[Tensor]:
        """One step's term of each block's statistics, float64 `[*lead, ...]`. Those of a path are their sum.

        All the arguments have `len(lead)` leading dimensions, which broadcast to `lead`. The model's
        parameters must read as their current values.
        """
        blocks = self.declared(x_prev, x, y, step)
        terms = (blocks[place].statistics(self.values_of(blocks[place]), len(lead)) for place in self.places)
        return [term.expand((*lead, *term.shape[len(lead) :])) for term in terms]

    def draw(self, statistics: list[Tensor], values: Values, first: Tree = None) -> dict[str, Tensor]:
        """`values` with those of `names` redrawn, by a move that leaves their posterior invariant.

        Args:
            statistics: summed over the steps so far, `[*lead, ...]`.
            values: the current parameters `[*lead, ...]`, at least those of `names`; the model supplies the rest.
            first: the state x_0, needed only if `in_initial` names something.
        """
        values = dict(values)
        for block, totals in zip(self.blocks, statistics, strict=True):
            for group in block.groups(tuple(name for name in block.names if name in self.names), self):
                with self.model.using(values):
                    drawn = block.draw(group, totals, self.values_of(block), self)
                proposed = {name: drawn[name].to(values[name].dtype) for name in group}
                values |= self._accepted(block, proposed, values, first)
        return values

    def prior(self, name: str, given: Values) -> Any:
        """A parameter's prior before truncation, where the parameters in `given` have those values."""
        with self.model.using(given):
            return laws.components(slots(self.model)[name].prior_law())

    def values_of(self, block: Block) -> dict[str, Tensor]:
        """What the block's parameters read as now."""
        places = slots(self.model)
        return {name: places[name].value for name in block.names}

    def _accepted(self, block: Block, proposed: Values, values: Values, first: Tree) -> dict[str, Tensor]:
        params = self.model.declared_params()
        tests = []
        for name, value in proposed.items():
            lead = value.ndim - params[name].value.ndim
            if "InverseWishart" in block.families(name) or "Dirichlet" in block.families(name):
                tests.append(value.isfinite().flatten(lead).all(-1))  # these are never truncated
            else:
                tests.append(params[name].allows(value, strictly=True))
        accept = torch.stack(tests).all(0)
        initial = any(name in self.in_initial for name in proposed)
        truncated = [name for name in block.names if name in self.renormalised and block.names[-1] in proposed]
        if initial or truncated:
            # A rejected proposal may be NaN, which a model is not obliged to survive.
            tried = {**values, **_chosen(accept, proposed, values)}
            new, old = (self._log_factor(each, first if initial else None, truncated, lead) for each in (tried, values))
            accept = accept & (torch.rand_like(accept, dtype=value.dtype).log() < new - old)
        return _chosen(accept, proposed, values)

    def _log_factor(self, values: Values, first: Tree, truncated: list[str], lead: int) -> Any:
        """The part of the log posterior that the blocks leave out."""
        with self.model.using(values):
            total: Any = 0.0 if first is None else laws.log_density(initial_law(self.model, None), first, lead)
            for name in truncated:
                law = self.prior(name, {})
                constraint = self.model.declared_params()[name].constraint
                total = total - _log_mass(law, constraint, values[name], lead)
        return total


def _chosen(accept: Tensor, proposed: Values, values: Values) -> dict[str, Tensor]:
    return {name: torch.where(aligned(accept, value), value, values[name]) for name, value in proposed.items()}


def _log_mass(law: Any, constraint: Any, like: Tensor, lead: int) -> Tensor:
    """The log probability that a normal prior gives to the constraint's bounds."""
    low, high = (torch.as_tensor(bound).to(like) for bound in bounds_of(constraint))
    below, above = (torch.erfc(gap / (law.scale * 2**0.5)) / 2 for gap in (law.loc - low, high - law.loc))
    return tensors.total((1 - below - above).log().expand_as(like), lead)
