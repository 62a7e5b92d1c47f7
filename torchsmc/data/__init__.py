"""The bundled S&P 500 series, and reading series from files."""

from torchsmc.data.bundled import sp500_returns
from torchsmc.data.reader import read_series
from torchsmc.data.returns import log_returns

__all__ = ["log_returns", "read_series", "sp500_returns"]
