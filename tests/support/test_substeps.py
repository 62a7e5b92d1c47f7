"""`substeps` on both engines, against plain loops and exact answers."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Normal

from tests.checks import assert_mean, assert_unbiased
from tests.engines.support import fused
from tests.gradients.support import assert_score, exact_score, scores
from tests.user_models import model_of
from torchsmc import BootstrapFilter, ModelError, Param, models, substeps
from torchsmc.engines.fused.programs import jit

Y = np.array([0.4, -0.6, np.nan, 1.1, 0.8, 0.2])
COUNTS = np.array([3, 0, 7, 1, 12, 2])
DT = 0.1


def pulled(count, **attributes):
    """Euler steps of dx = -pull x dt + dW."""

    def transition(self, x, step):
        return substeps(lambda x, _: x - self.pull * x * DT + DT**0.5 * torch.randn_like(x), x, count(step))

    return model_of(transition=transition, pull=Param(0.8), **attributes)


def pulled_exact(counts, pull=0.8):
    mean, variance, total = 0.0, 1.0, 0.0
    for value, count in zip(Y, counts, strict=True):
        for _ in range(count):
            mean, variance = (1 - pull * DT) * mean, (1 - pull * DT) ** 2 * variance + DT
        if not np.isnan(value):
            total += stats.norm.logpdf(value, mean, (variance + 1) ** 0.5)
            mean, variance = mean + variance / (variance + 1) * (value - mean), variance / (variance + 1)
    return total


def test_counts_that_differ_by_row_and_by_series(engine):
    pf = BootstrapFilter(pulled(lambda step: step.input), 200, engine=engine)
    inputs = np.stack([COUNTS, COUNTS[::-1]])[..., None]
    found = pf.log_likelihood(Y, inputs=inputs, replicates=64, seed=0)
    for estimates, counts in zip(found.T, inputs[..., 0], strict=True):
        assert_unbiased(estimates, pulled_exact(counts), precision=0.02)


@pytest.mark.parametrize(("engine", "varies"), [("fused", False), ("tensor", False), ("auto", True)])
def test_it_backpropagates(engine, varies):
    model = pulled(lambda step: 3 + step.t if varies else 4)
    counts = 3 + np.arange(6) if varies else [4] * 6
    pf = BootstrapFilter(model, 500, gradient="stop-gradient", engine=engine)
    exact = exact_score(lambda pull: pulled_exact(counts, pull), {"pull": 0.8})
    assert_score(scores(pf, Y, {"pull": 0.8}), exact, 0.02)


def test_the_compiled_gradient_belongs_to_the_compiled_value():
    pf = BootstrapFilter(pulled(lambda step: 4).double(), 20, ess_threshold=0, gradient="soft", engine="fused")
    found = scores(pf, Y, {"pull": 0.8}, runs=1)[0]
    with torch.no_grad():
        expected = exact_score(lambda pull: float(pf.log_likelihood(Y, {"pull": [pull]}, seed=0)), {"pull": 0.8})
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.thinned(2)
def test_the_score_passes_through_an_integrated_mean(engine):
    def transition(self, x, step):
        return Normal(substeps(lambda x, _: x - self.pull * x * DT, x, 5), 0.5)

    def closed_form(self, x, step):
        return Normal(x * (1 - self.pull * DT) ** 5, 0.5)

    found, expected = (
        scores(
            BootstrapFilter(model_of(transition=each, pull=Param(0.8)), 50, gradient="score", engine=engine),
            Y,
            {"pull": 0.8},
            runs=2,
        )
        for each in (transition, closed_form)
    )
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("count", [3, 20])
def test_each_substep_reads_its_own_covariate(engine, count):
    def transition(self, x, step):
        return substeps(lambda x, index: 0.9 * x + step.input[..., index] * index, x, count)

    inputs = torch.randn(4, count, generator=torch.Generator().manual_seed(0))
    model = model_of(initial=lambda self: 0.0, transition=transition)
    found = BootstrapFilter(model, 3, engine=engine)(torch.zeros(4), inputs=inputs).mean
    path = np.cumsum((inputs * torch.arange(count)).numpy().ravel() * 0.9 ** -np.arange(4.0 * count))
    expected = (path * 0.9 ** np.arange(4 * count))[count - 1 :: count]
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def tangled(x, count):
    """Nested loops, a count for each particle, and fields of several shapes and types."""

    def inner(value, index):
        return (value + index).sin()

    def outer(state, index):
        vector = state["vector"] + torch.stack([substeps(inner, state["x"], index), x], -1)
        return {"x": state["x"].cos(), "vector": vector, "seen": state["seen"] | (vector.sum(-1) > 2)}

    end = substeps(outer, {"x": x, "vector": 0.5, "seen": x > 9}, count)
    return substeps(inner, end["x"], 2) + end["seen"] + torch.broadcast_tensors(end["vector"], x[..., None])[0].mean(-1)


@settings(max_examples=20)
@given(st.lists(st.tuples(st.floats(-2, 2), st.integers(0, 5)), min_size=1, max_size=40))
def test_the_kernels_loops_are_pythons(pairs):
    x, count = torch.tensor(pairs, dtype=torch.float64).unbind(-1)
    one_by_one = torch.stack([tangled(value, int(rounds)) for value, rounds in zip(x, count, strict=True)])
    torch.testing.assert_close(fused(tangled, x, count), one_by_one)


def test_every_round_of_nested_loops_has_numbers_of_its_own():
    def draws(x):
        def add(total, _):
            return total + torch.stack([torch.randn_like(x), torch.rand_like(x) - 0.5, torch.poisson(x) - x], -1)

        return substeps(lambda total, _: substeps(add, total, 3), substeps(add, 0.0, 2), 4)

    found = fused(draws, torch.ones(20_000))
    assert_mean(found.square(), [14, 14 / 12, 14])
    assert_mean(found * found.roll(1, -1), 0.0)


def test_the_kernel_does_not_grow_with_the_count(monkeypatch):
    sizes = []
    function = jit.function
    monkeypatch.setattr(jit, "function", lambda code: sizes.append(code.text().count("\n")) or function(code))
    for count in (2, 560):
        BootstrapFilter(models.SEIR(substeps=count, noise=0.1), 16, engine="fused").log_likelihood([math.nan])
    assert sizes[0] == sizes[1]


def test_a_long_compilation_is_announced(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("TORCHSMC_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit, "_LONG", 10)
    fused(lambda x: x * 0.123456, torch.ones(2))
    assert "torchsmc.substeps" in capsys.readouterr().err


def impure_bodies():
    def counts_in_python(self, x, step):
        times = []
        return substeps(lambda x, _: times.append(0) or x + len(times), x, 3)

    def leaks(self, x, step):
        seen = []
        substeps(lambda x, _: seen.append(x + 2) or seen[-1], x, 3)
        return seen[-1]

    def writes(self, x, step):
        total = torch.zeros_like(x)
        return substeps(lambda x, _: (total.add_(2), x)[1], x, 3) + total

    return [counts_in_python, leaks, writes]


@pytest.mark.parametrize("transition", impure_bodies())
def test_a_body_with_side_effects_is_never_compiled_wrongly(transition):
    model = model_of(initial=lambda self: 0.0, transition=transition)
    assert BootstrapFilter(model, 2, engine="tensor")([math.nan] * 2).mean.tolist() == [6, 12]
    with pytest.raises(ModelError, match="body of its substeps"):
        BootstrapFilter(model, 2, engine="fused")([0.0])


@pytest.mark.thinned(5)
@pytest.mark.parametrize("count", [2.5, -1, 1e9])
def test_a_count_that_is_not_whole_is_an_error(count, engine):
    pf = BootstrapFilter(pulled(lambda step: step.input), 4, engine=engine)
    with pytest.raises(ModelError, match="count of substeps must be a whole number"):
        pf(Y, inputs=[1, 2, count, 1, 1, 1])


def test_a_body_that_returns_something_else_is_told_so():
    with pytest.raises(ModelError, match=r"\.sample\(\)"):
        substeps(lambda x, _: Normal(x, 1.0), torch.zeros(2), 3)
    with pytest.raises(ModelError, match="return the state as it got it"):
        substeps(lambda x, _: x[0], (torch.zeros(2), 0.0), 3)
