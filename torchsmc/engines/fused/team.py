"""Threads: how those inside one kernel meet, and how a kernel is spread over them."""

import ctypes
import functools
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from torchsmc.engines.fused.graph import I64
from torchsmc.engines.fused.ir import POINTER, Array, Value
from torchsmc.engines.fused.kernel import Kernel

_ARRIVED, _CANCELLED, _TAKEN, SIGNALS = 0, 8, 16, 24  # int64 places, on separate cache lines


class Team:
    """The threads that share the blocks of one run. Each also repeats the run's scalar arithmetic."""

    def __init__(self, kernel: Kernel) -> None:
        self.code, self.rank, self.size = kernel.code, kernel.rank, kernel.argument("team")
        self._signals, self._yield = kernel.array("signals", I64), kernel.argument("yield", POINTER)
        self._expected = self.code.variable(0, I64)

    @contextmanager
    def each_run(self, runs: Value) -> Iterator[Value]:
        """A team goes through all the runs. Lone threads each take the next, so that a slow core holds up no other."""
        code, run = self.code, self.code.variable(-1, I64)

        def advance() -> Value:
            run.set(run.get() + 1)
            with code.when(self.size.eq(1)):
                run.set(code.value(f"atomicrmw add {(self._signals + _TAKEN).pointer}, i64 1 monotonic", I64))
            return run.get() < runs

        with code.loop(advance):
            yield run.get()

    def leave_if_cancelled(self) -> None:
        """Return from the kernel if the user has pressed Ctrl-C."""
        with self.code.when(self._read(_CANCELLED).ne(0)):
            self.code.leave()

    def meet(self) -> None:
        """Wait until every thread of the team has got here."""
        code = self.code
        with code.when(self.size > 1):
            self._expected.set(self._expected.get() + self.size)
            code.value(f"atomicrmw add {(self._signals + _ARRIVED).pointer}, i64 1 acq_rel", I64)
            with code.loop(lambda: self._read(_ARRIVED) < self._expected.get()):
                self.leave_if_cancelled()
                code.call_pointer(self._yield)

    @contextmanager
    def leader(self) -> Iterator[None]:
        """A block that only one thread runs."""
        with self.code.when(self.rank.eq(0)):
            yield

    def _read(self, place: int) -> Value:
        signal: Array = self._signals + place
        return self.code.value(f"load atomic i64, {signal.pointer} acquire, align 8", I64)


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
        signals[_CANCELLED] = 1
        for thread in threads:
            if thread.ident is not None:
                thread.join()
