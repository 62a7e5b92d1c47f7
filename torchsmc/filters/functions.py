"""The `functions=` of a call, which see the state and may see the step too."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from torch import nn

from torchsmc.step import Step
from torchsmc.support.trees import Tree

Functions = Mapping[str, Callable[..., Tree]]
"""As the caller gives them: `f(x)` or `f(x, step)`."""
StepFunctions = Mapping[str, Callable[..., Tree]]
"""Checked, so that each can be called as `f(x, step)`, and one of the state alone still as `f(x)`."""


def check_functions(functions: Any) -> StepFunctions:
    """The `functions=` of a call, each as a function of the state and the step."""
    if functions is None:
        return {}
    if not (isinstance(functions, Mapping) and all(map(callable, functions.values()))):
        raise TypeError("functions must map names to functions of the state, as in {'volatility': torch.exp}.")
    return {
        name: function if _takes_step(name, function) else functools.partial(_without_step, function)
        for name, function in functions.items()
    }


def ignores_step(function: Callable[..., Tree]) -> bool:
    """Whether this checked function was given as one of the state alone."""
    return isinstance(function, functools.partial) and function.func is _without_step


def _takes_step(name: str, function: Callable[..., Tree]) -> bool:
    """Whether it needs a second argument. One with a default is its own affair, as in `lambda x, i=i`."""
    try:
        signature = inspect.signature(function.forward if isinstance(function, nn.Module) else function)
    except (TypeError, ValueError):  # torch's own functions have none
        return False
    for arguments in (("x",), ("x", "step")):
        try:
            signature.bind(*arguments)
        except TypeError:
            continue
        return len(arguments) == 2
    raise TypeError(f"functions[{name!r}] takes {signature}. Write it as a function of (x) or of (x, step).")


def evaluated(functions: StepFunctions, x: Tree, row: Any) -> dict[str, Tree]:
    """Each function of the states `x` at the step of this row."""
    step = None if all(map(ignores_step, functions.values())) else row.step()
    return {name: function(x, step) for name, function in functions.items()}


def _without_step(function: Callable[[Tree], Tree], x: Tree, step: Step | None = None) -> Tree:
    return function(x)
