"""What an engine is asked to run, and what it hands back. Nothing here knows a model or an algorithm."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchsmc.resampling.differentiable import Resampler, Softly, stop_gradient
from torchsmc.support.trees import Tree, leaves, tree_map

NEGLIGIBLE = -100.0
"""A particle this far behind in log weight has no effect, so NaN from it only ends its life."""


class Now(NamedTuple):
    """What a recipe sees at one step. Every tensor has two leading dimensions, runs and particles, or ones there."""

    lane: Tensor
    """Each particle's index, int64 `[runs, N]`."""
    params: Mapping[str, Tensor]
    row: Tree = None
    """This step's slice of `Job.rows`. `start` sees the first step's."""
    pooled: Tensor | None = None
    """The weighted mean of `Recipe.pool` over the previous particles, float64 `[runs, 1, k]`."""
    partner: Tree = None
    """Another previous particle, chosen uniformly, if `Recipe.partners` is set."""
    partner_log_odds: Tensor | None = None
    """The partner's log weight minus this particle's."""
    earlier: "Cloud | None" = None
    """All the previous particles with their normalised log weights, if `Recipe.marginalises` is set."""


class Recipe:
    """A Feynman-Kac model in torch: how a particle starts, how it moves, and the log weight it earns.

    A particle is a tree of tensors `[runs, N, ...]` whose structure, shapes and dtypes never change.
    One step is: `pool`, `look_ahead`, resample if the weights are uneven, `move`, `report`.
    Methods draw from torch's generator, never branch on a tensor's value, and change no attribute.
    """

    partners = False
    """Whether `move` needs `Now.partner`."""
    marginalises = False
    """Whether `move` takes its weight's gradient from `Now.earlier`, so that none is to pass from the parent's."""
    allowance = 1
    """How many times the usual size of step is still worth compiling, if torch has no quick way to run it either."""

    @property
    def draws_a_step(self) -> int:
        """Roughly how many random operators a step calls, if it is known. A simulator's cost goes by that."""
        return 0

    def given(self, params: Mapping[str, Tensor]) -> AbstractContextManager[Any]:
        """A context that the engine holds open around all the other methods."""
        return nullcontext()

    def start(self, now: Now) -> Tree:
        """Equally weighted particles before the first step."""
        raise NotImplementedError

    def move(self, particle: Tree, now: Now) -> tuple[Tree, Tensor]:
        """The next particle and its incremental log weight. The engine corrects for `look_ahead`."""
        raise NotImplementedError

    def look_ahead(self, particle: Tree, now: Now) -> Tensor | None:
        """Optional: a guess at the coming log weight, used to resample and then divided out."""
        return None

    def has_data(self, now: Now) -> Tensor | None:
        """Optional: booleans `[runs or 1, 1]`, false where the row is blank. Only ordinary resampling goes on there."""
        return None

    def pool(self, particle: Tree, now: Now) -> Tensor | None:
        """Optional: a vector `[runs, N, k]` whose weighted mean every particle sees as `Now.pooled`."""
        return None

    def report(self, particle: Tree, now: Now) -> Tree:
        """A tree of tensors `[runs, N, ...]` whose weighted moments are recorded after each move."""
        return particle

    def describe(self) -> str:
        """What messages call the code that this recipe runs."""
        return type(self).__name__

    def explain(self, error: Exception, t: int) -> None:
        """Optional: raise something clearer than the error that torch raised at step `t`."""

    def remember(self) -> Callable[[], None]:
        """Optional: a function that undoes what runs from now on do to a module, such as to its running statistics."""
        return lambda: None


class Wrapper(Recipe):
    """Does what another recipe does, for a subclass to add to. One whose particle holds more overrides `unwrap`."""

    def __init__(self, inner: Any) -> None:
        self.inner = inner
        self.partners = inner.partners

    @property
    def draws_a_step(self) -> int:
        """The inner recipe's."""
        return self.inner.draws_a_step

    def unwrap(self, particle: Tree, now: Now) -> tuple[Tree, Now]:
        """What the inner recipe expects."""
        return particle, now

    def given(self, params: Mapping[str, Tensor]) -> AbstractContextManager[Any]:
        """The inner recipe's."""
        return self.inner.given(params)

    def start(self, now: Now) -> Tree:
        """The inner recipe's."""
        return self.inner.start(now)

    def move(self, particle: Tree, now: Now) -> tuple[Tree, Tensor]:
        """The inner recipe's."""
        return self.inner.move(*self.unwrap(particle, now))

    def look_ahead(self, particle: Tree, now: Now) -> Tensor | None:
        """The inner recipe's."""
        return self.inner.look_ahead(*self.unwrap(particle, now))

    def has_data(self, now: Now) -> Tensor | None:
        """The inner recipe's."""
        return self.inner.has_data(now)

    def pool(self, particle: Tree, now: Now) -> Tensor | None:
        """The inner recipe's."""
        return self.inner.pool(*self.unwrap(particle, now))

    def report(self, particle: Tree, now: Now) -> Tree:
        """The inner recipe's."""
        return self.inner.report(*self.unwrap(particle, now))

    def describe(self) -> str:
        """The inner recipe's."""
        return self.inner.describe()

    def explain(self, error: Exception, t: int) -> None:
        """The inner recipe's."""
        self.inner.explain(error, t)

    def remember(self) -> Callable[[], None]:
        """The inner recipe's."""
        return self.inner.remember()


class Differentiated(Wrapper):
    """Has the values of the recipe that it wraps, with the gradients that some estimator gives them."""

    def weighed_start(self, now: Now) -> tuple[Tree, Tensor]:
        """The first particles, and log weights that are zero but may have a gradient."""
        raise NotImplementedError

    def starts_blind(self, particle: Tree) -> bool:
        """Whether that gradient has the mean zero, so that its average over the particles may be taken away."""
        raise NotImplementedError


class Cloud(NamedTuple):
    """Weighted particles, from which a run can be resumed."""

    particles: Tree
    """`[runs, N, ...]`."""
    log_weights: Tensor
    """`[runs, N]`, not normalised."""


class Keep(NamedTuple):
    """What a job records besides its log-likelihood."""

    steps: bool = False
    """The log predictive density and the effective sample size at each step."""
    moments: bool = False
    values: bool = False
    """Each particle's `Recipe.report` at each step."""
    history: bool = False
    """The particles and their ancestors at each step."""
    cloud: bool = False


@dataclass(frozen=True)
class Job:
    """A batch of independent runs of one recipe."""

    recipe: Recipe
    rows: Tree
    """`[runs or 1, T, ...]`, with at least one leaf."""
    params: Mapping[str, Tensor]
    """`[runs or 1, ...]`."""
    keys: np.ndarray
    """uint64 `[runs, 1]`, or `[runs, T]` to choose each step's random numbers apart."""
    particles: int
    dtype: torch.dtype
    """Of the log weights."""
    resampling: str = "systematic"
    ess_threshold: float = 0.5
    sort: bool = False
    """Order the particles by their first entry before resampling, so that near-equal runs stay near."""
    keep: Keep = field(default_factory=Keep)
    cloud: Cloud | None = None
    """Start from these particles, and not from `Recipe.start`."""
    first: int = 0
    """The number of steps already taken, which places this job in the random streams."""
    stride: int = 1
    """If the weights change slowly and nothing is kept, an engine need look at them only once in so many steps.
    It then resamples only there, and may place a failure that late."""
    resampler: Resampler = stop_gradient
    """How gradients pass through resampling. The fused engine knows the default, and `Softly`."""
    compiles_step: bool = False
    """Whether the tensor engine hands its step to `torch.compile`."""

    @property
    def runs(self) -> int:
        """The size of the batch."""
        return len(self.keys)

    @cached_property
    def steps(self) -> int:
        """The number of rows."""
        return int(leaves(self.rows)[0].shape[1])

    @cached_property
    def device(self) -> torch.device:
        """Where the rows are."""
        return leaves(self.rows)[0].device

    @property
    def softness(self) -> float | None:
        """The weights' share of the mixture that soft resampling draws from, if that is the resampler."""
        return float(self.resampler.alpha) if isinstance(self.resampler, Softly) else None

    @property
    def first_row(self) -> Tree:
        """`[runs or 1, 1, ...]`; zeros if there are no steps."""
        if self.steps:
            return tree_map(lambda leaf: leaf[:, :1], self.rows)
        return tree_map(lambda leaf: leaf.new_zeros((len(leaf), 1, *leaf.shape[2:])), self.rows)

    def select(self, runs: Tensor) -> "Job":
        """The job of some of its runs."""
        shared = self.rows, dict(self.params)
        rows, params = tree_map(lambda leaf: leaf if len(leaf) == 1 else leaf[runs], shared)
        cloud = tree_map(lambda leaf: leaf[runs], self.cloud)
        return replace(self, rows=rows, params=params, keys=self.keys[runs.tolist()], cloud=cloud)

    def window(self, start: int, stop: int) -> "Job":
        """The job over some of its steps, with the random numbers that they have in the whole."""
        rows = tree_map(lambda leaf: leaf[:, start:stop], self.rows)
        return replace(self, rows=rows, first=self.first + start)


@dataclass
class Outcome:
    """What a job produced; fields that it did not ask to keep are None.

    A run whose weights all vanish has the log-likelihood `-inf`, and one that meets NaN has NaN. `stopped`
    says where, and what was recorded for that run from there on is meaningless.
    """

    log_likelihood: Tensor
    """Float64 `[runs]`."""
    stopped: Tensor
    """`[runs]`: the position of the step that failed, or -1."""
    log_predictive: Any = None
    """Float64 `[runs, T]`."""
    ess: Any = None
    """`[runs, T]`."""
    mean: Tree = None
    """Float64 `[runs, T, ...]`, in the structure of the report."""
    variance: Tree = None
    values: Tree = None
    """`[runs, T, N, ...]`, in the structure of the report."""
    particles: Tree = None
    """`[runs, T + 1, N, ...]`; position 0 holds the particles before the first step."""
    log_weights: Any = None
    """`[runs, T + 1, N]`, not normalised; kept with `values` or `history`."""
    ancestors: Any = None
    """`[runs, T, N]`: the parent at position t of each particle at position t + 1."""
    resampled: Any = None
    """`[runs, T]`: whether each step began by resampling. The fused engine keeps it with the history."""
    cloud: Any = None
    engine: str = "tensor"
    """The engine that ran the job."""


Evaluator = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""`log_likelihood` and `stopped`, from `Job.params` (shared by the runs, laid end to end) and `Job.keys`."""


class Repeater(Protocol):
    """A job held ready for one thread to run again and again, at the least cost. It keeps moments, or nothing."""

    rows: Tree
    """The job's rows as float64 NumPy arrays, which the caller may overwrite between runs."""
    mean: Tree
    """The last run's `Outcome.mean` as NumPy arrays, if the job keeps moments."""

    def __call__(self, flat: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As an `Evaluator`."""
