"""Rules for random operators, built on five primitive draws: normal, uniform, gamma, Poisson and binomial."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torchsmc.engines.fused.graph import F32, F64, FLOATS, I64, NotFusableError, Scalar
from torchsmc.engines.fused.rules.base import Call, each, rule
from torchsmc.engines.fused.rules.reductions import Nodes, along, total


def _noise(call: Call, law: str, shape_it: Callable[..., Scalar], *arguments: Any, kind: str | None = None) -> Any:
    """`shape_it(noise, *arguments)` for each element of the result."""
    kind = kind or (call.kind if call.kind in FLOATS else F32)
    noise = each(lambda _: call.graph.draw(law, kind), np.empty(call.result.shape))
    return each(shape_it, noise, *(call.cast(argument, kind) for argument in arguments))


def _or(value: Any, default: float) -> Any:
    return default if value is None else value


@rule("normal", "normal_functional", "randn", "randn_like")
def _normal(call: Call) -> Any:
    return _noise(call, "normal", lambda z, mean, sd: mean + sd * z, _or(call["mean"], 0), _or(call["std"], 1))


@rule("log_normal")
def _log_normal(call: Call) -> Any:
    return each(lambda x: x.call("exp"), _normal(call))


@rule("uniform", "rand", "rand_like")
def _uniform(call: Call) -> Any:
    return _noise(call, "uniform", lambda u, a, b: a + (b - a) * u, _or(call["from"], 0), _or(call["to"], 1))


@rule("randint", "randint_like")
def _integers(call: Call) -> Any:
    low = _or(call["low"], 0)
    high = call["high"]
    return _noise(call, "uniform", lambda u, a, b: (a + (b - a) * u).call("floor"), low, high, kind=F64)


@rule("bernoulli")
def _bernoulli(call: Call) -> Any:
    def toss(u: Scalar, chance: Scalar) -> Scalar:
        call.graph.faults.append(~((chance >= 0) & (chance <= 1)))
        return u < chance

    return _noise(call, "uniform", toss, _or(call["p"], call["self"]))


@rule("exponential")
def _exponential(call: Call) -> Any:
    return _noise(call, "uniform", lambda u, rate: -u.call("log") / rate, call["lambd"])


@rule("cauchy")
def _cauchy(call: Call) -> Any:
    return _noise(
        call, "uniform", lambda u, m, s: m + s * ((u - 0.5) * math.pi).call("tan"), call["median"], call["sigma"]
    )


def _draw_gamma(shape: Scalar) -> Scalar:
    graph = shape.graph
    kind = shape.kind
    return graph.draw("gamma", kind, shape, graph.draw("normal", kind), graph.draw("uniform", kind))


@rule("_standard_gamma")
def _gamma(call: Call) -> Any:
    return each(_draw_gamma, call["self"])


@rule("_sample_dirichlet")
def _dirichlet(call: Call) -> Any:
    limits = np.finfo(np.float32 if call.kind == F32 else np.float64)

    def normalise(shapes: Nodes) -> Nodes:
        gammas = [_draw_gamma(shape.to(F64)) for shape in shapes]  # float32 underflows at small shapes
        shares = [(gamma / total(gammas)).to(call.kind) for gamma in gammas]
        return [(x < limits.tiny).where(limits.tiny, (x >= 1).where(1 - limits.epsneg, x)) for x in shares]

    return along(call["self"], -1, normalise)


@rule("poisson")
def _poisson(call: Call) -> Any:
    return each(lambda rate: call.graph.draw("poisson", call.kind, rate), call["self"])


@rule("binomial")
def _binomial(call: Call) -> Any:
    count = call.cast(call["count"])
    chance = call.cast(call["prob"])
    return each(lambda n, p: call.graph.draw("binomial", call.kind, n, p), count, chance)


@rule("multinomial")
def _categorical(call: Call) -> Any:
    if call["num_samples"] > 1 and not call["replacement"]:
        raise NotFusableError("it samples without replacement")

    def pick(chances: Nodes) -> Nodes:
        sums = list(itertools.accumulate(chances))
        call.graph.faults += [chance < 0 for chance in chances] + [~(sums[-1] > 0)]
        points = [call.graph.draw("uniform", sums[0].kind) * sums[-1] for _ in range(call["num_samples"])]
        passed = [[((end <= point) & (end < sums[-1])).to(I64) for end in sums] for point in points]
        return [total(flags) for flags in passed]

    return along(call["self"], -1, pick)
