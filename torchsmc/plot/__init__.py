"""Plots of results, on the data's own dates. Each returns what it drew on, for further styling."""

from torchsmc.plot.series import bands, ess, forecast

__all__ = ["bands", "ess", "forecast"]
