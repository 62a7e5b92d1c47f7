"""Poisson and binomial draws are the exact quantiles of their noise, whatever the size."""

import functools
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from tests.checks import assert_mean
from tests.engines.support import fused
from torchsmc.engines.fused.codegen import counts
from torchsmc.engines.fused.codegen.ir import I64, POINTER, Array, Code
from torchsmc.engines.fused.graph import BOOL, F32, F64, NUMPY
from torchsmc.engines.fused.programs import jit

WIDTH = 16


@functools.cache
def compiled(kind):
    code = Code(POINTER, POINTER, I64)
    law, numbers = (Array(pointer, kind) for pointer in code.arguments[:2])
    with code.range(0, code.arguments[2], WIDTH) as i:
        given = counts.Counting(law[0].splat(WIDTH), law[1].splat(WIDTH))
        numbers[i] = counts.quantile(given, numbers.load(i, WIDTH), code.constant(True, BOOL, WIDTH))
    return jit.function(code)


def quantiles(mean, chance, normals, kind):
    law = np.array([mean, chance], NUMPY[kind])
    numbers = np.resize(normals, -(-len(normals) // WIDTH) * WIDTH).astype(NUMPY[kind])
    compiled(kind)(law.ctypes.data, numbers.ctypes.data, len(numbers))
    return numbers[: len(normals)]


@pytest.mark.parametrize(("kind", "hair"), [(F64, 1e-7), (F32, 2e-5)])
@settings(max_examples=300)
@given(st.floats(6, 20) | st.floats(20, 1e5), st.sampled_from([0.0, 0.5]) | st.floats(1e-4, 0.5))
def test_the_count_changes_exactly_where_the_distribution_function_does(kind, hair, mean, chance):
    trials = math.ceil(mean / chance) if chance else None
    law = stats.binom(trials, chance) if chance else stats.poisson(mean)
    spread = 12 * law.std() + 30
    k = np.unique(np.linspace(max(mean - spread, 0), min(mean + spread, (trials or math.inf) - 1), 300).round())
    edges = np.where(k < mean, special.ndtri(law.cdf(k)), -special.ndtri(law.sf(k)))
    k, edges = k[abs(edges) < 8.5], edges[abs(edges) < 8.5]
    for side, expected in ((-hair, k), (hair, k + 1)):
        np.testing.assert_array_equal(quantiles(law.mean(), chance, edges + side, kind), expected)
    normals = np.linspace(-8.5, 8.5, 1000)
    found = quantiles(law.mean(), chance, normals, kind)
    assert (np.diff(found) >= 0).all()
    assert found[0] >= 0


CASES = [(1, 0.5), (3, 0.01), (11, 0.5), (12, 0.5), (59, 0.1), (40, 0.9), (3000, 0.004), (10**7, 3e-7), (10**7, 0.4)]


@pytest.mark.thinned(2)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_neighbours_of_any_sizes_each_get_their_own_law(dtype):
    repeats = 40_000
    trials, chance = torch.tensor(CASES, dtype=dtype).repeat(repeats, 1).unbind(-1)
    found = fused(lambda n, p: torch.stack([torch.binomial(n, p), torch.poisson(n * p)], -1), trials, chance)
    spread = np.random.default_rng(0).random(repeats)
    for (n, p), drawn in zip(CASES, found.numpy().reshape(repeats, -1, 2).transpose(1, 2, 0), strict=True):
        for law, values in zip((stats.binom(n, p), stats.poisson(n * p)), drawn, strict=True):
            assert stats.kstest(law.cdf(values) - spread * law.pmf(values), "uniform").pvalue > 1e-4
            assert_mean((values - law.mean()) ** 2, law.var())


def test_a_vast_population_with_a_small_mean():
    size = torch.full((50_000,), 1e15, dtype=torch.float64)
    for mean in (0.5, 8.0):
        found = fused(lambda n, mean=mean: torch.binomial(n, mean / n), size)
        assert_mean(torch.stack([found, (found - mean) ** 2], -1), mean)


def test_impossible_arguments_give_nan_and_do_not_hang():
    trials = torch.tensor([-1.0, math.nan, math.inf, 5.0, 5.0, 5.0, 1e30, 7.0])
    chance = torch.tensor([0.5, 0.5, 0.5, -0.1, 1.1, math.nan, 0.3, 1.0])
    found = fused(lambda n, p: torch.binomial(n.abs() * n.sign(), p), trials, chance)
    assert found[:6].isnan().all()
    assert found[6:].tolist() == pytest.approx([3e29, 7])
    rates = fused(torch.poisson, torch.tensor([0.0, -1.0, math.nan, math.inf, 1e30]))
    assert rates.tolist() == pytest.approx([0, math.nan, math.nan, math.nan, 1e30], nan_ok=True)
