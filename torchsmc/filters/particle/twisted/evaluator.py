"""The twisted filter for a sampler: the nodes stay, and each value of the parameters costs two compiled passes."""

import math

import numpy as np

from torchsmc import engines
from torchsmc.engines import Evaluator, Job, Repeater
from torchsmc.filters.particle.twisted.backward import backward_job
from torchsmc.filters.particle.twisted.passes import Found, for_fitting
from torchsmc.filters.particle.twisted.recipe import twisted_job


def evaluator(job: Job, found: Found, engine: str, blind: Evaluator) -> Evaluator:
    """A bootstrap filter's job, twisted afresh at each call on the nodes that were `found` at its own parameters.

    Far from those the twist may throw particles where the model breaks down. `blind` then answers, and so decides
    whether the model is at fault.
    """
    fitting = backward_job(for_fitting(job), found.nodes)
    twisted = twisted_job(job, found.rows)
    fitter = engines.prepare(fitting, engine)
    runner = engines.prepare(twisted, engine)
    helped = slice(None) if found.helps.all() else found.helps.numpy(force=True)

    def make() -> Evaluator:
        backward = fitter.repeater(fitting)
        forward = runner.repeater(twisted)

        def evaluate(flat: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if backward(flat, fitting.keys)[1].max() < 0:
                _hand_over(backward, forward, helped)
                totals, stopped = forward(flat, keys)
                if not math.isnan(totals.sum()):
                    return totals, stopped
            return blind(flat, keys)

        return evaluate

    return engines.for_any_thread(make)


def _hand_over(backward: Repeater, forward: Repeater, runs: slice | np.ndarray) -> None:
    """Write the twists of these runs, which were fitted from x_T down to x_0, into the filter's rows."""
    fitted = backward.mean
    rows = forward.rows
    rows.twist.slope[runs] = fitted.slope[runs, -2::-1]
    rows.twist.root[runs] = fitted.root[runs, -2::-1]
    rows.before.slope[runs, 0] = fitted.slope[runs, -1]
    rows.before.root[runs, 0] = fitted.root[runs, -1]
