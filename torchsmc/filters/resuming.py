"""How a call picks up from a `FilterState`, and the state that it leaves."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsmc.batching import labels
from torchsmc.batching.batch import Batch
from torchsmc.batching.calls import initial_takes_step
from torchsmc.batching.reading import as_params, as_tensor
from torchsmc.engines import Cloud, Outcome, tensor
from torchsmc.errors import ModelError
from torchsmc.filters.calendar import continued
from torchsmc.filters.state import FilterState
from torchsmc.filters.task import Task
from torchsmc.support.tensors import at_least_single
from torchsmc.support.trees import leaves, rebuild, tree_map


def check_names(state: FilterState, batch: Batch) -> None:
    """Hold the batch's names to the state's, and leave in the batch those that are in force after it."""
    batch.columns = labels.continued_names(state.columns, batch.columns)
    labels.check_param_names(batch.columns)


def with_params(state: FilterState, values: dict[str, Tensor], names: labels.Names) -> FilterState:
    """The state with new values of some parameters, and the names that came with them."""
    if not values:
        return state
    replaced = tuple(labels.param_key(name) for name in values)
    columns = labels.continued_names(state.columns, names)
    columns = {key: each for key, each in columns.items() if key in names or not key.startswith(replaced)}
    return replace(state, params=state.params | values, columns=columns)


def read_given(params: Any, dtype: torch.dtype, device: torch.device) -> tuple[dict[str, Tensor], labels.Names]:
    """A call's `params=` as a state keeps them, and the names of their entries."""
    params = as_params(params)
    values = {name: as_tensor(labels.param_key(name), value, dtype, device) for name, value in params.items()}
    return values, labels.names_of_params(params)


def check_state(state: Any, made_by: str) -> None:
    """Refuse all but a state from a filter like this one."""
    if not isinstance(state, FilterState):
        raise TypeError(f"state must come from start() or from a result's .state, not be a {type(state).__name__}.")
    if state.made_by != made_by:
        raise ValueError(f"This state is from {state.made_by}, and cannot continue under {made_by}.")


def cloud_of(state: FilterState, task: Task) -> Cloud | None:
    """The state's particles, in the structure and on the device of the task's."""
    job = task.job
    batch = task.batch
    if state.cloud is None:
        return None
    if batch.shape != state.shape:
        raise ValueError(f"The state has the batch shape {list(state.shape)}, and this call {list(batch.shape)}.")
    particles, log_weights = tree_map(lambda leaf: leaf.to(job.device), state.cloud)
    if isinstance(particles, list):  # fresh from a file, so the recipe must say what the leaves are
        with batch.layout.aside(on_examples=True), tensor.outside_run(job, 0) as now:
            example = job.recipe.start(now)
        if [leaf.shape for leaf in leaves(example)] != [leaf.shape for leaf in particles]:
            raise ModelError(
                "The saved particles do not have the shapes of this model's. Use the model that made them."
            )
        particles = rebuild(example, particles)
    if at_least_single(log_weights.dtype) != job.dtype:
        raise ValueError(f"The state is in {log_weights.dtype} and the model in {job.dtype}. Convert the model back.")
    return Cloud(particles, log_weights.to(job.dtype))


def advanced(state: FilterState, batch: Batch, outcome: Outcome) -> FilterState:
    """The state after the batch's steps."""
    total = outcome.log_likelihood.reshape(batch.shape)
    t = state.t + batch.steps
    if state.log_likelihood is not None:
        total = total + state.log_likelihood.to(total.device)
    previous = state.previous
    calendar = state.calendar
    if batch.steps:
        previous = batch.unflatten(batch.rows.y[:, -1].expand(batch.runs, *batch.layout.observation).clone())
        calendar = continued(calendar, batch.index, batch.times, state.t)
    return replace(
        state,
        t=t,
        shape=batch.shape,
        replicates=None,
        engine=outcome.engine,
        log_likelihood=total,
        previous=previous,
        cloud=outcome.cloud if t or not initial_takes_step(batch.layout.subject) else None,  # x_0 waits for its row
        example=batch.layout.example,
        calendar=calendar,
        columns=state.columns | batch.columns,
    )
