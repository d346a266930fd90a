"""The ring counterpart of `torch.nn.Embedding`.

An id's digits pick one slice from each core of the vocabulary. A few ids multiply just those
slices; for many, it is cheaper to merge those cores first, or to build the table.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchtr._checks import check_int
from torchtr.nn.cores import (
    ENTRY_COST,
    POSITIONS,
    Cost,
    Ranks,
    Splits,
    WeightLayout,
    cheapest,
    checked_modes,
    column_matrix,
    gather_rows,
    merge_cost,
    row_matrix,
    slowness,
    width,
    without_autocast,
)
from torchtr.nn.layers.base import RingLayer
from torchtr.nn.layers.cache import is_inference
from torchtr.nn.rounded import RoundedTensor

_GATHER_SLICES, _MERGE_ROWS, _BUILD_TABLE = range(3)


class TREmbedding(RingLayer, nn.Embedding):  # type: ignore[override]
    """An embedding table that is a tensor ring. A lookup forms only the rows it needs.

    Parameters
    ----------
    num_embeddings, embedding_dim, norm_type, scale_grad_by_freq, device, dtype
        As in `torch.nn.Embedding`.
    rank
        An int, or the rank in front of each core: vocabulary modes first, then vector modes.
    padding_idx
        An id whose vector is fixed and passes no gradient. It is kept in the buffer
        ``padding_row``: zeros in a fresh layer, the dense layer's own row after `from_dense`.
    max_norm, sparse
        Refused unless left at their defaults: both act on single rows, which a ring does not store.
    in_shape, out_shape
        Factors of ``num_embeddings`` and ``embedding_dim``, one core each. Their product may exceed
        the size. By default, sizes from 16 up are split into similar factors of about 64 at most.
    scale_for
        ``"adam"`` or ``"sgd"``, to train from scratch at the dense layer's learning rate. The cores
        are then stored divided by a constant, the buffer ``core_scale``.
    """

    _dense_type = nn.Embedding
    _option_names = (
        "num_embeddings",
        "embedding_dim",
        "padding_idx",
        "max_norm",
        "norm_type",
        "scale_grad_by_freq",
        "sparse",
    )
    _ring_attributes = (*RingLayer._ring_attributes, "padding_row")

    padding_row: Tensor | None

    def __init__(
        self,
        num_embeddings: int,
        embedding_dim: int,
        rank: int | Sequence[int],
        padding_idx: int | None = None,
        max_norm: float | None = None,
        norm_type: float = 2.0,
        scale_grad_by_freq: bool = False,
        sparse: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        in_shape: Sequence[int] | None = None,
        out_shape: Sequence[int] | None = None,
        scale_for: str | None = None,
    ) -> None:
        rows = check_int(num_embeddings, "num_embeddings")
        columns = check_int(embedding_dim, "embedding_dim")
        if padding_idx is not None and check_int(padding_idx, "padding_idx", -rows) >= rows:
            raise ValueError(f"padding_idx must be below num_embeddings={rows}, not {padding_idx}")
        table = torch.empty(rows, columns, device="meta")
        twin = nn.Embedding(
            rows, columns, padding_idx, max_norm, norm_type, scale_grad_by_freq, sparse, table
        )
        self._check_dense(twin)
        self._create(twin, rank, in_shape, out_shape, device, dtype, scale_for)
        if padding_idx is not None:
            self.padding_row = self.cores[0].new_zeros(columns)
        self.reset_parameters()

    @classmethod
    def _check_dense(cls, layer: nn.Module) -> None:
        super()._check_dense(layer)
        if reason := unsupported_lookup_option(layer):
            raise ValueError(f"{reason}; leave that option at its default")

    @staticmethod
    def _splits(
        shape: Sequence[int], in_shape: Sequence[int] | None, out_shape: Sequence[int] | None
    ) -> Splits:
        return Splits(
            checked_modes("in_shape", in_shape, shape[0]),
            checked_modes("out_shape", out_shape, shape[1]),
        )

    @property
    def in_shape(self) -> tuple[int, ...]:
        """The factors of the vocabulary size."""
        return self._layout.row_modes

    @property
    def out_shape(self) -> tuple[int, ...]:
        """The factors of the vector size."""
        return self._layout.column_modes

    def _initial_variance(self) -> float:
        return 1.0

    def reset_parameters(self) -> None:
        """Draw a new table of unit variance, with a padding vector of zeros."""
        super().reset_parameters()
        if self.padding_row is not None:
            self.padding_row.zero_()

    def _keep_exact_entries(self, weight: Tensor) -> None:
        if self.padding_idx is not None:
            self.padding_row = weight[self.padding_idx].detach().clone()

    def _prepare(self) -> None:
        self.register_buffer("padding_row", self._buffers.get("padding_row"))
        self._costs = _route_costs(self._layout, self.ranks)

    @staticmethod
    def _slowness(dense: Any, layout: WeightLayout, ranks: Ranks) -> float:
        # A dense table's step is all in its gradient and the optimiser's pass over it.
        costs, entries = _route_costs(layout, ranks), math.prod(layout.shape)
        route, shapes = cheapest(costs, POSITIONS), layout.core_shapes(ranks)
        slices = sum(left * right for left, _, right in shapes[: len(layout.row_modes)])
        rows = layout.shape[0] if route != _GATHER_SLICES else 0
        moved = (POSITIONS + rows) * width(layout, ranks) + layout.num_parameters(ranks)
        moved += {_GATHER_SLICES: POSITIONS * slices, _BUILD_TABLE: entries}.get(route, 0)
        return slowness(costs[route].of(POSITIONS) + ENTRY_COST * moved, ENTRY_COST * entries)

    def _multiply_adds(self) -> int:
        return self._costs[_GATHER_SLICES].per_sample

    def _dense_weight(self) -> Tensor:
        table = super()._dense_weight()
        if self.padding_row is None:
            return table
        return self._fix_padding(table, torch.arange(self.num_embeddings, device=table.device))

    def forward(self, input: Tensor) -> Tensor:
        """Look up ids of any shape. One outside the vocabulary raises `IndexError`.

        Parameters
        ----------
        input
            Integers.

        Returns
        -------
        Tensor
            With one more dimension, of ``embedding_dim``.
        """
        if input.dtype not in (torch.int64, torch.int32):
            raise TypeError(f"input must hold int64 or int32 ids, got {input.dtype}")
        ids = input.reshape(-1).long()
        try:
            with without_autocast(ids.device):
                vectors = self._look_up(ids)
        except (IndexError, RuntimeError):
            self._check_ids(ids)
            raise
        vectors = self._fix_padding(vectors, ids)
        if self.scale_grad_by_freq and vectors.requires_grad:
            vectors = _divide_gradient_by_count(vectors, ids)
        return vectors.reshape(*input.shape, self.embedding_dim)

    def _look_up(self, ids: Tensor) -> Tensor:
        parts, layout = self._parts(), self._layout
        if isinstance(parts[0], RoundedTensor) and is_inference(parts):
            cores = self._cache.get("cores", parts, self._cores, self.core_scale)
        else:
            cores = self._cores()
        # Whatever the size of a traced batch, its memory must not follow the vocabulary.
        route = cheapest(self._costs, ids.shape[0], unknown=_GATHER_SLICES)
        columns = column_matrix(cores, layout)
        if route == _GATHER_SLICES:
            return gather_rows(cores, layout, ids) @ columns
        if route == _MERGE_ROWS:
            return F.embedding(ids, row_matrix(cores, layout)) @ columns
        return F.embedding(ids, row_matrix(cores, layout) @ columns)

    def _check_ids(self, ids: Tensor) -> None:
        outside = ids[(ids < 0) | (ids >= self.num_embeddings)]
        if outside.numel():
            raise IndexError(
                f"input holds the id {int(outside[0])}, which is out of range for "
                f"num_embeddings={self.num_embeddings}"
            ) from None

    def _fix_padding(self, vectors: Tensor, ids: Tensor) -> Tensor:
        if self.padding_idx is None:
            return vectors
        # A table tied to another layer has no row of its own: both must see the same weight.
        row = vectors.detach() if self.padding_row is None else self.padding_row
        return torch.where(ids.unsqueeze(1).eq(self.padding_idx), row, vectors)


def _route_costs(layout: WeightLayout, ranks: Ranks) -> list[Cost]:
    shapes = layout.core_shapes(ranks)[: len(layout.row_modes)]
    chain = sum(shapes[0][0] * left * right for left, _, right in shapes[1:])
    expand = width(layout, ranks) * layout.shape[1]
    return [
        Cost(0, chain + expand),
        Cost(merge_cost(shapes), expand),
        Cost(merge_cost(shapes) + layout.shape[0] * expand, 0),
    ]


def unsupported_lookup_option(module: nn.Module) -> str | None:
    """Why a ring cannot serve the options of an embedding, if it cannot."""
    if module.max_norm is not None:
        return f"max_norm={module.max_norm} rewrites single rows, which a ring does not store"
    if module.sparse:
        return "sparse=True needs a gradient for single rows, which a ring does not store"
    return None


def _divide_gradient_by_count(vectors: Tensor, ids: Tensor) -> Tensor:
    ordered = ids.sort().values
    counts = torch.searchsorted(ordered, ids, right=True) - torch.searchsorted(ordered, ids)
    return vectors.detach() + (vectors - vectors.detach()) / counts.unsqueeze(1)
