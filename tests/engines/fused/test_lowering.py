import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

from tests.engines.support import fused
from torchsmc import ModelError, take

torch.manual_seed(0)
NETWORK = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 4), nn.GELU(), nn.LayerNorm(4), nn.Softplus()).double()
CELL = nn.GRUCell(3, 3).double()
TABLE = torch.randn(40, 2, dtype=torch.float64)
EDGES = torch.tensor([-1.0, 0.0, 0.4], dtype=torch.float64)
EYE = torch.eye(3, dtype=torch.float64)


def outer(x):
    return x[..., :, None] * x[..., None, :] + EYE


def general(x):
    return x[..., :, None] * x.flip(-1).sin()[..., None, :] + EYE.roll(1, 0)


def assigned(x):
    result = torch.zeros_like(x)
    result[..., 0] = x[..., 1]
    result[..., 1:] += x[..., :2].exp()
    result[result > 1] = -1.0
    return result.mul_(2)


def gradient(x):
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        law = torch.distributions.StudentT(x[..., 0].exp() + 2, x[..., 1].sigmoid(), functional.softplus(x[..., 2]))
        picked = take(x.softmax(-1), x.argmax(-1)) + x.logsumexp(-1) + x[..., [0, 0, 2]].prod(-1).tanh()
        return torch.autograd.grad((law.log_prob(torch.tensor(0.3)) + picked).sum(), x)[0]


def place(x, size):
    return (x[..., 0].sigmoid() * size).long()


FUNCTIONS = {
    "views": lambda x: outer(x).mT.flatten(-2)[..., 1::2].unflatten(-1, (2, 2)).diagonal(dim1=-2, dim2=-1),
    "joins": lambda x: torch.cat([x.flip(-1), functional.pad(x, (1, 0), value=3.0), outer(x).tril()[..., 0]], -1),
    "assignment": assigned,
    "reductions": lambda x: torch.stack([x.sum(-1), x.mean(-1), x.prod(-1), x.amax(-1), x.var(-1), x.norm(dim=-1)], -1),
    "extremes": lambda x: torch.stack([x.min(-1).values, x.argmax(-1), (x > 0).any(-1), (x > 0).all(-1)], -1),
    "along": lambda x: x.cumsum(-1) + x.softmax(-1) * x.log_softmax(-1) + x.sort(-1).values + x.argsort(-1),
    "rounding": lambda x: (
        x.round() + x.ceil() + x % 0.7 + x // -0.3 + x.fmod(0.4) + (x * 9).long() % -4 + (x * 9).long() // 2
    ),
    "clamps": lambda x: x.clamp(-0.5, 0.7) + x.clamp(min=x.flip(-1)) + x.relu() + x.sign() + functional.elu(x),
    "logs": lambda x: (
        functional.logsigmoid(x) + torch.logaddexp(x, -x) + torch.xlogy(x.relu(), x.abs()) + x.sigmoid().logit()
    ),
    "probit": lambda x: torch.special.log_ndtr(20 * x) + torch.special.ndtri((40 * x).sigmoid() * 0.9),
    "search": lambda x: torch.searchsorted(EDGES, x) + torch.searchsorted(EDGES, x.round(), right=True),
    "constant mask": lambda x: x[..., torch.tensor([True, False, True])] + torch.full_like(x[..., 1:], TABLE[0, 0]),
    "others": lambda x: x.hypot(x.flip(-1)).fmax(x.log()) + x.logcumsumexp(-1) + x.round().logical_or_(x.relu()),
    "small table": lambda x: TABLE[:3][place(x, 3)] + TABLE[:3][-1 - place(x, 3)],
    "large table": lambda x: TABLE[place(x, 40), (x[..., 1] > 0).long()],
    "take": lambda x: take(outer(x), place(x, 3), dim=-2),
    "one hot": lambda x: functional.one_hot(place(x, 3), 3) * x,
    "cholesky": lambda x: torch.cholesky_solve(x[..., None], torch.linalg.cholesky(outer(x)))[..., 0],
    "solve": lambda x: torch.linalg.solve(general(x), x) + torch.linalg.inv(general(x))[..., 0],
    "determinant": lambda x: torch.linalg.det(general(x)) + torch.logdet(outer(x)),
    "einsum": lambda x: torch.einsum("...ij,...j->...i", general(x), x),
    "network": lambda x: NETWORK(x),
    "recurrent cell": lambda x: CELL(x.reshape(-1, 3), x.reshape(-1, 3).cos()).reshape(x.shape),
    "gradient": gradient,
}


@pytest.mark.thinned(5)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_function_matches_eager_torch(name):
    x = torch.randn(70, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    with torch.no_grad():
        torch.testing.assert_close(fused(FUNCTIONS[name], x), FUNCTIONS[name](x).double(), rtol=1e-9, atol=1e-10)


UNARY = [
    torch.exp,
    torch.tanh,
    torch.sigmoid,
    torch.abs,
    torch.neg,
    torch.sin,
    torch.square,
    torch.log,
    torch.sqrt,
    torch.relu,
]
BINARY = [
    torch.add,
    torch.sub,
    torch.mul,
    torch.div,
    torch.maximum,
    torch.minimum,
    lambda a, b: torch.where(a < 0.5, b, a),
]
LEAVES = st.sampled_from([lambda x, y: x, lambda x, y: y]) | st.sampled_from([0.0, 1.0, -2.5]).map(
    lambda c: lambda x, y: torch.full_like(x, c)
)
EXPRESSIONS = st.recursive(
    LEAVES,
    lambda inner: (
        st.builds(lambda f, a: lambda x, y: f(a(x, y)), st.sampled_from(UNARY), inner)
        | st.builds(lambda f, a, b: lambda x, y: f(a(x, y), b(x, y)), st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=8,
)


@pytest.mark.slow
@settings(max_examples=12)
@given(st.lists(EXPRESSIONS, min_size=6, max_size=6))
def test_random_expressions_match_eager_torch(expressions):
    x, y = torch.rand(2, 40, dtype=torch.float64, generator=torch.Generator().manual_seed(2)) * 3 - 1

    def together(x, y):
        return torch.stack([expression(x, y) for expression in expressions], -1)

    torch.testing.assert_close(fused(together, x, y), together(x, y), rtol=1e-7, atol=1e-9, equal_nan=True)


def test_an_index_out_of_range_gives_nan():
    assert fused(lambda i: TABLE[i, 0], torch.tensor([0, 40, -41, 39])).isnan().tolist() == [False, True, True, False]


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x if x.sum() > 0 else -x, "Python value"),
        (lambda x: x * math.exp(x.sum()), "Python value"),
        (lambda x: torch.from_numpy(np.exp(x.numpy())), "Python value"),
        (lambda x: x * x.tolist()[0][0], "Python value"),
        (lambda x: x + torch.tensor([x[0, 0]]), "torch.stack"),
        (lambda x: x + np.random.default_rng().normal(), "on each call"),
        (lambda x: x + TABLE.add_(0)[0, 0], "in place"),
        (lambda x: torch.special.bessel_j0(x), "does not know"),
    ],
)
def test_what_cannot_be_traced_is_refused_and_never_frozen(function, reason):
    with pytest.raises(ModelError, match=reason):
        fused(function, torch.ones(4))
