"""Repeated rows, the order of labels, regular grids and several columns of values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import torchtr

pytestmark = pytest.mark.usefixtures("in_small_blocks")


def read(labels, values=None, *, as_file=False, **options):
    table = pd.DataFrame({"site": "a", "t": labels, "v": values or range(1, len(labels) + 1)})
    if as_file:
        table.to_csv("table.csv", index=False)
    return torchtr.read_tensor("table.csv" if as_file else table, value="v", **options)


@pytest.mark.parametrize("as_file", [False, True])
def test_repeats(as_file):
    def values(**options):
        return read([0, 1, 1], [53, 52, 50], as_file=as_file, **options).to_dense()[0].tolist()

    words = r"\(1 in all\), such as \(site a, t 1\) with the values 52 and 50"
    with pytest.warns(UserWarning, match=words):
        assert values() == [53, 102]
    assert (values(repeats="sum"), values(repeats="mean")) == ([53, 102], [53, 51])
    with pytest.raises(ValueError, match=words):
        values(repeats="error")
    with pytest.raises(ValueError, match="repeats must be"):
        values(repeats="last")


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize(
    "labels",
    [
        ["0:00", "2:00", "10:00", "20:00:30"],
        ["12 AM", "9:30 am", "12:15 PM", "1 p.m."],
        ["Jan", "February", "Apr", "Sept", "DEC"],
        ["Mon", "Tue", "Fri", "Sun"],
        ["12/30/23", "12/31/23", "1/2/24", "1/13/24"],
        ["30.12.99", "02.01.00", "13.01.00"],
        ["Nov-98", "Dec-99", "Jan-00"],
        ["Nov 2023", "Jan 2024", "Feb 2024"],
        ["31-Dec-23", "1-Jan-24", "2-Feb-24"],
        ["12/31/23 9:00", "12/31/23 10:00", "1/1/24 0:00"],
    ],
    ids=str,
)
def test_times_are_sorted_by_meaning(labels, as_file):
    found = read(labels[::-1], as_file=as_file).to_dense()[0]
    assert found.tolist() == list(range(len(labels), 0, -1))


@pytest.mark.parametrize(
    "labels",
    [["1/2/24", "2/1/24"], ["Dec-23", "Jan-24"], ["Q4 2023", "Q1 2024"], ["9:00", "10:00", "noon"]],
)
def test_an_unclear_order_is_said(labels):
    with pytest.warns(UserWarning, match="sorted as text"):
        assert read(labels).labels["t"].tolist() == sorted(labels)


@pytest.mark.parametrize("other", ["oslo é", "Oslo  é", "Oslo e\u0301", "Oslo\u00a0é"])
def test_lookalikes(other):
    with pytest.warns(UserWarning, match="differ only in case"):
        assert read(["Oslo é", other, "Bergen"]).shape == (1, 3)


@pytest.mark.parametrize(
    "grid",
    [
        pd.date_range("2024-02-26", periods=7),
        pd.date_range("2024-01-01", periods=7, freq="MS"),
        pd.date_range("2024-01-31", periods=7, freq="ME"),
        pd.date_range("2019-01-01", periods=7, freq="YS"),
        pd.date_range("2021-11-04", periods=7, tz="America/New_York"),
        pd.date_range("2021-11-06 22:00", periods=7, freq="h", tz="America/New_York"),
        pd.timedelta_range(0, periods=7, freq="15min"),
        pd.Index(range(-10, 25, 5)),
        pd.Index([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]),
    ],
    ids=lambda grid: str(grid[1]),
)
def test_a_regular_grid(grid):
    found = read(grid[[0, 2, 5, 6]], regular=True, labelled=True)
    assert found.indexes["t"].tolist() == grid.tolist()
    assert_array_equal(found[0], [1, np.nan, 2, np.nan, np.nan, 3, 4])


def test_a_given_step():
    days = ["2024-01-01", "2024-01-03"]
    assert read(days, regular={"t": "12h"}, as_file=True).shape == (1, 5)
    assert read([1, 2], regular={"t": 0.25}).labels["t"].tolist() == [1, 1.25, 1.5, 1.75, 2]
    for labels, regular, words in [
        ([0, 2, 5], {"t": 2}, "5 is not a whole number of steps"),
        ([0, 1, 10**9], "t", "no common step"),
        (["a", "b"], "t", "needs numbers or dates"),
        ([1, 2], "v", "not a mode"),
    ]:
        with pytest.raises(ValueError, match=words):
            read(labels, regular=regular)


def test_several_values_gain_a_mode_and_come_back():
    rows = [(site, day, day * n, -day * n / 4) for n, site in enumerate("ab", 1) for day in (1, 2)]
    table = pd.DataFrame(rows, columns=["site", "day", "rain", "heat"])
    data = torchtr.read_tensor(table, value=["rain", "heat"])
    assert list(data.labels) == ["variable", "site", "day"]
    ring = torchtr.decompose(data, 1, seed=0).ring
    assert list(ring.to_xarray()) == ["rain", "heat"]
    torchtr.write_tensor("back.csv", ring, stored_type=True)
    pd.testing.assert_frame_equal(pd.read_csv("back.csv"), table)
