"""A model's parameters as one unconstrained vector, with the prior on that scale."""

import itertools
import math
from collections.abc import Iterable, Mapping
from contextlib import nullcontext

import torch
from torch import Tensor

from torchsmc import laws
from torchsmc.definition import Definition, exact_values, slots
from torchsmc.errors import ModelError, check_choice
from torchsmc.support.host import as_if_on_cpu
from torchsmc.support.tensors import padded, wide_dtype

_MOST_REJECTION_ROUNDS = 2000


class ParameterSpace:
    """The parameters named, or by default all that have priors, laid end to end.

    A *position* is `[..., size]` on the unconstrained scale; *values* map names to `[..., *shape]`
    on the natural scale. Everything follows the dtype and device of its argument.
    """

    def __init__(self, model: Definition, names: Iterable[str] | None = None) -> None:
        declared = model.declared_params()
        if names is None:
            names = [name for name, param in declared.items() if param.prior is not None]
        self.model = model
        self.params = {name: declared[check_choice("parameter", name, declared)] for name in names}
        if not self.params:
            raise ModelError(
                f"{type(model).__name__} has no parameter to learn. Declare one as Param(value, prior=...)."
            )
        if model.dtype.itemsize < 4:
            raise ModelError(
                f"{type(model).__name__} is in {model.dtype}, which rounds a parameter too coarsely to search or "
                "sample over it. Call model.float(), or train it with an optimiser of torch's."
            )
        self._shapes = {name: p.bijection(p.value).inv(p.value).shape for name, p in self.params.items()}
        self.size = sum(shape.numel() for shape in self._shapes.values())

    def current(self) -> Tensor:
        """The position of the model's stored values, float64 `[size]` on the CPU."""
        values = exact_values(self.model)
        return self.unconstrain({name: values[name] for name in self.params})

    def constrain(self, position: Tensor) -> dict[str, Tensor]:
        """The values at a position."""
        return {name: self.params[name].bijection(part)(part) for name, part in self.split(position).items()}

    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        """The position of some values."""
        parts = []
        for name, param in self.params.items():
            lead = values[name].shape[: values[name].ndim - param.value.ndim]
            parts.append(param.bijection(values[name]).inv(values[name]).reshape(*lead, -1))
        return torch.cat(parts, -1)

    def flatten(self, values: Mapping[str, Tensor]) -> Tensor:
        """Values laid end to end on their natural scale, in the order of `labels`."""
        parts = [values[name].flatten(-p.value.ndim) if p.value.ndim else values[name][..., None]
                 for name, p in self.params.items()]  # fmt: skip
        return torch.cat(parts, -1)

    def unflatten(self, flat: Tensor) -> dict[str, Tensor]:
        """The inverse of `flatten`."""
        return _cut(flat, {name: param.value.shape for name, param in self.params.items()})

    def labels(self) -> list[str]:
        """A name for each natural-scale entry: `phi`, `mean[0]`, `matrix[0, 1]`."""
        return [label for name, param in self.params.items() for label in entry_labels(name, param.value.shape)]

    def log_prior(self, position: Tensor, *, jacobian: bool = True) -> Tensor:
        """The log prior density `[...]` of the position, or without `jacobian` that of its values.

        It is `-inf` where a value would round onto the edge of its constraint in the model's dtype.
        Parameters that have no prior add nothing.
        """
        lead = position.ndim - 1
        total = position.new_zeros(position.shape[:-1])
        parts = self.split(position)
        values = self.constrain(position)
        places = slots(self.model)
        where = as_if_on_cpu(self.model.device) if position.is_cpu else nullcontext()
        with where, self.model.using(values), laws.unvalidated():
            for name, param in self.params.items():
                if param.prior is not None:
                    total = total + param.log_prior(places[name].owner, values[name])
                if jacobian:
                    terms = param.bijection(position).log_abs_det_jacobian(parts[name], values[name])
                    total = total + (terms.flatten(lead).sum(-1) if terms.ndim > lead else terms)
            inside = [p.allows(values[name].to(self.model.dtype), strictly=True) for name, p in self.params.items()]
        return torch.where(torch.stack(inside).all(0), total, -math.inf)

    def sample_prior(self, shape: tuple[int, ...]) -> dict[str, Tensor]:
        """Values `[*shape, ...]` from the prior, drawn in order of declaration from torch's generator.

        They are on the model's device, and in float64 if it has that type.
        """
        values: dict[str, Tensor] = {}
        places = slots(self.model)
        device = self.model.device
        for name, param in self.params.items():
            like = torch.zeros((*shape, *param.value.shape), dtype=wide_dtype(device), device=device)
            unknown = {later: p.value.to(like) * math.nan for later, p in self.params.items() if later not in values}
            with self.model.using(values | unknown), laws.unvalidated():
                law = laws.moved(places[name].prior_law(), like)
                value = self._representable(laws.draw(law, like))
                if value.isnan().any():
                    raise ModelError(f"The prior of {name} gave NaN. Declare the parameters that it reads before it.")
                for _ in range(_MOST_REJECTION_ROUNDS):
                    inside = param.allows(value.to(self.model.dtype), strictly=True)
                    if inside.all():
                        break
                    fresh = self._representable(laws.draw(law, like))
                    value = torch.where(padded(inside, param.value.ndim), value, fresh)
                else:
                    raise ModelError(f"The prior of {name} has almost no mass inside its constraint. Move it inside.")
            values[name] = value
        return values

    def _representable(self, value: Tensor) -> Tensor:
        """Clamped into the model's dtype: drawing again would truncate a vague prior, and bias the evidence."""
        limits = torch.finfo(self.model.dtype)
        value = value.clamp(-limits.max / 4, limits.max / 4)
        return torch.where((value >= 0) & (value < limits.tiny), limits.tiny, value)

    def split(self, position: Tensor) -> dict[str, Tensor]:
        """Each parameter's part of a position."""
        return _cut(position, self._shapes)


def _cut(flat: Tensor, shapes: Mapping[str, torch.Size]) -> dict[str, Tensor]:
    parts = flat.split([shape.numel() for shape in shapes.values()], -1)
    return {name: part.reshape(flat.shape[:-1] + shapes[name]) for name, part in zip(shapes, parts, strict=True)}


def entry_labels(name: str, shape: Iterable[int]) -> list[str]:
    """`name` for a scalar, and `name[i, j]` for each entry of anything larger."""
    return [f"{name}{list(index)}" if index else name for index in itertools.product(*map(range, shape))]
