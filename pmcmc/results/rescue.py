"""An error that comes after there are draws takes them along."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchsmc.support import storage


@contextmanager
def guarding(posterior: Any, checkpoint: storage.PathLike | None = None) -> Iterator[None]:
    """Give any error from the block the attribute `posterior`, and a note that says where on disk the draws are.

    They go to a temporary file, unless they are in a `checkpoint`: an error that nobody catches ends the process.
    """
    try:
        yield
    except BaseException as error:
        vars(error)["posterior"] = posterior
        place = _saved(posterior) if checkpoint is None else f"They are also in the checkpoint {checkpoint}."
        error.add_note(f"The draws so far are this error's .posterior: {posterior!r}. {place}")
        raise


def _saved(posterior: Any) -> str:
    try:
        path = Path(tempfile.mkdtemp(prefix="pmcmc-"), "posterior.pt")
        posterior.save(path)
    except Exception as error:
        return f"They could not be saved ({error})."
    return f"They are also in {path}, for Posterior.load."
