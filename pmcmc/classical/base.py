"""What the classical samplers share: they alternate between a path and the parameters given it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from pmcmc.chains.chain import Draw, State
from pmcmc.classical import sweeps
from pmcmc.classical.parameters import Conjugate, Sums, log_complete
from pmcmc.classical.sweeps import Dynamics
from pmcmc.moves.metropolis import Metropolis, dispersed
from pmcmc.targets.prior import Prior
from torchsmc.batching.batch import make_batch
from torchsmc.batching.space import ParameterSpace
from torchsmc.definition import refuse_diffuse
from torchsmc.errors import ModelError
from torchsmc.model import Model
from torchsmc.support.host import in_float64
from torchsmc.support.tensors import wide_dtype


def check_model(sampler: str, model: Any, known: Sequence[type[Model]]) -> None:
    """Refuse all but the `known` models. A subclass could have other equations, which the sweeps would ignore."""
    names = " or ".join(f"torchsmc.models.{kind.__name__}()" for kind in known)
    if not isinstance(model, Model):
        raise TypeError(f"{sampler} takes a model, {names}, not a {type(model).__name__}.")
    if type(model) not in known:
        raise ModelError(
            f"{sampler} is written for {names}, not for {type(model).__name__}. ParticleGibbs and PMMH take any model."
        )


class PathKernel:
    """A subclass moves the paths. They and the data `y` are float64 `[series, T + 1]`; y's first column is NaN."""

    def __init__(self, model: Model, y: Any, inputs: Any, warmup: int) -> None:
        with torch.no_grad():
            batch = make_batch(model, y, None, inputs, dtype=wide_dtype(model.device))
        refuse_diffuse(model, {}, "a classical sampler")
        self.shape = batch.shape
        observed = in_float64(batch.rows.y).expand(batch.runs, -1).numpy()
        self.y = np.pad(observed, ((0, 0), (1, 0)), constant_values=np.nan)
        self.counts = observed.size, int(np.isfinite(observed).sum())
        self.space = ParameterSpace(model)
        self.values = _scalars(model, self.space, batch.params)
        self.prior = Prior(self.space)
        self.conjugate = Conjugate.read(self.space)
        self.metropolis = Metropolis(self.prior, np.arange(self.space.size), warmup)

    def first_paths(self, x: np.ndarray, values: dict[str, float], generator: np.random.Generator) -> None:
        """Fill `x` with plausible paths."""
        raise NotImplementedError

    def move_paths(self, x: np.ndarray, values: dict[str, float], generator: np.random.Generator) -> Draw:
        """Update `x` given the parameters, and return any statistics."""
        raise NotImplementedError

    def start(self, generator: np.random.Generator) -> State:
        """Dispersed parameters, and paths that suit them."""
        position = dispersed(self.prior, generator)
        x = np.zeros_like(self.y)
        state: State = {"x": x, "values": self._named(self.prior(position)[1])}
        self.first_paths(x, state["values"], generator)
        return state if self.conjugate else state | {"position": position, "tuning": self.metropolis.start(position)}

    def step(self, state: State, iteration: int, generator: np.random.Generator) -> Draw:
        """The paths, then the parameters."""
        x = state["x"]
        stats = self.move_paths(x, state["values"], generator)
        sums = Sums._make((*sweeps.path_sums(x, self.y), *self.counts))
        if self.conjugate:
            self.conjugate.update(state["values"], sums, generator)
        else:
            starts = x[:, 0].tolist()
            state["position"] = self.metropolis.move(
                lambda flat: log_complete(self._named(flat), sums, starts),
                state["position"],
                state["tuning"],
                iteration,
                generator,
            )
            state["values"] = self._named(self.prior(state["position"])[1])
        return {"values": [state["values"][name] for name in self.space.params], **stats}

    def path(self, state: State) -> list[np.ndarray]:
        """The states that the observations see."""
        return [state["x"][:, 1:].reshape(*self.shape, self.y.shape[1] - 1)]

    def _named(self, flat: np.ndarray) -> dict[str, float]:
        return self.values | dict(zip(self.space.params, flat.tolist(), strict=True))


def draw_paths(
    x: np.ndarray, dynamics: Dynamics, shift: np.ndarray, precision: np.ndarray, generator: np.random.Generator
) -> None:
    """Draw each whole path under Gaussian observations."""
    for i, z in enumerate(generator.standard_normal(x.shape)):
        sweeps.ffbs(x[i], 0, len(z), dynamics, shift[i], precision[i], z)


def _scalars(model: Model, space: ParameterSpace, params: dict[str, torch.Tensor]) -> dict[str, float]:
    name = type(model).__name__
    if larger := [key for key, value in params.items() if value.ndim > 1]:
        raise ModelError(f"The classical samplers need scalar parameters, and {name}'s {larger[0]} is not one.")
    values = {key: value.item() for key, value in params.items()}
    for key in ("tau2", "sigma2", *(["c0"] if "m0" in space.params else [])):
        if values.get(key) == 0:
            raise ModelError(f"A Gibbs sampler cannot move when {name}'s {key} is zero. Use PMMH.")
    if abs(values.get("phi", 0)) >= 1:
        raise ModelError(f"{name} has no stationary law to start from. Keep phi strictly between -1 and 1.")
    return values
