"""The other files that an HDF5 dataset takes its numbers from."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchtr import _limits
from torchtr.io.problems import warn

_ABSENT = "which is absent; that part is read as the fill"


def warn_of_other_files(path: Path, dataset: Any) -> None:
    """A download could have any local file read as its data, and passed on in the result."""
    folders = (path.parent.resolve(), path.resolve().parent)
    for file in sorted({each.resolve() for each in _files(path, dataset, [], set())}):
        if not any(map(file.is_relative_to, folders)):
            warn(f"{path} takes data from {file}, which is outside its folder")


def _files(path: Path, dataset: Any, chain: list[Any], seen: set[Any]) -> Iterator[Path]:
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
        # These are the places in which HDF5 looks, in its order.
        given = Path(file_name)
        short = Path(given.name) if given.is_absolute() else given
        prefixed = [_prefix("HDF5_VDS_PREFIX", home) / short] * ("HDF5_VDS_PREFIX" in os.environ)
        places = [*[given] * given.is_absolute(), *prefixed, home.parent / short, short]
        found = home if file_name == "." else next(filter(Path.is_file, places), None)
        if "%" in file_name:  # a pattern of names
            yield home.parent / given
        elif found is not None:
            with type(dataset.file)(found, "r") as file:
                if hasattr(source := file.get(key), "is_virtual"):
                    yield from _files(path, source, [*chain, name], seen)
                elif "%" not in key:
                    warn(f"{path} takes data from {key} in {found}, {_ABSENT}")
        elif not prefixed:
            warn(f"{path} takes data from {file_name}, {_ABSENT}")


def _prefix(variable: str, home: Path) -> Path:
    return Path(os.environ.get(variable, "").replace("${ORIGIN}", f"{home.parent}{os.sep}"))
