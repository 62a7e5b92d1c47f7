"""Decides how a call's data are to be read: where their time dimension lies, and whether integers stay integers.

Shapes alone cannot tell a batch of vectors from an image, so each reading is put to the probe, the usual one first.
"""

import functools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmc import laws
from torchsmc.batching import mistakes
from torchsmc.batching.probe import Layout, Probe, Stage
from torchsmc.batching.reading import as_fields, as_tensor, integer_dtypes
from torchsmc.definition import Definition
from torchsmc.errors import ModelError
from torchsmc.support import seeds
from torchsmc.support.fingerprint import Memo
from torchsmc.support.forms import fields_of, signature
from torchsmc.support.lazy import has_lazy_layers, spare
from torchsmc.support.tensors import has_values
from torchsmc.support.trees import Tree, leaves, tree_map

_GUESSED_SIZES = range(1, 65)
_MOST_READINGS = 512  # remembered for one model
_ON_ITS_OWN = (), None


class Reading(NamedTuple):
    """One way to read `y` or `inputs`."""

    values: Tree
    lead: tuple[int, ...]
    """`[*batch, T]`."""
    dtypes: Tree
    """Those in which the model is shown the values."""
    is_usual: bool = False
    """Of inputs: whether this is `[T]` or `[*batch, T, columns]`."""
    is_guess: bool = False
    """Of y: whether the values are made up, so that no message need mention them."""

    @property
    def key(self) -> Hashable:
        """All that the probe's answer depends on."""
        return signature(self.values, len(self.lead)), tuple(leaves(self.dtypes))

    def example(self, device: torch.device) -> Tree:
        """The first of the rows that have the fewest gaps, with those filled."""
        count = torch.Size(self.lead).numel()
        rows = tree_map(lambda leaf: leaf.detach().reshape(count, *leaf.shape[len(self.lead) :]), self.values)
        gaps: Any = sum(leaf[..., None].isnan().flatten(1).sum(1) for leaf in leaves(rows))
        place = int(gaps.argmin()) if count and has_values(gaps) else 0

        def row(leaf: Tensor, dtype: torch.dtype) -> Tensor:
            found = leaf[place] if count else leaf.new_zeros(leaf.shape[1:])
            return found.nan_to_num(float(dtype.is_floating_point)).to(device, dtype, copy=True)

        return tree_map(row, rows, self.dtypes)


class Recognised(NamedTuple):
    """The model's layout for these data, and how their inputs are read."""

    layout: Layout
    inputs: Reading | None


class _Failure(NamedTuple):
    stage: Stage
    error: ModelError
    reading: str


_known: Memo[dict[Hashable, Layout | _Failure]] = Memo()


def recognise(model: Definition, y: Any, inputs: Any, *, like: Tree = None, lead: tuple[int, ...] | None) -> Recognised:
    """Probe the model on these data. Raises `ModelError` if it runs on no reading of them, or does not broadcast.

    Args:
        like: an observation as earlier calls read it, which settles how `y` is read.
        lead: the `[*batch, T]` that the call has if `y` is None. None if the data are one step's, and have no T.
    """
    known = _known.get(model, None, dict)
    if inputs is None and like is None and (isinstance(y, Tensor) or fields_of(y) is None):
        layout = known.get(_ON_ITS_OWN)
        if isinstance(layout, Layout) and layout.form is None:
            return Recognised(layout, None)
    if len(known) > _MOST_READINGS:
        known.clear()
    return _Search(model, known, y, inputs, like, lead).run()


class _Search:
    def __init__(
        self, model: Definition, known: dict[Hashable, Any], y: Any, inputs: Any, like: Tree, lead: Any
    ) -> None:
        self.model = model
        self.known = known
        self.y = y
        self.inputs = inputs
        self.like = like
        self.lead = lead
        self.times = int(lead is not None)
        """The number of time dimensions."""
        self.failures: dict[Hashable, _Failure] = {}
        self.misaligned: ValueError | None = None

    def run(self) -> Recognised:
        for given in self._input_readings():
            if (layout := self._layout_for(given)) is not None:
                return Recognised(layout, given)
        for key in self.failures:  # other values may mend it, and they change no fingerprint
            self.known.pop(key, None)
        raise self._error()

    # The readings, likeliest first

    def _input_readings(self) -> Iterator[Reading | None]:
        if self.inputs is None:
            yield None
            return
        has_fields = fields_of(self.inputs) is not None
        if (array := _as_array("inputs", self.inputs)) is not None:
            if array.ndim < self.times:
                raise ValueError("inputs needs one row a step: [T], [T, columns] or [*batch, T, columns].")
            usual = tuple(array.shape[:-1] if array.ndim > self.times else array.shape)
            others = [] if has_fields else [lead for lead in self._leads(array) if lead != usual]
            for lead in (usual, *others):
                yield Reading(array, lead, self.model.dtype, lead == usual)
                if not has_fields and (dtype := integer_dtypes(self.inputs)) is not None:
                    yield Reading(as_fields("inputs", self.inputs), lead, dtype, lead == usual)
        if has_fields:
            readings = self._by_field("inputs", self.inputs)
            yield from sorted(readings, key=lambda each: not any(laws.fits(each.lead, y) for y in self._y_leads))

    def _y_readings(self) -> Iterator[Reading]:
        if self.like is not None:
            like = type(self.y)(*self.like) if _same_fields(self.y, self.like) else self.like
            dtypes = tree_map(lambda leaf: self.model.dtype if leaf.is_floating_point() else leaf.dtype, like)
            yield Reading(like, (), dtypes)
        elif fields_of(self.y) is not None:
            yield from self._by_field("y", self.y)
        elif (array := self._y_array) is not None:
            yield from (Reading(array, lead, self.model.dtype) for lead in self._leads(array))
            if (dtype := integer_dtypes(self.y)) is not None or _is_whole(array):
                yield from (Reading(array, lead, dtype or torch.int64) for lead in self._leads(array))

    def _by_field(self, name: str, value: Any) -> list[Reading]:
        values = as_fields(name, value)
        dtypes = integer_dtypes(value, self.model.dtype)
        if not (leads := self._leads(values)):
            shapes = tree_map(lambda leaf: list(leaf.shape), values)
            raise ValueError(f"The fields of {name} must all begin with the same [*batch, T], but they are {shapes}.")
        return [Reading(values, lead, dtypes) for lead in leads]

    def _leads(self, values: Tree) -> list[tuple[int, ...]]:
        """The leading shapes that all the leaves share, longest first."""
        first, *others = (tuple(leaf.shape) for leaf in leaves(values))
        leads = (first[:count] for count in range(len(first), self.times - 1, -1))
        return [lead for lead in leads if all(shape[: len(lead)] == lead for shape in others)]

    def _guesses(self, own: _Failure) -> Iterator[Reading | tuple[int, ...]]:
        """At `y_prev`, for a model that has failed with a real scalar there, when the data do not show better."""
        if own.stage == Stage.OBSERVATION:
            yield from self._guessed_shapes()
        if self.y is None and mistakes.needs_integers(str(own.error)) and mistakes.mentions(self.model, "y_prev"):
            for shape in [(), *self._guessed_shapes()]:
                yield Reading(torch.zeros(shape, dtype=torch.int64), (), torch.int64, is_guess=True)

    def _guessed_shapes(self) -> list[tuple[int, ...]]:
        tensors = [] if has_lazy_layers(self.model) else [*self.model.parameters(), *self.model.buffers()]
        sizes = {size for tensor in tensors for size in tensor.shape if size}
        return [(size,) for size in sorted(sizes.union(_GUESSED_SIZES))]

    # How y and the inputs line up

    @functools.cached_property
    def _y_array(self) -> Tensor | None:
        return None if self.y is None else _as_array("y", self.y)

    @functools.cached_property
    def _y_leads(self) -> list[tuple[int, ...]]:
        """Every `[*batch, T]` that `y` might have."""
        if self.y is None:
            return [self.lead or ()]
        leads = [] if self._y_array is None else self._leads(self._y_array)
        if fields_of(self.y) is not None:
            leads += self._leads(as_fields("y", self.y))
        return [self._as_series(lead) for lead in leads]

    def _as_series(self, lead: tuple[int, ...]) -> tuple[int, ...]:
        """A table's rows are always times, so if its entries are observations its columns are the batch."""
        return lead[::-1] if hasattr(self.y, "columns") and self.times else lead

    def _lead_under(self, layout: Layout) -> tuple[int, ...] | None:
        """That of `y` as this layout reads it, or None if reading it will fail and say why."""
        if self.y is None:
            return self.lead or ()
        values = as_fields("y", self.y) if layout.form and layout.form.parts else self._y_array
        lead = None if values is None else lead_of(values, layout)
        if values is None or lead is None or len(lead) < self.times:
            return None
        return self._as_series(lead) if layout.form or values.shape[len(lead) :] == layout.observation else None

    def _lines_up(self, given: Reading | None, y_lead: tuple[int, ...] | None) -> bool:
        if given is None or y_lead is None:
            return True
        if self.times and given.lead[-1] != y_lead[-1]:
            return False
        is_free = given.is_usual or self.y is None or not isinstance(given.values, Tensor)
        return is_free or laws.fits(given.lead, y_lead)

    def _note_misaligned(self, given: Any, y_lead: tuple[int, ...]) -> None:
        if self.misaligned is None and self.times:
            shapes = tree_map(lambda leaf: tuple(leaf.shape), given.values)
            self.misaligned = ValueError(
                f"inputs has shape {shapes}, so {given.lead[-1]} rows, but there are {y_lead[-1]} steps. Give one row "
                "a step: [T], [T, columns], [*batch, T, columns], or y's own [*batch, T] and then any shape."
            )

    # Probing

    def _layout_for(self, given: Reading | None) -> Layout | None:
        if given is not None and self._y_leads and not any(self._lines_up(given, lead) for lead in self._y_leads):
            if given.is_usual or not self.failures:  # or else a likelier reading lined up, and has its own error
                self._note_misaligned(given, self._y_leads[0])
            return None
        for layout in self._layouts(given):
            lead = None if given is None else self._lead_under(layout)
            if lead is None or self._lines_up(given, lead):
                return layout
            self._note_misaligned(given, lead)
            break
        return None

    def _layouts(self, given: Reading | None) -> Iterator[Layout]:
        """From the model alone if it knows its observation, or else from the data, or else by guessing."""
        own = None
        if self.like is None and (self.y is None or self._y_array is not None):
            own = self._probed(given, ())
            if isinstance(own, Layout) and (own.form is None or self.y is None):
                yield own
        readings = list(self._y_readings()) if self.y is not None or self.like is not None else []
        for reading in readings:
            wider = [other for other in readings if len(other.lead) < len(reading.lead)]
            if isinstance(found := self._probed(given, reading, wider), Layout):
                yield found
        if isinstance(own, _Failure):
            guesses = (self._probed(given, guess) for guess in self._guesses(own))
            yield from (found for found in guesses if isinstance(found, Layout))

    def _probed(self, given: Reading | None, y: Any, wider: Sequence[Reading] = ()) -> Layout | _Failure:
        """Under a `Reading` of y, or a guess at the shape of `y_prev`. `wider` readings take more of y for one row."""
        key = y.key if isinstance(y, Reading) else y, None if given is None else given.key
        if (found := self.known.get(key)) is None:
            found = self._on_spare(given, y)
            if isinstance(found, Layout):
                for other in () if found.can_be_drawn else wider:
                    self._refuse_ambiguous(given, y, other)
                found = self._on_model(found, given, y)
            self.known[key] = found
        if isinstance(found, _Failure):
            self.failures[key] = found
        return found

    def _probe(self, model: Definition, given: Reading | None, y: Any) -> Probe:
        row = None if given is None else given.example(model.device)
        return Probe(model, row, y.example(model.device), ()) if isinstance(y, Reading) else Probe(model, row, None, y)

    def _on_spare(self, given: Reading | None, y: Any) -> Layout | _Failure:
        """A lazy layer would keep the sizes of a wrong reading, so a copy of such a model is tried."""
        probe = self._probe(spare(self.model), given, y)
        try:
            return probe.run()
        except ModelError as error:
            is_guess = y.is_guess if isinstance(y, Reading) else bool(y)
            return _Failure(probe.stage, error, "" if is_guess else probe.describe_data())

    def _on_model(self, layout: Layout, given: Reading | None, y: Any) -> Layout:
        if layout.subject is self.model:
            return layout
        self._probe(self.model, given, y).run(seeds.resolve(None))  # lazy weights follow torch.manual_seed
        return self._probe(self.model, given, y).run()

    def _refuse_ambiguous(self, given: Reading | None, y: Reading, wider: Reading) -> None:
        if isinstance(self._on_spare(given, wider), Layout):
            one, other = (list(leaves(each.values)[0].shape[len(each.lead) :]) for each in (y, wider))
            raise ModelError(
                f"{type(self.model).__name__}.observation runs on observations of shape {one} and of shape {other}, "
                "so the time dimension of y cannot be told. Count the observation's dimensions from the end, as "
                "y.flatten(-3) or .sum((-2, -1)) does."
            )

    def _error(self) -> Exception:
        """That of the reading that came furthest, with those of others that came as far."""
        if not self.failures or (self.misaligned and all(leaf.ndim <= 2 for leaf in self._input_leaves())):
            return self.misaligned or ValueError("y needs one row a step: [*batch, T, *observation].")
        furthest = max(failure.stage for failure in self.failures.values())
        first, *others = (failure for failure in self.failures.values() if failure.stage == furthest)
        # A layer that takes one batch dimension stops the right reading early, and lets a wrong one come further.
        others += [failure for failure in self.failures.values() if mistakes.needs_flattening(str(failure.error))][:1]
        said = {str(failure.error): failure.reading for failure in others if failure.reading}
        said.pop(str(first.error), None)
        if not said:
            return first.error
        lines = [f"Read with {reading}: {message}" for message, reading in said.items()]
        error = ModelError("\n".join([f"{first.error} That was with {first.reading or 'a guess at y'}.", *lines]))
        error.__cause__ = first.error.__cause__
        return error

    def _input_leaves(self) -> list[Tensor]:
        return leaves(as_fields("inputs", self.inputs))


def lead_of(values: Tree, layout: Layout) -> tuple[int, ...] | None:
    """The leading shape of unpacked observations, going by their first field; None if they lack that."""
    row = None if layout.form is None else layout.form.example
    while (fields := fields_of(row)) is not None:
        name, row = next(iter(fields.items()))
        values = (fields_of(values) or {}).get(name)
    if not isinstance(values, Tensor):
        return None
    return tuple(values.shape[: max(values.ndim - len(layout.observation if row is None else row.shape), 0)])


def _as_array(name: str, value: Any) -> Tensor | None:
    """The value as one tensor. A named tuple of like numbers may be meant as one, as any other tuple is."""
    if type(value) is Tensor and not value.is_complex():
        return value
    if fields_of(value) is None:
        return as_tensor(name, value)
    try:
        return as_tensor(name, value) if isinstance(value, tuple) else None
    except TypeError:
        return None


def _is_whole(array: Tensor) -> bool:
    """Integers with gaps can only be given as reals."""
    return has_values(array) and bool(((array == array.round()) | array.isnan()).all())


def _same_fields(y: Any, like: Tree) -> bool:
    return isinstance(y, tuple) and getattr(y, "_fields", None) == getattr(like, "_fields", ())
