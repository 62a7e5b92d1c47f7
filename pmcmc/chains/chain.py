"""Markov chains as plain data: a kernel, a chain's record, and the segments in which it grows."""

import copy
import time
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from pmcmc.targets.streams import Iterations, generator_for
from torchsmc.batching.space import ParameterSpace
from torchsmc.errors import check_memory

State = dict[str, Any]
"""NumPy arrays and numbers, or dicts and lists of them."""
Draw = dict[str, Any]
"""`values`, on the natural scale as `ParameterSpace.flatten` lays them out, and any statistics."""
Columns = dict[str, np.ndarray]
_IMMUTABLE = (float, int, np.generic)


class Kernel(Protocol):
    """One Markov transition, shared by all chains and threads.

    A chain's future depends only on its state and on the generators it is handed, so it can stop anywhere and carry
    on in another process. A kernel whose sampler keeps paths also has `path(state)`, which gives the leaves of the
    current latent path as a list of arrays `[*batch, T, ...]`.
    """

    space: ParameterSpace

    def start(self, generator: np.random.Generator) -> State:
        """A chain's first state."""

    def step(self, state: State, iteration: int, generator: np.random.Generator) -> Draw:
        """Advance the state in place. Iterations count from 0, warm-up included."""


class Plan(NamedTuple):
    """What a run is to produce."""

    draws: int
    warmup: int
    chains: int
    seed: int
    paths: int
    """The most latent paths to keep from each chain."""

    @property
    def iterations(self) -> int:
        """Of each chain."""
        return self.warmup + self.draws

    def keeps_path(self, draw: int) -> bool:
        """The spacing is a power of two, so a longer run wants no path that a shorter one dropped."""
        return self.paths > 0 and draw % (1 << ((self.draws - 1) // self.paths).bit_length()) == 0


@dataclass(frozen=True)
class Chain:
    """A chain after `done` iterations. It is never changed, so another thread can save it."""

    done: int = 0
    state: State | None = None
    blocks: tuple[Columns, ...] = ()
    """The draws after warm-up, in consecutive pieces."""
    paths: dict[int, list[np.ndarray]] = field(default_factory=dict)
    """By the number of their draw."""

    def head(self) -> "Chain":
        """All that a worker needs to carry on."""
        return Chain(self.done, self.state)

    def followed_by(self, segment: "Chain") -> "Chain":
        """This chain, and what `advance` made of its head."""
        blocks = [*self.blocks, *segment.blocks]
        # Merging pieces of like size keeps them few, and copies each draw a logarithmic number of times.
        while len(blocks) > 1 and len(blocks[-2]["values"]) < 2 * len(blocks[-1]["values"]):
            blocks[-2:] = [_concatenated(blocks[-2:])]
        return replace(segment, blocks=tuple(blocks), paths=self.paths | segment.paths)

    def columns(self) -> Columns:
        """Each field of the draws, `[draws, ...]`."""
        return _concatenated(list(self.blocks)) if self.blocks else {}


def _concatenated(blocks: list[Columns]) -> Columns:
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def _kept(value: Any) -> Any:
    """Safe from a kernel that changes its arrays in place."""
    return value if isinstance(value, _IMMUTABLE) else np.array(value)


class Segment:
    """Chain `number`, as it grows from `head`."""

    def __init__(self, kernel: Any, plan: Plan, number: int, head: Chain) -> None:
        self.kernel = kernel
        self.plan = plan
        self.number = number
        self.first = head.done
        self.done = head.done
        self.state = copy.deepcopy(head.state)
        self.generators = Iterations(plan.seed, number)
        self.rows: list[Draw] = []
        self.paths: dict[int, list[np.ndarray]] = {}

    def step(self) -> None:
        """One more iteration."""
        plan = self.plan
        if self.state is None:
            self.state = self.kernel.start(generator_for(plan.seed, self.number, -1))
        draw = self.kernel.step(self.state, self.done, self.generators.at(self.done))
        if self.done == self.first:
            self._check_size(draw)
        if self.done >= plan.warmup:
            self.rows.append({name: _kept(value) for name, value in draw.items()})
            if plan.keeps_path(self.done - plan.warmup):
                self.paths[self.done - plan.warmup] = [np.array(leaf) for leaf in self.kernel.path(self.state)]
        self.done += 1

    def chain(self) -> Chain:
        """What has been added, for `Chain.followed_by`."""
        rows = self.rows
        blocks = ({name: np.array([row[name] for row in rows]) for name in rows[0]},) if rows else ()
        return Chain(self.done, self.state, blocks, self.paths)

    def _check_size(self, draw: Draw) -> None:
        plan = self.plan
        size = plan.draws * sum(np.asarray(value).nbytes for value in draw.values())
        if plan.paths:
            size += min(plan.paths, plan.draws) * sum(leaf.nbytes for leaf in self.kernel.path(self.state))
        check_memory(3 * plan.chains * size, "The draws", "Ask for fewer draws or paths.")


def advance(kernel: Any, plan: Plan, number: int, head: Chain, seconds: float) -> Chain:
    """Run chain `number` on from `head` for about `seconds`. Where a segment ends has no effect on the draws."""
    deadline = time.monotonic() + seconds
    segment = Segment(kernel, plan, number, head)
    while segment.done < plan.iterations:
        segment.step()
        if time.monotonic() > deadline:
            break
    return segment.chain()
