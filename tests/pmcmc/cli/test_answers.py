"""What the command makes of a file, against exact answers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from statsmodels.datasets import nile
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.statespace.structural import UnobservedComponents

from pmcmc.cli import checks, figures, job, main
from tests.pmcmc.chains.test_checkpoint import interrupt_at
from tests.pmcmc.cli.test_command import folder, no_figure, saved  # noqa: F401
from tests.pmcmc.support import assert_same
from torchsmc import KalmanFilter
from torchsmc.models import LocalLevel

pytestmark = pytest.mark.filterwarnings("always::torchsmc.errors.SMCWarning")
NILE = nile.load_pandas().data
SHORT = "--draws 40 --warmup 40"
REGRESSION = """
from torch.distributions import Normal
from torchsmc import Linear, LinearGaussianModel, Param
class Regression(LinearGaussianModel):
    def __init__(self):
        super().__init__()
        self.slope = Param(0.0, Normal(0.0, 10.0))
    def initial_moments(self): return 0.0, 1e-9
    def dynamics(self, step): return Linear(0.0, 1e-9)
    def measurement(self, step): return Linear(1.0, 1.0, self.slope * step.input[..., 0])
"""


@pytest.fixture(autouse=True)
def _files(folder):  # noqa: F811
    NILE.assign(small=NILE["volume"] / 1000).to_csv("nile.csv", index=False)


@pytest.fixture
def _tables_only(monkeypatch):
    monkeypatch.setattr(figures, "png", lambda *_: b"")


def command(line):
    return main([*line.split(), "--quiet", "--seed", "0"])


def table(name):
    return pd.read_csv(f"pmcmc-results/{name}.csv", index_col=0)


@pytest.mark.usefixtures("_tables_only")
@pytest.mark.thinned(2)
@pytest.mark.parametrize("start", ["--fix c0=inf", ""])
def test_maximum_likelihood_agrees_with_statsmodels(start):
    assert command(f"LocalLevel nile.csv --column volume --method ml --forecast 3 {start}") == 0
    exact = UnobservedComponents(NILE["volume"].to_numpy(), "llevel", use_exact_diffuse=True).fit(disp=False)
    np.testing.assert_allclose(table("summary")["estimate"], exact.params, rtol=0.03)
    np.testing.assert_allclose(table("smoothed").filter(like="mean").iloc[:, 0], exact.smoothed_state[0], atol=2)
    np.testing.assert_allclose(table("residuals")["volume"][3:], exact.standardized_forecasts_error[0, 3:], atol=0.15)
    forecast = table("forecast")
    assert list(forecast.index) == ["1971-01-01", "1972-01-01", "1973-01-01"]
    expected = exact.get_forecast(3)
    np.testing.assert_allclose(forecast["volume mean"], expected.predicted_mean, atol=5 * 150 / 100)
    np.testing.assert_allclose(forecast["volume sd"], expected.se_mean, rtol=0.04)
    assert not Path("pmcmc-results/posterior.pt").exists()


@pytest.mark.slow
def test_the_regimes_probabilities_show_the_niles_break():
    assert command("MarkovSwitching nile.csv --column volume --draws 300 --warmup 300") == 0
    low = table("smoothed")["regime 0 probability"]
    assert low[:"1896"].mean() < 0.2
    assert low["1901":].mean() > 0.8


@pytest.mark.slow
def test_smc2_agrees_with_a_grid(capsys):
    flags = "--fix tau2=1500 --fix m0=1000 --fix c0=1e5 --prior sigma2=Uniform(5000,30000) --method smc2"
    assert command(f"LocalLevel nile.csv --column volume {flags}") == 0
    grid = torch.linspace(5000, 30000, 500).double()
    kalman = KalmanFilter(LocalLevel(tau2=1500, m0=1000, c0=1e5))
    heights = kalman.log_likelihood(NILE["volume"], {"sigma2": grid}).detach()
    found = table("summary").loc["sigma2"]
    assert found["mean"] == pytest.approx(float(heights.softmax(0) @ grid), abs=5 * found["sd"] / 400**0.5)
    assert saved().info["log_evidence"] == pytest.approx(float(heights.logsumexp(0)) - np.log(500), abs=0.2)
    assert saved()["sigma2"].mean() == pytest.approx(found["mean"], rel=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("_tables_only")
def test_inputs_come_from_columns_and_their_last_rows_are_forecast(capsys):
    Path("regression.py").write_text(REGRESSION)
    x, noise = np.random.default_rng(0).normal(size=(2, 32))
    frame = pd.DataFrame({"year": range(1990, 2022), "y": 3 * x + noise, "x": x})
    frame.loc[30:, "y"] = np.nan
    frame[::-1].to_csv("xy.csv", index=False)
    line = "regression.py:Regression xy.csv --column y --method ml --overwrite"
    assert command(f"{line} --input x") == 0
    slope = x[:30] @ frame["y"][:30] / (x[:30] @ x[:30])
    assert table("summary").loc["slope", "estimate"] == pytest.approx(slope, rel=1e-4)
    np.testing.assert_allclose(table("forecast")["y mean"], slope * x[30:], atol=5 / 100)

    frame[:30].to_csv("xy.csv", index=False)
    assert command(f"{line} --input x") == 0
    assert "Left out: forecast.csv" in capsys.readouterr().out
    assert not Path("pmcmc-results/forecast.csv").exists()
    frame.assign(z=frame["x"].mask(frame["year"] == 1995)).to_csv("xy.csv", index=False)
    for wrong, said in [
        (line, "--input COLUMN"),
        (f"{line} --input y", "both observed and an input"),
        (f"{line} --input z", "'z' has no value at 1995"),
        (f"{line} --input x --forecast 3", "there are 2"),
        ("LocalLevel xy.csv --column y --input x", "reads no inputs"),
    ]:
        assert command(wrong) == 2
        assert said in capsys.readouterr().err


@pytest.mark.usefixtures("no_figure")
@pytest.mark.thinned(2)
@pytest.mark.parametrize(("flag", "scaled"), [("", True), ("--scale-priors never", False)])
def test_priors_are_scaled_unless_refused_and_a_checkpoint_keeps_its_own(monkeypatch, capsys, flag, scaled):
    line = f"LocalLevel nile.csv --column volume {SHORT} --prior tau2=Gamma(2,0.001)"
    assert command(f"{line} {flag} --output whole") == 0
    interrupt_at(monkeypatch, 60)
    assert command(f"{line} {flag} --checkpoint run") == 130
    capsys.readouterr()
    assert command(f"{line} --checkpoint run") == 0
    printed = capsys.readouterr().out
    assert ("scaled to these data" in printed) == scaled
    assert ("sigma2: InverseGamma(5, 4)" in printed) != scaled
    assert "tau2: Gamma(2, 0.001)" in printed
    assert_same(saved(), saved("whole"))


@pytest.mark.slow
@pytest.mark.usefixtures("_tables_only")
def test_columns_are_fitted_one_by_one_and_resume_so(capsys):
    line = f"LocalLevel nile.csv --column small {SHORT}"
    assert command(f"{line} --output alone") == 0
    assert command(f"{line} --checkpoint run-small.pt --output pmcmc-results/small") == 0
    assert command(f"{line} --column volume --checkpoint run.pt") == 0
    assert "'small' is finished already" in capsys.readouterr().out
    assert command(f"{line} --column volume --output both") == 0
    assert_same(saved("both/small"), saved("alone"))
    assert_same(saved("both/volume"), saved("pmcmc-results/volume"))
    assert saved("both/volume")["sigma2"].median() > 1000 > saved("alone")["sigma2"].median()
    assert table("summary").loc["small", "mean"].tolist() == table("small/summary")["mean"].tolist()
    assert table("states")["volume state mean"].equals(table("volume/states")["state mean"])


@pytest.mark.slow
@pytest.mark.usefixtures("_tables_only")
def test_a_checkpoint_of_columns_that_share_their_parameters_resumes(monkeypatch):
    line = "LocalLevel nile.csv --column small --column volume --warmup 40 --checkpoint run.pt --overwrite"
    with monkeypatch.context() as patch:
        patch.setattr(job, "_takes_whole", lambda *_: True)
        command(f"{line} --draws 20 --scale-priors never")
    begun = saved()["sigma2"]
    command(f"{line} --draws 50")
    assert saved()["sigma2"].shape == (2, 50)
    assert torch.equal(saved()["sigma2"][:, :20], begun)


@pytest.mark.parametrize(
    ("flags", "said"),
    [("--sampler SIR", "epidemic model"), ("--sampler smc2", "--method smc2"), ("--method ml --draws 5", "--draws is")],
)
def test_flags_of_another_method_are_refused(capsys, flags, said):
    with pytest.raises(SystemExit, match="2"):
        command(f"SV {flags}")
    assert said in capsys.readouterr().err


def test_the_residual_checks_are_the_usual_ones_and_hold_their_level_with_gaps():
    generator = np.random.default_rng(0)
    values = pd.DataFrame(generator.normal(size=(200, 300)))
    found = checks.table(values[[0]]).loc[0]
    assert found["p autocorrelation"] == pytest.approx(acorr_ljungbox(values[0], [20])["lb_pvalue"].item())
    assert found["p changing variance"] == pytest.approx(acorr_ljungbox(values[0] ** 2, [20])["lb_pvalue"].item())
    assert found["p normality"] == pytest.approx(stats.jarque_bera(values[0]).pvalue)
    gapped = values.mask(generator.random(values.shape) < 0.4)
    assert stats.kstest(gapped.apply(checks.ljung_box), "uniform").pvalue > 0.001
