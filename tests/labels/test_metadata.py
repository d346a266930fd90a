"""A file goes through `encode` and `reconstruct`, and the library that wrote it reads it again.

It must find the same facts, except those that the table says a warning names.
"""

import re
import shutil
import warnings
from contextlib import nullcontext
from functools import partial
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
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import torchtr
from torchtr.cli import main

pytestmark = pytest.mark.usefixtures("in_small_blocks")

VALUES = np.random.default_rng(0).integers(2, 200, (4, 16, 17)).astype("f4")
VALID = np.arange(16 * 17).reshape(16, 17) > 9
BRIGHT = np.where(VALUES > 99, 255, 0).astype("u1")
EVERY_BYTE = (np.arange(VALUES.size) % 256).astype("u1").reshape(VALUES.shape)
UTM = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=39.25 +lon_0=18 +datum=WGS84"
DAYS = {"units": "days since 2000-01-01", "calendar": "noleap"}


# What each library makes of a file


def gdal_facts(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path) as file:
            names = "crs dtypes nodata scales offsets units descriptions colorinterp"
            facts = {name: str(getattr(file, name)) for name in names.split()}
            tags = {k: v for k, v in file.tags().items() if k != "AREA_OR_POINT" or file.crs}
            return facts | {
                "imagery": file.tags(ns="IMAGERY"),
                "transform": tuple(file.transform),
                "tags": [tags, *map(file.tags, file.indexes)],
                "table": file.colorinterp[0].name == "palette" and file.colormap(1),
                "kind of mask": str(file.mask_flag_enums),
                "values": file.read(masked=True).astype("f8").filled(np.nan).round(),
            }


def tifffile_facts(path):
    with tifffile.TiffFile(path) as file:
        page, imagej = file.pages[0], file.imagej_metadata or {}
        facts = {name: imagej.get(name) for name in ("spacing", "unit", "finterval")}
        facts |= {"axes": file.series[0].axes, "values": file.asarray()}
        return facts | {k: getattr(page, k) for k in ("resolution", "colormap", "photometric")}


def netcdf_facts(path):
    with netCDF4.Dataset(path) as file:
        data = file["v"]
        facts = {"file": vars(file), "dims": data.dimensions, "dtype": data.dtype}
        facts |= {"unlimited": [each.isunlimited() for each in data.get_dims()]}
        for name in {"v", *data.dimensions, "edges"} & set(file.variables):
            facts[name] = file[name][:].astype("f8").filled(np.nan).round(2)
            attrs = vars(file[name])
            if name != "v":  # coordinates are unpacked
                attrs = {k: v for k, v in attrs.items() if k not in ("scale_factor", "valid_range")}
            facts |= {f"{name} {k}": v for k, v in attrs.items() if v == v}
        return facts


def hdf5_facts(path):
    with h5py.File(path) as file:
        data = file["v"]
        return {"values": data[()], "most": data.maxshape, **data.attrs, **file.attrs}


def zarr_facts(path):
    group = zarr.open_group(path, mode="r")
    facts = {"values": group["v"][:].round(), "fill": group["v"].fill_value}
    return facts | {"time": group["time"][:], **group["v"].attrs, **group["time"].attrs}


def nifti_facts(path):
    image = nibabel.load(path)
    return {**image.header, "values": image.get_fdata().round()}


def envi_facts(path):
    image = spectral.open_image(path)
    return {**image.metadata, "values": image.open_memmap().round()}


def matlab_facts(path):
    return {k: (v.dtype, v) for k, v in scipy.io.loadmat(path).items() if k[0] != "_"}


# Files as each library writes them


def geotiff(path, values=BRIGHT, edit=lambda file: None, **profile):
    size = {"count": len(values), "height": 16, "width": 17, "dtype": values.dtype}
    profile = {**size, **UTM, "photometric": "minisblack", **profile}
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open(path, "w", **profile) as file:
        edit(file)
        file.write(values)


def labelled_bands(file):
    file.descriptions, file.units = ["a=b", "c, d", "é", "<&>"], ["K"] * 4
    file.update_tags(TIFFTAG_ARTIST="Me", formula="a=b")
    for band in file.indexes:
        file.update_tags(band, code=f"00{band}")


def some_bands_labelled(file):
    file.update_tags(2, only="here")
    for band, version in zip(file.indexes, ("1.1", "1.10", "1.2", "1.20"), strict=True):
        file.update_tags(band, version=version, id=str(10**20 + band))


def add_table_late(file):
    file.write(BRIGHT[:1])
    file.write_colormap(1, COLOURS)


def with_world_file(path, name="a.tfw", numbers="30 2 3 -30 500015 3999985"):
    tifffile.imwrite(path, BRIGHT[0], metadata=None, software=False)
    Path(name).write_text("\n".join(numbers.split()))


def with_no_place(path):
    with pytest.warns(rasterio.errors.NotGeoreferencedWarning):
        geotiff(path, edit=labelled_bands, crs=None, transform=None)


def with_sidecar(path):
    geotiff(path, crs=None)
    Path(f"{path}.aux.xml").write_text("<PAMDataset><SRS>EPSG:32633</SRS></PAMDataset>")


def netcdf(path, values=VALUES, form="NETCDF4", times=4, fill=None, file_attrs=(), **attrs):
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, size in {"time": times, "y": 16, "x": 17, "side": 2}.items():
            file.createDimension(name, size)
        data = file.createVariable("v", values.dtype, ("time", "y", "x"), fill_value=fill)
        data[:] = values
        data.setncatts(attrs)
        file.setncatts(dict(file_attrs))
        file.createVariable("time", "f8", ("time",))[:] = np.arange(4) + 0.5
        file["time"].setncatts({**DAYS, "bounds": "edges"})
        file.createVariable("edges", "f8", ("time", "side"))[:] = np.arange(4)[:, None] + [0, 1]
        file.createVariable("x", "i2", ("x",))[:] = np.arange(17) + 100
        file["x"].setncatts({"scale_factor": 0.25, "valid_range": np.int16([100, 116])})
        file.createVariable("area", "f4", ("y", "x"))[:] = 1


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("v", data=BRIGHT, maxshape=(None, 16, 17)).attrs["a=b"] = "é"
        file.attrs["levels"] = [1, 2]


def zarr_store(path):
    data = xr.Dataset({"v": (("time", "y", "x"), np.where(VALID, VALUES, np.nan), {"units": "K"})})
    data["time"] = "time", np.arange(4), DAYS
    data.to_zarr(path, encoding={"v": {"_FillValue": -9999.0}}, **ZARR_2)


ZARR_2 = {} if zarr.__version__.startswith("2.") else {"zarr_format": 2}


def nifti(path, shape, step=2.5):
    image = nibabel.Nifti1Image(VALUES.reshape(shape), np.diag([2, 3, 4, 1]))
    image.header["pixdim"][4], image.header["toffset"] = step, 7
    image.header.set_xyzt_units("mm", "msec")
    image.to_filename(path)


def envi(path, values=VALUES, **fields):
    fields = {name.replace("_", " "): value for name, value in fields.items()}
    spectral.envi.save_image(path, values.transpose(1, 2, 0), metadata=fields)


COLOURS = {n: (n, 80, 255 - n, 255) for n in range(256)}
PALETTE = np.array(list(COLOURS.values()), "u2").T[:3] * 257
MASKED = np.ma.MaskedArray(VALUES, np.broadcast_to(~VALID, VALUES.shape))
RGBA = np.concatenate([BRIGHT[:3], [VALID * np.uint8(255)]])
STACK = {"axes": "TZYX", "spacing": 2.0, "unit": "um", "finterval": 0.5}

# For each case: how to make the file, and for each fact that changes, a word of the warning.
GDAL = {
    "bands": (partial(geotiff, edit=labelled_bands), {}),
    "some bands": (partial(geotiff, edit=some_bands_labelled), {}),
    "another domain": (
        partial(geotiff, edit=lambda file: file.update_tags(ns="IMAGERY", CLOUDCOVER="3")),
        {"imagery": "IMAGERY"},
    ),
    "points": (partial(geotiff, edit=lambda file: file.update_tags(AREA_OR_POINT="Point")), {}),
    "no place": (with_no_place, {}),
    "world file": (with_world_file, {}),
    "other world file": (partial(with_world_file, name="a.WLD", numbers="2 0 0 -2 9 9"), {}),
    "world file in capitals": (partial(with_world_file, name="A.TFW"), {}),
    "sidecar": (with_sidecar, {"crs": "a.tif.aux.xml"}),
    "kilometres": (partial(geotiff, crs="+proj=utm +zone=33 +datum=WGS84 +units=km"), {}),
    "feet": (partial(geotiff, crs="EPSG:2263"), {}),
    "colour table": (
        partial(
            geotiff,
            values=BRIGHT[:1],
            photometric="palette",
            edit=lambda file: file.write_colormap(1, COLOURS),
        ),
        {},
    ),
    "grey with a table": (partial(geotiff, values=BRIGHT[:1], edit=add_table_late), {}),
    "white is 0": (
        partial(geotiff, values=BRIGHT[:1], photometric="miniswhite"),
        {"colorinterp": "photometric"},
    ),
    "mask": (partial(geotiff, values=EVERY_BYTE, edit=lambda file: file.write_mask(VALID)), {}),
    "alpha": (partial(geotiff, values=RGBA, photometric="rgb", alpha="yes"), {}),
    "no-data integer": (partial(geotiff, nodata=0, interleave="band", compress="lzw"), {}),
    "no-data float": (partial(geotiff, values=MASKED.filled(-9999), nodata=-9999), {}),
}
TIFFFILE = {
    "palette": (partial(tifffile.imwrite, data=BRIGHT[0], colormap=PALETTE), {}),
    **{
        name: (partial(tifffile.imwrite, data=values, photometric=name), {})
        for name, values in {
            "miniswhite": BRIGHT[0],
            "rgb": BRIGHT.T | 1,
            "separated": BRIGHT.T,
        }.items()
    },
    "stack": (
        partial(
            tifffile.imwrite,
            data=BRIGHT.reshape(2, 2, 16, 17),
            imagej=True,
            resolution=(2, 4),
            metadata=STACK,
            colormap=PALETTE,
        ),
        {},
    ),
}
NETCDF = {
    "fixed": (partial(netcdf, units="K", file_attrs={"title": "Sea"}), {}),
    "unlimited": (partial(netcdf, times=None), {}),
    "unlimited in netCDF-3": (partial(netcdf, times=None, form="NETCDF3_CLASSIC"), {}),
    "float fill": (partial(netcdf, values=MASKED, fill=1e20), {}),
    "a variable that is kept": (partial(netcdf, formula_terms="a: x b: time"), {}),
    "an external variable": (
        partial(netcdf, cell_measures="area: cells", file_attrs={"external_variables": "cells"}),
        {},
    ),
    **{
        name: (partial(netcdf, **{name: text}), {f"v {name}": name})
        for name, text in {
            "ancillary_variables": "area",
            "cell_measures": "area: area",
            "formula_terms": "a: x b: area",
            "grid_mapping": "absent",
            "quantization": "area",
            "mesh": "area",
        }.items()
    },
}
NIFTI = {
    "one volume": (partial(nifti, shape=(4, 16, 17, 1)), {}),
    "three modes": (partial(nifti, shape=(4, 16, 17)), {}),
    "vectors": (partial(nifti, shape=(2, 16, 17, 1, 2)), {}),
    "no step": (partial(nifti, shape=(2, 16, 17, 2), step=0), {}),
}
ENVI = {
    "bands": (partial(envi, band_names=["a=b", "c", "d", "e"], description="A, b"), {}),
    "texts": (partial(envi, band_names=["a  b", "", "c", ""], description="A\n;b = c"), {}),
    "classes": (
        lambda path: spectral.envi.save_classification(
            path, BRIGHT[0] // 255, class_names=["a", "b"]
        ),
        {},
    ),
}
TABLE = [
    ("GDAL", "tif", gdal_facts, GDAL),
    ("tifffile", "tif", tifffile_facts, TIFFFILE),
    ("netCDF", "nc", netcdf_facts, NETCDF),
    ("HDF5", "h5", hdf5_facts, {"growing": (hdf5, {})}),
    ("zarr", "zarr", zarr_facts, {"xarray": (zarr_store, {})}),
    ("NIfTI", "nii", nifti_facts, NIFTI),
    ("ENVI", "hdr", envi_facts, ENVI),
    (
        "MATLAB",
        "mat",
        matlab_facts,
        {"bytes": (partial(scipy.io.savemat, mdict={"v": BRIGHT}), {})},
    ),
    (
        "NumPy",
        "npy",
        lambda path: {"values": np.load(path)},
        {"bytes": (partial(np.save, arr=BRIGHT), {})},
    ),
]


@pytest.mark.parametrize(
    ("suffix", "facts", "write", "warned"),
    [
        pytest.param(suffix, facts, *case, id=f"{library}: {name}")
        for library, suffix, facts, cases in TABLE
        for name, case in cases.items()
    ],
)
def test_the_same_facts_or_a_warning(suffix, facts, write, warned, capsys):
    write(source := f"a.{suffix}")
    key = ["--key", "v"] if suffix == "nc" else []
    assert main(["encode", source, *key, "--max-abs-error", "0.001", "-o", "a.tr"]) == 0
    assert main(["reconstruct", "a.tr", "--stored-type", "-o", f"b.{suffix}"]) == 0
    said, before, after = capsys.readouterr().err, facts(source), facts(f"b.{suffix}")
    for name, word in warned.items():
        assert word in said
        assert before.pop(name) != after.pop(name, None)
    assert_equal(after, before)
    assert bool(said) == bool(warned), said


# From one format to another


def grid(units, mapping, names=("y", "x")):
    coords = {
        name: (name, 9.0 + np.arange(n), units) for name, n in zip(names, (16, 17), strict=True)
    }
    data = xr.DataArray(VALUES[0], coords, names)
    return (
        data.assign_coords(m=((), 0, mapping)).assign_attrs(grid_mapping="m") if mapping else data
    )


def wkt(text):
    return {"crs_wkt": rasterio.CRS.from_user_input(text).to_wkt()}


@pytest.mark.parametrize("path", ["a.tif", "a.img"])
@pytest.mark.parametrize(
    ("units", "code", "size"),
    [("km", 32633, 1000), ("meters", 32633, 1), ("m", 2222, 1 / 0.3048), ("degrees", 4326, 1)],
)
def test_a_map_is_put_in_the_units_of_its_crs(path, units, code, size):
    torchtr.write_tensor(path, grid({"units": units}, wkt(code))[::-1])
    with rasterio.open(path) as file:
        # An older GDAL gives this name to EPSG:4326 in any ENVI file, even one that it wrote.
        assert file.crs.to_string().replace("OGC:CRS84", "EPSG:4326") == f"EPSG:{code}"
        assert_allclose(file.xy(0, 1), (10 * size, 24 * size))


POLE = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 39.25}


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (grid({"units": "degrees"}, POLE, ("lat", "lon")), "grid_mapping"),
        (grid({"standard_name": "grid_latitude"}, None, ("lat", "lon")), "coordinates 'lat'"),
        (grid({"units": "degrees"}, wkt(ROTATED)), "no CRS, since this format cannot hold"),
        (grid({"units": "rad"}, wkt(32633)), "no CRS"),
        (grid({"units": "degrees"}, wkt(32633), ("lat", "lon")), "no CRS"),
    ],
)
@pytest.mark.parametrize("path", ["a.tif", "a.img"])
def test_a_map_gets_no_crs_that_is_not_its_own(path, data, words):
    with pytest.warns(UserWarning) as said:
        torchtr.write_tensor(path, data)
    assert any(words in str(each.message) for each in said)
    assert gdal_facts(path)["crs"].startswith(("None", 'LOCAL_CS["Arbitrary"'))


@pytest.mark.parametrize("suffix", ["nc", "zarr", "h5", "tif", "hdr", "csv"])
@pytest.mark.parametrize("values", [BRIGHT, EVERY_BYTE, BRIGHT.astype("u2") * 257])
def test_no_valid_cell_becomes_missing_or_moves(suffix, values):
    data = np.ma.MaskedArray(values, np.broadcast_to(~VALID, values.shape))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        torchtr.write_tensor(path := f"a.{suffix}", data, stored_type=True)
    assert ["no integer is left" in str(it.message) for it in said] == [True] * (
        values is EVERY_BYTE
    )
    back = pd.read_csv(path).value.values if suffix == "csv" else torchtr.read_tensor(path)
    assert_array_equal(
        np.ma.filled(back.astype("f8"), np.nan).ravel(), data.astype("f8").filled(np.nan).ravel()
    )


@pytest.mark.parametrize("largest", [65534, 65535])
def test_netcdfs_default_fill_hides_no_cell(largest):
    torchtr.write_tensor("a.nc", np.uint16([[0, largest]]))
    with netCDF4.Dataset("a.nc") as file:
        assert file["data"][:].tolist() == [[0, largest]]
        assert hasattr(file["data"], "_FillValue") == (largest == 65535)


def test_a_float_that_is_the_fill_stays_valid():
    data = xr.DataArray([[0, 1], [np.nan, 2]])
    data.encoding["_FillValue"] = 0.0
    with pytest.warns(UserWarning, match="NaN marks missing cells"):
        torchtr.write_tensor("a.nc", data, stored_type=True)
    assert_array_equal(xr.load_dataarray("a.nc"), data)


def test_a_colour_table_needs_integers():
    GDAL["colour table"][0]("a.tif")
    with pytest.warns(UserWarning, match="without the attributes 'colour_table'"):
        torchtr.write_tensor("b.tif", torchtr.read_tensor("a.tif", labelled=True).astype("f4"))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("coords", [True, "all"])
def test_times_and_their_bounds_share_units(calendar, coords):
    netcdf("a.nc")
    with netCDF4.Dataset("a.nc", "a") as file:
        file["time"].setncatts({"calendar": calendar, "valid_range": [0.0, 4.0]})
    torchtr.write_tensor("b.nc", xr.load_dataset("a.nc", decode_coords=coords).drop_vars("area"))
    with netCDF4.Dataset("b.nc") as file:
        time = file["time"]
        edges = netCDF4.num2date(file[time.bounds][:], time.units, time.calendar)
        assert_array_equal(
            edges, netCDF4.num2date(np.arange(4)[:, None] + [0, 1], DAYS["units"], time.calendar)
        )
        assert (
            netCDF4.num2date(time[3], time.units, time.calendar).isoformat()
            == "2000-01-04T12:00:00"
        )
        assert file["x"][:].tolist() == (np.arange(100, 117) / 4).tolist()


def test_references_follow_a_new_name_and_none_dangles():
    data = xr.Dataset({"v": (("y", "x"), VALUES[0]), "a/flag": (("y", "x"), VALUES[1])})
    data.v.attrs["ancillary_variables"], data.attrs["coordinates"] = "a/flag", "gone"
    data["x"] = "x", np.arange(17), {"bounds": "gone", "coordinates": "gone"}
    with pytest.warns(UserWarning, match="'a_flag'|without the attributes 'bounds', 'coordinates'"):
        torchtr.write_tensor("a.nc", data)
    with netCDF4.Dataset("a.nc") as file:
        assert (file["v"].ancillary_variables, vars(file["x"]), vars(file)) == ("a_flag", {}, {})


@pytest.mark.parametrize(
    ("path", "given", "written"),
    [
        ("a.tif", "a=b", "a_b"),
        ("a.tif", "a:b", "a_b"),
        ("a.tif", "TITLE", "TITLE_"),
        ("a.hdr", "a=b", "a b"),
    ],
)
def test_a_name_that_a_format_cannot_hold_is_told(path, given, written):
    data = grid({}, None).drop_vars(["y", "x"]).assign_attrs({"title": "t", given: "c=d"})
    with pytest.warns(UserWarning, match=f"'{given}' is named '{written}' there"):
        torchtr.write_tensor(path, data)
    assert torchtr.read_tensor(path, labelled=True).attrs == {"title": "t", written: "c=d"}


@pytest.mark.parametrize(
    ("path", "given", "words"),
    [("a.tif", " a", "' a' is named 'a'"), ("a.tif", "", "'note'"), ("a.hdr", "a\nb", "'a b'")],
)
def test_a_text_that_a_format_cannot_hold_is_told(path, given, words):
    with pytest.warns(UserWarning, match=words):
        torchtr.write_tensor(path, xr.DataArray(VALUES[0], dims=("y", "x"), attrs={"note": given}))


def test_inks_are_not_called_red_green_and_blue():
    geotiff("a.tif", photometric="cmyk")
    with pytest.warns(UserWarning, match="without the attributes 'photometric'"):
        torchtr.write_tensor("b.tif", torchtr.read_tensor("a.tif"))
    assert "red" not in gdal_facts("b.tif")["colorinterp"]


def test_a_mode_without_labels_stays_unlimited_in_hdf5():
    with netCDF4.Dataset("a.nc", "w") as file:
        dims = file.createDimension("record", None), file.createDimension("x", 17)
        file.createVariable("v", "f4", dims)[:] = VALUES[0]
    torchtr.write_tensor("b.h5", torchtr.read_tensor("a.nc"))
    assert netcdf_facts("b.h5")["unlimited"] == [True, False]


def test_a_dataset_keeps_its_unlimited_mode():
    dataset = xr.Dataset({"v": (("record", "x"), VALUES[0])})
    dataset.encoding["unlimited_dims"] = {"record"}
    small = torchtr.encode(dataset, max_abs_error=1, effort="fast")
    back = small.to_xarray()
    assert (back.encoding, back.attrs) == (dataset.encoding, {})
    torchtr.write_tensor("a.nc", small)
    assert netcdf_facts("a.nc")["unlimited"] == [True, False]


def test_one_slice_of_a_scan_stays_in_its_place():
    nifti("a.nii", VALUES.shape)
    torchtr.write_tensor("b.nii", torchtr.read_tensor("a.nii", labelled=True).isel(j=5))
    back, expected = nibabel.load("b.nii"), nibabel.load("a.nii").slicer[:, 5:6]
    assert_array_equal(back.affine, expected.affine)
    assert_array_equal(back.get_fdata(), expected.get_fdata())


def test_a_comma_in_a_list_of_envi_is_told():
    data = xr.DataArray(VALUES[:2], {"band": ["red, raw", "{g}"]}, ("band", "y", "x"))
    with pytest.warns(UserWarning, match=re.escape("'red, raw' is named 'red; raw', '{g}' is")):
        torchtr.write_tensor("a.hdr", data)
    assert envi_facts("a.hdr")["band names"] == ["red; raw", "(g)"]


def test_units_that_nifti_lacks_are_told():
    data = xr.DataArray(VALUES.reshape(2, 16, 17, 2), dims=("i", "j", "k", "time"))
    data = data.assign_coords(
        i=("i", [0, 5], {"units": "km"}), time=("time", [0, 2], {"units": "h"})
    )
    with pytest.warns(UserWarning, match="the units of 'i', 'time'"):
        torchtr.write_tensor("a.nii", data)


def test_no_reader_changes_the_warning_filters_which_all_threads_share():
    for folder in ("io", "labels"):
        for path in (Path(torchtr.__file__).parent / folder).rglob("*.py"):
            assert not re.search("catch_warnings|filterwarnings|simplefilter", path.read_text())


def test_a_crs_that_changes_a_little_is_kept_and_told():
    data = grid({"units": "US survey foot"}, wkt(2263))
    with pytest.warns(UserWarning, match="alters the CRS"):
        torchtr.write_tensor("a.img", data.assign_coords(x=data.x.copy(data=data.x + 1e6)))
    assert "Long_Island" in Path("a.hdr").read_text()


@pytest.mark.parametrize("path", ["a.nc", "a.zarr", "a.zarr.zip"])
def test_the_attributes_of_groups_count_as_the_files(path):
    groups = {
        None: xr.Dataset(attrs={"title": "all runs", "source": "many"}),
        "ocean": xr.Dataset(attrs={"realm": "sea", "source": "coupled"}),
        "ocean/run": xr.Dataset({"v": (("y", "x"), VALUES[0])}, attrs={"source": "run 3"}),
        "land": xr.Dataset(attrs={"soil": "loam"}),
    }
    for group, dataset in groups.items():
        if path == "a.nc":
            dataset.to_netcdf(path, mode="a" if group else "w", group=group)
        else:
            dataset.to_zarr("a.zarr", mode="a", group=group, consolidated=False)
    if path.endswith("zip"):
        shutil.make_archive("a.zarr", "zip", "a.zarr")
    torchtr.write_tensor("b.nc", torchtr.read_tensor(path))
    with netCDF4.Dataset("b.nc") as file:
        assert file.__dict__ == {"title": "all runs", "realm": "sea", "source": "run 3"}


@pytest.mark.parametrize(("label", "is_rounded"), [(2**53, False), (2**53 + 1, True)])
def test_integer_labels_that_a_gap_rounds_are_told(label, is_rounded):
    with netCDF4.Dataset("a.nc", "w") as file:
        dims = file.createDimension("station", 2), file.createDimension("x", 17)
        file.createVariable("id", "i8", dims[:1], fill_value=-1)[:] = [label, -1]
        file.createVariable("v", "f4", dims)[:] = VALUES[0, :2]
        file["v"].coordinates = "id"
    with pytest.warns(UserWarning, match="'id' has gaps") if is_rounded else nullcontext():
        labels = torchtr.read_tensor("a.nc", labelled=True)["id"]
    assert_array_equal(labels, [2**53, np.nan])
