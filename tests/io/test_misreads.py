"""Rare encodings and damage that could pass for data."""

import logging
import os

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import xarray
from numpy.testing import assert_array_equal

from torchtr import read_tensor

pytestmark = [pytest.mark.usefixtures("any_size"), pytest.mark.filterwarnings("error::UserWarning")]
GREY = {"photometric": "minisblack"}
CUBE = np.arange(1, 25, dtype="<f4").reshape(2, 3, 4)


def write_envi(folder, values, kind=4, lines="byte order = 0\n", encoding="utf-8"):
    values.tofile(folder / "x.img")
    sizes = "lines = {}\nsamples = {}\nbands = {}".format(*values.shape)
    text = f"ENVI\n{sizes}\ninterleave = bip\ndata type = {kind}\n{lines}"
    (folder / "x.hdr").write_text(text, encoding)
    return folder / "x.hdr"


def no_data(text):
    return [(42113, "s", 0, str(text), True)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1250"])
def test_envi_headers_in_any_encoding(tmp_path, encoding):
    lines = "description = {Łódź,\n bands = 9 }\n; samples = 1\nByte Order = 0\n"
    write_envi(tmp_path, CUBE, lines=lines, encoding=encoding)
    for name in ("x.hdr", "x.img"):
        assert_array_equal(read_tensor(tmp_path / name), CUBE)


def test_envi_without_byte_order(tmp_path):
    assert_array_equal(read_tensor(write_envi(tmp_path, CUBE.astype("u1"), 1, "")), CUBE)
    with pytest.warns(UserWarning, match="read as little-endian"):
        assert_array_equal(read_tensor(write_envi(tmp_path, CUBE, lines="")), CUBE)


def test_envi_of_the_wrong_size(tmp_path):
    with pytest.raises(ValueError, match=r"192 bytes.*float32 takes 96"):
        read_tensor(write_envi(tmp_path, CUBE.astype("f8")))
    (tmp_path / "x.img").write_bytes(CUBE.tobytes() + bytes(32))
    with pytest.warns(UserWarning, match="128 bytes.*padding"):
        assert_array_equal(read_tensor(tmp_path / "x.hdr"), CUBE)


def test_envi_reflectance_gains(tmp_path):
    lines = "byte order = 0\ndata reflectance gain values = {1, 2,\n3, 4}\n"
    path = write_envi(tmp_path, CUBE, lines=lines + "data reflectance offset values = {0, 0, 0, 1}")
    assert_array_equal(read_tensor(path), CUBE * [1, 2, 3, 4] + [0, 0, 0, 1])
    with pytest.raises(ValueError, match="for each band"):
        read_tensor(write_envi(tmp_path, CUBE, lines=lines.replace(", 4", "")))


@pytest.mark.parametrize(
    ("dtype", "kind", "fill", "text", "neighbour"),
    [
        ("u8", 15, 2**64 - 1, 2**64 - 1, 2**64 - 2),
        ("u8", 15, 2**64 - 1, "1.8446744073709552e+19", 2**64 - 2),
        ("i8", 14, 2**63 - 1, 2**63 - 1, 2**63 - 2),
        ("i8", 14, 2**53 + 1, 2**53 + 1, 2**53),
        ("i4", 3, -(2**31), "-2.14748e+09", 1 - 2**31),
        ("f4", 4, np.finfo("f4").min, "-3.4e+38", -1e38),
        ("f8", 5, np.finfo("f4").min, "-3.40282e+38", -1e38),
        ("f8", 5, np.finfo("f8").min, "-1.7e308", -1e300),
        ("f8", 5, np.float32(-9999.9), "-9999.9", -9999.9001),
        ("f8", 5, 1e20, "1.0000000200408773e+20", 1.0000001e20),
    ],
)
def test_wide_and_rounded_fills(tmp_path, dtype, kind, fill, text, neighbour):
    values = np.array([[[fill, neighbour, 0, 1, 2]]], dtype)
    tifffile.imwrite(tmp_path / "x.tif", values, extratags=no_data(text), **GREY)
    write_envi(tmp_path, values, kind, f"byte order = 0\ndata ignore value = {text}")
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", data=values).attrs["missing_value"] = str(text)
    for name in ("x.tif", "x.hdr", "x.h5"):
        assert read_tensor(tmp_path / name)[...].ravel().tolist() == [None, *values.flat[1:]]


@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize("pages", [3, 12])
def test_each_page_has_its_own_scale_and_no_data(tmp_path, pages, metadata):
    image = np.arange(20, dtype="i2").reshape(4, 5)
    with tifffile.TiffWriter(tmp_path / "x.tif") as file:
        for n in range(pages):
            text = f'<GDALMetadata><Item sample="0" role="scale">{n + 2}</Item></GDALMetadata>'
            tags = [(42112, "s", 0, text, True), *no_data(n)]
            file.write(image, metadata=metadata, extratags=tags)
    expected = np.ma.stack([np.ma.masked_equal(image, n) * (n + 2) for n in range(pages)])
    data = read_tensor(tmp_path / "x.tif")
    assert data[...].tolist() == expected.tolist()
    assert data[1:, 0, 1:].tolist() == expected[1:, 0, 1:].tolist()


def test_each_page_has_its_own_mask(tmp_path):
    stack = np.arange(40, dtype="i2").reshape(2, 4, 5)
    with tifffile.TiffWriter(tmp_path / "x.tif") as file:
        for page in stack:
            file.write(page, metadata=None)
            file.write(page % 3 > 0, subfiletype=4, photometric="mask", metadata=None)
    assert_array_equal(read_tensor(tmp_path / "x.tif")[...].mask, stack % 3 == 0)


@pytest.mark.parametrize(("planes", "axis"), [("contig", 2), ("separate", 0)])
def test_alpha_hides_the_other_bands(tmp_path, planes, axis):
    image = np.random.default_rng(0).integers(0, 3, (5, 6, 4), "u1")
    hidden = np.moveaxis((image[..., 3:] == 0) & (np.arange(4) < 3), 2, axis)
    image, path = np.moveaxis(image, 2, axis), tmp_path / "x.tif"
    options = {"photometric": "rgb", "planarconfig": planes, "extrasamples": ["unassalpha"]}
    tifffile.imwrite(path, image, extratags=[(34735, "H", 4, (1, 1, 0, 0), True)], **options)
    assert_array_equal(read_tensor(path)[...].mask, hidden)
    assert_array_equal(read_tensor(path)[1:3, 2:, 1:3].mask, hidden[1:3, 2:, 1:3])
    tifffile.imwrite(path, image, **options)
    with pytest.warns(UserWarning, match="alpha.*decode=False"):
        assert_array_equal(read_tensor(path)[...].mask, hidden)
    tifffile.imwrite(path, image, extratags=no_data(2), **options)
    assert_array_equal(read_tensor(path)[...].mask, image == 2)
    tifffile.imwrite(path, image, **options | {"extrasamples": ["unspecified"]})
    assert not np.ma.is_masked(read_tensor(path)[...])


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True},
        {"ome": True},
        {"metadata": None},
        {"metadata": None, "compression": "lzw"},
        {"compression": "packbits", "tile": (16, 16)},
    ],
)
def test_no_cut_of_a_stack_is_misread_while_logging_is_off(tmp_path, options):
    stack, path = np.arange(2400, dtype="u2").reshape(6, 20, 20), tmp_path / "x.tif"
    tifffile.imwrite(path, stack, **GREY, **options)
    whole, refused = path.read_bytes(), 0
    logging.disable()
    try:
        for size in range(len(whole) - 3, 0, -97):
            path.write_bytes(whole[:size])
            try:
                assert_array_equal(read_tensor(path)[...], stack)
            except ValueError:
                refused += 1
    finally:
        logging.disable(logging.NOTSET)
    assert refused > 40 and "warning" not in vars(logging.getLogger("tifffile"))


@pytest.mark.parametrize("shape", [(4, 5), (300, 400)])
@pytest.mark.parametrize("name", ["x.nc", "x.zarr"])
def test_a_range_left_over_from_packing(tmp_path, name, shape):
    kelvins = np.linspace(280, 310, np.prod(shape)).reshape(shape)

    def read(**attributes):
        scene = xarray.Dataset({"t": (("y", "x"), kelvins, attributes)})
        path = tmp_path / f"{len(os.listdir(tmp_path))}{name}"
        scene.to_netcdf(path) if name == "x.nc" else scene.to_zarr(path, consolidated=False)
        return read_tensor(path)[...]

    for bounds in ([7500, 32000], [7500.0, 32000.0], [300, 32000]):
        with pytest.warns(UserWarning, match="valid_range.*hides.*unpacked"):
            read(valid_range=bounds)
    assert_array_equal(read(valid_range=[0, 400]), kelvins)
    assert_array_equal(read(valid_min=300.0).mask, kelvins < 300)


def test_nifti_adds_the_intercept_to_both_parts(tmp_path):
    image = nibabel.Nifti1Image(CUBE * np.complex64(1 + 2j), np.eye(4))
    image.header.set_slope_inter(2, 10)
    nibabel.save(image, tmp_path / "x.nii")
    assert_array_equal(read_tensor(tmp_path / "x.nii")[...], CUBE * (2 + 4j) + (10 + 10j))


@pytest.mark.parametrize("fill", [-9 + 0j, -9 + 2j])
def test_a_complex_fill(tmp_path, fill):
    scene = xarray.Dataset({"v": (("a", "b"), np.array([[-9 + 1j, np.nan]]))})
    scene.to_zarr(tmp_path / "x.zarr", consolidated=False, encoding={"v": {"_FillValue": fill}})
    assert read_tensor(tmp_path / "x.zarr")[...].tolist() == [[-9 + 1j, None]]
