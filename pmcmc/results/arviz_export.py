"""ArviZ's container, in any version of ArviZ."""

import importlib
import os
import tempfile
import warnings
from typing import Any

import numpy as np

_CACHE_HOME = "XDG_CACHE_HOME"


def container(groups: dict[str, dict[str, np.ndarray]], **labels: Any) -> Any:
    """An `InferenceData` before ArviZ 1.0, and a `DataTree` from then on. `labels` are `coords` and `dims`."""
    arviz = _arviz()
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)


def _arviz() -> Any:
    """The ArviZ module, without its notices about other versions, and also where it cannot write its cache folder."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        try:
            return importlib.import_module("arviz")
        except OSError:
            earlier = os.environ.get(_CACHE_HOME)
        with tempfile.TemporaryDirectory() as folder:
            os.environ[_CACHE_HOME] = folder
            try:
                return importlib.import_module("arviz")
            finally:
                del os.environ[_CACHE_HOME]
                if earlier is not None:
                    os.environ[_CACHE_HOME] = earlier
