"""HDF5 files."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchtr._extras import import_optional
from torchtr.io import storage
from torchtr.io.catalog import UNNAMED, Catalog, join_keys, mark_auxiliaries
from torchtr.io.formats import minc
from torchtr.io.problems import ReadError, warn
from torchtr.sources.conventions import hdf5_encoding

SIGNATURE = b"\x89HDF\r\n"

# Filters, by their registered numbers, that crash the process with fewer than so many parameters.
_PLUGINS = {32001: ("Blosc", 4), 32008: ("bitshuffle", 3), 32026: ("Blosc2", 4)}


def list_arrays(path: Path) -> Catalog:
    with open_file(path) as file:
        datasets = dict(_walk(UNNAMED, file, ancestors=()))
        catalog = {
            key: storage.encoded_entry(dataset.shape, functools.partial(_stored, path, key))
            for key, dataset in datasets.items()
        }
        catalog = mark_auxiliaries(catalog, {key: each.attrs for key, each in datasets.items()})
    is_minc = minc.IMAGE_KEYS[2] in catalog
    return minc.with_scaled_image(path, catalog, version=2) if is_minc else catalog


def open_file(path: Path) -> Any:
    """An `h5py.File`, which closes once neither it nor any of its datasets is referred to."""
    return import_optional("h5py", "reading HDF5 and MATLAB v7.3 files").File(path, "r")


def _walk(key: str, node: Any, ancestors: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
    """The numeric datasets below a node. Unlike `visititems`, this follows links."""
    if hasattr(node, "keys"):
        if node.id not in ancestors:
            for name in node:
                yield from _walk(join_keys(key, name), node.get(name), (*ancestors, node.id))
    # Broken links, named types and null datasets have no shape.
    elif getattr(node, "shape", None) is not None and storage.is_numeric(node.dtype):
        yield key, node


def _stored(path: Path, key: str) -> storage.Stored:
    dataset = open_file(path)[key]
    _require_filters(path, dataset)
    _warn_of_absent_sources(path, dataset)
    return storage.Stored(dataset, functools.partial(hdf5_encoding, dataset))


def _require_filters(path: Path, dataset: Any) -> None:
    """Load the plugins for compressors that HDF5 does not ship with, such as Blosc."""
    is_available = import_optional("h5py", "reading HDF5 files").h5z.filter_avail
    settings = dataset.id.get_create_plist()
    for code, _, parameters, name in map(settings.get_filter, range(settings.get_nfilters())):
        known, needed = _PLUGINS.get(code, (name.decode(errors="replace"), 0))
        described = f"the HDF5 filter {code}" + (f" ({known})" if known else "")
        if len(parameters) < needed:
            raise ReadError(
                f"{path} is compressed with {described}, but lacks the filter's parameters; "
                "write it again with hdf5plugin imported, which records them"
            )
        if not is_available(code):
            import_optional("hdf5plugin", f"{path} is compressed with {described}, so reading it")
            if not is_available(code):
                raise ReadError(
                    f"{path} is compressed with {described}, which neither h5py nor hdf5plugin "
                    "has; point HDF5_PLUGIN_PATH at its plugin"
                )


def _warn_of_absent_sources(path: Path, dataset: Any) -> None:
    """HDF5 fills in the parts of a virtual dataset whose files it cannot find."""
    if not dataset.is_virtual or "HDF5_VDS_PREFIX" in os.environ:
        return
    for name in sorted({source.file_name for source in dataset.virtual_sources()}):
        places = (Path(name), path.parent / name, path.parent / Path(name).name)
        if "%" not in name and not any(map(Path.exists, places)):  # % marks a pattern of names
            warn(f"{path} takes data from {name}, which is absent; that part is read as the fill")
