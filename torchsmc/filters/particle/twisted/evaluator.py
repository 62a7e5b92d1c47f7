"""The twisted filter for a sampler: two compiled passes for each value of the parameters, and no search for nodes."""

import math
from collections.abc import Sequence

import numpy as np

from torchsmc.engines import Evaluator, Job, Repeater
from torchsmc.filters.particle.twisted import passes
from torchsmc.filters.particle.twisted.backward import Nodes
from torchsmc.filters.particle.twisted.pilot import Run

_FURTHEST = 3.0  # times the way from the middle of an axis to its end; the nodes follow the parameters no further
_UNEVENNESS_A_STRIDE = 0.02  # a thirtieth of what calls for resampling
_LONGEST_STRIDE = 16


class Drift:
    """The nodes' centres as a linear function of the parameters, through the ends of some `axes` about the job's."""

    def __init__(self, job: Job, run: Run, nodes: Nodes, axes: Sequence[tuple[Job, Job]]) -> None:
        def centres(end: Job) -> np.ndarray:
            return passes.one_turn(end, run, nodes).centre.numpy(force=True).astype(np.float64)

        self.origin = _flat(job)
        self.centre = nodes.centre.numpy(force=True)
        self.shifts = np.stack([(centres(ahead) - centres(behind)).ravel() / 2 for ahead, behind in axes])
        steps = np.stack([(_flat(ahead) - _flat(behind)) / 2 for ahead, behind in axes])
        units = np.where(steps.any(0), np.abs(steps).max(0), 1.0)
        self.onto_axes = np.linalg.pinv(steps / units).T / units

    def __call__(self, flat: np.ndarray) -> np.ndarray:
        """`[runs, T + 1, d]`, at these parameters."""
        along = np.clip(self.onto_axes @ (flat - self.origin), -_FURTHEST, _FURTHEST)
        return self.centre + np.einsum("a,ae->e", along, self.shifts).reshape(self.centre.shape)


def _flat(job: Job) -> np.ndarray:
    return np.concatenate([value.numpy(force=True).astype(np.float64).ravel() for value in job.params.values()])


class TwoPasses:
    """One thread's `Evaluator`: it fits twists with `backward`, and runs `forward` with them.

    Far from the nodes a twist may throw particles where the model breaks down. `blind` then answers, and so decides
    whether the model is at fault.
    """

    def __init__(
        self, backward: Repeater, forward: Repeater, blind: Evaluator, found: passes.Found, drift: Drift | None
    ) -> None:
        self.backward = backward
        self.forward = forward
        self.blind = blind
        self.drift = drift
        self.helped = slice(None) if found.helps.all() else found.helps.numpy(force=True)
        self.unused_keys = np.zeros((len(found.helps), 1), np.uint64)

    def __call__(self, flat: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihoods, and where they stopped."""
        if self.drift is not None:
            self._place(self.drift(flat))
        if self.backward(flat, self.unused_keys)[1].max() < 0:
            self._hand_over()
            totals, stopped = self.forward(flat, keys)
            if not math.isnan(totals.sum()):
                return totals, stopped
        return self.blind(flat, keys)

    def _place(self, centres: np.ndarray) -> None:
        """The backward pass has its rows from x_T down to x_0."""
        self.backward.rows.own.nodes.centre[:] = centres[:, ::-1]
        self.backward.rows.earlier.nodes.centre[:, :-1] = centres[:, -2::-1]
        self.forward.rows.twist.centre[:] = centres[:, 1:]
        self.forward.rows.before.centre[:, 0] = centres[:, 0]

    def _hand_over(self) -> None:
        fitted = self.backward.mean
        rows = self.forward.rows
        runs = self.helped
        rows.twist.slope[runs] = fitted.slope[runs, -2::-1]
        rows.twist.root[runs] = fitted.root[runs, -2::-1]
        rows.before.slope[runs, 0] = fitted.slope[runs, -1]
        rows.before.root[runs, 0] = fitted.root[runs, -1]


def stride(found: passes.Found, steps: int) -> int:
    """The steps in which the weights grow only a little uneven."""
    if not found.helps.all():
        return 1
    rate = max(float(found.unevenness.max()) / steps, _UNEVENNESS_A_STRIDE / _LONGEST_STRIDE)
    return math.ceil(_UNEVENNESS_A_STRIDE / rate)
