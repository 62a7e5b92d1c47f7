"""A filter's likelihood on fixed data, as a function that samplers can call cheaply."""

import copy
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.batching.space import ParameterSpace
from torchsmc.filters.base import Filter
from torchsmc.filters.task import Task
from torchsmc.support.host import in_float64

_BETWEEN_RUNS = np.uint64(0xD1B54A32D192ED03)  # any large odd number keeps the keys of a batch's series apart


class FlatParams:
    """All of a job's parameters end to end, as an `Evaluator` takes them. Those named in `free` can be replaced."""

    def __init__(self, params: Mapping[str, Tensor], free: Iterable[str]) -> None:
        self.stored = np.concatenate([in_float64(value).numpy().ravel() for value in params.values()])
        ends = np.cumsum([value.numel() for value in params.values()])
        self.places = dict(zip(params, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        self.free = np.concatenate([self.places[name] for name in free])

    def with_values(self, values: np.ndarray) -> np.ndarray:
        """A copy, with these values in the free places."""
        flat = self.stored.copy()
        flat[self.free] = values
        return flat


class Likelihood:
    """The log-likelihood of `y` as a function of the parameters of `space`; the others keep their present values.

    A batch of series counts as independent series that share the parameters. Calls are thread-safe.
    `settings` replace fields of the filter's `Job`.
    """

    def __init__(self, filter: Filter, space: ParameterSpace, y: Any, inputs: Any = None, **settings: Any) -> None:
        with torch.no_grad():
            self.task = filter.bind(y, inputs=inputs).with_job(**settings)
        self.job = self.task.job
        self.space = space
        self.evaluate = self.task.evaluator()
        self._flat = FlatParams(self.job.params, space.params)

    def __call__(self, values: np.ndarray, keys: np.ndarray) -> float:
        """At natural-scale `values`, laid out as by `space.flatten`, with uint64 `keys` `[1]` or `[T]`."""
        totals, stopped = self.evaluate(self._flat.with_values(values), self._run_keys(keys))
        return self._total(totals, stopped, values, keys)

    def near(self, values: np.ndarray, axes: Iterable[tuple[np.ndarray, np.ndarray]]) -> "Likelihood":
        """For a filter that looks ahead: the same function, steadiest at `values` and between the `axes`' ends."""
        keys = self.job.keys[0]
        task: Any = self._at(values, keys)
        twin = copy.copy(self)
        twin.evaluate = task.evaluator(
            [(self._at(ahead, keys).job, self._at(behind, keys).job) for ahead, behind in axes]
        )
        return twin

    def _at(self, values: np.ndarray, keys: np.ndarray) -> Task:
        return self.task.at(self.space.unflatten(torch.tensor(values)[None]), self._run_keys(keys))

    def with_score(self, scorer: Any, values: np.ndarray, keys: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and a `gradients.score.Scorer`'s estimate of its gradient in `values`, from one run."""
        outcome, scores = scorer(self._at(values, keys).standalone())
        totals = outcome.log_likelihood.numpy(force=True)
        stopped = outcome.stopped.numpy(force=True)
        score = np.concatenate([scores[name].numpy(force=True).sum(0).ravel() for name in self.space.params])
        return self._total(totals, stopped, values, keys), score

    def _run_keys(self, keys: np.ndarray) -> np.ndarray:
        return keys + np.arange(self.job.runs, dtype=np.uint64)[:, None] * _BETWEEN_RUNS

    def _total(self, totals: np.ndarray, stopped: np.ndarray, values: np.ndarray, keys: np.ndarray) -> float:
        if math.isnan(total := float(totals.sum())):
            run = int(np.isnan(totals).argmax())
            self._at(values, keys).raise_nan(run, int(stopped[run]))
        return total
