"""The ring counterparts of `torch.nn.Conv1d`, `Conv2d` and `Conv3d`.

A call takes one of three routes: a convolution with the dense weight; two steps, one for each arc
of the ring; or three, in which the kernel's core is a small convolution between two that are 1×1.
"""

import functools
import math
import sys
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchtr._checks import check_int, check_ints
from torchtr.nn.cores import (
    POSITIONS,
    Cost,
    Ranks,
    WeightLayout,
    cheapest,
    column_matrix,
    dense_cost,
    factored_cost,
    full_weight,
    matrices_cost,
    merge,
    merge_cost,
    row_matrix,
    slowness,
    trimmed,
    width,
)
from torchtr.nn.layers.base import RingLayer
from torchtr.nn.layers.cache import is_inference

_DENSE, _TWO_STEPS, _THREE_STEPS = range(3)

# Measured on ResNet's layers, as the multiply-adds that take as long as...
_HANDOVER_COST = 250  # ...passing one number from a step to the next,
_WEIGHT_COST = 25  # ...reading one entry of a step's weight,
_LAUNCH_COST = 1_500_000  # ...and starting a step.


class RingConv(RingLayer, nn.modules.conv._ConvNd):  # type: ignore[override]
    """A convolution whose weight is a tensor ring over output channels, inputs and kernel."""

    _dimensions: ClassVar[int]
    _ring_attributes = (*RingLayer._ring_attributes, "_times", "_cached_times")
    _option_names = (
        "in_channels",
        "out_channels",
        "kernel_size",
        "stride",
        "padding",
        "dilation",
        "groups",
        "bias",
        "padding_mode",
    )

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int | Sequence[int],
        rank: int | Sequence[int],
        stride: int | Sequence[int] = 1,
        padding: str | int | Sequence[int] = 0,
        dilation: int | Sequence[int] = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: str = "zeros",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        in_shape: Sequence[int] | None = None,
        out_shape: Sequence[int] | None = None,
        scale_for: str | None = None,
    ) -> None:
        twin = self._dense_type(
            check_int(in_channels, "in_channels"),
            check_int(out_channels, "out_channels"),
            self._per_dimension(kernel_size, "kernel_size"),
            self._per_dimension(stride, "stride"),
            padding,
            self._per_dimension(dilation, "dilation"),
            check_int(groups, "groups"),
            bias,
            padding_mode,
            device="meta",
        )
        self._create(twin, rank, in_shape, out_shape, device, dtype, scale_for)
        self.reset_parameters()

    # It takes the signature that `help` is to show.
    @functools.wraps(__init__, assigned=())  # type: ignore[misc]
    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        # peft makes a LoRA's two convolutions by calling the layer's class as if it were torch's.
        if args and sys._getframe(1).f_globals.get("__name__", "").startswith("peft."):
            return cls._dense_type(*args, **kwargs)
        return super().__new__(cls)

    def _per_dimension(self, value: int | Sequence[int], name: str) -> tuple[int, ...]:
        checked = check_ints(value, name)
        values = (checked,) if isinstance(checked, int) else checked
        if len(values) not in (1, self._dimensions):
            raise ValueError(f"{name} must be an int or {self._dimensions} ints, not {value!r}")
        return values * (self._dimensions // len(values))

    def _prepare(self) -> None:
        self._costs, self._cached_times, self._times = _routes(self, self._layout, self.ranks)

    @staticmethod
    def _slowness(dense: Any, layout: WeightLayout, ranks: Ranks) -> float:
        _, cached_times, times = _routes(dense, layout, ranks)
        quickest = min(time.of(POSITIONS) for time in times)
        return slowness(quickest, cached_times[_DENSE].of(POSITIONS))

    def _multiply_adds(self) -> int:
        times = [time.per_sample for time in self._times]
        return self._costs[times.index(min(times))].per_sample

    def forward(self, input: Tensor) -> Tensor:
        """Convolve an input of shape ``(batch, in_channels, *size)``, with or without the batch.

        Parameters
        ----------
        input
            As for the dense convolution.

        Returns
        -------
        Tensor
        """
        if not torch.jit.is_tracing():
            self._check_input(input)
        if input.ndim == self._dimensions + 1:
            return self._forward_batch(input.unsqueeze(0)).squeeze(0)
        return self._forward_batch(input)

    def _check_input(self, input: Tensor) -> None:
        channels = input.ndim - self._dimensions - 1
        if channels not in (0, 1) or input.shape[channels] != self.in_channels:
            raise ValueError(
                f"input has shape {tuple(input.shape)}, but must have an optional batch dimension, "
                f"in_channels={self.in_channels} and {self._dimensions} spatial dimensions"
            )

    def _forward_batch(self, input: Tensor) -> Tensor:
        parts, positions = self._parts(), self._output_positions(input)
        if is_inference(parts) and self._cache.keeping is not False:
            route = cheapest(self._cached_times, positions)
            weights = self._cache.get(route, parts, lambda: self._weights(route), self.core_scale)
        else:
            route = cheapest(self._times, positions)
            weights = self._weights(route)
        if route == _DENSE:
            return self._slide(input, weights[0], self.bias, self.groups)
        # Every group has the same input-side cores, so groups ride along in the batch.
        batch, (*_, filters, rows) = input.shape[0], weights
        hidden = input.reshape(batch * self.groups, self._layout.shape[1], *input.shape[2:])
        if route == _THREE_STEPS:
            # The bond between outputs and inputs does not touch the kernel: it joins the batch too.
            runs = batch * self.groups * (weights[0].shape[0] // filters.shape[1])
            hidden = self._mix(hidden, weights[0]).reshape(runs, filters.shape[1], *input.shape[2:])
        hidden = self._slide(hidden, filters)
        hidden = hidden.reshape(batch, self.groups * rows.shape[1], *hidden.shape[2:])
        return self._mix(hidden, rows, self.bias, self.groups)

    def _weights(self, route: int) -> list[Tensor]:
        """The weight of each step. Of three, the first applies the input cores at each position,
        and the second is the kernel core as a small convolution."""
        cores, layout = self._cores(), self._layout
        if route == _DENSE:
            return [full_weight(cores, layout)]
        if route == _TWO_STEPS:
            first = [column_matrix(cores, layout).reshape(-1, *layout.shape[1:])]
        else:
            arc = trimmed(merge(cores[len(layout.row_modes) : -1]), layout.shape[1])
            filters = cores[-1].permute(2, 0, 1).unflatten(2, self.kernel_size)
            first = [arc.transpose(1, 2).flatten(0, 1), filters]
        return [each.contiguous() for each in (*first, row_matrix(cores, layout))]

    def _output_positions(self, input: Tensor) -> int:
        positions, edges = input.shape[0], self._reversed_padding_repeated_twice
        for axis in range(-self._dimensions, 0):
            padded = input.shape[axis] + edges[-2 * axis - 2] + edges[-2 * axis - 1]
            # A dense layer may hold one stride or dilation for all axes.
            stride, dilation = (each[axis % len(each)] for each in (self.stride, self.dilation))
            reach = dilation * (self.kernel_size[axis] - 1) + 1
            positions = positions * ((padded - reach) // stride + 1)
        return positions

    def _mix(
        self, input: Tensor, matrix: Tensor, bias: Tensor | None = None, groups: int = 1
    ) -> Tensor:
        """Multiply the channels at each position by ``matrix``."""
        weight = matrix.reshape(*matrix.shape, *(1,) * self._dimensions)
        return _CONVOLUTIONS[self._dimensions](input, weight, bias, groups=groups)

    def _slide(
        self, input: Tensor, weight: Tensor, bias: Tensor | None = None, groups: int = 1
    ) -> Tensor:
        """Convolve with this layer's stride, padding and dilation."""
        padding: Any = self.padding
        if self.padding_mode != "zeros":
            input = F.pad(input, self._reversed_padding_repeated_twice, mode=self.padding_mode)
            padding = 0
        convolve = _CONVOLUTIONS[self._dimensions]
        return convolve(input, weight, bias, self.stride, padding, self.dilation, groups)


def _routes(
    conv: Any, layout: WeightLayout, ranks: Ranks
) -> tuple[list[Cost], list[Cost], list[Cost]]:
    """Each route's multiply-adds; its time once its weights are built; and its time with that."""
    inner, entries = width(layout, ranks), math.prod(layout.shape)
    two_steps = inner * (conv.in_channels * layout.kernel + conv.out_channels)
    costs = [dense_cost(layout, ranks), Cost(matrices_cost(layout, ranks), two_steps)]
    weights = [entries, inner * (entries // conv.out_channels + conv.out_channels)]
    handed_over = [0, conv.groups * inner]
    if layout.kernel_core:
        shapes, cut = layout.core_shapes(ranks), len(layout.row_modes)
        fixed = merge_cost(shapes[:cut]) + merge_cost(shapes[cut:-1])
        stride = math.prod(conv.stride)
        costs.append(Cost(fixed, factored_cost(layout, ranks, conv.groups, stride)))
        mixed = ranks[cut] * ranks[-1]
        weights.append(mixed * layout.shape[1] + inner * conv.out_channels)
        handed_over.append(conv.groups * (mixed * stride + inner))
    cached_times = [
        Cost(_LAUNCH_COST * route + _WEIGHT_COST * size, cost.per_sample + _HANDOVER_COST * n)
        for route, (cost, size, n) in enumerate(zip(costs, weights, handed_over, strict=True))
    ]
    times = [
        Cost(time.fixed + cost.fixed, time.per_sample)
        for time, cost in zip(cached_times, costs, strict=True)
    ]
    return costs, cached_times, times


_CONVOLUTIONS = {1: F.conv1d, 2: F.conv2d, 3: F.conv3d}


class TRConv1d(RingConv, nn.Conv1d):  # type: ignore[override]
    """A `torch.nn.Conv1d` whose weight is a ring over its outputs, its inputs and its kernel.

    It has the methods and attributes of `TRLinear`.

    Parameters
    ----------
    in_channels, out_channels, kernel_size, stride, padding, dilation, groups, bias, padding_mode
        As in `torch.nn.Conv1d`, as are ``device`` and ``dtype``.
    rank
        An int, or the rank in front of each core: output modes, input modes, then the kernel
        (which has no core if it has a single tap).
    in_shape, out_shape
        Factors of ``in_channels // groups`` and ``out_channels``, one core each. Their product may
        exceed the size. By default the channels stay whole, which is the fastest layout.
    scale_for
        ``"adam"`` or ``"sgd"``, to train from scratch at the dense layer's learning rate. The cores
        are then stored divided by a constant, the buffer ``core_scale``.
    """

    _dense_type = nn.Conv1d
    _dimensions = 1


class TRConv2d(RingConv, nn.Conv2d):  # type: ignore[override]
    """A `torch.nn.Conv2d` whose weight is a ring over its outputs, its inputs and its kernel.

    It has the methods and attributes of `TRLinear`.

    Parameters
    ----------
    in_channels, out_channels, kernel_size, stride, padding, dilation, groups, bias, padding_mode
        As in `torch.nn.Conv2d`, as are ``device`` and ``dtype``.
    rank
        An int, or the rank in front of each core: output modes, input modes, then the kernel
        (which has no core if it has a single tap).
    in_shape, out_shape
        Factors of ``in_channels // groups`` and ``out_channels``, one core each. Their product may
        exceed the size. By default the channels stay whole, which is the fastest layout.
    scale_for
        ``"adam"`` or ``"sgd"``, to train from scratch at the dense layer's learning rate. The cores
        are then stored divided by a constant, the buffer ``core_scale``.
    """

    _dense_type = nn.Conv2d
    _dimensions = 2


class TRConv3d(RingConv, nn.Conv3d):  # type: ignore[override]
    """A `torch.nn.Conv3d` whose weight is a ring over its outputs, its inputs and its kernel.

    It has the methods and attributes of `TRLinear`.

    Parameters
    ----------
    in_channels, out_channels, kernel_size, stride, padding, dilation, groups, bias, padding_mode
        As in `torch.nn.Conv3d`, as are ``device`` and ``dtype``.
    rank
        An int, or the rank in front of each core: output modes, input modes, then the kernel
        (which has no core if it has a single tap).
    in_shape, out_shape
        Factors of ``in_channels // groups`` and ``out_channels``, one core each. Their product may
        exceed the size. By default the channels stay whole, which is the fastest layout.
    scale_for
        ``"adam"`` or ``"sgd"``, to train from scratch at the dense layer's learning rate. The cores
        are then stored divided by a constant, the buffer ``core_scale``.
    """

    _dense_type = nn.Conv3d
    _dimensions = 3
