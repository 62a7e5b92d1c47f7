import math

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsmc.support.weighted import statistics

LEVELS = [0.0, 0.31, 0.77, 1.0]


@given(st.lists(st.tuples(st.integers(-50, 50), st.integers(0, 4)), min_size=1, max_size=12), st.integers(1, 4))
def test_whole_weights_count_as_copies(pairs, last):
    values, copies = np.array([*pairs, (7, last)]).T
    weighted = statistics(torch.tensor(values)[None], LEVELS, torch.tensor(copies).double().log()[None])
    repeated = values.repeat(copies)
    even = statistics(torch.tensor(repeated)[None], LEVELS)
    for found in (weighted, even):
        np.testing.assert_allclose(
            [found.mean.item(), found.variance.item()], [repeated.mean(), repeated.var()], atol=1e-9
        )
        wanted = np.quantile(repeated, LEVELS, method="inverted_cdf")
        assert [found.quantiles[level].item() for level in LEVELS] == wanted.tolist()


def test_a_draw_of_no_weight_is_ignored_and_a_failed_run_is_unknown():
    values = torch.tensor([[1.0, math.nan, 3.0]] * 2, requires_grad=True)
    log_weights = torch.tensor([[0.0, -math.inf, 0.0], [math.nan] * 3])
    mean, variance, quantiles = statistics({"x": values}, [0.9], log_weights)
    assert [part["x"][0].item() for part in (mean, variance, quantiles[0.9])] == [2, 1, 3]
    assert all(part["x"][1].isnan() for part in (mean, variance, quantiles[0.9]))
    assert torch.autograd.grad(variance["x"][0], values)[0][0].tolist() == [-1, 0, 1]
