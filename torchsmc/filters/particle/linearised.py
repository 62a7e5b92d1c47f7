"""A proposal and a look-ahead from a second-order expansion of the observation's log density.

The work is done in the transition's standard units z, where x = mean + root z and the prior is N(0, I).
Small matrices are lists of tensors `[runs, N]`, which suits both engines better than batched linear algebra.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal, Normal

from torchsmc import laws
from torchsmc.engines import Now
from torchsmc.errors import ModelError
from torchsmc.filters import moves
from torchsmc.model import Model
from torchsmc.support.traces import on_running_statistics
from torchsmc.support.transforms import differentiable

Vector = list[Tensor]
_NEWTON_STEPS = 3
_CAUTIOUS = ((0.5, 4.0), (0.125, 1.0))  # the shares of a Newton step also tried, each with its greatest length


class _Fit(NamedTuple):
    """A normal law for z."""

    mode: Vector
    root: list[Vector]
    """The rows of the lower triangular root of its precision."""
    height: Tensor
    """log g(y | mode) - |mode|^2 / 2."""

    def log_determinant(self) -> Tensor:
        """Of the root."""
        return _sum([row[-1].log() for row in self.root])


def move(model: Model, x_prev: Tensor, now: Now, defensive: float) -> tuple[Tensor, Tensor]:
    """A draw from the Laplace approximation to p(x | x_prev, y) (Doucet, Godsill and Andrieu 2000), and its log weight.

    The share `defensive` of the draws come from the transition, which bounds the weights where the target's tails
    are heavier than the approximation's.
    """
    state, fit = _fitted(model, x_prev, now)
    noise = [torch.randn_like(entry) for entry in fit.mode]
    z = [mode + offset for mode, offset in zip(fit.mode, _solve_upper(fit.root, noise), strict=True)]
    if defensive > 0:
        unguided = torch.rand_like(z[0]) < defensive
        z = [torch.where(unguided, plain, entry) for plain, entry in zip(noise, z, strict=True)]
        offsets = [entry - mode for entry, mode in zip(z, fit.mode, strict=True)]
        noise = [_sum([fit.root[k][j] * offsets[k] for k in range(j, len(z))]) for j in range(len(z))]
    excess = fit.log_determinant() + 0.5 * (_square(z) - _square(noise))  # log proposal - log transition
    if defensive > 0:
        excess = torch.logaddexp(excess + math.log1p(-defensive), torch.full_like(excess, math.log(defensive)))
    x = state(z)
    return x, moves.log_observed(model, x, now.row.step(), now.row.y) - excess


def look_ahead(model: Model, x_prev: Tensor, now: Now) -> Tensor:
    """The Laplace approximation to log p(y | x_prev)."""
    fit = _fitted(model, x_prev, now)[1]
    return fit.height - fit.log_determinant()


def _fitted(model: Model, x_prev: Tensor, now: Now) -> tuple[Callable[[Vector], Tensor], _Fit]:
    step = now.row.step()
    state = _standardised(model, model.transition(x_prev, step), x_prev)

    def log_observed(z: Vector) -> Tensor:
        return moves.log_observed(model, state(z), step, now.row.y)

    # Any fixed proposal gives an unbiased likelihood, and so an unbiased gradient of it.
    with torch.no_grad(), on_running_statistics(model):
        origin = [x_prev.new_zeros(x_prev.shape[:2]) for _ in range(math.prod(x_prev.shape[2:]))]
        return state, _climb(log_observed, origin)


def _standardised(model: Model, law: Any, like: Tensor) -> Callable[[Vector], Tensor]:
    """The map from z to the state."""
    law = laws.components(law)
    if not isinstance(law, Normal | MultivariateNormal):
        raise ModelError(
            f"linearise=True needs a Normal or MultivariateNormal transition, and {type(model).__name__}.transition "
            f"gives a {type(law).__name__}. Write a method proposal(x_prev, y, step), or use BootstrapFilter."
        )

    independent = isinstance(law, Normal)
    root: Any = law.scale if isinstance(law, Normal) else law.scale_tril

    def state(z: Vector) -> Tensor:
        units = torch.stack(z, -1).reshape(like.shape)
        spread = root * units if independent else (root * units[..., None, :]).sum(-1)
        return (law.loc + spread).to(like)

    return state


def _climb(log_observed: Callable[[Vector], Tensor], z: Vector) -> _Fit:
    """Newton's method on log g - |z|^2 / 2, taking only the steps that go uphill."""
    height = None
    for _ in range(_NEWTON_STEPS):
        value, slope, hessian = _derivatives(log_observed, z)
        height = torch.where(value < math.inf, value, -math.inf) if height is None else height
        root = _precision_root(hessian)
        uphill = [rise - entry for rise, entry in zip(slope, z, strict=True)]
        direction = _solve_upper(root, _solve_lower(root, uphill))
        start = z
        length = _square(direction).sqrt()
        shares: list[Any] = [1.0, *((longest / length).clamp(max=share) for share, longest in _CAUTIOUS)]
        for share in shares:
            trial = [entry + share * change for entry, change in zip(start, direction, strict=True)]
            reached = log_observed(trial) - 0.5 * _square(trial)
            better = (reached > height) & (reached < math.inf)
            z = [torch.where(better, new, old) for new, old in zip(trial, z, strict=True)]
            height = torch.where(better, reached, height)
    assert height is not None
    return _Fit(z, root, height)


def _derivatives(function: Callable[[Vector], Tensor], z: Vector) -> tuple[Tensor, Vector, list[Vector]]:
    """The value, the gradient and the lower triangle of the Hessian; a derivative that is not finite counts as zero."""

    def gradient(value: Tensor, at: Vector, again: bool) -> Vector:
        if not value.requires_grad:
            return [torch.zeros_like(entry) for entry in at]
        found = torch.autograd.grad(value.sum(), at, retain_graph=True, create_graph=again, materialize_grads=True)
        return list(found)

    def tamed(entries: Vector) -> Vector:
        return [torch.where(entry.abs() < math.inf, entry, 0.0).detach() for entry in entries]

    if torch.is_inference_mode_enabled():
        raise RuntimeError("linearise=True differentiates the model: use torch.no_grad(), not torch.inference_mode().")
    with torch.enable_grad():
        z = [differentiable(entry) for entry in z]
        value = function(z)
        slope = gradient(value, z, again=True)
        hessian = [gradient(rise, z[: row + 1], again=False) for row, rise in enumerate(slope)]
    return value.detach(), tamed(slope), [tamed(row) for row in hessian]


def _precision_root(hessian: list[Vector]) -> list[Vector]:
    """The Cholesky factor of I - hessian.

    Where log g is concave every pivot is at least one. Raising the others to one keeps the factor valid elsewhere.
    """
    root: list[Vector] = []
    for i, entries in enumerate(hessian):
        row = _solve_lower(root, [-entry for entry in entries[:i]])
        pivot = 1 - entries[i] - (_square(row) if row else 0)
        root.append([*row, pivot.clamp(min=1.0).sqrt()])
    return root


def _solve_lower(root: list[Vector], right: Vector) -> Vector:
    found: Vector = []
    for row, entry in zip(root, right, strict=True):
        found.append(_sum([entry, *(-a * b for a, b in zip(row, found, strict=False))]) / row[-1])
    return found


def _solve_upper(root: list[Vector], right: Vector) -> Vector:
    """Solve with the transpose of `root`."""
    found = list(right)
    for j in reversed(range(len(right))):
        found[j] = _sum([right[j], *(-root[k][j] * found[k] for k in range(j + 1, len(right)))]) / root[j][j]
    return found


def _sum(terms: Vector) -> Tensor:
    return sum(terms[1:], terms[0])


def _square(vector: Vector) -> Tensor:
    return _sum([entry * entry for entry in vector])
