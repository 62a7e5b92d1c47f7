"""Drawing from a law."""

from contextlib import AbstractContextManager

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily, Normal

from torchsmc.errors import ModelError
from torchsmc.laws.anatomy import Law, given_earlier, shape_of
from torchsmc.laws.observed import Fields
from torchsmc.support.noise import normal_like
from torchsmc.support.scoped import Scoped
from torchsmc.support.trees import Tree, like_tuple

Number = int | float | np.number
_noted: Scoped[list[tuple[Law, Tree]]] = Scoped()


def noting_draws() -> AbstractContextManager[list[tuple[Law, Tree]]]:
    """Collect the law and the value of each `draw` inside the block that is not reparameterised."""
    return _noted.set([])


def _note(law: Law, value: Tree) -> Tree:
    if (draws := _noted.get()) is not None and not getattr(law, "has_rsample", False):
        draws.append((law, value))
    return value


def draw(law: Law, like: Tree) -> Tree:
    """Independent draws with the shapes, dtypes and device of `like`; reparameterised where the law allows."""
    if isinstance(law, tuple):
        drawn: list[Tree] = []
        for field, template in zip(law, like, strict=True):
            drawn.append(draw(given_earlier(field, law, drawn), template))
        return like_tuple(law, drawn)
    if isinstance(like, tuple):  # one object that draws the whole named tuple
        return _note(law, sample(law))
    if isinstance(law, Tensor):
        return law.to(like).expand_as(like)
    if isinstance(law, Number):
        return torch.full_like(like, float(law))
    if isinstance(law, Normal) and type(law).rsample is Normal.rsample:
        return torch.addcmul(law.loc.to(like), law.scale.to(like), normal_like(like))
    if isinstance(law, Fields):
        return law.draw(draw, like)
    missing: tuple[int, ...] = ()
    # A mixture may have the right shape while its weights, which it draws from first, do not.
    if isinstance(law, MixtureSameFamily) or (isinstance(law, Distribution) and shape_of(law) != like.shape):
        try:
            law = law.expand(like.shape[: like.ndim - len(law.event_shape)])
        except NotImplementedError:
            missing = like.shape[: like.ndim - len(shape_of(law))]
    value = sample(law, missing)
    if value.shape != like.shape:
        raise ModelError(
            f"{type(law).__name__} drew shape {tuple(value.shape)} where every particle needs its own draw, "
            f"{tuple(like.shape)}. Give it an expand() method, or broadcast its arguments against the state."
        )
    return _note(law, value.to(like))


def sample(law: Law, shape: tuple[int, ...] = ()) -> Tree:
    """One draw in the law's own shape, or `shape` of them."""
    if isinstance(law, tuple):
        drawn: list[Tree] = []
        for field in law:
            drawn.append(sample(given_earlier(field, law, drawn), shape))
        return like_tuple(law, drawn)
    if isinstance(law, Tensor | Number):
        return torch.as_tensor(law)
    method = law.rsample if getattr(law, "has_rsample", False) else law.sample
    return method(torch.Size(shape)) if shape else method()
