"""Whatever keeps a kernel from being compiled or run is a fallback or a Python error."""

import platform
import subprocess
import sys

import llvmlite.binding as llvm
import numpy as np
import pytest
import torch
from torch.distributions import Normal

from tests.places import ROOT
from tests.user_models import model_of
from torchsmc import BootstrapFilter, ModelError, SMCWarning, engines
from torchsmc.engines.fused.codegen import processor
from torchsmc.engines.fused.programs import jit

on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86 host")
NO_EXECUTABLE_MEMORY = """
import ctypes, sys, warnings
if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):  # PR_SET_MDWE
    sys.exit(77)
import pmcmc, torchsmc
warnings.simplefilter("always")
y = torchsmc.models.SV().simulate(20, seed=0).observations
sizes = {"draws": 8, "warmup": 2, "seed": 0, "progress": False}
for sampler in (pmcmc.SVGibbs(torchsmc.models.SV()), pmcmc.PMMH(torchsmc.BootstrapFilter(torchsmc.models.SV(), 50))):
    assert sampler.sample(y, **sizes).summary()["mean"].notna().all()
"""


@pytest.fixture(autouse=True)
def fresh_process(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHSMC_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("TORCHSMC_CPU", raising=False)
    monkeypatch.setattr(engines, "_explained", set())
    processor.target.cache_clear()
    yield
    processor.target.cache_clear()


def raising(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (lambda patch: patch.setenv("TORCHSMC_CPU", "pentium-9"), "TORCHSMC_CPU=pentium-9"),
        (lambda patch: patch.setitem(sys.modules, "llvmlite.binding", None), "llvmlite cannot be loaded"),
        (lambda patch: patch.setattr(llvm, "check_jit_execution", raising(OSError())), "make memory executable"),
        (lambda patch: patch.setattr(llvm, "parse_assembly", raising(RuntimeError("no"))), "could not compile"),
    ],
)
def test_auto_falls_back_and_fused_refuses(monkeypatch, fault, reason):
    scale = 1.37 + len(reason)  # a kernel that no other test has loaded
    model = model_of(observation=lambda self, x, step: Normal(x, scale))
    y = torch.zeros(3)
    fault(monkeypatch)
    monkeypatch.setattr(engines, "_TRACING_SECONDS", 0.0)
    with pytest.warns(SMCWarning, match=f"tensor engine because.*{reason}"):
        found = BootstrapFilter(model, 20).log_likelihood(y, seed=0)
    assert found == BootstrapFilter(model, 20, engine="tensor").log_likelihood(y, seed=0)
    with pytest.raises(ModelError, match=reason):
        BootstrapFilter(model, 20, engine="fused")(y)
    assert engines.as_function(lambda x: scale * x, torch.ones(1).double())(np.array([2.0])) == 2 * scale


def test_native_is_the_host(monkeypatch):
    host = processor.target()
    processor.target.cache_clear()
    monkeypatch.setenv("TORCHSMC_CPU", "native")
    assert processor.target() == host


@on_x86
def test_a_processor_for_32_bits_is_refused_and_a_real_one_is_not():
    assert not processor._is_usable("i686")
    assert processor._is_usable("haswell")


@on_x86
def test_a_newer_processor_gets_only_the_instructions_of_the_host(monkeypatch):
    def assembly():
        processor.target.cache_clear()
        text = "define <16 x float> @main(<16 x float> %a) { %b = fadd <16 x float> %a, %a ret <16 x float> %b }"
        return jit._machine().emit_assembly(llvm.parse_assembly(text))

    features = llvm.get_host_cpu_features()
    monkeypatch.setattr(llvm, "get_host_cpu_features", lambda: features)
    monkeypatch.setenv("TORCHSMC_CPU", "x86-64-v4")
    features.update({name: False for name in features if name.startswith("avx512")})
    assert "zmm" not in assembly()
    features.update(dict.fromkeys(features, True))
    assert "zmm" in assembly()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
def test_samplers_run_where_memory_cannot_be_executable():
    command = [sys.executable, "-c", NO_EXECUTABLE_MEMORY]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    if done.returncode == 77:
        pytest.skip("needs Linux 6.3")
    assert done.returncode == 0, done.stderr
    assert "plain Python" in done.stderr
    assert "make memory executable" in done.stderr
