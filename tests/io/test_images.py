"""ENVI and TIFF."""

import sys

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from spectral.io import envi

from torchtr import read_tensor
from torchtr.cli import main

STACK = np.arange(5 * 6 * 7, dtype="i2").reshape(5, 6, 7)
GREY = {"photometric": "minisblack"}


pytestmark = pytest.mark.usefixtures("any_size")


def write_envi(folder, metadata=(), **options):
    envi.save_image(str(folder / "x.hdr"), STACK, metadata=dict(metadata), **options)
    return folder / "x.hdr"


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("byteorder", [0, 1])
def test_envi_is_lines_by_samples_by_bands(tmp_path, interleave, byteorder):
    header = write_envi(tmp_path, interleave=interleave, byteorder=byteorder)
    header.write_text(header.read_text().replace(interleave, interleave.title()))
    for name in ("x.hdr", "x.img"):
        assert_array_equal(read_tensor(tmp_path / name)[...], STACK)


def test_envi_reflectance_and_ignored_value(tmp_path):
    header = write_envi(tmp_path, {"reflectance scale factor": 100, "data ignore value": 8})
    data = read_tensor(header)[...]
    assert_array_equal(data.mask, STACK == 8)
    assert_allclose(data.compressed(), np.asarray(envi.open(header).load())[STACK != 8], rtol=1e-6)
    assert_array_equal(read_tensor(header, decode=False), STACK)


def test_envi_gains_and_bad_bands(tmp_path):
    gains, offsets = np.arange(1, 8), np.arange(7) / 2
    metadata = {"data gain values": gains, "data offset values": offsets, "bbl": [1] * 6 + [0]}
    with pytest.warns(UserWarning, match=r"bands \[6\]"):
        data = read_tensor(write_envi(tmp_path, metadata, interleave="bsq"))
    assert_allclose(data[1:, :, 2:5], (STACK * gains + offsets)[1:, :, 2:5])


def test_envi_faults_are_named(tmp_path):
    header, image = write_envi(tmp_path), tmp_path / "x.img"
    image.write_bytes(image.read_bytes()[:-2])
    with pytest.raises(ValueError, match="truncated"):
        read_tensor(header)
    header.write_text(header.read_text() + "file compression = 1\n")
    with pytest.raises(ValueError, match="is compressed"):
        read_tensor(header)
    image.unlink()
    with pytest.raises(ValueError, match="no data file"):
        read_tensor(header)


@pytest.mark.parametrize(("given", "other"), [("x.hdr", "x.img"), ("x.img", "x.hdr")])
def test_neither_file_of_an_image_is_replaced(tmp_path, given, other, capsys):
    write_envi(tmp_path)
    command = ["decompose", str(tmp_path / given), "--rank", "2", "--force", "-o"]
    assert main([*command, str(tmp_path / other)]) == 1
    assert "also uses" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">"},
        {"bigtiff": True},
        {"compression": "lzw", "predictor": True},
        {"compression": "zlib", "tile": (16, 16)},
        {"imagej": True},
        {"ome": True, "compression": "zlib"},
    ],
)
def test_tiff_stacks(tmp_path, options):
    stack = np.stack([STACK, -STACK])
    tifffile.imwrite(tmp_path / "x.tif", stack, **GREY, **options)
    data = read_tensor(tmp_path / "x.tif")
    assert_array_equal(data[...], stack)
    assert_array_equal(data[1, 1:4, ::2, 3], stack[1, 1:4, ::2, 3])


def test_a_stack_written_frame_by_frame(tmp_path):
    for frame in STACK:
        tifffile.imwrite(tmp_path / "x.tif", frame, append=True)
    assert_array_equal(read_tensor(tmp_path / "x.tif")[...], STACK)


def test_unlike_images_need_a_key(tmp_path):
    for image in (STACK, STACK[0]):
        tifffile.imwrite(tmp_path / "x.tif", image, append=True, **GREY)
    with pytest.raises(ValueError, match=r"'0' \(5, 6, 7\), '1' \(6, 7\)"):
        read_tensor(tmp_path / "x.tif")
    assert_array_equal(read_tensor(tmp_path / "x.tif", "1"), STACK[0])


@pytest.mark.parametrize(("planes", "axis"), [("contig", 2), ("separate", 0)])
def test_gdal_no_data_scale_and_mask(tmp_path, planes, axis):
    metadata = (
        '<GDALMetadata><Item name="SCALE" sample="1" role="scale">0.5</Item>'
        '<Item name="OFFSET" sample="2" role="offset">-3</Item></GDALMetadata>'
    )
    tags = [(42113, "s", 0, "8", True), (42112, "s", 0, metadata, True)]
    valid = np.moveaxis(STACK, axis, 0)[0] % 5 > 0
    with tifffile.TiffWriter(tmp_path / "x.tif") as file:
        file.write(STACK, planarconfig=planes, extratags=tags, metadata=None, **GREY)
        file.write(valid, subfiletype=4, photometric="mask", metadata=None)
    expected = np.ma.masked_where((STACK == 8) | ~np.expand_dims(valid, axis), STACK * 1.0)
    np.moveaxis(expected.data, axis, 0)[1] *= 0.5
    np.moveaxis(expected.data, axis, 0)[2] -= 3
    assert read_tensor(tmp_path / "x.tif")[...].tolist() == expected.tolist()
    assert_array_equal(read_tensor(tmp_path / "x.tif", decode=False), STACK)


def test_the_lowest_float_as_no_data(tmp_path):
    image = np.float32([[np.finfo("f4").min, 1], [2, 3]])
    tifffile.imwrite(tmp_path / "x.tif", image, extratags=[(42113, "s", 0, "-3.40282e+38", True)])
    assert read_tensor(tmp_path / "x.tif")[...].tolist() == [[None, 1], [2, 3]]


def test_imagej_calibration(tmp_path):
    calibration = {"cf": 0, "c0": -32768.0, "c1": 1.0}
    stored = STACK.astype("u2") + 32700
    tifffile.imwrite(tmp_path / "x.tif", stored, imagej=True, metadata=calibration)
    assert_array_equal(read_tensor(tmp_path / "x.tif")[...], STACK - 68)


@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"metadata": None, "compression": "zlib"}]
)
def test_a_stack_that_is_cut_short(tmp_path, options):
    path = tmp_path / "x.tif"
    tifffile.imwrite(path, np.tile(STACK, (1, 9, 9)), **GREY, **options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match="truncated"):
        read_tensor(path)


def test_missing_libraries(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "x.tif", STACK)
    monkeypatch.setitem(sys.modules, "tifffile", None)
    with pytest.raises(ImportError, match="pip install tifffile"):
        read_tensor(tmp_path / "x.tif")
