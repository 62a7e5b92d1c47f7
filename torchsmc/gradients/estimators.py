"""The settings of each gradient estimator."""

from dataclasses import dataclass

from torchsmc.errors import check_choice


@dataclass(frozen=True)
class Score:
    """Fisher's identity."""


@dataclass(frozen=True)
class Soft:
    """Soft resampling (Karkus, Hsu and Lee 2018)."""


@dataclass(frozen=True)
class StopGradient:
    """Stop-gradient resampling (Scibior and Wood 2021)."""


@dataclass(frozen=True)
class Transport:
    """Resampling by optimal transport (Corenflos et al. 2021)."""


Estimator = Score | Soft | StopGradient | Transport
_BY_NAME = {"score": Score, "stop-gradient": StopGradient, "soft": Soft, "transport": Transport}


def resolve(gradient: Estimator | str | None) -> Estimator | None:
    """The estimator that a `gradient=` argument names."""
    if gradient is None or isinstance(gradient, Estimator):
        return gradient
    return _BY_NAME[check_choice("gradient estimator", gradient, _BY_NAME)]()
