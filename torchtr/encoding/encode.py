"""`encode`: check the bound, survey the data, and hand it to the search for that kind of bound.

Each bound becomes one of three: on the bytes, on the norm of the error, or on every value. What no
step is fine enough for is stored bit for bit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from torchtr import _memory, _random
from torchtr._checks import check_flag
from torchtr._linalg import full_precision
from torchtr._progress import is_interactive, progress_bar
from torchtr.encoding.cells import Range
from torchtr.encoding.exact import Exactness
from torchtr.encoding.file_format import Contents
from torchtr.encoding.ranges import fences, share_of_range
from torchtr.encoding.request import Request
from torchtr.encoding.residuals import bits_of, marks_of
from torchtr.encoding.result import Encoded
from torchtr.encoding.search import FileSearch
from torchtr.encoding.target import EXACT_INTEGERS, Target, check_dtype
from torchtr.encoding.trials import FileTrial
from torchtr.labels.description import Description, dtype_name
from torchtr.sources.inputs import Given, recognise
from torchtr.sources.opening import Placement

_ON_NORM = ("max_error", "max_rmse", "max_bytes")
_IN_UNITS = ("max_abs_error", "max_rmse")
# A lattice bounds each cell, which implies these.
_ON_LATTICE = {"max_error": "max_pointwise_error", "max_rmse": "max_abs_error"}
_OUTLIER_BYTES = 1000, 1 / 64  # in all, or for each cell; outliers that take more are plain data


def encode(
    data: Any,
    *,
    max_error: float | None = None,
    max_abs_error: float | None = None,
    max_pointwise_error: float | None = None,
    max_range_error: float | None = None,
    max_rmse: float | None = None,
    max_bytes: float | None = None,
    keep: Sequence[float] = (),
    effort: str = "balanced",
    rewritable: bool = False,
    labels: bool = True,
    mask: Any = None,
    seed: _random.Seed = None,
    device: torch.device | str | None = None,
    memory_limit: float | None = None,
    progress: bool | None = None,
) -> Encoded:
    """Store a tensor in the fewest bytes for an error, or with the least error for a size.

    Give one of the six bounds. An error of 0 is lossless. No decoded value leaves the data's range.

    Parameters
    ----------
    data
        What `decompose` takes, except shards. Its labels, dtype and missing cells are kept, and NaN
        counts as missing. Infinities are kept exactly. It is never modified.
    max_error
        The most that ‖data − decoded‖ / ‖data‖ may be.
    max_abs_error
        The most that any cell may differ, once it is back in the data's dtype.
    max_pointwise_error
        The same as a share of each cell's own magnitude. Zeros and signs are kept.
    max_range_error
        The same as a share of the range of the observed cells.
    max_rmse
        The most that the root mean square error may be, in the data's units.
    max_bytes
        The most that the file may take.
    keep
        Values that come back exactly, and that no other cell takes.
    effort
        ``"fast"``, ``"balanced"`` or ``"best"``. A higher one takes longer, for a smaller file.
    rewritable
        Round the cells to a fixed lattice, so that the bound still holds if what was decoded is
        encoded again in the same way. There is then no model, and the file is larger.
    labels
        Whether to store the names, coordinates and attributes.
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
        If `max_bytes` is too few; or if integers of 2⁵³ or more have missing cells, or a bound that
        is not on each cell.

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
    request = Request.checked(
        keep, effort, rewritable, max_error=max_error, max_abs_error=max_abs_error,
        max_bytes=max_bytes, max_pointwise_error=max_pointwise_error,
        max_range_error=max_range_error, max_rmse=max_rmse,
    )  # fmt: skip
    if request.rewritable:
        request = request._replace(bound=_ON_LATTICE.get(request.bound, request.bound))
    if not request.limit and request.bound != "max_bytes":
        request = request._replace(bound="max_abs_error")
    has_labels = check_flag(labels, "labels")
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
        given = recognise(data, mask)
        if not has_labels:
            given = replace(given, description=Description(given.description.shape))
        target = _surveyed(given, Placement(device, None, memory_limit), request)
        search = FileSearch(target, effort, seed, report)
        return Encoded(_contents(target, search, request), target.ring_device)


def _surveyed(given: Given, placement: Placement, request: Request) -> Target:
    """The data is surveyed a second time if the first shows outliers."""
    is_plain = request.rewritable or (request.effort == "fast" and request.bound not in _ON_NORM)

    def surveyed(exactness: Exactness) -> Target:
        target = Target(given, placement, exactness, wants_model=not is_plain)
        target.marks = marks_of(target) if target.needs_marks else None
        return target

    array = given.whole("encoded")
    check_dtype(array.dtype)
    target = surveyed(Exactness.of(request, dtype_name(array.dtype)))
    # Outliers have their share of a relative error, and would hide a lattice from a codec.
    if request.bound == "max_range_error" or (
        request.bound in _IN_UNITS and not request.rewritable
    ):
        limit = request.limit if request.bound in _IN_UNITS else 0
        if found := fences(target.sample.numbers(), target.range, limit):
            apart = surveyed(target.exactness._replace(fences=found))
            before, after = (it.marks.nbytes if it.marks else 0 for it in (target, apart))
            if after - before <= max(_OUTLIER_BYTES[0], _OUTLIER_BYTES[1] * target.cells):
                return apart
    return target


def _contents(target: Target, search: FileSearch, request: Request) -> Contents:
    bound, limit, bounds = request.bound, request.limit, target.data_range
    if bound in (*_ON_NORM, "max_range_error"):
        target.warn_of_fills()
    if target.is_beyond_doubles:
        if bound in _ON_NORM or target.description.missing:
            raise ValueError(
                "integers of 2**53 or more can be encoded only with a bound on each cell, and with "
                "no missing cells, which are read back as floats; convert them to float64"
            )
        return _bit_for_bit(target, search)
    if bound == "max_bytes":
        return search.by_size(int(limit)).contents()
    if bounds.low == bounds.high and not target.logarithms:
        return FileTrial(target, None).contents()
    if bound == "max_rmse":
        limit = min(1, limit / _root_mean_square(target))
    if bound in _ON_NORM:
        trial = search.by_error(limit)
    elif bound == "max_pointwise_error":
        trial = _by_share(target, search, request)
    else:
        return _by_cell(target, search, request) or _bit_for_bit(target, search)
    return trial.contents() if trial else _bit_for_bit(target, search)


def _by_cell(target: Target, search: FileSearch, request: Request) -> Contents | None:
    limit, bounds = request.limit, target.data_range
    if request.bound == "max_range_error":
        limit = share_of_range(limit, bounds, is_rewritable=request.rewritable)
    step = 0 if request.rewritable else _packing_step(target.description)
    if step and limit:
        # Packing moves a cell to a whole number of steps from where it was.
        slack = 2 * math.ldexp(bounds.resolution, bounds.exponent)
        steps = math.floor(min(max(0, limit - slack) / step, EXACT_INTEGERS))
        limit = min(limit, max((steps + 0.5) * step - slack, step / 4))
    if request.rewritable:
        trial = search.on_lattice(limit)
    else:
        detour = max((abs(value - other) for value, other in bounds.avoided), default=0)
        trial = search.by_cell(max(0, limit - detour))
    if not (trial and trial.errors[1] <= limit):
        return None
    return trial.contents()._replace(has_room_for_packing=bool(step))


def _by_share(target: Target, search: FileSearch, request: Request) -> FileTrial | None:
    if not target.logarithms:
        return None
    limit = target.exactness.logarithmic_limit(target.dtype == torch.float32)
    if target.range.low == target.range.high:
        trial: FileTrial | None = FileTrial(target, None)
    else:
        trial = search.on_lattice(limit) if request.rewritable else search.by_cell(limit)
    return trial if trial and trial.largest_share <= request.limit else None


def _bit_for_bit(target: Target, search: FileSearch) -> Contents:
    dtype, low, high, *_ = target.data_range
    if target.is_beyond_doubles:  # no cell is clipped to this range, but a reader checks it
        low, high = (min(max(end, -EXACT_INTEGERS), EXACT_INTEGERS) for end in (low, high))
    cells = bits_of(target, search.modellings)
    return Contents(target.description, Range(dtype, low, high), 0, 0, None, cells, is_bits=True)


def _root_mean_square(target: Target) -> float:
    return math.ldexp(math.sqrt(target.energy / target.coded_count), target.range.exponent)


def _packing_step(description: Description) -> float:
    """Between the values that the data's file could hold, if it packed them into integers."""
    packing = (*description.variables, description.quantity)[0].packing
    is_packed = "int" in packing.get("dtype", "") and "float" in str(description.dtype)
    step = abs(float(packing.get("scale_factor", 1))) if is_packed else 0
    return step if math.isfinite(step) else 0
