"""Notices a model that float32 cannot compute, by taking a few steps in float64 too.

The shadow is handed the same random numbers, so the two differ by rounding alone. What counts is the effect on the
things that are random: the mean of a count that is drawn, in its standard deviations, and the observation's log
density. A state that is large but whose last digits matter to neither passes.
"""

import contextlib
import functools
import math
import weakref
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc import laws
from torchsmc.batching.calls import initial_law, observation_law
from torchsmc.batching.probe import Layout
from torchsmc.batching.traits import Traits
from torchsmc.definition import Definition
from torchsmc.errors import warn
from torchsmc.support import seeds, substeps
from torchsmc.support.dispatch import LightDispatchMode, is_random
from torchsmc.support.promotion import Promoting
from torchsmc.support.tensors import cast_floats, has_values, wide_dtype
from torchsmc.support.transforms import under_func
from torchsmc.support.trees import Tree, leaves, tree_map

_PARTICLES = 15
_STEPS = 3  # from each end of the series; over many more, a chaotic model would part from its shadow
_TOLERANCE = 0.5  # nats in the whole log-likelihood, if the steps err independently
_LOW = 0.15  # a quantile of the errors
_LOW_TO_USUAL = 10.0  # the root mean square over that quantile, for a uniform rounding error times a normal slope
_COLUMNS = 32  # a wider input, such as an image, counts by its largest entry
_LEAST_STEPS = 100  # a short call may be one of many
_WHOLE_NUMBERS = 2.0**24  # beyond this, float32 skips some
_MOMENTS: dict[str, Callable[..., tuple[Tensor, Tensor]]] = {
    "poisson": lambda rate: (rate, rate),
    "binomial": lambda count, chance: (count * chance, count * chance * (1 - chance)),
    "bernoulli": lambda chance: (chance, chance * (1 - chance)),
}
_findings: "weakref.WeakKeyDictionary[Traits, dict[Hashable, _Loss | None]]" = weakref.WeakKeyDictionary()


class _Loss(NamedTuple):
    size: float
    """In one step, in nats or standard deviations."""
    method: str


class Setting(NamedTuple):
    """What a call shows its model, for one run."""

    params: Mapping[str, Tensor]
    """`[runs or 1, ...]`, of which the first counts."""
    inputs: Tree
    """`[T, ...]`, with all the digits that the caller gave."""
    first: int

    @property
    def steps(self) -> int:
        """T."""
        return len(leaves(self.inputs)[0])


def check(model: Definition, layout: Layout, setting: Setting) -> None:
    """Warn if rounding would show in the likelihood. The answer is kept while all values keep their sizes."""
    steps = setting.steps
    if not steps or not has_values(leaves(setting.inputs)[0]) or wide_dtype(model.device) != torch.float64:
        return
    if under_func() or layout.traits.diffuse:  # no path can be drawn from that start, and its filter is float64
        return
    known = _findings.setdefault(layout.traits, {})
    key = _sizes(setting)
    if key not in known:
        known[key] = _worst_loss(model, layout, setting)
    loss = known[key]
    if loss is not None and loss.size * math.sqrt(max(steps, _LEAST_STEPS)) > _TOLERANCE:
        warn(
            f"{type(model).__name__} loses digits in float32 that matter: the same steps in float64 give another "
            f"{loss.method}. Call model.double(). The usual causes are large counts or levels, 1 - exp(-tiny), "
            "which -expm1(-tiny) avoids, and time stamps as inputs."
        )


def _sizes(setting: Setting) -> Hashable:
    """The order of magnitude, in powers of eight, of the parameters, of the last inputs and of the time."""
    last = (leaf[-1:] for leaf in leaves(setting.inputs) if leaf.is_floating_point())
    tensors = [*setting.params.values(), *(row.abs().amax()[None] if row.numel() > _COLUMNS else row for row in last)]
    values = np.concatenate([tensor.numpy(force=True)[:1].ravel() for tensor in tensors] or [[]])
    return (np.frexp(values)[1] // 3).tobytes(), (setting.first + setting.steps).bit_length() // 3


@torch.no_grad()
def _worst_loss(model: Definition, layout: Layout, setting: Setting) -> _Loss | None:
    steps = setting.steps
    losses: list[_Loss] = []
    # The shadow is only a guard: a model that cannot run in it is left to the filter, which says what is wrong.
    with (
        layout.aside(on_examples=True),
        seeds.seeded(0, model.device),
        laws.unvalidated(),
        laws.GuardedBinomials(),
        substeps.in_brief(),
        contextlib.suppress(Exception),
    ):
        for start in sorted({0, max(steps - _STEPS, 0)}):
            losses += _losses(model, layout, setting, range(start, min(start + _STEPS, steps)))
    return max(losses, default=None)


def _losses(model: Definition, layout: Layout, setting: Setting, places: range) -> Iterator[_Loss]:
    """Step from x_0 in both precisions, and compare."""
    lead = (1, _PARTICLES)
    params = {name: value.detach()[:1, None] for name, value in setting.params.items()}
    y = torch.full(lead + layout.observation, math.nan, dtype=torch.float64, device=model.device)
    x = wide_x = None

    for place in places:
        t = torch.full((1, 1), setting.first + place, device=model.device)
        row = tree_map(lambda leaf, place=place: leaf[place].detach()[None, None], setting.inputs)
        step = layout.step_after(y.float(), t, cast_floats(row, torch.float32))
        if x is None:
            with model.using(params):
                x = laws.draw(initial_law(model, step), layout.states(lead))
            wide_x = cast_floats(x, torch.float64)
        with model.using(params), _Recording() as recording:
            x = laws.draw(model.transition(x, step), x)
            law = observation_law(model, x, step)
        with model.using(cast_floats(params, torch.float64)), Promoting():
            with _Replaying(recording.draws) as replay:
                step = layout.step_after(y, t, tree_map(functools.partial(_with_lost_digits, place=place), row))
                wide_x = laws.draw(model.transition(wide_x, step), wide_x)
                wide_law = observation_law(model, wide_x, step)
            if layout.can_be_drawn:
                y = laws.draw(wide_law, y)
                exact = laws.log_observed(wide_law, y, len(lead))

        yield from (_Loss(_typical(errors, 0.75), "transition") for errors in replay.errors)
        if not layout.can_be_drawn:
            continue
        errors = (laws.log_observed(law, y.float(), len(lead)) - exact).abs()
        errors = errors.nan_to_num(math.inf, math.inf).where(exact.isfinite(), 0.0)
        # Under a vague start most particles stand where no data would leave them, so nearly all must be affected.
        yield _Loss(_LOW_TO_USUAL * _typical(errors, _LOW), "observation")


def _with_lost_digits(row: Tensor, place: int) -> Tensor:
    """A large input that float32 holds exactly may have been rounded before, so take numbers that round to it."""
    if not row.is_floating_point():
        return row
    wide = row.double()
    rounded = (wide.abs() > _WHOLE_NUMBERS) & (wide == row.float())
    uneven = (torch.arange(row.numel()).to(wide).view_as(row) * 2 + place * 3).cos()
    return torch.where(rounded, wide * (1 + 0.49 * uneven / _WHOLE_NUMBERS), wide)


def _typical(errors: Tensor, level: float) -> float:
    """A quantile over the particles, of each one's greatest error."""
    if errors.shape[:2] == (1, _PARTICLES):
        errors = errors.reshape(_PARTICLES, -1).amax(-1)
    return float(errors.flatten().double().quantile(level, interpolation="lower"))


class _Draw(NamedTuple):
    name: str
    moments: tuple[Tensor, Tensor] | None
    """Of a count."""
    result: list[Tensor]


def _watched_draw(func: Any, args: Any, kwargs: Any) -> tuple[Any, _Draw]:
    name = func.overloadpacket.__name__
    moments = None
    if name in _MOMENTS and str(func).endswith(".default"):
        moments = _MOMENTS[name](*(arg.double() for arg in args if isinstance(arg, Tensor)))
    result = func(*args, **(kwargs or {}))
    return result, _Draw(name, moments, [leaf.clone() for leaf in leaves(result)])


class _Recording(LightDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.draws: list[_Draw] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not is_random(func):
            return func(*args, **(kwargs or {}))
        result, draw = _watched_draw(func, args, kwargs)
        self.draws.append(draw)
        return result


class _Replaying(LightDispatchMode):
    """Gives each random operation the result that it had in float32, and compares what the two were asked for."""

    def __init__(self, draws: list[_Draw]) -> None:
        super().__init__()
        self.draws = iter(draws)
        self.errors: list[Tensor] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not is_random(func):
            return func(*args, **(kwargs or {}))
        result, draw = _watched_draw(func, args, kwargs)
        recorded = next(self.draws, None)
        if recorded is None or recorded.name != draw.name:
            raise RuntimeError("The two precisions draw in different ways.")
        for leaf, value in zip(leaves(result), recorded.result, strict=True):
            leaf.copy_(value)
        if draw.moments is not None and recorded.moments is not None:
            mean, variance = draw.moments
            spread = torch.maximum(variance, recorded.moments[1]).sqrt()
            self.errors.append(((recorded.moments[0] - mean).abs() / spread).nan_to_num(0.0, posinf=0.0))
        return result
