"""Finding the model that the command names, and making it with the options, fixed values and priors of the flags."""

import argparse
import contextlib
import copy
import importlib.util
import inspect
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pmcmc.cli import maturities, priors, values
from torchsmc import Model, models
from torchsmc.definition import slots
from torchsmc.errors import check_choice
from torchsmc.models.keywords import Keyword, chosen


class Maker:
    """The model that the options ask for. It is made once the data are known, since they may set its size and scale."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.source = _find(options.model)
        self.kind = self.source if isinstance(self.source, type) else type(self.source)
        self.built_in = ":" not in options.model
        self.name = self.kind.__name__
        self.keywords = _keywords(self.kind) if isinstance(self.source, type) else {}
        self.options = _parsed("--set", options.set, "regimes=3", values.parse)
        self.fixed = _parsed("--fix", options.fix, "phi=0.95", _numbers)
        self.priors = _parsed("--prior", options.prior, "'mu=Normal(0,1)'", priors.parse)
        names = [*self.options, *self.fixed, *self.priors]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"{twice[0]} is given by more than one of --set, --fix and --prior. Keep one.")
        for name in self.options:
            if not self.keywords:
                raise ValueError(f"{options.model} takes no options. For a parameter, use --fix or --prior.")
            check_choice(f"option of {self.name}", name, self.keywords)

    def read_columns(self, columns: list[str], inputs: list[str]) -> None:
        """Take from the data the options of a built-in model that describe them, unless they were given."""
        wanted = self.keywords.keys() - self.options.keys() if self.built_in else set()
        if "series" in wanted:
            self.options["series"] = len(columns)
        if "regressors" in wanted and inputs:
            self.options["regressors"] = len(inputs) - _reserved_inputs(self.options)
        if "maturities" in wanted:
            self.options["maturities"] = maturities.in_months(columns)
            print(f"Maturities: {values.spelt(self.options['maturities'])[1:-1]} months, from the columns' names")
        elif self.built_in and isinstance(given := self.options.get("maturities"), list) and len(given) != len(columns):
            raise ValueError(f"--set maturities has {len(given)} values for {len(columns)} columns. Give one for each.")

    def make(self, scale_to: tuple[Any, Any] | None = None) -> Model:
        """The model, with the defaults that remain scaled to these observations and inputs, if there are any."""

        def made(given: dict[str, Any]) -> Model:
            model = self._constructed(self.options | given) if self.built_in else self._redeclared(given)
            return model if scale_to is None else model.scaled_to(*scale_to)

        if not (self.fixed or self.priors):
            return made({})
        defaults = made({}).declared_params()
        known = [*defaults, *(name for name, each in self.keywords.items() if each.annotation == Keyword)]
        for name in self.fixed | self.priors:
            if name in self.keywords and name not in known:
                raise ValueError(f"{name} is an option of {self.name}, and no parameter. Use --set {name}=VALUE.")
            check_choice(f"parameter of {self.name}", name, dict.fromkeys(known))
        given = dict(self.fixed)
        for name, law in self.priors.items():
            with _blaming(f"--prior {name}"):
                given[name] = priors.declared(law, defaults.get(name))
        return made(given)

    def _constructed(self, keywords: Mapping[str, Any]) -> Model:
        if isinstance(self.source, Model):
            return copy.deepcopy(self.source) if self.fixed or self.priors else self.source
        needed = [name for name, each in self.keywords.items() if each.default is each.empty and name not in keywords]
        if needed:
            raise ValueError(
                f"{self.name} needs arguments. Pass --set {needed[0]}=VALUE, or create it in a file, as "
                f"model = {self.name}(...), and pass file.py:model."
            )
        if not keywords:
            return self.source()
        with _blaming(f"{self.name} cannot be made with the {', '.join(keywords)} given"):
            return self.source(**keywords)

    def _redeclared(self, given: Mapping[str, Any]) -> Model:
        """A user's class need not take its parameters as keywords."""
        model = self._constructed(self.options)
        places = slots(model)
        for name, value in given.items():
            slot = places[check_choice(f"parameter of {self.name}", name, places)]
            with _blaming(name):
                setattr(slot.owner, slot.name, chosen(value, slot.param))
        return model


def _reserved_inputs(options: Mapping[str, Any]) -> bool:
    """A model of counts may read its exposure or its trials from the last column."""
    return bool(options.get("exposure")) or (options.get("family") == "binomial" and options.get("trials") is None)


@contextlib.contextmanager
def _blaming(cause: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{cause}: {error}") from None


def _parsed(flag: str, texts: list[str] | None, example: str, parse: Any) -> dict[str, Any]:
    found = {}
    for name, text in values.assignments(flag, texts, example):
        if name in found:
            raise ValueError(f"{flag} {name} is given twice. Keep one.")
        if "[" in name:
            raise ValueError(f"{flag} takes {name.partition('[')[0]} as a whole. Give a list, as in [1, 2].")
        with _blaming(f"{flag} {name}"):
            found[name] = parse(text)
    return found


def _numbers(text: str) -> Any:
    if not values.is_numeric(value := values.parse(text)):
        raise ValueError(f"A fixed value is a number or a list of numbers, not {text!r}.")
    return value


def _keywords(kind: type[Model]) -> dict[str, inspect.Parameter]:
    """Of the constructor, with those that it hands on to its base's."""
    found: dict[str, inspect.Parameter] = {}
    for base in kind.__mro__[: kind.__mro__.index(Model)]:
        if "__init__" in vars(base):
            _, *own = inspect.signature(vars(base)["__init__"]).parameters.values()
            named = [each for each in own if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
            handed_on = {each.name: each.replace(default=None) if found else each for each in named}
            found |= {name: each for name, each in handed_on.items() if name not in found}
            if not any(each.kind is each.VAR_KEYWORD for each in own):
                break
    return found


def _find(name: str) -> Model | type[Model]:
    """A built-in model by its name, or a user's from `file.py:Class`."""
    path, colon, attribute = name.rpartition(":")
    if not path and name.endswith(".py"):
        raise ValueError(f"Name the class too, as in {name}:MyModel.")
    if colon:
        found = _models_in(Path(path))
    else:
        found = {key: getattr(models, key) for key in models.__all__ if _is_model(getattr(models, key))}
        attribute = {key.lower(): key for key in found}.get(name.lower().replace("-", "").replace("_", ""), name)
    return found[check_choice("model", attribute, found)]


def _is_model(item: object) -> bool:
    return isinstance(item, Model) or (isinstance(item, type) and issubclass(item, Model) and item is not Model)


def _models_in(path: Path) -> dict[str, Model | type[Model]]:
    spec = importlib.util.spec_from_file_location(f"pmcmc_model_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise ValueError(f"There is no Python file {path}.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.resolve().parent))  # the file may import its neighbours
    spec.loader.exec_module(module)
    return {key: item for key, item in vars(module).items() if _is_model(item)}
