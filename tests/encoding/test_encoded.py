"""The result: indexing, labels, the file and the command line."""

import json
import os
import pickle
import struct
import subprocess
import sys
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

FIXTURES = Path(__file__).parents[1] / "fixtures" / "encoded_v1"
NAMES = ["tucker", "ring", "residual"]
T, Y, X = np.ogrid[0:1:12j, 0:1:30j, 0:1:34j]
FIELD = (np.sin(9 * X * Y + 4 * T) + np.random.default_rng(0).normal(0, 0.05, (12, 30, 34))).astype(
    "f4"
)


@pytest.fixture(scope="module")
def blocked():
    """With missing cells, and a residual in many blocks."""
    data = np.where(X + Y < 0.3, np.nan, FIELD)
    small = encode(data, max_abs_error=0.02, memory_limit=10**4, seed=0)
    assert len(small._contents.residual.blocks) > 10
    return small, np.asarray(small)


def sealed(body):
    return body + struct.pack("<I", zlib.crc32(body))


@given(
    one_of(
        arrays.basic_indices(FIELD.shape, allow_newaxis=True),
        arrays.integer_array_indices(FIELD.shape),
    )
)
def test_indexing_follows_numpy(blocked, key):
    small, whole = blocked
    np.testing.assert_allclose(small[key], whole[key], atol=1e-6, strict=True)


def test_masks_index_and_bad_keys_are_refused(blocked):
    small, whole = blocked
    for key in (FIELD > 1, (slice(None), FIELD[0] > 1), ([3, -1], slice(None), 5)):
        np.testing.assert_allclose(small[key], whole[key], atol=1e-6, strict=True)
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


@pytest.mark.parametrize("name", NAMES)
def test_files_of_version_1_open(name):
    small, expected = torchtr.load(FIXTURES / f"{name}.tr"), np.load(FIXTURES / "decoded.npz")[name]
    np.testing.assert_allclose(small, expected, rtol=0, atol=1e-6)
    assert small.to_bytes() == (FIXTURES / f"{name}.tr").read_bytes()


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


def test_the_checksum_covers_every_byte():
    stream = (FIXTURES / "residual.tr").read_bytes()
    for at in range(len(stream)):
        for damaged in stream[:at], stream[:at] + bytes([stream[at] ^ 4]) + stream[at + 1 :]:
            with pytest.raises(ValueError, match=r"checksum|does not start"):
                Encoded.from_bytes(damaged)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (b"\2", "upgrade torchtr"),
        (b"\1\0\2" + 2 * b"\xff\xff\xff\xff\x0f", "over the limit"),
        (b"\1\0\2\xa0\x1f\xa0\x1f" + bytes(33) + b"\1\0" + 7 * b"\0" + b"@\0\0\0", "cannot hold"),
    ],
)
def test_a_hostile_header_is_refused(header, cause):
    with pytest.raises(ValueError, match=cause):
        Encoded.from_bytes(sealed(b"\x89TRing" + header))
