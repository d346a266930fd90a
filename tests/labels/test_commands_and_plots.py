"""Labelled data on the command line and in pictures."""

import json
import shlex

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import torchtr
from torchtr.cli import main

matplotlib.use("Agg")
pytestmark = pytest.mark.usefixtures("in_small_blocks")


@pytest.fixture
def sea():
    values = np.einsum("i,j,k->ijk", *(np.linspace(2, 4, n) ** n for n in (4, 5, 5))) / 1000
    coords = {
        "time": pd.date_range("2020-01-30", periods=4),
        "lat": ("lat", np.arange(50, 55), {"units": "degrees_north"}),
        "lon": [1, 2, 4, 8, 9],
    }
    return xr.DataArray(values, coords, tuple(coords), "sst", {"units": "K"})


@pytest.fixture
def run(capsys):
    def run(command, status=0):
        returned, streams = main([*shlex.split(command), "--json"]), capsys.readouterr()
        assert returned == status, streams.err
        return streams.err if status else json.loads(streams.out)

    return run


def test_land_stays_land(run, sea):
    is_sea = sea.lat - sea.lon < 51
    sea.to_netcdf("sea.nc")
    is_sea.T.astype("i1").to_netcdf("mask.nc")
    assert run("info sea.nc")["modes"]["lat"] == "50 to 54"
    assert run("decompose sea.nc --mask mask.nc --rank 1 --seed 0 -o ring")["units"] == "K"
    assert run("reconstruct ring -o back.zarr")["warnings"] == []
    xr.testing.assert_allclose(xr.open_zarr("back.zarr").sst, sea.where(is_sea), rtol=1e-3)
    assert "--force" in run("reconstruct ring -o back.zarr --fill", 1)
    run("reconstruct ring -o back.zarr --fill --force")
    xr.testing.assert_allclose(xr.open_zarr("back.zarr").sst, sea, rtol=1e-3)
    assert "also uses" in run("complete back.zarr/sst -o back.zarr --force", 1)


def test_complete_fills_a_day_that_no_row_has(run, sea):
    sea.drop_isel(time=1).to_dataframe().assign(twice=lambda t: 2 * t.sst).to_csv("in.csv")
    flags = "--values sst,twice --regular time=D --repeats error --smooth-modes time --rank 1"
    run(f"complete in.csv {flags} --seed 0 -o out.csv --std std.nc")
    back = pd.read_csv("out.csv", parse_dates=["time"], index_col=[0, 1, 2]).to_xarray()
    assert_allclose(back.twice[[0, 2, 3]], 2 * sea[[0, 2, 3]])
    assert (back.sst[1] > back.sst[0]).all()
    assert_array_equal(xr.load_dataset("std.nc").sst.any(["lat", "lon"]), [0, 1, 0, 0])


def test_an_envi_header_is_not_replaced_unasked(run):
    torchtr.write_tensor("a.hdr", np.ones((3, 4, 5), "i2"))
    run("decompose a.img --rank 1 -o ring")
    assert "also uses" in run("complete a.img -o a.hdr --force", 1)
    assert "exists" in run("reconstruct ring -o a.hdr", 1)
    assert run("reconstruct ring -o b.hdr --stored-type")["dtype"] == "int16"


def test_plots_use_the_labels(sea):
    fit = torchtr.decompose(sea, 1, seed=0)
    figure = torchtr.plot.reconstruction(sea.T, fit)
    figure.canvas.draw()
    ax = figure.axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "lat [degrees_north]")
    assert (ax.get_ylim(), ax.xaxis.get_major_formatter()(3)) == ((49.5, 54.5), "8")
    assert (figure.texts[0].get_text(), figure.axes[3].get_ylabel()) == (
        "time = 2020-02-01",
        "sst [K]",
    )
    assert_allclose(ax.images[0].get_array(), sea[2])
    figure = torchtr.plot.reconstruction(sea.values, fit, {"lon": 1})
    assert figure.axes[0].yaxis.get_major_formatter()(1) == "2020-01-31"
    plt.close("all")
