"""Runs every writer under limits on the size of files, and prints what went wrong.

It is a process of its own, since the limit holds for a whole process and HDF5 may crash at exit.
"""

import contextlib
import errno
import os
import resource
import signal
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import xarray

import torchtr
from torchtr.cli import main
from torchtr.io.formats import matlab

VALUES = np.random.default_rng(0).random((90, 80, 4), "f4")
GRID = {"lat": np.linspace(60, 50, 90), "lon": np.linspace(0, 10, 80), "band": list("abcd")}
MAP = xarray.DataArray(VALUES, GRID, attrs={"history": "long " * 2000})


def large_matlab(path):
    with mock.patch.object(matlab, "_LARGEST_IN_VERSION_5", 10):
        torchtr.write_tensor(path, VALUES)


def command(line, path):
    """Runs it, and raises what it would have reported."""
    with mock.patch("torchtr.cli.Console") as console:
        console().showing_warnings = contextlib.nullcontext
        if main([*line.split(), "--force", "--quiet", "-o", path]):
            raise console().error.call_args.args[0]


def writers():
    for suffix in ("nc", "zarr", "h5", "nii", "nii.gz", "tif", "hdr", "mat", "csv", "npy"):
        yield f"map.{suffix}", partial(torchtr.write_tensor, result=MAP)
    yield "plain.tif", partial(torchtr.write_tensor, result=VALUES)
    yield "large.mat", large_matlab
    yield "ring", torchtr.TensorRing.random((40, 50, 60), 3).save
    yield "model", partial(torchtr.nn.save, torch.nn.Linear(30, 30))
    yield "encoded", torchtr.load(Path(sys.argv[1])).save
    (stream := torchtr.Stream(2)).append(VALUES[:9, :8])
    yield "stream", stream.save
    yield "fitted", partial(command, "decompose map.npy --rank 2 --max-sweeps 1 --seed 0")
    yield "store.nc", partial(command, "reconstruct map.zarr")


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def outcome(write, name, limit):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, usual[1]))
    try:
        return write(name)
    except Exception as error:
        return error
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


warnings.simplefilter("ignore")
tempfile.tempdir = str(Path.cwd())  # so that litter there is seen too
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for name, write in writers():
    earlier = contents()
    write(name)
    before = contents()
    size = max(len(before[path] or "") for path in before.keys() - earlier.keys())
    if name == "store.nc":
        size -= 1000  # it varies with the order in which dask writes the variables
        # It comes last, since xarray and an older HDF5 print complaints of their own.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
    for limit in (1, size // 20, size // 3, size - 1):
        error = outcome(write, name, limit)
        if not (
            isinstance(error, OSError) and (error.errno, error.filename) == (errno.EFBIG, name)
        ):
            print(f"{name} within {limit} of {size} bytes gave {error!r}")
        if contents() != before:
            print(f"{name} within {limit} of {size} bytes changed the folder")
print("done")
