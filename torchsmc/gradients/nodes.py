"""The nodes by which a score enters torch's graph, and by which what it cannot give is refused."""

from typing import Any, NoReturn

import torch
from torch import Tensor

from torchsmc.support.tensors import padded

_ONLY_ONCE = (
    "gradient='score' has no second derivatives, nor has 'marginal'. Use 'stop-gradient', or torchsmc.fit for "
    "standard errors."
)


class _WithScore(torch.autograd.Function):
    """Log-likelihoods `[runs]` whose gradients with respect to parameters `[runs or 1, ...]` are known."""

    @staticmethod
    def forward(ctx: Any, log_likelihood: Tensor, scores: list[Tensor], *params: Tensor) -> Tensor:
        ctx.scores = scores
        ctx.save_for_backward(*params)
        return log_likelihood.clone()

    @staticmethod
    def backward(ctx: Any, wanted: Tensor) -> tuple[Tensor | None, ...]:
        params = ctx.saved_tensors
        gradients = [
            (padded(wanted, each.ndim - 1) * each).sum_to_size(param.shape).to(param.dtype)
            for each, param in zip(ctx.scores, params, strict=True)
        ]
        return None, None, *(_Refusing.apply(gradient, _ONLY_ONCE, *params) for gradient in gradients)


class _Once(torch.autograd.Function):
    """A value whose first derivatives are right and whose second would not be."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, wanted: Tensor) -> Tensor:
        return _Refusing.apply(wanted, _ONLY_ONCE, *ctx.saved_tensors)


class _Refusing(torch.autograd.Function):
    """A value that depends on the parameters in an unknown way. Detaching it would leave a loss's gradient partial."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, message: str, *params: Tensor) -> Tensor:
        return value.detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message = inputs[1]

    @staticmethod
    def backward(ctx: Any, wanted: Tensor) -> NoReturn:
        raise RuntimeError(ctx.message)


with_score = _WithScore.apply
once = _Once.apply
refusing = _Refusing.apply
