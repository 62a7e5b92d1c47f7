"""Finds out what a model's blocks can draw, and verifies them against its own priors and densities."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal, constraints

from torchsmc import laws
from torchsmc.batching.batch import Row
from torchsmc.batching.calls import initial_law, initial_takes_step, observation_law
from torchsmc.batching.probe import Layout
from torchsmc.batching.space import ParameterSpace
from torchsmc.conjugate.block import Block
from torchsmc.conjugate.conjugacy import Conjugacy
from torchsmc.conjugate.regression import Regression
from torchsmc.definition import prototype, slots
from torchsmc.errors import ModelError
from torchsmc.model import Model
from torchsmc.params import bounds_of, has_bounds
from torchsmc.support import seeds
from torchsmc.support.fingerprint import Memo
from torchsmc.support.host import in_float64
from torchsmc.support.tensors import cast_floats
from torchsmc.support.trees import Tree, leaves, tree_map

_LEAD = (3, 41)  # unlike each other and unlike the size of a state, so that a broadcasting slip shows
_verified: Memo[Conjugacy] = Memo()


def conjugacy(model: Model, layout: Layout, rows: Row | None) -> Conjugacy:
    """The model's blocks, verified on simulated steps. Raises `ModelError` if they would give a wrong posterior.

    A parameter that no block names, or whose prior is of another family, is not an error: it is left in `others`.
    The steps take their inputs from `rows`, if there are any.
    """
    rows = rows if rows is not None and rows.t.numel() else None
    return _verified.get((layout, model), rows is None, lambda: _Audit(model, layout, rows).run())


def is_one_of(law: Any, families: tuple[str, ...]) -> bool:
    """Whether a law is of one of these classes. They go by name, because Pyro's need not derive from torch's."""
    return any(kind.__name__ in families for kind in type(law).__mro__)


class _Audit:
    """Moves one parameter at a time over a cloud of simulated steps, and watches what changes."""

    def __init__(self, model: Model, layout: Layout, rows: Row | None) -> None:
        self.model = model
        self.layout = layout
        self.rows = rows
        self.name = type(model).__name__
        self.space = ParameterSpace(model)
        self.found = Conjugacy(model)

    def run(self) -> Conjugacy:
        found = self.found
        if not hasattr(self.model, "conjugate"):
            found.others = dict.fromkeys(self.space.params, "it has no method conjugate(self, x_prev, x, y, step)")
            return found
        with (
            self.layout.aside(on_examples=True),
            torch.no_grad(),
            seeds.seeded(0, self.model.device),
            laws.unvalidated(),
        ):
            self.values = self._nearby(0.1)
            self.moved = self._nearby(0.3)
            with self.model.using(self.values):
                self._simulate()
                self._sort_parameters(self._guarded(lambda: found.declared(*self.data)))
                terms = self._guarded(lambda: found.statistics(*self.data, _LEAD))
                found.shapes = [term.shape[len(_LEAD) :] for term in terms]
                for name in found.names:
                    self._check_priors_that_read(name)
                    self._check_initial(name)
                    self._check_densities(name)
        return found

    def _nearby(self, spread: float) -> dict[str, Tensor]:
        position = self.space.current() + spread * torch.randn(*_LEAD, self.space.size, dtype=torch.float64)
        return tree_map(lambda leaf: leaf.to(prototype(self.model)), self.space.constrain(position))

    def _simulate(self) -> None:
        model = self.model
        layout = self.layout
        rows = self.rows
        series = rows.input if rows else tree_map(lambda leaf: leaf[None, None], layout.input)
        inputs = tree_map(self._some_rows, series)
        t = torch.randint(max(rows.t.shape[1] if rows else 0, 2), _LEAD, device=model.device)
        y = prototype(model).new_full((*_LEAD, *layout.observation), torch.nan)
        self.initial = functools.partial(initial_law, model, layout.step_after(y, torch.zeros_like(t), inputs))
        self.first = x = laws.draw(self.initial(), layout.states(_LEAD))
        for _ in range(2):  # the second step has a previous observation
            x_prev = x
            step = layout.step_after(y, t, inputs)
            x = laws.draw(model.transition(x_prev, step), x_prev)
            try:
                y = laws.draw(observation_law(model, x, step), y)
            except (
                NotImplementedError,
                laws.CannotHoldError,
            ):  # a density is all that it needs: borrow the data
                y = self._some_rows(rows.y if rows else y).nan_to_num(0.0)
        self.data = x_prev, x, y, step

    def _some_rows(self, series: Tensor) -> Tensor:
        rows = cast_floats(series.flatten(0, 1), self.model.dtype)
        return rows[torch.randint(len(rows), _LEAD, device=rows.device)]

    def _guarded(self, call: Callable[[], Any]) -> Any:
        try:
            return call()
        except (RuntimeError, IndexError, TypeError, AttributeError) as error:
            raise ModelError(
                f"{self.name}.conjugate failed on a batch of states: {str(error).rstrip('.')}. It must work for "
                "any leading dimensions, and a block's data must broadcast against each other."
            ) from error

    def _sort_parameters(self, blocks: list[Block]) -> None:
        found = self.found
        for name in self.space.params:
            homes = [block for block in blocks for each in block.names if each == name]
            if len(homes) > 1:
                raise ModelError(
                    f"{self.name}.conjugate names {name} in both {homes[0]} and {homes[1]}. Give it one block, "
                    "with the data stacked along a last dimension."
                )
            if objection := self._objection(name, homes[0]) if homes else "no block of its conjugate method names it":
                found.others[name] = objection
            else:
                found.names += (name,)
        for place, block in enumerate(blocks):
            if any(name in found.names for name in block.names):
                found.adopt(place, block)

    def _objection(self, name: str, block: Block) -> str | None:
        law = self.found.prior(name, {})
        wanted = block.families(name)
        constraint = self.space.params[name].constraint
        if not is_one_of(law, wanted):
            return f"its prior is {type(law).__name__}, and {block} needs {' or '.join(wanted)}"
        if wanted[0] in ("Dirichlet", "InverseWishart") and type(_plain(constraint)) is not type(law.support):
            return f"{block} cannot truncate its prior to {constraint}"
        if wanted[0] == "InverseGamma" and (torch.as_tensor(bounds_of(constraint)[0]) < 0).any():
            return f"its constraint, {constraint}, allows a negative variance"
        return None

    def _under(self, name: str, call: Callable[[], Any]) -> tuple[Any, Any]:
        """`call()` before and after moving one parameter, with the same random numbers."""
        results = []
        for values in (self.values, self.moved):
            with self.model.using({name: values[name]}), seeds.seeded(1, self.model.device):
                results.append(call())
        return results[0], results[1]

    def _check_priors_that_read(self, name: str) -> None:
        found = self.found
        block = self._home(name)
        for other, param in self.space.params.items():
            slot = slots(self.model)[other]
            value = self.values[other]
            if _same(*self._under(name, lambda s=slot, v=value: laws.moved(s.prior_law(), v).log_prob(v))):  # type: ignore[misc]
                continue
            is_coefficient = isinstance(block, Regression) and name == block.variance and other in block.coefficients
            if not (is_coefficient and other in found.names and self._is_scaled(other, name)):
                raise ModelError(
                    f"The prior of {other} depends on {name} in a way that {block} cannot account for. Only a "
                    "coefficient's normal prior may, by a variance proportional to that of its own regression. "
                    "Change the prior, or use LiuWestFilter or PMMH."
                )
            found.scaled += (other,)
            if not isinstance(_plain(param.constraint), type(constraints.real)):
                if isinstance(found.prior(other, {}), MultivariateNormal) or has_bounds(
                    None, *bounds_of(param.constraint)
                ):
                    raise ModelError(
                        f"The prior of {other} depends on {name}, so it can be truncated only entry by entry. "
                        "Give it a Normal prior and bounds, or drop the constraint."
                    )
                found.renormalised += (other,)

    def _is_scaled(self, name: str, variance: str) -> bool:
        one, four = (self.found.prior(name, {variance: self.values[variance].new_full((), v)}) for v in (1.0, 4.0))
        spread = "scale_tril" if isinstance(one, MultivariateNormal) else "scale"
        return _same(one.loc, four.loc) and _same(2 * getattr(one, spread), getattr(four, spread))

    def _check_initial(self, name: str) -> None:
        try:
            pair = self._under(name, lambda: laws.log_density(self.initial(), self.first, len(_LEAD)))
            usable = bool(pair[0].isfinite().all() and pair[1].isfinite().any())  # a point mass that moves is not
        except NotImplementedError:
            usable = False
        if usable and initial_takes_step(self.model) and not _same(*pair):
            raise ModelError(
                f"{self.name}.initial reads the first step and depends on {name}, so {self._home(name)} cannot account "
                f"for x_0. Leave {name} out of initial, or use LiuWestFilter or PMMH."
            )
        if usable:
            self.found.in_initial += () if _same(*pair) else (name,)
        elif not _same(*self._under(name, lambda: laws.draw(self.initial(), self.first))):
            raise ModelError(
                f"{self.name}.initial depends on {name} but has no density, so {self._home(name)} cannot account "
                "for x_0. Return a distribution, or use LiuWestFilter or PMMH."
            )

    def _check_densities(self, name: str) -> None:
        found = self.found
        block = self._home(name)
        before, after = self._under(name, lambda: self._guarded(lambda: found.statistics(*self.data, _LEAD)))
        for other, old, new in zip(found.blocks, before, after, strict=True):
            if not _same(old, new):
                raise ModelError(
                    f"The data of {other} depends on {name}, which is being learnt, so its statistics would go "
                    "stale. Build it from states, observations and known parameters alone, and name a mean or "
                    "coefficient in a Regression together with its variance."
                )
        totals = before[found.blocks.index(block)]
        old, new = self._under(
            name, lambda: self._guarded(lambda: block.log_likelihood(totals, found.values_of(block)))
        )
        if (densities := self._log_densities(name)) is None:
            return
        change, rounding = densities
        miss = (new - old - change).abs()
        if (miss > 1e-3 * change.abs() + rounding).any() or not miss.isfinite().any():
            raise ModelError(
                f"{block} disagrees with {self.name}'s transition and observation about {name}. Check the block's "
                f"data, that a variance is not used as a standard deviation, and that {name} enters nowhere else."
            )

    def _log_densities(self, name: str) -> tuple[Tensor, Tensor] | None:
        """How the model's log density changes with a parameter, and how much of that rounding could explain."""
        model = self.model
        x_prev, x, y, step = self.data
        eps = torch.finfo(self.model.dtype).eps
        change: Any = 0.0
        rounding: Any = 0.0
        terms: list[tuple[Callable[[], laws.Law], Tree]] = [
            (lambda: model.transition(x_prev, step), x),
            (lambda: observation_law(model, x, step), y),
        ]
        for law, value in terms:
            nudged = tree_map(lambda leaf: leaf * (1 + 4 * eps) if leaf.is_floating_point() else leaf, value)
            try:
                old, new = self._under(name, lambda f=law, v=value: laws.log_density(f(), v, len(_LEAD)))  # type: ignore[misc]
            except (NotImplementedError, torch.linalg.LinAlgError):
                old = new = y.new_tensor(torch.nan)
            if old.isfinite().any():
                wobble = (laws.log_density(law(), nudged, len(_LEAD)) - old).abs().nan_to_num(0.0, 0.0).max()
                change = change + new - old
                rounding = rounding + wobble + 200 * eps * (1 + old.abs() + new.abs())
            elif not _same(*self._under(name, lambda f=law, v=value: laws.draw(f(), v))):  # type: ignore[misc]
                return None  # a law that has no density must be taken on trust
        return torch.as_tensor(change), rounding + 1e-5  # a model's float32 constants round too

    def _home(self, name: str) -> Block:
        return next(block for block in self.found.blocks if name in block.names)


def _plain(constraint: Any) -> Any:
    return _plain(constraint.base_constraint) if isinstance(constraint, constraints.independent) else constraint


def _same(one: Tree, other: Tree) -> bool:
    pairs = zip(leaves(one), leaves(other), strict=True)
    return all(torch.allclose(in_float64(a), in_float64(b), rtol=1e-5, atol=0.0, equal_nan=True) for a, b in pairs)
