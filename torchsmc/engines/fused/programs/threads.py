"""Spreads the calls of a kernel over threads."""

import ctypes
import functools
import sys
import threading
from collections.abc import Callable, Sequence

import numpy as np

from torchsmc.engines.fused.codegen.team import CANCELLED


@functools.cache
def yield_address() -> int:
    """The system call that lets another thread use this core."""
    if sys.platform == "win32":
        return ctypes.cast(ctypes.windll.kernel32.SwitchToThread, ctypes.c_void_p).value or 0
    return ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value or 0


def run_threads(calls: Sequence[Callable[[], None]], signals: np.ndarray) -> None:
    """Make each call in a thread of its own. The caller only waits, so that it can take Ctrl-C."""
    threads = [threading.Thread(target=call, name="torchsmc") for call in calls]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    finally:
        signals[CANCELLED] = 1
        for thread in threads:
            if thread.ident is not None:
                thread.join()
