"""How a call picks up from a `FilterState`, and the state that it leaves."""

from dataclasses import replace

from torchsmc.batching.batch import Batch
from torchsmc.engines import Cloud, Outcome, tensor
from torchsmc.errors import ModelError
from torchsmc.filters.calendar import continued
from torchsmc.filters.state import FilterState
from torchsmc.filters.task import Task
from torchsmc.support.trees import leaves, rebuild, tree_map


def check_columns(state: FilterState, batch: Batch) -> None:
    """Columns count by position, so refuse the earlier ones in another order."""
    for name, columns in batch.columns.items():
        if columns != (earlier := state.columns.get(name, columns)) and sorted(columns) == sorted(earlier):
            raise ValueError(f"{name} has its columns in another order than before. Pass {name}[{earlier}].")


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
        with tensor.outside_run(job, 0) as now:
            example = job.recipe.start(now)
        if [leaf.shape for leaf in leaves(example)] != [leaf.shape for leaf in particles]:
            raise ModelError(
                "The saved particles do not have the shapes of this model's. Use the model that made them."
            )
        particles = rebuild(example, particles)
    if log_weights.dtype != job.dtype:
        raise ValueError(f"The state is in {log_weights.dtype} and the model in {job.dtype}. Convert the model back.")
    return Cloud(particles, log_weights)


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
        if batch.index is not None:
            calendar = continued(calendar, batch.index, state.t)
    return replace(
        state,
        t=t,
        shape=batch.shape,
        replicates=None,
        engine=outcome.engine,
        log_likelihood=total,
        previous=previous,
        cloud=outcome.cloud,
        calendar=calendar,
        columns=state.columns | batch.columns,
    )
