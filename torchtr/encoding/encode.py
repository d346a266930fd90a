"""`encode`: check the bound, survey the data, and hand it to the search for that kind of bound."""

from __future__ import annotations

from typing import Any

import torch

from torchtr import _memory, _random
from torchtr._linalg import full_precision
from torchtr._progress import is_interactive, progress_bar
from torchtr.encoding.request import check_effort, the_bound
from torchtr.encoding.result import Encoded
from torchtr.encoding.search import FileSearch
from torchtr.encoding.target import Target
from torchtr.encoding.trials import FileTrial
from torchtr.sources.inputs import recognise
from torchtr.sources.opening import Placement


def encode(
    data: Any,
    *,
    max_error: float | None = None,
    max_abs_error: float | None = None,
    max_bytes: float | None = None,
    effort: str = "balanced",
    mask: Any = None,
    seed: _random.Seed = None,
    device: torch.device | str | None = None,
    memory_limit: float | None = None,
    progress: bool | None = None,
) -> Encoded:
    """Store a tensor in the fewest bytes for an error, or with the least error for a size.

    Parameters
    ----------
    data
        What `decompose` takes, except shards. Its labels, dtype and missing cells are kept, and NaN
        counts as missing. It is never modified.
    max_error
        The most that ‖data − decoded‖ / ‖data‖ may be.
    max_abs_error
        In place of that, the most that any cell may differ, once it is back in the data's dtype.
        For integers, 0 is lossless.
    max_bytes
        In place of those, the most that the file may take.
    effort
        ``"fast"``, ``"balanced"`` or ``"best"``. A higher one takes longer, for a smaller file.
    mask
        A boolean array, True where the data is observed; or ``"stored"`` for sparse data.
    seed
        An int or a `torch.Generator`. Without one, `torch.manual_seed` governs.
    device
        Where the passes over the data are made, by default on its own device. A model's own numbers
        are rounded on the host, and all coding is done there.
    memory_limit
        Bytes of working memory besides the result, by default half of what is free. Work on a
        small model may take a few hundred megabytes whatever the limit.
    progress
        Whether to show a bar. By default one appears in a terminal or notebook after two seconds.

    Returns
    -------
    Encoded
        Its errors are measured on the cells as they are read back.

    Raises
    ------
    ValueError
        If the bound cannot be met, or the data holds an infinity.

    Examples
    --------
    >>> import numpy as np
    >>> import torchtr
    >>> x, y, z = np.ogrid[0:1:50j, 0:1:60j, 0:1:70j]
    >>> data = np.sin(5 * x * y + 3 * z).astype("float32")
    >>> small = torchtr.encode(data, max_abs_error=0.01, seed=0)
    >>> small.nbytes < data.nbytes / 100
    True
    >>> bool(np.abs(np.asarray(small) - data).max() <= 0.01)
    True
    """
    name, limit = the_bound(max_error=max_error, max_abs_error=max_abs_error, max_bytes=max_bytes)
    check_effort(effort)
    seed = _random.resolve_seed(seed)
    _memory.keep_freed_pages()
    is_shown = is_interactive() if progress is None else progress
    bar = progress_bar(
        desc="encode", unit=" steps", delay=0 if progress else 2, disable=not is_shown
    )

    def report(stage: str) -> None:
        bar.set_postfix_str(stage, refresh=False)
        bar.update()
        if target.is_streamed:
            _memory.return_freed_pages()

    with bar, torch.inference_mode(False), full_precision():
        is_by_cell = name == "max_abs_error" or not limit
        placement = Placement(device, None, memory_limit)
        wants_model = not (is_by_cell and effort == "fast") or name == "max_bytes"
        target = Target(recognise(data, mask), placement, wants_model=wants_model)
        search = FileSearch(target, effort, seed, report)
        if not is_by_cell:
            target.warn_of_fills()
        if name == "max_bytes":
            best = search.by_size(int(limit))
        elif target.range.low == target.range.high:
            best = FileTrial(target, None)
        else:
            best = search.by_cell(limit) if is_by_cell else search.by_error(limit)
        return Encoded(best.contents(), target.ring_device)
