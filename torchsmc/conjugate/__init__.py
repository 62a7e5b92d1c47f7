"""Conjugate blocks, with which a model says how each step informs its parameters.

A model's method `conjugate(self, x_prev, x, y, step)` returns a list of blocks. Each names its parameters
and gives this step's data. It reads its hyperparameters from those parameters' priors, treats a parameter
without a prior as known, and skips data that is NaN.
"""

from torchsmc.conjugate.regression import Mean, Regression
from torchsmc.conjugate.transitions import Transitions
from torchsmc.conjugate.variances import Covariance, Variance
from torchsmc.conjugate.wishart import InverseWishart

__all__ = ["Covariance", "InverseWishart", "Mean", "Regression", "Transitions", "Variance"]
