"""Spreads the calls of a kernel over threads."""

import ctypes
import functools
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsmc.engines.fused.codegen import team
from torchsmc.engines.fused.codegen.kernel import make_frame

_THREAD_WORK = 1e6  # particle-steps, or links, worth a thread
_PATIENT_WORK = 1e8  # and worth staying open to Ctrl-C
_WAKING_SECONDS = 0.1  # Windows delivers Ctrl-C only between waits


class Share(NamedTuple):
    """One thread's part of a job. The arguments own all the memory that the kernel touches."""

    arguments: dict[str, Any]
    rank: int = 0


class _Call:
    """A kernel and its memory. A thread that holds this is safe, whatever becomes of the one that started it."""

    def __init__(self, kernel: Any, slots: list[str], share: Share, signals: np.ndarray) -> None:
        self.kernel = kernel
        self.rank = share.rank
        self.arguments = share.arguments | {"signals": signals}
        self.frame = make_frame(slots, self.arguments)

    def run(self) -> None:
        self.kernel(self.frame.ctypes.data, self.rank)

    def start(self) -> threading.Event:
        """Run in a new thread. An interrupted `Thread.join` takes a live thread for dead, so an event marks the end."""
        finished = threading.Event()

        def work() -> None:
            try:
                self.run()
            finally:
                finished.set()

        threading.Thread(target=work, name="torchsmc").start()
        return finished


@functools.cache
def yield_address() -> int:
    """The system call that lets another thread use this core."""
    if sys.platform == "win32":
        return ctypes.cast(ctypes.windll.kernel32.SwitchToThread, ctypes.c_void_p).value or 0
    return ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value or 0


def threads_for(work: float) -> int:
    """How many threads this much work is worth."""
    return max(1, min(torch.get_num_threads(), int(work // _THREAD_WORK)))


def run_kernel(kernel: Any, slots: list[str], share_out: Callable[[int], list[Share]], work: float) -> None:
    """Run the shares of `share_out(threads)`. If the system refuses a thread, the caller does all the work itself."""
    signals = np.zeros(team.SIGNALS, np.int64)
    calls = [_Call(kernel, slots, share, signals) for share in share_out(threads_for(work))]
    if len(calls) == 1 and work < _PATIENT_WORK:
        calls[0].run()
    elif not _ran_in_threads(calls, signals):
        del calls  # their memory is needed again
        (whole,) = share_out(1)
        _Call(kernel, slots, whole, np.zeros_like(signals)).run()


def _ran_in_threads(calls: list[_Call], signals: np.ndarray) -> bool:
    """The caller only waits, so that it can take Ctrl-C. A second Ctrl-C leaves the threads to stop by themselves."""
    ends = []
    try:
        for call in calls:
            try:
                ends.append(call.start())
            except RuntimeError:  # the limit on threads or on address space has been reached
                return False
        _wait_for(ends)
        return True
    finally:
        signals[team.CANCELLED] = 1
        _wait_for(ends)


def _wait_for(events: list[threading.Event]) -> None:
    for event in events:
        while not event.is_set():
            event.wait(_WAKING_SECONDS)
