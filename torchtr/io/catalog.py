"""The list of arrays in a file, and the choice of one of them."""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torchtr.io.problems import ReadError

UNNAMED = ""
"""The key of the array in a format that holds only one."""

_MOST_LISTED = 30
_INDEX_TABLE = re.compile(r"(.*[/.])?(indices|coords|subs)")


class Entry(NamedTuple):
    """A numeric array in a file, not read yet."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    load_stored: Callable[[], Any] | None = None
    """Gives the numbers as stored, in a format where they may stand for others."""
    is_auxiliary: bool = False
    """Whether it only describes another array, as a grid's latitudes do."""


Catalog = dict[str, Entry]


def join_keys(parent: str, child: object) -> str:
    return f"{parent}/{child}" if parent else str(child)


def mark_auxiliaries(catalog: Catalog, attributes: Mapping[str, Mapping[str, Any]]) -> Catalog:
    """Mark the arrays that others name, in netCDF's way, as their coordinates or bounds."""
    named = {
        join_keys(key.rpartition("/")[0], name)
        for key, owned in attributes.items()
        for attribute in ("coordinates", "bounds", "climatology")
        for name in _text(owned.get(attribute)).split()
    }
    return {key: entry._replace(is_auxiliary=key in named) for key, entry in catalog.items()}


def _text(value: Any) -> str:
    text = value.decode(errors="replace") if isinstance(value, bytes) else value
    return text if isinstance(text, str) else ""


def default_key(catalog: Catalog) -> str | None:
    """The key of the only tensor, or None if the user has to choose."""
    if len(catalog) == 1:
        return next(iter(catalog))
    tensors = [key for key, entry in catalog.items() if _is_tensor(entry)]
    # A matrix in compressed rows is three vectors, and may well be the data, as in AnnData.
    if any(key.endswith("/indptr") for key in catalog):
        return None
    # Beside its values, a table of coordinates is the only matrix, yet it is not the data.
    if len(tensors) == 1 and not _is_index_table(tensors[0], catalog[tensors[0]]):
        return tensors[0]
    return None


def choose(path: Path, catalog: Catalog, key: str | None) -> str:
    """The catalog's spelling of `key`, or else the key of the only tensor."""
    if key is None:
        key = default_key(catalog)
        if key is None:
            raise ReadError(
                f"{path} holds {len(catalog)} arrays; choose one with key=: {_listing(catalog)}"
            )
    for spelling in (key, key.strip("/")):
        if spelling in catalog:
            return spelling
    if list(catalog) == [UNNAMED]:
        raise ReadError(f"{path} holds one array, which has no name; leave out key=")
    close = difflib.get_close_matches(key, catalog, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    raise ReadError(f"{path} has no numeric array {key!r}{hint}; it holds {_listing(catalog)}")


def _is_tensor(entry: Entry) -> bool:
    """False for scalars, vectors and empty arrays, which MATLAB stores as matrices."""
    if entry.is_auxiliary:
        return False
    return 0 not in entry.shape and sum(size > 1 for size in entry.shape) >= 2


def _is_index_table(key: str, entry: Entry) -> bool:
    return len(entry.shape) == 2 and _INDEX_TABLE.fullmatch(key) is not None


def _listing(catalog: Catalog) -> str:
    keys = sorted(catalog, key=lambda key: not _is_tensor(catalog[key]))
    listed = ", ".join(f"{key!r} {catalog[key].shape}" for key in keys[:_MOST_LISTED])
    unlisted = len(keys) - _MOST_LISTED
    return f"{listed} and {unlisted} more, which `torchtr info` lists" if unlisted > 0 else listed
