"""What the data means reaches each result, is saved with it, and is dropped once untrue."""

import json
import pickle
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import torchtr
from torchtr._tensor_files import format_of, write_tensors
from torchtr.labels import serial
from torchtr.labels.description import Coordinate, Description, joined
from torchtr.labels.missing import MissingCells

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES = {
    "plain": pd.date_range("2020-01-30", periods=6),
    "zone": pd.date_range("2021-11-07", periods=6, freq="h", tz="America/New_York"),
    "360_day": xr.date_range("2001-02-27", periods=6, calendar="360_day", use_cftime=True),
}


def sea(times=TIMES["plain"]):
    rng = np.random.default_rng(0)
    values = np.einsum("i,j,k->ijk", *(rng.uniform(1, 2, n) for n in (6, 5, 5)))
    values[:, :2, 3:] = np.nan
    lat = ("lat", np.linspace(54, 50, 5), {"units": "degrees_north"})
    coords = {"time": times, "lat": lat, "lon": [1, 2, 4, 8, 9], "depth": 2.5}
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "sst", {"units": "K", "id": 7})


def fitted(data, **options):
    return torchtr.decompose(data, 1, seed=0, **options).ring


def assert_same(found, expected):
    assert_allclose(found, expected, rtol=1e-4)
    xr.testing.assert_identical(found.copy(data=expected.values), expected)


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("factored", [False, True])
def test_a_data_array_comes_back(tmp_path, times, factored):
    data = sea(TIMES[times])
    ring = fitted(data, factored=factored)
    ring.save(tmp_path / "ring")
    for each in (ring, torchtr.load(tmp_path / "ring"), pickle.loads(pickle.dumps(ring))):
        assert_same(each.to_xarray(), data)
        assert_allclose(each.to_xarray(fill=True), each.full())


def test_lazy_data_and_callbacks():
    data, seen = sea().fillna(1).chunk(time=2), []
    fit = torchtr.decompose(
        data, 1, memory_limit=4096, max_sweeps=2, callback=lambda state: seen.append(state.ring)
    )
    assert list(fit.labels) == list(seen[0].labels) == ["time", "lat", "lon"]


def test_a_dataset_gains_a_mode():
    speed = (2 * sea()).transpose("lon", "time", "lat").assign_attrs(units="m/s")
    data = xr.Dataset({"sst": sea(), "speed": speed}, attrs={"title": "both"})
    ring = fitted(data)
    assert ring.labels["variable"].tolist() == ["sst", "speed"]
    back = ring.to_xarray()
    assert back.attrs == data.attrs
    assert_same(back.speed, data.speed.transpose(*sea().dims))
    with pytest.raises(ValueError, match="same modes"):
        fitted(data.assign(flat=sea()[0].drop_vars("time")))


def test_undecoded_attributes_apply():
    stored = ((sea() - 3) * 1000).round().fillna(-9999).astype("i2")
    stored.attrs = {"_FillValue": -9999, "scale_factor": 1e-3, "add_offset": 3.0, "units": "K"}
    back = fitted(stored).to_xarray()
    assert_allclose(back, sea(), atol=2e-3)
    assert back.attrs == {"units": "K"}


def test_masks_and_data_are_matched_by_name():
    data = sea()
    is_sea = data[0].notnull().drop_vars("time")
    ring = fitted(data.fillna(-999), mask=is_sea.T.sortby("lat"))
    assert_same(ring.to_xarray(), data)
    assert float(ring.relative_error(data.transpose("time", "lon", "lat"))) < 1e-4
    assert_allclose(ring - data.T, 0 * data, atol=1e-4)
    with pytest.raises(ValueError, match="different labels along 'lon'"):
        fitted(data, mask=is_sea.assign_coords(lon=range(5)))
    with pytest.raises(ValueError, match="not all among"):
        fitted(data, mask=is_sea.T.rename(lon="x"))
    with pytest.warns(UserWarning, match="'lon' differ"):
        ring.relative_error(data.assign_coords(lon=range(5)))


def test_modes_are_taken_by_name():
    ring = fitted(sea())
    assert torch.equal(ring.sum(["lon", "time"]).full(), ring.sum([0, 2]).full())
    again = torchtr.decompose(sea()[:3], init=ring, fixed_modes=["lat", "lon"]).ring
    assert torch.equal(again.cores[2], ring.cores[2])
    assert torchtr.complete(
        sea(), where=True, rank=1, smooth_modes="lat", draws=2
    ).smooth_modes == (1,)
    with pytest.raises(ValueError, match="did you mean 'time'"):
        ring.mean("times")
    with pytest.raises(TypeError, match="no names"):
        torchtr.TensorRing(ring.cores).mean("time")


def test_operations_keep_what_holds():
    data = sea()
    ring = fitted(data)
    assert_same(ring.permute("lon", "lat", "time").round(rank=1).to_xarray(), data.T)
    mean = data.mean("time").drop_attrs(deep=False).assign_attrs(units="K")
    assert_same(ring.mean("time").to_xarray(), mean)
    assert not ring.sum("lon").to_xarray().isnull().any()
    assert (ring - ring).to_xarray().attrs == {"units": "K"}
    for other, expected in ((ring * ring, data * data), (ring + 273, data + 273)):
        assert_same(other.to_xarray(), expected.drop_attrs(deep=False))
    mixed = ring.mode_product(np.ones((6, 6)), "time").to_xarray()
    assert set(mixed.coords) == {"lat", "lon", "depth"}
    assert_array_equal(mixed.isnull(), data.isnull())


def test_labels_can_be_assigned_and_forgotten(tmp_path):
    ring = fitted(sea())
    ring.labels = {"a": np.arange(6) * 2, "lat": ring.labels["lat"], "c": np.array(list("vwxyz"))}
    back = ring.to_xarray()
    assert (back.dims, back.c[1], back.lat.units) == (("a", "lat", "c"), "w", "degrees_north")
    ring.description = None
    ring.save(tmp_path / "ring")
    assert (ring.labels, format_of(tmp_path / "ring")) == (None, ("ring", 1))


def test_unstored_cells_are_missing_only_if_said():
    data = torchtr.SparseTensor([[0, 1, 1], [0, 0, 2]], [1.0, 2.0, 3.0], (2, 3))
    assert_array_equal(fitted(data, mask="stored").to_xarray().isnull(), data.to_dense() == 0)
    assert not fitted(data).to_xarray().isnull().any()


def test_slabs_are_joined():
    def slab(start, stop):
        coords = {"t": Coordinate(("t",), np.arange(start, stop))}
        return Description((2, stop - start), dims=("x", "t"), coords=coords)

    whole = joined([slab(5, 5), slab(5, 8), slab(8, 9)], (2, 4))
    assert whole.labels["t"].tolist() == [5, 6, 7, 8]


@pytest.mark.parametrize("seed", range(40))
def test_missing_cells_against_a_dense_mask(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 7, rng.integers(2, 5)).tolist())
    noise = rng.normal(size=[size if rng.random() < 0.7 else 1 for size in shape])
    for mode in np.flatnonzero(rng.random(len(shape)) < 0.5):
        noise = noise.cumsum(mode)
    dense = np.broadcast_to(noise >= np.quantile(noise, rng.random()), shape)

    def assert_is(cells, expected):
        assert_array_equal(np.broadcast_to(cells.array() if cells else 0, expected.shape), expected)

    for cells in (MissingCells.from_array(dense), MissingCells.all_but(np.nonzero(~dense), shape)):
        cells = serial.from_bytes(serial.to_bytes(Description(shape, missing=cells)), shape).missing
        assert_is(cells, dense)
        box = tuple(slice(rng.integers(size), size) for size in shape)
        assert_array_equal(np.broadcast_to(cells.within(box), dense[box].shape), dense[box])
        assert_is(cells.throughout([1]), dense.all(1, keepdims=True))
        assert_is(cells.of_modes(order := rng.permutation(len(shape))), dense.transpose(order))
        assert_is(cells.union(MissingCells.from_array(np.flip(dense))), dense | np.flip(dense))


def test_a_land_mask_costs_its_outline():
    def size(steps, side):
        y, x = np.ogrid[:side, :side]
        land = np.hypot(x - side / 2, y - side / 3) < side / 4
        cells = MissingCells.from_array(np.tile(land, (steps, 1, 1)))
        return len(serial.to_bytes(Description((steps, side, side), missing=cells)))

    assert size(50, 200) == size(1, 200) < 400
    assert size(1, 1600) < 8 * size(1, 200)
    assert len(serial.to_bytes(Description((9, 9), "float32"))) < 8


def test_damaged_descriptions_are_refused():
    stream, rng = serial.to_bytes(fitted(sea()).description), np.random.default_rng(0)
    for cut in rng.integers(len(stream), size=20):
        with pytest.raises(ValueError, match="bad description"):
            serial.from_bytes(stream[:cut], (6, 5, 5))
    with pytest.raises(ValueError, match="5 labels for 4 slices"):
        serial.from_bytes(stream, (6, 5, 4))
    vast = json.dumps({"file_attrs": {"a": {"#": ["<f8", [10**8], 0, 1]}}}).encode()
    with pytest.raises(ValueError, match="limit"):
        serial.from_bytes(b"\1" + zlib.compress(vast)[2:-4], (6, 5, 5))


def test_version_3_opens():
    ring = torchtr.load(Path(__file__).parents[1] / "fixtures" / "ring_v3.safetensors")
    assert_same(ring.to_xarray(), sea(TIMES["360_day"]))


@pytest.mark.parametrize("in_header", [False, True])
def test_labels_of_version_1_open(tmp_path, in_header):
    days = {"name": "day", "dtype": "<M8[D]", "labels": [0, 2]}
    text = json.dumps([days, {"name": "shop", "dtype": "|O", "labels": ["a", "b"]}])
    tensors, metadata = {f"core.{n}": torch.ones(1, 2, 1) for n in (0, 1)}, {"order": 2}
    if in_header:
        metadata["labels"] = text
    else:
        tensors["labels"] = torch.tensor(list(text.encode()), dtype=torch.uint8)
    write_tensors(tmp_path / "ring", tensors, kind="ring", version=1, metadata=metadata)
    labels = torchtr.load(tmp_path / "ring").labels
    assert (str(labels["day"][1]), labels["shop"].tolist()) == ("1970-01-03", ["a", "b"])
