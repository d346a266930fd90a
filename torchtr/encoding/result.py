"""`Encoded`: an encoded file in memory, which decodes the cells that are asked for.

A NumPy key is split into the slices that it touches along each mode, and a key that finishes the
job on those. The model gives their values tile by tile, and the residual's blocks correct them.
"""

from __future__ import annotations

import functools
import itertools
import math
import mmap
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchtr import _memory
from torchtr._boxes import Box, box_shape
from torchtr._files import PathLike, interpreting, replacing
from torchtr.coding.compiling import in_threads
from torchtr.encoding import blocks, file_format, lossless
from torchtr.encoding.blocks import Marks
from torchtr.encoding.file_format import Buffer, Contents
from torchtr.labels.description import Description
from torchtr.labels.interop import Exportable

if TYPE_CHECKING:  # reading needs no torch
    import torch

    from torchtr.ring.tensor_ring import TensorRing

_READ_WHOLE = 2**22  # bytes; a larger file is mapped, and its blocks are read when they are wanted
_TILE = 2**21  # cells that are decoded at a time
_KEPT_BLOCKS = 32  # of the residual, at most 64 MB, so that the next slice finds them decoded

Indices = np.ndarray | range
"""Along one mode. A range takes no memory until the result is known to fit."""


class Encoded(Exportable):
    """A tensor in few bytes, which `encode` makes and `torchtr.load` reads.

    Indexing follows NumPy, gives NumPy arrays, and decodes only what is asked for. So does
    `numpy.asarray` for the whole. Missing cells are NaN.

    Attributes
    ----------
    shape, ndim
        The data's.
    error
        ‖data − decoded‖ / ‖data‖, measured on the observed cells.
    max_abs_error
        The largest difference in any of those cells.
    has_residual
        Whether a correction for each cell is stored beside the ring.
    labels, description
        As in a `TensorRing`.
    """

    def __init__(
        self,
        contents: Contents,
        device: torch.device | str = "cpu",
        name: PathLike = "the encoded data",
    ) -> None:
        self._device, self._name = device, name
        self._hold(contents)
        self.shape, self.description = contents.description.shape, contents.description
        self.ndim, self.has_residual = len(self.shape), contents.residual is not None
        self.error, self.max_abs_error = contents.error, contents.max_abs_error
        with np.errstate(over="ignore", invalid="ignore"):
            self._model = contents.model.expanded if contents.model else None
        if self._model and not math.isfinite(self._model.largest_sum()):
            raise ValueError("its model overflows")

    @classmethod
    def from_bytes(cls, stream: bytes, *, device: torch.device | str = "cpu") -> Encoded:
        """The inverse of `to_bytes`. Anything else raises `ValueError`.

        Parameters
        ----------
        stream
            Bytes, or any other buffer.
        device
            Where `ring` is put.

        Returns
        -------
        Encoded
        """
        return opened(bytes(memoryview(stream)), "the encoded data", device)

    def to_bytes(self) -> bytes:
        """What `save` writes.

        Returns
        -------
        bytes
        """
        return file_format.to_bytes(self._described())

    def save(self, path: PathLike) -> None:
        """Write a file, atomically, that `torchtr.load` reads.

        Parameters
        ----------
        path
            Any name; ``.tr`` is usual.
        """
        with replacing(path) as scratch:
            scratch.write_bytes(self.to_bytes())
            self._unmap(path)

    @property
    def nbytes(self) -> int:
        """The size of the file."""
        return file_format.size_of(self._described())

    @property
    def label_bytes(self) -> int:
        """How much of that is names, coordinates and attributes. ``labels=False`` saves it."""
        own = self._contents.description
        bare = Description(own.shape, own.dtype, missing=own.missing)
        return self.nbytes - file_format.size_of(self._contents._replace(description=bare))

    @property
    def dtype(self) -> np.dtype:
        """The data's; but a float for bfloat16, and for integers with missing cells."""
        dtype = self._contents.range.array_dtype
        needs_nan = self._contents.description.missing and dtype.kind not in "fc"
        return np.promote_types(dtype, np.float32) if needs_nan else dtype

    @functools.cached_property
    def ring(self) -> TensorRing:
        """The rounded ring, in floating point. It lacks the residual, if there is one, and where
        the residual alone was smallest it is constant. `max_pointwise_error` gives none."""
        from torchtr.encoding.ring_model import ring_of

        if self._contents.logarithms:
            raise ValueError(
                "with max_pointwise_error the model is of the logarithms, so there is no ring of "
                "the data; index the data instead"
            )
        return ring_of(self._model, self._contents.range, self.description, self._device)

    def __getitem__(self, key: Any) -> Any:
        wanted, rest = _split(key, self.shape)
        return self._gathered(wanted, marks_missing=True)[rest]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("encoded data must be decoded, so it cannot be had without a copy")
        return np.asarray(self[...], dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return opened, (self.to_bytes(), "the encoded data", str(self._device))

    def __repr__(self) -> str:
        labels = f"label_bytes={size}, " if (size := self.label_bytes) else ""
        return (
            f"Encoded(shape={self.shape}, dtype={self.dtype}, nbytes={self.nbytes}, {labels}"
            f"error={self.error:.4g}, max_abs_error={self.max_abs_error:.4g})"
        )

    def _hold(self, contents: Contents) -> None:
        self._contents = contents
        read = functools.partial(_read_block, contents, self._name)
        self._read_block = functools.lru_cache(_KEPT_BLOCKS)(read)

    def _unmap(self, path: PathLike) -> None:
        """If this file is the mapped one, copy it to memory: Windows could not replace it."""
        old = self._contents
        is_own = os.path.realpath(path) == os.path.realpath(self._name)
        if is_own and old.tables and isinstance(mapped := old.tables[0].streams, mmap.mmap):
            copy = mapped[:]
            residual, marks = (it and it._replace(streams=copy) for it in (old.residual, old.marks))
            self._hold(old._replace(residual=residual, marks=marks))
            mapped.close()

    def _repacking_note(self, step: float) -> str | None:
        # Cells that were packed before, and are within half a step, go back to their places.
        if self._contents.has_room_for_packing or self.max_abs_error < step / 2:
            return None
        return (
            f"rounding to the stored type adds up to {step / 2:.3g} to each cell's error, so the "
            "bound may not hold; leave out stored_type to keep it"
        )

    def _described(self) -> Contents:
        own = self._contents.description  # the residual cannot be read with other missing cells
        description = replace(self.description, dtype=own.dtype, missing=own.missing)
        return self._contents._replace(description=description)

    def _block(self, box: Box) -> np.ndarray:
        return self._gathered([range(it.start, it.stop) for it in box], marks_missing=False)

    def _gathered(self, rising: Sequence[Indices], *, marks_missing: bool) -> np.ndarray:
        """The cells at every combination of some rising indices."""
        bounds, tables = self._contents.range, self._contents.tables
        missing = self._contents.description.missing if marks_missing else None
        shape, dtype = tuple(map(len, rising)), self.dtype if missing else bounds.array_dtype
        what, mend = f"decoding the shape {shape}", "index a smaller part"
        _memory.require(math.prod(shape) * dtype.itemsize, "cpu", what, mend)
        result = np.empty(shape, dtype)
        if not result.size:
            return result
        wanted = [
            np.arange(it.start, it.stop, it.step, dtype=np.int64) if isinstance(it, range) else it
            for it in rising
        ]
        # Tiles are of about equal size in the result, and do not cut a block of the residual.
        sides = tables[0].sides if tables else (1,) * self.ndim
        numbers = [
            np.unique(it // side, return_inverse=True)[1]
            for it, side in zip(wanted, sides, strict=True)
        ]
        counts = [int(each[-1]) + 1 for each in numbers]
        tile = box_shape(counts, max(1, _TILE * math.prod(counts) // result.size))
        _memory.keep_freed_pages()
        for place in itertools.product(*map(_runs, numbers, tile)):
            index = [indices[run] for indices, run in zip(wanted, place, strict=True)]
            self._decode_tile(index, result[place])
            if missing:
                box = tuple(slice(int(it[0]), int(it[-1]) + 1) for it in index)
                gaps = np.broadcast_to(missing.within(box), [it.stop - it.start for it in box])
                np.copyto(result[place], np.nan, where=_picked(gaps, (it - it[0] for it in index)))
        return result

    def _decode_tile(self, index: list[np.ndarray], out: np.ndarray) -> None:
        contents = self._contents
        predicted = self._model.values(list(map(_as_slice, index))) if self._model else None
        if not contents.tables:
            out[...] = _cells(contents, predicted, None, None)
            return
        sides = contents.tables[0].sides

        def decode_block(place: tuple[slice, ...]) -> None:
            own = [indices[run] for indices, run in zip(index, place, strict=True)]
            numbers, within = zip(*map(np.divmod, own, sides), strict=True)
            stored, marks = self._read_block(tuple(int(it[0]) for it in numbers))
            if stored is not None:
                stored = _picked(stored, within, first_axis=1)
            if contents.is_bits:
                out[place] = 0 if stored is None else stored[0]
                return
            marks = marks and Marks(*(_picked(each, within) for each in marks))
            part = None if predicted is None else predicted[place]
            out[place] = _cells(contents, part, stored, marks)
            if marks:
                np.copyto(out[place], marks.values, where=marks.is_exact)

        in_threads(decode_block, itertools.product(*map(_runs, index, sides)))


def _cells(
    contents: Contents,
    predicted: np.ndarray | None,
    multiples: np.ndarray | None,
    marks: Marks | None,
) -> np.ndarray:
    bounds, step = contents.range, contents.residual.step if contents.residual else 0
    values = contents.model_range.summed(predicted, step, multiples)
    if contents.logarithms:
        with np.errstate(over="ignore"):  # an infinity is clipped like any other value
            values = contents.logarithms.magnitudes(values, np)
        if marks:
            values = np.where(marks.is_negated, -values, values)
        values = values.clip(bounds.low, bounds.high)
    return bounds.cast(values)


def opened(stream: Buffer, name: PathLike, device: torch.device | str) -> Encoded:
    file_format.check(stream, name)
    with interpreting(name):
        return Encoded(file_format.from_bytes(stream), device, name)


def opened_file(path: PathLike, device: torch.device | str) -> Encoded:
    with open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size <= _READ_WHOLE:
            return opened(file.read(), path, device)
        return opened(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), path, device)


def _read_block(
    contents: Contents, name: PathLike, block: tuple[int, ...]
) -> tuple[np.ndarray | None, Marks | None]:
    """The whole numbers of a block, or its cells, after an axis for the parts; and its marks."""
    description, bounds, number, box = contents.description, contents.range, 0, []
    for place, side, size in zip(block, contents.tables[0].sides, description.shape, strict=True):
        number = number * -(-size // side) + place
        box.append(slice(place * side, min((place + 1) * side, size)))
    shape, marks = tuple(part.stop - part.start for part in box), None
    with interpreting(name):
        is_coded = blocks.present_cells(description.missing, tuple(box))
        if contents.marks and (stream := contents.marks.blocks(number, number + 1)):
            marks = Marks.read(stream, shape, is_coded, bounds.array_dtype)
            is_coded = lossless.without(is_coded, marks.is_exact)
        if not (contents.residual and (stream := contents.residual.blocks(number, number + 1))):
            return None, marks
        if contents.is_bits:
            return blocks.read_bits(stream, shape, is_coded, bounds.array_dtype)[None], None
        count = 2 if bounds.is_complex else 1
        return blocks.read_multiples(stream, shape, is_coded, count, contents.version), marks


def _runs(indices: np.ndarray, side: int) -> list[slice]:
    """The runs of rising indices that share a tile."""
    cuts = [0, *(np.flatnonzero(np.diff(indices // side)) + 1).tolist(), len(indices)]
    return list(itertools.starmap(slice, itertools.pairwise(cuts)))


def _as_slice(indices: np.ndarray) -> slice | np.ndarray:
    first, last = int(indices[0]), int(indices[-1])
    return slice(first, last + 1) if last - first + 1 == len(indices) else indices


def _picked(array: np.ndarray, index: Any, first_axis: int = 0) -> np.ndarray:
    for axis, indices in enumerate(index, first_axis):
        array = array[(slice(None),) * axis + (_as_slice(indices),)]
    return array


def _split(key: Any, shape: tuple[int, ...]) -> tuple[list[Indices], tuple[Any, ...]]:
    """The slices of each mode that a key touches, and the key that finishes the job on those."""
    items = list(map(_converted, key if isinstance(key, tuple) else (key,)))
    spare = len(shape) - sum(map(_modes_taken, items))
    if spare < 0 or sum(item is Ellipsis for item in items) > 1:
        raise IndexError(f"too many indices for data of order {len(shape)}")
    wanted: list[Indices] = []
    rest: list[Any] = []
    for item in items:
        sizes = shape[len(wanted) :][: spare if item is Ellipsis else _modes_taken(item)]
        if item is Ellipsis or not sizes:
            wanted += map(range, sizes)
            rest.append(item)
        elif isinstance(item, slice):
            span = range(sizes[0])[item]
            wanted.append(span if span.step > 0 else span[::-1])
            rest.append(slice(None, None, 1 if span.step > 0 else -1))
        else:
            if item.dtype == bool and item.shape != sizes:
                raise IndexError(f"a mask of shape {item.shape} cannot index modes of {sizes}")
            for index, size in zip(
                item.nonzero() if item.dtype == bool else [item], sizes, strict=True
            ):
                if len(outside := index[(index < -size) | (index >= size)]):
                    raise IndexError(
                        f"index {outside[0]} is out of range for mode {len(wanted)} of size {size}"
                    )
                unique, places = np.unique(index % size, return_inverse=True)
                wanted.append(unique)
                rest.append(places.reshape(index.shape)[()])
    return [*wanted, *map(range, shape[len(wanted) :])], tuple(rest)


def _converted(item: Any) -> Any:
    if item is None or item is Ellipsis or isinstance(item, slice):
        return item
    array = np.asarray(item.cpu() if hasattr(item, "cpu") else item)
    if array.size and array.dtype.kind not in "biu":
        raise IndexError(f"indices must be integers, slices or boolean masks, not {item!r}")
    return array if array.dtype == bool else array.astype(np.int64)


def _modes_taken(item: Any) -> int:
    if item is None or item is Ellipsis:
        return 0
    return item.ndim if isinstance(item, np.ndarray) and item.dtype == bool else 1
