"""`Encoded`: an encoded file in memory, which decodes the cells that are asked for.

A NumPy key is split into the slices that it touches along each mode, and a key that finishes the
job on those. The model gives their values tile by tile, and the residual's blocks correct them.
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchtr import _memory
from torchtr._arrays import as_tensor, check_precision, compute_dtype
from torchtr._boxes import Box, box_shape
from torchtr._files import PathLike, interpreting, replacing
from torchtr.encoding import cells, file_format
from torchtr.encoding.file_format import Contents, Residual
from torchtr.encoding.model import RingValues
from torchtr.labels.interop import Exportable
from torchtr.ring.factored import FactoredRing
from torchtr.ring.tensor_ring import TensorRing

_TILE = 2**21  # cells that are decoded at a time
_KEPT_BLOCKS = 32  # of the residual, at most 64 MB, so that the next slice finds them decoded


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

    def __init__(self, contents: Contents, device: torch.device | str = "cpu") -> None:
        self._contents, self._device = contents, torch.device(device)
        self.shape, self.description = contents.description.shape, contents.description
        self.ndim, self.has_residual = len(self.shape), contents.residual is not None
        self.error, self.max_abs_error = contents.error, contents.max_abs_error
        self._model = contents.model.expanded() if contents.model else None
        if self._model and not math.isfinite(self._model.largest_sum()):
            raise ValueError("its model overflows")
        self._residual = functools.lru_cache(_KEPT_BLOCKS)(functools.partial(_residual, contents))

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
        own = self._contents.description  # the residual cannot be read with other missing cells
        description = replace(self.description, dtype=own.dtype, missing=own.missing)
        return file_format.to_bytes(self._contents._replace(description=description))

    def save(self, path: PathLike) -> None:
        """Write a file, atomically, that `torchtr.load` reads.

        Parameters
        ----------
        path
            Any name; ``.tr`` is usual.
        """
        with replacing(path) as scratch:
            scratch.write_bytes(self.to_bytes())

    @property
    def nbytes(self) -> int:
        """The size of the file."""
        return len(self.to_bytes())

    @property
    def dtype(self) -> np.dtype:
        """The data's; but a float for bfloat16, and for integers with missing cells."""
        dtype = self._contents.range.array_dtype
        needs_nan = self._contents.description.missing and dtype.kind not in "fc"
        return np.promote_types(dtype, np.float32) if needs_nan else dtype

    @functools.cached_property
    def ring(self) -> TensorRing:
        """The rounded ring, in floating point. It lacks the residual, if there is one, and where
        the residual alone was smallest it is constant."""
        bounds, model = self._contents.range, self._model
        if model is None:
            value = as_tensor(cells.predicted(None, bounds, [slice(0, 1)]))
            cores = [value.new_ones(1, size, 1) for size in self.shape]
            model = RingValues([cores[0] * value, *cores[1:]])
        ring = model.ring()
        small = ring.core if isinstance(ring, FactoredRing) else ring
        # Each core takes a share of the scale, so that none leaves the range of its dtype.
        small.cores = [core * 2.0 ** (bounds.exponent / self.ndim) for core in small.cores]
        ring.description = self.description
        dtype = compute_dtype(as_tensor(np.empty(0, bounds.array_dtype)).dtype)
        check_precision(dtype, self._device, "load it on the CPU, and use ring.to(device, {})")
        return ring.to(self._device, dtype, copy=True)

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
        return opened, (self.to_bytes(), "the encoded data", self._device)

    def __repr__(self) -> str:
        return (
            f"Encoded(shape={self.shape}, dtype={self.dtype}, nbytes={self.nbytes}, "
            f"error={self.error:.4g}, max_abs_error={self.max_abs_error:.4g})"
        )

    def _block(self, box: Box) -> np.ndarray:
        return self._gathered([np.arange(it.start, it.stop) for it in box], marks_missing=False)

    def _gathered(self, wanted: list[np.ndarray], *, marks_missing: bool) -> np.ndarray:
        """The cells at every combination of some rising indices."""
        bounds, residual = self._contents.range, self._contents.residual
        missing = self._contents.description.missing if marks_missing else None
        shape, dtype = tuple(map(len, wanted)), self.dtype if missing else bounds.array_dtype
        what, mend = f"decoding the shape {shape}", "index a smaller part"
        _memory.require(math.prod(shape) * dtype.itemsize, torch.device("cpu"), what, mend)
        result = np.empty(shape, dtype)
        if not result.size:
            return result
        # Tiles are of about equal size in the result, and do not cut a block of the residual.
        sides = residual.sides if residual else (1,) * self.ndim
        blocks = [
            np.unique(it // side, return_inverse=True)[1]
            for it, side in zip(wanted, sides, strict=True)
        ]
        counts = [int(each[-1]) + 1 for each in blocks]
        tile = box_shape(counts, max(1, _TILE * math.prod(counts) // result.size))
        for place in itertools.product(*map(_runs, blocks, tile)):
            index = [indices[run] for indices, run in zip(wanted, place, strict=True)]
            values = cells.predicted(self._model, bounds, list(map(_as_slice, index)))
            if residual:
                self._correct(values, index, residual)
            result[place] = bounds.rounded(bounds.clipped(values) if residual else values)
            if missing:
                box = tuple(slice(int(it[0]), int(it[-1]) + 1) for it in index)
                gaps = np.broadcast_to(missing.within(box), [it.stop - it.start for it in box])
                np.copyto(result[place], np.nan, where=_picked(gaps, (it - it[0] for it in index)))
        return result

    def _correct(self, values: np.ndarray, index: list[np.ndarray], residual: Residual) -> None:
        for place in itertools.product(*map(_runs, index, residual.sides)):
            own = [indices[run] for indices, run in zip(index, place, strict=True)]
            blocks, within = zip(*map(np.divmod, own, residual.sides), strict=True)
            if (multiples := self._residual(tuple(int(it[0]) for it in blocks))) is not None:
                values[place] += residual.step * _picked(multiples, within)


def opened(stream: bytes, name: PathLike, device: torch.device | str) -> Encoded:
    device = torch.device(device)
    file_format.check(stream, name)
    with interpreting(name):
        return Encoded(file_format.from_bytes(stream), device)


def _residual(contents: Contents, block: tuple[int, ...]) -> np.ndarray | None:
    assert contents.residual
    (_, sides, streams), missing = contents.residual, contents.description.missing
    number, box = 0, []
    for place, side, size in zip(block, sides, contents.description.shape, strict=True):
        number = number * -(-size // side) + place
        box.append(slice(place * side, min((place + 1) * side, size)))
    if not streams[number]:
        return None
    shape = tuple(part.stop - part.start for part in box)
    gaps = np.broadcast_to(missing.within(tuple(box)), shape) if missing else None
    with interpreting("the encoded data"):
        return cells.read_block(streams[number], shape, gaps, contents.range.is_complex)


def _runs(indices: np.ndarray, side: int) -> list[slice]:
    """The runs of rising indices that share a tile."""
    cuts = [0, *(np.flatnonzero(np.diff(indices // side)) + 1).tolist(), len(indices)]
    return list(itertools.starmap(slice, itertools.pairwise(cuts)))


def _as_slice(indices: np.ndarray) -> slice | np.ndarray:
    first, last = int(indices[0]), int(indices[-1])
    return slice(first, last + 1) if last - first + 1 == len(indices) else indices


def _picked(array: np.ndarray, index: Any) -> np.ndarray:
    for axis, indices in enumerate(index):
        array = array[(slice(None),) * axis + (_as_slice(indices),)]
    return array


def _split(key: Any, shape: tuple[int, ...]) -> tuple[list[np.ndarray], tuple[Any, ...]]:
    """The slices of each mode that a key touches, and the key that finishes the job on those."""
    items = list(map(_converted, key if isinstance(key, tuple) else (key,)))
    spare = len(shape) - sum(map(_modes_taken, items))
    if spare < 0 or sum(item is Ellipsis for item in items) > 1:
        raise IndexError(f"too many indices for data of order {len(shape)}")
    wanted: list[np.ndarray] = []
    rest: list[Any] = []
    for item in items:
        sizes = shape[len(wanted) :][: spare if item is Ellipsis else _modes_taken(item)]
        if item is Ellipsis or not sizes:
            wanted += map(np.arange, sizes)
            rest.append(item)
        elif isinstance(item, slice):
            span = range(sizes[0])[item]
            wanted.append(np.sort(np.arange(span.start, span.stop, span.step)))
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
    return [*wanted, *map(np.arange, shape[len(wanted) :])], tuple(rest)


def _converted(item: Any) -> Any:
    if item is None or item is Ellipsis or isinstance(item, slice):
        return item
    array = item.numpy(force=True) if isinstance(item, torch.Tensor) else np.asarray(item)
    if array.size and array.dtype.kind not in "biu":
        raise IndexError(f"indices must be integers, slices or boolean masks, not {item!r}")
    return array if array.dtype == bool else array.astype(np.int64)


def _modes_taken(item: Any) -> int:
    if item is None or item is Ellipsis:
        return 0
    return item.ndim if isinstance(item, np.ndarray) and item.dtype == bool else 1
