"""The pass that fits the twists, from the last step to the first.

The ideal twist of x_t is log g(y_t | x_t) + log E[exp(twist_t+1(x_t+1)) | x_t]. That is evaluated at a few nodes, and
replaced by a quadratic, as in efficient importance sampling (Richard and Zhang 2007). It needs no derivatives.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmc import laws
from torchsmc.batching.batch import Row
from torchsmc.engines import Job, Keep, Now
from torchsmc.filters import moves
from torchsmc.filters.particle.twisted import cubature
from torchsmc.filters.particle.twisted.twist import Twist, no_shock, tilted
from torchsmc.filters.recipe import ModelRecipe
from torchsmc.structured.gaussian import identity, product, times
from torchsmc.support.trees import Tree, tree_map

_STEEPEST = 1e8  # nats across the nodes; a quadratic fitted to more than that says nothing about their centre


class Nodes(NamedTuple):
    """Where a state is thought to lie given all the data: about `centre`, with the covariance `spread @ spread.mT`."""

    centre: Tensor
    spread: Tensor
    """Lower triangular."""
    whitener: Tensor
    """Its inverse."""

    def deviations(self) -> Tensor:
        """Each entry's standard deviation."""
        return self.spread.tril().square().sum(-1).sqrt()


class Fitted(NamedTuple):
    """What the pass reports of one state."""

    slope: Tensor
    root: Tensor
    usable: Tensor
    """One, or zero if the model broke down at some node. The twist is then flat."""


class Site(NamedTuple):
    """A state's step and its nodes. That of x_0 has no observation."""

    data: Row
    nodes: Nodes

    def observe(self, recipe: ModelRecipe, vector: Tensor) -> tuple[Tree, Tensor]:
        """The state with these entries, and the observation's log density there."""
        x = laws.as_state(vector, recipe.layout.state)
        return x, moves.log_observed(recipe.model, x, self.data.step(), self.data.y).to(vector)


def sites(job: Job, nodes: Nodes) -> Site:
    """Those of x_0..x_T, given a bootstrap filter's job and `nodes` `[runs, T + 1, ...]`."""
    unobserved = job.first_row._replace(y=torch.full_like(job.first_row.y, torch.nan))
    return Site(tree_map(lambda first, rest: torch.cat([first, rest], 1), unobserved, job.rows), nodes)


class _Pair(NamedTuple):
    own: Site
    earlier: Site


class _Node(NamedTuple):
    point: cubature.Points
    height: Tensor
    """The ideal twist there."""


class Backward(ModelRecipe):
    """A particle is a node. A step pools their heights into a twist, and with it finds the heights one step earlier."""

    def __init__(self, blind: ModelRecipe, points: cubature.Points) -> None:
        super().__init__(blind.model, blind.layout)
        self.points = points

    def start(self, now: Now) -> _Node:
        """At the last step there is nothing to look ahead to."""
        point = tree_map(lambda table: table[now.lane], self.points)
        return _Node(point, self._observe(point, now.row.own)[1])

    def pool(self, node: _Node, now: Now) -> Tensor:
        """Their averages are the coefficients of the quadratic."""
        return cubature.powers(node.point.weight * node.height, node.point.place)

    def move(self, node: _Node, now: Now) -> tuple[_Node, Tensor]:
        """Step back. The nodes' weights never change."""
        own, earlier = now.row
        fitted = self.report(node, now)
        twist = Twist(own.nodes.centre, fitted.slope, fitted.root)
        x, observed = self._observe(node.point, earlier)

        # The integrand is normal in the noise, so its peak over the tilted law's peak is the integral.
        law = laws.Standardised(self.model.transition(x, own.data.step()), x)
        peak, log_ratio = tilted(law, twist, no_shock(law))
        return _Node(node.point, observed + (log_ratio + twist.at(peak))), torch.zeros_like(observed)

    def report(self, node: _Node, now: Now) -> Any:
        """This step's twist, which is the same for all the nodes."""
        assert now.pooled is not None
        whitener = now.row.own.nodes.whitener.tril().to(now.pooled)
        usable = now.pooled.abs().sum(-1, keepdim=True) < _STEEPEST
        level, slope, second = cubature.unpacked(torch.where(usable, now.pooled, 0.0), whitener.shape[-1])
        root = cubature.concave_root(level[..., None] * identity(whitener) - second)
        fitted = Fitted(times(whitener.mT, slope), product(root, whitener), usable[..., 0])
        return tree_map(lambda leaf: leaf.to(node.height.dtype), fitted)

    def _observe(self, point: cubature.Points, site: Site) -> tuple[Tree, Tensor]:
        return site.observe(self, site.nodes.centre + times(site.nodes.spread.tril(), point.place))


def backward_job(job: Job, nodes: Nodes) -> Job:
    """The pass for a bootstrap filter's job, given `nodes` `[runs, T + 1, ...]`. It has the steps T down to 0."""
    blind: Any = job.recipe
    points = cubature.points(nodes.centre.shape[-1], job.dtype, job.device)
    own = tree_map(lambda leaf: leaf.flip(1), sites(job, nodes))
    earlier = tree_map(lambda leaf: torch.cat([leaf[:, 1:], leaf[:, -1:]], 1), own)  # the last goes unused
    job = replace(job, recipe=Backward(blind, points), rows=_Pair(own, earlier), particles=len(points.place))
    return replace(job, ess_threshold=0.0, keep=Keep(moments=True), cloud=None)
