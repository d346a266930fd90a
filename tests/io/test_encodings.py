"""Attributes that change what stored numbers mean, checked against the formats' own readers."""

import subprocess
import sys
from pathlib import Path

import h5py
import hdf5plugin
import netCDF4
import nibabel
import numpy as np
import pytest
import torch
import xarray
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from torchtr import TensorRing, decompose, read_tensor

COUNTS = np.arange(-12, 12).reshape(2, 3, 4)
F4 = np.float32
VARIABLES = {
    "fill": ("f4", {"_FillValue": F4(-3)}),
    "missing values": ("i2", {"missing_value": np.int16([-3, 7])}),
    "packed": ("i2", {"scale_factor": 0.25, "add_offset": 280.0, "_FillValue": np.int16(5)}),
    "packed in single": ("i2", {"scale_factor": F4(0.1), "add_offset": F4(3)}),
    "unsigned": ("i1", {"_Unsigned": "true", "_FillValue": np.int8(-1), "scale_factor": 2.0}),
    "range": ("i2", {"valid_range": np.int16([-5, 9]), "scale_factor": 10.0}),
    "least": ("f8", {"valid_min": 0.0}),
    "plain": ("i4", {}),
}


def write_netcdf(path, stored, attributes, version="NETCDF4"):
    attributes = dict(attributes)
    with netCDF4.Dataset(path, "w", format=version) as file:
        axes = [file.createDimension(f"d{n}", size) for n, size in enumerate(stored.shape)]
        fill = attributes.pop("_FillValue", None)
        variable = file.createVariable("x", stored.dtype, axes, fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attributes)
        variable[:] = stored
    return path


def write_hdf5(path, stored, attributes):
    with h5py.File(path, "w") as file:
        file["x"] = stored
        file["x"].attrs.update(attributes)
    return path


def write_zarr(path, stored, attributes):
    zarr.save_array(str(path), stored)
    plain = {name: np.asarray(value).tolist() for name, value in attributes.items()}
    zarr.open(str(path), mode="a").attrs.update(plain)
    return path


WRITERS = {
    "classic.nc": lambda *given: write_netcdf(*given, "NETCDF3_CLASSIC"),
    "cdf5.nc": lambda *given: write_netcdf(*given, "NETCDF3_64BIT_DATA"),
    "four.nc": write_netcdf,
    "x.h5": write_hdf5,
    "x.zarr": write_zarr,
}


def assert_same(actual, expected):
    assert_array_equal(np.ma.getmaskarray(actual), np.ma.getmaskarray(expected))
    assert_allclose(np.ma.compressed(actual), np.ma.compressed(expected), rtol=1e-6)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("variable", VARIABLES)
def test_values_are_those_of_netcdf4(tmp_path, name, variable, any_size, recwarn):
    dtype, attributes = VARIABLES[variable]
    stored = COUNTS.astype(dtype)
    with netCDF4.Dataset(write_netcdf(tmp_path / "reference.nc", stored, attributes)) as file:
        expected = file["x"][:]
    path = WRITERS[name](tmp_path / name, stored, attributes)
    recwarn.clear()
    data = read_tensor(path)
    assert_same(data[...], expected)
    assert_same(data[1:, 1, ::2], expected[1:, 1, ::2])
    assert_array_equal(read_tensor(path, decode=False)[...], stored, strict=True)
    assert not recwarn


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("memory_limit", [None, 2**16])
def test_a_fill_is_not_fitted(tmp_path, name, memory_limit, any_size):
    truth = TensorRing.random((20, 21, 22), 1, seed=0, dtype=torch.float64).full().numpy()
    sea = np.random.default_rng(0).random(truth.shape) < 0.05
    path = WRITERS[name](tmp_path / name, np.where(sea, truth, 1e20), {"_FillValue": 1e20})
    ring = TensorRing.random(truth.shape, 2, seed=1, dtype=torch.float64)
    expected = np.linalg.norm((truth - ring)[sea]) / np.linalg.norm(truth[sea])
    assert float(ring.relative_error(read_tensor(path))) == pytest.approx(expected)
    fit = decompose(read_tensor(path), init=ring, max_sweeps=2, memory_limit=memory_limit)
    actual = np.linalg.norm((truth - fit.ring)[sea]) / np.linalg.norm(truth[sea])
    assert fit.error == pytest.approx(actual, rel=0.01) and actual < expected


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [{}, {"_FillValue": -999.0}, {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -99}],
)
def test_zarr_as_xarray_writes_it(tmp_path, cube, version, encoding):
    pytest.importorskip("zarr", str(version))
    cube[0, 1], cube[1, 1, 1] = np.nan, 0
    scene = xarray.Dataset({"x": (("a", "b", "c"), cube), "n": (("a", "b", "c"), COUNTS)})
    scene.to_zarr(tmp_path / "x.zarr", zarr_format=version, encoding={"x": encoding})
    assert_same(read_tensor(tmp_path / "x.zarr", "x"), np.ma.masked_invalid(cube))
    assert_same(read_tensor(tmp_path / "x.zarr", "n"), COUNTS)


def test_zarr_2_says_that_it_cannot_read_version_3(tmp_path, monkeypatch):
    monkeypatch.setattr("zarr.__version__", "2.18.3")
    (tmp_path / "zarr.json").write_text('{"zarr_format": 3, "shape": [2, 2], "data_type": "int8"}')
    with pytest.raises(ValueError, match="pip install 'zarr>=3'"):
        read_tensor(tmp_path)


@pytest.mark.parametrize("installed", [True, False])
def test_unwritten_cells_are_missing(tmp_path, cube, installed, monkeypatch):
    cube[1] = netCDF4.default_fillvals["f8"]
    path = write_netcdf(tmp_path / "x.nc", cube, {})
    if not installed:
        monkeypatch.setitem(sys.modules, "netCDF4", None)
    assert_same(read_tensor(path), np.ma.masked_greater(cube, 1e30))


def test_complex_netcdf(tmp_path, cube):
    pytest.importorskip("netCDF4", "1.7", reason="older ones cannot write it")
    with netCDF4.Dataset(tmp_path / "x.nc", "w", auto_complex=True) as file:
        axes = [file.createDimension(f"d{n}", size) for n, size in enumerate(cube.shape)]
        file.createVariable("x", np.complex128, axes)[:] = cube * 1j
    assert_array_equal(read_tensor(tmp_path / "x.nc"), cube * 1j)


def test_bytes_have_no_default_fill(tmp_path):
    image = np.uint8([[0, 255], [255, 3]])
    data = read_tensor(write_netcdf(tmp_path / "x.nc", image, {}))
    assert type(data) is np.ndarray and (data == image).all()


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (F4([[1e20, 2]]), {"missing_value": 1e20}, [[None, 2]]),
        (F4([[-999, 2]]), {"missing_value": np.bytes_("-999.")}, [[None, 2]]),
        (F4([[0, 2]]), {"missing_value": "none"}, [[0, 2]]),
        (np.int16([[0, 2]]), {"_FillValue": np.nan}, [[0, 2]]),
        (np.int8([[-100, 2]]), {"missing_value": 156}, [[-100, 2]]),
        (np.int16([[1, 9]]), {"add_offset": 300.0, "valid_range": [150.0, 305.0]}, [[301, None]]),
    ],
)
def test_attributes_of_another_type(tmp_path, stored, attributes, expected):
    assert read_tensor(write_hdf5(tmp_path / "x.h5", stored, attributes)).tolist() == expected


def test_a_scale_that_cannot_be_applied_is_named(tmp_path, cube):
    path = write_hdf5(tmp_path / "x.h5", cube, {"scale_factor": [1.0, 2.0]})
    with pytest.raises(ValueError, match=r"x\.h5: the attribute scale_factor.*decode=False"):
        read_tensor(path)
    assert_array_equal(read_tensor(path, decode=False), cube)


def test_dropping_the_mask_leaves_nan(tmp_path, any_size):
    path = write_hdf5(tmp_path / "x.h5", COUNTS.astype("f4"), {"_FillValue": 3})
    assert_array_equal(np.asarray(read_tensor(path)), np.where(COUNTS == 3, np.nan, COUNTS))


def test_stored_values_stay_so_in_a_fit(tmp_path, cube, everything_is_large):
    ring = TensorRing.random(cube.shape, 2, seed=0)
    data = read_tensor(write_hdf5(tmp_path / "x.h5", cube, {"add_offset": 9.0}), decode=False)
    assert float(ring.relative_error(data)) == pytest.approx(float(ring.relative_error(cube)))


def test_coordinates_and_bounds_are_not_the_data(tmp_path, cube):
    time = ("time", [0, 1], {"bounds": "time_bnds"})
    variables = {"x": (("time", "j", "i"), cube), "time_bnds": (("time", "nv"), np.eye(2))}
    scene = xarray.Dataset(variables, {"time": time, "lat": (("j", "i"), cube[0])})
    scene.to_netcdf(tmp_path / "x.nc", group="model")
    assert_array_equal(read_tensor(tmp_path / "x.nc"), cube)
    assert_array_equal(read_tensor(tmp_path / "x.nc", "model/lat"), cube[0])


@pytest.mark.parametrize("name", ["classic.nc", "four.nc"])
def test_truncated_netcdf(tmp_path, cube, name):
    path = WRITERS[name](tmp_path / name, cube, {"units": "K", "valid_min": -99.0})
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(ValueError, match="truncated"):
        read_tensor(path)


@pytest.mark.parametrize("name", ["small.mnc", "minc2_4d.mnc", "tiny.mnc", "minc1_4d.mnc"])
def test_minc_is_scaled_as_nibabel_scales_it(name, any_size):
    path = Path(nibabel.__file__).parent / "tests" / "data" / name
    expected = nibabel.load(path).get_fdata()
    assert_allclose(read_tensor(path)[...], expected)
    assert_allclose(read_tensor(path)[1:, 2:5], expected[1:, 2:5])
    assert read_tensor(path, decode=False).dtype.kind in "iu"


def test_nifti_as_stored(tmp_path, any_size):
    image = nibabel.Nifti1Image(COUNTS.astype("i2"), np.eye(4))
    image.header.set_slope_inter(0.5, -1024)
    nibabel.save(image, tmp_path / "x.nii")
    assert_array_equal(read_tensor(tmp_path / "x.nii", decode=False)[...], COUNTS)


def test_blosc_needs_no_import_by_the_user(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", data=np.ones((40, 50)), **hdf5plugin.Blosc())
    program = "import sys, torchtr; assert torchtr.read_tensor(sys.argv[1]).sum() == 2000"
    subprocess.run([sys.executable, "-c", program, tmp_path / "x.h5"], check=True)


def test_filters_that_cannot_run_are_named(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", (4, 4), "f4", compression=40000, allow_unknown_filter=True)
    with pytest.raises(ValueError, match="filter 40000, which neither"):
        read_tensor(tmp_path / "x.h5")
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with pytest.raises(ImportError, match="pip install hdf5plugin"):
        read_tensor(tmp_path / "x.h5")


def test_blosc_without_its_parameters_does_not_crash(tmp_path, monkeypatch):
    monkeypatch.delenv("HDF5_PLUGIN_PATH", raising=False)  # netCDF4 sets it to its own plugins
    program = (
        "import sys, h5py; file = h5py.File(sys.argv[1], 'w'); "
        "x = file.create_dataset('x', (4, 4), 'f4', compression=32001, allow_unknown_filter=True); "
        "x.id.write_direct_chunk((0, 0), bytes(32)); file.close()"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path / "x.h5"], check=True)
    with pytest.raises(ValueError, match=r"Blosc.*lacks the filter's parameters"):
        read_tensor(tmp_path / "x.h5")


def test_a_virtual_dataset_names_its_absent_source(tmp_path, cube, recwarn):
    layout = h5py.VirtualLayout(cube.shape, cube.dtype)
    layout[...] = h5py.VirtualSource("part.h5", "x", cube.shape)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    with pytest.warns(UserWarning, match=r"part\.h5, which is absent"):
        read_tensor(tmp_path / "x.h5")
    write_hdf5(tmp_path / "part.h5", cube, {})
    assert_array_equal(read_tensor(tmp_path / "x.h5"), cube)
    assert not recwarn


def test_a_matrix_beside_compressed_rows_is_not_assumed(tmp_path):
    with h5py.File(tmp_path / "cells.h5ad", "w") as file:
        file.update({"X/data": [1.0], "X/indices": [0], "X/indptr": [0, 1], "pca": np.eye(3)})
    with pytest.raises(ValueError, match="choose one"):
        read_tensor(tmp_path / "cells.h5ad")


@pytest.mark.parametrize(
    ("name", "start", "cause"),
    [
        ("x.mat", b"# Created by Octave 8.4.0\n# name: X\n", "Octave's text format.*-v7"),
        ("x.mat", b"Octave-1-L\0", "Octave's binary format"),
        ("x.hdf", b"\x0e\x03\x13\x01\0", "HDF4"),
        ("x.parquet", b"PAR1\x15\x04", "read_parquet"),
    ],
)
def test_sound_files_of_other_formats_are_named(tmp_path, name, start, cause):
    (tmp_path / name).write_bytes(start)
    with pytest.raises(ValueError, match=cause):
        read_tensor(tmp_path / name)
