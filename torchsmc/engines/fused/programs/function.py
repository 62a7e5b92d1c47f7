"""Compiles a small deterministic torch function, for the places where eager torch's overhead would show."""

import threading
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchsmc.engines.fused.codegen.kernel import Kernel, instructions, make_frame
from torchsmc.engines.fused.graph import F64, Level, NotFusableError, Scalar
from torchsmc.engines.fused.programs import jit
from torchsmc.engines.fused.programs.program import MOST_INSTRUCTIONS
from torchsmc.engines.fused.tracing.trace import FIXED, Tracer, trace


def compile_function(function: Callable[[Tensor], Tensor], example: Tensor) -> Callable[[np.ndarray], np.ndarray]:
    """`function` as a map between flat float64 arrays. Tensors that it brings along keep their present values."""

    def record(tracer: Tracer) -> tuple[list[Scalar], list[Scalar]]:
        argument = tracer.declare(FIXED, Level.RUN, example)
        with tracer.recording():
            result = function(argument)
        return (outputs := tracer.nodes(result)), outputs

    tracer, outputs = trace(record)
    if any(node.level == Level.PARTICLE for node in outputs) or instructions(outputs, Level.RUN) > MOST_INSTRUCTIONS:
        raise NotFusableError("it is random, has substeps or is too large")
    kernel = Kernel()
    kernel.uniforms[FIXED] = kernel.array(FIXED, F64)
    for place, value in enumerate(kernel.uniform_values(outputs)):
        kernel.array("out", F64)[place] = value
    call = jit.function(kernel.code)
    slots = list(kernel.slots)
    captured = [tensor.to(torch.float64, copy=True).numpy() for tensor in tracer.captured]
    size = example.numel()
    local = threading.local()

    def compiled(flat: np.ndarray) -> np.ndarray:
        if not hasattr(local, "frame"):
            local.fixed = np.concatenate([np.zeros(size), *captured])
            local.out = np.empty(len(outputs))
            local.frame = make_frame(slots, {FIXED: local.fixed, "out": local.out})
            local.address = local.frame.ctypes.data
        local.fixed[:size] = np.reshape(flat, size)
        call(local.address, 0)
        return local.out.copy()

    return compiled
