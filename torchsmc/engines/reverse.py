"""Backpropagation on the fused engine: a whole filter is one node of torch's graph.

The forward pass keeps the particles only where each piece of the series begins. The backward pass runs the pieces
again from the last to the first, with the same random numbers, and goes back through each one's history.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmc import engines
from torchsmc.engines import pieces
from torchsmc.engines.fused.programs.reverse import ReverseProgram, Reversing, for_values
from torchsmc.engines.fused.tracing.reverse import Moments, Wanted
from torchsmc.engines.recipe import Cloud, Job, Outcome
from torchsmc.errors import check_memory
from torchsmc.support.trees import Tree, leaves, rebuild, tree_map

_ENTRIES_A_PIECE = 2**21  # of its history, which then stays in the processor's last cache

Eagerly = Callable[[Job], Outcome]


class _Results(NamedTuple):
    """The parts of an outcome that have a gradient."""

    log_likelihood: Tensor
    log_predictive: Tensor | None
    mean: Tree
    variance: Tree
    cloud: Cloud | None

    @classmethod
    def of(cls, outcome: Outcome) -> "_Results":
        return cls(*(getattr(outcome, name) for name in cls._fields))


def prepare(job: Job, engine: str) -> ReverseProgram | None:
    """The compiled form of a job whose recipe is `Differentiated`. Unless `engine` insists, None if there is none."""
    return engines.compile_for(job, engine, Reversing(Wanted.of(job)), quietly=True)


def run(job: Job, program: ReverseProgram, length: int | None, cuts: range, eagerly: Eagerly) -> Outcome:
    """Run the job, with results that can be differentiated.

    Args:
        length: the most steps whose history is held at once. By default about a few megabytes' worth.
        cuts: the positions at which no gradient passes from the particles to those before.
        eagerly: runs the job on the tensor engine. Only that has second derivatives.
    """
    tape = _Tape(job, program, length, cuts, eagerly)
    found = _Filtering.apply(tape, *tape.inputs(job))
    return replace(tape.outcome, **rebuild(_Results.of(tape.outcome), found)._asdict())


class _Tape:
    """What one run leaves for its backward pass."""

    def __init__(self, job: Job, program: ReverseProgram, length: int | None, cuts: range, eagerly: Eagerly) -> None:
        self.job = job
        self.program = program
        self.cuts = cuts
        self.eagerly = eagerly
        entries = job.runs * job.particles * (1 + len(program.forward.stages.move))
        length = length or max(_ENTRIES_A_PIECE // entries, math.isqrt(job.steps), 1)
        self.bounds = list(itertools.pairwise([*sorted({*range(0, job.steps, length), *cuts}), job.steps]))
        held = len(self.bounds) + 2 * min(length, job.steps)  # the last piece stays while another is run again
        check_memory(8 * entries * held, "Backpropagation", "Use fewer particles or runs, or another checkpoint=.")
        self.clouds: list[Cloud | None] = []
        """Where each piece begins."""

    def inputs(self, job: Job) -> list[Tensor]:
        """The tensors that may need a gradient: the parameters, the weights, the rows and the cloud."""
        wanted = [leaf for leaf in leaves(dict(job.params)) if leaf.requires_grad]
        rows = [leaf for leaf in leaves(job.rows) if leaf.requires_grad]
        return [*wanted, *self.program.weights, *rows, *leaves(job.cloud)]

    def forward(self) -> None:
        done: list[pieces.Piece] = []
        cloud = self.job.cloud
        for start, stop in self.bounds:
            self.clouds.append(tree_map(Tensor.detach, cloud))
            self.last = self._piece(len(done))
            cloud = self.last.cloud
            done.append(pieces.Piece(start, stop, _without_history(self.last)))
        whole = pieces.joined(done)
        self.outcome = whole if self.job.keep.cloud else replace(whole, cloud=None)

    def backward(self, on: _Results) -> list[Tensor | None]:
        """The gradient in each of the `inputs`."""
        job = self.job
        outcome = self.outcome
        gains = on.log_likelihood[:, None].expand(-1, job.steps)
        gains = gains if on.log_predictive is None else gains + on.log_predictive
        moments = Moments(outcome.mean, outcome.variance, on.mean, on.variance) if job.keep.moments else None
        pulls = self._pulls(on.cloud)
        on_fixed: Any = 0
        on_rows = []
        for index, (start, stop) in reversed(list(enumerate(self.bounds))):
            piece = self.last if stop == job.steps else self._piece(index)
            on_gains, own = tree_map(lambda leaf, steps=slice(start, stop): leaf.detach()[:, steps], (gains, moments))
            piece = replace(piece, stopped=outcome.stopped)
            fixed, rows = self.program.backward(self._job(index), piece, on_gains, own, pulls)
            on_fixed = on_fixed + fixed
            on_rows.append(rows)
            if start in self.cuts and job.first + start > 0:
                pulls.zero_()
        return self._gradients(on_fixed, torch.cat(on_rows[::-1], 1), pulls)

    def backward_with_graph(self, on: _Results) -> Sequence[Tensor | None]:
        """The same from a run on the tensor engine, which has other random numbers and so is another estimate."""
        pairs = zip(leaves(_Results.of(self.eagerly(self.job))), leaves(on), strict=True)
        results, pulls = zip(*((result, pull) for result, pull in pairs if result.requires_grad), strict=True)
        inputs = self.inputs(self.job)
        wanted = [leaf for leaf in inputs if leaf.requires_grad]
        found = iter(torch.autograd.grad(results, wanted, pulls, create_graph=True, allow_unused=True))
        return [next(found) if leaf.requires_grad else None for leaf in inputs]

    def _job(self, index: int) -> Job:
        return replace(self.job.window(*self.bounds[index]), cloud=self.clouds[index])

    def _piece(self, index: int) -> Outcome:
        return self.program.forward.run(for_values(self._job(index)))

    def _pulls(self, on: Cloud | None) -> Tensor:
        job = self.job
        example = [leaf for leaf in leaves(self.last.cloud) if leaf.is_floating_point()]
        given = map(torch.zeros_like, example) if on is None else (x for x in leaves(on) if x.is_floating_point())
        columns = [leaf.reshape(job.runs, job.particles, -1).to(job.dtype).mT for leaf in given]
        return torch.cat(columns, 1).contiguous()

    def _gradients(self, on_fixed: Tensor, on_rows: Tensor, pulls: Tensor) -> list[Tensor | None]:
        job = self.job
        params = [leaf for leaf in leaves(dict(job.params)) if leaf.requires_grad]
        fixed = _split(on_fixed, [*params, *(weight[None] for weight in self.program.weights)], lead=1)
        weights = [part[0] for part in fixed[len(params) :]]
        rows = _split(on_rows, [leaf for leaf in leaves(job.rows) if leaf.requires_grad], lead=2)
        return [*fixed[: len(params)], *weights, *rows, *self._on_cloud(pulls)]

    def _on_cloud(self, pulls: Tensor) -> list[Tensor | None]:
        if (cloud := self.job.cloud) is None:
            return []
        pulls = torch.where((self.outcome.stopped < 0)[:, None, None], pulls, 0.0).mT
        *entries, on_weights = _split(pulls, [leaf for leaf in leaves(cloud) if leaf.is_floating_point()], lead=2)
        found = iter([*entries, on_weights - cloud.log_weights.softmax(-1) * on_weights.sum(-1, keepdim=True)])
        return [next(found) if leaf.is_floating_point() else None for leaf in leaves(cloud)]


def _split(flat: Tensor, likes: list[Tensor], lead: int) -> list[Tensor]:
    """The last dimension in the shapes of `likes`, summed over the runs for those that the runs share."""
    parts = flat.split([math.prod(like.shape[lead:]) for like in likes], -1) if likes else ()
    return [
        part.reshape(flat.shape[:lead] + like.shape[lead:]).sum_to_size(like.shape).to(like.dtype)
        for part, like in zip(parts, likes, strict=True)
    ]


def _without_history(outcome: Outcome) -> Outcome:
    return replace(outcome, particles=None, log_weights=None, ancestors=None, resampled=None)


class _Filtering(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tape: _Tape, *inputs: Tensor) -> tuple[Tensor, ...]:
        tape.forward()
        ctx.tape = tape
        read = leaves((dict(tape.job.params), tape.job.rows, tape.program.sources))
        # The backward pass reads all these again, and torch notices if one has been changed in place by then.
        ctx.save_for_backward(*inputs, *(leaf for leaf in read if not leaf.is_inference()))
        return tuple(leaf.clone() for leaf in leaves(_Results.of(tape.outcome)))

    @staticmethod
    def backward(ctx: Any, *pulls: Tensor) -> tuple[Tensor | None, ...]:
        tape = ctx.tape
        ctx.saved_tensors  # noqa: B018
        on = rebuild(_Results.of(tape.outcome), pulls)
        return None, *(tape.backward_with_graph(on) if torch.is_grad_enabled() else tape.backward(on))
