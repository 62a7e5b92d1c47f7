"""The processor that code is generated for."""

import functools
import os


@functools.cache
def target() -> tuple[str, str, str]:
    """The triple, processor and features. TORCHSMC_CPU names an older processor, such as x86-64-v3."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if named := os.environ.get("TORCHSMC_CPU"):
        return llvm.get_process_triple(), named, ""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def has_avx512() -> bool:
    """Whether kernels may use AVX-512."""
    return "+avx512f" in target()[2].split(",")
