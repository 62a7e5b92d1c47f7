"""However an entry is marked as missing, it is missing."""

import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch.masked import masked_tensor

from pmcmc.results import archive
from torchsmc import KalmanFilter, models
from torchsmc.batching.reading import as_tensor

pytestmark = pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")

PLAIN = torch.tensor([1.0, math.nan, 2.0], dtype=torch.float64)
SEEN = torch.tensor([True, False, True])
ROWS = {
    "masked array": lambda: np.ma.masked_equal([1, -999, 2], -999),
    "masked objects": lambda: np.ma.array([1, "n/a", 2], mask=~SEEN.numpy(), dtype=object),
    "masked constant": lambda: [1, np.ma.masked, 2],
    "None": lambda: (1, None, 2),
    "NA": lambda: [1, pd.NA, 2],
    "tensors and None": lambda: [torch.tensor(1.0), None, torch.tensor(2)],
    "object series": lambda: pd.Series([1, pd.NA, 2], dtype=object),
    "nullable array": lambda: pd.array([1, None, 2], dtype="Int64"),
    "arrow series": lambda: pd.Series([1, None, 2], dtype="float64[pyarrow]"),
    "polars": lambda: pl.Series([1, None, 2]),
    "masked tensor": lambda: masked_tensor(torch.tensor([1.0, -999.0, 2.0]), SEEN),
    "masked integers": lambda: masked_tensor(torch.tensor([1, -999, 2]), SEEN),
}


@pytest.fixture(params=ROWS)
def row(request):
    return ROWS[request.param]()


def test_the_gap_is_kept_at_any_depth_and_in_a_file(row):
    for value, shape in ((row, (3,)), ([row, row], (2, 3)), ([[row], (PLAIN,)], (2, 1, 3))):
        for form in (value, archive.decode(archive.encode(value))):
            found = as_tensor("y", form, torch.float64, torch.device("cpu"))
            torch.testing.assert_close(found, PLAIN.expand(shape), equal_nan=True)


@pytest.mark.thinned(3)
def test_y_has_a_gap_and_inputs_and_params_are_refused(row):
    kalman = KalmanFilter(models.LocalLevel(1.0, 0.1))
    assert kalman.log_likelihood(row) == kalman.log_likelihood(PLAIN)
    with pytest.raises(ValueError, match=r"inputs\[0, 1\] is missing"):
        kalman([1.0], inputs=[row])
    with pytest.raises(ValueError, match="nan, outside"):
        kalman([1.0], {"sigma2": [row]})


def test_gradients_pass_through_a_list_with_a_gap():
    value = torch.tensor(1.0, requires_grad=True)
    as_tensor("y", [[3 * value, None]], torch.float64, torch.device("cpu")).nansum().backward()
    assert value.grad == 3
