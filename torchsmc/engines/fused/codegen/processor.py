"""The processor that code is generated for.

LLVM ends the process when it is given a name that it cannot use, and so does an instruction that the host lacks.
Both are ruled out here, before anything is compiled.
"""

import functools
import os
import subprocess
import sys
from typing import Any

from torchsmc.engines.fused.graph import NotFusableError

_X86_LEVELS = ("x86-64", "x86-64-v2", "x86-64-v3", "x86-64-v4")
_AVX2_FEATURES = ("+avx2", "+fma")
_TRIAL_SECONDS = 60
_TRIAL = """
import sys
sys.path[:0] = sys.argv[2:]
import llvmlite.binding as llvm
llvm.initialize_native_target()
llvm.initialize_native_asmprinter()
machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(sys.argv[1])
machine.emit_object(llvm.parse_assembly("define void @main() { ret void }"))
"""


def binding() -> Any:
    """The module `llvmlite.binding`."""
    try:
        import llvmlite.binding as llvm
    except Exception as error:  # a broken installation fails in many ways
        raise NotFusableError(f"llvmlite cannot be loaded ({error}); reinstall it") from None
    return llvm


@functools.cache
def target() -> tuple[str, str, str]:
    """The triple, processor and features. TORCHSMC_CPU names an older processor, such as x86-64-v3."""
    llvm = binding()
    try:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
    except RuntimeError as error:
        raise NotFusableError(f"LLVM cannot compile for this machine ({error})") from None
    triple = llvm.get_process_triple()
    host = llvm.get_host_cpu_name()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    named = os.environ.get("TORCHSMC_CPU", "").strip()
    if named in ("", "native"):
        return triple, host, features
    if not (named == host or (triple.startswith("x86_64") and named in _X86_LEVELS) or _is_usable(named)):
        raise NotFusableError(f"TORCHSMC_CPU={named} is no processor that LLVM can compile for here; unset it")
    if not features and named != host:
        raise NotFusableError(f"LLVM cannot tell whether this machine runs code for TORCHSMC_CPU={named}; unset it")
    promised = _AVX2_FEATURES if named in ("x86-64-v3", "x86-64-v4") else ()
    known = [feature for feature in features.split(",") if feature.startswith("-") or feature in promised]
    return triple, named, ",".join(known)


def has(feature: str) -> bool:
    """Whether kernels are known to have a feature of x86, such as "avx2" or "fma"."""
    return f"+{feature}" in target()[2].split(",")


def has_avx512() -> bool:
    """Whether kernels may use AVX-512."""
    return has("avx512f")


def lanes() -> int:
    """How many float32 fill a register. Narrower registers than AVX2's are used in pairs."""
    return 16 if has_avx512() else 8


@functools.cache
def _is_usable(name: str) -> bool:
    """LLVM has no list to ask, so the name is tried in a process that may die."""
    command = [sys.executable, "-I", "-c", _TRIAL, name, *sys.path]
    try:
        trial = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_TRIAL_SECONDS)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return trial.returncode == 0 and b"processor" not in trial.stderr
