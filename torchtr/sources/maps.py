"""Linear maps along the modes of a tensor, from which sketches are made.

A map is a matrix, a CountSketch (`Hash`) or nothing. It can be applied to a tensor, to one box of
it, or to the core of that mode; a ring of mapped cores is the mapped ring. Hashing and sampling
sparse data give a `SparseMatrix`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchtr import _chain, _memory, _random
from torchtr._boxes import Box


@dataclass(frozen=True)
class Hash:
    """A CountSketch matrix: column `i` holds `signs[i]` in row `buckets[i]`."""

    buckets: Tensor
    signs: Tensor
    rows: int

    @classmethod
    def draw(cls, rows: int, columns: int, dtype: torch.dtype, generator: torch.Generator) -> Hash:
        buckets = _random.integers(rows, columns, generator)
        return cls(buckets, _random.signs(columns, dtype, generator), rows)

    def columns(self, part: slice | Tensor) -> Hash:
        return Hash(self.buckets[part], self.signs[part], self.rows)

    def apply(self, tensor: Tensor, mode: int) -> Tensor:
        """The mode product with this matrix."""
        sizes = list(tensor.shape)
        sizes[mode] = self.rows
        signs = self.signs.view(-1, *[1] * (tensor.ndim - mode - 1))
        return tensor.new_zeros(sizes).index_add_(mode, self.buckets, tensor * signs)


def draw_hashes(
    shape: Sequence[int], sizes: Sequence[int], dtype: torch.dtype, generator: torch.Generator
) -> list[list[Hash]]:
    """For each mode, a hash of every mode into its size. Modes of equal size share theirs."""
    by_size = {
        rows: [Hash.draw(rows, size, dtype, generator) for size in shape]
        for rows in sorted(set(sizes))
    }
    return [by_size[rows] for rows in sizes]


def sum_of(hashes: Sequence[Hash]) -> Hash:
    """The TensorSketch of hashes whose columns broadcast: buckets add, and signs multiply."""
    buckets, signs = hashes[0].buckets, hashes[0].signs
    for other in hashes[1:]:
        buckets, signs = buckets + other.buckets, signs * other.signs
    return Hash(buckets % hashes[0].rows, signs, hashes[0].rows)


class SparseMatrix:
    """A matrix stored by rows, to multiply dense matrices. Without `values`, entries are 1."""

    def __init__(
        self, rows: Tensor, columns: Tensor, values: Tensor | None, shape: tuple[int, int]
    ) -> None:
        self.shape = shape
        rows, order = torch.sort(rows, stable=True)
        self._columns = columns[order]
        self._values = None if values is None else values[order]
        self._starts = torch.searchsorted(rows, torch.arange(shape[0] + 1, device=rows.device))

    def __matmul__(self, dense: Tensor) -> Tensor:
        values = None if self._values is None else self._values.to(dense.dtype)
        if not dense.is_complex():
            return self._weighted_sums(dense, values)
        pairs = torch.view_as_real(dense.resolve_conj()).flatten(1)

        def sums(weights: Tensor | None) -> Tensor:
            return torch.view_as_complex(self._weighted_sums(pairs, weights).unflatten(1, (-1, 2)))

        return sums(None) if values is None else sums(values.real) + 1j * sums(values.imag)

    def mul_(self, weights: Tensor) -> SparseMatrix:
        """Scale each column."""
        scales = weights[self._columns]
        self._values = scales if self._values is None else self._values * scales
        return self

    def to_dense(self, dtype: torch.dtype) -> Tensor:
        device = self._columns.device
        size = self.shape[0] * self.shape[1] * dtype.itemsize
        _memory.require(size, device, f"a dense {self.shape} sketch", "lower sketch_size")
        rows = torch.repeat_interleave(self._starts.diff(), output_size=len(self._columns))
        dense = torch.zeros(self.shape, dtype=dtype, device=device)
        values = dense.new_ones(()) if self._values is None else self._values.to(dtype)
        return dense.index_put_((rows, self._columns), values, accumulate=True)

    def _weighted_sums(self, dense: Tensor, weights: Tensor | None) -> Tensor:
        # Unlike index_add this is deterministic on CUDA, and it gathers and sums in one kernel.
        return embedding_bag(
            self._columns,
            dense.contiguous(),
            self._starts,
            mode="sum",
            per_sample_weights=None if weights is None else weights.contiguous(),
            include_last_offset=True,
        )


Map = Tensor | Hash | None
"""What to apply along one mode: a matrix, a CountSketch, or nothing."""

Fibres = Tensor | SparseMatrix
"""A matrix with one fibre of the data in each column."""


def as_matrix(fibres: Fibres, dtype: torch.dtype) -> Tensor:
    return fibres if isinstance(fibres, Tensor) else fibres.to_dense(dtype)


def mapped_shape(shape: Sequence[int], maps: Sequence[Map]) -> tuple[int, ...]:
    return tuple(
        size if item is None else item.rows if isinstance(item, Hash) else len(item)
        for size, item in zip(shape, maps, strict=True)
    )


def map_core(core: Tensor, item: Map) -> Tensor:
    if item is None:
        return core
    return item.apply(core, 1) if isinstance(item, Hash) else _map_rows(core, item)


def _map_rows(core: Tensor, matrix: Tensor) -> Tensor:
    return _chain.from_rows(matrix.to(core.dtype) @ _chain.as_rows(core), len(core))


def apply_maps(data: Tensor, maps: Sequence[Map]) -> Tensor:
    shape, sizes = data.shape, mapped_shape(data.shape, maps)
    # The mode that shrinks most goes first; of equals, the last, whose GEMM has the best shape.
    for mode in sorted(range(data.ndim), key=lambda n: (sizes[n] / shape[n], -n)):
        item = maps[mode]
        if isinstance(item, Hash):
            data = item.apply(data, mode)
        elif item is not None:
            data = _chain.multiply_mode(data, item.to(data.dtype), mode)
    return data


def crop_maps(maps: Sequence[Map], box: Box) -> list[Map]:
    return [
        None if item is None else item.columns(part) if isinstance(item, Hash) else item[:, part]
        for item, part in zip(maps, box, strict=True)
    ]


def place_of(maps: Sequence[Map], box: Box) -> Box:
    """Where the image of a box lies in the image of the whole."""
    return tuple(
        part if item is None else slice(None) for item, part in zip(maps, box, strict=True)
    )
