"""Collects what a job on the tensor engine asked to keep.

Steps are summarised many at a time, since on an accelerator a small operation costs as much as a large one.
"""

from collections import defaultdict

import torch
from torch import Tensor

from torchsmc.engines.recipe import Cloud, Job, Outcome
from torchsmc.engines.stepping import Stepped
from torchsmc.errors import check_memory
from torchsmc.support import weighted
from torchsmc.support.tensors import wide_dtype
from torchsmc.support.trees import Tree, leaves, tree_map

_MOST_WAITING = 256  # steps
_ENTRIES_WAITING = {"cpu": 2**16}  # as many as stay in its cache
_ENTRIES_WAITING_ELSEWHERE = 2**24


def check_size(job: Job, size: float) -> None:
    """Refuse a job on the CPU that would need this many bytes, if the machine lacks them."""
    if job.device.type == "cpu":
        check_memory(size, "This filter", "Use fewer particles or runs, or keep less of each step.")


class Record:
    """Is shown each step in turn, and gives the job's outcome."""

    def __init__(self, job: Job, first: Cloud) -> None:
        size = sum(leaf.numel() * leaf.element_size() for leaf in leaves(first)) + 8 * job.runs * job.particles
        check_size(job, size * (8 + 2 * job.steps * (job.keep.history + job.keep.values)))
        self.job = job
        self.room = _ENTRIES_WAITING.get(job.device.type, _ENTRIES_WAITING_ELSEWHERE)
        self.waiting: list[Stepped] = []
        self.summaries: dict[str, list[Tree]] = defaultdict(list)
        """Each entry is of some steps, `[runs, steps, ...]`."""
        self.clouds: dict[str, list[Tree]] = defaultdict(list)
        """Each entry is of one step, `[runs, N, ...]`."""
        self._keep_cloud(*first)

    def add(self, step: Stepped) -> None:
        """Take note of the next step."""
        keep = self.job.keep
        self._keep_cloud(step.particles, step.weights.logs)
        if keep.values:
            self.clouds["values"].append(step.values)
        if keep.history:
            self.clouds["ancestors"].append(step.ancestors)
        self.waiting.append(step)
        entries = sum(leaf.numel() for leaf in leaves((step.particles, step.values, step.ancestors)))
        if len(self.waiting) >= min(self.room // entries, _MOST_WAITING):
            self._summarise()

    def finish(self, last: Cloud) -> Outcome:
        """The outcome. A job of no steps must have been shown one, for the shapes of its empty results."""
        job = self.job
        if self.waiting:
            self._summarise()
        found = {name: tree_map(_joined, *parts) for name, parts in self.summaries.items()}
        found |= {name: tree_map(_stacked, *steps) for name, steps in self.clouds.items()}
        if job.steps == 0:
            found = tree_map(lambda leaf: leaf[:, :-1], found)
        gains = found["log_predictive"] if job.keep.steps or job.keep.moments else found.pop("log_predictive")
        return Outcome(*_until_failure(gains), **found, cloud=last if job.keep.cloud else None)

    def _keep_cloud(self, particles: Tree, log_weights: Tensor) -> None:
        if self.job.keep.history:
            self.clouds["particles"].append(particles)
        if self.job.keep.history or self.job.keep.values:
            self.clouds["log_weights"].append(log_weights)

    def _summarise(self) -> None:
        keep = self.job.keep
        steps = self.waiting
        self.waiting = []
        tops = _joined(*(step.weights.top for step in steps)).to(wide_dtype(self.job.device))
        self.summaries["log_predictive"].append(tops - _joined(*(step.weights.normalised_top for step in steps)))
        if keep.steps or keep.moments:
            weights = _stacked(*(step.weights.normalised for step in steps)).softmax(-1)
            self.summaries["ess"].append(weights.detach().square().sum(-1).reciprocal())
        if keep.moments:
            mean, variance = weighted.moments(weights, tree_map(_stacked, *(step.values for step in steps)))
            self.summaries["mean"].append(mean)
            self.summaries["variance"].append(variance)


def _until_failure(gains: Tensor) -> tuple[Tensor, Tensor]:
    """The sum of the gains `[runs, T]` up to the first that is not finite, and that one's position or -1."""
    failed = ~gains.isfinite()
    failures = failed.cumsum(1)
    sound = (failures == 0).sum(1)
    total = torch.where(failures > failed, 0.0, gains).sum(1)
    return total, torch.where(sound < gains.shape[1], sound, -1)


def _stacked(*steps: Tensor) -> Tensor:
    return torch.stack(steps, 1) if len(steps) > 1 else steps[0][:, None]


def _joined(*parts: Tensor) -> Tensor:
    return torch.cat(parts, 1)
