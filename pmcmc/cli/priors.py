"""Priors as the command's flags write them, such as `Normal(0, 2)`."""

import re
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist

from pmcmc.cli import values
from torchsmc import Param, laws
from torchsmc.conjugate import InverseWishart
from torchsmc.errors import check_choice
from torchsmc.support import seeds
from torchsmc.support.host import CPU

# Each family's arguments, in order, by the attribute that holds each and by what it means.
_FAMILIES: dict[Any, dict[str, str]] = {
    dist.Normal: {"loc": "mean", "scale": "sd"},
    dist.LogNormal: {"loc": "mean of the log", "scale": "sd of the log"},
    dist.HalfNormal: {"scale": "scale"},
    dist.StudentT: {"df": "df", "loc": "centre", "scale": "scale"},
    dist.Cauchy: {"loc": "centre", "scale": "scale"},
    dist.HalfCauchy: {"scale": "scale"},
    dist.Exponential: {"rate": "rate"},
    dist.Gamma: {"concentration": "shape", "rate": "rate"},
    dist.InverseGamma: {"concentration": "shape", "rate": "scale"},
    dist.Uniform: {"low": "low", "high": "high"},
    dist.Beta: {"concentration1": "a", "concentration0": "b"},
    dist.Dirichlet: {"concentration": "weights"},
    InverseWishart: {"df": "df", "scale": "scale matrix"},
}
_BY_NAME = {family.__name__: family for family in _FAMILIES}
_DRAWS = 4001  # by which to find a start
_CENTRAL = (0.005, 0.995)  # the part of a prior in which the model's own start is kept


def parse(text: str) -> dist.Distribution:
    """The law that `Family(arguments)` names. `Beta(a, b, low, high)` is stretched over that interval."""
    if not (found := re.fullmatch(r"([\w -]+)\((.*)\)", text, re.DOTALL)):
        raise ValueError(
            f"Write a prior like Normal(0, 1), in quotation marks. The families are {', '.join(_BY_NAME)}."
        )
    name = {name.lower(): name for name in _BY_NAME}.get(re.sub(r"[ _-]", "", found[1]).lower(), found[1])
    family = _BY_NAME[check_choice("prior", name, _BY_NAME)]
    arguments = values.items(found[2])
    stretched = family is dist.Beta and len(arguments) == 4
    usage = f"{name}({', '.join(_FAMILIES[family].values())})"
    if not values.is_numeric(arguments) or (len(arguments) != len(_FAMILIES[family]) and not stretched):
        raise ValueError(f"Write it as {usage}, with numbers.")
    try:
        tensors = [torch.tensor(argument, dtype=torch.float64) for argument in arguments]
        if not all(tensor.isfinite().all() for tensor in tensors):
            raise ValueError
        if not stretched:
            return family(*tensors, validate_args=True)
        low, high = map(float, arguments[2:])
        if high <= low:
            raise ValueError
        beta = dist.Beta(tensors[0], tensors[1], validate_args=True)
        return dist.TransformedDistribution(beta, dist.AffineTransform(low, high - low))
    except (ValueError, TypeError, RuntimeError):
        raise ValueError(
            f"There is no such {usage}. Give finite numbers, positive shapes and scales, a low below the high, "
            "and lists of equal length."
        ) from None


def spelt(param: Param) -> str:
    """A parameter's prior as `parse` reads it, as far as it can be, or its fixed value."""
    law: Any = param.prior
    if law is None:
        return f"{'fixed at' if param.fixed else 'no prior, from'} {values.spelt(param.value.tolist())}"
    if not isinstance(law, dist.Distribution):
        return "a prior that depends on other parameters"
    ends = []
    match law:
        case dist.TransformedDistribution(base_dist=dist.Beta() as base, transforms=[dist.AffineTransform() as map_]):
            ends = [float(map_.loc), float(map_.loc + map_.scale)]
            law = base
    family = next((family for family in _FAMILIES if isinstance(law, family)), None)
    if family is None:
        return f"a {type(law).__name__}"
    arguments = [_shortest(torch.as_tensor(getattr(law, name)), law) for name in _FAMILIES[family]]
    return f"{family.__name__}({', '.join(map(values.spelt, [*arguments, *ends]))})"


def _shortest(argument: Tensor, law: dist.Distribution) -> Any:
    alike = not law.event_shape and len(argument.unique()) == 1
    return argument.flatten()[0].item() if alike else argument.tolist()


def declared(law: dist.Distribution, default: Param | None) -> Param:
    """A parameter with this prior. It starts where the `default` does, or at the prior's median if that is far out."""
    shape = laws.shape_of(law) if default is None else default.value.shape
    if not laws.fits(laws.shape_of(law), shape):
        raise ValueError(f"The prior has the shape {list(laws.shape_of(law))}, and the parameter {list(shape)}.")
    if law.event_shape:
        return Param(law.mean.expand(shape), law)
    with seeds.seeded(0, CPU):
        draws = laws.draw(law, torch.zeros(_DRAWS, *shape, dtype=torch.float64))
    if default is None:
        return Param(draws.median(0).values, law)
    draws = draws[default.allows(draws, strictly=True)]
    if not len(draws):
        raise ValueError(f"The prior has almost no mass in the parameter's range, {default.constraint}.")
    low, high = draws.quantile(draws.new_tensor(_CENTRAL), 0)
    usual = ((low < default.value) & (default.value < high)).all()
    return Param(default.value if usual else draws.median(0).values, law)
