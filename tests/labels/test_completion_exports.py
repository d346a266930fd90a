"""A completion as an xarray object, as a table, and in blocks."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import torchtr
from torchtr._boxes import boxes
from torchtr.completion.result import Deviations


@pytest.fixture(scope="module")
def data():
    """With an empty slice, and with residuals that are alike along a fibre."""
    rng = np.random.default_rng(0)
    values = np.einsum("i,j,k->ijk", *(rng.uniform(1, 2, n) for n in (21, 19, 12)))
    values += rng.normal(0, 0.3, (21, 19, 1)) + rng.normal(0, 0.01, values.shape)
    values[rng.random(values.shape) < 0.2] = values[4] = np.nan
    time = pd.date_range("2021-11-06 20:00", periods=21, freq="h", tz="America/New_York")
    coords = {"time": time, "x": np.arange(19) / 2, "site": list("abcdefghijkl")}
    return xr.DataArray(values, coords, name="heat", attrs={"units": "K", "long_name": "Heat"})


@pytest.fixture(scope="module")
def result(data):
    return torchtr.complete(data, rank=1, draws=3, seed=0)


def test_to_xarray(data, result):
    filled, deviations = result.filled(return_std=True)
    xr.testing.assert_identical(result.to_xarray(), data.copy(data=filled.numpy()))
    xr.testing.assert_identical(result.to_xarray(fill=False), data)
    spread = result.to_xarray(return_std=True)[1]
    assert_array_equal(spread, deviations)
    assert (spread.dims, spread.attrs) == (data.dims, {"units": "K"})


def test_to_frame(data, result):
    frame, expected = result.to_frame(), data.to_dataframe().reset_index()
    assert list(frame) == ["time", "x", "site", "heat", "std", "observed"]
    assert_array_equal(frame.observed, expected.heat.notna())
    assert_array_equal(frame["std"] == 0, frame.observed)
    assert_array_equal(frame.heat, result.filled().ravel())
    pd.testing.assert_frame_equal(frame[frame.observed][list(expected)], expected.dropna())


def test_to_frame_without_labels():
    frame = torchtr.complete([[1, 2, 3], [2, np.nan, 6]], rank=1, draws=2).to_frame()
    assert frame[~frame.observed][["dim_0", "dim_1"]].to_numpy().tolist() == [[1, 1]]
    assert frame.value[5] == 6


def test_blocks_make_up_the_whole(result):
    for part, whole in zip(
        (result, Deviations(result)), result.filled(return_std=True), strict=True
    ):
        for box in boxes(result.shape, (8, 10, 5)):
            assert_allclose(part._block(box), whole[box], rtol=1e-10)
