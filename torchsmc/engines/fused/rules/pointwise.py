"""Rules for operators that act element by element."""

import math
from collections.abc import Callable
from typing import Any

import torch

from torchsmc.engines.fused.graph import BOOL, F64, FLOATS, I64, NotFusableError, Scalar
from torchsmc.engines.fused.rules.base import RULES, Call, each, kind_of, rule

_PRIMITIVES = (
    *("exp", "expm1", "log", "log1p", "sqrt", "tanh", "lgamma", "digamma", "trigamma", "erf", "erfc", "erfinv"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "asinh", "acosh", "atanh", "neg", "abs"),
)


def is_nan(x: Scalar) -> Scalar:
    """Whether a node is NaN."""
    return x.call("ne", x) if x.kind in FLOATS else x.graph.constant(False, BOOL)


def maximum(a: Scalar, b: Scalar) -> Scalar:
    """The larger of two nodes, or NaN if either is."""
    return a | b if a.kind == BOOL else ((a > b) | is_nan(a)).where(a, b)


def minimum(a: Scalar, b: Scalar) -> Scalar:
    """The smaller of two nodes, or NaN if either is."""
    return a & b if a.kind == BOOL else ((a < b) | is_nan(a)).where(a, b)


def _sigmoid(x: Scalar) -> Scalar:
    return 1 / (1 + (-x).call("exp"))


def _softplus(x: Scalar) -> Scalar:
    return maximum(x, x.graph.constant(0, x.kind)) + (-x.call("abs")).call("exp").call("log1p")


def _remainder(a: Scalar, b: Scalar) -> Scalar:
    rest = a.call("fmod", b)
    return (rest.call("ne", 0) & (rest < 0).call("ne", b < 0)).where(rest + b, rest)


def _floor_divide(a: Scalar, b: Scalar) -> Scalar:
    if a.kind not in FLOATS:
        return (a - _remainder(a, b)).call("quotient", b)
    return b.call("eq", 0).where(a / b, ((a - _remainder(a, b)) / b).call("rint"))


def _times_log(x: Scalar, log: Scalar) -> Scalar:
    return (x.call("eq", 0) & ~is_nan(log.args[0] if log.args else log)).where(0, x * log)


def _log_add_exp(a: Scalar, b: Scalar) -> Scalar:
    gap = a.call("eq", b).where(0, (a - b).call("abs"))
    return maximum(a, b) + (-gap).call("exp").call("log1p")


def _log_normal_cdf(x: Scalar) -> Scalar:
    z = x.to(F64)
    tail = (z.call("abs") / math.sqrt(2)).call("erfc") * 0.5
    inverse = 1 / (z * z)
    series = inverse * (-1 + inverse * (3 + inverse * (-15 + inverse * (105 - inverse * 945))))
    far = series.call("log1p") - z * z * 0.5 - (-z * math.sqrt(2 * math.pi)).call("log")  # where erfc underflows
    return (z > 0).where((-tail).call("log1p"), (z < -35).where(far, tail.call("log")))


def _primitive(op: str) -> Callable[[Scalar], Scalar]:
    return lambda x: x.call(op)


def _rounding(op: str) -> Callable[[Scalar], Scalar]:
    return lambda x: x.call(op) if x.kind in FLOATS else x


def _power(base: Scalar, exponent: Scalar) -> Scalar:
    if base.kind in FLOATS or exponent.op == "constant":
        return base.call("pow", exponent)
    return base.to(F64).call("pow", exponent).call("rint").to(I64)


# Computed in the kind of the result, from as many leading arguments as the function takes.
_IN_RESULT_KIND: dict[str, Callable[..., Scalar]] = {
    **{name: _primitive(name) for name in _PRIMITIVES},
    **{name: _rounding(name) for name in ("floor", "ceil", "trunc")},
    **dict.fromkeys(("clone", "_to_copy", "alias_copy", "detach_copy", "_conj_physical"), lambda x: x),
    **dict.fromkeys(("copy", "fill"), lambda _, source: source),
    **dict.fromkeys(("sign", "sgn"), lambda x: (x > 0).to(x.kind) - (x < 0).to(x.kind)),
    "zero": lambda x: x.graph.constant(0, x.kind),
    "mul": lambda a, b: a * b,
    "pow": _power,
    "atan2": lambda a, b: a.call("atan2", b),
    "fmod": lambda a, b: a.call("fmod", b),
    "remainder": _remainder,
    "floor_divide": _floor_divide,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.call("sqrt"),
    "exp2": lambda x: (x * math.log(2)).call("exp"),
    "log2": lambda x: x.call("log") / math.log(2),
    "log10": lambda x: x.call("log") / math.log(10),
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "relu": lambda x: (x < 0).where(0, x),
    "maximum": maximum,
    "minimum": minimum,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "fmax": lambda a, b: ((a > b) | is_nan(b)).where(a, b),
    "fmin": lambda a, b: ((a < b) | is_nan(b)).where(a, b),
    "hypot": lambda a, b: a.call("hypot", b),
    "special_ndtri": lambda p: p.call("ndtri"),
    "special_log_ndtr": _log_normal_cdf,
    "logaddexp": _log_add_exp,
    "xlogy": lambda x, y: _times_log(x, y.call("log")),
    "special_xlog1py": lambda x, y: _times_log(x, y.call("log1p")),
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "addcmul": lambda a, b, c, value: a + value * b * c,
    "addcdiv": lambda a, b, c, value: a + value * b / c,
    "softplus": lambda x, beta, threshold: (x * beta > threshold).where(x, _softplus(x * beta) / beta),
    "sigmoid_backward": lambda grad, y: grad * y * (1 - y),
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "threshold_backward": lambda grad, x, threshold: (x <= threshold).where(0, grad),
    "softplus_backward": lambda grad, x, beta, limit: (x * beta > limit).where(grad, grad * _sigmoid(x * beta)),
    "logical_not": lambda x: ~x.to(BOOL),
    "bitwise_not": lambda x: ~x,
    "bitwise_and": lambda a, b: a & b,
    "logical_and": lambda a, b: a.to(BOOL).call("and", b),
    "bitwise_or": lambda a, b: a | b,
    "logical_or": lambda a, b: a.to(BOOL).call("or", b),
    "bitwise_xor": lambda a, b: a.call("xor", b),
    "logical_xor": lambda a, b: a.to(BOOL).call("xor", b),
}
_COMPARISONS: dict[str, Callable[[Scalar, Scalar], Scalar]] = {
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "eq": lambda a, b: a.call("eq", b),
    "ne": lambda a, b: a.call("ne", b),
}


def _in_result_kind(function: Callable[..., Scalar]) -> Callable[[Call], Any]:
    return lambda call: each(function, *map(call.cast, call.positional[: function.__code__.co_argcount]))


def _comparison(function: Callable[[Scalar, Scalar], Scalar]) -> Callable[[Call], Any]:
    def compare(call: Call) -> Any:
        kind = kind_of(torch.result_type(call.real["self"], call.real["other"]))
        return each(function, *(call.cast(call[name], I64 if kind == BOOL else kind) for name in ("self", "other")))

    return compare


RULES.update({name: _in_result_kind(function) for name, function in _IN_RESULT_KIND.items()})
RULES.update({name: _comparison(function) for name, function in _COMPARISONS.items()})


@rule("add", "sub", "rsub")
def _add(call: Call) -> Any:
    a = call.cast(call["self"])
    b = call.cast(call["other"])
    name = call.func.overloadpacket.__name__
    a, b = (b, a) if name == "rsub" else (a, b)
    alpha = 1 if call["alpha"] is None else call["alpha"]
    return each(lambda a, b: a + b * alpha if name.startswith("add") else a - b * alpha, a, b)


@rule("div")
def _divide(call: Call) -> Any:
    def truncated(a: Scalar, b: Scalar) -> Scalar:
        return (a / b).call("trunc") if a.kind in FLOATS else a.call("quotient", b)

    function = {None: Scalar.__truediv__, "floor": _floor_divide, "trunc": truncated}[call["rounding_mode"]]
    return each(function, call.cast(call["self"]), call.cast(call["other"]))


@rule("round")
def _round(call: Call) -> Any:
    scale = 10.0 ** (call["decimals"] or 0)
    return each(lambda x: (x * scale).call("rint") / scale if x.kind in FLOATS else x, call["self"])


@rule("clamp")
def _clamp(call: Call) -> Any:
    result = call.cast(call["self"])
    for bound, function in ((call["min"], maximum), (call["max"], minimum)):
        result = result if bound is None else each(lambda x, b, f=function: f(b, x), result, call.cast(bound))
    return result


@rule("where")
def _where(call: Call) -> Any:
    return each(Scalar.where, call["condition"], call.cast(call["self"]), call.cast(call["other"]))


@rule("masked_fill")
def _masked_fill(call: Call) -> Any:
    return each(Scalar.where, call["mask"], call.cast(call["value"]), call["self"])


@rule("isnan")
def _isnan(call: Call) -> Any:
    return each(is_nan, call["self"])


@rule("isinf")
def _isinf(call: Call) -> Any:
    return each(lambda x: x.call("abs").call("eq", math.inf) if x.kind in FLOATS else False, call["self"])


@rule("nan_to_num")
def _nan_to_num(call: Call) -> Any:
    if call.kind not in FLOATS:
        return call["self"]
    largest = torch.finfo(call.result.dtype).max
    nan, high, low = (
        d if call[n] is None else call[n] for n, d in (("nan", 0), ("posinf", largest), ("neginf", -largest))
    )
    return each(lambda x: is_nan(x).where(nan, (x > largest).where(high, (x < -largest).where(low, x))), call["self"])


@rule("polygamma")
def _polygamma(call: Call) -> Any:
    if call["n"] > 1:
        raise NotFusableError("it uses a polygamma function of order above one")
    return each(lambda x: x.call(("digamma", "trigamma")[call["n"]]), call.cast(call["self"]))


@rule("log_sigmoid_forward")
def _log_sigmoid(call: Call) -> Any:
    return each(lambda x: -_softplus(-x), call["self"]), each(lambda x: (-x.call("abs")).call("exp"), call["self"])


@rule("binary_cross_entropy_with_logits")
def _bernoulli_loss(call: Call) -> Any:
    if call["weight"] is not None or call["pos_weight"] is not None or call["reduction"] != 0:
        raise NotFusableError("it uses a weighted or reduced cross-entropy")
    return each(lambda x, y: (1 - y) * x + _softplus(-x), call.cast(call["self"]), call.cast(call["target"]))
