import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from tests.user_models import Counts, Regimes, Rotation
from torchsmc import BootstrapFilter, plot

DATES = pd.date_range("2020-01-31", periods=6, freq="ME")
Y = pd.Series([1, 0, np.nan, 4, 2, 3], DATES, name="visits")
PF = BootstrapFilter(Counts(), 50)


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def legend(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("index", [DATES, DATES.to_period(), DATES.tz_localize("Asia/Tokyo")])
def test_bands_overlay_on_the_datas_dates(index):
    y = Y.set_axis(index)
    result = PF(y, seed=0, quantiles=(0.05, 0.5, 0.95))
    ax = plot.bands(PF.smooth(y, seed=0), label="smoothed", ax=plot.bands(result, y))
    assert legend(ax) == ["visits", "filtered mean", "filtered 5% to 95%", "smoothed mean", "smoothed ± 2 sd"]
    assert list(pd.DatetimeIndex(ax.lines[1].get_xdata()).month) == [1, 2, 3, 4, 5, 6]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), result.mean)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(heights) == {*result.quantiles[0.05].tolist(), *result.quantiles[0.95].tolist()}


def test_a_forecast_follows_its_data():
    ax = plot.forecast(PF.forecast(PF(Y).state, 2, paths=50), Y)
    assert list(ax.lines[1].get_xdata()) == list(pd.to_datetime(["2020-07-31", "2020-08-31"]))
    ax = plot.forecast(PF.forecast(PF(Y.to_numpy()).state, 2, paths=50).states, Y)
    assert (ax.lines[0].get_xdata()[-1], *ax.lines[1].get_xdata(), ax.get_xlabel()) == (0, 1, 2, "steps ahead")


def test_ess_has_a_line_for_each_run():
    result = PF(Y, replicates=3, seed=0)
    np.testing.assert_allclose([line.get_ydata() for line in plot.ess(result).lines], result.ess)


def test_text_from_a_file_stays_text():
    y = Y.rename("_US$ \\frac{ in $\n")
    assert legend(plot.bands(PF(y), y))[0] == r" _US\$ \frac{ in \$ "


def test_more_than_one_series_asks_which():
    with pytest.raises(ValueError, match=r"pick=lambda x: x\.regime"):
        plot.bands(BootstrapFilter(Regimes(), 10)(Y))
    result = BootstrapFilter(Rotation(), 10)(np.zeros((4, 2)))
    with pytest.raises(ValueError, match=r"shape \[4, 2\]"):
        plot.bands(result)
    np.testing.assert_allclose(plot.bands(result, pick=lambda x: x[:, 1]).lines[0].get_ydata(), result.mean[:, 1])
    with pytest.raises(ValueError, match="data has 2 rows"):
        plot.bands(PF(Y), Y[:2])
