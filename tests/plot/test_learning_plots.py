"""What the plots of learning and comparison draw."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import torchsmc
from torchsmc import models, plot

Y = pd.Series([0.3, -1.2, np.nan, 2.0, 0.1, -0.6], pd.date_range("2001-01-01", periods=6, freq="MS"))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def compared(**options):
    family = {"_a $": models.SV(), "b": models.SV(df=3)}
    candidates = {name: torchsmc.BootstrapFilter(model, 50, engine="tensor") for name, model in family.items()}
    return torchsmc.compare(candidates, Y, seed=0, **options)


def test_each_entry_of_a_parameter_has_a_panel_on_the_dates():
    learner = torchsmc.StorvikFilter(models.MarkovSwitchingSV(), 200, engine="tensor")
    result = learner(Y, seed=0, replicates=2, quantiles=(0.1, 0.9))
    figure = plot.parameters(result, ["beta", "matrix"], truth={"matrix": [[1, 0], [0.2, 0.8]]}, pick=lambda x: x[1])
    figure.canvas.draw()
    assert [ax.get_ylabel() for ax in figure.axes][:3] == ["beta", "matrix[0, 0]", "matrix[0, 1]"]
    mean, truth = figure.axes[3].lines
    np.testing.assert_allclose(mean.get_ydata(), result.param_mean["matrix"][1, :, 1, 0])
    assert (mean.get_xdata() == Y.index).all()
    assert truth.get_ydata()[0] == pytest.approx(0.2)
    with pytest.raises(ValueError, match="pick="):
        plot.parameters(result)


def test_bayes_factors_have_a_line_a_run_and_plain_names():
    found = compared(replicates=3)
    ax = plot.bayes_factors(found, "b")
    ax.figure.canvas.draw()
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines[1:]], found.log_bayes_factor("_a $", "b"))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r" _a \$"]


def test_probabilities_are_stacked_and_averages_named():
    found = compared(functions={"variance": lambda x: x.exp()})
    lower, upper = (each.get_paths()[0].vertices[:, 1] for each in plot.model_probabilities(found).collections)
    assert lower.max() == pytest.approx(float(found.probabilities["_a $"].max()))
    assert upper.max() == pytest.approx(1)
    ax = plot.averaged(found, "variance")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), found.averaged("variance").mean)
    assert ax.get_ylabel() == "variance"


def test_the_wrong_kind_of_result_is_named():
    result = compared().results["b"]
    with pytest.raises(TypeError, match="online learner"):
        plot.parameters(result)
    with pytest.raises(TypeError, match=r"torchsmc\.compare"):
        plot.model_probabilities(result)
