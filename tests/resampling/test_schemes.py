import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.checks import assert_mean
from tests.engines.support import Apply, job_for
from torchsmc import engines
from torchsmc.engines import Keep
from torchsmc.resampling.schemes import PUBLIC_SCHEMES
from torchsmc.support.weighted import invert

RECIPE = Apply(None)


def ancestors(weights, scheme, engine, runs=1, seed=0, sort=False):
    log_weights = torch.as_tensor(weights).log().expand(runs, -1)
    count = log_weights.shape[1]
    labels = -torch.arange(count, dtype=torch.float64).expand(runs, -1)
    job = job_for(
        RECIPE,
        (labels,),
        count,
        seed,
        log_weights,
        resampling=scheme,
        ess_threshold=1,
        sort=sort,
        keep=Keep(cloud=True),
    )
    return -engines.run(job, engine).cloud.particles[0].long()


def offspring(parents):
    return torch.zeros_like(parents).scatter_add_(1, parents, torch.ones_like(parents))


@pytest.mark.parametrize("sort", [False, True])
@pytest.mark.parametrize("scheme", PUBLIC_SCHEMES)
def test_offspring_are_unbiased(scheme, sort, engine):
    weights = np.random.default_rng(0).gamma(1.0, size=37) + 0.05
    counts = offspring(ancestors(weights, scheme, engine, runs=4000, sort=sort))
    expected = 37 * weights / weights.sum()
    assert_mean(counts, expected, slack=1e-3)
    if scheme == "multinomial":
        assert_mean((counts.numpy() - expected) ** 2, expected * (1 - expected / 37))


def test_conditional_resampling_keeps_the_first_and_draws_the_rest(engine):
    weights = np.array([0.01, 0.49, 0.2, 0.3])
    parents = ancestors(weights, "conditional", engine, runs=4000)
    assert (parents[:, 0] == 0).all()
    assert_mean(offspring(parents), 3 * weights + [1, 0, 0, 0])


@pytest.mark.parametrize("engine", ["fused", "tensor"])
@settings(max_examples=150)
@given(
    st.lists(st.sampled_from([0.0, 0.0, 1.0, 1e-30]) | st.floats(1e-6, 1), min_size=2, max_size=70).filter(any),
    st.sampled_from([1, 1, 1, 67]),
    st.sampled_from(PUBLIC_SCHEMES),
    st.sampled_from([torch.float32, torch.float64]),
    st.integers(0, 2**32),
)
def test_ancestors_are_valid_for_any_weights(engine, weights, repeats, scheme, dtype, seed):
    weights = torch.tensor(weights, dtype=dtype).repeat_interleave(repeats)
    parents = ancestors(weights, scheme, engine, seed=seed)
    assert (weights[parents] > 0).all()
    assert (parents.diff() >= 0).all()
    surplus = offspring(parents)[0] - len(weights) * weights.double() / weights.double().sum()
    if scheme != "multinomial":
        assert surplus.min() > (-2.01 if scheme == "stratified" else -1.01)
    if scheme == "systematic":
        assert surplus.max() < 1.01


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual"])
def test_equal_weights_keep_every_particle(scheme, engine):
    assert ancestors(np.ones(49), scheme, engine).tolist() == [list(range(49))]


@pytest.mark.parametrize("scheme", PUBLIC_SCHEMES)
def test_near_equal_weights_have_near_equal_ancestors_under_one_seed(scheme, engine):
    weights = np.random.default_rng(0).gamma(1.0, size=100)
    nudged = weights * (1 + 1e-5 * np.sin(np.arange(100)))
    first, second = (offspring(ancestors(each, scheme, engine, runs=20)) for each in (weights, nudged))
    assert (first != second).sum() <= 4


def test_float32_weights_that_sum_to_just_under_one():
    weights = torch.cat([torch.full((10,), 0.1) - 1e-8, torch.zeros(3)])[None]
    assert invert(weights, torch.tensor([[0.0, 1 - 1e-16, 1.0]], dtype=torch.float64)).tolist() == [[0, 9, 9]]


@pytest.mark.slow
def test_more_particles_than_float32_can_count(engine):
    count = 2**24 + 1001
    weights = torch.ones(count)
    weights[1::2] = 0
    counts = offspring(ancestors(weights, "systematic", engine))[0]
    assert counts[1::2].max() == 0
    assert 1 <= counts[::2].min() <= counts.max() <= 2


@pytest.mark.parametrize("count", [2, 100, 1024, 1500])
def test_sorting_orders_the_offspring_by_their_first_entry(count, engine):
    parents = ancestors(np.random.default_rng(0).random(count), "systematic", engine, sort=True)
    assert (parents.diff() <= 0).all()  # the labels fall as the index rises
    assert parents.unique().numel() >= count // 2
