"""Plots of results, on the data's own dates. Each returns what it drew on, for further styling."""

from torchsmc.plot.contours import surface
from torchsmc.plot.learning import averaged, bayes_factors, model_probabilities, parameters
from torchsmc.plot.maxima import profile, traces
from torchsmc.plot.risk import backtest
from torchsmc.plot.series import bands, ess, forecast

__all__ = [
    "averaged",
    "backtest",
    "bands",
    "bayes_factors",
    "ess",
    "forecast",
    "model_probabilities",
    "parameters",
    "profile",
    "surface",
    "traces",
]
