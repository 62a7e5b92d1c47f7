"""The parts of a structural model (Harvey 1989). Each is a block of the state, with dynamics of its own."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Part:
    """A block of the state. Its methods read the parameters from the model, and `like` gives constants their type."""

    @property
    def names(self) -> list[str]:
        """Of its entries."""
        raise NotImplementedError

    @property
    def components(self) -> dict[str, list[int]]:
        """By name, the entries whose sum is each of its components. The first component is added to the signal."""
        return {self.names[0]: [0]}

    def matrix(self, model: Any, like: Tensor) -> Tensor:
        """What carries its entries one step on."""
        raise NotImplementedError

    def deviations(self, model: Any) -> list[Tensor | None]:
        """The standard deviation of each entry's noise, if it has any."""
        raise NotImplementedError

    def first_variances(self, model: Any, given: Tensor) -> Tensor:
        """Of its entries in x_0, where the model's `c0` has the `given` ones."""
        return given


@dataclass(frozen=True)
class Trend(Part):
    """A level that is a random walk, and perhaps a slope that is another."""

    has_slope: bool

    @property
    def names(self) -> list[str]:
        """Of its entries."""
        return ["level", "slope"] if self.has_slope else ["level"]

    @property
    def components(self) -> dict[str, list[int]]:
        """Each entry."""
        return {name: [place] for place, name in enumerate(self.names)}

    def matrix(self, model: Any, like: Tensor) -> Tensor:
        """The slope is added to the level."""
        return like.new_tensor([[1.0, 1.0], [0.0, 1.0]] if self.has_slope else [[1.0]])

    def deviations(self, model: Any) -> list[Tensor | None]:
        """One each."""
        return [model.level_sd, model.slope_sd] if self.has_slope else [model.level_sd]


@dataclass(frozen=True)
class Seasonal(Part):
    """An effect for each season, which sum to noise over any one period."""

    period: float
    place: int | None
    """Among the model's seasonals, if it has a sequence of them."""

    @property
    def name(self) -> str:
        """Of its component."""
        return "seasonal" if self.place is None else f"seasonal_{self.period:g}"

    @property
    def names(self) -> list[str]:
        """The present effect, and the earlier ones."""
        return [self.name, *(f"{self.name}_lag_{lag}" for lag in range(1, int(self.period) - 1))]

    def matrix(self, model: Any, like: Tensor) -> Tensor:
        """The next effect makes the sum zero, and the others move down."""
        size = len(self.names)
        shifts = [[float(column == row) for column in range(size)] for row in range(size - 1)]
        return like.new_tensor([[-1.0] * size, *shifts])

    def deviations(self, model: Any) -> list[Tensor | None]:
        """Only the present effect has noise."""
        return [self._deviation(model), *[None] * (len(self.names) - 1)]

    def _deviation(self, model: Any) -> Tensor:
        return model.seasonal_sd if self.place is None else model.seasonal_sd[..., self.place]


@dataclass(frozen=True)
class Harmonics(Seasonal):
    """A seasonal that is a sum of waves, each a pair of entries that turns. The period need not be whole."""

    count: int

    @property
    def names(self) -> list[str]:
        """A wave of period two only changes its sign, and needs no second entry."""
        pairs = [f"{self.name}_{wave}{kind}" for wave in range(1, self.count + 1) for kind in ("_cos", "_sin")]
        return pairs[:-1] if 2 * self.count == self.period else pairs

    @property
    def components(self) -> dict[str, list[int]]:
        """The first of each pair."""
        return {self.name: list(range(0, len(self.names), 2))}

    def matrix(self, model: Any, like: Tensor) -> Tensor:
        """A rotation for each wave."""
        turns = []
        for wave in range(1, self.count + 1):
            angle = 2 * math.pi * wave / self.period
            cos = 0.0 if 4 * wave == self.period else math.cos(angle)  # or its rounding would pass for a loading
            turns.append(like.new_tensor([[cos, math.sin(angle)], [-math.sin(angle), cos]]))
        size = len(self.names)
        return block_diagonal(turns)[:size, :size]

    def deviations(self, model: Any) -> list[Tensor | None]:
        """The same for all."""
        return [self._deviation(model)] * len(self.names)


@dataclass(frozen=True)
class Cycle(Part):
    """A damped wave, whose period is a parameter."""

    @property
    def names(self) -> list[str]:
        """The cycle, and what it would be a quarter of a period on."""
        return ["cycle", "cycle_ahead"]

    def matrix(self, model: Any, like: Tensor) -> Tensor:
        """A damped rotation."""
        angle = 2 * math.pi / model.cycle_period
        cos = model.cycle_damping * angle.cos()
        sin = model.cycle_damping * angle.sin()
        return torch.stack([cos, sin, -sin, cos], -1).unflatten(-1, (2, 2))

    def deviations(self, model: Any) -> list[Tensor | None]:
        """The same for both."""
        return [model.cycle_sd] * 2

    def first_variances(self, model: Any, given: Tensor) -> Tensor:
        """The stationary ones, unless the cycle is undamped and has none."""
        damped = model.cycle_damping < 1
        stationary = model.cycle_sd.square() / torch.where(damped, 1 - model.cycle_damping.square(), 1.0)
        return torch.where(damped[..., None], stationary[..., None], given)


def block_diagonal(blocks: list[Tensor]) -> Tensor:
    """Of square matrices whose leading dimensions broadcast."""
    size = sum(block.shape[-1] for block in blocks)
    lead = torch.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    rows = []
    start = 0
    for block in blocks:
        end = start + block.shape[-1]
        rows.append(torch.nn.functional.pad(block, (start, size - end)).expand(*lead, -1, -1))
        start = end
    return torch.cat(rows, -2)
