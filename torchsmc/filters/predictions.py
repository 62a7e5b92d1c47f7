"""What a model makes of the observations themselves: one-step-ahead, fitted and imputed values."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist

from torchsmc import laws
from torchsmc.batching import mistakes
from torchsmc.batching.batch import Batch
from torchsmc.batching.calls import observation_law
from torchsmc.errors import ModelError, check_choice, check_memory
from torchsmc.filters.moves import LEAD
from torchsmc.filters.paths import Paths
from torchsmc.filters.result import Summary, observation_names
from torchsmc.step import Step
from torchsmc.structured import gaussian
from torchsmc.structured.gaussian import Gaussian, Linear
from torchsmc.support import seeds
from torchsmc.support.trees import Tree, leaves, tree_map
from torchsmc.support.weighted import statistics

KINDS = ("one-step", "fitted", "imputed")


def check_kind(kind: Any) -> str:
    """One of `KINDS`."""
    return check_choice("kind", kind, KINDS)


def check_observations(caller: str, batch: Batch) -> None:
    """Refuse observations that cannot be drawn as one real tensor."""
    model = batch.layout.subject
    if not batch.layout.can_be_drawn:
        raise ModelError(mistakes.cannot_draw(model))
    if batch.layout.form is not None:
        raise ModelError(
            f"{caller} takes observations that are one real tensor, and those of {type(model).__name__} have fields "
            "or are read as integers. Stack them as reals under one distribution, or judge the model by "
            "log_predictive."
        )


def summary(batch: Batch, pieces: Iterable[Tensor], levels: list[float]) -> Summary:
    """From equally weighted draws `[runs, paths, steps, *observation]` over successive stretches of the batch."""
    parts = [statistics(draws, levels)._asdict() for draws in pieces]
    whole = tree_map(lambda *each: torch.cat(each, 1).to(batch.rows.y.dtype), *parts)
    return Summary(**batch.unflatten(whole), **labels(batch))


def labels(batch: Batch) -> dict[str, Any]:
    """The fields of a summary of the batch's observations that hold no numbers."""
    return {"index": batch.index, "batch_shape": batch.shape, "names": observation_names(batch)}


def along(paths: Paths, kind: str, seed: int) -> Tensor:
    """`[runs, paths, T, *observation]` along each path: its "fitted", "imputed" or freshly "replicated" values."""
    batch = paths.batch
    model = batch.layout.subject
    size = leaves(paths.states)[0].shape[:3].numel() * batch.layout.observation.numel()
    check_memory(48 * size, "These observations", "Ask for fewer paths.")

    def observe(x: Tree, step: Step, y: Tensor) -> Tensor:
        law = observation_law(model, x, step)
        if kind == "fitted":
            return _mean(law, type(model).__name__).expand_as(y)
        drawn = laws.draw(law, y)
        return _completed(law, drawn, y, type(model).__name__) if kind == "imputed" else drawn

    with batch.layout.aside(), seeds.seeded(seeds.stream(seed, "observations along paths"), model.device):
        return paths.along(observe, batch.rows.y)


def _mean(law: Any, model: str) -> Tensor:
    try:
        return law.mean
    except (NotImplementedError, AttributeError):
        raise ModelError(
            f"{model}.observation gives a {type(law).__name__}, which does not know its mean. Write the fitted value "
            "yourself, as in smooth(functions={'fitted': lambda x, step: ...})."
        ) from None


def _completed(law: Any, drawn: Tensor, y: Tensor, model: str) -> Tensor:
    """`y`, with its missing entries drawn given the others. `drawn` is a draw of all of them."""
    law = laws.components(law)
    seen = ~y.isnan()
    if getattr(law, "event_shape", ()) and (partial := seen.any(-1) & ~seen.all(-1)).any():
        if not isinstance(law, dist.MultivariateNormal | dist.LowRankMultivariateNormal) or y.ndim != LEAD + 1:
            raise ModelError(
                f"Part of a row cannot be imputed under the {type(law).__name__} of {model}.observation. That takes "
                "independent or jointly normal entries."
            )
        covariance = law.covariance_matrix.expand(*y.shape, -1)[partial].to(y.dtype)
        errors = (y - drawn)[partial].nan_to_num(0.0)
        drawn = drawn.index_put((partial,), drawn[partial] + gaussian.times(_gain(covariance, seen[partial]), errors))
    return torch.where(seen, y, drawn)


def given_states(beliefs: Gaussian, measurement: Linear, y: Tensor, kind: str) -> Gaussian:
    """The "fitted" or "imputed" observations of a linear model, under the smoothed laws of its states."""
    if kind == "fitted":
        return gaussian.predict(beliefs, measurement._replace(covariance=torch.zeros_like(measurement.covariance)))
    mean, covariance = gaussian.predict(beliefs, measurement)
    seen = ~y.isnan().expand_as(mean)
    pull = _gain(measurement.covariance, seen)
    mean = torch.where(seen, y, mean + gaussian.times(pull, torch.where(seen, y - mean, 0.0)))
    kept = gaussian.identity(mean) - pull
    return Gaussian(mean, torch.where(seen[..., None] | seen[..., None, :], 0.0, kept @ covariance @ kept.mT))


def _gain(covariance: Tensor, seen: Tensor) -> Tensor:
    """The coefficients `[..., d, d]` of each entry of a normal vector on those that are `seen` `[..., d]`."""
    with_seen = torch.where(seen[..., None, :], covariance, 0.0)
    whitener = gaussian.whiten(torch.where(seen[..., None], with_seen, 0.0))
    return with_seen @ whitener.mT @ whitener
