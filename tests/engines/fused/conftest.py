import platform

import pytest

from torchsmc.engines.fused.codegen import processor
from torchsmc.engines.fused.programs import jit


def _forget_the_processor():
    processor.target.cache_clear()
    jit._linked.clear()


@pytest.fixture(params=["native", "x86-64-v3", pytest.param("x86-64", marks=pytest.mark.slow)])
def each_processor(request, monkeypatch):
    """New code is compiled for the host, for AVX2, and for a processor without even a fused product."""
    if request.param != "native" and platform.machine() != "x86_64":
        pytest.skip("needs an x86 host")
    monkeypatch.setenv("TORCHSMC_CPU", request.param)
    _forget_the_processor()
    yield
    _forget_the_processor()
