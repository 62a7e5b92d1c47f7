"""`python -m reproduce`, on simulated files in the published layouts."""

import numpy as np
import pandas as pd
import pytest

from reproduce import applications, evidence, leverage
from reproduce.__main__ import experiments, main
from reproduce.context import SOURCES
from torchsmc import models

pytestmark = pytest.mark.filterwarnings("ignore::torchsmc.errors.SMCWarning")  # quick runs are too small to trust
QUICK = {"unemployment", "likelihood-grid", "bayes-factors"}
OWN = applications.EXPERIMENTS | evidence.EXPERIMENTS | leverage.EXPERIMENTS


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    def simulated(model):
        return model.simulate(40, seed=0).observations.numpy()

    returns = simulated(models.SV(mu=1.0))
    values = {
        "log_return_pct": returns,
        "close": 7000 * np.exp(returns.cumsum() / 100),
        "unemployment_pct": 100 * simulated(models.DynamicBeta(tau2=0.003, m0=-2.0, c0=0.0)),
        "rv_5min": np.exp(simulated(models.MultivariateLocalLevel())),
    }
    folder, dates = tmp_path_factory.mktemp("data"), pd.date_range("2001-01-01", periods=40, freq="MS", name="date")
    for stem, source in SOURCES.items():
        pd.DataFrame(values[source.columns[0]], dates, source.columns).to_csv(folder / f"{stem}.csv")
    return folder


@pytest.mark.thinned(3)
@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in OWN]
)
def test_an_experiment_writes_finite_tables_and_its_figures(name, data, tmp_path):
    assert main(["--data", str(data), "--output", str(tmp_path), "--quick", name]) == 0
    tables = [path.read_text() for path in (tmp_path / name).glob("*.csv")]
    assert tables
    assert not any(cell in ("inf", "-inf") for table in tables for cell in table.replace("\n", ",").split(","))
    assert list((tmp_path / name).glob("*.png"))
    if name == "bayes-factors":
        table = pd.read_csv(tmp_path / name / "evidence.csv")
        np.testing.assert_allclose(table["log_evidence"], table["exact log_evidence"], atol=1)


def test_every_experiment_is_listed_with_a_description(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    shown = capsys.readouterr().out
    assert all(name in shown and run.__doc__ for name, run in experiments().items())


def test_an_absent_file_names_its_source_and_is_skipped(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("reproduce.__main__.experiments", lambda: {name: OWN[name] for name in ("ge", "alcoa")})
    assert main(["--output", str(tmp_path)]) == 0
    said = capsys.readouterr().err
    assert "m.geln" in said
    assert "rv_5min, rv_10min" in said
    assert main(["--output", str(tmp_path), "ge"]) == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "text",
    ["", "date,close\n", "date,price\n2001-01-02,1\n", "date,close\n02/01/2001,1\n", "date,close\n2001-01-02,a\n"],
)
def test_an_unreadable_file_is_an_error(text, tmp_path, capsys):
    (tmp_path / "ibovespa_daily_1997_2001.csv").write_text(text)
    assert main(["--data", str(tmp_path), "--output", str(tmp_path / "out"), "ibovespa"]) == 1
    assert "ibovespa_daily_1997_2001.csv" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["alcao"], "Did you mean 'alcoa'"), (["--data", "nowhere"], "not a folder"), (["ge"], "Pass --overwrite")],
)
def test_bad_arguments_stop_the_command(arguments, message, tmp_path, capsys):
    (tmp_path / "ge").mkdir()
    with pytest.raises(SystemExit):
        main(["--output", str(tmp_path), *arguments])
    assert message in capsys.readouterr().err
