"""The sketches that `decompose` knows by name: those in this package that set `_method`."""

from __future__ import annotations

import functools
import importlib
import pkgutil
from pathlib import Path

from torchtr.sketches.base import Sketch


@functools.cache
def named_sketches() -> dict[str, type[Sketch]]:
    files = pkgutil.iter_modules([str(Path(__file__).parent)])
    modules = (importlib.import_module(f"{__package__}.{file.name}") for file in files)
    return {
        vars(item)["_method"]: item
        for module in modules
        for item in vars(module).values()
        # Under Python 3.10 an alias such as list[int] passes for a class, and breaks issubclass.
        if isinstance(item, type) and Sketch in item.__mro__ and vars(item).get("_method")
    }
