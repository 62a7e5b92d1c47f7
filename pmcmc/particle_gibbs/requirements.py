"""What particle Gibbs needs of a model: densities under which a path and the parameters can each move alone."""

import torch

from torchsmc import laws
from torchsmc.batching import traits
from torchsmc.batching.batch import Batch, Row
from torchsmc.batching.calls import initial_law
from torchsmc.batching.space import ParameterSpace
from torchsmc.definition import prototype
from torchsmc.errors import ModelError
from torchsmc.filters.moves import LEAD
from torchsmc.model import Model
from torchsmc.support import seeds
from torchsmc.support.trees import leaves, tree_map

_ADVICE = "Particle Gibbs needs that density, so return one distribution for the whole step, or use PMMH."
_STATES_TRIED = 64


def check_laws(model: Model, batch: Batch) -> None:
    """Refuse a transition or an observation that has no density, or no noise in some direction."""
    name = type(model).__name__
    for method in ("transition", "observation"):
        if reason := batch.layout.traits.natures[method].without_density:
            raise ModelError(f"{name}.{method} {reason}. {_ADVICE}")

    step = tree_map(lambda leaf: leaf[:1], batch.rows).step()  # every step at once, in the place of the particles
    with batch.layout.aside(on_examples=True), seeds.seeded(0, model.device), laws.unvalidated():
        x = laws.draw(initial_law(model, _first_row(batch)), batch.layout.states((1, batch.steps)))
        x = laws.draw(model.transition(x, step), x)  # x_0 may be a point at which the noise vanishes
        singular = traits.singular_laws(model, x, step) if batch.steps else []
    if singular:
        raise ModelError(
            f"{name}.{singular[0]} has no noise in some direction, so particle Gibbs would be stuck. Use PMMH, and "
            "then the posterior's sample_paths."
        )


def _first_row(batch: Batch) -> Row:
    """That of the first series, `[1, 1, ...]`; zeros if there are no steps."""
    return tree_map(lambda leaf: leaf[:1, :1] if batch.steps else leaf.new_zeros((1, 1, *leaf.shape[2:])), batch.rows)


def check_initial(space: ParameterSpace, batch: Batch) -> None:
    """A field of x_0 may do without a density, as a constant does, provided that the parameters do not move it."""
    model = space.model
    found = []
    for offset in (0.0, 0.1):
        position = space.current() + offset * torch.linspace(0.5, 1, space.size)
        values = tree_map(lambda leaf: leaf.to(prototype(model)), space.constrain(position))
        with seeds.seeded(0, model.device), laws.unvalidated(), model.using(values):
            law = initial_law(model, _first_row(batch))
            found.append(list(laws.fields(law, laws.draw(law, batch.layout.states((1, _STATES_TRIED))))))

    for (field, drawn), (_, other) in zip(*found, strict=True):
        if all(leaves(tree_map(torch.equal, drawn, other))):
            continue
        with laws.unvalidated():
            if not (laws.has_density(field, other) and laws.log_density(field, other, LEAD).isfinite().any()):
                raise ModelError(
                    f"{type(model).__name__}.initial depends on the parameters but has no density. {_ADVICE}"
                )
