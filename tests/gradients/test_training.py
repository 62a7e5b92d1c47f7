"""A filter as a layer: optimisers, data loaders, copies, two processes and Pyro."""

import copy
import math
import pickle
import sys

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value
from torch import distributed
from torch.utils.data import DataLoader

import torchsmc
from tests.gradients.support import COUNTS, Neural, SharplyObserved
from tests.user_models import Counts
from torchsmc import BootstrapFilter, GuidedFilter, KalmanFilter
from torchsmc.gradients import Soft
from torchsmc.models import AR1Noise


@pytest.mark.slow
def test_a_learned_proposal_halves_the_variance():
    model = SharplyObserved()
    train, held_out = (model.simulate(20, replicates=count, seed=count).observations for count in (128, 8))
    pf = GuidedFilter(model, 16, gradient=Soft(alpha=1.0))
    optimiser = torch.optim.Adam(pf.parameters(), 0.03)
    loader = DataLoader(train, batch_size=16, shuffle=True, generator=torch.Generator().manual_seed(0))
    for step, y in enumerate(batch for _ in range(5) for batch in loader):
        optimiser.zero_grad()
        (-pf(y, seed=step).log_likelihood.mean()).backward()
        optimiser.step()
    learned, blind = (
        kind(model, 200, engine="tensor").log_likelihood(held_out, replicates=64, seed=0).var(0)
        for kind in (GuidedFilter, BootstrapFilter)
    )
    assert (learned < blind / 2).all()


@pytest.mark.parametrize("gradient", ["score", Soft(0.3, checkpoint=2)], ids=str)
def test_copies_of_a_filter(gradient):
    def gradients(pf):
        return torch.autograd.grad(pf.log_likelihood([0.5, 1.0, -1.0], seed=0), list(pf.parameters()))

    pf, fresh = (BootstrapFilter(Neural(), 20, gradient=gradient) for _ in range(2))
    pf.model.noise = 0.3
    expected = gradients(pf)
    fresh.load_state_dict(pf.state_dict())
    for twin in (fresh, copy.deepcopy(pf), pickle.loads(pickle.dumps(pf))):
        torch.testing.assert_close(gradients(twin), expected, rtol=0, atol=0)
    assert {part.dtype for part in gradients(pf.to(torch.float64))} == {torch.float64}


def train(shards, wrap):
    """Three steps for each of three filters; each shard of a batch has a seed of its own."""
    results = []
    for model, gradient in [(Neural(), "stop-gradient"), (Neural(), "score"), (AR1Noise(), "score")]:
        pf = wrap(BootstrapFilter(model, 20, gradient=gradient))
        optimiser = torch.optim.SGD(pf.parameters(), 0.02)
        batches = torch.randn(3, 2, 4, 6, generator=torch.Generator().manual_seed(0))
        for step, batch in enumerate(batches):
            optimiser.zero_grad()
            for shard in shards:
                (-pf(batch[shard], seed=2 * step + shard).log_likelihood.mean() / len(shards)).backward()
            optimiser.step()
        results.append([weight.detach() for weight in model.parameters()])
    return results


def worker(rank, folder):
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    torch.save(train([rank], torch.nn.parallel.DistributedDataParallel), f"{folder}/{rank}.pt")
    distributed.destroy_process_group()


@pytest.mark.slow
def test_two_processes_match_one(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.multiprocessing.spawn(worker, (str(tmp_path),), nprocs=2)
    expected = train([0, 1], lambda pf: pf)
    assert not torch.equal(expected[0][0], next(Neural().parameters()))
    for rank in range(2):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), expected)


def pyro_model(filter, y):
    def model():
        torchsmc.pyro_factor("y", filter, y, {"beta": pyro.sample("beta", dist.Normal(0.0, 1.0))})

    return model


@pytest.fixture
def series_and_posterior():
    model = AR1Noise(beta=0.6).requires_grad_(False)
    y, grid = model.simulate(60, seed=1).observations, torch.linspace(-1, 1.5, 251, dtype=torch.float64)
    mass = (KalmanFilter(model).log_likelihood(y, {"beta": grid}) - grid**2 / 2).softmax(0)
    mean = float(mass @ grid)
    pyro.clear_param_store()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield model, y, mean, float(mass @ (grid - mean) ** 2) ** 0.5


@pytest.mark.slow
def test_svi_on_a_particle_filter(series_and_posterior):
    model, y, mean, sd = series_and_posterior
    target = pyro_model(BootstrapFilter(model, 300), y)
    guide = AutoNormal(target, init_loc_fn=init_to_value(values={"beta": torch.tensor(0.0)}))
    elbo = Trace_ELBO(8, max_plate_nesting=0, vectorize_particles=True)
    svi = SVI(target, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.98, "clip_norm": 100.0}), elbo)
    for _ in range(120):
        svi.step()
    assert abs(guide.locs.beta - mean) < sd / 2
    assert 0.6 < guide.scales.beta / sd < 1.4


@pytest.mark.slow
def test_nuts_on_the_kalman_filter(series_and_posterior):
    import arviz

    model, y, mean, sd = series_and_posterior
    chain = MCMC(NUTS(pyro_model(KalmanFilter(model), y)), 400, 100, disable_progbar=True)
    chain.run()
    draws = chain.get_samples()["beta"].numpy()
    effective = float(arviz.ess(draws[None]))
    assert effective > 50
    assert abs(draws.mean() - mean) < 5 * sd / effective**0.5
    assert abs(draws.std() / sd - 1) < 5 / effective**0.5


def test_the_factor_rejects_values_outside_the_constraint():
    phi = torch.tensor([0.5, 1.0, math.nan], requires_grad=True)
    trace = pyro.poutine.trace(torchsmc.pyro_factor).get_trace("y", BootstrapFilter(Counts(), 50), COUNTS, {"phi": phi})
    trace.compute_log_prob()
    found = trace.nodes["y"]["log_prob"]
    found.sum().backward()
    assert found.isfinite().tolist() == (phi.grad != 0).tolist() == [True, False, False]
