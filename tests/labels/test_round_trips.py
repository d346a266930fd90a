"""A file goes through a saved ring, and its own library finds the same meaning in the result."""

import csv
import os
import warnings
from pathlib import Path

import h5py
import netCDF4
import nibabel
import numpy as np
import pandas as pd
import pytest
import rasterio
import scipy.io
import spectral
import tifffile
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import torchtr
from torchtr.io import storage
from torchtr.io.formats import matlab

pytestmark = pytest.mark.usefixtures("in_small_blocks")

CUBE = np.einsum("i,j,k->ijk", *(np.random.default_rng(n).uniform(3, 6, n) for n in (4, 5, 6)))
LAND = np.broadcast_to(np.add.outer(range(5), range(6)) < 2, CUBE.shape)
TIMES = {
    "plain": pd.date_range("2020-01-30", periods=4),
    "360_day": xr.date_range("2001-02-28", periods=4, calendar="360_day", use_cftime=True),
}
PACKED = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 100.0, "_FillValue": -999}
UTM = rasterio.Affine(30, 0, 500_000, 0, -30, 4_100_000)


def sea(times=TIMES["plain"]):
    coords = {
        "time": times,
        "lat": ("lat", np.linspace(54, 50, 5), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(6, dtype="f4") / 10, {"units": "degrees_east"}),
    }
    return xr.DataArray(np.where(LAND, np.nan, CUBE), coords, tuple(coords), "sst", {"units": "K"})


def ring_of(data, **options):
    data = torchtr.read_tensor(data, **options) if isinstance(data, str) else data
    torchtr.decompose(data, 1, seed=0).ring.save("ring")
    return torchtr.load("ring")


def load(path):
    data = xr.load_dataset(path, engine="zarr" if path.endswith(".zarr") else "netcdf4")
    for each in data.variables.values():
        each.attrs.pop("DIMENSION_LABELS", None)  # HDF5's own
    return data


def assert_same(found, expected):
    xr.testing.assert_allclose(found, expected, atol=0.01)
    xr.testing.assert_identical(found * 0 == 0, expected * 0 == 0)
    assert found.attrs == expected.attrs


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize(
    ("source", "target"),
    [("NETCDF4", "b.nc"), ("NETCDF3_CLASSIC", "b.zarr"), (2, "b.h5"), (3, "b.nc")],
)
def test_cf_containers(times, source, target):
    if source == 3:
        pytest.importorskip("zarr", "3")
    data = sea(TIMES[times]).assign_coords(depth=2.5, area=(("lat", "lon"), CUBE[0]))
    data = data.assign_coords(sector=("lon", np.array(list("abcdeé"), object)))
    data = data.to_dataset().assign_attrs(title="Sea", levels=3)
    data["lat_bounds"] = ("lat", "side"), data.lat.values[:, None] + [0.5, -0.5]
    data.lat.attrs["bounds"] = "lat_bounds"
    data.sst.encoding = dict(PACKED)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of zarr's own doubts
        if isinstance(source, int):
            data.to_zarr(path := "a.zarr", zarr_format=source)
        else:
            data.to_netcdf(path := "a.nc", format=source)
    ring = ring_of(path, key="sst")
    for stored_type in (False, True):
        torchtr.write_tensor(target, ring, stored_type=stored_type)
        back = load(target)
        assert_same(back, data)
        assert_same(back.sst, data.sst)
        assert back.lat.attrs == data.lat.attrs
    assert {name: back.sst.encoding[name] for name in PACKED} == PACKED
    assert_same(
        torchtr.read_tensor(target, labelled=True).drop_vars("lat"), data.sst.drop_vars("lat")
    )
    torchtr.write_tensor(target, ring, fill=True)
    assert_allclose(load(target).sst, CUBE, atol=0.02)


@pytest.mark.parametrize("path", ["a.nc", "a.zarr", "a.h5"])
def test_a_dataset_with_a_time_zone(path):
    hours = pd.date_range("2021-11-07", periods=4, freq="h", tz="America/New_York")
    data = xr.Dataset({"sst": sea(hours), "air": (2 * sea(hours)).assign_attrs(units="°F")})
    torchtr.write_tensor(path, ring_of(data))
    assert_array_equal(load(path).time, hours.tz_convert(None))
    for name in data:
        assert_same(torchtr.read_tensor(path, name, labelled=True), data[name])


@pytest.mark.parametrize("path", ["a.nc", "a.npy", "a.h5", "a.zarr"])
def test_a_large_file_stays_on_disk(monkeypatch, path):
    data = sea() if path != "a.npy" else xr.DataArray(CUBE)
    torchtr.write_tensor(path, data)
    monkeypatch.setattr(storage, "LARGE_BYTES", 100)
    lazy = torchtr.read_tensor(path, labelled=True)
    assert not lazy[1:].variable._in_memory
    assert_same(lazy[::-1, [3, 0], 1], data[::-1, [3, 0], 1])
    assert_same(ring_of(lazy[1:]).to_xarray(), data[1:])
    assert_same(ring_of(path).to_xarray(), data)


def test_an_array_of_an_open_file_keeps_its_own_labels():
    for path in ("a.nc", "a.h5", "a.zarr"):
        torchtr.write_tensor(path, sea())
    with netCDF4.Dataset("a.nc") as first, h5py.File("a.h5") as second:
        for file in (first, second, zarr.open_group("a.zarr")):
            assert_same(ring_of(file["sst"]).to_xarray(), sea().drop_vars(sea().dims))


@pytest.mark.parametrize("path", ["a.h5", "a.zarr"])
def test_large_integers_keep_their_labels(monkeypatch, path):
    torchtr.write_tensor(path, sea().fillna(0).astype("i4"))
    monkeypatch.setattr(storage, "LARGE_BYTES", 100)
    assert_array_equal(ring_of(path).labels["lat"], sea().lat)


def test_stored_numbers_have_no_units():
    sea().to_netcdf("a.nc", encoding={"sst": PACKED})
    raw = torchtr.read_tensor("a.nc", decode=False, labelled=True)
    assert (raw.dtype, raw[0, 0, 0], raw.attrs, raw.lat[0]) == ("i2", -999, {}, 54)


def test_integers_are_rounded_clipped_and_kept_from_the_fill():
    data = xr.DataArray([[-3, 6.8, 7.2], [2.6, 300, np.nan]])
    data.encoding = {"dtype": "u1", "_FillValue": 7}
    with pytest.warns(UserWarning, match="4 values were clipped"):
        torchtr.write_tensor("a.nc", data, stored_type=True)
    with netCDF4.Dataset("a.nc") as file:
        assert file["data"][:].tolist() == [[0, 6, 8], [3, 255, None]]


@pytest.mark.parametrize("name", ["b.nii", "b.nii.gz"])
def test_nifti(name):
    affine = np.array([[0, -2, 0.1, 90], [1.5, 0, 0, -126], [0, 0.2, 3, -72], [0, 0, 0, 1]])
    image = nibabel.Nifti1Image(CUBE[..., None] * [1, 2], affine, dtype="i2")
    image.set_qform(np.diag([1.5, 2, 3, 1]), "scanner")
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4], image.header["descrip"] = 2.5, b"rest"
    image.to_filename("a.nii")
    image = nibabel.load("a.nii")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*clipped")  # nibabel uses the whole range
        torchtr.write_tensor(name, ring_of("a.nii"), stored_type=True)
    back = nibabel.load(name)
    assert back.header == image.header
    assert_allclose(back.get_fdata(), image.get_fdata(), atol=0.02)
    torchtr.write_tensor(name, ring_of(torchtr.read_tensor("a.nii", labelled=True)[1:, ::2].T))
    back, cropped = nibabel.load(name), image.slicer[1:, ::2]
    assert_allclose(back.affine, cropped.affine, atol=1e-5)
    assert_allclose(back.get_fdata(), cropped.get_fdata(), atol=0.02)


@pytest.mark.parametrize("interleave", ["band", "pixel"])
@pytest.mark.parametrize("transform", [UTM, rasterio.Affine(24, 18, 500_000, 18, -24, 4_100_000)])
@pytest.mark.parametrize("via", [None, "via.nc"])
def test_geotiff(interleave, transform, via):
    stored = np.where(LAND, -1, (CUBE * 100).round()).astype("i2")
    profile = {"crs": "EPSG:32611", "transform": transform, "nodata": -1, "interleave": interleave}
    with rasterio.open("a.tif", "w", "GTiff", 6, 5, 4, dtype="int16", **profile) as file:
        file.write(stored)
        file.scales, file.units, file.descriptions = [0.01] * 4, ["K"] * 4, list("bgrn")
        file.update_tags(sensor="TM")
    if via:
        torchtr.write_tensor(via, torchtr.read_tensor("a.tif"), stored_type=True)
    torchtr.write_tensor("b.tif", ring_of(via or "a.tif"), stored_type=True)
    with rasterio.open("a.tif") as first, rasterio.open("b.tif") as back:
        for fact in ("meta", "scales", "units", "descriptions", "interleaving"):
            assert getattr(back, fact) == getattr(first, fact)
        assert back.tags() == first.tags()
        assert_array_equal(back.read_masks() == 0, LAND)
        assert_allclose(back.read(), stored, atol=1)
        window = first.window_transform(rasterio.windows.Window(2, 1, 4, 4))
    part = torchtr.read_tensor("a.tif", labelled=True)
    rows, columns = (name for name in part.dims if name != "band")
    torchtr.write_tensor("c.tif", part.isel({rows: slice(1, None), columns: slice(2, None)}))
    with rasterio.open("c.tif") as back:
        assert back.transform.almost_equals(window)


def test_a_grid_of_degrees_becomes_a_map():
    with pytest.warns(UserWarning, match="without the name 'sst'"):
        torchtr.write_tensor("a.tif", ring_of(sea()))
    with rasterio.open("a.tif") as file:
        assert (file.crs.to_epsg(), file.tags(2)["time"]) == (4326, "2020-01-31")
        assert_allclose(file.xy(3, 2), (0.2, 51), atol=1e-6)
        assert_allclose(file.read(), sea(), rtol=1e-5)


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
def test_microscopy_stacks(name):
    if "ome" in name:
        sizes = {"PhysicalSizeZ": 2.0, "PhysicalSizeY": 0.25, "PhysicalSizeX": 0.5}
        options = {"metadata": {"axes": "ZYX", **sizes}, "photometric": "minisblack"}
    else:
        metadata = {"axes": "ZYX", "spacing": 2.0, "unit": "um"}
        options = {"imagej": True, "resolution": (2, 4), "metadata": metadata}
    tifffile.imwrite(name, CUBE.astype("f4"), **options)
    torchtr.write_tensor(name, ring_of(name))
    with tifffile.TiffFile(name) as file:
        assert file.series[0].axes == "ZYX"
        assert_allclose(file.asarray(), CUBE, rtol=1e-4)
        if "ome" in name:
            assert all(f'{key}="{size}"' in file.ome_metadata for key, size in sizes.items())
        else:
            assert (file.imagej_metadata["spacing"], file.pages[0].resolution) == (2, (2, 4))
    assert torchtr.read_tensor(name, labelled=True).y[1] == 0.25


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_envi(interleave):
    fields = {
        "wavelength": [400.5, 500, 600, 700, 850, 2200],
        "wavelength units": "Nanometers",
        "fwhm": [10] * 6,
        "band names": list("abcdef"),
        "map info": ["UTM", 1, 1, 500_000, 4_100_000, 30, 30, 11, "North", "WGS-84"],
        "data ignore value": -1,
        "reflectance scale factor": 100,
        "sensor type": "AVIRIS",
        "description": "A field, in June",
    }
    stored = np.where(LAND, -1, (CUBE * 100).round()).astype("i2")
    spectral.envi.save_image("a.hdr", stored, metadata=fields, interleave=interleave)
    torchtr.write_tensor("b.hdr", ring_of("a.hdr"), stored_type=True)
    first, back = spectral.open_image("a.hdr"), spectral.open_image("b.hdr")
    assert back.bands.centers == first.bands.centers
    for name in first.metadata.keys() - {"wavelength"}:
        assert back.metadata[name] == first.metadata[name]
    assert_allclose(back.open_memmap(), stored, atol=1)
    assert_array_equal(back.open_memmap() == -1, LAND)
    torchtr.write_tensor("c.img", torchtr.read_tensor("a.hdr", labelled=True)[1:, 2:, ::2])
    assert spectral.open_image("c.hdr").bands.centers == [400.5, 600, 850]
    with rasterio.open("c.img") as file:
        assert (file.crs.to_epsg(), file.xy(0, 0)) == (32611, (500_075, 4_099_955))


def test_bands_with_scales_of_their_own_become_floats():
    fields = {"data gain values": [1, 2, 3, 4, 5, 6]}
    spectral.envi.save_image("a.hdr", CUBE.astype("u1"), metadata=fields)
    with pytest.warns(UserWarning, match="float32 and not uint8"):
        torchtr.write_tensor("b.hdr", torchtr.read_tensor("a.hdr"), stored_type=True)
    assert_array_equal(spectral.open_image("b.hdr").asarray(), CUBE // 1 * range(1, 7))


def test_matlab(monkeypatch):
    torchtr.write_tensor("a.mat", ring := ring_of(sea().assign_attrs(affine=np.eye(4))))
    back = scipy.io.loadmat("a.mat", simplify_cells=True)
    assert_allclose(back["sst"], sea(), rtol=1e-5)
    assert (back["lat"][1], back["time"][1]) == (53, "2020-01-31")
    attrs = back["torchtr_attrs"]
    assert (attrs["units"], attrs["lat_units"], attrs["modes"][2]) == ("K", "degrees_north", "lon")
    assert_allclose(torchtr.read_tensor("a.mat"), sea(), rtol=1e-5)
    monkeypatch.setattr(matlab, "_LARGEST_IN_VERSION_5", 10)
    with pytest.warns(UserWarning, match="coordinates 'time'; the units of 'lat'"):
        torchtr.write_tensor("a.mat", ring)
    assert h5py.is_hdf5("a.mat")
    assert_allclose(torchtr.read_tensor("a.mat"), sea(), rtol=1e-5)


def test_csv():
    hours = pd.date_range("2021-11-07", periods=4, freq="h", tz="America/New_York")
    with pytest.warns(UserWarning, match="the units of 'lat', 'lon'; the attributes 'units'"):
        torchtr.write_tensor("a.csv", ring_of(sea(hours)))
    back = pd.read_csv("a.csv")
    assert list(back) == ["time", "lat", "lon", "sst"]
    assert back.time.unique().tolist() == list(map(str, hours))
    assert_allclose(back.sst, sea().values.ravel(), rtol=1e-5)


def test_a_spreadsheet_finds_no_formula():
    labels = ["=1+1", "+a", "-b", "@c", "-1.5", "'=d", "e\r=f"]
    table = pd.DataFrame({"=name": labels, "day": 1, "@v": -2.0})
    torchtr.write_tensor("a.csv", torchtr.read_tensor(table, value="@v"))
    with open("a.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=name", "day", "'@v"]
    expected = ["'=1+1", "'+a", "'-b", "'@c", "-1.5", "''=d", "e\r=f"]
    assert sorted(rows) == sorted([label, "1", "-2.0"] for label in expected)
    back = torchtr.read_tensor("a.csv", modes=["=name", "day"], value="@v")
    assert set(labels[:-1]) < set(back.labels["=name"])


def test_npy_keeps_the_rings_values():
    with pytest.warns(UserWarning, match="ring's values|without the name"):
        torchtr.write_tensor("a.npy", ring_of(sea()))
    assert_allclose(np.load("a.npy"), CUBE, rtol=1e-4)


@pytest.mark.parametrize("suffix", ["npy", "nc", "zarr", "h5", "nii", "tif", "hdr", "mat"])
@pytest.mark.parametrize("seed", range(8))
def test_any_bare_array_comes_back(suffix, seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 6, 3 if suffix == "hdr" else rng.integers(2, 6))
    dtype = ["f4", ">f8", "c8", "c16", "u1", "i2", "i8", "?"][seed]
    array = (rng.uniform(0, 99, shape) * (1 + 2j if "c" in dtype else 1)).astype(dtype)
    torchtr.write_tensor(f"a.{suffix}", array)
    assert_array_equal(torchtr.read_tensor(f"a.{suffix}"), array)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr", "a.hdr", "a.csv"])
def test_a_failed_write_leaves_the_old_file(monkeypatch, name):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    def failing(self, box):
        return real(self, box) if box[0].start + box[1].start == 0 and box[2].stop == 1 else 1 / 0

    torchtr.write_tensor(name, CUBE)
    before, real = contents(), torchtr.TensorRing._block
    monkeypatch.setattr(torchtr.TensorRing, "_block", failing)
    with pytest.raises(ZeroDivisionError):
        torchtr.write_tensor(name, torchtr.TensorRing.random((4, 5, 6), 2))
    assert contents() == before


def test_ome_needs_named_modes():
    with pytest.warns(UserWarning, match="plain TIFF"):
        torchtr.write_tensor("a.ome.tif", CUBE[..., None])
    assert_array_equal(tifffile.imread("a.ome.tif"), CUBE[..., None])


def test_refusals():
    os.mkdir("photos.zarr")
    Path("scene.dat").write_bytes(b"precious")
    for path, data, error, words in [
        ("a.png", CUBE, ValueError, "should end in"),
        ("a.hdr", CUBE[None], ValueError, "2 to 3 modes"),
        ("photos.zarr", CUBE, IsADirectoryError, "directory"),
        ("scene.hdr", CUBE, FileExistsError, "header of scene.dat"),
        (CUBE, "a.nc", TypeError, "comes first"),
    ]:
        with pytest.raises(error, match=words):
            torchtr.write_tensor(path, data)
    assert sorted(os.listdir()) == ["photos.zarr", "scene.dat"]


def test_values_outlive_labels_that_cannot_be_read():
    sea().to_netcdf("a.nc")
    with netCDF4.Dataset("a.nc", "a") as file:
        file["lat"].scale_factor = "large"
    with pytest.warns(UserWarning, match="without its coordinates.*scale_factor"):
        assert_array_equal(torchtr.read_tensor("a.nc").mask, LAND)
