"""The pass that moves the nodes to where the twists lead."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmc import laws
from torchsmc.engines import Job, Keep, Now
from torchsmc.filters.particle.twisted import cubature
from torchsmc.filters.particle.twisted.backward import Nodes, Site, sites
from torchsmc.filters.particle.twisted.recipe import Particle, Twisted, TwistedRow, twisted_job
from torchsmc.structured.gaussian import diagonal, identity, product, symmetric
from torchsmc.support.tensors import wide_dtype
from torchsmc.support.trees import tree_map

_TRUST = 4.0  # how far a pass may go from the old nodes, in their standard deviations; without it passes can diverge
_SHARES = (0.125, 0.25, 0.5, 1.0)  # of a move, of which the longest safe one is taken
_FALL = 10.0  # nats, beyond a doubling, by which the log density of an observation may fall in one move
_RUNAWAY = 1e4  # a draw is held within this many, so that one overflow does not spoil all the later steps
_MOMENTUM = 0.25  # of the square of their move is added to the nodes' covariance, so a long way takes few passes
_MEMORY = 1 / 16  # of the old covariance is added too, so that the nodes cannot collapse
_RIDGE = 1e-4  # and of each variance, for entries that the others determine
_RESOLVED = 100  # roundings; an entry that varies less than this is a constant
_CONSTANT_SPREAD = 0.01  # of its size, since other values of the parameters may move it


class _Row(NamedTuple):
    twisted: TwistedRow
    nodes: Nodes
    before: Site


class Forward(Twisted):
    """Unweighted draws from the twisted model. A step reports the new nodes of the state before it."""

    def start(self, now: Now) -> Particle:
        """Draw x_0."""
        return self._held(super().start(now._replace(row=now.row.twisted)), now.row.before.nodes)

    def pool(self, particle: Particle, now: Now) -> Tensor:
        """For the moments about the old centre."""
        offset = laws.as_vector(particle.x) - now.row.before.nodes.centre
        offset = offset.to(wide_dtype(offset.device))
        return cubature.powers(torch.ones_like(offset[..., 0]), offset)

    def move(self, particle: Particle, now: Now) -> tuple[Particle, Tensor]:
        """One twisted step."""
        moved, _ = super().move(particle, now._replace(row=now.row.twisted))
        return self._held(moved, now.row.nodes), torch.zeros_like(particle.owed)

    def report(self, particle: Particle, now: Now) -> Any:
        """The new nodes of the state before this step."""
        assert now.pooled is not None
        old = now.row.before.nodes
        _, shift, second = cubature.unpacked(now.pooled, old.centre.shape[-1])
        covariance = second - _outer(shift)

        trusted = _TRUST * old.deviations().to(shift)
        shift = shift / (shift.abs() / trusted).amax(-1, keepdim=True).clamp(min=1)
        shift = shift * self._safe_share(now.row.before, shift.to(old.centre))
        covariance = covariance / (diagonal(covariance) / trusted.square()).amax(-1).clamp(min=1)[..., None, None]
        centre = (old.centre + shift).to(old.centre)

        variance = diagonal(covariance)
        spread = old.spread.tril().to(shift)
        floor = (_RIDGE * variance + spread_of_constants(centre, variance).square()).diag_embed()
        covariance = covariance + floor + _MOMENTUM * _outer(shift) + _MEMORY * product(spread, spread.mT)
        root = torch.linalg.cholesky_ex(symmetric(covariance)).L
        whitener = torch.linalg.solve_triangular(root, identity(root), upper=False)
        return Nodes(centre, root.to(centre), whitener.to(centre))

    def _safe_share(self, site: Site, shift: Tensor) -> Tensor:
        """How much of the shift does not overshoot into where the observation is far less likely than it was."""
        centre = site.nodes.centre
        level = site.observe(self, centre)[1]
        safe = torch.zeros_like(level)
        for share in _SHARES:
            fell = ~(site.observe(self, centre + share * shift)[1] >= level - level.abs() - _FALL)
            safe = torch.where(fell & level.isfinite(), safe, share)
        return safe[..., None]

    def _held(self, particle: Particle, nodes: Nodes) -> Particle:
        reach = _RUNAWAY * nodes.deviations()
        offset = (laws.as_vector(particle.x) - nodes.centre).nan_to_num(0.0).clamp(-reach, reach)
        return Particle(laws.as_state(nodes.centre + offset, self.layout.state), torch.zeros_like(particle.owed))


def _outer(vector: Tensor) -> Tensor:
    return vector[..., :, None] * vector[..., None, :]


def spread_of_constants(centre: Tensor, variance: Tensor) -> Tensor:
    """A standard deviation for the nodes of each entry that does not vary, and zero for the others."""
    constant = variance <= (_RESOLVED * torch.finfo(centre.dtype).eps * centre).square()
    return torch.where(constant, _CONSTANT_SPREAD * torch.where(centre == 0, 1.0, centre.abs()), 0.0)


def forward_job(job: Job, rows: TwistedRow, nodes: Nodes) -> Job:
    """The pass for a bootstrap filter's job. It has one step more, in which it reports the nodes of x_T."""

    def with_spare(leaf: Tensor) -> Tensor:
        return torch.cat([leaf, leaf[:, -1:]], 1)

    own = tree_map(lambda leaf: with_spare(leaf[:, 1:]), nodes)
    job = twisted_job(job, _Row(tree_map(with_spare, rows), own, sites(job, nodes)), Forward)
    return replace(job, ess_threshold=0.0, keep=Keep(moments=True))
