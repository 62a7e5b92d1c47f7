"""Looks at an objective by its values alone, so that no search has to take its own gradient's word for a maximum."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Values = Callable[[Tensor], Tensor]
"""An objective at float64 positions `[M, size]`, as `[M]`. Where it breaks down it is `-inf`."""

REPEATS = 8
"""Runs at one position, whose spread shows the noise."""
FINE = (1 / 64, 1 / 16, 1 / 4, 1 / 2, 1, 2, 4, 8, 12, 16, 24, 32)
"""Lengths for exact values. The longest bring back a logarithm that has sunk to where nothing depends on it."""
NOISY = (1 / 4, 1 / 2, 1, 2, 4, 8, 16)
"""For Monte Carlo values, in which a shorter step would be lost."""
FEW = (1 / 64, 1 / 16, 1 / 4, 1)
"""For dear values, along directions that are known to be of order one."""

_SHORTLIST = 3
_SURE = 3  # standard errors
_MOST_RESCALINGS = 8
_MOST_STRETCH = 30.0  # of a length, in one rescaling
_MOST_ENTRIES_APART = 32  # a larger tensor is a network's, and is moved as a whole


def higher_ground(
    values: Values, position: Tensor, directions: Tensor, lengths: Sequence[float], gain: float, random: bool
) -> Tensor | None:
    """A position that is higher by more than `gain`, at one of `lengths` either way along one of `directions`.

    With `random` values the best of many owes much to luck, so the best few must prove themselves in fresh runs.
    """
    steps = (position.new_tensor(lengths)[:, None, None] * torch.cat([directions, -directions])).flatten(0, 1)
    places = torch.cat([position[None], position + steps])
    heights = values(places)
    doubts = torch.zeros_like(heights)
    if random:
        best = heights[1:].topk(min(_SHORTLIST, len(steps))).indices.sort().values
        places = torch.cat([places[:1], places[1:][best]])
        runs = values(places.repeat_interleave(REPEATS, 0)).view(-1, REPEATS)
        heights = runs.mean(1)
        variances = runs.var(1).nan_to_num(0.0) / REPEATS
        doubts = _SURE * (variances + variances[0]).sqrt()
    higher = heights > heights[0] + gain + doubts
    if not higher.any():
        return None
    return places[(higher & (heights >= heights[higher].max() - gain)).int().argmax()]  # the nearest of the highest


def natural_lengths(values: Values, lengths: Tensor) -> Tensor:
    """How far from zero along each axis exact values bend by about one nat, starting from a guess.

    That is a coordinate's own unit, whatever the data's. An axis that never bends keeps its guess.
    """
    size = len(lengths)
    centre = float(values(lengths.new_zeros(1, size)))
    wanted = max(1.0, 1e-6 * abs(centre))  # clear of the rounding of a huge value
    found = lengths.clone()
    unsettled = torch.ones(size, dtype=torch.bool)
    bent = ~unsettled
    for _ in range(_MOST_RESCALINGS):
        steps = found.diag()[unsettled]
        ahead, behind = (values(torch.cat([steps, -steps])) - centre).chunk(2)
        bends = torch.ones_like(found)
        bends[unsettled] = (ahead + behind).abs() / wanted
        bent |= unsettled & (bends > 0.1)
        unsettled = (bends < 0.1) | (bends > 10)
        if not unsettled.any():
            break
        found = torch.where(unsettled, found * bends.rsqrt().clamp(1 / _MOST_STRETCH, _MOST_STRETCH), found)
    return torch.where(bent, found, lengths)


class Weights:
    """Tensors that a search moves in place, and a few directions that stand for all the ways to move them.

    Each entry of a small tensor is a direction. A large tensor has one, which scales it.
    """

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.tensors = list(tensors)
        self.sizes = [tensor.numel() for tensor in tensors]
        self.apart = torch.cat([torch.full((size,), size <= _MOST_ENTRIES_APART) for size in self.sizes])
        """Which entries are directions."""
        begins = torch.cat([torch.arange(size) == 0 for size in self.sizes]) | self.apart
        self.direction_of = begins.cumsum(0) - 1
        self.directions = int(begins.sum())

    def read(self) -> Tensor:
        """Their values end to end, in float64 on the CPU."""
        return flattened(self.tensors)

    @torch.no_grad()
    def write(self, flat: Tensor) -> None:
        """The inverse of `read`."""
        for tensor, part in zip(self.tensors, flat.split(self.sizes), strict=True):
            tensor.copy_(part.view_as(tensor))

    def around(self, objective: Callable[[], float]) -> Values:
        """An objective that reads the tensors, as a function of steps along the directions from where they are."""
        origin = self.read()

        @torch.no_grad()
        def values(steps: Tensor) -> Tensor:
            heights = []
            try:
                for step in steps:
                    self.write(self._moved(origin, step))
                    heights.append(objective())
            finally:
                self.write(origin)
            return origin.new_tensor(heights).nan_to_num(-math.inf, -math.inf, -math.inf)

        return values

    def move_higher(
        self, objective: Callable[[], float], units: Tensor, lengths: Sequence[float], gain: float, random: bool
    ) -> bool:
        """Go to `higher_ground` if there is any, given a unit for each direction. Returns whether there was."""
        step = higher_ground(self.around(objective), torch.zeros_like(units), units.diag(), lengths, gain, random)
        if step is not None:
            self.write(self._moved(self.read(), step))
        return step is not None

    def _moved(self, origin: Tensor, step: Tensor) -> Tensor:
        return origin + step[self.direction_of] * torch.where(self.apart, 1.0, origin)


def flattened(tensors: Sequence[Tensor]) -> Tensor:
    """Tensors end to end, in float64 on the CPU."""
    return torch.cat([tensor.detach().cpu().double().flatten() for tensor in tensors])
