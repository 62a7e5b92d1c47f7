"""Random numbers for a job that is made of several, so that each part's depend on its own keys alone.

Torch draws a whole tensor from one generator. Here each random function is intercepted, and its result is cut into
equal parts along the first dimension. Uniform, normal and whole numbers are a hash of the part's key and the entry's
place, which takes a few operators for any number of parts. Other laws are drawn by torch, a part at a time.
"""

import functools
import math
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsmc.engines.recipe import Job, Now, Wrapper
from torchsmc.support import seeds
from torchsmc.support.trees import Tree

_SPLITMIX = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))  # shifts and factors (Steele et al. 2014)
_LAST_SHIFT = 31
_DIGITS = {torch.float64: 53, torch.float32: 24, torch.float16: 11, torch.bfloat16: 8}
_HALF_WORD = 2.0**31


class OwnStreams(Wrapper):
    """The recipe of one run of `job`, whose runs are `parts` jobs of equal size, end to end."""

    def __init__(self, job: Job, parts: int) -> None:
        super().__init__(job.recipe)
        self.draws = _Draws(_step_keys(job, parts), job.device)

    @contextmanager
    def given(self, params: Mapping[str, Tensor]) -> Iterator[None]:
        """The engine's own draws, for resampling, are intercepted too."""
        with self.inner.given(params), self.draws:
            yield

    def start(self, now: Now) -> Tree:
        """On the first keys."""
        particles = self.inner.start(now)
        self.draws.next_step()
        return particles

    def move(self, particle: Tree, now: Now) -> tuple[Tree, Tensor]:
        """On numbers that do not depend on whether any run has resampled."""
        self.draws.next_stage("move")
        moved = self.inner.move(particle, now)
        self.draws.next_step()
        return moved


def _step_keys(job: Job, parts: int) -> np.ndarray:
    """uint64 `[T + 2, parts]`: for the start, each step, and what follows the last. A part's first run decides."""
    keys = job.keys[:: job.runs // parts].T
    steps = np.arange(-1, job.steps + 1)
    places = (job.first + 1 + steps).astype(np.uint64)[:, None] * np.uint64(seeds.GOLDEN)
    words = torch.from_numpy((keys[steps.clip(min=0) % len(keys)] + places).view(np.int64))
    return _hashed(words).numpy().view(np.uint64)


def _signed(word: int) -> int:
    return (word + 2**63) % 2**64 - 2**63


@functools.cache
def _constant(word: int) -> Tensor:
    """An operator would otherwise wrap the number in a tensor at every call."""
    return torch.tensor(_signed(word), device="cpu")


def _top_bits(words: Tensor, count: int) -> Tensor:
    return words.bitwise_right_shift(_constant(64 - count)).bitwise_and_(_constant(2**count - 1))


def _hashed(words: Tensor) -> Tensor:
    """The SplitMix64 finaliser on int64, in place."""
    for shift, factor in _SPLITMIX:
        words.bitwise_xor_(_top_bits(words, 64 - shift)).mul_(_constant(factor))
    return words.bitwise_xor_(_top_bits(words, 64 - _LAST_SHIFT))


class _Draws(TorchFunctionMode):
    """A draw is named by its step, its stage, its function, and how often that has been called in the stage."""

    def __init__(self, keys: np.ndarray, device: torch.device) -> None:
        super().__init__()
        self.keys = keys
        self.parts = keys.shape[1]
        self.device = device
        self.keys_on_device = torch.from_numpy(keys.view(np.int64)).to(device)[..., None]
        self.step = 0
        self.stage = "start"
        self.calls = Counter[str]()
        self.counters: dict[tuple[int, int], Tensor] = {}

    def next_step(self) -> None:
        self.step += 1
        self.next_stage("resample")

    def next_stage(self, stage: str) -> None:
        self.stage = stage
        self.calls.clear()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func not in _RANDOM:
            return func(*args, **kwargs) if kwargs else func(*args)
        kwargs = kwargs or {}
        result = func(*args, **kwargs)  # torch checks the arguments, and works out the shape and the type
        if result.ndim == 0 or result.numel() == 0 or len(result) % self.parts:
            return result
        name = func.__name__
        self.calls[name] += 1
        salt = _salt(self.stage, name, self.calls[name])
        if (law := _HASHED.get(func)) is None or result.device != self.keys_on_device.device:
            return result.copy_(self._in_turn(functools.partial(_part, func, args, kwargs, result), salt))
        return result.copy_(law(self._words(result, salt), result, *args, **kwargs))

    def _words(self, like: Tensor, salt: int) -> Tensor:
        """64 random bits for each entry."""
        size = like.numel() // self.parts
        if (salt, size) not in self.counters:
            self.counters[salt, size] = torch.arange(size, device=self.device) * _signed(seeds.GOLDEN) + _signed(salt)
        return _hashed(self.keys_on_device[self.step] + self.counters[salt, size]).view(like.shape)

    def _in_turn(self, draw: Callable[[int, int], Tensor], salt: int) -> Tensor:
        pieces = []
        for part, key in enumerate(self.keys[self.step].tolist()):
            seeds.reseed(key + salt, self.device)
            pieces.append(draw(part, self.parts))
        return torch.cat(pieces)


@functools.cache
def _salt(stage: str, function: str, call: int) -> int:
    return seeds.derive(zlib.crc32(f"{stage} {function}".encode()), call)


def _part(func: Any, args: Any, kwargs: dict[str, Any], whole: Tensor, part: int, parts: int) -> Tensor:
    """One part of `whole`, drawn again from its own part of the arguments."""
    runs = len(whole)
    own = slice(part * runs // parts, (part + 1) * runs // parts)

    def cut(arg: Any) -> Any:
        return arg[own] if isinstance(arg, Tensor) and arg.ndim >= whole.ndim and len(arg) == runs else arg

    drawn = func(*map(cut, args), **{name: cut(arg) for name, arg in kwargs.items()})
    return drawn[own] if len(drawn) == runs else drawn


def _standard_uniform(words: Tensor, like: Tensor, *_: Any, **__: Any) -> Tensor:
    digits = _DIGITS[like.dtype]
    return _top_bits(words, digits).to(like.dtype).mul_(2.0**-digits)


def _standard_normal(words: Tensor, like: Tensor, *_: Any, **__: Any) -> Tensor:
    """By Box and Muller (1958), from the two halves of each word. It reaches 6.6 standard deviations."""
    dtype = torch.promote_types(like.dtype, torch.float32)
    radius = _top_bits(words, 31).to(dtype).add_(0.5).div_(_HALF_WORD).log_().mul_(-2).sqrt_()
    angle = words.to(torch.int32).to(dtype).mul_(math.pi / _HALF_WORD)
    return radius.mul_(angle.cos_())


def _normal(words: Tensor, like: Tensor, mean: Any = 0.0, std: Any = 1.0, *_: Any, **__: Any) -> Tensor:
    return _standard_normal(words, like).mul_(std).add_(mean)


def _normal_in_place(words: Tensor, like: Tensor, _: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    return _normal(words, like, *args, **kwargs) if args or kwargs else _standard_normal(words, like)


def _uniform_in_place(words: Tensor, like: Tensor, _: Tensor, start: float = 0.0, to: float = 1.0, **named: Any) -> Any:
    start = named.get("from", start)
    return _standard_uniform(words, like).mul_(to - start).add_(start)


def _whole_number(words: Tensor, _: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    bounds = [arg for arg in (*args, kwargs.get("low"), kwargs.get("high")) if isinstance(arg, int)]
    low, high = [0, *bounds][-2:]
    return _top_bits(words, 63).remainder_(high - low).add_(low)


_HASHED: dict[Any, Callable[..., Tensor]] = {
    torch.rand: _standard_uniform,
    torch.rand_like: _standard_uniform,
    Tensor.uniform_: _uniform_in_place,
    torch.randn: _standard_normal,
    torch.randn_like: _standard_normal,
    Tensor.normal_: _normal_in_place,
    torch.normal: _normal,
    torch.randint: _whole_number,
}
_RANDOM = {
    *_HASHED,
    *(torch.bernoulli, torch.binomial, torch.multinomial, torch.poisson, torch.randint_like),
    *(torch._standard_gamma, torch._sample_dirichlet),
    *(Tensor.bernoulli, Tensor.multinomial, Tensor.bernoulli_, Tensor.cauchy_, Tensor.exponential_),
    *(Tensor.geometric_, Tensor.log_normal_, Tensor.random_),
}
