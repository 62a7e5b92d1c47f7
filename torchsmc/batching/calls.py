"""The one way to each method of a model whose arguments or result can take several forms."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.distributions import TransformedDistribution
from torch.distributions.transforms import ComposeTransform, Transform, _InverseTransform

from torchsmc import laws
from torchsmc.definition import Definition
from torchsmc.step import Step
from torchsmc.support.trees import Tree, leaves


def initial_law(model: Definition, first: Any) -> laws.Law:
    """The law of x_0. `first` is the first `Step`, or a row, which is made into one only if it is needed."""
    initial: Callable[..., laws.Law] = model.initial
    if not initial_takes_step(model):
        return initial()
    return initial(first if isinstance(first, Step) else first.step())


def initial_takes_step(model: Definition) -> bool:
    """Whether the law of x_0 may depend on the first row of the data."""
    method = model.initial
    function = getattr(method, "__func__", method)
    return _takes_step(function, function is not method)


@functools.lru_cache(256)
def _takes_step(function: Callable[..., Any], is_bound: bool) -> bool:
    """An argument that has a default and another name is the model's own affair."""
    arguments = list(inspect.signature(function).parameters.values())[is_bound:]
    if not arguments or arguments[0].kind > inspect.Parameter.POSITIONAL_OR_KEYWORD:
        return False
    return arguments[0].name == "step" or arguments[0].default is inspect.Parameter.empty


def observation_law(model: Definition, x: Tree, step: Step, lead: int | None = None) -> laws.Law:
    """The law of the observation as a `Row` holds it. `x` has `lead` leading dimensions, by default the step's."""
    return _of_row(model.observation(x, step), x, step, lead)


def predictive_law(model: Definition, x_prev: Tree, step: Step, lead: int | None = None) -> laws.Law:
    """The same for the model's `predictive`."""
    return _of_row(model.predictive(x_prev, step), x_prev, step, lead)


def shown(y: Tensor, step: Step) -> Tree:
    """A row's observation as the model takes it."""
    return y if step.form is None else step.form.unpack(y)


def _of_row(law: laws.Law, x: Tree, step: Step, lead: int | None) -> laws.Law:
    if isinstance(law, TransformedDistribution) and not law.batch_shape and any(map(_is_foreign, law.transforms)):
        # A flow may be conditioned on the state, and its shape not tell.
        law = law.expand(leaves(x)[0].shape[: step.t.ndim if lead is None else lead])
    return law if step.form is None else laws.of_packed(law, step.form)


def _is_foreign(transform: Transform) -> bool:
    """Torch's own transforms broadcast. Another may hold a network that does not."""
    if isinstance(transform, ComposeTransform):
        return any(map(_is_foreign, transform.parts))
    forward = transform.inv if isinstance(transform, _InverseTransform) else transform
    return not type(forward).__module__.startswith("torch.")
