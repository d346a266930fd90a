"""MINC images, which are netCDF or HDF5 files that scale each slice to a range of its own."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

from torchtr._extras import import_optional
from torchtr.io import storage
from torchtr.io.catalog import Catalog

IMAGE_KEYS = {1: "image", 2: "minc-2.0/image/0/image"}
"""Where each version keeps the image."""


def with_scaled_image(path: Path, catalog: Catalog, version: int) -> Catalog:
    """The container's catalog, with the image as its one tensor and scaled by nibabel."""
    key = IMAGE_KEYS[version]
    others = {name: entry._replace(is_auxiliary=True) for name, entry in catalog.items()}
    return others | {key: catalog[key]._replace(load=functools.partial(_load, path, version))}


def _load(path: Path, version: int) -> Any:
    nibabel = import_optional("nibabel", "reading MINC images")
    image_class = getattr(nibabel, f"Minc{version}Image")
    voxels = image_class.from_file_map({"image": nibabel.FileHolder(str(path))}).dataobj
    array = storage.DiskArray(tuple(map(int, voxels.shape)), voxels.__getitem__, order="C")
    return storage.read_if_small(array)
