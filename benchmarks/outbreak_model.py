"""The outbreak model, as a user of torchsmc would write it."""

from typing import NamedTuple

import torch
from torch.distributions import constraints

import torchsmc
from benchmarks.outbreak import POPULATION, RECOVERY, SIZE, SUBSTEPS, THETA
from torchsmc import Param
from torchsmc.distributions import EulerMultinomial, NegativeBinomial


class Compartments(NamedTuple):
    susceptible: torch.Tensor
    infectious: torch.Tensor
    cases: torch.Tensor


class Outbreak(torchsmc.Model):
    def __init__(self, substeps=SUBSTEPS):
        super().__init__()
        self.substeps = substeps
        for name, value in THETA.items():
            setattr(self, name, Param(value, constraint=constraints.positive))

    def initial(self):
        return Compartments((self.eta * POPULATION).round(), 1.0, 0.0)

    def transition(self, x, step):
        dt = 1 / self.substeps

        def advance(x, index):
            infected = EulerMultinomial(x.susceptible, [self.beta * x.infectious / POPULATION], dt).sample()[..., 0]
            recovered = EulerMultinomial(x.infectious, [RECOVERY], dt).sample()[..., 0]
            return Compartments(x.susceptible - infected, x.infectious + infected - recovered, x.cases + recovered)

        return torchsmc.substeps(advance, x._replace(cases=0.0), self.substeps)

    def observation(self, x, step):
        return NegativeBinomial(mean=self.rho * x.cases, size=SIZE)
