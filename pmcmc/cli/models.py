"""Finding the model that the command names."""

import importlib.util
import inspect
import sys
from pathlib import Path

from torchsmc import Model, models
from torchsmc.errors import check_choice


def load(name: str) -> Model:
    """A built-in model by its name, or a user's from `file.py:Class`."""
    path, _, attribute = name.rpartition(":")
    if not path and name.endswith(".py"):
        raise ValueError(f"Name the class too, as in {name}:MyModel.")
    if path:
        found = _models_in(Path(path))
    else:
        found = {key: getattr(models, key) for key in models.__all__ if _is_model(getattr(models, key))}
        attribute = {key.lower(): key for key in found}.get(name.lower().replace("-", "").replace("_", ""), name)
    model = found[check_choice("model", attribute, found)]
    if isinstance(model, Model):
        return model
    try:
        inspect.signature(model).bind()
    except TypeError as error:
        raise ValueError(
            f"{attribute} needs arguments ({error}). Create it in a file, as model = {attribute}(...), "
            "and pass file.py:model."
        ) from None
    return model()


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
