"""The exported names with their arguments, and the command's flags, as plain data; and how two of them can clash."""

import dataclasses
import importlib
import inspect

import torch

import pmcmc.cli

PACKAGES = (
    "torchsmc",
    "torchsmc.conjugate",
    "torchsmc.data",
    "torchsmc.gradients",
    "torchsmc.models",
    "torchsmc.plot",
    "pmcmc",
)
SHOWN_IN_THE_MANUAL = ("torchsmc.filters.particle.ParticleFilter", "torchsmc.filters.recipe.ModelRecipe")
BY_PLACE = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
BY_NAME = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")
REQUIRED = "(required)"


def find(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def describe():
    """A line for each name, each member of a class, and each flag."""
    paths = [f"{package}.{name}" for package in PACKAGES for name in importlib.import_module(package).__all__]
    exported = {path: find(path) for path in [*paths, *SHOWN_IN_THE_MANUAL]}
    classes = {path: item for path, item in exported.items() if isinstance(item, type)}
    lines = {path: _line(item) for path, item in exported.items()}
    for path, cls in classes.items():
        lines[path]["bases"] = [other for other, base in classes.items() if base is not cls and issubclass(cls, base)]
        lines |= {f"{path}.{name}": _line(getattr(cls, name, None)) for name in _members(cls)}
    return lines | _flags()


def _members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith(("torchsmc", "pmcmc"))]
    names = {name for base in ours for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    return sorted(name for name in names if not name.startswith("_"))


def _line(item):
    if not callable(item) or (isinstance(item, type) and issubclass(item, BaseException)):
        return {}
    arguments = inspect.signature(item).parameters.values()
    return {"arguments": [[each.name, each.kind.name, _default(each.default)] for each in arguments]}


def _default(value):
    if value is inspect.Parameter.empty:
        return REQUIRED
    return repr(value) if isinstance(value, int | float | str | tuple | torch.dtype | None) else "(an object)"


def _flags():
    actions = pmcmc.cli.parser()._actions
    positionals = [action for action in actions if not action.option_strings]
    named = {f"pmcmc argument {place}": action for place, action in enumerate(positionals)}
    named |= {f"pmcmc {flag}": action for action in actions for flag in action.option_strings}
    return {
        name: {
            "takes": [type(action).__name__, action.nargs, getattr(action.type, "__name__", None) == "int"],
            "default": repr(action.default),
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for name, action in named.items()
    }


def breaks(released, current):
    """Every way in which a program written against `released` could fail, or change its meaning, under `current`."""
    found = [f"{name} is gone" for name in released if name not in current]
    found += [f"{name} is new and required" for name in current if name not in released and _is_required(current[name])]
    for name, old in released.items():
        if name in current:
            found += [f"{name}: {clash}" for clash in _clashes(old, current[name])]
    return found


def _is_required(line):
    return line.get("required", False)


def _clashes(old, new):
    yield from (f"no longer a {base}" for base in old.get("bases", ()) if base not in new.get("bases", ()))
    if "arguments" in old:
        yield from _argument_clashes(old["arguments"], new["arguments"]) if "arguments" in new else ["not callable"]
    if "takes" in old:
        yield from (f"its {key} changed" for key in ("takes", "default") if old[key] != new[key])
        if new["required"] and not old["required"]:
            yield "now required"
        if new["choices"] is not None and not (old["choices"] and set(old["choices"]) <= set(new["choices"])):
            yield "it has lost a choice"


def _argument_clashes(old, new):
    places = [name for name, kind, _ in new if kind in BY_PLACE]
    keywords = [name for name, kind, _ in new if kind in BY_NAME]
    defaults = {name: default for name, kind, default in new if not kind.startswith("VAR")}
    open_ended = {kind for _, kind, _ in new if kind.startswith("VAR")}
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR"):
            if kind not in open_ended and len(new) < len(old):
                yield f"it takes no more {name}"
            continue
        if kind in BY_PLACE and places[place : place + 1] != [name]:
            yield f"{name} has lost its place"
        if kind in BY_NAME and name not in keywords and "VAR_KEYWORD" not in open_ended:
            yield f"{name} is no longer a keyword"
        if default != REQUIRED and defaults.get(name, default) != default:
            yield f"the default of {name} is {defaults[name]}, not {default}"
    known = [name for name, _, _ in old]
    if not any(kind == "VAR_POSITIONAL" for _, kind, _ in old):
        yield from (
            f"{name} is new and required" for name in defaults if name not in known and defaults[name] == REQUIRED
        )
