"""`fit`: maximum likelihood and maximum a posteriori estimates."""

import itertools
import math
import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsmc.batching.space import ParameterSpace, entry_labels
from torchsmc.definition import slots
from torchsmc.errors import ModelError, check_count, warn
from torchsmc.filters.base import Filter, check_filter
from torchsmc.filters.exact.kalman import KalmanFilter
from torchsmc.fitting import descent, newton
from torchsmc.fitting.objective import Objective, consistent_estimator
from torchsmc.model import Model
from torchsmc.support import seeds
from torchsmc.support.progress import progress_bar

if TYPE_CHECKING:
    import pandas as pd

_FINAL_RUNS = 16


@dataclass(kw_only=True)
class FitResult:
    """Estimates of the free `Param`s. Tensors are float64, on the natural scale and on the CPU."""

    params: dict[str, Tensor]
    standard_errors: dict[str, Tensor]
    """From the observed information, by the delta method. NaN where the objective is flat, or beside a network."""
    covariance: Tensor = field(repr=False)
    """Of the entries, in the order of `summary()`."""
    log_likelihood: float
    """At the estimates and without the prior; for a particle filter, the log of the mean of 16 runs."""
    converged: bool
    particles: int
    """How many the last iteration used."""
    history: "pd.DataFrame" = field(repr=False)
    """A row for each iteration: the objective, and the parameters that it moved to."""

    def summary(self) -> "pd.DataFrame":
        """The estimate and standard error of each entry."""
        import pandas as pd

        columns = {"estimate": _entries(self.params), "standard_error": _entries(self.standard_errors)}
        return pd.DataFrame(columns, dtype=float)


def fit(
    filter: Filter,
    y: Any,
    *,
    inputs: Any = None,
    prior: bool = False,
    seed: int | None = None,
    tolerance: float | None = None,
    max_iterations: int = 100,
    progress: bool = True,
) -> FitResult:
    """Maximise the likelihood of `y`, starting from the model's values, and leave the estimates in the model.

    It moves every parameter that requires a gradient. A batch of series shares them. Whatever the filter's `gradient`,
    it uses a consistent one, and more particles if the filter's own are too noisy.

    Args:
        prior: maximise the posterior density of the natural-scale values instead.
        tolerance: how many nats short of the maximum to stop: 0.05 with particles and 1e-8 without, or 1e-3 for a
            network under an exact filter.
        max_iterations: stop after so many, with a warning.
    """
    import pandas as pd

    check_filter("fit", filter)
    check_count("max_iterations", max_iterations)
    if tolerance is not None and not (isinstance(tolerance, numbers.Real) and float(tolerance) > 0):
        raise ValueError(f"tolerance must be a positive number of nats, not {tolerance!r}.")
    model = filter.model
    seed = seeds.resolve(seed)
    rows = []
    names = [name for name, slot in slots(model).items() if slot.stored.requires_grad]
    if prior and all(model.declared_params()[name].prior is None for name in names):
        raise ModelError(f"prior=True, but no free parameter of {type(model).__name__} has a prior.")
    _check_start(filter, y, inputs, seed)
    method = _Descent if _has_weights(filter, names, y, inputs) else _Newton
    with _restored_on_error(model), progress_bar(desc="fit", unit=" iterations", shown=progress) as bar:
        search = method(filter, names, y, inputs, prior, seed)
        for value, converged in itertools.islice(search.iterate(tolerance), max_iterations):  # noqa: B007
            rows.append({"objective": value, **_entries(search.values())})
            bar.set_postfix(objective=f"{value:.2f}", refresh=False)
            bar.update()
        params = search.values()
        covariance = search.covariance()
        model.set_params(params)
    if not converged:
        warn(
            f"fit has not converged after {len(rows)} iterations. Call it again to carry on, and look in .history "
            "for a parameter that drifts because the data do not identify it."
        )
    _check_first_observation(filter, y, inputs)
    errors = covariance.diagonal().sqrt().split([value.numel() for value in params.values()]) if params else ()
    return FitResult(
        params=params,
        standard_errors={name: part.view(params[name].shape) for name, part in zip(params, errors, strict=True)},
        covariance=covariance,
        log_likelihood=_final_log_likelihood(filter, y, inputs, search.particles, seeds.derive(seed, 0)),
        converged=converged,
        particles=search.particles,
        history=pd.DataFrame(rows).rename_axis("iteration"),
    )


@torch.no_grad()
def _check_first_observation(filter: Filter, y: Any, inputs: Any) -> None:
    """A law of x_0 that misses the data inflates the variances, and the fit still looks converged."""
    if isinstance(filter, KalmanFilter) and (batch := filter.bind(y, inputs=inputs).batch).steps:
        first = filter.pit(y, inputs=inputs).select(len(batch.shape), 0)
        if ((first - 0.5).abs() > 0.5 - 3e-7).any():
            warn(
                "The first observation is over five standard deviations from what the law of x_0 predicts, which "
                "distorts the estimates. Centre or widen that law: in a built-in model, pass m0= or c0=1e7."
            )


class _Newton:
    def __init__(self, filter: Filter, names: list[str], y: Any, inputs: Any, prior: bool, seed: int) -> None:
        if not names:
            name = type(filter.model).__name__
            raise ModelError(f"{name} has no parameter for fit to move. Declare one as Param(value).")
        self.objective = Objective(filter, names, y, inputs, prior, seed)
        self.particles = filter.particles

    def iterate(self, tolerance: float | None) -> descent.Progress:
        for iterate in newton.maximise(self.objective, tolerance or (0.05 if self.objective.random else 1e-8)):
            self.last = iterate
            self.particles = self.objective.particles
            yield iterate.value, iterate.converged

    def values(self) -> dict[str, Tensor]:
        return self.objective.space.constrain(self.last.position)

    def covariance(self) -> Tensor:
        space = self.objective.space
        flat = self.last.flat
        slopes = torch.autograd.functional.jacobian(lambda at: space.flatten(space.constrain(at)), self.last.position)
        axes = slopes @ self.last.axes
        unknown = newton.undetermined(axes, flat)
        return (axes[:, ~flat] @ axes[:, ~flat].T).masked_fill(unknown | unknown[:, None], math.nan)


class _Descent:
    def __init__(self, filter: Filter, names: list[str], y: Any, inputs: Any, prior: bool, seed: int) -> None:
        self.model = filter.model
        self.names = names
        self.particles = filter.particles
        self.seed = seed
        self.random = not filter.is_exact
        with torch.enable_grad():
            job = filter.bind(y, inputs=inputs).job
        filter = descent.differentiable(filter, consistent_estimator(job)[0] if self.random else None)
        space = ParameterSpace(self.model, names) if prior else None

        def objective(seed: int) -> Tensor:
            total = filter.log_likelihood(y, inputs=inputs, seed=seed).sum()
            if space is None:
                return total
            return total + space.log_prior(space.unconstrain(self.model.param_values(total.dtype)), jacobian=False)

        self.objective = torch.enable_grad()(objective)

    def iterate(self, tolerance: float | None) -> descent.Progress:
        weights = [weight for weight in self.model.parameters() if weight.requires_grad]
        gradients = [weight.grad for weight in weights]
        if self.random:
            steps = descent.by_adam(self.objective, weights, tolerance or 0.05, self.seed)
        else:
            steps = descent.by_lbfgs(self.objective, weights, tolerance or 1e-3)
        for value, converged in steps:
            for weight, gradient in zip(weights, gradients, strict=True):  # the user's own are left as they were
                weight.grad = gradient
            yield value, converged
            if converged:
                return

    def values(self) -> dict[str, Tensor]:
        values = self.model.param_values(torch.float64)
        return {name: values[name].detach().cpu().clone() for name in self.names}

    def covariance(self) -> Tensor:
        size = len(_entries(self.values()))
        return torch.full((size, size), math.nan, dtype=torch.float64)


def _entries(values: dict[str, Tensor]) -> dict[str, float]:
    return {
        label: entry
        for name, value in values.items()
        for label, entry in zip(entry_labels(name, value.shape), value.flatten().tolist(), strict=True)
    }


@torch.no_grad()
def _check_start(filter: Filter, y: Any, inputs: Any, seed: int) -> None:
    task = filter.bind(y, inputs=inputs, seed=seed)
    if task.batch.rows.y.isnan().all():
        raise ValueError("y has no observations to fit.")
    if not task.run().log_likelihood.isfinite().all():
        raise ModelError("The likelihood is zero at the model's present values. Start fit from better ones.")


@torch.enable_grad()
def _has_weights(filter: Filter, names: list[str], y: Any, inputs: Any) -> bool:
    """Whether the likelihood depends on trainable tensors besides the `Param`s. A proposal's weights do not count."""
    if sum(weight.requires_grad for weight in filter.model.parameters()) == len(names):
        return False
    if filter.is_exact:
        return True
    found = consistent_estimator(filter.bind(y, inputs=inputs).job)[1]
    return found.reads_weights or found.against_score is not None


@torch.no_grad()
def _final_log_likelihood(filter: Filter, y: Any, inputs: Any, particles: int, seed: int) -> float:
    runs = 1 if filter.is_exact else _FINAL_RUNS
    task = filter.bind(y, inputs=inputs, replicates=runs, seed=seed).with_job(particles=particles)
    estimates = task.run().log_likelihood.reshape(task.batch.shape)
    return float((estimates.logsumexp(0) - math.log(runs)).sum())


@contextmanager
def _restored_on_error(model: Model) -> Iterator[None]:
    before = [weight.detach().clone() for weight in model.parameters()]
    try:
        yield
    except Exception:
        with torch.no_grad():
            for weight, value in zip(model.parameters(), before, strict=True):
                weight.copy_(value)
        raise
