"""A core or a weight in 2 to 8 bits: how it is stored, and turned back into a tensor.

It is a grid of integer levels, times a vector of scales along each axis. Below 8 bits the levels
are packed into bytes a row at a time. A code is cut into fields of 4, 2 and 1 bits, lowest first,
and each field has a run of the row's bytes to itself. For a field of w bits the row is cut into
8 / w equal parts, and byte j holds the j-th field of each part, the first lowest. So unpacking is a
shift and a mask of whole runs. `rounding` or `rate_rounding` chooses the levels.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchtr.nn.cores import without_autocast

BITS = range(2, 9)
# An axis gets scales if each serves this many entries: in float32 they then add 2 bits at most.
_ENTRIES_PER_SCALE = 16
# The widths of a code's fields, in bits.
_WIDTHS = (4, 2, 1)


class RoundedTensor(nn.Module):
    """Gives ``levels / largest_level(bits)`` times a vector of scales along each of ``axes``.

    A fitted core's entries differ by orders of magnitude along both bonds and its mode, so one
    scale for each row, as is usual for weights, would round most of them to zero. The axis None
    has a single scale, as has a tensor without axes. It takes the dtype and device of ``like``, and
    has no values yet.

    Attributes
    ----------
    values
        In 8 bits, the levels themselves. In fewer, packed codes that count from the lowest level:
        a matrix row by row, so that rows can be read alone, and any other tensor as one row.
    basis
        If there is one, a kernel's flattened taps are multiplied by this matrix at the end.
    columns
        The axes that a file takes as the columns of a matrix. Levels that follow the trellis along
        the other axes take a bit less there.
    """

    values: Tensor
    basis: Tensor | None
    bits = 8  # as in pickles that do not say
    columns: tuple[int, ...] = (1,)
    loads = 0  # how often `load_state_dict` has run, which inference mode keeps no record of

    def __init__(
        self,
        shape: Sequence[int],
        axes: Sequence[int | None],
        bits: int,
        like: Tensor,
        has_basis: bool = False,
        columns: Sequence[int] = (1,),
    ) -> None:
        super().__init__()
        self.shape, self.axes, self.bits = tuple(shape), tuple(axes), bits
        self.columns, taps = tuple(columns), math.prod(self.shape[2:])
        sizes = [1 if axis is None else self.shape[axis] for axis in self.axes] or [1]
        self.scales = nn.ParameterList(nn.Parameter(like.new_zeros(n), False) for n in sizes)
        # A buffer, since optimisers and requires_grad_ expect every parameter to be a float.
        dtype = torch.int8 if bits == 8 else torch.uint8
        self.register_buffer("values", like.new_zeros(stored_shape(shape, bits), dtype=dtype))
        self.register_buffer("basis", like.new_zeros(taps, taps) if has_basis else None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._buffers.setdefault("basis", None)

    @classmethod
    @torch.no_grad()
    def nearest(cls, tensor: Tensor) -> "RoundedTensor":
        """``tensor`` in 8 bits, with nothing clipped."""
        result = cls(tensor.shape, scaled_axes(tensor.shape), 8, tensor)
        rest, largest = tensor.to(torch.promote_types(tensor.dtype, torch.float32)), 127
        # After the first axis all entries are within 1, so each further one only refines the grid.
        for scale, axis in zip(result.scales, result.axes or [None], strict=True):
            peaks = rest.abs().amax([other for other in range(rest.ndim) if other != axis])
            scale.copy_(peaks.clamp(min=torch.finfo(scale.dtype).tiny))
            rest = rest / _along(scale, axis, rest.ndim)
        result.store((rest * largest).round().clamp(-largest, largest))
        return result

    @property
    def dtype(self) -> torch.dtype:
        """That of the scales, and of the tensor that this gives."""
        return self._modules["scales"]._parameters["0"].dtype  # type: ignore[union-attr]

    def store(self, levels: Tensor) -> None:
        """Take these levels, which have the tensor's shape."""
        self.values.copy_(packed(levels.floor().to(torch.int8), self.bits))

    def integers(self, rows: Tensor) -> Tensor:
        """The levels in some rows of ``values``, as int8. Those of 2 bits are rounded down."""
        if self.bits == 8:
            return rows
        return self._codes(rows).view(torch.int8) - 2 ** (self.bits - 1)

    def levels(self, rows: Tensor, dtype: torch.dtype) -> Tensor:
        """The levels in some rows of ``values``."""
        if self.bits == 8:
            return rows.to(dtype)
        return self._codes(rows).to(dtype).add_(lowest_level(self.bits))

    def _codes(self, rows: Tensor) -> Tensor:
        count = self.shape[1] if len(self.shape) == 2 else math.prod(self.shape)
        return unpack(rows, self.bits, count)

    def steps(self) -> tuple[Tensor, Tensor]:
        """What multiplies the levels, in at least single precision, as two factors that broadcast:
        one along the first axis, and one along the others."""
        dtype = torch.promote_types(self.dtype, torch.float32)
        scales = [unfoldable(scale.to(dtype)) for scale in self.scales]
        factors = [scales[0].new_ones([1] * len(self.shape), dtype=dtype)] * 2
        for scale, axis in zip(scales, self.axes or [None], strict=True):
            side = 0 if axis == 0 else 1
            factors[side] = factors[side] * _along(scale, axis, len(self.shape))
        return factors[0] / largest_level(self.bits), factors[1]

    def forward(self) -> Tensor:
        dtype = torch.promote_types(self.dtype, torch.float32)
        result = self.levels(unfoldable(self.values), dtype).reshape(self.shape[0], -1)
        first, others = self.steps()
        result = result * first.flatten(1)
        result = result.mul_(others.expand(1, *self.shape[1:]).flatten(1))
        if self.basis is not None:
            with without_autocast(result.device):
                result = result.view(-1, len(self.basis)) @ self.basis.to(dtype)
        return result.reshape(self.shape).to(self.dtype)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self.loads += 1
        super()._load_from_state_dict(*args, **kwargs)

    def extra_repr(self) -> str:
        return f"shape={self.shape}, bits={self.bits}"


Part = nn.Parameter | RoundedTensor
"""What a computed weight is made from: a core, or the weight itself in a few bits."""


def values_of(part: Tensor | RoundedTensor) -> Tensor:
    """A part as the floating-point tensor to compute with."""
    return part() if isinstance(part, RoundedTensor) else unfoldable(part)


def lowest_level(bits: int) -> float:
    """Levels rise from this by ones. Zero is among them, except where there are just four."""
    return -1.5 if bits == 2 else -(2 ** (bits - 1))


def largest_level(bits: int) -> float:
    """The last of the levels."""
    return lowest_level(bits) + 2**bits - 1


def shortened(
    tensor: Tensor, bits: int, rounding: Callable[[Tensor], Tensor] = torch.round
) -> Tensor:
    """With so many significant bits, which is all that a file then pays for."""
    mantissas, exponents = torch.frexp(tensor)
    return torch.ldexp(rounding(mantissas * 2**bits) / 2**bits, exponents)


def _along(scale: Tensor, axis: int | None, ndim: int) -> Tensor:
    """A vector, shaped to broadcast along one axis."""
    return scale.reshape([-1 if other == axis else 1 for other in range(ndim)])


def scaled_axes(shape: Sequence[int]) -> list[int]:
    """The axes along which a tensor of this shape gets scales."""
    largest = math.prod(shape) // _ENTRIES_PER_SCALE
    return [axis for axis, size in enumerate(shape) if 1 < size <= largest]


def stored_shape(shape: Sequence[int], bits: int) -> tuple[int, ...]:
    """The shape of a rounded tensor's ``values``."""
    if bits == 8:
        return tuple(shape)
    rows, count = shape if len(shape) == 2 else (1, math.prod(shape))
    return rows, packed_length(count, bits)


def rounded_bytes(shape: Sequence[int], bits: int, itemsize: int) -> int:
    """The bytes of a rounded tensor, whose scales each take ``itemsize``."""
    scales = sum(shape[axis] for axis in scaled_axes(shape)) or 1
    return math.prod(stored_shape(shape, bits)) + scales * itemsize


def packed_length(count: int, bits: int) -> int:
    """The bytes of a row of so many codes, which is padded to a multiple of 8."""
    return bits * -(-count // 8)


def packed(integers: Tensor, bits: int) -> Tensor:
    """The ``values`` for a tensor of `RoundedTensor.integers`."""
    if bits == 8:
        return integers
    codes = (integers + 2 ** (bits - 1)).view(torch.uint8)
    return pack(codes if codes.ndim == 2 else codes.reshape(1, -1), bits)


def pack(codes: Tensor, bits: int) -> Tensor:
    """The bytes for a uint8 matrix of codes."""
    codes, runs = F.pad(codes, (0, -codes.shape[1] % 8)), []
    for width in (width for width in _WIDTHS if bits & width):
        first, *others = (codes & (2**width - 1)).chunk(8 // width, 1)
        runs.append(sum((part << n * width for n, part in enumerate(others, 1)), first))
        codes = codes >> width
    return torch.cat(runs, 1)


def unpack(rows: Tensor, bits: int, count: int) -> Tensor:
    """The inverse of `pack`, for rows of ``count`` codes."""
    # The ONNX exporter gives shifts of bytes the wrong type, so its graph computes in floats.
    is_traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
    is_onnx = is_traced and torch.onnx.is_in_onnx_export()
    eighth, done, codes = rows.shape[1] // bits, 0, rows
    for width in _WIDTHS:
        if bits & width:
            run, mask = rows[:, done * eighth : (done + width) * eighth], 2**width - 1
            if is_onnx:
                high = [(run.float() / 2**shift).floor() for shift in range(0, 9, width)]
                parts = [own - 2**width * above for own, above in itertools.pairwise(high)]
            else:
                middle = [(run >> shift) & mask for shift in range(width, 8 - width, width)]
                parts = [run & mask, *middle, run >> 8 - width]
            field = torch.cat(parts, 1)
            codes = codes + field * 2**done if done else field
            done += width
    return codes[:, :count]


def unfoldable(stored: Tensor) -> Tensor:
    """``stored``, in a form that the ONNX exporter cannot take for a constant.

    It would multiply constant cores out, and write the far larger products to the file. It never
    folds a random number, and this one is always zero.
    """
    if torch.compiler.is_compiling() and torch.onnx.is_in_onnx_export():
        zero = torch.rand((), dtype=torch.float32, device=stored.device).floor()
        if stored.ndim == 1 and stored.is_floating_point():
            return stored + zero  # its indices would take more room than it does
        # Runtimes can gather in any dtype, but not all can add 8-bit integers.
        return stored.index_select(0, torch.arange(len(stored), device=stored.device) + zero.long())
    return stored
