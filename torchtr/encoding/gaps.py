"""Missing cells: noting where they are, and giving them values that cost few bits."""

from __future__ import annotations

import math

import numpy as np

from torchtr import _memory
from torchtr.sources.kernels.boxes import Box
from torchtr.sources.labelled.missing_cells import MissingCells

_MASK_COPIES = 4  # that `MissingCells.from_array` makes


class GapRecord:
    """Collects the missing cells of a pass. A mode takes no room until they differ along it."""

    def __init__(self, shape: tuple[int, ...], memory_limit: int) -> None:
        self._shape, self._limit = shape, memory_limit
        self._marks = np.zeros((1,) * len(shape), bool)

    def note(self, box: Box, missing: np.ndarray | None) -> None:
        marks = np.zeros((1,) * len(box), bool) if missing is None else _collapsed(missing)
        self._widen([mode for mode, size in enumerate(marks.shape) if size > 1])
        # Along these modes an earlier box stands for this one.
        flat = [n for n, part in enumerate(box) if part.start and self._marks.shape[n] == 1]
        if flat and (self._within(box) != marks).any():
            self._widen(flat)
        self._within(box)[...] = marks

    def cells(self) -> MissingCells | None:
        return MissingCells.from_array(self._marks)

    def _within(self, box: Box) -> np.ndarray:
        sizes = self._marks.shape
        return self._marks[tuple(it if sizes[n] > 1 else slice(1) for n, it in enumerate(box))]

    def _widen(self, modes: list[int]) -> None:
        shape = tuple(self._shape[n] if n in modes else s for n, s in enumerate(self._marks.shape))
        if shape == self._marks.shape:
            return
        if (size := _MASK_COPIES * math.prod(shape)) > self._limit:
            raise _memory.TooLargeError(
                f"noting which cells are missing would need {_memory.format_bytes(size)}; raise "
                f"memory_limit, now {_memory.format_bytes(self._limit)}, or encode chunk by chunk "
                "with the zarr codec"
            )
        self._marks = np.broadcast_to(self._marks, shape).copy()


def fill_smoothly(values: np.ndarray, missing: np.ndarray, mean: complex) -> None:
    """Replace the zeros in the missing cells by the pull-push method (Gortler and others, 1996).

    Only modes along which the mask changes are averaged over. So under a land mask every time step
    is filled by the same linear map, which adds nothing to the rank in time.
    """
    counts = (~_collapsed(missing)).astype(np.float32)
    np.copyto(values, _coarser(values, counts) if counts.any() else mean, where=missing)


def _coarser(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The means over pairs along each mode, interpolated; or over more, where a pair is empty."""
    sizes = {mode: size for mode, size in enumerate(counts.shape) if size > 1}
    for mode in sizes:
        sums, counts = _paired(sums, mode), _paired(counts, mode)
    means = sums / np.maximum(counts, 1)
    if not counts.all():
        np.copyto(means, _coarser(sums, counts), where=counts == 0)
    for mode, size in reversed(sizes.items()):
        index = np.arange(size)
        other = (index // 2 + 2 * (index % 2) - 1).clip(0, means.shape[mode] - 1)
        means = (0.75 * means).take(index // 2, mode) + (0.25 * means).take(other, mode)
    return means


def _paired(array: np.ndarray, mode: int) -> np.ndarray:
    before = (slice(None),) * mode
    sums = array[(*before, slice(0, None, 2))].copy()
    sums[(*before, slice(array.shape[mode] // 2))] += array[(*before, slice(1, None, 2))]
    return sums


def _collapsed(marks: np.ndarray) -> np.ndarray:
    """With size 1 along the modes where nothing changes."""
    for mode in range(marks.ndim):
        if (marks == (first := marks[(slice(None),) * mode + (slice(1),)])).all():
            marks = first
    return marks
