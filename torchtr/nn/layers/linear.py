"""The ring counterpart of `torch.nn.Linear`.

The batch is multiplied by the arc of the input modes, and then by that of the output modes. An arc
is merged whole or applied in two halves. For a large batch it may be cheaper to build the weight.
"""

import importlib
import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchtr._checks import check_int
from torchtr.nn.cores import (
    ENTRY_COST,
    ROWS,
    CoreShapes,
    Cost,
    Ranks,
    WeightLayout,
    cheapest,
    column_matrix,
    dense_cost,
    full_weight,
    matrices_cost,
    merge,
    merge_cost,
    row_matrix,
    slowness,
    width,
)
from torchtr.nn.layers.base import RingLayer
from torchtr.nn.layers.cache import is_inference
from torchtr.nn.rounded import RoundedTensor

# What reading a cached entry and comparing an entry of a core take, in multiply-adds.
_READ_COST = 4
_COMPARISON_COST = 16
# Two thin products take so much longer than one product of as many multiply-adds.
_THIN_PRODUCTS = 1.3


class RingLinear(RingLayer):
    """The product of a ring with vectors."""

    bias: Tensor | None
    _dense_type = nn.Linear
    _option_names = ("in_features", "out_features", "bias")
    _ring_attributes = (*RingLayer._ring_attributes, "_routes", "_cached_cost", "_is_svd")

    def _prepare(self) -> None:
        self.out_features, self.in_features = self._layout.shape
        shapes, cut = self._layout.core_shapes(self.ranks), len(self._layout.row_modes)
        # A route says where each arc is halved (0: nowhere); None builds the dense weight.
        # Halves multiply the batch without permuting it, which beats opt_einsum's order for the
        # whole contraction even where that has fewer multiply-adds: see benchmarks/layers.py.
        self._routes: list[tuple[int, int] | None] = [None]
        self._costs = [dense_cost(self._layout, self.ranks)]
        for in_split, reduce in enumerate(_arc_costs(shapes[cut:], self.in_features)):
            for out_split, expand in enumerate(_arc_costs(shapes[:cut], self.out_features)):
                self._routes.append((in_split, out_split))
                self._costs.append(
                    Cost(reduce.fixed + expand.fixed, reduce.per_sample + expand.per_sample)
                )
        entries = width(self._layout, self.ranks) * (self.in_features + self.out_features)
        entries, dense = min(entries, self._costs[0].per_sample), self._costs[0].per_sample
        comparison = _COMPARISON_COST * self._layout.num_parameters(self.ranks)
        self._cached_cost = Cost(_READ_COST * entries + comparison, entries)
        # The cores of a truncated SVD are its two matrices already.
        is_pair = self._layout.modes == self._layout.shape and self.ranks[0] == 1
        self._is_svd = is_pair and entries < dense

    def _multiply_adds(self) -> int:
        return min(cost.per_sample for cost in self._costs)

    @staticmethod
    def _slowness(dense: Any, layout: WeightLayout, ranks: Ranks) -> float:
        entries = width(layout, ranks) * sum(layout.shape)
        time = matrices_cost(layout, ranks) + entries * (ENTRY_COST + _THIN_PRODUCTS * ROWS)
        return slowness(time, ROWS * math.prod(layout.shape))

    def forward(self, input: Tensor) -> Tensor:
        """Apply the layer to an input of shape ``(*, in_features)``.

        Parameters
        ----------
        input
            With any leading dimensions.

        Returns
        -------
        Tensor
            Of shape ``(*, out_features)``.
        """
        if input.is_nested:
            cores = self._cores()
            # These have no single batch size, and support little besides F.linear.
            return self._expand(self._reduce(input, cores, 0), cores, 0)
        if not torch.jit.is_tracing() and (input.ndim == 0 or input.shape[-1] != self.in_features):
            raise ValueError(
                f"input has shape {tuple(input.shape)}, but its last dimension must be "
                f"in_features={self.in_features}"
            )
        parts, samples = self._parts(), input.numel() // self.in_features
        is_cached = is_inference(parts) and self._cache.keeping is not False
        if is_cached and isinstance(parts[0], RoundedTensor):
            return self._through_cache(input, parts)  # any other way converts the cores each time
        if self._is_svd and not isinstance(parts[0], RoundedTensor):
            left, right = self._cores()
            return F.linear(F.linear(input, right.squeeze(2)), left.squeeze(0), self.bias)
        choice = cheapest([*self._costs, self._cached_cost] if is_cached else self._costs, samples)
        if choice == len(self._routes):
            return self._through_cache(input, parts)
        cores = self._cores()
        route = self._routes[choice]
        if route is None:
            return F.linear(input, full_weight(cores, self._layout), self.bias)
        return self._expand(self._reduce(input, cores, route[0]), cores, route[1])

    def _through_cache(self, input: Tensor, parts: list[Any]) -> Tensor:
        *first, last = self._cache.get("matrices", parts, self._matrices, self.core_scale)
        return F.linear(F.linear(input, *first) if first else input, last, self.bias)

    def _matrices(self) -> list[Tensor]:
        """The two thin matrices, or the weight if that is smaller."""
        cores, layout = self._cores(), self._layout
        matrices = [column_matrix(cores, layout), row_matrix(cores, layout)]
        if sum(each.numel() for each in matrices) >= math.prod(layout.shape):
            return [matrices[1] @ matrices[0]]
        # Stored inputs-first, the order in which a small batch multiplies fastest.
        return [each.T.contiguous().T for each in matrices]

    def _reduce(self, input: Tensor, cores: list[Tensor], split: int) -> Tensor:
        """Multiply by the column matrix."""
        if split == 0:
            return F.linear(input, column_matrix(cores, self._layout))
        arc = cores[len(self._layout.row_modes) :]
        head, tail = merge(arc[:split]), merge(arc[split:])
        surplus = head.shape[1] * tail.shape[1] - self.in_features
        padded = F.pad(input, (0, surplus)) if surplus else input
        partial = padded.reshape(-1, tail.shape[1]) @ tail.transpose(0, 1).flatten(1)
        partial = partial.reshape(-1, head.shape[1] * head.shape[2], tail.shape[2])
        hidden = torch.bmm(head.flatten(1).expand(partial.shape[0], -1, -1), partial)
        return hidden.reshape(*input.shape[:-1], head.shape[0] * tail.shape[2])

    def _expand(self, hidden: Tensor, cores: list[Tensor], split: int) -> Tensor:
        """Multiply by the row matrix and add the bias."""
        if split == 0:
            return F.linear(hidden, row_matrix(cores, self._layout), self.bias)
        arc = cores[: len(self._layout.row_modes)]
        head, tail = merge(arc[:split]), merge(arc[split:])
        bonds = hidden.reshape(-1, tail.shape[2], head.shape[0]).transpose(1, 2)
        partial = torch.bmm(head.flatten(1).T.expand(bonds.shape[0], -1, -1), bonds)
        last = tail.transpose(1, 2).flatten(0, 1)
        output = partial.reshape(-1, last.shape[0]) @ last
        output = output.reshape(*hidden.shape[:-1], head.shape[1] * tail.shape[1])
        output = output[..., : self.out_features]
        return output.contiguous() if self.bias is None else output + self.bias.to(output.dtype)


class TRLinear(RingLinear, nn.Linear):  # type: ignore[override, misc]
    """A linear layer whose weight is a tensor ring.

    The output modes lie on one arc of the ring and the input modes on the other, so the weight
    has a matrix rank of at most ``rank ** 2``.

    Parameters
    ----------
    in_features, out_features, bias, device, dtype
        As in `torch.nn.Linear`.
    rank
        An int, or the rank in front of each core: output modes first, then input modes.
    in_shape, out_shape
        Factors of ``in_features`` and ``out_features``, one core each. Their product may exceed
        the size. By default, sizes from 16 up are split into similar factors of about 64 at most.
    scale_for
        ``"adam"`` or ``"sgd"``, to train from scratch at the dense layer's learning rate. The cores
        are then stored divided by a constant, the buffer ``core_scale``.

    Examples
    --------
    >>> import torch
    >>> from torchtr.nn import TRLinear
    >>> layer = TRLinear(784, 300, rank=6)
    >>> layer(torch.randn(5, 784)).shape
    torch.Size([5, 300])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        rank: int | Sequence[int],
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        in_shape: Sequence[int] | None = None,
        out_shape: Sequence[int] | None = None,
        scale_for: str | None = None,
    ) -> None:
        sizes = check_int(in_features, "in_features"), check_int(out_features, "out_features")
        twin = nn.Linear(*sizes, bias, "meta")
        self._create(twin, rank, in_shape, out_shape, device, dtype, scale_for)
        self.reset_parameters()


def __getattr__(name: str) -> Any:
    # This class needs transformers, so it is imported only for a model or a pickle that has one.
    if name == "TransposedTRLinear":
        return importlib.import_module("torchtr.nn.layers.transposed").TransposedTRLinear
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def _arc_costs(shapes: CoreShapes, size: int) -> list[Cost]:
    """The cost of multiplying by an arc when merged whole, then when halved before each core."""
    first, last = shapes[0][0], shapes[-1][2]
    padded = math.prod(shape[1] for shape in shapes)
    costs = [Cost(merge_cost(shapes), size * first * last)]
    for split in range(1, len(shapes)):
        head = math.prod(shape[1] for shape in shapes[:split])
        fixed = merge_cost(shapes[:split]) + merge_cost(shapes[split:])
        costs.append(Cost(fixed, (padded + first * head) * shapes[split][0] * last))
    return costs
