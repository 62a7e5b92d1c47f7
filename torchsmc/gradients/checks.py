"""Looks at one step of a model, to find what would make an estimator's gradient silently incomplete."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsmc import laws
from torchsmc.engines import Job, tensor
from torchsmc.errors import ModelError
from torchsmc.support.tensors import has_values
from torchsmc.support.trees import Tree, leaves, tree_map

_JUMPS = frozenset(
    {"bernoulli", "binomial", "multinomial", "normal", "poisson", "argmax", "argmin", "bucketize", "searchsorted"}
    | {"lt", "le", "gt", "ge", "floor", "ceil", "round", "trunc", "sign", "long", "int", "bool", "floordiv"}
)
_HARMLESS = ("get", "size", "dim", "numel", "len", "new_", "is_", "detach", "sample_dirichlet")


@dataclass
class Findings:
    """Why each kind of estimator would be wrong for a model, or None where it would be right."""

    against_score: str | None = None
    against_pathwise: str | None = None
    against_transport: str | None = None
    reads_weights: bool = False
    """Whether the densities read a tensor that needs a gradient and is not a `Param`."""


def examine(job: Job) -> Findings:
    """What stands in the way of gradients with respect to the job's tensors that require them."""
    recipe: Any = job.recipe
    model = recipe.model
    found = Findings()
    rows = tree_map(lambda leaf: leaf[:1, :1] if job.steps else leaf.new_zeros((1, 1, *leaf.shape[2:])), job.rows)
    one = replace(job, rows=rows, params={k: v[:1] for k, v in job.params.items()}, keys=job.keys[:1], particles=1)
    with torch.enable_grad(), tensor.outside_run(one, 0) as now:
        now = tensor.now_at(one, now, 0)
        with torch.no_grad():
            particle = recipe.start(now)
            x = laws.draw(model.initial(), recipe.layout.states((1, 1)))
        step = now.row.step()
        y = now.row.y
        if recipe.state(particle) is not particle:
            found.against_score = "this filter's particles hold more than the state"
        if not all(leaf.is_floating_point() for leaf in leaves(particle)):
            found.against_transport = "an average of discrete states is not a state"
        # Paths depend on the parameters, so for them a dependence on the state counts too.
        moving = tree_map(lambda leaf: leaf.detach().requires_grad_(leaf.is_floating_point()), x)
        methods: dict[str, Callable[[Tree], laws.Law]] = {
            "initial": lambda _: model.initial(),
            "transition": lambda state: model.transition(state, step),
            "observation": lambda state: model.observation(state, step),
        }
        for name, method in methods.items():
            try:
                _examine_method(found, name, method, x, moving)
            except RuntimeError as error:
                if "numpy()" not in str(error):
                    raise
                raise ModelError(
                    f"{type(model).__name__}.{name} passes through NumPy, which gradients cannot. "
                    "Write it in torch: torch.exp, not np.exp."
                ) from error
        if found.against_score is None:
            with model.using({name: value.detach() for name, value in now.params.items()}):
                terms = log_initial(model, x), laws.log_density(methods["transition"](x), x, 2)
                observed = laws.log_observed(methods["observation"](x), y, 2)
            found.reads_weights = any(term is not None and term.requires_grad for term in (*terms, observed))
    return found


def log_initial(model: Any, x: Tree) -> Tensor | None:
    """The log density of the fields of x_0 that have one, if any do."""
    terms = [laws.log_density(law, value, 2) for law, value in _fields(model.initial(), x) if _has_density(law)]
    return sum(terms[1:], terms[0]) if terms else None


def _examine_method(found: Findings, name: str, method: Callable[[Tree], laws.Law], x: Tree, moving: Tree) -> None:
    for law, _ in _fields(method(x), x):
        if _has_density(law):
            if _is_singular(law):
                found.against_score = f"its {name} law is singular"
            if _bounds_move(law):
                found.against_score = f"the support of its {name} law depends on a parameter"
        elif name != "initial" or any(leaf.requires_grad for leaf in leaves(laws.sample(law))):
            found.against_score = f"its {name} law has no density"
    parts = [law for law, _ in _fields(method(moving), moving)]
    if name != "observation" and any(getattr(laws.support_of(law), "is_discrete", False) for law in parts):
        found.against_transport = "an average of discrete states is not a state"
    if any(_bounds_move(law) and (name == "observation" or not getattr(law, "has_rsample", 0)) for law in parts):
        found.against_pathwise = f"the support of its {name} law depends on a parameter or on the state"
    if not all(map(_has_density, parts)):
        with _Watch() as watch:
            for law, _ in _fields(method(moving), moving):
                if not _has_density(law):
                    laws.sample(law)
        if watch.lost:
            found.against_pathwise = (
                f"its {name} law has no density, and is drawn by way of `{watch.lost}`, which loses the gradient"
            )
            found.against_score = found.against_score or found.against_pathwise


def _fields(law: laws.Law, value: Tree) -> Iterator[tuple[laws.Law, Tree]]:
    if not isinstance(law, tuple):
        yield law, value
        return
    for place, field in enumerate(law):
        yield from _fields(laws.given_earlier(field, law, value[:place]), value[place])


def _is_singular(law: laws.Law) -> bool:
    """Whether the law lives on a plane that may move with the parameters."""
    law = laws.components(law)
    if not hasattr(type(law), "is_singular") or not has_values(law.mean):
        return False
    return bool(law.is_singular and (law.mean.requires_grad or law.variance.requires_grad))


def _has_density(law: laws.Law) -> bool:
    law = laws.components(law)
    inherited = getattr(type(law), "log_prob", None) is torch.distributions.Distribution.log_prob
    return hasattr(law, "log_prob") and not inherited and type(law).__name__ != "Delta"


def _bounds_move(law: laws.Law) -> bool:
    support = laws.support_of(law)
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    bounds = [getattr(support, side, None) for side in ("lower_bound", "upper_bound")]
    return any(isinstance(bound, Tensor) and bound.requires_grad for bound in bounds)


class _Watch(TorchFunctionMode):
    """Names the first operation that takes a tensor with a gradient and drops it, as `.sample()` and `<` do."""

    lost: str | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        kwargs = kwargs or {}
        if self.lost is None and any(isinstance(a, Tensor) and a.requires_grad for a in leaves((args, kwargs))):
            if name in _JUMPS:
                self.lost = name
            elif not (torch.is_grad_enabled() or name.startswith(_HARMLESS) or name.endswith("_like")):
                self.lost = "sample()"
        return func(*args, **kwargs)
