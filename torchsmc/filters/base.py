"""`Filter`: the calls that every filter answers, in terms of its recipe."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchsmc import engines, laws, seeds
from torchsmc.batch import Batch, as_tensor, make_batch
from torchsmc.engines import Cloud, Job, Keep, Outcome, tensor
from torchsmc.errors import ModelError, check_choice, check_count
from torchsmc.filters import failures
from torchsmc.filters.recipe import ModelRecipe
from torchsmc.filters.result import FilterResult, Summary, check_levels, weighted_quantiles
from torchsmc.filters.state import FilterState
from torchsmc.model import Model
from torchsmc.probe import Layout
from torchsmc.trees import Tree, leaves, rebuild, tree_map

Params = Mapping[str, Any]
_VALUES_A_CHUNK = 2**21  # quantiles are taken this many particle values at a time, so that memory stays bounded


class Filter(nn.Module):
    """Base class of all filters. A subclass supplies `recipe`.

    All calls share their arguments:

    - `y` is `[*batch, T, *observation]`: a tensor, array, list, pandas or polars object. NaN means missing.
      The rows of a data frame are always times.
    - `params` maps names to values on their natural scale, for this call only. Their leading dimensions
      broadcast with `y`'s.
    - `inputs` is `[T]` or `[*batch, T, columns]`; the model sees one row as `step.input`.
    - `replicates=R` adds a leading dimension of independent runs.
    - `seed` fixes the random numbers. Without it, `torch.manual_seed` decides.
    """

    particles = 1

    def __init__(self, model: Model, engine: str = "auto") -> None:
        super().__init__()
        if not isinstance(model, Model):
            hint = f" Create one first: {model.__name__}()." if isinstance(model, type) else ""
            raise TypeError(f"model must be an instance of torchsmc.Model, not {model!r}.{hint}")
        self.model, self.engine = model, check_choice("engine", engine, engines.ENGINES)

    def recipe(self, layout: Layout) -> ModelRecipe:
        """The algorithm, as the engines run it."""
        raise NotImplementedError

    def forward(
        self,
        y: Any,
        params: Params | None = None,
        inputs: Any = None,
        replicates: int | None = None,
        seed: int | None = None,
        *,
        quantiles: Sequence[float] | None = None,
        functions: Mapping[str, Callable[[Tree], Tree]] | None = None,
        keep_particles: bool = False,
        state: FilterState | None = None,
    ) -> FilterResult:
        """Filter `y`. Memory is O(particles) plus the summaries, unless the particles are kept.

        Args:
            quantiles: levels at which to summarise the state and the functions.
            functions: named functions of the state to summarise. They may read the model's parameters.
            keep_particles: also return every step's particles and weights.
            state: carry on from `start()` or from an earlier result's `.state`.
        """
        levels = check_levels(quantiles)
        with self._grad_mode():
            state = self._state_for_call(state, params, replicates, seed)
            place = {"first": state.t, "previous": state.previous, "at_least": state.shape}
            batch = self._batch(y, state.params, inputs, state.replicates, **place)
            job = self._job(batch, state.seed, Keep(steps=True, moments=True, history=keep_particles, cloud=True))
            job.recipe.functions = _checked_functions(functions)  # type: ignore[attr-defined]
            job = replace(job, first=state.t, cloud=self._cloud_of(state, job, batch))
            outcome, found, engine = self._run_with_quantiles(job, batch, state.engine, levels)
            return self._result(job, batch, outcome, found, self._advanced(state, batch, outcome, engine))

    def log_likelihood(
        self,
        y: Any,
        params: Params | None = None,
        inputs: Any = None,
        replicates: int | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """The log-likelihood alone, float64 `[*batch]`."""
        with self._grad_mode():
            batch = self._batch(y, params, inputs, replicates)
            outcome = self._run(self._job(batch, seeds.resolve(seed), Keep()), batch, self.engine)[0]
            return outcome.log_likelihood.reshape(batch.shape)

    def start(
        self, params: Params | None = None, replicates: int | None = None, seed: int | None = None
    ) -> FilterState:
        """The state before any observation, for `step`."""
        state = self._state_for_call(None, params, replicates, seed)
        return replace(state, engine=engines.LASTING if self.engine == "auto" else self.engine)

    def step(self, state: FilterState, y: Any, input: Any = None, **options: Any) -> FilterResult:
        """Filter one more observation `[*batch, *observation]`; the result has T = 1, and the next `.state`.

        On one engine the numbers are those of a single call with the same seed. `options` are those of that call.
        """
        dtype, device = self._dtype, self.model.device
        if input is not None:
            input = as_tensor("input", input, dtype, device)
            input = input.unsqueeze(-2 if input.ndim else 0)
        events = len(self._batch(None, None, input, None, steps=1).layout.observation)
        y = as_tensor("y", y, dtype, device)
        return self(y.unsqueeze(max(y.ndim - events, 0)), inputs=input, state=state, **options)

    # What subclasses may change

    @property
    def _dtype(self) -> torch.dtype:
        """Of the data, the parameters and the weights."""
        return self.model.dtype

    def _grad_mode(self) -> AbstractContextManager[Any]:
        return torch.no_grad()

    def _job(self, batch: Batch, seed: int, keep: Keep) -> Job:
        keys = seeds.run_keys(seed, batch.runs)
        return Job(self.recipe(batch.layout), batch.rows, batch.params, keys, self.particles, self._dtype, keep=keep)

    def _execute(self, job: Job, engine: str) -> tuple[Outcome, str]:
        return engines.run(job, engine)

    def _result(
        self, job: Job, batch: Batch, outcome: Outcome, found: dict[float, Tree], state: FilterState
    ) -> FilterResult:
        def summary(pick: Callable[[Tree], Tree]) -> dict[str, Any]:
            def shaped(report: Tree) -> Tree:
                return batch.unflatten(tree_map(lambda leaf: leaf.to(job.dtype), pick(report)))

            quantiles = {level: shaped(report) for level, report in found.items()}
            return {
                "mean": shaped(outcome.mean),
                "variance": shaped(outcome.variance),
                "quantiles": quantiles,
                "index": batch.index,
            }

        assert isinstance(job.recipe, ModelRecipe)
        assert state.log_likelihood is not None
        result = FilterResult(
            **summary(lambda report: report["state"]),
            log_likelihood=state.log_likelihood,
            log_predictive=batch.unflatten(outcome.log_predictive),
            ess=batch.unflatten(outcome.ess),
            functions={name: Summary(**summary(lambda r, n=name: r["functions"][n])) for name in job.recipe.functions},  # type: ignore[misc]
            state=state,
            engine=state.engine,
        )
        if job.keep.history:
            states = job.recipe.state(tree_map(lambda leaf: leaf[:, 1:], outcome.particles))
            result.particles, result.log_weights = batch.unflatten((states, outcome.log_weights[:, 1:].log_softmax(-1)))
        return result

    # The machinery

    def _batch(self, y: Any, params: Params | None, inputs: Any, replicates: int | None, **options: Any) -> Batch:
        return make_batch(self.model, y, params, inputs, replicates, dtype=self._dtype, **options)

    def _run(self, job: Job, batch: Batch, engine: str) -> tuple[Outcome, str]:
        """Run a job over the batch's rows, and deal with the runs that fail."""
        outcome, engine = self._execute(job, engine)
        if failures.check(job, outcome, batch, engine) and outcome.log_predictive is not None:
            failures.blank_after_failure(outcome)
        return outcome, engine

    def _run_with_quantiles(
        self, job: Job, batch: Batch, engine: str, levels: list[float]
    ) -> tuple[Outcome, dict[float, Tree], str]:
        if not levels:
            outcome, engine = self._run(job, batch, engine)
            return outcome, {}, engine
        engine, parts = engines.settle(engine, job), []
        outcomes: list[Outcome] = []
        length = job.steps if job.keep.history else _VALUES_A_CHUNK // (job.runs * job.particles)
        for start in range(0, max(job.steps, 1), length := max(length, 1)):
            chunk = batch.window(start, start + length)
            piece = replace(job, rows=chunk.rows, first=job.first + start, keep=job.keep._replace(values=True))
            outcome, engine = self._run(replace(piece, cloud=outcomes[-1].cloud) if outcomes else piece, chunk, engine)
            weights = outcome.log_weights[:, 1:]
            parts.append(tree_map(lambda leaf, w=weights: weighted_quantiles(leaf, w, levels), outcome.values))
            outcome.values, outcome.log_weights = None, outcome.log_weights if job.keep.history else None
            if outcomes:
                outcomes[-1].cloud = None
            outcomes.append(outcome)
        whole = outcomes[-1]
        whole.log_likelihood = torch.stack([outcome.log_likelihood for outcome in outcomes]).sum(0)
        for name in ("log_predictive", "ess", "mean", "variance"):
            setattr(whole, name, tree_map(lambda *pieces: torch.cat(pieces, 1), *(getattr(o, name) for o in outcomes)))
        stacked = tree_map(lambda *pieces: torch.cat(pieces, 2), *parts)
        return whole, {level: tree_map(lambda leaf, i=i: leaf[i], stacked) for i, level in enumerate(levels)}, engine

    def _state_for_call(
        self, state: FilterState | None, params: Params | None, replicates: int | None, seed: int | None
    ) -> FilterState:
        if params is not None and not hasattr(params, "items"):
            raise TypeError(f"params must map parameter names to values, not be a {type(params).__name__}.")
        values = {k: as_tensor(f"params[{k!r}]", v, self._dtype, self.model.device) for k, v in (params or {}).items()}
        made_by = f"{type(self).__name__}({type(self.model).__name__}, particles={self.particles})"
        if state is None:
            replicates = None if replicates is None else check_count("replicates", replicates)
            return FilterState(0, seeds.resolve(seed), (), replicates, self.engine, made_by, values)
        if not isinstance(state, FilterState):
            raise TypeError(f"state must come from start() or from a result's .state, not be a {type(state).__name__}.")
        if seed is not None or replicates is not None:
            raise ValueError("A state carries its own seed and replicates. Pass them to the first call only.")
        if state.made_by != made_by:
            raise ValueError(f"This state is from {state.made_by}, and cannot continue under {made_by}.")
        return replace(state, params=state.params | values)

    def _cloud_of(self, state: FilterState, job: Job, batch: Batch) -> Cloud | None:
        if state.cloud is None:
            return None
        if batch.shape != state.shape:
            raise ValueError(f"The state has the batch shape {list(state.shape)}, and this call {list(batch.shape)}.")
        particles, log_weights = tree_map(lambda leaf: leaf.to(job.device), state.cloud)
        if isinstance(particles, list):  # fresh from a file, so the recipe must say what the leaves are
            now = tensor.first_now(job)
            with seeds.seeded(0, job.device), laws.unvalidated(), job.recipe.given(now.params):
                example = job.recipe.start(now)
            if [leaf.shape for leaf in leaves(example)] != [leaf.shape for leaf in particles]:
                raise ModelError(
                    "The saved particles do not have the shapes of this model's. Use the model that made them."
                )
            particles = rebuild(example, particles)
        if log_weights.dtype != job.dtype:
            raise ValueError(
                f"The state is in {log_weights.dtype} and the model in {job.dtype}. Convert the model back."
            )
        return Cloud(particles, log_weights)

    def _advanced(self, state: FilterState, batch: Batch, outcome: Outcome, engine: str) -> FilterState:
        total, previous, cloud = outcome.log_likelihood.reshape(batch.shape), state.previous, outcome.cloud
        if state.log_likelihood is not None:
            total = total + state.log_likelihood.to(total.device)
        if batch.steps:
            previous = batch.unflatten(batch.rows.y[:, -1].expand(batch.runs, *batch.layout.observation).clone())
        shape, t = batch.shape, state.t + batch.steps
        return replace(
            state,
            t=t,
            shape=shape,
            replicates=None,
            engine=engine,
            log_likelihood=total,
            previous=previous,
            cloud=cloud,
        )


def _checked_functions(functions: Any) -> dict[str, Callable[[Tree], Tree]]:
    if functions is not None and not (isinstance(functions, Mapping) and all(map(callable, functions.values()))):
        raise TypeError("functions must map names to functions of the state, as in {'volatility': torch.exp}.")
    return dict(functions or {})
