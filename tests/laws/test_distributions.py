"""The wider range of torch's and Pyro's distributions, as transitions and as observations."""

import math

import pyro.distributions as pyro
import pytest
import torch
import torch.distributions as dist

from tests.checks import assert_mean
from tests.user_models import model_of
from torchsmc import BootstrapFilter, laws


def pair(x):
    return torch.stack([x, -x], -1)


LAWS = {
    "mixture": lambda x: dist.MixtureSameFamily(dist.Categorical(logits=pair(x)), dist.Normal(pair(x), 1.0)),
    "low rank": lambda x: dist.LowRankMultivariateNormal(pair(x), x.new_ones(2, 1), x.new_ones(2)),
    "precision": lambda x: dist.MultivariateNormal(pair(x), precision_matrix=pair(x).exp().diag_embed()),
    "multivariate t": lambda x: pyro.MultivariateStudentT(6.0, pair(x), torch.eye(2)),
    "one hot": lambda x: dist.OneHotCategorical(logits=pair(x)),
    "multinomial": lambda x: dist.Multinomial(3, logits=pair(x)),
    "dirichlet": lambda x: dist.Dirichlet(pair(x).exp() + 1),
    "pareto": lambda x: dist.Pareto(0.5, x.exp() + 4),
    "chi2": lambda x: dist.Chi2(x.exp() + 2),
    "kumaraswamy": lambda x: dist.Kumaraswamy(x.exp() + 1, 2.0),
    "transformed": lambda x: dist.TransformedDistribution(dist.Normal(x, 1.0), dist.SigmoidTransform()),
    "bernoulli": lambda x: pyro.Bernoulli(logits=x),
    "zero inflated": lambda x: pyro.ZeroInflatedPoisson(x.exp(), gate=torch.tensor(0.2)),
    "gamma poisson": lambda x: pyro.GammaPoisson(x.exp(), 1.0),
    "beta binomial": lambda x: pyro.BetaBinomial(x.exp(), 2.0, 5),
    "ordered": lambda x: pyro.OrderedLogistic(x, torch.tensor([-1.0, 0.5])),
    "asymmetric laplace": lambda x: pyro.AsymmetricLaplace(x, 1.0, 0.5),
    "soft laplace": lambda x: pyro.SoftLaplace(x, 1.0),
}


@pytest.mark.thinned(9)
@pytest.mark.parametrize("name", LAWS)
def test_the_engines_agree_on_the_draws_and_the_density(name):
    law = LAWS[name]
    observed = model_of(transition=lambda self, x, step: dist.Normal(0 * x, 0.5), observation=lambda _, x, step: law(x))
    y = observed.simulate(2, seed=0).observations
    results = {
        engine: BootstrapFilter(observed, 3000, engine=engine)(
            y, seed=0, keep_particles=True, functions={"draw": lambda x: law(x).sample()}, replicates=32
        )
        for engine in ("fused", "tensor")
    }
    particles, log_weights = results["fused"].particles[0, 0], results["fused"].log_weights[0, 0]
    torch.testing.assert_close(log_weights, law(particles).log_prob(y[0]).log_softmax(0), rtol=1e-4, atol=1e-4)
    fused, tensor = (result.functions["draw"].mean for result in results.values())
    assert_mean((fused - tensor).flatten(0, 1), 0.0)


def test_a_transformed_law_gives_nothing_that_its_base_cannot():
    shift = torch.distributions.AffineTransform(torch.tensor([[0.0, 2.0]]), 1.0)
    law = torch.distributions.TransformedDistribution(torch.distributions.Exponential(torch.full((1, 2), 3.0)), shift)
    with laws.unvalidated():
        found = laws.log_observed(law, torch.ones(1, 1), 2)
    assert found.tolist() == [[pytest.approx(math.log(3) - 3), -math.inf]]
