"""Looks at one step of a model, to find what would make an estimator's gradient silently incomplete."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsmc import laws
from torchsmc.batching.calls import initial_law, observation_law, shown
from torchsmc.batching.traits import Nature
from torchsmc.engines import Job, Now, tensor
from torchsmc.errors import ModelError
from torchsmc.support.fingerprint import Memo
from torchsmc.support.tensors import aliased, sources
from torchsmc.support.transforms import differentiable
from torchsmc.support.trees import Tree, leaves, tree_map

_JUMPS = frozenset(
    {"bernoulli", "binomial", "multinomial", "normal", "poisson", "argmax", "argmin", "bucketize", "searchsorted"}
    | {"lt", "le", "gt", "ge", "floor", "ceil", "round", "trunc", "sign", "long", "int", "bool", "floordiv"}
)
_COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
_METHODS = ("initial", "transition", "observation")
_NO_AVERAGE = "an average of discrete states is not a state"
Fields = list[tuple[laws.Law, Tree]]
_HARMLESS = ("get", "size", "dim", "numel", "len", "new_", "is_", "detach", "sample_dirichlet")


@dataclass
class Findings:
    """Why each kind of estimator would be wrong for a model, or None where it would be right."""

    against_score: str | None = None
    against_pathwise: str | None = None
    against_transport: str | None = None
    holds_more: bool = False
    """Whether a particle is more than the model's state."""
    reads_weights: bool = False
    """Whether the densities read a tensor that needs a gradient and is not a `Param`."""
    proposal_cannot_learn: bool = False
    """Whether the proposal has weights of its own that no estimator reaches."""


_along_paths: Memo[Findings] = Memo()


def examine(job: Job) -> Findings:
    """What stands in the way of gradients with respect to the job's tensors that require them."""
    recipe: Any = job.recipe
    rows = tree_map(lambda leaf: leaf[:1], job.first_row)
    params = {name: value[:1] for name, value in job.params.items()}
    one = replace(job, rows=rows, params=params, keys=job.keys[:1], particles=1)
    with recipe.layout.aside(on_examples=True), torch.enable_grad(), tensor.outside_run(one, 0) as now:
        return _Examination(recipe, now).run()


def examine_paths(job: Job) -> Findings:
    """The same for the estimators that follow the particles, whose findings no value changes and so are kept."""
    form = [(leaf.requires_grad, leaf.dtype, leaf.device) for leaf in leaves((dict(job.params), job.rows))]
    return _along_paths.get(job.recipe, tuple(form), lambda: examine(job))


class _Examination:
    """One step of one particle."""

    def __init__(self, recipe: Any, now: Now) -> None:
        self.recipe = recipe
        self.model = recipe.model
        self.now = now
        self.y = now.row.y.nan_to_num(0.0)
        with torch.no_grad():
            self.particle = recipe.start(now)
            self.x = laws.draw(initial_law(self.model, now.row), recipe.layout.states((1, 1)))
        # Paths depend on the parameters, so for them a dependence on the state counts too.
        self.moving = tree_map(lambda leaf: differentiable(leaf) if leaf.is_floating_point() else leaf, self.x)

    def run(self) -> Findings:
        found = Findings(holds_more=self.recipe.state(self.particle) is not self.particle)
        if self.recipe.owed(self.particle) is not None:
            found.against_transport = "this filter's particles carry part of their weights"
        elif found.holds_more:
            found.against_score = "this filter's particles hold more than the state"
        if not all(leaf.is_floating_point() for leaf in leaves(self.particle)):
            found.against_transport = _NO_AVERAGE
        for name in _METHODS:
            try:
                self._examine_method(name, found)
            except RuntimeError as error:
                if "numpy()" not in str(error):
                    raise
                raise ModelError(
                    f"{self.recipe.describe()}.{name} passes through NumPy, which gradients cannot. "
                    "Write it in torch: torch.exp, not np.exp."
                ) from error

        if found.against_score is None:
            with self.model.using({name: value.detach() for name, value in self.now.params.items()}):
                found.reads_weights = any(term.requires_grad for term in self._densities())
        if self.recipe.proposes:
            of_model = [*self._densities(), *self.now.params.values()]
            found.proposal_cannot_learn = _unlearnable(self._fields("proposal", self.x), of_model)
        return found

    def _examine_method(self, name: str, found: Findings) -> None:
        nature = self.recipe.layout.traits.natures[name]
        found.against_score = _against_score(name, nature, self._fields(name, self.x)) or found.against_score
        moving = functools.partial(self._fields, name, self.moving)
        found.against_pathwise = _against_pathwise(name, nature, moving) or found.against_pathwise
        if name != "observation" and any(getattr(laws.support_of(law), "is_discrete", False) for law, _ in moving()):
            found.against_transport = _NO_AVERAGE

    def _fields(self, name: str, x: Tree) -> Fields:
        x, step = aliased((x, self.now.row.step()))
        if name == "initial":
            return list(laws.fields(initial_law(self.model, step), x))
        if name == "observation":
            return list(laws.fields(observation_law(self.model, x, step), self.y))
        arguments = (x, shown(self.y, step), step) if name == "proposal" else (x, step)
        return list(laws.fields(getattr(self.model, name)(*arguments), x))

    def _densities(self) -> list[Tensor]:
        fields = [field for name in _METHODS for field in self._fields(name, self.x)]
        return [term for field in fields if (term := laws.log_density_where_defined(*field, 2)) is not None]


def _against_score(name: str, nature: Nature, fields: Fields) -> str | None:
    """The score differentiates each law's density at fixed states."""
    if nature.draws_noise and not nature.only_sampled:
        return f"its {name} {nature.without_density}"
    for law, value in fields:
        if not _has_density(law, value):
            if name != "initial" or any(leaf.requires_grad for leaf in leaves(laws.sample(law))):
                return f"its {name} law has no density"
        elif _bounds_move(law):
            return f"the support of its {name} law depends on a parameter"
        elif laws.is_singular(law) and not _keeps_its_plane(law):
            return f"its {name} law is singular"
    return None


def _keeps_its_plane(law: laws.Law) -> bool:
    """Whether a singular law has a density on a plane that no parameter moves."""
    value = laws.sample(law)
    return not value.requires_grad and bool(laws.log_density(law, value, 0).isfinite())


def _against_pathwise(name: str, nature: Nature, make_fields: Callable[[], Fields]) -> str | None:
    """Paths need every draw to pass the gradient on, or to have a density that can stand in for that."""
    fields = make_fields()
    if any(_bounds_move(law) and (name == "observation" or not getattr(law, "has_rsample", 0)) for law, _ in fields):
        return f"the support of its {name} law depends on a parameter or on the state"
    sampled = [not _has_density(law, value) for law, value in fields]
    if not (nature.draws_noise or any(sampled)):
        return None
    with _Watch(strict=any(sampled)) as watch:
        for law, _ in itertools.compress(make_fields(), sampled):
            laws.sample(law)
    if watch.lost:
        return f"its {name} law has no density, and is drawn by way of `{watch.lost}`, which loses the gradient"
    return None


def _unlearnable(fields: Fields, of_model: list[Tensor]) -> bool:
    """Whether a proposal has weights of its own behind a draw that is not reparameterised.

    Such a draw's score-function term cancels its part in the weight exactly, which leaves those weights no gradient.
    """
    plain = [(law, value) for law, value in fields if not getattr(law, "has_rsample", True)]
    known = {id(leaf) for leaf in sources([term for term in of_model if term.requires_grad])}
    terms = [term for law, value in plain if (term := laws.log_density(law, value, 2)).requires_grad]
    return any(id(leaf) not in known for leaf in sources(terms))


def _has_density(law: laws.Law, value: Tree) -> bool:
    return not laws.is_point_mass(law) and laws.has_density(law, value)


def _bounds_move(law: laws.Law) -> bool:
    support = laws.support_of(law)
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    bounds = [getattr(support, side, None) for side in ("lower_bound", "upper_bound")]
    return any(isinstance(bound, Tensor) and bound.requires_grad for bound in bounds)


class _Watch(TorchFunctionMode):
    """Names the first operation that takes a tensor with a gradient and drops it, as `.sample()` and `<` do.

    Unless it is `strict`, a comparison with a plain number passes, as it does in any law's arguments.
    """

    def __init__(self, strict: bool) -> None:
        super().__init__()
        self.strict = strict
        self.lost: str | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        kwargs = kwargs or {}
        if self.lost is None and any(isinstance(a, Tensor) and a.requires_grad for a in leaves((args, kwargs))):
            if name in _COMPARISONS and not self.strict and not all(isinstance(arg, Tensor) for arg in args):
                pass
            elif name in _JUMPS:
                self.lost = name
            elif not (torch.is_grad_enabled() or name.startswith(_HARMLESS) or name.endswith("_like")):
                self.lost = "sample()"
        return func(*args, **kwargs)
