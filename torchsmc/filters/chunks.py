"""Runs a job a few steps at a time, so that what is kept of every particle fits in bounded memory."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch

from torchsmc import engines
from torchsmc.batch import Batch
from torchsmc.engines import Job, Outcome
from torchsmc.filters.result import weighted_quantiles
from torchsmc.trees import Tree, tree_map

Run = Callable[[Job, Batch, str], tuple[Outcome, str]]
"""`Filter._run`."""
VALUES_A_CHUNK = 2**21


def pieces(run: Run, job: Job, batch: Batch, engine: str, length: int) -> Iterator[tuple[Batch, Outcome, str]]:
    """Each window of `length` steps, its outcome and its engine. The numbers are those of the unbroken job."""
    engine, cloud, keep = engines.settle(engine, job), job.cloud, job.keep._replace(cloud=True)
    for start in range(0, max(job.steps, 1), length := max(length, 1)):
        window = batch.window(start, start + length)
        piece = replace(job, rows=window.rows, first=job.first + start, cloud=cloud, keep=keep)
        outcome, engine = run(piece, window, engine)
        cloud = outcome.cloud
        yield window, outcome, engine


def with_quantiles(
    run: Run, job: Job, batch: Batch, engine: str, levels: list[float]
) -> tuple[Outcome, dict[float, Tree], str]:
    """The job's outcome, the quantiles `[runs, T, ...]` of its report at each level, and its engine."""
    if not levels:
        outcome, engine = run(job, batch, engine)
        return outcome, {}, engine
    length = job.steps if job.keep.history else VALUES_A_CHUNK // (job.runs * job.particles)
    outcomes: list[Outcome] = []
    parts = []
    for _, outcome, used in pieces(run, replace(job, keep=job.keep._replace(values=True)), batch, engine, length):
        weights, engine = outcome.log_weights[:, 1:], used
        parts.append(tree_map(lambda leaf, w=weights: weighted_quantiles(leaf, w, levels), outcome.values))
        outcome.values, outcome.log_weights = None, outcome.log_weights if job.keep.history else None
        if outcomes:
            outcomes[-1].cloud = None
        outcomes.append(outcome)
    whole = outcomes[-1]
    whole.log_likelihood = torch.stack([outcome.log_likelihood for outcome in outcomes]).sum(0)
    for name in ("log_predictive", "ess", "mean", "variance"):
        setattr(whole, name, tree_map(lambda *series: torch.cat(series, 1), *(getattr(o, name) for o in outcomes)))
    stacked = tree_map(lambda *series: torch.cat(series, 2), *parts)
    return whole, {level: tree_map(lambda leaf, i=i: leaf[i], stacked) for i, level in enumerate(levels)}, engine
