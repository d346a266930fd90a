"""The codecs, as zarr, xarray and numcodecs find them by entry point."""

import copy
import pickle
from pathlib import Path

import numcodecs
import numpy as np
import pytest
import xarray
import zarr

import torchtr
from torchtr.codecs import writing

needs_zarr_3 = pytest.mark.skipif(zarr.__version__.startswith("2."), reason="zarr 2 is installed")
T, Y, X = np.ogrid[0:1:7j, 0:1:18j, 0:1:20j]
FIELD = (280 + 9 * np.sin(5 * X * Y + T)).astype("f4")


@needs_zarr_3
@pytest.mark.parametrize("version", [2, 3])
def test_a_dataset_is_stored_chunk_by_chunk_under_dask(tmp_path, version):
    data = np.where((X < 0.2) & (Y < 0.4), np.nan, FIELD)
    dataset = xarray.Dataset({"heat": (("t", "y", "x"), data)}).chunk(t=4)
    encoding = {"compressors": [numcodecs.get_codec({"id": "torchtr", "max_abs_error": 0.05})]}
    if version == 3:
        encoding = {"serializer": torchtr.codecs.ZarrCodec(max_abs_error=0.05), "compressors": None}
    options = {"zarr_format": version, "consolidated": False}
    dataset.to_zarr(path := tmp_path / "x.zarr", encoding={"heat": encoding}, **options)
    np.testing.assert_allclose(xarray.open_zarr(path, **options).heat, data, rtol=0, atol=0.05)
    read = np.ma.filled(torchtr.read_tensor(path, "heat")[...], np.nan)
    np.testing.assert_allclose(read, data, rtol=0, atol=0.05)
    assert zarr.open_array(path / "heat").nbytes_stored() < data.nbytes / 4


@needs_zarr_3
@pytest.mark.parametrize("fill", [0, 12345])
def test_padding_does_not_count_towards_the_norm_and_unwritten_cells_keep_the_fill(fill):
    codec = {"name": "torchtr", "configuration": {"max_error": 0.001}}
    options = {"chunks": (8, 32, 20), "fill_value": fill, "serializer": codec}
    array = zarr.create_array({}, shape=(8, 18, 20), dtype="f4", **options)
    array[:7] = FIELD
    assert np.linalg.norm(array[:7] - FIELD) <= 0.001 * np.linalg.norm(FIELD)
    assert (array[7] == fill).all()


@pytest.mark.parametrize("dtype", ["<f4", ">f8", "i2"])
def test_values_that_mark_cells_come_back_exactly(dtype):
    marks = [-9999, -1, *([np.nan, np.inf, -np.inf] if "f" in dtype else [])]
    data = FIELD.astype(dtype, order="F")
    data[2, 3, : len(marks)] = marks
    codec = torchtr.codecs.NumcodecsCodec(max_abs_error=2, keep=[-1])
    decoded = codec.decode(codec.encode(data), np.empty_like(data))
    np.testing.assert_array_equal(decoded[2, 3, : len(marks)], marks)
    np.testing.assert_allclose(decoded, data, rtol=0, atol=2)
    assert numcodecs.get_codec(codec.get_config()) == codec


@needs_zarr_3
@pytest.mark.parametrize("data", [FIELD[0, 5], FIELD[0, 0, 0, ...], np.full((2, 3), np.inf)])
def test_any_chunk_can_be_stored(data):
    array = zarr.create_array({}, data=data, serializer=torchtr.codecs.ZarrCodec(max_abs_error=0.1))
    np.testing.assert_allclose(array[...], data, rtol=0, atol=0.1)


def test_a_codec_refuses_bad_arguments_and_bytes():
    with pytest.raises(TypeError, match="exactly one"):
        torchtr.codecs.NumcodecsCodec()
    with pytest.raises(ValueError, match="effort"):
        torchtr.codecs.NumcodecsCodec(max_error=0.1, effort="most")
    with pytest.raises(TypeError, match="takes an array"):
        torchtr.codecs.NumcodecsCodec(max_error=0.1).encode(b"already compressed")


@pytest.fixture
def efforts(monkeypatch):
    """Those that `encode` is called with."""
    seen, encode = [], writing.encode

    def watched(*arguments, **options):
        seen.append(options.get("effort", "balanced"))
        return encode(*arguments, **options)

    monkeypatch.setattr(writing, "encode", watched)
    return seen


@pytest.mark.parametrize("effort", ["fast", "balanced", "best"])
def test_the_effort_is_stored_and_reaches_encode(effort, efforts):
    config = torchtr.codecs.NumcodecsCodec(max_abs_error=0.1, effort=effort).get_config()
    codec = numcodecs.get_codec(config)
    np.testing.assert_allclose(codec.decode(codec.encode(FIELD)), FIELD, rtol=0, atol=0.1)
    assert set(efforts) == {effort}


@needs_zarr_3
def test_a_reopened_store_keeps_its_effort(tmp_path, efforts):
    codec = torchtr.codecs.ZarrCodec(max_abs_error=0.1, effort="fast")
    zarr.create_array(tmp_path, shape=FIELD.shape, dtype="f4", serializer=codec)
    (array := zarr.open_array(tmp_path))[...] = FIELD
    np.testing.assert_allclose(array[...], FIELD, rtol=0, atol=0.1)
    assert set(efforts) == {"fast"}
    assert repr(array.serializer).endswith("keep=(), effort='fast')")


@needs_zarr_3
def test_the_default_effort_leaves_no_trace():
    old, new = torchtr.codecs.NumcodecsCodec(0.1), torchtr.codecs.ZarrCodec(0.1)
    assert old.get_config() == {"id": "torchtr", "max_error": 0.1}
    assert new.to_dict()["configuration"] == {"max_error": 0.1}
    assert repr(old) == "NumcodecsCodec(max_error=0.1)"
    assert repr(new) == "ZarrCodec(max_error=0.1, max_abs_error=None, max_bytes=None, keep=())"
    released = copy.copy(new)
    del vars(released)["effort"]
    assert pickle.loads(pickle.dumps(released)) == new


@pytest.mark.parametrize("mark", [-9999, 1e20, 281.1, np.inf])
def test_one_kind_of_mark_alone_comes_back_exactly(mark):
    data = FIELD.copy()
    data[2, 3:6] = mark
    codec = torchtr.codecs.NumcodecsCodec(max_abs_error=0.5, keep=[281.1])
    decoded = codec.decode(codec.encode(data))
    np.testing.assert_array_equal(decoded[2, 3:6], data[2, 3:6])
    np.testing.assert_allclose(decoded, data, rtol=0, atol=0.5)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_chunk_still_reads(version):
    folder = Path(__file__).parents[1] / "fixtures" / f"encoded_v{version}"
    decoded = torchtr.codecs.NumcodecsCodec(0.1).decode((folder / "chunk.bin").read_bytes())
    expected = FIELD[:3, :4, :5].copy()
    expected[0, 1, :3], expected[2] = (-9999, np.inf, np.nan), -1
    np.testing.assert_allclose(decoded, expected, rtol=0, atol=0.1)
    assert (decoded[2] == -1).all()
