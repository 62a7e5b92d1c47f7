"""Runs a model once with distinct sizes, to learn its shapes and to name broadcasting mistakes."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchsmc import laws
from torchsmc.batching import mistakes, traits
from torchsmc.batching.mistakes import PARAM_FIX, STATE_FIX, STEP_FIX
from torchsmc.batching.traits import Traits
from torchsmc.definition import Definition, prototype
from torchsmc.errors import ModelError
from torchsmc.step import Step
from torchsmc.support import seeds
from torchsmc.support.dispatch import LightDispatchMode, is_random
from torchsmc.support.fingerprint import Memo, Witness
from torchsmc.support.trees import Tree, leaves, rebuild, tree_map

_FAILURES = (RuntimeError, ValueError, IndexError, TypeError)
_MOST_INTEGERS = 8  # fields of x_0 that are each tried both ways
_MIXES = "one particle's law changes when others stand beside it"


class Layout(NamedTuple):
    """The shapes of a model, without leading dimensions."""

    state: Tree
    """Zeros in the structure, shapes and dtypes of one state."""
    observation: torch.Size
    partial_rows: bool
    """Whether part of an observation may be missing."""
    input: torch.Size
    """The shape of one row of the inputs."""
    traits: Traits
    witness: Witness
    """The probe runs again whenever the model changes, so a recipe's fingerprint need not search the model too."""

    def states(self, lead: tuple[int, ...]) -> Tree:
        """A template for states with the leading dimensions `lead`."""
        return tree_map(lambda leaf: leaf.expand((*lead, *leaf.shape)), self.state)


_layouts: Memo[Layout] = Memo()


def probe(model: Definition, input: Tensor | None) -> Layout:
    """The model's layout, given one row of its inputs if it has any. Raises `ModelError` if it does not broadcast."""
    return _layouts.get(model, None if input is None else input.shape, lambda: _Probe(model, input).run())


class _DrawSizes(LightDispatchMode):
    """Notes how many numbers each random operation draws, except under another seed, as in finding a shape."""

    def __init__(self) -> None:
        super().__init__()
        self.sizes: list[int] = []
        self.seed = torch.initial_seed()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if is_random(func) and torch.initial_seed() == self.seed:
            self.sizes.append(leaves(result)[0].numel())
        return result


class _Probe:
    def __init__(self, model: Definition, input: Tensor | None) -> None:
        self.model = model
        self.name = type(model).__name__
        self.has_inputs = input is not None
        self.input = prototype(model).new_zeros(0) if input is None else input
        self.column_hint = mistakes.ONE_COLUMN if self.input.shape == (1,) else ""
        self.has_values = model.device.type != "meta" and type(prototype(model)) is Tensor

    def run(self) -> Layout:
        mistakes.refuse_stale(self.model)
        watched = self.has_values and not self.has_inputs
        with torch.no_grad(), seeds.seeded(0, self.model.device), laws.unvalidated():
            with mistakes.without_inputs(self.model, self.input) if watched else contextlib.nullcontext():
                x, step, y = self._first_step(self._plain_draw("initial", lambda: self.model.initial()))
                observation = self.model.observation(x, step)
                if not hasattr(observation, "log_prob"):
                    raise ModelError(f"{self.name}.observation must return one distribution, with a log_prob.")
                found = traits.survey(self.model, x, y, step)
            self._check_broadcasting(x, y, step)
        state = tree_map(torch.zeros_like, x)
        partial_rows = laws.allows_partial_rows(observation)
        return Layout(state, y.shape, partial_rows, self.input.shape, found, Witness(self.model))

    def _first_step(self, start: Tree) -> tuple[Tree, Step, Tensor]:
        """x_0 in the state's own dtypes, a step and an observation.

        A start may be written as 762 where the state is real. So its integers are read as reals, as few of them as
        it takes for the model to run and to keep its dtypes.
        """
        parts = leaves(start)
        integers = [place for place, leaf in enumerate(parts) if not leaf.is_floating_point()][:_MOST_INTEGERS]
        choices = [choice for size in range(len(integers) + 1) for choice in itertools.combinations(integers, size)]
        errors = []
        for reals in choices:
            x = rebuild(
                start, (leaf.to(self.model.dtype) if place in reals else leaf for place, leaf in enumerate(parts))
            )
            try:
                return x, *self._step_from(x)
            except ModelError as error:
                errors.append(error)
        # Constants are most likely meant as reals, and a category that was drawn as an integer.
        raise errors[0 if self._is_drawn() else -1]

    def _is_drawn(self) -> bool:
        return traits.draws_noise(self.model.device, lambda: laws.sample(self.model.initial()))[0]

    def _step_from(self, x: Tree) -> tuple[Step, Tensor]:
        step, y = self._first_observation(x)
        moved = self._plain_draw("transition", lambda: self.model.transition(x, step))
        if not _fits(moved, x):
            raise ModelError(
                f"{self.name}.transition gives a state of {_signature(moved)}, but initial gives "
                f"{_signature(x)}. Make both describe the same state.{self.column_hint}"
            )
        return step, y

    def _first_observation(self, x: Tree) -> tuple[Step, Tensor]:
        """The observation's shape is unknown until a step has been built, so try `y_prev` in each."""
        anchor = prototype(self.model)
        first_error = None
        t = anchor.new_zeros((), dtype=torch.int64)
        for shape in [(), *((size,) for size in range(1, 65))]:
            step = Step.after(anchor.new_zeros(shape), t, self.input)
            try:
                y = self._plain_draw("observation", lambda step=step: self.model.observation(x, step))  # type: ignore[misc]
            except ModelError as error:
                first_error = first_error or error
            else:
                if not isinstance(y, Tensor):
                    raise ModelError(f"{self.name}.observation must return one distribution over a tensor.")
                y = y.to(anchor)
                return Step.after(y, t, self.input), y
        assert first_error is not None
        raise first_error

    def _plain_draw(self, method: str, make_law: Callable[[], laws.Law]) -> Tree:
        try:
            law = make_law()
            if law is None:
                raise TypeError("it returned None, not a distribution")
            if self.has_values:
                _check_arguments(law)
            try:
                value = laws.sample(law)
            except NotImplementedError:
                if method != "observation":
                    raise
                value = torch.zeros(laws.shape_of(law))  # a density is all that filtering needs
        except ModelError:
            raise
        except Exception as error:
            fix = mistakes.fix_for(str(error))
            raise ModelError(f"{self.name}.{method} failed on a single state: {error}. {fix}".strip()) from error
        anchor = prototype(self.model)
        return tree_map(lambda leaf: leaf.to(anchor) if leaf.is_floating_point() else leaf.to(anchor.device), value)

    def _check_broadcasting(self, x: Tree, y: Tensor, step: Step) -> None:
        values = self.model.param_values()
        used = {size for leaf in leaves((x, y, step, values)) for size in leaf.shape}
        lead = tuple(size for size in (3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37) if size not in used)[:2]

        def spread(tree: Tree, sizes: tuple[int, ...] = lead) -> Tree:
            return tree_map(lambda leaf: leaf.expand((*sizes, *leaf.shape)), tree)

        cloud = laws.draw(self.model.initial(), spread(x))
        if self.has_values:
            self._refuse_outside_noise(x, step)
            self._refuse_shared_noise("initial", lambda like: self.model.initial(), x, spread(x))
            with contextlib.suppress(*_FAILURES):  # x_0 may be one point, at which the particles would all look alike
                moved = laws.draw(self.model.transition(cloud, step), cloud)
                cloud = moved if all(leaf.isfinite().all() for leaf in leaves(moved)) else cloud
        methods: dict[str, tuple[Callable[..., laws.Law], Tree]] = {
            "initial": (lambda x, y, step: self.model.initial(), x),
            "transition": (lambda x, y, step: self.model.transition(x, step), x),
            "observation": (lambda x, y, step: self.model.observation(x, step), y),
        }
        for name, target in (("proposal", x), ("predictive", y)):
            if (method := getattr(self.model, name, None)) is not None:
                methods[name] = (method if name == "proposal" else lambda x, y, step, m=method: m(x, step), target)
        last = tree_map(lambda leaf: leaf[-1, -1], cloud)
        for name, (call, target) in methods.items():
            before = self.has_values and seeds.position(self.model.device)
            expected = _density(call(last, y, step), target, 0)
            if before and seeds.position(self.model.device) != before:
                expected = None  # the method draws numbers of its own, so two calls cannot be compared
            by_run = (lead[0], 1)
            trials: list[Any] = [
                ("states", STATE_FIX, {}, spread(step, ())),
                ("steps", STEP_FIX, {}, spread(step, by_run)),
            ]
            for key in values:
                fix = PARAM_FIX.format(name=key)
                trials += [(f"values of {key}", fix, {key: spread(values[key], n)}, step) for n in (by_run, lead)]
            trials.append(("parameters", PARAM_FIX.format(name="phi"), spread(values), spread(step, by_run)))
            for what, fix, params, steps in trials:
                with self.model.using(params):
                    fault = self._fault(call, (cloud, spread(y, by_run), steps), spread(target), expected)
                if fault:
                    fix = (mistakes.fix_for(fault) or fix) + self.column_hint
                    raise ModelError(f"{self.name}.{name} does not broadcast over a batch of {what}: {fault}. {fix}")
        if self.has_values:
            self._refuse_shared_noise("transition", lambda like: self.model.transition(like, step), last, cloud)
            self._refuse_mixing(cloud, step)

    def _refuse_outside_noise(self, x: Tree, step: Step) -> None:
        draws = []
        for _ in range(2):
            with seeds.seeded(1, self.model.device):
                draws.append(leaves(laws.draw(self.model.transition(x, step), x)))
        if not all(first.allclose(second, equal_nan=True) for first, second in zip(*draws, strict=True)):
            raise ModelError(
                f"{self.name}.transition gives other numbers each time under one seed. Draw from torch's default "
                "generator, as torch.randn_like(x) does, and not from NumPy's or your own; and change no attribute."
            )

    def _refuse_shared_noise(self, method: str, make_law: Callable[[Tree], laws.Law], one: Tree, many: Tree) -> None:
        """Every draw that a method makes must grow with the number of particles."""
        sizes = []
        for like in (one, many):
            with seeds.seeded(1, self.model.device), _DrawSizes() as watch:
                laws.draw(make_law(like), like)
            sizes.append(watch.sizes)
        if len(sizes[0]) == len(sizes[1]) and any(a == b > 0 for a, b in zip(*sizes, strict=True)):
            raise ModelError(
                f"{self.name}.{method} gives every particle the same random numbers. Return a distribution, or in a "
                "transition draw in the state's shape: torch.randn_like(x), Poisson(self.rate.expand_as(x)).sample()."
            )

    def _refuse_mixing(self, cloud: Tree, step: Step) -> None:
        """A transition with no density to compare: the first particle's draw must not depend on the others."""
        draws = []
        positions = []
        for states in (cloud, tree_map(lambda leaf: leaf[:1, :1].expand_as(leaf), cloud)):
            with seeds.seeded(1, self.model.device):
                moved = laws.draw(self.model.transition(states, step), states)
                draws.append(torch.cat([leaf[0, 0].flatten().cpu().double() for leaf in leaves(moved)]))
                positions.append(seeds.position(self.model.device))
        if positions[0] == positions[1] and not draws[0].allclose(draws[1], rtol=1e-3, atol=1e-5, equal_nan=True):
            raise ModelError(f"{self.name}.transition does not broadcast over a batch of states: {_MIXES}. {STATE_FIX}")

    def _fault(self, call: Callable[..., laws.Law], arguments: Any, target: Tree, expected: Tensor | None) -> str:
        """What is wrong with one batched call, if anything."""
        try:
            law = call(*arguments)
            for part, template in zip(leaves(law), leaves(target), strict=False):
                shape = laws.shape_of(part) if isinstance(part, Distribution) else getattr(part, "shape", ())
                if not laws.fits(shape, template.shape):
                    return f"it gives shape {tuple(shape)} where {tuple(template.shape)} was expected"
            found = _density(law, target, 2)
        except _FAILURES as error:
            return str(error).rstrip(".")
        if self.has_values and expected is not None and found is not None:
            corner = found.reshape(-1)[-1].to(expected)
            if not torch.isclose(corner, expected, rtol=1e-2, atol=1e-2, equal_nan=True):
                return _MIXES
        return ""


def _check_arguments(law: laws.Law) -> None:
    """Torch's own checks are off while filtering, so make them once here. A scale of zero is allowed."""
    for part in map(laws.components, leaves(law)):
        rules = getattr(type(part), "arg_constraints", None)
        for name, rule in rules.items() if isinstance(rules, dict) else ():
            value = vars(part).get(name)
            if isinstance(value, Tensor) and not constraints.is_dependent(rule) and rule.event_dim == 0:
                bad = value[~rule.check(value) & (value != 0) & ~value.isnan()]
                if len(bad):
                    raise ValueError(f"{type(part).__name__} was given {name}={bad[0]:.4g}, outside {rule}")


def _density(law: laws.Law, value: Tree, lead: int) -> Tensor | None:
    try:
        return laws.log_density(law, value, lead)
    except NotImplementedError:
        return None


def _fits(moved: Tree, x: Tree) -> bool:
    """Whether a transition's draw can be stored as a state like `x`. A whole number fits a real field."""
    if len(leaves(moved)) == len(leaves(x)):
        pairs = zip(leaves(moved), leaves(x), strict=True)
        moved = rebuild(moved, (new.to(old.dtype) if old.is_floating_point() else new for new, old in pairs))
    return _signature(moved) == _signature(x)


def _signature(state: Tree) -> str:
    return str(tree_map(lambda leaf: f"{str(leaf.dtype).removeprefix('torch.')}{list(leaf.shape)}", state))
