"""zarr arrays and groups, in a directory or a zip file.

A store names the codecs that read it, and one of them is pickle. zarr 2 may run it as soon as it
opens an array, so each array's metadata is read here first.

What is written is in version 2 of the format, which every reader of zarr knows.
"""

from __future__ import annotations

import functools
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from torchtr import _files, _limits
from torchtr._checks import plain
from torchtr._extras import import_optional
from torchtr.io import storage
from torchtr.io.catalog import UNNAMED, Catalog, Entry, arrays_in, mark_auxiliaries
from torchtr.io.errors import ReadError
from torchtr.io.formats import cf
from torchtr.io.output import OutputTensor
from torchtr.labels.description import Description
from torchtr.sources.packing import zarr_encoding

INERT_CODECS = {
    *("blosc", "bz2", "gzip", "lz4", "lzma", "pcodec", "zfpy", "zlib", "zstd", "torchtr"),
    *("astype", "bitround", "delta", "fixedscaleoffset", "packbits", "quantize", "shuffle"),
    *("bytes", "endian", "sharding_indexed", "transpose", "base64", "cast_value", "scale_offset"),
    *("adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3"),
    *("blosc2", "jpeg", "jpeg2k", "jpegls", "jpegxl", "lerc", "lzw", "png", "webp", "zfp"),
}
"""The codecs that only turn bytes into numbers."""

_NUMERIC_TYPES = ("b1", "bool", "i", "u", "f", "c")  # how the names of both versions begin
_DIMS = "_ARRAY_DIMENSIONS"


def list_arrays(path: Path) -> Catalog:
    zarr = import_optional("zarr", "reading zarr stores")
    store = _open(zarr, path)
    catalog, attributes = {}, {}
    for key, documents in _array_metadata(path).items():
        kind = documents[0].get("dtype", documents[0].get("data_type"))
        if not (isinstance(kind, str) and kind.lstrip("<>|=").startswith(_NUMERIC_TYPES)):
            continue
        if zarr.__version__.startswith("2.") and documents[-1].get("zarr_format") == 3:
            raise ReadError(
                f"{path} is in version 3 of the zarr format, which zarr {zarr.__version__} cannot "
                "read: pip install 'zarr>=3', under Python 3.11 or later"
            )
        if unknown := {name for each in documents for name in _codecs(each)} - INERT_CODECS:
            refuse = functools.partial(_refuse, path, min(unknown))
            catalog[key] = Entry(tuple(map(int, documents[0]["shape"])), refuse)
        elif storage.is_numeric((array := zarr.open_array(store, mode="r", path=key)).dtype):
            catalog[key] = storage.encoded_entry(array.shape, functools.partial(_stored, array))
            attributes[key] = array.attrs
    return mark_auxiliaries(catalog, attributes)


def companions(path: Path) -> list[Path]:
    """The folders of a store's arrays, which may be links to those of another store."""
    return [path / key for key in _array_metadata(path)] if path.is_dir() else []


def check_codecs(path: Path) -> None:
    """For a store that another library is about to open whole."""
    for documents in _array_metadata(path).values():
        names = {name for each in documents for name in _codecs(each)}
        if unknown := names - INERT_CODECS - {"vlen-utf8", "vlen-bytes"}:
            _refuse(path, min(unknown))


def _open(zarr: Any, path: Path) -> Any:
    in_folder = getattr(zarr.storage, "LocalStore", None) or zarr.storage.DirectoryStore
    return in_folder(path.absolute()) if path.is_dir() else zarr.storage.ZipStore(path, mode="r")


@contextmanager
def _root(path: Path) -> Iterator[Any]:
    with nullcontext() if path.is_dir() else zipfile.ZipFile(path) as archive:
        yield path if archive is None else zipfile.Path(archive)


def _array_metadata(path: Path) -> dict[str, list[dict[str, Any]]]:
    """For each array, what its files say: one for each version of the format that it is in."""
    with _root(path) as root:

        def folder(key: str) -> Any:
            return root / key.lstrip("/") if key else root

        @functools.cache
        def described(key: str) -> list[dict[str, Any]]:
            files = (folder(key) / name for name in _files.STORE_MARKERS)
            return [_limits.parse_json(f.read_bytes(), f.name) for f in files if f.is_file()]

        def members(key: str) -> Any:
            if any("shape" in document for document in described(key)):
                return None
            return children(key) if described(key) else ()

        def children(key: str) -> Iterator[tuple[str, str]]:
            for name in sorted(each.name for each in folder(key).iterdir() if each.is_dir()):
                # zarr would take a backslash for a slash, and look elsewhere.
                if name and "\\" not in name:
                    yield f"/{name}", f"{key}/{name}"

        if not described(UNNAMED):
            raise ValueError(f"it has none of {', '.join(_files.STORE_MARKERS)}")
        keys = arrays_in(UNNAMED, members, lambda k: folder(k).resolve() if root is path else k)
        return {key: described(place) for key, place in keys.items()}


def _codecs(metadata: Any) -> Iterator[str]:
    """The names of the codecs, with those that a shard holds."""
    for field in ("compressor", "filters", "codecs", "index_codecs"):
        listed = metadata.get(field) or []
        for codec in listed if isinstance(listed, list) else [listed]:
            settings = codec if isinstance(codec, dict) else {"name": codec}
            name = str(settings.get("id" if field in ("compressor", "filters") else "name"))
            yield name.removeprefix("numcodecs.").removeprefix("imagecodecs_")
            yield from _codecs(settings.get("configuration") or {})


def _refuse(path: Path, codec: str) -> None:
    raise ReadError(
        f"{path} needs the codec {codec!r}, which is not known to be safe to run; if you trust the "
        "store, open it with zarr and pass the array"
    )


def _stored(array: Any) -> storage.StoredArray:
    return storage.StoredArray(array, functools.partial(zarr_encoding, array))


def describe(path: Path, key: str, catalog: Catalog) -> Description:
    zarr = import_optional("zarr", "reading zarr stores")
    store, metadata = _open(zarr, path), _array_metadata(path)

    def find(key: str) -> cf.Variable | None:
        documents = metadata.get(key, [])
        codecs = {name for each in documents for name in _codecs(each)}
        if not documents or codecs - INERT_CODECS - {"vlen-utf8"}:
            return None
        array = zarr.open_array(store, mode="r", path=key)
        attrs = {name: _as_stored(value) for name, value in array.attrs.items()}
        dims = attrs.get(_DIMS, documents[0].get("dimension_names"))
        dims = tuple(map(str, dims)) if dims and all(dims) else None
        return cf.Variable(dims, array.shape, attrs, lambda: _labels(np.asarray(array[...])))

    return cf.describe(key, catalog, find, lambda at: {} if at == key else _attributes(path, at))


def _attributes(path: Path, group: str) -> dict[str, Any]:
    with _root(path) as root:
        for name in ("zarr.json", ".zattrs"):
            if (file := (root / group if group else root) / name).is_file():
                document = _limits.parse_json(file.read_bytes(), name)
                attrs = document if name == ".zattrs" else document.get("attributes", {})
                return {name: _as_stored(value) for name, value in attrs.items()}
    return {}


def _labels(stored: np.ndarray) -> np.ndarray | None:
    return stored if stored.dtype.kind in "mM" else cf.as_texts(stored)


def _as_stored(value: Any) -> Any:
    is_vector = isinstance(value, list) and value and all(type(x) in (int, float) for x in value)
    return np.array(value) if is_vector else value


def is_store(path: Path) -> bool:
    """Whether a directory is a zarr store, and is named as one."""
    return path.name.lower().endswith(".zarr") and _files.is_store(path)


def write(path: Path, output: OutputTensor) -> None:
    zarr = import_optional("zarr", "writing zarr stores")
    with _new_store(zarr, str(path.absolute())) as store:
        cf.write(_ZarrContainer(zarr, store), output)
        zarr.consolidate_metadata(store)


@contextmanager
def _new_store(zarr: Any, path: str) -> Iterator[Any]:
    """A store to write. If the disk fails, that is raised at the end.

    zarr 3 would raise while its other threads still write, and those would leave files behind.
    """
    failures: list[OSError] = []

    def deferring(method: Any) -> Any:
        async def call(*arguments: Any) -> None:
            try:
                await method(*arguments)
            except OSError as error:
                failures[:] = [error]

        return call

    store: Any = path
    if local := getattr(zarr.storage, "LocalStore", None):
        methods = {name: deferring(getattr(local, name)) for name in ("set", "set_if_not_exists")}
        store = type("DeferringStore", (local,), methods)(path)
    try:
        yield store
    finally:
        if failures:
            raise failures[0]


class _ZarrContainer:
    def __init__(self, zarr: Any, store: Any) -> None:
        self._zarr, self._store = zarr, store
        self.unlimited = set[Any]()  # any dimension of a store can grow
        self._version = {} if zarr.__version__.startswith("2.") else {"zarr_format": 2}
        self._group = zarr.open_group(store, mode="w", **self._version)

    def create(
        self, name: str, dims: tuple[str, ...], shape: tuple[int, ...], dtype: np.dtype, fill: Any
    ) -> Any:
        options: dict[str, Any] = dict(self._version)
        if self._version:
            # With no fill, a chunk of zeros that was left out would be undefined.
            options["config"] = {"write_empty_chunks": True}
            if dtype.kind == "O":  # zarr 3.0 would choose the filter for bytes
                options["filters"] = [import_optional("numcodecs", "writing labels").VLenUTF8()]
        array = self._zarr.create(
            shape,
            chunks=cf.chunks_for(shape),
            dtype=str if dtype.kind == "O" else dtype,
            fill_value=fill,
            store=self._store,
            path=name,
            **options,
        )
        array.attrs[_DIMS] = list(dims)
        return array

    def annotate(self, array: Any, name: str, value: Any) -> None:
        (self._group if array is None else array).attrs[name] = plain(value)

    def unwritten(self, dtype: np.dtype) -> None:
        return None
