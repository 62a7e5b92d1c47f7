import math
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import stats
from torch.distributions import Dirichlet, Exponential, LogNormal, Normal, Poisson, Uniform

from tests import oracles
from tests.checks import assert_unbiased
from tests.user_models import Counts, Rotation, model_of
from torchsmc import BootstrapFilter, ModelError, Param, SMCWarning

NAN = math.nan
DATES = pd.date_range("2020-01-01", periods=4)


@pytest.mark.parametrize("y", [[NAN, NAN, 2, 0], [1, 3, NAN, NAN], [2]], ids=["leading", "trailing", "one step"])
def test_gaps_are_integrated_out(y, engine):
    result = BootstrapFilter(Counts(), 100, engine=engine)(y, replicates=256, seed=0)
    assert_unbiased(result.log_likelihood, Counts.exact(y).log_likelihood, precision=0.03)
    assert result.log_predictive[:, np.isnan(y)].abs().sum() < 1e-3


@pytest.mark.parametrize("y", [[], [NAN] * 3])
def test_no_data_has_likelihood_one(y, engine):
    result = BootstrapFilter(Counts(), 10, engine=engine)(y, replicates=2, quantiles=[0.5], keep_particles=True)
    assert result.log_likelihood.tolist() == pytest.approx([0, 0], abs=1e-6)
    assert result.mean.shape == result.ess.shape == result.quantiles[0.5].shape == (2, len(y))
    assert result.particles.shape == (2, len(y), 10)


@pytest.mark.parametrize(
    "convert",
    [
        list,
        lambda y: np.array(y[::-1])[::-1],
        lambda y: np.ma.masked_equal([-9 if v != v else int(v) for v in y], -9),
        lambda y: pd.Series(y, DATES),
        lambda y: pd.Series(y, dtype="Int64"),
        lambda y: pd.DataFrame({"count": y}),
        lambda y: pl.Series([None if v != v else int(v) for v in y]),
        lambda y: pl.DataFrame({"count": y}),
    ],
)
def test_every_container_gives_the_same_number(convert):
    pf, y = BootstrapFilter(Counts(), 10), [1.0, NAN, 0.0, 4.0]
    assert torch.equal(pf.log_likelihood(convert(y), seed=0), pf.log_likelihood(torch.tensor(y), seed=0))
    assert pf.log_likelihood(torch.tensor([1, 2]), seed=0) == pf.log_likelihood([1.0, 2.0], seed=0)


def test_the_rows_of_a_frame_are_times_even_when_it_is_square():
    frame = pd.DataFrame(np.arange(16.0).reshape(4, 4), DATES)
    pf = BootstrapFilter(Counts(), 10)
    result = pf(frame, seed=0)
    assert torch.equal(result.mean, pf(frame.to_numpy().T, seed=0).mean)
    assert result.index.equals(DATES)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"y": [1, math.inf]}, ValueError, r"y\[1\] is infinite"),
        ({"y": [1e300, 1]}, ValueError, r"y\[0\] is infinite in torch.float32"),
        ({"y": ["1", "2"]}, TypeError, "real numbers"),
        ({"y": [[1, 2], [3]]}, TypeError, "pad series"),
        ({"y": pd.DataFrame({"day": DATES, "y": 1.0})}, TypeError, "Keep dates in the index"),
        ({"y": pd.Series(1.0, DATES[::-1])}, ValueError, "sort_index"),
        ({"y": 3.0}, ValueError, r"needs \[\*batch, T\]"),
        ({"params": {"phy": 0.5}}, ValueError, "Did you mean 'phi'"),
        ({"params": {"phi": [0.5, 1.5]}}, ValueError, "1.5, outside its constraint"),
        ({"params": {"mean": NAN}}, ValueError, "nan, outside"),
        ({"params": {"phi": [0.1, 0.2], "mean": [1, 2, 3]}}, ValueError, r"do not broadcast: phi \[2\], mean \[3\]"),
        ({"inputs": [1, 2, 3]}, ValueError, "3 rows, but there are 2 steps"),
        ({"inputs": [1, NAN]}, ValueError, r"inputs\[1\] is missing"),
        ({"y": pd.Series(1.0, DATES), "inputs": pd.Series(range(4))}, ValueError, "different indexes"),
        ({"replicates": 0}, ValueError, "replicates must be"),
        ({"seed": 1.5}, ValueError, "seed must be"),
        ({"quantiles": [5, 95]}, ValueError, "between 0 and 1"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        BootstrapFilter(Counts(), 10)(**{"y": [1, 2]} | arguments)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"particles": 0}, "particles must be"),
        ({"particles": 1e3}, "particles must be an integer"),
        ({"resampling": "sistematic"}, "Did you mean 'systematic'"),
        ({"ess_threshold": 500}, "a share of the particles"),
        ({"engine": "fast"}, "Unknown engine"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        BootstrapFilter(Counts(), **settings)


def test_shapes_that_are_easily_misread_are_named():
    with pytest.warns(SMCWarning, match="30 series of one step"):
        BootstrapFilter(Counts(), 10)(np.ones((30, 1)))
    with pytest.raises(ValueError, match=r"needs \[\*batch, T, 2\]"):
        BootstrapFilter(Rotation(), 10)(np.ones((2, 5)))
    shares = model_of(observation=lambda self, x, step: Dirichlet(x.exp()[..., None] * torch.ones(3)))
    with pytest.raises(ValueError, match="partly missing"):
        BootstrapFilter(shares, 10)([[0.2, NAN, 0.3]])


def test_a_fifty_sigma_outlier_keeps_everything_finite(engine):
    with pytest.warns(SMCWarning, match="collapsed.* at t=1"):
        result = BootstrapFilter(model_of(), 200, engine=engine)([0.1, 50.0, 0.2, 0.0], seed=0, keep_particles=True)
    assert result.mean.isfinite().all()
    assert result.ess[1] < 1.5
    best = stats.norm.logpdf(50, result.particles[1].max())
    assert best - 12 < result.log_predictive[1] < best


def boxed(width=1.0):
    return model_of(
        transition=lambda self, x, step: Normal(0 * x, 1.0),
        observation=lambda self, x, step: Uniform(x - self.width, x + self.width),
        width=Param(width),
    )


def test_an_observation_impossible_for_some_particles(engine):
    y = np.array([0.3, -1.5, 2.0])
    result = BootstrapFilter(boxed(), 200, engine=engine)(y, replicates=128, seed=0)
    assert_unbiased(result.log_likelihood, np.log((stats.norm.cdf(y + 1) - stats.norm.cdf(y - 1)) / 2).sum())
    assert (result.mean - torch.tensor(y)).abs().max() < 1


@pytest.mark.parametrize("law", [Poisson, Exponential])
def test_a_rate_that_overflows_is_impossible_and_no_error(law, engine):
    model = model_of(observation=lambda self, x, step: law(1 + torch.exp(torch.where(x > 3 * step.t - 3, 0, 1000.0))))
    estimates = BootstrapFilter(model, 100, engine=engine).log_likelihood([NAN, 1.0], replicates=64, seed=0)
    assert_unbiased(estimates, math.log(0.5 * 2 * math.exp(-2)))


def test_an_impossible_run_fails_alone_and_names_the_time(engine):
    y = pd.DataFrame({"fine": [0.0] * 4, "impossible": [0.0, 0.0, 40.0, 0.0]}, DATES)
    with pytest.warns(SMCWarning, match=r"t=2 \(2020-01-03\) is impossible for every particle in run \[1\]"):
        result = BootstrapFilter(boxed(), 100, engine=engine)(y, seed=0, quantiles=[0.5])
    assert result.log_likelihood.isfinite().tolist() == [True, False]
    assert result.log_likelihood[1] == result.log_predictive[1].sum() == -math.inf
    for summary in (result.mean, result.quantiles[0.5]):
        assert summary.isfinite().tolist() == [[True] * 4, [True, True, False, False]]


@pytest.mark.parametrize(("law", "value"), [(Exponential, -1.0), (Poisson, 1.5), (lambda r: LogNormal(r, 1.0), -2.0)])
def test_data_outside_the_support_is_impossible(law, value, engine):
    pf = BootstrapFilter(model_of(observation=lambda self, x, step: law(x.exp())), 10, engine=engine)
    with pytest.warns(SMCWarning, match="t=1 is impossible"):
        assert pf.log_likelihood([1.0, value]) == -math.inf


@pytest.mark.parametrize("method", ["transition", "observation"])
@pytest.mark.parametrize("y", [[0.0] * 6, [0, 0, 0, NAN, 0, 0]])
def test_nan_from_a_model_names_the_method_the_time_and_the_values(method, y, engine):
    model = model_of(**{method: lambda self, x, step: Normal(x, (self.a - step.t).sqrt())}, a=Param(9.0))
    time = 4 if method == "observation" and y[3] else 3
    with pytest.raises(ModelError, match=rf"Custom.{method} gave NaN.* at t={time} in run \[1\] .* with a=2.5"):
        BootstrapFilter(model, 20, engine=engine)(y, {"a": [9.0, 2.5]})


@pytest.mark.parametrize(
    "y",
    [
        1e3 + 1e-6 * np.sin(np.arange(20)),
        1e9 + torch.arange(20.0).sin(),
        np.where(np.arange(20) % 2, 1e8 + np.arange(20), NAN),
        np.r_[[NAN] * 300, 1e8 + np.arange(20)],
        np.stack([np.sin(np.arange(20)), 1e8 + np.arange(20)]),
    ],
    ids=["lost in conversion", "lost already", "alternate gaps", "a late start", "one of a batch"],
)
def test_changes_that_float32_loses_are_noticed(y):
    with pytest.warns(SMCWarning, match=r"model.double\(\)"):
        BootstrapFilter(model_of(), 2, engine="tensor")(y)


def test_a_level_that_dwarfs_the_noise_points_to_double(engine):
    model = model_of(lambda self: Normal(1e7, 1.0))
    y = np.array([0.3, -1.2, 0.8, 2.1, 0.9, -0.9, 1.4])
    with pytest.warns(SMCWarning, match=r"model.double\(\)"):
        BootstrapFilter(model, 10, engine=engine)(1e7 + y)
    one = np.eye(1)
    exact = oracles.dense_gaussian(y[:, None], one, 0.25 * one, one, one, np.zeros(1), one)[0]
    pf = BootstrapFilter(model.double(), 300, engine=engine)
    assert_unbiased(pf.log_likelihood(1e7 + y, replicates=128, seed=0), exact)


@pytest.mark.parametrize(
    ("particles", "options"), [(10**12, {}), (10**6, {"keep_particles": True}), (10**4, {"replicates": 10**9})]
)
def test_a_request_that_cannot_fit_is_refused_with_its_size(particles, options, engine):
    with pytest.raises(MemoryError, match=r"would need about [\d,.]+ GiB"):
        BootstrapFilter(Counts(), particles, engine=engine)(torch.ones(100_000), **options)


def test_the_likelihoods_memory_is_the_particles_plus_the_data():
    pf, peaks = BootstrapFilter(Counts(), 20_000, engine="fused"), []
    for steps in (10, 100, 1000):
        tracemalloc.start()
        pf.log_likelihood(torch.ones(steps), seed=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 900 * 64 < peaks[1]


FAULTS = {
    "a short calendar": lambda self, x, step: Normal(x + torch.where(self.holiday[step.t], 1.0, 0.0), 1.0),
    "a chance above one": lambda self, x, step: x + torch.bernoulli(0 * x + 0.4 * step.t),
    "a negative rate": lambda self, x, step: x + torch.poisson(0 * x + 2.5 - step.t),
}


@pytest.mark.thinned(3)
@pytest.mark.parametrize("fault", FAULTS)
def test_what_torch_refuses_is_never_passed_over(fault):
    model = model_of(transition=FAULTS[fault], holiday=torch.tensor([True, False, True]))
    with pytest.raises(ModelError, match=r"Custom.transition gave NaN.* at t=3"):
        BootstrapFilter(model, 20, engine="fused")(torch.zeros(5))
