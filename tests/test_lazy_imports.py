"""Reading encoded data imports little, and every name is still there after a plain import."""

import subprocess
import sys

import numpy as np
import pytest
import xarray
import zarr

import torchtr

HEAVY = {"torch", "pandas", "xarray", "matplotlib"}
T, Y, X = np.ogrid[0:1:7j, 0:1:18j, 0:1:20j]
FIELD = np.where((X < 0.2) & (Y < 0.4), np.nan, 280 + 9 * np.sin(5 * X * Y + T)).astype("f4")


def imported_by(program, *arguments):
    """The modules that a new process has after a program."""
    command = [sys.executable, "-c", f"import sys\n{program}\nprint(*sys.modules)", *arguments]
    return set(subprocess.check_output(command, text=True).split())


def test_a_plain_import_is_light_and_lists_every_name():
    program = """
import torchtr
assert set(torchtr.__all__) <= set(dir(torchtr))
assert not hasattr(torchtr, "absent") and not hasattr(torchtr, "ring.absent")
"""
    assert not imported_by(program) & {*HEAVY, "numpy", "scipy"}


def test_the_helpers_and_labels_need_no_torch():
    program = """
from torchtr import TooLargeError, _boxes, _checks, _extras, _files, _limits, _memory
from torchtr.labels import interop, serial
assert _memory.tile("cpu") < _memory.available("cpu") <= _memory.capacity("cpu")
try:
    _memory.require(1e30, "cpu", "this", "ask for less")
except TooLargeError:
    pass
else:
    sys.exit(1)
"""
    assert not imported_by(program) & {*HEAVY, "scipy"}


@pytest.mark.parametrize(
    "program",
    [
        "import torchtr; torchtr.fitting.planner.plan, torchtr.ring.as_ring, torchtr.nn.TRLinear",
        "import torchtr; torchtr.TensorRing, torchtr.sources.sharded, torchtr.io.read_tensor",
        "from torchtr import *; assert callable(encode) and plot.__name__ == 'torchtr.plot'",
    ],
)
def test_names_are_there_after_a_plain_import(program):
    assert "torch" in imported_by(program)


@pytest.mark.parametrize("bound", [{"max_abs_error": 0.05}, {"max_error": 0.001}])
def test_an_encoded_file_is_read_without_torch(tmp_path, bound):
    data = xarray.DataArray(FIELD, {"t": np.arange(7)}, ("t", "y", "x"))
    torchtr.encode(data, **bound, seed=0).save(path := tmp_path / "x.tr")
    program = """
import torchtr
small = torchtr.load(sys.argv[1])
assert isinstance(small, torchtr.Encoded) and 270 < small[3, 10, 10] < 290
assert small[[1, 2], ::2].shape == (2, 9, 20) and repr(small)
assert "pandas" not in sys.modules and "xarray" not in sys.modules
assert small.to_xarray().dims == ("t", "y", "x")
"""
    assert "torch" not in imported_by(program, path)


@pytest.mark.skipif(zarr.__version__.startswith("2."), reason="zarr 2 is installed")
@pytest.mark.parametrize("version", [2, 3])
def test_a_store_is_read_without_torch(tmp_path, version):
    options = {"compressors": torchtr.codecs.NumcodecsCodec(max_abs_error=0.05)}
    if version == 3:
        options = {"serializer": torchtr.codecs.ZarrCodec(max_abs_error=0.05)}
    zarr.create_array(tmp_path, data=FIELD, zarr_format=version, **options)
    modules = imported_by(
        "import zarr; assert 270 < zarr.open_array(sys.argv[1])[3, 10, 10] < 290", tmp_path
    )
    assert "torchtr.codecs.chunks" in modules
    assert not modules & HEAVY
