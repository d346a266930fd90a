"""zarr arrays and groups, in a directory or a zip file.

A store names the codecs that read it, and one of them is pickle. zarr 2 may run it as soon as it
opens an array, so each array's metadata is read here first.
"""

from __future__ import annotations

import functools
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torchtr import _limits
from torchtr._extras import import_optional
from torchtr.io import storage
from torchtr.io.catalog import UNNAMED, Catalog, Entry, mark_auxiliaries
from torchtr.io.nesting import arrays_in
from torchtr.io.problems import ReadError
from torchtr.sources.conventions import zarr_encoding

MARKERS = ("zarr.json", ".zarray", ".zgroup")
"""A store's directory has one of these files."""

INERT_CODECS = {
    *("blosc", "bz2", "gzip", "lz4", "lzma", "pcodec", "zfpy", "zlib", "zstd", "torchtr"),
    *("astype", "bitround", "delta", "fixedscaleoffset", "packbits", "quantize", "shuffle"),
    *("bytes", "endian", "sharding_indexed", "transpose", "base64", "cast_value", "scale_offset"),
    *("adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3"),
    *("blosc2", "jpeg", "jpeg2k", "jpegls", "jpegxl", "lerc", "lzw", "png", "webp", "zfp"),
}
"""The codecs that only turn bytes into numbers."""

_NUMERIC_TYPES = ("b1", "bool", "i", "u", "f", "c")  # how the names of both versions begin


def list_arrays(path: Path) -> Catalog:
    zarr = import_optional("zarr", "reading zarr stores")
    in_folder = getattr(zarr.storage, "LocalStore", None) or zarr.storage.DirectoryStore
    store = in_folder(path.absolute()) if path.is_dir() else zarr.storage.ZipStore(path, mode="r")
    catalog, attributes = {}, {}
    for key, documents in _array_metadata(path).items():
        kind = documents[0].get("dtype", documents[0].get("data_type"))
        if not (isinstance(kind, str) and kind.lstrip("<>|=").startswith(_NUMERIC_TYPES)):
            continue
        if unknown := {name for each in documents for name in _codecs(each)} - INERT_CODECS:
            refuse = functools.partial(_refuse, path, min(unknown))
            catalog[key] = Entry(tuple(map(int, documents[0]["shape"])), refuse)
        elif storage.is_numeric((array := zarr.open_array(store, mode="r", path=key)).dtype):
            catalog[key] = storage.encoded_entry(array.shape, functools.partial(_stored, array))
            attributes[key] = array.attrs
    return mark_auxiliaries(catalog, attributes)


def _array_metadata(path: Path) -> dict[str, list[dict[str, Any]]]:
    """For each array, what its files say: one for each version of the format that it is in."""
    with ExitStack() as stack:
        root: Any = path
        if not path.is_dir():
            root = zipfile.Path(stack.enter_context(zipfile.ZipFile(path)))

        def folder(key: str) -> Any:
            return root / key.lstrip("/") if key else root

        @functools.cache
        def described(key: str) -> list[dict[str, Any]]:
            files = (folder(key) / name for name in MARKERS)
            return [_limits.parse_json(f.read_bytes(), f.name) for f in files if f.is_file()]

        def members(key: str) -> Any:
            if any("shape" in document for document in described(key)):
                return None
            return children(key) if described(key) else ()

        def children(key: str) -> Iterator[tuple[str, str]]:
            for name in sorted(each.name for each in folder(key).iterdir() if each.is_dir()):
                if (
                    name and "\\" not in name
                ):  # zarr would take that for a slash, and look elsewhere
                    yield f"/{name}", f"{key}/{name}"

        if not described(UNNAMED):
            raise ValueError(f"it has none of {', '.join(MARKERS)}")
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


def _stored(array: Any) -> storage.Stored:
    return storage.Stored(array, functools.partial(zarr_encoding, array))
