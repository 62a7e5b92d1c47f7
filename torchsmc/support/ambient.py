"""The settings that change what torch computes without being arguments, and how a worker takes on the caller's."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsmc.errors import SMCWarning, warn

_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


class ThreadSettings(NamedTuple):
    """Those that each thread has for itself."""

    device: torch.device
    grad: bool
    inference: bool
    autocast: tuple[tuple[str, torch.dtype], ...]
    """The kinds of device on which it is on, with their types."""
    flushes_denormals: bool
    numpy_errors: tuple[tuple[str, Any], ...]

    @classmethod
    def current(cls) -> "ThreadSettings":
        """Those of this thread."""
        casting = filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES)
        return cls(
            device=torch.get_default_device(),
            grad=torch.is_grad_enabled(),
            inference=torch.is_inference_mode_enabled(),
            autocast=tuple((kind, torch.get_autocast_dtype(kind)) for kind in casting),
            flushes_denormals=sys.float_info.min / 2 == 0,  # torch can set this, but not read it
            numpy_errors=tuple(item for item in np.geterr().items() if item[1] not in ("call", "log")),
        )

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Make them this thread's, inside the block."""
        own = ThreadSettings.current()
        with ExitStack() as stack:
            if self.device != own.device:
                stack.enter_context(self.device)
            stack.enter_context(torch.inference_mode(self.inference))
            stack.enter_context(torch.set_grad_enabled(self.grad))
            for kind in dict(own.autocast):
                stack.enter_context(torch.autocast(kind, enabled=False))
            for kind, dtype in self.autocast:
                stack.enter_context(torch.autocast(kind, dtype))
            if self.flushes_denormals != own.flushes_denormals:
                torch.set_flush_denormal(self.flushes_denormals)
                stack.callback(torch.set_flush_denormal, own.flushes_denormals)
            stack.enter_context(np.errstate(**dict(self.numpy_errors)))
            yield


class _Switch(NamedTuple):
    """One setting that all the threads of a process share."""

    read: Callable[[], Any]
    write: Callable[[Any], None]


def _matmul_precision() -> str | None:
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:  # it has been set for each backend, and has no one value
        return None


def _precision_of(backend: Any) -> _Switch:
    return _Switch(lambda: backend.fp32_precision, lambda value: setattr(backend, "fp32_precision", value))


_SWITCHES = (  # the general come before the particular, which they overwrite
    _Switch(torch.get_default_dtype, torch.set_default_dtype),
    _Switch(torch.get_deterministic_debug_mode, torch.set_deterministic_debug_mode),
    _Switch(_matmul_precision, torch.set_float32_matmul_precision),
    _precision_of(torch.backends),
    _precision_of(torch.backends.cuda.matmul),
    _precision_of(torch.backends.mkldnn.matmul),  # type: ignore[attr-defined]
)
ProcessSettings = tuple[Any, ...]


def process_settings() -> ProcessSettings:
    """The default dtype, the choice of deterministic algorithms, and the precision of matrix products."""
    return tuple(switch.read() for switch in _SWITCHES)


def _set_process(settings: ProcessSettings) -> None:
    for switch, value in zip(_SWITCHES, settings, strict=True):
        if value is not None and value != switch.read():
            switch.write(value)


class Notice(NamedTuple):
    """A warning that was raised in another process."""

    text: str
    category: type[Warning]
    filename: str
    lineno: int

    def issue(self) -> None:
        """Raise it here, under this process's filters."""
        if self.category is SMCWarning:
            warn(self.text)
        else:
            warnings.warn_explicit(*self, registry=_issued)


_issued: dict[Any, Any] = {}
_heard: ContextVar[list[Notice] | None] = ContextVar("heard", default=None)


class _Host:
    """A worker process, whose threads may run several tasks at once. Only those with equal settings overlap."""

    def __init__(self) -> None:
        self._turn = threading.Condition()
        self._guests = 0
        self._settings: ProcessSettings = ()
        self._undo = ExitStack()

    def admit(self, settings: ProcessSettings) -> None:
        with self._turn:
            self._turn.wait_for(lambda: not self._guests or settings == self._settings)
            if not self._guests:
                self._undo.callback(_set_process, process_settings())
                _set_process(settings)
                self._settings = settings
                self._listen()
            self._guests += 1

    def release(self) -> None:
        with self._turn:
            self._guests -= 1
            if not self._guests:
                self._undo.close()
                self._turn.notify_all()

    def _listen(self) -> None:
        show = warnings.showwarning

        def note(message: Any, category: type[Warning], filename: str, lineno: int, *rest: Any) -> None:
            heard = _heard.get()
            if heard is None:  # from a thread that is none of ours
                show(message, category, filename, lineno, *rest)
            elif (notice := Notice(str(message), category, filename, lineno)) not in heard:
                heard.append(notice)

        self._undo.enter_context(warnings.catch_warnings(action="always"))
        warnings.showwarning = note  # type: ignore[assignment]


_host = _Host()


@contextmanager
def hosting(settings: ProcessSettings) -> Iterator[list[Notice]]:
    """Give this process another's settings inside the block, and collect the block's warnings for that one."""
    heard: list[Notice] = []
    _host.admit(settings)
    token = _heard.set(heard)
    try:
        yield heard
    finally:
        _heard.reset(token)
        _host.release()
