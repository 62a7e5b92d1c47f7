"""How the threads inside one kernel share its work and meet."""

from collections.abc import Iterator
from contextlib import contextmanager

from torchsmc.engines.fused.codegen.ir import POINTER, Array, Value
from torchsmc.engines.fused.codegen.kernel import Kernel
from torchsmc.engines.fused.graph import I64

# int64 places, on separate cache lines.
_ARRIVED = 0
CANCELLED = 8
_TAKEN = 16
SIGNALS = 24


class Team:
    """The threads that share the blocks of one run. Each also repeats the run's scalar arithmetic."""

    def __init__(self, kernel: Kernel) -> None:
        self.code = kernel.code
        self.rank = kernel.rank
        self.size = kernel.argument("team")
        self._signals = kernel.array("signals", I64)
        self._yield = kernel.argument("yield", POINTER)
        self._expected = self.code.variable(0, I64)

    @contextmanager
    def each_run(self, runs: Value) -> Iterator[Value]:
        """A team goes through all the runs. Lone threads each take the next, so that a slow core holds up no other."""
        code = self.code
        run = self.code.variable(-1, I64)

        def advance() -> Value:
            run.set(run.get() + 1)
            with code.when(self.size.eq(1)):
                run.set(code.value(f"atomicrmw add {(self._signals + _TAKEN).pointer}, i64 1 monotonic", I64))
            return run.get() < runs

        with code.loop(advance):
            yield run.get()

    def leave_if_cancelled(self) -> None:
        """Return from the kernel if the user has pressed Ctrl-C."""
        with self.code.when(self._read(CANCELLED).ne(0)):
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
