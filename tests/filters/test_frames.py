"""Labelled data on the way in and out."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal

from tests.user_models import model_of
from torchsmc import BootstrapFilter, FilterState, KalmanFilter, SMCWarning, models

DATES = pd.date_range("2020-01-01", periods=6)
Y = pd.Series([0.5, 1.0, -0.5, 2.0], DATES[:4])
INPUTS = pd.DataFrame({"price": np.arange(6.0), "rain": 10.0}, DATES)


@pytest.fixture
def pf():
    return BootstrapFilter(model_of(lambda self: 0.0, lambda self, x, step: step.input[..., 0] + 0 * x), 2)


def test_reordered_columns_are_refused_even_after_saving(pf, tmp_path):
    pf(Y, inputs=INPUTS[:4]).state.save(tmp_path / "state")
    with pytest.raises(ValueError, match=r"Pass inputs\[\['price', 'rain'\]\]"):
        pf.forecast(FilterState.load(tmp_path / "state"), 2, INPUTS[4:][["rain", "price"]])


def test_a_forecast_takes_its_dates_from_the_inputs_and_refuses_past_ones(pf):
    state = pf(Y, inputs=INPUTS[:4]).state
    ahead = pf.forecast(state, 2, INPUTS[4:]).states.to_frame()
    assert ahead["state", "mean"].to_dict() == {DATES[4]: 4, DATES[5]: 5}
    with pytest.raises(ValueError, match=r"inputs start at 2020-01-01.*forecast starts at 2020-01-05"):
        pf.forecast(state, 2, INPUTS[:2])


def test_a_step_takes_its_row_of_inputs_by_the_usual_name(pf):
    assert pf.step(pf.start(), 0.0, inputs=[7.0, 0.0]).mean.item() == 7


def test_a_column_of_years_is_pointed_out():
    frame = pd.DataFrame({"year": range(1900, 1920), "flow": np.sin(range(20))})
    with pytest.warns(SMCWarning, match="'year' counts up by one"):
        BootstrapFilter(model_of(observation=lambda self, x, step: Normal(x, 1e3)))(frame)


def test_a_frame_has_each_entry_on_the_dates_of_the_data():
    kalman = KalmanFilter(models.LocalLinearTrend())
    smoothed = kalman.smooth(Y, quantiles=[0.05])
    frame = smoothed.to_frame()
    assert frame.index.equals(Y.index)
    assert list(frame["state[1]"]) == ["mean", "sd", "5%"]
    expected = torch.stack([smoothed.mean, smoothed.variance.sqrt(), smoothed.quantiles[0.05]], -1)[:, 1]
    np.testing.assert_array_equal(frame["state[1]"], expected.detach())
    for batched in (kalman(torch.zeros(4, 4)), BootstrapFilter(kalman.model)(Y, replicates=4)):
        with pytest.raises(ValueError, match=r"one run, not a batch of \[4\]"):
            batched.to_frame()
