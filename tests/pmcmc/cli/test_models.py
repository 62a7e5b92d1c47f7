"""From flags to a model."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pmcmc.cli import maturities, parser, priors, values
from pmcmc.cli.models import Maker
from torchsmc import Param

MINE = """
from torchsmc import Param, models
class Mine(models.LocalLevel):
    def __init__(self, width=1):
        super().__init__()
        self.width = width
        self.extra = Param([0.0, 0.0], fixed=True)
instance = Mine()
"""


def make(*arguments):
    return Maker(parser().parse_args(arguments)).make()


@given(st.recursive(st.integers(-9999, 9999) | st.just(math.inf), lambda x: st.lists(x, max_size=3), max_leaves=4))
def test_values_read_back(value):
    if str(value).count("[") <= 4:
        assert values.parse(values.spelt(value)) == value


@given(st.text("0123456789.,-+e[]() _*/'aN", max_size=12))
def test_any_text_is_a_value_or_a_message(text):
    try:
        found = values.parse(text)
    except ValueError:
        return
    assert isinstance(found, int | float | str | list)


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("Normal(1, 2)", stats.norm(1, 2)),
        ("LogNormal(1, 2)", stats.lognorm(2, scale=math.e)),
        ("HalfNormal(2)", stats.halfnorm(scale=2)),
        ("StudentT(5, 1, 2)", stats.t(5, 1, 2)),
        ("Cauchy(1, 2)", stats.cauchy(1, 2)),
        ("HalfCauchy(2)", stats.halfcauchy(scale=2)),
        ("Exponential(2)", stats.expon(scale=1 / 2)),
        ("Gamma(3, 2)", stats.gamma(3, scale=1 / 2)),
        ("InverseGamma(3, 2)", stats.invgamma(3, scale=2)),
        ("Uniform(-1, 2)", stats.uniform(-1, 3)),
        ("Beta(3, 2)", stats.beta(3, 2)),
        ("Beta(3, 2, -1, 2)", stats.beta(3, 2, -1, 3)),
    ],
    ids=lambda item: item if isinstance(item, str) else "",
)
def test_priors_mean_what_the_manual_says(text, law):
    prior = priors.parse(text.lower())
    assert prior.log_prob(torch.tensor(0.3, dtype=torch.float64)).item() == pytest.approx(law.logpdf(0.3))
    assert priors.spelt(Param(0.3, prior)) == text
    assert make("LocalLevel", "--prior", f"m0={text}").declared_params()["m0"].prior is not None


def test_flags_reach_a_built_in_model():
    flags = "--set regimes=3 --fix sigma2=2 --prior mu=Normal([-9,0,9],1) --prior matrix=Dirichlet([2,1,1])"
    model = make("markov-switching", *flags.split())
    assert model.sigma2.tolist() == [2, 2, 2]
    assert model.mu.tolist() == pytest.approx([-9, 0, 9], abs=0.1)
    assert model.matrix.tolist() == [pytest.approx([0.5, 0.25, 0.25])] * 3
    assert make("SEIR", "--set", "reports=onset", "--fix", "gamma=0.5").gamma == 0.5
    assert make("SV", "--prior", "df=Gamma(2,0.1)").declared_params()["df"].prior.rate == 0.1
    wishart = "InverseWishart(5, [[2, 0], [0, 2]])"
    model = make("MultivariateLocalLevel", "--set", "series=2", "--prior", f"covariance={wishart}")
    assert priors.spelt(model.declared_params()["covariance"]) == wishart


@pytest.mark.parametrize(
    ("flags", "count"),
    [("Structural", 2), ("StructuralCounts --set exposure=true", 1), ("StructuralCounts --set family=binomial", 1)],
)
def test_the_inputs_give_the_number_of_regressors(flags, count):
    maker = Maker(parser().parse_args(flags.split()))
    maker.read_columns(["y"], ["price", "people"])
    assert maker.make().coefficients.shape == (count,)


@pytest.mark.parametrize("prior", ["Normal(1.5,0.3)", "Beta(2,2,-3,3)", "Uniform(0,2)"])
def test_a_prior_stays_inside_the_range_of_its_parameter(prior):
    phi = make("SV", "--prior", f"phi={prior}").declared_params()["phi"]
    assert phi.allows(torch.tensor([0.5, 1.2])).tolist() == [True, False]


@pytest.mark.parametrize(("name", "flags"), [("Mine", ["--set", "width=2"]), ("instance", [])])
def test_flags_reach_a_model_that_takes_no_such_keywords(file, name, flags):
    model = make(f"{file(MINE, name='own.py')}:{name}", "--fix", "tau2=3", "--prior", "extra=Normal(0,1)", *flags)
    declared = model.declared_params()
    assert (model.width, model.tau2, declared["tau2"].fixed) == (1 + bool(flags), 3, True)
    assert priors.spelt(declared["extra"]) == "Normal(0, 1)"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("SV --fix phi", "takes a name, = and a value"),
        ("SV --fix phy=0.5", "Did you mean 'phi'"),
        ("SV --fix phi=1/3", "--fix phi: '1/3' is not a number"),
        ("SV --fix phi=nan", "number or a list of numbers"),
        ("SV --fix phi=0,9", "takes one number"),
        ("SV --fix tau2=-1", "tau2=-1 is not inside"),
        ("SV --fix phi=0.5 --fix phi=0.6", "twice"),
        ("SV --fix phi=0.5 --prior phi=Beta(2,2)", "more than one"),
        ("SV --prior phi=Normal", "like Normal"),
        ("SV --prior phi=Norml(0,1)", "Did you mean 'Normal'"),
        ("SV --prior phi=Normal(0)", r"Normal\(mean, sd\)"),
        ("SV --prior phi=Normal(0,-1)", "no such Normal"),
        ("SV --prior phi=Normal(0,exit(1))", "not a number"),
        ("SV --prior phi=Normal([0,0],1)", "has the shape"),
        ("SV --prior tau2=Uniform(-2,-1)", "almost no mass"),
        ("SV --prior phi=Dirichlet([1,1])", "has the shape"),
        ("MarkovSwitching --prior matrix=Normal(0,1)", "--prior matrix"),
        ("MarkovSwitching --prior mu=Dirichlet(1)", "no such Dirichlet"),
        ("MarkovSwitching --fix regimes=3", "Use --set"),
        ("MarkovSwitching --fix mu[0]=3", "as a whole"),
        ("MarkovSwitching --set regime=3", "Did you mean 'regimes'"),
        ("MarkovSwitching --set regimes=many", "regimes"),
    ],
)
def test_a_mistaken_flag_is_named(flags, message):
    with pytest.raises(ValueError, match=message):
        make(*flags.split())


@pytest.mark.parametrize(
    "names",
    [
        "3 Mo|1 Yr|10 Yr",
        "m3|m12|m120",
        "DGS3MO|DGS1|DGS10",
        "R_3M|R_1Y|R_10Y",
        "3-month bill|1-year note|10-year note (%)",
        "yield_0.25y|yield_1y|yield_10y",
        "13 wk|SVENY01|Y10",
    ],
)
def test_maturities_are_read_from_names(names):
    assert maturities.in_months(names.split("|")) == pytest.approx([3, 12, 120])


@pytest.mark.parametrize("names", ["3|12|120", "y1|y2|y3", "short|10y", "12m|1y", "1y6m|2y", "yield3|yield6", "0m|1m"])
def test_doubtful_maturities_are_asked_for(names):
    with pytest.raises(ValueError, match="--set maturities="):
        maturities.in_months(names.split("|"))
