"""HDF5 files, through h5py. The readers of netCDF-4 and MATLAB v7.3 build on this one.

Labels follow the CF conventions, which are in `cf`. Before a dataset is read, it is checked for
filters that would crash HDF5, and for numbers that come from other files.

A MINC image is an HDF5 or netCDF file that scales each slice to a range of its own, which nibabel
undoes.
"""

from __future__ import annotations

import functools
import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchtr import _limits
from torchtr._checks import quietly, warn
from torchtr._extras import import_optional, is_installed
from torchtr.io import storage
from torchtr.io.catalog import Catalog, arrays_in, mark_auxiliaries
from torchtr.io.errors import ReadError
from torchtr.io.formats import cf
from torchtr.io.output import OutputTensor
from torchtr.labels.description import Description
from torchtr.sources.packing import hdf5_encoding

SIGNATURE = b"\x89HDF\r\n"

# Filters, by their registered numbers, that crash the process with fewer than so many parameters.
_PLUGINS = {32001: ("Blosc", 4), 32008: ("bitshuffle", 3), 32026: ("Blosc2", 4)}
# How netCDF marks the scale of a dimension that has no coordinate.
_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable."
RENAMED = "_nc4_non_coord_"
"""What netCDF puts before the name of a variable that has the name of a dimension."""

_ABSENT = "which is absent; that part is read as the fill"

_MINC_IMAGES = {1: "image", 2: "minc-2.0/image/0/image"}
"""Where each version of MINC keeps the image."""


def list_arrays(path: Path) -> Catalog:
    with open_file(path) as file:
        datasets = arrays_in(file["/"], _members, lambda group: group.id)
        catalog = {
            key: storage.encoded_entry(dataset.shape, functools.partial(_stored, path, key))
            for key, dataset in datasets.items()
        }
        catalog = mark_auxiliaries(catalog, {key: each.attrs for key, each in datasets.items()})
        if is_minc := _MINC_IMAGES[2] in catalog:  # nibabel will open it
            check_dataset(path, datasets[_MINC_IMAGES[2]])
    return with_minc_image(path, catalog, version=2) if is_minc else catalog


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


def _members(node: Any) -> Any:
    """Unlike `visititems`, this follows links."""
    if hasattr(node, "keys"):
        return ((f"/{name}", node.get(name)) for name in node)
    # Broken links, named types and null datasets have no shape.
    has_numbers = getattr(node, "shape", None) is not None and storage.is_numeric(node.dtype)
    return None if has_numbers else ()


def _stored(path: Path, key: str) -> storage.StoredArray:
    dataset = open_file(path)[key]
    check_dataset(path, dataset)
    return storage.StoredArray(dataset, functools.partial(hdf5_encoding, dataset))


def with_minc_image(path: Path, catalog: Catalog, version: int) -> Catalog:
    """The container's catalog, with the image as its one tensor and scaled by nibabel."""
    key = _MINC_IMAGES[version]
    others = {name: entry._replace(is_auxiliary=True) for name, entry in catalog.items()}
    return others | {key: catalog[key]._replace(load=functools.partial(_load_minc, path, version))}


def _load_minc(path: Path, version: int) -> Any:
    nibabel = import_optional("nibabel", "reading MINC images")
    image_class = getattr(nibabel, f"Minc{version}Image")
    voxels = image_class.from_file_map({"image": nibabel.FileHolder(str(path))}).dataobj
    array = storage.DiskArray(tuple(map(int, voxels.shape)), voxels.__getitem__, order="C")
    return storage.read_if_small(array)


# Checks before a dataset is read


def check_dataset(path: Path, dataset: Any) -> None:
    """Refuse a dataset that HDF5 would crash on, and say where else its numbers come from."""
    _require_filters(path, dataset)
    warn_of_other_files(path, dataset)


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


def warn_of_other_files(path: Path, dataset: Any) -> None:
    """Warn if a dataset takes its numbers from a file outside its own folder.

    A downloaded file could name any local file as its data, which the result would then pass on.
    """
    folders = (path.parent.resolve(), path.resolve().parent)
    for file in sorted({each.resolve() for each in _source_files(path, dataset, [], set())}):
        if not any(map(file.is_relative_to, folders)):
            warn(f"{path} takes data from {file}, which is outside its folder")


def companions(path: Path) -> list[Path]:
    """The files that an HDF5 file takes its numbers from; none for any other file."""
    if not (is_installed("h5py") and import_optional("h5py", "HDF5").is_hdf5(path)):
        return []
    with open_file(path) as file, quietly():
        datasets, seen = arrays_in(file["/"], _members, lambda group: group.id), set[Any]()
        return [
            found for each in datasets.values() for found in _source_files(path, each, [], seen)
        ]


def _source_files(path: Path, dataset: Any, chain: list[Any], seen: set[Any]) -> Iterator[Path]:
    """Where a link, external storage or a virtual dataset leads, to any depth."""
    home = Path(dataset.file.filename)
    if (name := (home.resolve(), dataset.name)) in chain:  # HDF5 would overflow its stack
        raise ValueError(f"the virtual dataset {dataset.name} is its own source")
    if name in seen:
        return
    seen.add(name)
    _limits.check_depth(len(chain), "its virtual dataset")
    yield home
    for external, *_ in dataset.external or ():
        yield _prefix("HDF5_EXTFILE_PREFIX", home) / external
    sources = dataset.virtual_sources() if dataset.is_virtual else ()
    for file_name, key in sorted({(each.file_name, each.dset_name) for each in sources}):
        found = _find_source(file_name, home)
        if "%" in file_name:  # a pattern of names
            yield home.parent / file_name
        elif found is not None:
            with type(dataset.file)(found, "r") as file:
                if hasattr(source := file.get(key), "is_virtual"):
                    yield from _source_files(path, source, [*chain, name], seen)
                elif "%" not in key:
                    warn(f"{path} takes data from {key} in {found}, {_ABSENT}")
        elif "HDF5_VDS_PREFIX" not in os.environ:
            warn(f"{path} takes data from {file_name}, {_ABSENT}")


def _find_source(file_name: str, home: Path) -> Path | None:
    """Look for the source of a virtual dataset in the places where HDF5 does, in its order."""
    if file_name == ".":
        return home
    places, name = [], Path(file_name)
    if name.is_absolute():
        places.append(name)
        name = Path(name.name)
    if "HDF5_VDS_PREFIX" in os.environ:
        places.append(_prefix("HDF5_VDS_PREFIX", home) / name)
    places += [home.parent / name, name]
    return next(filter(Path.is_file, places), None)


def _prefix(variable: str, home: Path) -> Path:
    return Path(os.environ.get(variable, "").replace("${ORIGIN}", f"{home.parent}{os.sep}"))


# Labels


def describe(path: Path, key: str, catalog: Catalog) -> Description:
    with open_file(path) as file:

        def find(key: str) -> cf.Variable | None:
            group, slash, name = key.rpartition("/")
            found = file.get(f"{group}{slash}{RENAMED}{name}", file.get(key))
            if getattr(found, "shape", None) is None:
                return None
            attrs = _attributes(found)
            if str(attrs.get("NAME")).startswith(_NO_VARIABLE):
                return None
            dims, grows = _dims(found, attrs), [size is None for size in found.maxshape]
            return cf.Variable(dims, found.shape, attrs, lambda: _texts(path, found), grows)

        return cf.describe(key, catalog, find, lambda group: _attributes(file[group or "/"]))


def _texts(path: Path, dataset: Any) -> np.ndarray | None:
    check_dataset(path, dataset)
    return cf.as_texts(np.asarray(dataset[()]))


def _attributes(node: Any) -> dict[str, Any]:
    """Those that are text or numbers. netCDF stores a single one as a vector."""
    found: dict[str, Any] = {}
    for name in node.attrs:
        dtype, shape = (getattr(node.attrs.get_id(name), fact) for fact in ("dtype", "shape"))
        if shape is None and dtype.kind == "S":
            found[name] = ""
        elif shape is not None and (dtype.kind in "biufcS" or _is_text(dtype)):
            values = np.asarray(node.attrs[name])
            if values.dtype.kind in "SOU":
                texts = [
                    x.decode(errors="replace") if isinstance(x, bytes) else x for x in values.flat
                ]
                found[name] = str(texts[0]) if len(texts) == 1 else list(map(str, texts))
            else:
                found[name] = values.flat[0] if values.size == 1 else values
    return found


def _is_text(dtype: np.dtype) -> bool:
    return import_optional("h5py", "reading HDF5 files").check_string_dtype(dtype) is not None


def _dims(dataset: Any, attrs: Mapping[str, Any]) -> tuple[str, ...] | None:
    def name(node: Any) -> str:
        return str(node.name).rpartition("/")[2]

    if attrs.get("CLASS") == "DIMENSION_SCALE":  # its other dimension, if any, is of letters
        return (name(dataset), "")[: dataset.ndim]
    # The references are followed here, since HDF5's own function trusts them to be sound.
    scales = dataset.attrs.get("DIMENSION_LIST", [()] * dataset.ndim)
    labels = np.atleast_1d(attrs.get("DIMENSION_LABELS", [""] * dataset.ndim)).tolist()
    names = [
        name(dataset.file[attached[0]]) if len(attached) else label
        for attached, label in zip(scales, labels, strict=True)
    ]
    return tuple(each or f"dim_{n}" for n, each in enumerate(names)) if any(names) else None


# Writing


def write(path: Path, output: OutputTensor) -> None:
    h5py = import_optional("h5py", "writing HDF5 files")
    # From this version on, an attribute may pass 64 kB.
    with new_file(path, libver=("v108", "latest"), track_order=True) as file:
        container = _HDF5Container(file, h5py.string_dtype())
        cf.write(container, output)
        if output.description.dims:
            container.attach_scales()


@contextmanager
def new_file(path: Path, **options: Any) -> Iterator[Any]:
    """An `h5py.File` to write. If the disk fails, that is raised once HDF5 has closed the file."""
    h5py = import_optional("h5py", "writing HDF5 files")
    with _UnfailingFile(path, "w+") as disk:
        try:
            with h5py.File(disk, "w", **options) as file:
                yield file
        finally:
            if disk.failure:
                raise disk.failure


class _UnfailingFile(io.FileIO):
    """Keeps a failure from HDF5, which could then not close the file and would crash at exit."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        rest = memoryview(content)
        while rest and not self.failure:
            try:
                rest = rest[super().write(rest) :]
            except OSError as error:
                self.failure = error.with_traceback(None)
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return 0


class _HDF5Container:
    def __init__(self, file: Any, text: np.dtype) -> None:
        self._file, self._text = file, text
        self._dims: dict[str, tuple[str, ...]] = {}
        self.unlimited = set[Any]()

    def create(
        self, name: str, dims: tuple[str, ...], shape: tuple[int, ...], dtype: np.dtype, fill: Any
    ) -> Any:
        self._dims[name] = dims
        most = [None if k in self.unlimited else n for k, n in zip(dims, shape, strict=True)]
        kind = self._text if dtype.kind == "O" else dtype
        dataset = self._file.create_dataset(
            name, shape, kind, maxshape=tuple(most) if None in most else None
        )
        if fill is not None:
            dataset.attrs["_FillValue"] = dtype.type(fill)
        return dataset

    def annotate(self, array: Any, name: str, value: Any) -> None:
        (self._file if array is None else array).attrs[name] = value

    def unwritten(self, dtype: np.dtype) -> None:
        return None

    def attach_scales(self) -> None:
        file = self._file
        for name, dims in self._dims.items():
            for mode, dim in enumerate(() if dims == (name,) else dims):
                if dim not in file:
                    size = file[name].shape[mode]
                    most = (None,) if dim in self.unlimited else None
                    scale = file.create_dataset(dim, (size,), "f4", maxshape=most)
                    scale.make_scale(f"{_NO_VARIABLE}{size:10}")
                elif not file[dim].is_scale:
                    file[dim].make_scale(dim)
                file[name].dims[mode].attach_scale(file[dim])
                file[name].dims[mode].label = dim
