"""Turning torch's checks of distributions' arguments off and on again."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from torch.distributions import Distribution


class _Validation:
    lock = threading.Lock()
    users = 0
    before = True


@contextmanager
def unvalidated() -> Iterator[None]:
    """Suspend torch's argument checks, which branch on values and so make an accelerator wait for the host."""
    with _Validation.lock:
        if _Validation.users == 0:
            _Validation.before = Distribution._validate_args
            Distribution.set_default_validate_args(False)
        _Validation.users += 1
    try:
        yield
    finally:
        with _Validation.lock:
            _Validation.users -= 1
            if _Validation.users == 0:
                Distribution.set_default_validate_args(_Validation.before)
