"""Elementary and special functions as vector arithmetic, with NaN and infinities as in torch."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torchsmc.engines.fused.codegen import processor
from torchsmc.engines.fused.codegen.ir import BYTES, Array, Value, Variable
from torchsmc.engines.fused.graph import F32, F64, I32, I64


class _Format(NamedTuple):
    fraction_bits: int
    bias: int
    exp_range: tuple[float, float]
    ln2: tuple[float, float]  # split so that the first part times a small integer is exact
    exp: Sequence[float]  # on [-log(2) / 2, log(2) / 2]
    log: Sequence[float]  # 2 atanh(x) / x; this and the next two are polynomials in the square of x
    sine: Sequence[float]  # sin(x) / x, on [-pi / 2, pi / 2]
    cosine: Sequence[float]


_FORMATS = {
    F32: _Format(  # minimax fits, whose errors are at most about one rounding
        23,
        127,
        (-104.0, 89.0),
        (0.693359375, math.log(2) - 0.693359375),
        (1, 1, 0.4999923179, 0.1666711446, 0.04189011328, 0.008312524946),
        (2, 0.6666677638, 0.3997754157, 0.2987172791),
        (1, -0.1666666046, 0.008333088167, -0.0001981111275, 2.608932655e-06),
        (1, -0.4999993229, 0.04166398945, -0.001385592718, 2.319438631e-05),
    ),
    F64: _Format(  # Taylor series
        52,
        1023,
        (-746.0, 710.0),
        (0.6931471803691238, 1.9082149292705877e-10),
        [1 / math.factorial(k) for k in range(14)],
        [2 / (2 * k + 1) for k in range(11)],
        [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)],
        [(-1) ** k / math.factorial(2 * k) for k in range(11)],
    ),
}
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_SHIFT = 8  # the asymptotic series of the gamma functions reach float64 accuracy from here on


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Horner's rule, lowest coefficient first."""
    result = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        result = result * x + coefficient
    return result


def _expm1_over_x(x: Value) -> Value:
    return polynomial(x, [1 / math.factorial(k + 1) for k in range(7 if x.kind == F32 else 13)])


def _exp_near_zero(x: Value, times: float) -> Value:
    series = [times * term for term in _FORMATS[x.kind].exp]
    if x.kind == F32:
        return polynomial(x, series)
    square = x * x  # a long series goes as its even and odd terms side by side, to halve the wait
    return polynomial(square, series[1::2]) * x + polynomial(square, series[::2])


def _times_two_to(factor: Value, power: Value) -> Value:
    """AVX-512's own instruction, which handles overflow and underflow."""
    code = factor.code
    lanes = 512 // (32 if factor.kind == F32 else 64)
    if factor.width > lanes:
        low, high = map(_times_two_to, factor.halves(), power.halves())
        return low.shuffle(high, range(factor.width))
    name = f"llvm.x86.avx512.mask.scalef.{'ps' if factor.kind == F32 else 'pd'}.512"
    every_lane = Value(code, "-1", f"i{lanes}")
    usual_rounding = code.constant(4, I32)
    return code.call(name, [factor, power, factor, every_lane, usual_rounding], factor.kind, lanes)


def _doublings(x: Value, offset: int) -> tuple[Value, Value]:
    """The whole number nearest x / log(2), and an integer whose lowest bits are that number plus `offset`."""
    magic = 1.5 * 2 ** _FORMATS[x.kind].fraction_bits + offset  # adding it rounds, and leaves the integer's bits
    shifted = x * math.log2(math.e) + magic
    return shifted - magic, shifted.bits()


def _exp_of_rest(x: Value, doublings: Value, times: float = 1) -> Value:
    """A multiple of exp(x) / 2 ** doublings."""
    if x.kind == F32 and processor.has("fma"):  # log(2) is within 2e-9 of a float32, so one fused product will do
        return _exp_near_zero(doublings.intrinsic("fma", -math.log(2), x), times)
    high, low = _FORMATS[x.kind].ln2
    return _exp_near_zero(x - doublings * high - doublings * low, times)


def _exponent_field(integer: Value) -> Value:
    """An integer's lowest bits, moved to where a float of the same size has its exponent."""
    return integer << _FORMATS[F32 if integer.kind == I32 else F64].fraction_bits


def exp(x: Value) -> Value:
    """e to the power x."""
    form = _FORMATS[x.kind]
    x = x.at_least(form.exp_range[0]).at_most(form.exp_range[1])
    doublings, biased = _doublings(x, 2 * form.bias)
    factor = _exp_of_rest(x, doublings)
    if x.width * BYTES[x.kind] >= 64 and processor.has_avx512():
        return _times_two_to(factor, doublings)
    half = biased >> 1  # two steps reach infinity and the subnormal numbers
    return factor * _exponent_field(half).bits() * _exponent_field(biased - half).bits()


def exp_of_moderate(x: Value) -> Value:
    """A quicker `exp`, which is right only if the result is a normal number."""
    doublings, low_bits = _doublings(x, 0)
    return (_exp_of_rest(x, doublings).bits() + _exponent_field(low_bits)).bits()


def exp_of_negative(x: Value) -> Value:
    """A quicker `exp` for x <= 0, which flushes to zero just above the subnormal numbers.

    It multiplies twice the usual factor, which is above one, by half the usual power of two. So a product is never
    subnormal, and at the lower bound the power's bits are those of zero.
    """
    offset = _FORMATS[x.kind].bias - 1
    x = x.at_least(-offset * math.log(2))
    doublings, biased = _doublings(x, offset)
    return _exp_of_rest(x, doublings, times=2) * _exponent_field(biased).bits()


def log_of_normal(x: Value, times: float = 1) -> Value:
    """A multiple of the logarithm of a positive, finite number that is not subnormal."""
    form = _FORMATS[x.kind]
    unit = 2**form.fraction_bits
    exponent = (x.bits() - x.code.constant(math.sqrt(0.5), x.kind).bits()) & -unit  # left in its place
    fraction = (x.bits() - exponent).bits()
    ratio = (fraction - 1) / (fraction + 1)
    series = polynomial(ratio * ratio, [times * term for term in form.log])
    if x.kind == F64:  # AVX2 converts only integers of 32 bits
        exponent = (exponent >> 32).to(I32)
        unit >>= 32
    return exponent.to(x.kind) * (times * math.log(2) / unit) + ratio * series


def log(x: Value) -> Value:
    """The natural logarithm."""
    tiny = x < 2.0 ** (1 - _FORMATS[x.kind].bias)
    result = log_of_normal(tiny.where(x * 2.0**60, x)) - tiny.where(x.code.constant(60 * math.log(2), x.kind), 0)
    special = x.eq(0).where(-math.inf, (x < 0).where(math.nan, x))
    return ((x > 0) & (x < math.inf)).where(result, special)


def log1p(x: Value, log: Callable[[Value], Value] = log) -> Value:
    """log(1 + x), corrected for the rounding of the sum (Goldberg 1991)."""
    rounded = x + 1
    return (rounded.eq(1) | x.eq(math.inf)).where(x, log(rounded) * (x / (rounded - 1)))


def expm1(x: Value, exp: Callable[[Value], Value] = exp) -> Value:
    """exp(x) - 1."""
    return (abs(x) < 0.34).where(x * _expm1_over_x(x), exp(x) - 1)


def tanh(x: Value) -> Value:
    """The hyperbolic tangent."""
    grown = expm1(abs(x).at_most(20) * 2)
    return (grown / (grown + 2)).intrinsic("copysign", x)


def power(base: Value, exponent: Value) -> Value:
    """`base` to the power `exponent`."""
    size = exp(exponent.to(F64) * log(abs(base).to(F64))).to(base.kind)
    whole = exponent.intrinsic("floor").eq(exponent)
    odd = whole & (exponent * 0.5).intrinsic("floor").ne(exponent * 0.5)
    result = ((base < 0) & (base > -math.inf) & ~whole).where(
        math.nan, odd.where(size.intrinsic("copysign", base), size)
    )
    return (exponent.eq(0) | base.eq(1) | (base.eq(-1) & abs(exponent).eq(math.inf))).where(1, result)


def sine_cosine(angle: Value) -> tuple[Value, Value]:
    """The sine and cosine of an angle that lies within a quarter turn of zero."""
    square = angle * angle
    form = _FORMATS[angle.kind]
    return angle * polynomial(square, form.sine), polynomial(square, form.cosine)


def from_library(name: str) -> Callable[..., Value]:
    """A function of the C library, called for one lane after another."""

    def function(*args: Value) -> Value:
        code = args[0].code
        args = tuple(code.together(*args))
        width = args[0].width
        kind = args[0].kind
        buffers = [Array(code.allocate(f"[{width} x double]"), F64) for _ in args]
        for buffer, arg in zip(buffers, args, strict=True):
            buffer[0] = arg
        with code.range(0, width) as lane:
            buffers[0][lane] = code.call(name, [buffer[lane] for buffer in buffers], F64)
        return buffers[0].load(0, width).to(kind)

    return function


def _unless(rare: Value, usual: Value, other: Callable[[], Value]) -> Value:
    """`usual`, except in the `rare` lanes; `other` is computed only if there are any."""
    result = Variable(usual)
    with usual.code.when(rare.any()):
        result.set(rare.where(other(), usual))
    return result.get()


def lgamma(x: Value) -> Value:
    """log |Gamma(x)|, by Stirling's series after shifting small arguments up."""
    wide = x.to(F64)
    small = wide < _SHIFT
    shifted = small.where(wide + _SHIFT, wide)
    product = wide
    for k in range(1, _SHIFT):
        product = product * (wide + k)
    inverse = 1 / shifted
    series = polynomial(inverse * inverse, [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)])
    result = (shifted - 0.5) * (log_of_normal(shifted) - 1) + (0.5 * math.log(2 * math.pi) - 0.5) + inverse * series
    result = result - log_of_normal(small.where(product, 1))
    return _unless(~((wide > 1e-300) & (wide < 1e300)), result, lambda: from_library("lgamma")(wide)).to(x.kind)


def _reflection_angle(x: Value) -> Value:
    return (x - x.intrinsic("rint")) * math.pi


def digamma(x: Value) -> Value:
    """The derivative of `lgamma`."""
    wide = x.to(F64)
    mirrored = (wide < 0).where(1 - wide, wide)
    inverse = 1 / (mirrored + _SHIFT)
    series = polynomial(inverse * inverse, [0, *(b / (2 * k) for k, b in enumerate(_BERNOULLI, 1))])
    result = log(mirrored + _SHIFT) - inverse * 0.5 - series
    for k in range(_SHIFT):
        result = result - 1 / (mirrored + k if k else mirrored)

    def reflected() -> Value:
        angle = _reflection_angle(wide)
        return angle.eq(0).where(math.nan, result - math.pi / from_library("tan")(angle))

    return _unless(wide < 0, result, reflected).to(x.kind)


def trigamma(x: Value) -> Value:
    """The derivative of `digamma`."""
    wide = x.to(F64)
    mirrored = (wide < 0).where(1 - wide, wide)
    inverse = 1 / (mirrored + _SHIFT)
    result = inverse * (polynomial(inverse * inverse, [1, *_BERNOULLI]) + inverse * 0.5)
    for k in range(_SHIFT):
        result = result + 1 / ((mirrored + k) * (mirrored + k))

    def reflected() -> Value:
        ratio = math.pi / from_library("sin")(_reflection_angle(wide))
        return ratio * ratio - result

    return _unless(wide < 0, result, reflected).to(x.kind)


def _inverse_erf(size: Value, rest: Value) -> Value:
    """Where erf is `size` and erfc is `rest`: Halley's method from the approximation of Winitzki (2008)."""
    logged = (size < 0.5).where(log1p(-size), log(rest)) + log1p(size)
    centre = logged * 0.5 + 2 / (math.pi * 0.147)
    root = Variable(((centre * centre - logged / 0.147).intrinsic("sqrt") - centre).at_least(0).intrinsic("sqrt"))
    with size.code.range(0, 4):
        guess = root.get()
        miss = (size < 0.5).where(from_library("erf")(guess) - size, rest - from_library("erfc")(guess))
        step = miss * exp(guess * guess) * (math.sqrt(math.pi) / 2)
        root.set(guess - step / (1 + guess * step))
    return rest.eq(0).where(math.inf, root.get())


def erfinv(x: Value) -> Value:
    """The inverse error function."""
    size = abs(x).to(F64)
    return _inverse_erf(size, 1 - size).to(x.kind).intrinsic("copysign", x)


def ndtri(chance: Value) -> Value:
    """The standard normal quantile."""
    wide = chance.to(F64)
    root = _inverse_erf(abs(wide * 2 - 1), wide.at_most(1 - wide) * 2)
    return (root * math.sqrt(2)).intrinsic("copysign", wide - 0.5).to(chance.kind)


def _safe_divisor(divisor: Value) -> Value:
    return (divisor.eq(0) | divisor.eq(-1)).where(1, divisor)  # the processor traps where torch raises


def _intrinsic(name: str) -> Callable[[Value], Value]:
    return lambda x: x.intrinsic(name)


_LIBRARY = (
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "atan2",
    "sinh",
    "cosh",
    "asinh",
    "acosh",
    "atanh",
    "erf",
    "erfc",
    "hypot",
)
FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{
        function.__name__: function
        for function in (exp, expm1, log, log1p, tanh, lgamma, digamma, trigamma, erfinv, ndtri)
    },
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "ceil", "trunc", "rint")},
    **{name: from_library(name) for name in _LIBRARY},
    **{
        name: getattr(Value, f"__{name}__")
        for name in ("add", "sub", "mul", "neg", "abs", "lt", "le", "and", "or", "xor")
    },
    **{name: getattr(Value, name) for name in ("eq", "ne", "where")},
    "div": Value.__truediv__,
    "pow": power,
    "fmod": lambda a, b: a % _safe_divisor(b) if a.kind == I64 else from_library("fmod")(a, b),
    "quotient": lambda a, b: b.eq(-1).where(-a, a // _safe_divisor(b)),
}
"""The emitter of each operation of the scalar graph."""
