"""zarr arrays and groups, in a directory or a zip file."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchtr._extras import import_optional
from torchtr.io import storage
from torchtr.io.catalog import UNNAMED, Catalog, join_keys, mark_auxiliaries
from torchtr.sources.conventions import zarr_encoding

MARKERS = ("zarr.json", ".zarray", ".zgroup")
"""A store's directory has one of these files."""


def list_arrays(path: Path) -> Catalog:
    zarr = import_optional("zarr", "reading zarr stores")
    store = path.absolute() if path.is_dir() else zarr.storage.ZipStore(path, mode="r")
    walked = _walk(UNNAMED, zarr.open(store=store, mode="r"))
    arrays = {key: array for key, array in walked if storage.is_numeric(array.dtype)}
    catalog = {
        key: storage.encoded_entry(array.shape, functools.partial(_stored, array))
        for key, array in arrays.items()
    }
    return mark_auxiliaries(catalog, {key: array.attrs for key, array in arrays.items()})


def _walk(key: str, node: Any) -> Iterator[tuple[str, Any]]:
    if hasattr(node, "shape"):
        yield key, node
    else:
        for name in sorted(node):
            yield from _walk(join_keys(key, name), node[name])


def _stored(array: Any) -> storage.Stored:
    return storage.Stored(array, functools.partial(zarr_encoding, array))
