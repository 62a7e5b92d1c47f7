"""Laws of a packed observation: a function that scores it, or a law for each of its fields."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchsmc.errors import ModelError
from torchsmc.support.forms import Form, fields_of
from torchsmc.support.tensors import at_least_single, padded
from torchsmc.support.trees import Tree


class CannotHoldError(ModelError):
    """A draw does not fit the integers that the observations are."""


def is_function(law: Any) -> bool:
    """Whether a model has returned a function of y, and not a distribution."""
    return fields_of(law) is None and not hasattr(law, "log_prob") and callable(law)


def of_packed(law: Any, form: Form) -> Any:
    """What a model has said of its observation, as a law of the packed one."""
    if is_function(law):
        return Scored(law, form)
    return law if form.is_real and form.example.dtype.itemsize >= 4 else Fields(law, form)


def match_fields(law: Any, form: Form) -> Mapping[Any, Any]:
    """The laws of the fields by name. Raises ValueError unless they are those of the form, or one function of all."""
    given = fields_of(law) or {}
    if set(given) != set(form.parts) and not is_function(law):
        ours = f"laws for the fields {list(given)}" if given else "one law"
        theirs = f"the fields {list(form.parts)}" if form.parts else "no fields"
        raise ValueError(f"it gives {ours}, but y has {theirs}. Return a law for each field of y, or a function of y")
    return given


class Scored:
    """A function that gives the log density of an observation, or a learned score. It cannot be drawn from."""

    def __init__(self, function: Callable[[Tree], Tensor], form: Form) -> None:
        self.function = function
        self.form = form
        self.event_shape = form.shape

    def log_prob(self, value: Tensor) -> Tensor:
        """The function's value."""
        lead = len(self.form.lead(value))
        if lead == 0:
            return self.log_prob(value[None, None])[0, 0]
        terms = self.function(self.form.unpack(value))
        if not isinstance(terms, Tensor) or terms.ndim != lead:
            found = f"shape {list(terms.shape)}" if isinstance(terms, Tensor) else f"a {type(terms).__name__}"
            raise ValueError(
                f"its function of y gives {found}, and not one number for each run and particle. Sum over the "
                "observation's own dimensions, or drop a last one of size one with [..., 0]"
            )
        return terms.to(at_least_single(terms.dtype))

    def log_observed(self, y: Tensor) -> Tensor:
        """Zero where `y` is missing. The function is shown real data there, at which its gradient is finite."""
        rank = len(self.event_shape)
        lead = self.form.lead(y)
        seen = ~y.isnan().reshape(*lead, self.event_shape.numel()).any(-1)
        stand_in = self.form.stand_in.to(y)
        if lead.numel() > 1:  # a BatchNorm should see this batch's data
            other = y.detach().flatten(0, len(lead) - 1).index_select(0, seen.flatten().int().argmax()[None])[0]
            stand_in = torch.where(seen.any(), other, stand_in)
        return torch.where(seen, self.log_prob(torch.where(padded(seen, rank), y, stand_in)), 0.0)

    def sample(self, shape: Any = ()) -> NoReturn:
        """There is nothing to draw from."""
        raise NotImplementedError("a function of y cannot be drawn from")


class Fields:
    """A law for each field of an observation, which are independent given the state; or one for a lone field."""

    def __init__(self, law: Any, form: Form) -> None:
        self.form = form
        self.law = law
        given = match_fields(law, form)
        self.parts = {name: of_packed(given[name], part) for name, part in form.parts.items()}

    def pairs(self, packed: Tensor) -> Iterator[tuple[Any, Tensor]]:
        """Each distribution or `Scored`, with the value that it takes."""
        if not self.parts:
            yield self.law, self.form.reals(packed)
        for name, piece in self.form.split(packed).items():
            part = self.parts[name]
            yield from part.pairs(piece) if isinstance(part, Fields) else [(part, piece)]

    def draw(self, draw: Callable[[Any, Tensor], Tensor], like: Tensor) -> Tensor:
        """Packed draws shaped like `like`, given the function that draws from any law."""
        if self.parts:
            pieces = self.form.split(like)
            return self.form.join({name: draw(part, pieces[name]) for name, part in self.parts.items()})
        drawn = draw(self.law, self.form.reals(like))
        if not self.form.holds(drawn):
            raise CannotHoldError(
                f"The observation's law has drawn a value that is no {self.form.example.dtype}, in which y was given. "
                "Give y, or that field of it, as reals, and write .long() where the model needs an integer."
            )
        return self.form.pack(drawn, like.dtype)
