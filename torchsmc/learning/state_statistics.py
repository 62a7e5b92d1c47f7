"""Particle learning in which each particle carries the Kalman moments of its state."""

import torch
from torch import Tensor

from torchsmc.conjugate.conjugacy import Conjugacy
from torchsmc.engines import Now
from torchsmc.exact import gaussian
from torchsmc.exact.gaussian import Gaussian, Linear
from torchsmc.exact.structure import Structured
from torchsmc.learning.recipe import Learning, Particle
from torchsmc.probe import Layout
from torchsmc.resampling.schemes import wide_dtype
from torchsmc.trees import Tree, tree_map


class LinearLearning(Learning):
    """Weighs with the state integrated out, and draws a pair of successive states only to update the statistics.

    One Kalman recursion runs through changing parameters, so this is an approximation (Carvalho et al. 2010).
    """

    model: Structured

    def __init__(self, model: Structured, layout: Layout, conjugacy: Conjugacy) -> None:
        super().__init__(model, layout, conjugacy, adapt=True, looks_ahead=True)
        self.defends = False

    def begin(self, now: Now) -> tuple[Tree, Tree]:
        """x_0 and its moments."""
        return super().begin(now)[0], _for_each_particle(self.model._start(wide_dtype(now.lane.device)), now)

    def guess(self, particle: Particle, now: Now) -> Tensor:
        """The observation's log density given the moments."""
        return self._filtered(particle.moments, now)[-1]

    def advance(self, particle: Particle, now: Now) -> tuple[Tree, Tree, Tree, Tensor]:
        """A Kalman step, and a draw of the states on both sides of it."""
        return self._stepped(particle.moments, now)

    def _filtered(self, moments: Gaussian, now: Now, *given: Tree) -> tuple[Linear, Gaussian, Tensor]:
        row = tree_map(lambda leaf: leaf.to(moments.mean) if leaf.is_floating_point() else leaf, now.row)
        row = row._replace(input=now.row.input)
        dynamics, measurement = self.model._dynamics(row.step(), *given), self.model._measurement(row.step(), *given)
        y = row.y if self.layout.observation else row.y[..., None]
        return dynamics, *gaussian.update(gaussian.predict(moments, dynamics), measurement, y)

    def _stepped(self, moments: Gaussian, now: Now, *given: Tree) -> tuple[Tensor, Tensor, Gaussian, Tensor]:
        dynamics, posterior, log_weight = self._filtered(moments, now, *given)
        x = self._drawn(posterior)
        gain, covariance, offset = gaussian.reverse(moments, dynamics)
        x_prev = self._drawn(Gaussian(offset + gaussian.times(gain, x), covariance))
        x_prev, x = ((each if self.model._state_shape() else each[..., 0]).to(self.model.dtype) for each in (x_prev, x))
        return x_prev, x, _for_each_particle(posterior, now), log_weight

    def _drawn(self, moments: Gaussian) -> Tensor:
        noise = torch.randn_like(moments.mean, dtype=self.model.dtype).to(moments.mean)
        return moments.mean + gaussian.times(gaussian.root(moments.covariance), noise)


def _for_each_particle(moments: Gaussian, now: Now) -> Gaussian:
    mean, covariance = moments
    return Gaussian(mean.expand(*now.lane.shape, -1), covariance.expand(*now.lane.shape, -1, -1))
