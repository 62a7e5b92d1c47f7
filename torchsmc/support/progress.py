"""Progress bars."""

import sys
import warnings
from typing import Any


def progress_bar(items: Any = None, *, shown: bool, **options: Any) -> Any:
    """A tqdm bar: a widget in a notebook that has them, text in a terminal, and an occasional line in a log."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # a notebook without ipywidgets gets the text bar
        from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(items, disable=not shown, mininterval=0.1 if watched else 5, **options)
