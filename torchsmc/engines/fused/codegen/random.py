"""Random numbers for kernels.

Threefry-2x32-20 (Salmon, Moraes, Dror and Shaw 2011) is a keyed function of a counter and has no state. A key
names a run and a step, and the counter a particle and a draw, so no number depends on how the work is split between
threads. For a whole block of particles it only seeds xoshiro (Blackman and Vigna 2021), at a quarter of the cost.
"""

import math
from dataclasses import dataclass

from torchsmc.engines.fused.codegen import maths, processor
from torchsmc.engines.fused.codegen.ir import BYTES, POINTER, Array, Code, Value, Variable
from torchsmc.engines.fused.codegen.weights import LANES
from torchsmc.engines.fused.graph import F32, F64, I32, I64

BATCH = 4 * LANES
"""`fill` writes this many numbers at a time: enough independent work to hide the generator's latency."""
# A graph's draws count up from 1.
RESAMPLING_SLOT = 2**20 - 1
PARTNER_SLOT = 2**20 - 2
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_SLOTS = 2**20  # above a slot's own bits, the counter tells apart the words and attempts of one draw


def threefry(key: Value, first: Value, second: Value) -> tuple[Value, Value]:
    """Two 32-bit words from a 64-bit key and two 32-bit counters."""
    keys = [key.to(I32), (key >> 32).to(I32)]
    keys.append(keys[0] ^ keys[1] ^ 0x1BD11BDA)
    a = first + keys[0]
    b = second + keys[1]
    for turn in range(20):
        a = a + b
        b = _rotated(b, _ROTATIONS[turn % 8]) ^ a
        if turn % 4 == 3:
            injection = turn // 4 + 1
            a = a + keys[injection % 3]
            b = b + (keys[(injection + 1) % 3] + injection)
    return a, b


def xoshiro(state: list[Variable]) -> Value:
    """The next word of xoshiro128++ or xoshiro256++, whichever has words as wide as the four of `state`."""
    a, b, c, d = (word.get() for word in state)
    scramble, shift, rotation = (7, 9, 11) if a.kind == I32 else (23, 17, 45)
    c = c ^ a
    d_b = d ^ b
    for word, value in zip(state, (a ^ d_b, b ^ c, c ^ (b << shift), _rotated(d_b, rotation)), strict=True):
        word.set(value)
    return _rotated(a + d, scramble) + a


def _rotated(word: Value, distance: int) -> Value:
    return word.intrinsic("fshl", word, distance)


@dataclass
class Stream:
    """The numbers of one draw, for a vector of particles."""

    key: Value
    lanes: Value
    slot: Value

    def part(self, index: Value | int) -> "Stream":
        """An independent stream for a further number within the same draw."""
        return Stream(self.key, self.lanes, self.slot + index * (2 * _SLOTS))

    def words(self, kind: str) -> tuple[Value, Value]:
        """Two random integers as wide as `kind`."""
        low = threefry(self.key, self.lanes, self.slot)
        if kind == F32:
            return low
        high = threefry(self.key, self.lanes, self.slot + _SLOTS)
        first, second = (a.to(I64, unsigned=True) | (b.to(I64) << 32) for a, b in zip(low, high, strict=True))
        return first, second

    def uniforms(self, kind: str) -> tuple[Value, Value]:
        """Two numbers strictly between 0 and 1."""
        first, second = self.words(kind)
        return _open_unit(first), _open_unit(second)

    def normals(self, kind: str) -> tuple[Value, Value]:
        """Two standard normal numbers."""
        return box_muller(*self.words(kind))


def _open_unit(word: Value) -> Value:
    kind, spare, bits = (F32, 9, 23) if word.kind == I32 else (F64, 12, 52)
    return ((word >> spare) | word.code.constant(1, kind).bits()).bits() - (1 - 2.0 ** -(bits + 1))


def box_muller(first: Value, second: Value) -> tuple[Value, Value]:
    """Two normal numbers. The angle covers half the circle, and the radius takes its sign from a spare bit."""
    if first.kind == I32:  # 31 bits of the radius reach 6.66 standard deviations
        uniform = (first >> 1).to(F32) * 2.0**-31 + 2.0**-32
        angle = second.to(F32) * (math.pi * 2.0**-32)
    else:
        uniform = _open_unit(first)
        angle = (_open_unit(second) - 0.5) * math.pi
    radius = maths.log_of_normal(uniform, times=-2).intrinsic("sqrt")
    radius = (radius.bits() ^ (first << (8 * BYTES[first.kind] - 1))).bits()
    sine, cosine = maths.sine_cosine(angle)
    return radius * sine, radius * cosine


def fill(law: str, kind: str) -> Code:
    """The routine `(out, key, slot, start, count)`: numbers for the particles from `start`.

    It may write up to a whole number of batches. A particle's number does not depend on `count`.
    """
    code = Code(POINTER, I64, I32, I64, I64)
    pointer, key, slot, start, count = code.arguments
    out = Array(pointer, kind)
    stream = Stream(key, code.lanes(start.to(I32), LANES), slot)
    state = [Variable(word) for part in (0, 1) for word in stream.part(part).words(kind)]
    half = BATCH // 2

    def numbers(first: Value, second: Value) -> tuple[Value, Value]:
        return box_muller(first, second) if law == "normal" else (_open_unit(first), _open_unit(second))

    def next_batch() -> list[Value]:
        return [xoshiro(state).shuffle(xoshiro(state), range(half)) for _ in range(2)]

    for size in code.sizes(count, (LANES, half)):
        out[0] = numbers(*(words.pieces(size)[0] for words in next_batch()))[0]
    if law == "normal" and not processor.has_avx512():  # the state alone takes half of AVX2's registers
        words = Array(pointer, state[0].kind)
        with code.range(0, count, BATCH) as i:
            words[i], words[i + half] = next_batch()
        with code.range(0, count, BATCH) as i:
            out[i], out[i + half] = numbers(words.load(i, half), words.load(i + half, half))
    else:
        with code.range(0, count, BATCH) as i:
            out[i], out[i + half] = numbers(*next_batch())
    return code


def gamma(stream: Stream, shape: Value, normal: Value, uniform: Value) -> Value:
    """A gamma number of unit scale, by the rejection method of Marsaglia and Tsang (2000).

    The first attempt uses the numbers given, and a bound that usually accepts it without a logarithm.
    """
    code = shape.code
    kind = shape.kind
    valid = (shape > 0) & (shape < math.inf)
    boosted = shape < 1
    d = boosted.where(shape + 1, shape) - 1 / 3
    c = 1 / (d * 9).intrinsic("sqrt")
    e = Variable(c * normal)
    u = Variable(uniform)
    attempt = code.variable(1, I32)
    square = e.get() * e.get()
    room = e.get().at_most(0) + 1
    waiting = Variable(valid & ~((1 - uniform) * room > d * 0.75 * square * square))
    with code.loop(lambda: waiting.get().any()):
        x = e.get()
        bound = d * 3 * (maths.log1p(x) - x * (1 + x * (x * (1 / 3) - 0.5)))
        waiting.set(waiting.get() & ~((x > -1) & (maths.log_of_normal(u.get()) < bound)))
        with code.when(waiting.get().any()):
            e.set(waiting.get().where(c * stream.part(attempt.get()).normals(kind)[0], x))
            u.set(stream.part(attempt.get() + 1).uniforms(kind)[0])
            attempt.set(attempt.get() + 2)
    root = e.get() + 1
    result = Variable(valid.where(d * root * root * root, math.nan))
    with code.when(boosted.any()):
        factor = maths.exp(maths.log_of_normal(stream.uniforms(kind)[0]) / shape)
        result.set(boosted.where(result.get() * factor, result.get()))
    return result.get().at_least(2.0**-126 if kind == F32 else 2.0**-1022)
