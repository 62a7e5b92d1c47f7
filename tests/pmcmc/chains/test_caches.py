"""What a model fills in as it runs does not turn its checkpoint away, and a real change still does."""

import pytest
import torch
from pyro.distributions import transforms
from torch.distributions import Normal

from pmcmc.chains import caches
from pmcmc.chains.identity import describe_model, describe_without_caches
from tests.pmcmc.support import Arrivals, assert_same, sampler, short
from torchsmc import BootstrapFilter, models

SIZES = {"warmup": 3, "chains": 1}
ONES = {}


def ones(shape):
    return ONES.setdefault(tuple(shape), torch.ones(shape))


class Zeros(torch.nn.Module):
    def forward(self, x):
        if not hasattr(self, "zeros") or self.zeros.shape != x.shape:
            self.register_buffer("zeros", torch.zeros(x.shape))
        return self.zeros


class Thrifty(Arrivals):
    def __init__(self, gain=1.0):
        super().__init__()
        self.gain = torch.tensor(gain)
        self.offset = Zeros()
        self.scales = {}
        self.calls = 0
        self.ceiling = 50.0

    def set_ceiling(self, ceiling):
        self.ceiling = ceiling
        return self

    def count(self):
        self.calls += 1

    def transition(self, x, step):
        self.count()
        self.gain = self.gain.to(x)
        if x.shape not in self.scales:
            self.scales[x.shape] = 0.5 * ones(x.shape)
        return Normal((self.gain * self.phi * x + self.offset(x)).clamp(max=self.ceiling), self.scales[x.shape])


def run(model, draws=2, **options):
    return short(sampler(model, engine="tensor"), y=[1, 0], draws=draws, **SIZES, **options)


def test_what_counts_as_filled_in():
    assert caches.filled_attributes(Thrifty) == {"calls", "gain", "scales"}
    assert caches.filled_attributes(Zeros) == {"zeros"}
    assert describe_without_caches(Arrivals()) is None
    assert describe_without_caches(models.SV()) is None


def test_a_used_model_resumes_as_a_new_one_and_a_changed_one_does_not(tmp_path):
    path, used = tmp_path / "run.ckpt", Thrifty()
    BootstrapFilter(used, 7).log_likelihood([1, 0], seed=0)
    run(used, checkpoint=path)
    ONES.clear()
    with pytest.raises(ValueError, match="the model's gain"):
        run(Thrifty(gain=0.9), checkpoint=path)
    with pytest.raises(ValueError, match="the model's ceiling"):
        run(Thrifty().set_ceiling(60.0), checkpoint=path)
    assert_same(run(Thrifty(), 4, checkpoint=path), run(Thrifty(), 4))


def test_a_flows_last_jacobian_does_not_count():
    model = Arrivals()
    model.flow = transforms.Planar(2)
    before = describe_model(model), describe_without_caches(model)
    model.flow(torch.ones(3, 2))
    assert describe_model(model) != before[0]
    assert describe_without_caches(model) == before[1]
    model.flow.bias.data += 1
    assert describe_without_caches(model) != before[1]
