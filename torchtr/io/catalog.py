"""The list of the arrays in a file, and the choice of one of them.

A reader does not read at once. It gives a `Catalog`, which has the shape of each array and a
function that loads it. `choose` picks the array that the user means, and `arrays_in` helps the
readers of nested formats to find theirs.
"""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torchtr import _limits
from torchtr.io.errors import ReadError

UNNAMED = ""
"""The key of the array in a format that holds only one."""

_MOST_LISTED = 30
_INDEX_TABLE = re.compile(r"(.*[/.])?(indices|coords|subs)")


Members = Callable[[Any], Iterable[tuple[str, Any]] | None]
"""For a container, each member and what it adds to the key. For an array None; else ()."""

# Links give an array a few more keys, but lists that share lists double them at each level.
_KEYS_PER_ARRAY, _SPARE_KEYS = 10, 10_000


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


class _Branch(NamedTuple):
    """An array or a container, with the number of keys and of levels below it."""

    node: Any
    children: list[tuple[str, _Branch]] | None
    keys: int
    height: int


def arrays_in(
    root: Any, members: Members, identity: Callable[[Any], Hashable] = id
) -> dict[str, Any]:
    """The arrays below `root`, by key. Groups and lists may be shared or circular."""
    walk = _TreeWalk(members, identity)
    tree = walk.branch(root, depth=1)
    if tree.keys > (most := _KEYS_PER_ARRAY * walk.arrays + _SPARE_KEYS):
        raise _limits.LimitError(
            f"shared groups or lists give its {walk.arrays:,} arrays {tree.keys:,} keys, over "
            f"the limit of {most:,}"
        )
    return {key.removeprefix("/"): array for key, array in _listed("", tree)}


class _TreeWalk:
    """Opens each container once, however many links lead to it.

    A recursive closure would be a reference cycle, and the garbage collector could then free
    h5py's objects in the middle of a call to h5py.
    """

    def __init__(self, members: Members, identity: Callable[[Any], Hashable]) -> None:
        self._members, self._identity, self.arrays = members, identity, 0
        self._known: dict[Hashable, _Branch] = {}

    def branch(self, node: Any, depth: int) -> _Branch:
        if (found := self._members(node)) is None:
            self.arrays += 1
            return _Branch(node, None, 1, 0)
        if found == ():
            return _Branch(node, [], 0, 0)
        if (name := self._identity(node)) not in self._known:
            _limits.check_depth(depth, "its content")
            self._known[name] = _Branch(node, [], 0, 0)  # what a link back to it finds
            every = [(suffix, self.branch(member, depth + 1)) for suffix, member in found]
            children = [(suffix, child) for suffix, child in every if child.keys]
            height = 1 + max((child.height for _, child in children), default=0)
            _limits.check_depth(height, "its content")
            self._known[name] = _Branch(node, children, sum(c.keys for _, c in children), height)
        return self._known[name]


def _listed(key: str, branch: _Branch) -> Iterator[tuple[str, Any]]:
    if branch.children is None:
        yield key, branch.node
    for suffix, child in branch.children or ():
        yield from _listed(key + suffix, child)
