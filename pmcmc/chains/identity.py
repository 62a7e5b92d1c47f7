"""What makes a model the same model, so that a checkpoint resumes under no other.

What the user wrote counts in full: methods, attributes, priors and values. What torchsmc wrote counts only by what it
promises: a built-in model is its class, its `Param`s and its declared options. So torchsmc can rename, add and remove
everything else without turning old checkpoints away.
"""

import types
from collections.abc import Callable
from typing import Any

import torch
from torch.distributions import Distribution

from pmcmc.chains import caches
from pmcmc.chains.digests import CONTENTS, Walk, all_instructions, attributes_of, in_library, members_of
from torchsmc import laws
from torchsmc.definition import Definition, Slot, options_of, slots


def describe_model(model: Definition) -> dict[str, str]:
    """A digest of each part of the model, under a name fit for a message."""
    walk = _PublicWalk(model, *type(model).__mro__)
    return {name: walk.digest(part) for name, part in parts_of(model, _prior_by_its_law).items()}


def describe_without_caches(model: Definition) -> dict[str, str] | None:
    """The same, less whatever the model fills in as it runs. None if it has nothing of the kind."""
    walk = _CachelessWalk(model, *type(model).__mro__)
    parts = walk.kept(model, parts_of(model, _prior_by_its_law))
    digests = {name: walk.digest(part) for name, part in parts.items()}
    return digests if walk.met_caches else None


def parts_of(model: Definition, prior_of: Callable[[Slot], Any]) -> dict[str, Any]:
    """The parts of a model by name. `prior_of` gives what stands for a prior that is one of torchsmc's functions."""
    parts: dict[str, Any] = {f"the model's {name}": member for name, member in members_of(type(model)).items()}
    held = _held(model)
    for name, slot in own_slots(model).items():
        param = slot.param
        held.pop(name if param.fixed else f"{name}_unconstrained", None)
        parts[f"the prior of {name}"] = prior_of(slot) if is_ours(param.prior) else param.prior, param.constraint
        parts[f"the {'value' if param.prior is None else 'starting value'} of {name}"] = slot.stored
    return parts | {f"the model's {name}": value for name, value in held.items()}


def own_slots(model: Definition) -> dict[str, Slot]:
    """Without those of nested models."""
    return {name: slot for name, slot in slots(model).items() if slot.owner is model}


def is_ours(function: Any) -> bool:
    """Whether this is a function from torchsmc."""
    return isinstance(function, types.FunctionType) and _from_torchsmc(function)


def is_untouched(model: Definition) -> bool:
    """Whether this is a built-in model in which no code of the user's runs."""
    priors = [slot.param.prior for slot in own_slots(model).values()]
    functions = [item for item in (*priors, *vars(model).values()) if callable(item) and not is_ours(item)]
    return _from_torchsmc(type(model)) and not members_of(type(model)) and not functions


def internals(cls: type) -> set[str]:
    """The attributes and buffers that torchsmc's own classes give to a model of this class, less its options."""
    names = set()
    for base in filter(_from_torchsmc, cls.__mro__):
        for function in filter(is_ours, vars(base).values()):
            code = function.__code__
            names |= {each.argval for each in all_instructions(code) if each.opname == "STORE_ATTR"}
            if "register_buffer" in code.co_names:
                names |= {constant for constant in code.co_consts if isinstance(constant, str)}
    return names - set(options_of(cls))


def _held(model: Definition) -> dict[str, Any]:
    """The attributes, tensors and submodules that count."""
    held = attributes_of(model)
    for table in CONTENTS:
        held |= held.pop(table)
    if is_untouched(model):  # nothing could read an attribute that the user has added
        return {name: held[name] for name in ("training", *options_of(type(model))) if name in held}
    ignored = internals(type(model))
    return {name: value for name, value in held.items() if name not in ignored}


def _prior_by_its_law(slot: Slot) -> Distribution:
    """The law at the starting values, computed in float64 and then rounded, so that every machine agrees."""
    model = slot.owner
    with torch.no_grad(), model.using({name: param.value for name, param in model.declared_params().items()}):
        return laws.moved(slot.prior_law(), torch.empty(0, dtype=torch.float32))


def _from_torchsmc(item: Any) -> bool:
    module = item.__globals__.get("__name__") if isinstance(item, types.FunctionType) else item.__module__
    return str(module).partition(".")[0] == "torchsmc"


class _PublicWalk(Walk):
    """Sees torchsmc's objects by their public names and attributes alone."""

    def parts(self, item: Any) -> list[Any]:
        if isinstance(item, Definition):
            return [type(item), parts_of(item, _prior_by_its_law)]
        if is_ours(item):
            return [item.__name__]
        if isinstance(item, type | tuple) or not _from_torchsmc(type(item)):
            return super().parts(item)
        public = next(cls for cls in type(item).__mro__ if not cls.__name__.startswith("_"))
        return [public, {name: value for name, value in attributes_of(item).items() if not name.startswith("_")}]


class _CachelessWalk(_PublicWalk):
    """Also passes over what looks like a cache."""

    met_caches = False

    def parts(self, item: Any) -> list[Any]:
        parts = super().parts(item)
        if isinstance(item, types.FunctionType) and not in_library(item.__globals__.get("__name__")):
            filled = caches.filled_globals(item)
            self.met_caches |= bool(filled)
            return [part for part in parts if not any(part is each for each in filled)]
        match parts:
            case [type() as kind, dict() as attributes] if isinstance(item, kind):
                return [kind, self.kept(item, attributes)]
        return parts

    def kept(self, owner: Any, parts: dict[str, Any]) -> dict[str, Any]:
        """Those of an object's attributes, or of a model's parts, that are no caches."""
        attributes = {name: name.removeprefix("the model's ") for name in parts}
        filled = caches.filled_attributes(type(owner)) | set(filter(caches.is_library_cache, attributes.values()))
        self.met_caches |= bool(filled)
        return {
            name: self.kept(owner, part) if name in CONTENTS else part
            for name, part in parts.items()
            if attributes[name] not in filled
        }
