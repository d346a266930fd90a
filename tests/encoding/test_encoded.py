"""The result: indexing, labels, the file and the command line."""

import json
import mmap
import os
import pickle
import struct
import subprocess
import sys
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis.extra import numpy as arrays
from hypothesis.strategies import one_of

import torchtr
from torchtr import Encoded, encode
from torchtr.cli import main
from torchtr.encoding import blocks, file_format, result
from torchtr.encoding.model import RingValues

FIXTURES = Path(__file__).parents[1] / "fixtures"
FILES = sorted(FIXTURES.glob("encoded_v*/*.tr"))
T, Y, X = np.ogrid[0:1:12j, 0:1:30j, 0:1:34j]
FIELD = (np.sin(9 * X * Y + 4 * T) + np.random.default_rng(0).normal(0, 0.05, (12, 30, 34))).astype(
    "f4"
)


@pytest.fixture(scope="module")
def blocked():
    """With missing cells, and a residual in many blocks."""
    data = np.where(X + Y < 0.3, np.nan, FIELD)
    small = encode(data, max_abs_error=0.02, memory_limit=10**4, seed=0)
    assert len(small._contents.residual.starts) > 11
    return small, np.asarray(small)


@pytest.fixture
def mapped(monkeypatch, tmp_path):
    """Opens bytes as a file that is too large to be read whole."""
    monkeypatch.setattr(result, "_READ_WHOLE", 0)

    def load(stream, name="x.tr"):
        (tmp_path / name).write_bytes(stream)
        return torchtr.load(tmp_path / name)

    return load


def flipped(stream, at):
    return stream[:at] + bytes([stream[at] ^ 4]) + stream[at + 1 :]


def sealed(body):
    return body + struct.pack("<I", zlib.crc32(body))


def assert_alike(found, wanted):
    assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
    np.testing.assert_allclose(found, wanted, atol=1e-6)


@given(
    one_of(
        arrays.basic_indices(FIELD.shape, allow_newaxis=True),
        arrays.integer_array_indices(FIELD.shape),
    )
)
def test_indexing_follows_numpy(blocked, key):
    small, whole = blocked
    assert_alike(small[key], whole[key])


def test_masks_index_and_bad_keys_are_refused(blocked):
    small, whole = blocked
    for key in (FIELD > 1, (slice(None), FIELD[0] > 1), ([3, -1], slice(None), 5)):
        assert_alike(small[key], whole[key])
    for key in (12, (0, 0, 0, 0), 0.5, [True, False]):
        with pytest.raises(IndexError):
            small[key]


def test_a_slice_decodes_only_its_own_blocks(blocked):
    small, whole = blocked
    body = small.to_bytes()[:-4]
    broken = Encoded.from_bytes(sealed(body[:-20] + bytes(range(1, 21))))  # in the last block
    np.testing.assert_allclose(broken[:, 0], whole[:, 0], atol=1e-6)
    with pytest.raises(ValueError, match="damaged"):
        broken[-1, -1, -1]


def test_a_slice_of_a_large_file_reads_only_its_own_blocks(blocked, mapped, monkeypatch):
    small, whole = blocked
    stream, residual, summed, crc32 = small.to_bytes(), small._contents.residual, [], zlib.crc32
    monkeypatch.setattr(zlib, "crc32", lambda data: summed.append(len(data)) or crc32(data))
    found = mapped(stream)
    assert isinstance(found._contents.residual.streams, mmap.mmap) and found.nbytes == len(stream)
    assert found[-1, -1, -1] == pytest.approx(whole[-1, -1, -1], abs=1e-6)
    head, last = len(stream) - 4 - residual.nbytes, residual.starts[-1] - residual.starts[-2]
    assert set(summed) == {head - 4, last - 4}
    np.testing.assert_allclose(found, whole, atol=1e-6)


def test_damage_anywhere_in_a_large_file_is_refused(mapped):
    stream = (FIXTURES / "encoded_v2" / "residual.tr").read_bytes()
    head = mapped(stream)._contents.residual.starts[0]
    for at in range(1, len(stream)):
        with pytest.raises(ValueError):
            mapped(stream[:at], f"cut{at}.tr")
    for at in range(len(b"\x89TRing"), head):
        with pytest.raises(ValueError, match="checksum"):
            mapped(flipped(stream, at), f"{at}.tr")
    for at in range(head, len(stream) - 4):  # the last checksum is not needed
        found = mapped(flipped(stream, at), f"{at}.tr")
        with pytest.raises(ValueError, match="checksum of a block"):
            np.asarray(found)
        with pytest.raises(ValueError, match="damaged"):  # or a copy would get a valid checksum
            found.to_bytes()


@pytest.mark.skipif(sys.platform == "win32", reason="a mapped file cannot be changed there")
def test_a_file_that_is_cut_short_once_open_is_refused(blocked, mapped, tmp_path):
    found = mapped(blocked[0].to_bytes())
    os.truncate(tmp_path / "x.tr", 0)
    for use in np.asarray, Encoded.to_bytes:
        with pytest.raises(ValueError, match="cut short"):
            use(found)


def test_a_large_file_can_be_saved_onto_itself(blocked, mapped, tmp_path):
    small, whole = blocked
    found = mapped(small.to_bytes())
    streams = found._contents.residual.streams
    found.save(tmp_path / "x.tr")
    assert streams.closed  # Windows cannot replace a file that is mapped
    assert (tmp_path / "x.tr").read_bytes() == found.to_bytes() == small.to_bytes()
    np.testing.assert_allclose(found, whole, atol=1e-6)


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_vast_shape_is_refused_before_anything_is_made():
    header = b"\2\0\0\2\x80\x80\x80\x20\x80\x80\4"  # 2²⁶ × 2¹⁶ zeros
    vast = Encoded.from_bytes(sealed(b"\x89TRing" + header + bytes(35)))
    assert vast[-1, -1] == 0

    def decode():
        with pytest.raises(ValueError, match="index a smaller part"):
            np.asarray(vast)

    assert peak_bytes(decode) < 10**6


@pytest.mark.parametrize("ranks", [(512, 1, 512, 1), (70, 2, 70, 3, 1), (2, 512, 1, 512)])
def test_uneven_ranks_need_little_memory(ranks):
    draw, after = np.random.default_rng(0), np.roll(ranks, -1)
    cores = [
        draw.normal(size=(a, 2 + n, b)) for n, (a, b) in enumerate(zip(ranks, after, strict=True))
    ]
    ring, index = RingValues(cores), [slice(None)] * len(cores)
    assert peak_bytes(lambda: ring.values(index)) < 10**6
    np.testing.assert_allclose(ring.values(index), torchtr.TensorRing(cores).full(), atol=1e-8)


def test_blocks_that_have_changed_places_are_refused():
    contents = torchtr.load(FIXTURES / "encoded_v2" / "residual.tr")._contents
    first, second = (it + blocks.inner_checksum(it) for it in (b"first", b"other"))
    residual = file_format.Residual.of(1.0, (4, 14, 18), [first, second])
    stream = file_format.to_bytes(contents._replace(residual=residual))
    assert Encoded.from_bytes(stream).has_residual
    with pytest.raises(ValueError, match="checksum"):
        Encoded.from_bytes(stream.replace(first + second, second + first))


def test_the_ring_is_the_model():
    small = encode(FIELD, max_error=0.2, seed=0)
    assert not small.has_residual and isinstance(small.ring, torchtr.TensorRing)
    full = small.ring.full().numpy().clip(FIELD.min(), FIELD.max())
    np.testing.assert_allclose(full, small, atol=1e-5)


def test_labels_dtype_and_missing_cells_survive_the_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    coords = {"t": np.arange(12).astype("M8[D]").astype("M8[ns]"), "y": Y.ravel(), "x": X.ravel()}
    data = xarray.DataArray(
        np.where(X < 0.1, np.nan, FIELD), coords, name="v", attrs={"units": "K"}
    )
    data.to_netcdf("x.nc")
    commands = "encode x.nc --max-abs-error 0.2 -o x.tr", "info x.tr", "reconstruct x.tr -o y.nc"
    assert [main([*command.split(), "--json"]) for command in commands] == [0, 0, 0]
    made, info, _ = map(json.loads, capsys.readouterr().out.splitlines())
    assert made["bytes"] == info["bytes"] == os.path.getsize("x.tr") and info["units"] == "K"
    small = pickle.loads(pickle.dumps(torchtr.load("x.tr")))
    for found in xarray.load_dataarray("y.nc"), small.to_xarray():
        xarray.testing.assert_allclose(found, data, rtol=0, atol=0.2)
        assert (found.name, found.attrs["units"], found.dtype) == ("v", "K", data.dtype)
    assert main(["encode", "x.nc", "--max-bytes", "30", "-o", "z.tr"]) == 1
    assert "--max-bytes 30 is too few" in capsys.readouterr().err and not os.path.exists("z.tr")


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_files_of_every_version_open(path, mapped, monkeypatch):
    monkeypatch.setitem(sys.modules, "constriction", None)
    stream, expected = path.read_bytes(), np.load(path.with_name("decoded.npz"))[path.stem]
    for small in Encoded.from_bytes(stream), mapped(stream):
        np.testing.assert_allclose(small, expected, rtol=0, atol=1e-6)
        assert small.to_bytes() == stream and small.nbytes == len(stream)


def test_the_bound_holds_with_other_cpu_kernels(tmp_path):
    data = FIELD.astype(float) * np.pi
    encode(data, max_abs_error=1e-3, seed=0).save(tmp_path / "x.tr")
    program = "import numpy, torchtr; numpy.save('y.npy', torchtr.load('x.tr'))"
    plain = {
        "ATEN_CPU_CAPABILITY": "default",
        "MKL_CBWR": "COMPATIBLE",
        "OPENBLAS_CORETYPE": "Nehalem",
    }
    subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, env=os.environ | plain, check=True
    )
    assert np.abs(np.load(tmp_path / "y.npy") - data).max() <= 1e-3


@pytest.mark.parametrize("version", [1, 2])
def test_the_checksum_covers_every_byte(version):
    stream = (FIXTURES / f"encoded_v{version}" / "residual.tr").read_bytes()
    for at in range(len(stream)):
        for damaged in stream[:at], flipped(stream, at):
            with pytest.raises(ValueError, match=r"checksum|does not start"):
                Encoded.from_bytes(damaged)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (b"\3", "upgrade torchtr"),
        (b"\1\0\2" + 2 * b"\xff\xff\xff\xff\x0f", "over the limit"),
        (b"\1\0\2\xa0\x1f\xa0\x1f" + bytes(33) + b"\1\0" + 7 * b"\0" + b"@\0\0\0", "cannot hold"),
        (b"\2\1\0\2\1\1" + bytes(35), "ends too soon"),
        (b"\2\0\0\2\xa0\x1f\xa0\x1f" + bytes(34) + b"\1" + 7 * b"\0" + b"@\1\1", "too many"),
        (
            b"\2\0\0\2\xa0\x1f\xa0\x1f" + bytes(34) + b"\1" + 7 * b"\0" + b"@\xa0\x1f\xa0\x1f\0",
            "too large",
        ),
    ],
)
def test_a_hostile_header_is_refused(header, cause):
    with pytest.raises(ValueError, match=cause):
        Encoded.from_bytes(sealed(b"\x89TRing" + header))
