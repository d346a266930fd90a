"""HDF5 files."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

from torchtr._extras import import_optional
from torchtr.io import storage
from torchtr.io.catalog import Catalog, mark_auxiliaries
from torchtr.io.formats import minc
from torchtr.io.formats.hdf5_sources import warn_of_other_files
from torchtr.io.nesting import arrays_in
from torchtr.io.problems import ReadError
from torchtr.sources.conventions import hdf5_encoding

SIGNATURE = b"\x89HDF\r\n"

# Filters, by their registered numbers, that crash the process with fewer than so many parameters.
_PLUGINS = {32001: ("Blosc", 4), 32008: ("bitshuffle", 3), 32026: ("Blosc2", 4)}


def list_arrays(path: Path) -> Catalog:
    with open_file(path) as file:
        datasets = arrays_in(file["/"], _members, lambda group: group.id)
        catalog = {
            key: storage.encoded_entry(dataset.shape, functools.partial(_stored, path, key))
            for key, dataset in datasets.items()
        }
        catalog = mark_auxiliaries(catalog, {key: each.attrs for key, each in datasets.items()})
        if is_minc := minc.IMAGE_KEYS[2] in catalog:  # nibabel will open it
            check_dataset(path, datasets[minc.IMAGE_KEYS[2]])
    return minc.with_scaled_image(path, catalog, version=2) if is_minc else catalog


def open_file(path: Path) -> Any:
    """An `h5py.File`, which closes once neither it nor any of its datasets is referred to."""
    return import_optional("h5py", "reading HDF5 and MATLAB v7.3 files").File(path, "r")


def has_shared_groups(path: Path) -> bool:
    """Whether any group can be reached in two ways, as in a circle of links."""
    with open_file(path) as file:
        groups, seen = [file["/"]], set()
        while groups and groups[-1].id not in seen:
            seen.add((group := groups.pop()).id)
            groups += [member for member in group.values() if hasattr(member, "keys")]
        return bool(groups)


def check_dataset(path: Path, dataset: Any) -> None:
    """Refuse a dataset that HDF5 would crash on, and say where else its numbers come from."""
    _require_filters(path, dataset)
    warn_of_other_files(path, dataset)


def _members(node: Any) -> Any:
    """Unlike `visititems`, this follows links."""
    if hasattr(node, "keys"):
        return ((f"/{name}", node.get(name)) for name in node)
    # Broken links, named types and null datasets have no shape.
    has_numbers = getattr(node, "shape", None) is not None and storage.is_numeric(node.dtype)
    return None if has_numbers else ()


def _stored(path: Path, key: str) -> storage.Stored:
    dataset = open_file(path)[key]
    check_dataset(path, dataset)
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
