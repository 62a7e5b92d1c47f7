"""Progress bars, and printing that cannot end a run."""

import contextlib
import sys
import warnings
from typing import Any


class Lenient:
    """A text stream that escapes what it cannot encode, and drops what it cannot deliver, as to a closed pipe."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        """Write as much as can be."""
        with self._forgiving():
            try:
                self.stream.write(text)
            except UnicodeEncodeError:
                self.stream.write(text.encode("ascii", "backslashreplace").decode())
        return len(text)

    def flush(self) -> None:
        """Flush, if anyone still listens."""
        with self._forgiving():
            self.stream.flush()

    def isatty(self) -> bool:
        """Whether the stream is an open terminal."""
        with self._forgiving():
            return bool(self.stream.isatty())
        return False

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    def _forgiving(self) -> contextlib.suppress:
        """A closed stream raises `ValueError`, and a program without a console has None for a stream."""
        return contextlib.suppress(OSError, ValueError, AttributeError)


def announce(message: str, *, shown: bool) -> None:
    """Print a line where the progress bars go."""
    if shown:
        print(message, file=Lenient(sys.stderr), flush=True)


def progress_bar(items: Any = None, *, shown: bool, **options: Any) -> Any:
    """A tqdm bar: a widget in a notebook that has them, text in a terminal, and an occasional line in a log."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # a notebook without ipywidgets gets the text bar
        from tqdm.auto import tqdm

    stream = Lenient(sys.stderr)
    terminal = stream.isatty()
    interval = 0.1 if terminal or "ipykernel" in sys.modules else 5
    return tqdm(items, disable=not shown, file=stream, dynamic_ncols=terminal, mininterval=interval, **options)
