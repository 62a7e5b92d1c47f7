"""The coordinates that a search moves: those of the free parameters, less any entry that a profile holds."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.batching.space import ParameterSpace
from torchsmc.definition import slots
from torchsmc.errors import ModelError
from torchsmc.model import Model


class Held(NamedTuple):
    """An entry that stays at one value. Its parameter's constraint must bind each entry apart."""

    name: str
    place: int
    """Among the parameter's entries, laid end to end."""
    value: float


def free_names(model: Model) -> list[str]:
    """The `Param`s that require a gradient."""
    return [name for name, slot in slots(model).items() if slot.stored.requires_grad]


def has_only_params(model: Model) -> bool:
    """Whether all the model's trainable tensors are `Param`s."""
    return sum(weight.requires_grad for weight in model.parameters()) == len(free_names(model))


def refuse_weights(caller: str, model: Model) -> None:
    """Raise if a search of the `Param`s alone would leave something trainable behind."""
    if not has_only_params(model):
        raise ModelError(
            f"{caller} moves Params only, and {type(model).__name__} has other trainable tensors. Declare them as "
            "Params, or freeze them with requires_grad_(False)."
        )


class Coordinates(ParameterSpace):
    """A space whose positions leave out the `held` entry, and whose values have it."""

    def __init__(self, model: Model, names: Iterable[str], held: Held | None = None) -> None:
        super().__init__(model, names)
        parts = self.split(torch.arange(self.size))
        self.owners = [name for name, part in parts.items() for _ in range(part.numel())]
        """The parameter that each coordinate belongs to."""
        self.held_name = None if held is None else held.name
        if held is not None:
            self.gap = int(parts[held.name].flatten()[held.place])
            self.is_held = parts[held.name] == self.gap
            self.held_value = torch.tensor(held.value, dtype=torch.float64)
            self.size -= 1
            del self.owners[self.gap]

    def without_held(self, whole: Tensor) -> Tensor:
        """`[..., size]`, from a tensor that has a column for the held entry too."""
        if self.held_name is None:
            return whole
        return torch.cat([whole[..., : self.gap], whole[..., self.gap + 1 :]], -1)

    def constrain(self, position: Tensor) -> dict[str, Tensor]:
        """The values at a position."""
        if self.held_name is None:
            return super().constrain(position)
        filler = position.new_zeros((*position.shape[:-1], 1))
        values = super().constrain(torch.cat([position[..., : self.gap], filler, position[..., self.gap :]], -1))
        held = self.held_value.to(position.dtype).to(position.device)
        values[self.held_name] = torch.where(self.is_held.to(position.device), held, values[self.held_name])
        return values

    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        """The position of some values."""
        return self.without_held(super().unconstrain(values))

    def allows(self, position: Tensor) -> Tensor:
        """Whether the values, in the model's dtype, meet their constraints. Only a held one may be on a bound."""
        tests = [
            self.params[name].allows(value.to(self.model.dtype), strictly=name != self.held_name)
            for name, value in self.constrain(position).items()
        ]
        return torch.stack(tests).all(0)
