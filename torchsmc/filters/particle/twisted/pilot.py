"""Short runs that say where the nodes should start, and whether the twists that came of them help."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmc import laws
from torchsmc.batching.batch import Row
from torchsmc.batching.calls import initial_law
from torchsmc.engines import Job, Keep, Now, Outcome
from torchsmc.filters import moves
from torchsmc.filters.particle.twisted.backward import Nodes
from torchsmc.filters.particle.twisted.forward import spread_of_constants
from torchsmc.filters.particle.twisted.recipe import twisted_job, twisted_rows
from torchsmc.filters.particle.twisted.twist import Twist
from torchsmc.filters.recipe import ModelRecipe
from torchsmc.support import seeds
from torchsmc.support.tensors import aligned
from torchsmc.support.trees import Tree

_FLOOR = 0.1  # of an entry's mean variance is added at every step, since the weights may have collapsed
_COPIES = 6  # of the twisted run that is judged, and of the blind run that it is judged against
_FEW = 16  # particles in the first
_BLIND_WORK = 2**17  # particles times steps in the second, within these bounds:
_FEWEST_BLIND = 64
_MOST_BLIND = 1024
_SECOND_OPINION = 12  # times as many, where those seem to find more mass
_VARIANCE_AN_UNEVENNESS = 1.5  # as measured on volatility and count models
_ROUNDING = 1e-4  # a variance that even an exact twist may have
_ERRORS = 4.0  # standard errors by which the blind runs may be the higher,
_SLACK = 0.1  # and nats more
_ASTRAY = 6.0  # standard deviations from the nodes, beyond which a state belongs to another mode
_MOST_ASTRAY = 0.03  # of the mass
_LEAST_GAIN = 2.0  # in variance, since a twisted particle costs more than a blind one
_LUCK = 3.0  # nats at most, however noisy they are

Run = Callable[[Job], Outcome]


class Trial(NamedTuple):
    """How a run went."""

    log_likelihood: Tensor
    unevenness: Tensor
    """The log of the share of the sample that was lost, summed over the times of resampling and the end. While it is
    small, the log-likelihood's variance is about this over the number of particles. It is NaN if the run failed."""


class _Steadiness(NamedTuple):
    log_total: Tensor
    """Of the copies' likelihoods."""
    variance: Tensor
    """Of their logs, times the number of particles."""
    particles: int


class _Watched(NamedTuple):
    x: Tree
    strayed: Tensor


class _Fence(NamedTuple):
    data: Row
    centre: Tensor
    reach: Tensor


class _Pilot(ModelRecipe):
    """The bootstrap filter, whose particles remember if their path has ever left a fence."""

    def start(self, now: Now) -> _Watched:
        x = super().start(now._replace(row=now.row.data))
        return _Watched(x, torch.zeros_like(now.lane, dtype=now.row.centre.dtype))

    def move(self, particle: _Watched, now: Now) -> tuple[_Watched, Tensor]:
        x, earned = moves.blind(self.model, particle.x, now._replace(row=now.row.data))
        outside = ((laws.as_vector(x) - now.row.centre).abs() > now.row.reach).any(-1)
        return _Watched(x, torch.where(outside, 1.0, particle.strayed)), earned

    def report(self, particle: _Watched, now: Now) -> Any:
        return _Watched(laws.as_vector(particle.x), particle.strayed)


class _CentredPilot(_Pilot):
    def start(self, now: Now) -> _Watched:
        drawn = super().start(now)
        return drawn._replace(x=moves.centre(initial_law(self.model, now.row.data), drawn.x))


def first_nodes(job: Job, run: Run, centred: bool) -> tuple[Nodes, Tensor]:
    """Nodes at a blind run's filtered means and variances, and whether it found the data possible at all."""
    blind: Any = job.recipe
    unused = laws.as_vector(blind.layout.states((1, job.steps))).to(job.dtype)
    outcome = run(_pilot_job(job, unused, unused, _CentredPilot if centred else _Pilot))
    possible = outcome.stopped < 0

    def with_origin(series: Tensor) -> Tensor:
        series = torch.cat([series[:, :1], series], 1)  # those of x_1 serve for x_0 too
        return torch.where(aligned(possible, series), series.to(job.dtype).nan_to_num(0.0, 0.0, 0.0), 0.0)

    centre = with_origin(outcome.mean.x)
    variance = with_origin(outcome.variance.x)
    variance = variance + _FLOOR * variance.mean(1, keepdim=True)
    deviation = variance.sqrt() + spread_of_constants(centre, variance)
    return Nodes(centre, deviation.diag_embed(), deviation.reciprocal().diag_embed()), possible


def try_twists(job: Job, run: Run, twists: Twist) -> Trial:
    """A run with these twists."""
    twisted = twisted_job(job, twisted_rows(job.rows, twists))
    return _summed_up(job, run(replace(twisted, keep=Keep(steps=True))))


def beats_blind(job: Job, run: Run, twists: Twist, nodes: Nodes) -> Tensor:
    """Whether twisted runs are much steadier than blind ones, and miss no mass that those find.

    A twist that has locked onto one of several modes gives estimates that are steady, and nearly always too low. All
    these runs have new random numbers, since the twists were picked for doing well on the old ones.
    """
    few = _copies(twisted_job(job, twisted_rows(job.rows, twists)), _FEW)
    twisted = run(few).log_likelihood.view(_COPIES, -1)
    steady = _Steadiness(twisted.logsumexp(0), twisted.var(0) * few.particles, few.particles)

    fenced = _pilot_job(job, nodes.centre[:, 1:], _ASTRAY * nodes.deviations()[:, 1:])
    size = min(max(_BLIND_WORK // job.steps, _FEWEST_BLIND), _MOST_BLIND)
    steadier, whole = _against_blind(fenced, run, size, steady)
    if len(doubted := (steadier & ~whole).nonzero()[:, 0]):  # a noisy blind run may have been lucky
        again = steady._replace(log_total=steady.log_total[doubted], variance=steady.variance[doubted])
        whole[doubted] = _against_blind(fenced.select(doubted), run, _SECOND_OPINION * size, again)[1]
    return steadier & whole


def _against_blind(job: Job, run: Run, particles: int, twisted: _Steadiness) -> tuple[Tensor, Tensor]:
    """Whether the twisted runs are the steadier, and whether they have the whole mass."""
    many = _copies(job, particles)
    outcome = run(many)
    blind = outcome.log_likelihood.view(_COPIES, -1)
    by_weights = _VARIANCE_AN_UNEVENNESS * _summed_up(many, outcome).unevenness.view(_COPIES, -1).mean(0)
    variance = torch.maximum(blind.var(0) * many.particles, by_weights).nan_to_num(math.inf)
    steadier = twisted.variance.isfinite() & (twisted.variance <= variance / _LEAST_GAIN + _ROUNDING)

    ratios = torch.where(blind.isfinite(), blind - twisted.log_total, -math.inf).exp()  # they add up to about one
    error = ((variance / many.particles + twisted.variance / twisted.particles) / _COPIES).sqrt()
    finds_the_mass = ratios.sum(0).log() < (_ERRORS * error + _SLACK).clamp(max=_LUCK)
    astray = torch.where(ratios > 0, ratios * outcome.mean.strayed[:, -1].view(_COPIES, -1), 0.0).sum(0)
    return steadier, finds_the_mass & (astray < _MOST_ASTRAY)


def _copies(job: Job, particles: int) -> Job:
    """`[copies, runs]`, flattened. A job that starts from a cloud keeps its size."""
    copies = job.select(torch.arange(job.runs, device=job.device).repeat(_COPIES))
    keys = seeds.run_keys(seeds.derive(int(job.keys[0, 0]), particles), _COPIES).repeat(job.runs, 0)
    return replace(copies, keys=keys, particles=particles if job.cloud is None else job.particles)


def _pilot_job(job: Job, centre: Tensor, reach: Tensor, kind: type[_Pilot] = _Pilot) -> Job:
    blind: Any = job.recipe
    cloud = job.cloud
    if cloud is not None:
        cloud = cloud._replace(particles=_Watched(cloud.particles, torch.zeros_like(cloud.log_weights)))
    recipe = kind(blind.model, blind.layout)
    rows = _Fence(job.rows, centre, reach)
    return replace(job, recipe=recipe, rows=rows, cloud=cloud, keep=Keep(moments=True))


def _summed_up(job: Job, outcome: Outcome) -> Trial:
    share = outcome.ess / job.particles
    counted = share < job.ess_threshold
    counted[:, -1] = True
    unevenness = -torch.where(counted, share, 1.0).log().sum(1)
    return Trial(outcome.log_likelihood, torch.where(outcome.stopped < 0, unevenness, torch.nan))
