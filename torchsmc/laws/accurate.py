"""Log densities that keep their digits, and hold at the edges of their arguments' ranges.

The count and beta densities are small differences of terms near n log n, which float32 cannot hold, so they are
computed in float64. torch also clamps a probability away from 0 and 1 and makes NaN of a zero mean, and these do not.
"""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsmc.laws.anatomy import Law, moved
from torchsmc.support.tensors import wide_dtype

Formula = Callable[[Any, Tensor], Tensor]
_INNER_LAWS = ("base_dist", "_component_distribution")
_STIRLING_FROM = 1e4  # from here on, two terms of Stirling's series are exact to float64
SLACK = 1e-5  # a probability or rate may stray so far outside its range by rounding alone


def made_accurate(law: Law) -> Law:
    """The law, or a copy with a better `log_prob`. A subclass that has its own `log_prob` keeps it."""
    owners = [kind for kind in type(law).__mro__ if "log_prob" in kind.__dict__]
    formula = _FORMULAS.get(f"{owners[0].__module__}.{owners[0].__name__}") if owners else None
    if formula is not None:
        changes = {"log_prob": functools.partial(_narrowed, formula, law)}
    else:
        inner = {name: part for name in _INNER_LAWS if (part := getattr(law, "__dict__", {}).get(name)) is not None}
        better = {name: made_accurate(part) for name, part in inner.items()}
        changes = {name: part for name, part in better.items() if part is not inner[name]}
    if not changes:
        return law
    twin = copy.copy(law)
    vars(twin).update(changes)
    return twin


class _Log(NamedTuple):
    """A logarithm that may be of zero. Its finite part keeps NaN out of products and out of gradients."""

    finite: Tensor
    of_zero: Tensor

    @classmethod
    def of(cls, value: Tensor) -> "_Log":
        of_zero = (value <= 0) & (value > -SLACK)
        return cls(torch.where(of_zero, 1.0, value).log(), of_zero)

    def times(self, count: Tensor) -> Tensor:
        """The log of the power, with 0^0 = 1."""
        return torch.where(self.of_zero & (count > 0), -math.inf, count * self.finite)


def _wide(tensor: Tensor) -> Tensor:
    return tensor.to(wide_dtype(tensor.device))


def _narrowed(formula: Formula, law: Law, value: Tensor) -> Tensor:
    """Back in the value's dtype."""
    terms = formula(law, value)
    return terms.to(value.dtype) if value.is_floating_point() else terms


def _log_rising(start: Tensor, count: Tensor | float) -> Tensor:
    """log Gamma(start + count) - log Gamma(start), however large `start` is."""
    large = start > _STIRLING_FROM
    safe = torch.where(large, start, _STIRLING_FROM)
    end = safe + count
    series = (safe - 0.5) * (count / safe).log1p() + count * (end.log() - 1) - count / (12 * safe * end)
    return torch.where(large, series, (start + count).lgamma() - start.lgamma())


def _log_ways(size: Tensor, count: Tensor) -> Tensor:
    """log C(size + count - 1, count). With a size of zero, only a count of zero is possible."""
    empty = size == 0
    ways = _log_rising(torch.where(empty, 1.0, size), count) - (count + 1).lgamma()
    return torch.where(empty & (count > 0), -math.inf, ways)


def _log_chances(law: Any) -> tuple[_Log, _Log]:
    """Of a success and of a failure, from whichever of `probs` and `logits` the law was given."""
    if _was_given_probs(law):
        probs = _wide(law.probs)
        certain = (probs >= 1) & (probs < 1 + SLACK)
        return _Log.of(probs), _Log(torch.where(certain, 0.0, -probs).log1p(), certain)
    return _chances_of_logits(_wide(law.logits))


def _chances_of_logits(logits: Tensor) -> tuple[_Log, _Log]:
    infinite = logits.isinf()
    safe = torch.where(infinite, 0.0, logits)
    success, failure = (torch.where(infinite, 0.0, logsigmoid(side)) for side in (safe, -safe))
    return _Log(success, logits == -math.inf), _Log(failure, logits == math.inf)


def _was_given_probs(law: Any) -> bool:
    """torch keeps the argument that it was given first, and adds the other once something has asked for it."""
    return next(name for name in vars(law) if name in ("probs", "logits")) == "probs"


def _poisson(law: Any, value: Tensor) -> Tensor:
    rate, count = _wide(law.rate), _wide(value)
    overflowed = rate == math.inf
    rate = torch.where(overflowed, 1.0, rate)
    return torch.where(overflowed, -math.inf, _Log.of(rate).times(count) - rate - (count + 1).lgamma())


def _bernoulli(law: Any, value: Tensor) -> Tensor:
    success, failure = _log_chances(law)
    return success.times(value) + failure.times(1 - value)


def _binomial(law: Any, value: Tensor) -> Tensor:
    success, failure = _log_chances(law)
    count = _wide(value)
    rest = _wide(law.total_count) - count
    return _log_ways(rest + 1, count) + success.times(count) + failure.times(rest)


def _successes_before(size: Tensor, success: _Log, failure: _Log, value: Tensor) -> Tensor:
    size, count = _wide(size), _wide(value)
    return _log_ways(size, count) + success.times(count) + failure.times(size)


def _negative_binomial(law: Any, value: Tensor) -> Tensor:
    return _successes_before(law.total_count, *_log_chances(law), value)


def _gamma_poisson(law: Any, value: Tensor) -> Tensor:
    return _successes_before(law.concentration, *_chances_of_logits(-_wide(law.rate).log()), value)


def _beta_binomial(law: Any, value: Tensor) -> Tensor:
    first, second, trials, count = map(_wide, (law.concentration1, law.concentration0, law.total_count, value))
    return _log_ways(first, count) + _log_ways(second, trials - count) - _log_ways(first + second, trials)


def _multinomial(law: Any, value: Tensor) -> Tensor:
    """The chances are normalised again, since a million trials would show the rounding of their sum."""
    counts = _wide(value)
    categorical = vars(law)["_categorical"]
    chances = _wide(law.probs) if _was_given_probs(categorical) else _wide(law.logits).softmax(-1)
    terms = _Log.of(chances / chances.sum(-1, keepdim=True)).times(counts) - (counts + 1).lgamma()
    return (counts.sum(-1) + 1).lgamma() + terms.sum(-1)


def _beta(law: Any, value: Tensor) -> Tensor:
    first, second, share = map(_wide, (law.concentration1, law.concentration0, value))
    powers = torch.xlogy(first - 1, share) + torch.xlogy(second - 1, 1 - share)
    return powers + _log_rising(first, second) - second.lgamma()


def _dirichlet(law: Any, value: Tensor) -> Tensor:
    shares = _wide(value)
    return _as_it_is(law, shares / shares.sum(-1, keepdim=True))


def _student(law: Any, value: Tensor) -> Tensor:
    """Only the constant cancels, so the rest stays in the law's own dtype."""
    half = _wide(_unbroadcast(law.df)) / 2
    constant = _log_rising(half, 0.5) - (2 * math.pi * half).log() / 2
    squares = ((value - law.loc) / law.scale).square()
    return constant.to(squares) - law.scale.log() - (law.df + 1) / 2 * (squares / law.df).log1p()


def _unbroadcast(tensor: Tensor) -> Tensor:
    """One copy of what has been expanded, unless each copy is to get a gradient of its own."""
    if tensor.requires_grad:
        return tensor
    return tensor[tuple(slice(1) if stride == 0 else slice(None) for stride in tensor.stride())]


def _as_it_is(law: Any, value: Tensor) -> Tensor:
    """The law's own formula, in float64."""
    value = _wide(value)
    return moved(law, value).log_prob(value)


# By the class whose `log_prob` each replaces, so that Pyro need not be imported.
_FORMULAS: dict[str, Formula] = {
    "torch.distributions.bernoulli.Bernoulli": _bernoulli,
    "torch.distributions.beta.Beta": _beta,
    "torch.distributions.binomial.Binomial": _binomial,
    "torch.distributions.dirichlet.Dirichlet": _dirichlet,
    "torch.distributions.gamma.Gamma": _as_it_is,
    "torch.distributions.multinomial.Multinomial": _multinomial,
    "torch.distributions.negative_binomial.NegativeBinomial": _negative_binomial,
    "torch.distributions.poisson.Poisson": _poisson,
    "torch.distributions.studentT.StudentT": _student,
    "pyro.distributions.conjugate.BetaBinomial": _beta_binomial,
    "pyro.distributions.conjugate.DirichletMultinomial": _as_it_is,
    "pyro.distributions.conjugate.GammaPoisson": _gamma_poisson,
    "pyro.distributions.multivariate_studentt.MultivariateStudentT": _as_it_is,
    "pyro.distributions.torch.Binomial": _binomial,
    "pyro.distributions.torch.Poisson": _poisson,
}
