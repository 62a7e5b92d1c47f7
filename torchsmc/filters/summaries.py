"""Runs a task for the statistics of its report at each step."""

import torch

from torchsmc.engines import Outcome, pieces
from torchsmc.filters.task import Task
from torchsmc.support import weighted
from torchsmc.support.trees import tree_map
from torchsmc.support.weighted import Statistics

VALUES_A_PIECE = 2**21


def run_for_statistics(task: Task, levels: list[float]) -> tuple[Outcome, Statistics]:
    """The task's outcome, and its report's statistics `[runs, T, ...]`.

    The engines take the moments as they go. Quantiles need every particle's report, so a few steps run at a time.
    """
    if not levels:
        outcome = task.run()
        return outcome, Statistics(outcome.mean, outcome.variance, {})

    job = task.job
    length = job.steps if job.keep.history else VALUES_A_PIECE // (job.runs * job.particles)
    done = []
    quantiles = []
    for piece in task.with_job(keep=job.keep._replace(values=True)).in_pieces(length):
        outcome = piece.outcome
        quantiles.append(weighted.quantiles(outcome.log_weights[:, 1:], outcome.values, levels))
        outcome.values = None
        if not job.keep.history:
            outcome.log_weights = None
        done.append(piece)
    whole = pieces.joined(done)
    return whole, Statistics(whole.mean, whole.variance, tree_map(lambda *parts: torch.cat(parts, 1), *quantiles))
