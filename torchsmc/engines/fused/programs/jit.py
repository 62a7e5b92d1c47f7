"""Turns LLVM text into callable machine code, through a cache on disk that is keyed by the text."""

import contextlib
import ctypes
import hashlib
import os
import threading
from pathlib import Path
from typing import Any

from torchsmc.engines.fused.codegen import processor
from torchsmc.engines.fused.codegen.ir import Code
from torchsmc.engines.fused.graph import I32, I64, NotFusableError
from torchsmc.support import storage
from torchsmc.support.progress import announce

_lock = threading.RLock()  # LLVM's context is not thread-safe
_loaded: dict[str, tuple[int, Any]] = {}
_linked: set[str] = set()
_DIGEST = 32
_LONG = 20_000  # lines of a kernel; from here on it takes seconds to compile
_C_TYPES = {I32: ctypes.c_int32, I64: ctypes.c_int64}


def cache_directory() -> Path | None:
    """Where kernels are kept, or None if no folder can be had that only this user may write to."""
    try:
        named = os.environ.get("TORCHSMC_CACHE_DIR")
        root = Path(named) if named else Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchsmc"
        directory = root.expanduser() / "kernels"
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = directory.stat()
    except (OSError, RuntimeError):
        return None
    if hasattr(os, "geteuid") and (status.st_uid != os.geteuid() or status.st_mode & 0o022):
        return None  # whoever can write there could run code as this user
    return directory


def function(code: Code) -> Any:
    """The code as a Python callable that releases the GIL. Pointers are passed as integers."""
    prototype = ctypes.CFUNCTYPE(None, *(_C_TYPES.get(arg.kind, ctypes.c_void_p) for arg in code.arguments))
    return prototype(address(code))


def address(code: Code) -> int:
    """The address of the compiled code, which stays valid for the life of the process.

    Whatever keeps LLVM from making it is a `NotFusableError`.
    """
    llvm = processor.binding()
    text = code.text()
    with _lock:
        key = hashlib.sha256(f"{llvm.llvm_version_info}{processor.target()}{text}".encode()).hexdigest()
        if key not in _loaded:
            _check_executable()
            routines = {symbol: address(build()) for symbol, build in code.routines.items() if symbol not in _linked}
            try:
                _loaded[key] = _load(_object_code(key, text), routines)
            except Exception as error:
                raise NotFusableError(f"LLVM could not compile it ({type(error).__name__}: {error})") from None
        return _loaded[key][0]


def _check_executable() -> None:
    """LLVM would load the code all the same, and the first call would be a segmentation fault."""
    try:
        processor.binding().check_jit_execution()
    except OSError:
        raise NotFusableError(
            "this process may not make memory executable, as under SELinux or systemd's MemoryDenyWriteExecute"
        ) from None


def _load(machine_code: bytes, routines: dict[str, int]) -> tuple[int, Any]:
    """The code's address, and the engine that owns its memory."""
    llvm = processor.binding()
    for symbol, place in routines.items():
        llvm.add_symbol(symbol, place)
        _linked.add(symbol)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
    engine.finalize_object()
    if not (start := engine.get_function_address("main")):
        raise RuntimeError("the code was not loaded")
    return start, engine


def _machine() -> Any:
    llvm = processor.binding()
    triple, cpu, features = processor.target()
    return llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=2, codemodel="jitdefault", jit=True)


def _object_code(key: str, text: str) -> bytes:
    directory = cache_directory()
    if directory is not None:
        with contextlib.suppress(OSError):
            stored = (directory / key).read_bytes()
            if stored[:_DIGEST] == _checksum(key, stored[_DIGEST:]):
                return stored[_DIGEST:]
    machine_code = _compile(text)
    if directory is not None:
        with contextlib.suppress(OSError):
            storage.write(directory / key, _checksum(key, machine_code) + machine_code, mode=0o600, patient=False)
    return machine_code


def _checksum(key: str, machine_code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + machine_code).digest()


def _compile(text: str) -> bytes:
    llvm = processor.binding()
    lines = text.count("\n")
    announce(
        f"Compiling a large kernel ({lines:,} operations), which takes from seconds to a minute, once on a machine. "
        "If the model has a Python loop, torchsmc.substeps would compile it at once; engine='tensor' compiles nothing.",
        shown=lines > _LONG,
    )
    machine = _machine()
    module = llvm.parse_assembly(text)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    builder.getModulePassManager().run(module, builder)
    return bytes(machine.emit_object(module))
