"""A filter's likelihood on fixed data, as a function that samplers can call cheaply."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchsmc import engines
from torchsmc.engines import Job, Keep
from torchsmc.filters import failures
from torchsmc.filters.base import Filter
from torchsmc.space import ParameterSpace


class Likelihood:
    """The log-likelihood of `y` as a function of the parameters of `space`; the others keep their present values.

    A batch of series counts as independent series that share the parameters. Calls are thread-safe.
    `settings` replace fields of the filter's `Job`.
    """

    def __init__(self, filter: Filter, space: ParameterSpace, y: Any, inputs: Any = None, **settings: Any) -> None:
        with torch.no_grad():
            self.batch = filter._batch(y, None, inputs, None)
        self.job = replace(filter._job(self.batch, 0, Keep()), **settings)
        self.space, self.engine = space, filter.engine
        self._evaluate = engines.evaluator(self.job, self.engine)
        self._stored = np.concatenate([value.double().numpy(force=True).ravel() for value in self.job.params.values()])
        sizes = {name: value.numel() for name, value in self.job.params.items()}
        starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
        self._places = np.concatenate([starts[name] + np.arange(sizes[name]) for name in space.params])

    def __call__(self, values: np.ndarray, keys: np.ndarray) -> float:
        """At natural-scale `values`, laid out as by `space.flatten`, with uint64 `keys` `[1]` or `[T]`."""
        flat = self._stored.copy()
        flat[self._places] = values
        totals, stopped = self._evaluate(flat, self._run_keys(keys))
        return self._total(totals, stopped, values, keys)

    def _job_at(self, values: np.ndarray, keys: np.ndarray) -> Job:
        given = self.space.unflatten(torch.tensor(values)[None].to(self.job.device, self.job.dtype))
        return replace(self.job, params={**self.job.params, **given}, keys=self._run_keys(keys))

    def with_score(self, scorer: Any, values: np.ndarray, keys: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and a `gradients.score.Scorer`'s estimate of its gradient in `values`, from one run."""
        outcome, scores = scorer(self._job_at(values, keys))
        totals, stopped = outcome.log_likelihood.numpy(force=True), outcome.stopped.numpy(force=True)
        score = np.concatenate([scores[name].numpy(force=True).sum(0).ravel() for name in self.space.params])
        return self._total(totals, stopped, values, keys), score

    def _run_keys(self, keys: np.ndarray) -> np.ndarray:
        return keys + np.arange(self.job.runs, dtype=np.uint64)[:, None] * np.uint64(0xD1B54A32D192ED03)

    def _total(self, totals: np.ndarray, stopped: np.ndarray, values: np.ndarray, keys: np.ndarray) -> float:
        if math.isnan(total := float(totals.sum())):
            job, run = self._job_at(values, keys), int(np.isnan(totals).argmax())
            engine = engines.lasting(self.engine)
            failures.raise_nan(job, run, int(stopped[run]), replace(self.batch, params=dict(job.params)), engine)
        return total
