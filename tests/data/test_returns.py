import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from torchsmc.data import log_returns

DAYS = pd.date_range("2021-03-11", periods=4)
PRICES = pd.Series([100, 110, np.nan, 99], DAYS)
RETURNS = 100 * np.log([1.1, 0.9])


@pytest.mark.parametrize(
    "prices",
    [
        PRICES,
        PRICES[::-1],
        PRICES[::-1].astype("Float64"),
        PRICES.set_axis(DAYS.strftime("%d/%m/%Y"))[::-1],
        PRICES.set_axis(DAYS.date)[::-1],
        PRICES[::-1].reset_index(),
        pl.DataFrame({"date": list(DAYS.date[::-1]), "x": [99, None, 110, 100]}),
    ],
)
def test_dated_prices_are_put_in_order_and_returns_span_gaps(prices):
    returns = log_returns(prices)
    np.testing.assert_allclose(returns.squeeze(), RETURNS)
    assert list(returns.index) == [DAYS[1], DAYS[3]]
    assert returns.attrs["transform"] == "log-returns"


@pytest.mark.parametrize("make", [list, tuple, np.array, pl.Series, lambda x: torch.tensor(x).float().requires_grad_()])
def test_undated_prices(make):
    np.testing.assert_allclose(log_returns(make([100, 110, 99])), RETURNS)


def test_each_column_has_its_own_gaps():
    returns = log_returns(np.array([[1, 1], [2, np.nan], [4, 8]]))
    np.testing.assert_allclose(returns, 100 * np.log([[2, np.nan], [2, 8]]))


def test_simple_returns():
    np.testing.assert_allclose(log_returns([10, None, -10], given="simple-percent"), RETURNS)
    np.testing.assert_allclose(log_returns([0.1, -0.1], given="simple-fraction"), RETURNS)
    with pytest.raises(ValueError, match="position 1 is -10, a loss of everything"):
        log_returns([10, -10], given="simple-fraction")


@pytest.mark.parametrize("prices", [[], [5.0], [np.nan, np.nan]])
def test_too_few_prices_give_no_returns(prices):
    assert log_returns(prices).empty


@pytest.mark.parametrize(
    ("prices", "message"),
    [
        (PRICES.replace(110, -3.5), "at 2021-03-12 is -3.5, which has no logarithm"),
        ([1, 0, 2], "at position 1 is 0"),
        ([1, np.inf], "position 1 is inf"),
        ([1, "shut"], "position 1 is 'shut'"),
        ([True, True], "not a real number"),
        (PRICES.set_axis(DAYS[[0, 1, 1, 2]]), "two rows for 2021-03-12"),
        (PRICES.set_axis(pd.DatetimeIndex([*DAYS[:3], None])), "position 3 has no date"),
        (pd.Series([1, 2], ["01/02/2021", "02/01/2021"]), "pandas.to_datetime"),
        (5.0, "shape"),
    ],
)
def test_mistakes_are_named(prices, message):
    with pytest.raises(ValueError, match=message):
        log_returns(prices)


def test_zero_returns_are_kept_marked_or_dropped():
    prices = pd.Series([100, 110, 110, 99], DAYS)
    np.testing.assert_allclose(log_returns(prices), [RETURNS[0], 0, RETURNS[1]])
    np.testing.assert_allclose(log_returns(prices, zeros="missing"), [RETURNS[0], np.nan, RETURNS[1]])
    pd.testing.assert_series_equal(log_returns(prices, zeros="drop"), log_returns(PRICES), check_freq=False)
    both = log_returns(np.array([[1, 1], [1, 1], [1, 2]]), zeros="drop")
    np.testing.assert_allclose(both, [[np.nan, 100 * np.log(2)]])
    with pytest.raises(ValueError, match="keep, missing, drop"):
        log_returns(prices, zeros="nan")
