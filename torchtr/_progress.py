"""Progress bars that suit a terminal or a notebook."""

from __future__ import annotations

import importlib
import sys
from typing import Any

from torchtr._extras import is_installed


def is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def progress_bar(*iterable: Any, **options: Any) -> Any:
    # `tqdm.auto` warns in a notebook without widgets, where a text bar will do.
    module = importlib.import_module("tqdm.auto" if is_installed("ipywidgets") else "tqdm")
    return module.tqdm(*iterable, **options)
