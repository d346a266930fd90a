"""NumPy's .npy files."""

from __future__ import annotations

from pathlib import Path
from typing import IO

import numpy as np

from torchtr.io import storage
from torchtr.io.catalog import UNNAMED, Catalog, Entry
from torchtr.io.output import Output
from torchtr.io.problems import ReadError


def list_arrays(path: Path) -> Catalog:
    with path.open("rb") as file:
        shape, dtype = read_header(file)
    if not storage.is_numeric(dtype):
        found = "pickled objects, which are unsafe to load" if dtype.hasobject else f"dtype {dtype}"
        raise ReadError(f"{path} holds {found}; save a plain numeric array")
    return {UNNAMED: Entry(shape, lambda: storage.read_if_small(np.load(path, mmap_mode="r")))}


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and dtype of the array that `file` holds."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def write(path: Path, output: Output) -> None:
    packing = output.packing()
    header = {"descr": packing.dtype.newbyteorder("<").str, "fortran_order": False}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header | {"shape": output.shape})
        output.stream(file, packing)
