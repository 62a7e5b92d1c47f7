"""The routines that all kernels share, at the counts where they change their code."""

import numpy as np
import pytest

from torchsmc.engines.fused.codegen import random, resampling, weights
from torchsmc.engines.fused.codegen.ir import POINTER, Array, Code
from torchsmc.engines.fused.codegen.weights import BLOCK, LANES, SQUARES, STATISTICS, TOP, TOTAL
from torchsmc.engines.fused.graph import F32, F64, I32, I64, NUMPY
from torchsmc.engines.fused.programs import jit

pytestmark = pytest.mark.usefixtures("each_processor")
both_floats = pytest.mark.parametrize("kind", [F32, pytest.param(F64, marks=pytest.mark.slow)])


def on_arrays(code):
    compiled = jit.function(code)
    return lambda *args: compiled(*(arg.ctypes.data if isinstance(arg, np.ndarray) else arg for arg in args))


@both_floats
@pytest.mark.parametrize("law", ["normal", "uniform"])
def test_a_particles_number_does_not_depend_on_the_count(law, kind):
    fill = on_arrays(random.fill(law, kind))
    many = np.zeros(4 * random.BATCH, NUMPY[kind])
    fill(many, 7, 1, 0, len(many))
    assert len(set(many)) == len(many)
    for count in (1, 16, 17, 32, 33, 65):
        few = np.zeros_like(many)
        fill(few, 7, 1, 0, count)
        np.testing.assert_array_equal(few[:count], many[:count])


@both_floats
def test_weights_are_exact_down_to_where_they_become_zero(kind):
    exponentiate = on_arrays(weights.exponentiate(kind))
    limits = np.finfo(NUMPY[kind])
    for count in (16, 32, 48, BLOCK):
        logs = np.linspace(1.1 * np.log(limits.tiny), 0, count, dtype=NUMPY[kind])
        logs[:4] = -np.inf, -0.5, -1, -limits.max
        found = np.ones_like(logs)
        statistics = np.zeros(STATISTICS)
        exponentiate(logs, found, count, statistics)
        exact = np.exp(logs.astype(np.float64))
        kept = exact > 2 * limits.tiny
        np.testing.assert_allclose(found[kept], exact[kept], rtol=5 * limits.eps)
        assert not found[exact < limits.tiny].any()
        expected = [0, exact.sum(), np.square(exact).sum()]
        np.testing.assert_allclose(statistics[[TOP, TOTAL, SQUARES]], expected, rtol=10 * limits.eps)
        for spoilt in (np.nan, np.inf):
            logs[5] = spoilt
            exponentiate(logs, found, count, statistics)
            assert np.isnan(statistics[TOTAL])


def test_moments_ignore_what_has_no_weight():
    moments = on_arrays(weights.moments(F32))
    generator = np.random.default_rng(0)
    for count in (3, 4, 5, 16, 17, 32, 33, 100):
        chances = np.zeros(BLOCK, np.float32)
        chances[1:count] = generator.uniform(size=count - 1)
        values = np.where(chances > 0, generator.normal(size=(2, BLOCK)), np.nan)
        found = np.zeros((2, 3))
        moments(values, 2, chances, count, found)
        used = chances[1:count].astype(np.float64)
        mean = values[:, 1:count] @ used / used.sum()
        spread = np.square(values[:, 1:count] - mean[:, None]) @ used
        np.testing.assert_allclose(found.T, [[used.sum()] * 2, mean, spread], rtol=1e-12)


@pytest.mark.parametrize("kind", [F32, I32])
def test_gather_takes_near_and_far_ancestors(kind):
    generator = np.random.default_rng(0)
    source = np.arange(BLOCK + 2 * LANES, dtype=NUMPY[kind])
    close = np.sort(generator.integers(BLOCK, size=BLOCK // 2))
    indices = np.concatenate([close, generator.permutation(close)], dtype=np.int32)
    found = np.zeros(BLOCK, NUMPY[kind])
    on_arrays(weights.gather(kind, padded=True))(source, indices, found, BLOCK)
    np.testing.assert_array_equal(found, indices)


def test_masses_are_rounded_down_exactly_at_every_size():
    code = Code(POINTER, POINTER, I64)
    source, target = map(Array, code.arguments[:2], (F64, I64))
    with code.range(0, code.arguments[2], LANES) as i:
        target[i] = resampling._rounded_down(source.load(i, LANES))
    masses = 2 ** np.random.default_rng(0).uniform(-2, 63, BLOCK)
    masses[:6] = 0, 0.5, 2**31, 2**32 - 0.5, 2**52 + 1, 2**63 - 1024
    found = np.zeros(BLOCK, np.int64)
    on_arrays(code)(masses, found, BLOCK)
    np.testing.assert_array_equal(found, masses.astype(np.int64))
