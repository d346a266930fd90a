"""NIfTI images, in voxel order and with the header's slope and intercept applied."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from torchtr._extras import import_optional
from torchtr.io import compression, storage
from torchtr.io.catalog import UNNAMED, Catalog, Entry
from torchtr.io.problems import ReadError

# Each version's header class, and the place and the text of its signature.
_VERSIONS = (("Nifti1Header", 344, b"n+1\0"), ("Nifti2Header", 4, b"n+2\0"))


def list_arrays(path: Path) -> Catalog:
    with compression.open_decompressed(path) as file:
        voxels = _voxels(file)
    if not storage.is_numeric(voxels.dtype):
        raise ReadError(f"{path} holds colours, not numbers; save each channel as a volume")
    shape = tuple(map(int, voxels.shape))
    return {UNNAMED: Entry(shape, lambda: _load(path, True), lambda: _load(path, False))}


def _voxels(file: Any, scaled: bool = True) -> Any:
    """nibabel's proxy for the image in an open file, which can scale what it reads."""
    nibabel = import_optional("nibabel", "reading NIfTI files")
    for header_class, offset, signature in _VERSIONS:
        file.seek(0)
        if file.read(offset + len(signature))[offset:] == signature:
            file.seek(0)
            header = getattr(nibabel, header_class).from_fileobj(file)
            if not scaled:
                header.set_slope_inter(1, 0)
            return nibabel.arrayproxy.ArrayProxy(file, header, mmap=False)
    raise ValueError("it has no NIfTI header")


def _load(path: Path, scaled: bool) -> Any:
    with compression.open_decompressed(path) as file:
        voxels = _voxels(file, scaled)
        if storage.is_large(voxels) and not compression.is_compressed(path):
            return storage.DiskArray(
                tuple(map(int, voxels.shape)), lambda block: _read_block(path, block, scaled)
            )
        storage.require_memory(path, voxels.shape, voxels.dtype, "unpack it, to have it streamed")
        array = _values(voxels, ...)
        file.read()  # a compressed file's checksum is tested only at its end
    return storage.in_native_order(array)


def _read_block(path: Path, block: tuple[slice, ...], scaled: bool) -> np.ndarray:
    with path.open("rb") as file:
        return _values(_voxels(file, scaled), block)


def _values(voxels: Any, block: Any) -> np.ndarray:
    """NIfTI adds the intercept to both parts of a complex number, and nibabel to only one."""
    values = np.asarray(voxels[block])
    return (
        values + 1j * float(voxels.inter) if values.dtype.kind == "c" and voxels.inter else values
    )
