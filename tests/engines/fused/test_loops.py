"""Passes and shortcuts change no result."""

import math

import numpy as np
import pytest
import torch

from tests.engines.support import fused
from torchsmc.engines.fused.codegen import loops
from torchsmc.engines.fused.codegen.kernel import instructions
from torchsmc.engines.fused.codegen.weights import BLOCK
from torchsmc.engines.fused.graph import F32, Graph, Level

pytestmark = pytest.mark.usefixtures("each_processor")


def one_in_each_block(extremes, usual, dtype):
    """An extreme number ends the shortcuts for the rest of its block, so each gets a block and a lane of its own."""
    blocks = np.tile(np.resize(usual, BLOCK), (len(extremes), 1))
    for block, extreme in enumerate(extremes):
        blocks[block, BLOCK // 2 + block] = extreme
    return torch.tensor(blocks.ravel(), dtype=dtype)


def guarded(x):
    return torch.where(x.isnan(), 1.0, torch.where(x == math.inf, 2.0, torch.where(x != -math.inf, x, 3.0)))


def guarded_twice(x):
    """The check of the exponential stands in for those of the guards."""
    return torch.exp(-torch.where(x == math.inf, 2.0, guarded(x)))


@pytest.mark.thinned(3)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("function", [torch.exp, torch.log, guarded, torch.log1p, guarded_twice])
def test_a_lone_extreme_number_is_noticed(function, dtype):
    limits = torch.finfo(dtype)
    edges = [math.log(edge) + gap for edge in (limits.tiny, limits.max) for gap in np.arange(-2, 2, 0.25)]
    extremes = [*edges, 0, -1, limits.tiny / 4, limits.tiny, limits.max, -limits.max, math.inf, -math.inf, math.nan]
    x = one_in_each_block(extremes, np.random.default_rng(0).uniform(0.01, 9, BLOCK), dtype)
    expected = function(x.double()).to(dtype)
    smallest = limits.tiny * limits.eps
    found = fused(function, x).to(dtype)
    torch.testing.assert_close(found, expected, rtol=5 * limits.eps, atol=2 * smallest, equal_nan=True)


def test_every_kind_of_value_crosses_from_pass_to_pass():
    def chain(x):
        first = x.exp()
        large = first > 2
        whole = first.clamp(max=5).long()
        second = (first + 1).log()
        third = torch.where(large, -second, second).exp()
        return torch.stack([first, second, third + whole, torch.where(large, x, third)], -1)

    x = one_in_each_block([800, -800, 1], np.linspace(-3, 3, BLOCK), torch.float64)[:-5]
    torch.testing.assert_close(fused(chain, x), chain(x), rtol=1e-14, atol=1e-14)


def test_a_chain_is_cut_where_one_value_crosses():
    x = Graph().read("particle", 0, F32, Level.PARTICLE)
    moved = x.call("exp") * x + (x * 2).call("exp")
    outputs = [moved, (moved * 3).call("exp") * moved]
    passes = loops.lay_out(outputs, instructions(outputs)).passes
    assert [(part.given, part.kept) for part in passes] == [([], [moved]), ([moved], [])]
