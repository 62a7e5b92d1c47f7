"""Exact Poisson and binomial draws, at a cost that does not grow with the count.

Both invert the distribution function. A small mean is searched from zero. For a larger one, the Cornish-Fisher
expansion gives the quantile of a normal number with a known bound on its error, and only a result that the bound
leaves in doubt is summed term by term (Giles 2016). That takes of the order of sd terms with a chance of the order of
1 / sd^3. A Poisson law is treated as the binomial whose chance is zero.
"""

import math
from typing import NamedTuple

from torchsmc.engines.fused.codegen import maths
from torchsmc.engines.fused.codegen.ir import POINTER, Array, Code, Value, Variable
from torchsmc.engines.fused.codegen.random import Stream, box_muller
from torchsmc.engines.fused.graph import BOOL, F32, F64, I32

_SMALL_MEAN = 6  # from here on the expansion is the quicker
_ERROR = (0.015, 0.015, 0.0, 0.0015)
"""In the square of the normal number, times sd^3: half as much again as the largest error found for any such law."""
_NEGLIGIBLE = 1e-12  # a term's share of the tail probability that is sought
_ROUNDING = {F32: 2.0**-24, F64: 2.0**-53}


class Counting(NamedTuple):
    """A law on 0, 1, 2, ... with p(k + 1) / p(k) = (mean - k chance) / ((1 - chance) (k + 1)), and chance <= 1/2."""

    mean: Value
    chance: Value

    def ratio(self, k: Value) -> Value:
        """p(k + 1) / p(k), or zero beyond the last count."""
        return ((self.mean - k * self.chance) / ((1 - self.chance) * (k + 1))).at_least(0)


def poisson(stream: Stream, rate: Value) -> Value:
    """A Poisson count, or NaN if there is none."""
    valid = (rate >= 0) & (rate < math.inf)
    law = Counting(valid.where(rate, 0), rate.code.constant(0, rate.kind, rate.width))
    return valid.where(_draw(stream, law, None), math.nan)


def binomial(stream: Stream, trials: Value, chance: Value) -> Value:
    """A binomial count, or NaN if there is none."""
    valid = (trials >= 0) & (trials < math.inf) & (chance >= 0) & (chance <= 1)
    flipped = chance > 0.5
    smaller = valid.where(flipped.where(1 - chance, chance), 0)
    whole = valid.where(trials.intrinsic("floor"), 0)
    count = _draw(stream, Counting(whole * smaller, smaller), whole).at_most(whole)
    return valid.where(flipped.where(trials - count, count), math.nan)


def _draw(stream: Stream, law: Counting, trials: Value | None) -> Value:
    code = law.mean.code
    kind = law.mean.kind
    result = code.variable(0, kind, law.mean.width)
    with code.when((law.mean > 0).any()):
        words = stream.words(kind)
        large = law.mean >= _SMALL_MEAN
        with code.when((~large & (law.mean > 0)).any()):
            log_of_none = -law.mean if trials is None else trials * maths.log1p(-law.chance, maths.log_of_normal)
            result.set(_from_zero(law, large.where(0, log_of_none), _fine_near_zero(*words)))
        with code.when(large.any()):
            tame = law._replace(mean=law.mean.at_least(_SMALL_MEAN))
            result.set(large.where(quantile(tame, box_muller(*words)[0], large), result.get()))
    return result.get()


def _fine_near_zero(first: Value, second: Value) -> Value:
    """A uniform number that resolves the chance of a rare event."""
    kind, bits = (F32, 31) if first.kind == I32 else (F64, 63)
    return ((first >> 1).to(kind) * 2.0**-bits + (second >> 1).to(kind) + 2.0 ** -(bits + 1)) * 2.0**-bits


def _from_zero(law: Counting, log_of_none: Value, uniform: Value) -> Value:
    """The first count above which less than `uniform` is left."""
    code = uniform.code
    kind = uniform.kind
    scale = 1 / (1 - law.chance)
    first = law.mean * scale
    odds = law.chance * scale
    term = Variable(maths.exp_of_moderate(log_of_none))
    left = Variable(-maths.expm1(log_of_none, lambda _: term.get()))
    searching = Variable(left.get() > uniform)
    count = code.variable(0, kind, uniform.width)
    k = code.variable(0, kind)
    with code.loop(lambda: searching.get().any()):
        following = k.get() + 1
        count.set(searching.get().where(following, count.get()))
        term.set(term.get() * ((first - odds * k.get()) * (1 / following)))
        left.set(left.get() - term.get())
        searching.set(searching.get() & (left.get() > uniform) & (term.get() > left.get() * _ROUNDING[kind]))
        k.set(following)
    return count.get()


def quantile(law: Counting, normal: Value, wanted: Value) -> Value:
    """The count at which the distribution function reaches that of the normal number, in the `wanted` lanes."""
    code = normal.code
    mean, chance = law
    variance = mean * (1 - chance)
    over_sd = 1 / variance.intrinsic("sqrt")
    skew = 1 - 2 * chance
    product = chance * (1 - chance)
    square = normal * normal
    terms = (
        skew * (square - 1) * (1 / 6) + 0.5,
        normal * (14 * product - 2 - (1 + 2 * product) * square) * (1 / 72),
        skew * (2 + product) * maths.polynomial(square, (-16 / 1620, 7 / 1620, 3 / 1620)),
    )
    whole = mean.intrinsic("floor")  # kept apart, so that a large mean takes no digits from the rest
    rest = (mean - whole) + variance * over_sd * normal + terms[0] + over_sd * (terms[1] + over_sd * terms[2])
    error = maths.polynomial(square, _ERROR) * over_sd * over_sd * over_sd
    low = (rest - error).intrinsic("floor")
    in_doubt = wanted & low.ne((rest + error).intrinsic("floor"))
    result = Variable((whole + low).at_least(0))
    with code.when(in_doubt.any()):
        result.set(_summed_where(in_doubt, result.get(), law, normal))
    return result.get()


def _summed_where(in_doubt: Value, counts: Value, law: Counting, normal: Value) -> Value:
    code = normal.code
    width = normal.width
    room = Array(code.allocate(f"[{5 * width} x double]"), F64)
    for place, value in enumerate((in_doubt, counts, *law, normal)):
        room[place * width] = value.splat(width)
    with code.range(0, width) as lane, code.when(room[lane] > 0):
        code.call_routine(summed_quantile, (), room + (lane + width), *(room[lane + k * width] for k in (2, 3, 4)))
    return room.load(width, width).to(counts.kind)


def summed_quantile() -> Code:
    """The routine `(out, mean, chance, normal)`, in float64. It needs no gamma function, which would lose digits."""
    code = Code(POINTER, F64, F64, F64)
    out, mean, chance, normal = code.arguments
    law = Counting(mean, chance)
    tail = code.call("erfc", [abs(normal) * math.sqrt(0.5)], F64) * 0.5
    outwards = (normal < 0).where(code.constant(-1, F64), 1)
    k = Variable(mean.intrinsic("floor"))
    term = code.variable(1, F64)
    total = code.variable(1, F64)

    def next_term(direction: Value) -> Value:
        """Beyond either end it is zero."""
        below = (k.get() > 0).where(1 / law.ratio(k.get() - 1), 0)
        return term.get() * (direction > 0).where(law.ratio(k.get()), below)

    for direction, least in ((-outwards, _NEGLIGIBLE), (outwards, _NEGLIGIBLE * tail)):
        k.set(mean.intrinsic("floor"))
        term.set(1)
        with code.loop(lambda: code.constant(True, BOOL)) as end_if:
            following = next_term(direction)
            end_if(~(following > least))
            term.set(following)
            total.set(total.get() + following)
            k.set(k.get() + direction)
    passed = Variable(term.get())
    with code.loop(lambda: (passed.get() < tail * total.get()) & (term.get() > 0)):
        term.set(next_term(-outwards))
        passed.set(passed.get() + term.get())
        k.set(k.get() - outwards)
    Array(out, F64)[0] = k.get()
    return code
