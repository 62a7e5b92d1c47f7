"""A user's models, as they were when the stored checkpoints were written. Editing one makes it another model."""

import torch
from torch.distributions import Beta, Categorical, Gamma, InverseGamma, Normal, constraints

import torchsmc
from torchsmc import Linear, Param, take
from torchsmc.conjugate import InverseWishart

NOISE = 0.7


class Walk(torchsmc.Model):
    def __init__(self):
        super().__init__()
        self.tau2 = Param(0.5, InverseGamma(3.0, 1.0))
        self.phi = Param(0.8, lambda model: Normal(0.5, model.tau2.sqrt()), constraints.real)
        self.level = Param(0.1, fixed=True)
        self.register_buffer("start", torch.tensor(2.0))
        self.damping = 0.95

    def initial(self):
        return Normal(0.0, self.start)

    def transition(self, x, step):
        return Normal(self.damping * self.phi * x, self.tau2.sqrt())

    def observation(self, x, step):
        return Normal(self.level + x, NOISE)


class Drift(torchsmc.LinearGaussianModel):
    def __init__(self):
        super().__init__()
        self.noise = Param(1.0, Gamma(2.0, 2.0))
        self.spread = Param([[0.2]], InverseWishart(4.0, torch.tensor([[0.4]])))

    def initial_moments(self):
        return 0.0, 1.0

    def dynamics(self, step):
        return Linear(1.0, self.spread[..., 0, 0])

    def measurement(self, step):
        return Linear(1.0, self.noise)


class Regimes(torchsmc.Model):
    def __init__(self):
        super().__init__()
        self.stay = Param(0.8, Beta(8.0, 2.0))
        self.mean = Param([-1.0, 1.0], Normal(0.0, 2.0))

    def initial(self):
        return Categorical(torch.ones(2))

    def transition(self, x, step):
        second = torch.where(x == 1, self.stay, 1 - self.stay)
        return Categorical(torch.stack([1 - second, second], -1))

    def observation(self, x, step):
        return Normal(take(self.mean, x), 1.0)


class HeavyTails(torchsmc.models.AR1Noise):
    def observation(self, x, step):
        return torch.distributions.StudentT(5.0, x, self.sigma2.sqrt())


class Shifted(torchsmc.Model):
    def __init__(self):
        super().__init__()
        self.inner = torchsmc.models.ConjugateSV()
        self.shift = Param(0.0, Normal(0.0, 1.0))

    def initial(self):
        return self.inner.initial()

    def transition(self, x, step):
        return self.inner.transition(x, step)

    def observation(self, x, step):
        return Normal(self.shift, self.inner.volatility(x))
