"""The papers' models, written as a user would write them.

A keyword given a number fixes that parameter; given a `Param`, replaces it.
"""

from torchsmc.models.growth import NonlinearGrowth
from torchsmc.models.linear import AR1Noise, LocalLevel
from torchsmc.models.rates import DynamicBeta
from torchsmc.models.realised import MultivariateLocalLevel
from torchsmc.models.switching_volatility import MarkovSwitchingSV
from torchsmc.models.volatility import SV, ConjugateSV, LeverageSV

__all__ = [
    "SV",
    "AR1Noise",
    "ConjugateSV",
    "DynamicBeta",
    "LeverageSV",
    "LocalLevel",
    "MarkovSwitchingSV",
    "MultivariateLocalLevel",
    "NonlinearGrowth",
]
