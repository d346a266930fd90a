"""Finding the arrays in nested groups, structs and lists, which may be shared or circular."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

from torchtr import _limits

Members = Callable[[Any], Iterable[tuple[str, Any]] | None]
"""For a container, each member and what it adds to the key. For an array None; else ()."""

# Links give an array a few more keys, but lists that share lists double them at each level.
_KEYS_PER_ARRAY, _SPARE_KEYS = 10, 10_000


class _Branch(NamedTuple):
    node: Any
    children: list[tuple[str, _Branch]] | None
    keys: int
    height: int


def arrays_in(
    root: Any, members: Members, identity: Callable[[Any], Hashable] = id
) -> dict[str, Any]:
    """The arrays below `root`, by key. Each container is opened once, however it is linked."""
    survey = _Survey(members, identity)
    tree = survey.branch(root, depth=1)
    if tree.keys > (most := _KEYS_PER_ARRAY * survey.arrays + _SPARE_KEYS):
        raise _limits.LimitError(
            f"shared groups or lists give its {survey.arrays:,} arrays {tree.keys:,} keys, over "
            f"the limit of {most:,}"
        )
    return {key.removeprefix("/"): array for key, array in _listed("", tree)}


class _Survey:
    # Not a closure, whose cycle would leave h5py's objects to be collected within its own calls.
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
