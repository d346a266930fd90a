"""A weight as the cores of a ring: its layout, its contractions and what they cost.

A `WeightLayout` splits a weight's rows, columns and kernel into the modes of a ring. Cutting the
ring where the row modes meet the others leaves two arcs, each a thin matrix:
``weight = row_matrix @ column_matrix``, through a width that is the product of the two cut bonds.
Layers compare the `Cost` of several orders of contraction for the batch at hand.

A ring that is trained from scratch stores its cores divided by a constant, its `core_scale`.
"""

import contextlib
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import opt_einsum
import torch
from torch import Tensor

from torchtr._checks import check_ints, warn

Ranks = tuple[int, ...]
CoreShapes = Sequence[tuple[int, int, int]]

# Below this, two factors add up to over half the size, and so save too little.
_SMALLEST_SPLIT_SIZE = 16
# Larger modes cost parameters; more and smaller ones cost a product each, and fit worse.
_LARGEST_MODE = 64
# An exact factoring may need this many times the parameters of a padded one and still be chosen.
_EXACT_FACTORING_ALLOWANCE = 1.25
# The batch assumed for a graph of any batch size: large, since those cost the most time.
_TYPICAL_SAMPLES = 1024
# Enough rows to know the variance to a few percent, however large a vocabulary is.
_MEASURED_ROWS = 1024
# The smallest batches at which a ring from `convert` is to train as quickly as its dense layer: in
# rows of a linear layer, and in the positions of images or sequences.
ROWS, POSITIONS = 256, 2048
# The multiply-adds of a forward pass that take as long as moving one entry of a matrix in training.
ENTRY_COST = 35
# What the many small operations of a ring's training step take, whatever their size.
_OVERHEAD = 10_000_000
# The part of the dense layer's step that a ring takes under Adam: image classifiers do best with
# all of it, and transformers with a third. Under SGD, a whole step diverges at the usual rates.
ADAM_SHARE, _SGD_SHARE = 0.7, 0.25


@dataclass(frozen=True)
class WeightLayout:
    """The modes of the ring behind a weight of shape ``(rows, columns, *kernel)``.

    The ring visits the row modes, the column modes and the flattened kernel in that order, which
    is the weight's own row-major order. Modes may multiply to more than the axis they split; the
    surplus is cut off.

    Attributes
    ----------
    shape
        The shape of the weight.
    row_modes, column_modes
        The factors of its first and second axis.
    kernel_core
        Whether the kernel has a core of its own. Otherwise it is part of the last column mode.
    """

    shape: tuple[int, ...]
    row_modes: tuple[int, ...]
    column_modes: tuple[int, ...]
    kernel_core: bool = False

    @classmethod
    def of_matrix(cls, shape: Sequence[int]) -> "WeightLayout":
        """The ring of two cores, which is a low-rank factorisation of the flattened weight."""
        return cls(tuple(shape), (shape[0],), (shape[1],))

    @property
    def kernel(self) -> int:
        """The number of kernel taps: 1 for a matrix."""
        return math.prod(self.shape[2:])

    @property
    def modes(self) -> tuple[int, ...]:
        """The mode size of each core."""
        if self.kernel_core:
            return (*self.row_modes, *self.column_modes, self.kernel)
        return (*self.row_modes, *self.column_modes[:-1], self.column_modes[-1] * self.kernel)

    @property
    def padded_shape(self) -> tuple[int, int, int]:
        """Rows, columns and kernel taps, with the surplus."""
        return math.prod(self.row_modes), math.prod(self.column_modes), self.kernel

    def core_shapes(self, ranks: Sequence[int]) -> list[tuple[int, int, int]]:
        """The shape of each core at the given ranks."""
        return [(ranks[n], size, ranks[(n + 1) % len(ranks)]) for n, size in enumerate(self.modes)]

    def num_parameters(self, ranks: Sequence[int]) -> int:
        """The number of entries in the cores at the given ranks."""
        return sum(math.prod(shape) for shape in self.core_shapes(ranks))


@dataclass(frozen=True)
class Splits:
    """The factors a user asked for; ``None`` leaves an axis to the library."""

    rows: tuple[int, ...] | None = None
    columns: tuple[int, ...] | None = None

    def default_layout(self, shape: Sequence[int]) -> WeightLayout:
        """The layout of a fresh layer.

        Channels beside a kernel stay whole: split, they need so high a rank for a given number
        of parameters that the convolution costs as much as a dense one.
        """
        rows, columns = ((size,) if len(shape) > 2 else factorize(size) for size in shape[:2])
        return self.imposed_on(WeightLayout(tuple(shape), rows, columns, math.prod(shape[2:]) > 1))

    def imposed_on(self, layout: WeightLayout) -> WeightLayout:
        """``layout`` with the factors that were asked for in place of its own."""
        rows, columns = self.rows or layout.row_modes, self.columns or layout.column_modes
        return replace(layout, row_modes=rows, column_modes=columns)


def checked_modes(name: str, modes: Sequence[int] | None, size: int) -> tuple[int, ...] | None:
    """The argument ``name`` as factors that cover an axis of ``size``."""
    if modes is None:
        return None
    factors = check_ints(modes, name)
    if isinstance(factors, int):
        raise TypeError(f"{name} must be a sequence of factors, such as ({factors},), not an int")
    if not factors or math.prod(factors) < size:
        raise ValueError(
            f"{name}={modes!r} does not cover a size of {size}: pass factors whose product is at "
            f"least that, such as {factorize(size)}"
        )
    return factors


def factorize(size: int, count: int | None = None) -> tuple[int, ...]:
    """Split ``size`` into ``count`` similar factors, padding it if it has no good exact ones."""
    if count is None:
        count = 1 if size < _SMALLEST_SPLIT_SIZE else 2
        while _LARGEST_MODE**count < size:
            count += 1
    exact, padded = _exact_factors(size, count), _padded_factors(size, count)
    factors = exact if sum(exact) <= _EXACT_FACTORING_ALLOWANCE * sum(padded) else padded
    return tuple(factor for factor in factors if factor > 1) or (1,)


def _exact_factors(size: int, count: int) -> tuple[int, ...]:
    if count == 1:
        return (size,)
    firsts = [first for first in range(1, round(size ** (1 / count)) + 1) if size % first == 0]
    return min(((first, *_exact_factors(size // first, count - 1)) for first in firsts), key=sum)


def _padded_factors(size: int, count: int) -> tuple[int, ...]:
    if count == 1:
        return (size,)
    last = round(size ** (1 / count))
    return (*_padded_factors(-(-size // last), count - 1), last)


class Cost(NamedTuple):
    """Multiply-adds of a contraction: once per call, and for each sample of the input."""

    fixed: int
    per_sample: int

    def of(self, samples: int) -> int:
        """The total for an input of so many samples."""
        return self.fixed + self.per_sample * samples


def cheapest(costs: Sequence[Cost], samples: int, *, unknown: int | None = None) -> int:
    """The position of the cheapest of ``costs`` for an input of so many samples.

    A graph traced for any batch size must not branch on it. It gets the position ``unknown``, by
    default the cheapest for a typical batch.
    """
    if not _is_known(samples):
        if unknown is not None:
            return unknown
        samples = _TYPICAL_SAMPLES
    totals = [cost.fixed + cost.per_sample * samples for cost in costs]
    return totals.index(min(totals))


def slowness(time: float, dense_time: float) -> float:
    """A ring's training step over the dense layer's, from their times in multiply-adds."""
    # In a smaller layer no ring makes up for the overhead, so it is no reason to prefer one.
    return (time + _OVERHEAD if dense_time > 2 * _OVERHEAD else time) / dense_time


def _is_known(size: int) -> bool:
    if torch.compiler.is_compiling():
        # Imported late because it loads SymPy. Dynamo passes symbolic sizes off as ints.
        from torch.fx.experimental.symbolic_shapes import has_static_value

        return has_static_value(size)
    return isinstance(size, int)


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """A context in which tensors on ``device`` keep their own precision."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def merge(cores: Sequence[Tensor]) -> Tensor:
    """Neighbouring cores as one core, whose mode is theirs in row-major order."""
    chain = list(cores)
    for position in _merge_order([core.shape for core in cores]):
        left, right = chain[position], chain.pop(position + 1)
        product = left.flatten(0, 1) @ right.flatten(1)
        chain[position] = product.reshape(left.shape[0], -1, right.shape[2])
    return chain[0]


def merge_cost(shapes: CoreShapes) -> int:
    """The multiply-adds of `merge`."""
    cost, chain = 0, list(shapes)
    for position in _merge_order(shapes):
        left, right = chain[position], chain.pop(position + 1)
        cost += left[0] * left[1] * math.prod(right)
        chain[position] = left[0], left[1] * right[1], right[2]
    return cost


def _merge_order(shapes: Sequence[Sequence[int]]) -> tuple[int, ...]:
    """For each product in turn, the position of the core that absorbs its right neighbour."""
    # A compiler cannot trace the search, so its graph goes from left to right.
    if len(shapes) <= 2 or torch.compiler.is_compiling() or torch.jit.is_tracing():
        return (0,) * (len(shapes) - 1)
    return _cheapest_merge_order(tuple(map(tuple, shapes)))


@functools.cache
def _cheapest_merge_order(shapes: tuple[tuple[int, ...], ...]) -> tuple[int, ...]:
    # Core n has the indices 2n, 2n + 1 and 2n + 2. Without outer products, only neighbours meet.
    symbols = [opt_einsum.get_symbol(index) for index in range(2 * len(shapes) + 1)]
    terms = ["".join(symbols[2 * n : 2 * n + 3]) for n in range(len(shapes))]
    equation = f"{','.join(terms)}->{''.join([symbols[0], *symbols[1::2], symbols[-1]])}"
    search = opt_einsum.DynamicProgramming(search_outer=False)
    path, _ = opt_einsum.contract_path(equation, *shapes, shapes=True, optimize=search)

    # opt_einsum appends each product to its operands; a product is named by its first core.
    operands, chain, order = list(range(len(shapes))), list(range(len(shapes))), []
    for pair in path:
        left, right = sorted(operands.pop(index) for index in sorted(pair, reverse=True))
        order.append(chain.index(left))
        chain.remove(right)
        operands.append(left)
    return tuple(order)


def trimmed(arc: Tensor, size: int) -> Tensor:
    """An arc without its surplus. Even a slice of all of it would cost a copy of the gradient."""
    return arc if arc.shape[1] == size else arc[:, :size]


def row_matrix(cores: Sequence[Tensor], layout: WeightLayout) -> Tensor:
    """The arc of the row modes, as rows × width."""
    arc = merge(cores[: len(layout.row_modes)])
    return trimmed(arc, layout.shape[0]).permute(1, 2, 0).flatten(1)


def column_matrix(cores: Sequence[Tensor], layout: WeightLayout) -> Tensor:
    """The arc of the column and kernel modes, as width × (columns · kernel taps)."""
    arc = merge(cores[len(layout.row_modes) :])
    return trimmed(arc, layout.shape[1] * layout.kernel).transpose(1, 2).flatten(0, 1)


def width(layout: WeightLayout, ranks: Sequence[int]) -> int:
    """The inner size of the two matrices, which bounds the matrix rank of the weight."""
    return ranks[0] * ranks[len(layout.row_modes)]


def matrices_cost(layout: WeightLayout, ranks: Sequence[int]) -> int:
    """The multiply-adds of `row_matrix` and `column_matrix` together."""
    shapes, cut = layout.core_shapes(ranks), len(layout.row_modes)
    return merge_cost(shapes[:cut]) + merge_cost(shapes[cut:])


def full_weight(cores: Sequence[Tensor], layout: WeightLayout) -> Tensor:
    """The dense weight, in the cores' own dtype even under autocast."""
    with without_autocast(cores[0].device):
        return (row_matrix(cores, layout) @ column_matrix(cores, layout)).reshape(layout.shape)


def dense_cost(layout: WeightLayout, ranks: Sequence[int]) -> Cost:
    """The cost of building the dense weight and multiplying by it."""
    entries = math.prod(layout.shape)
    return Cost(matrices_cost(layout, ranks) + entries * width(layout, ranks), entries)


def factored_cost(
    layout: WeightLayout, ranks: Sequence[int], groups: int = 1, stride: int = 1
) -> int:
    """The multiply-adds for one output position, through the merged arcs and the kernel core."""
    rows, columns = layout.shape[:2]
    inner = width(layout, ranks)
    if not layout.kernel_core:
        return inner * (groups * columns * layout.kernel + rows)
    # The input cores come before the stride, so they run at more positions.
    mix = columns * ranks[len(layout.row_modes)] * ranks[-1] * stride
    return groups * (mix + inner * ranks[-1] * layout.kernel) + inner * rows


def gather_rows(cores: Sequence[Tensor], layout: WeightLayout, ids: Tensor) -> Tensor:
    """The rows ``ids`` (a vector) of `row_matrix`, without forming the others."""
    # The first digit is not wrapped, so this sends ids that point into the surplus, or below
    # zero, past the first core: the gather fails as a dense one would, with no host read.
    stride = layout.padded_shape[0]
    remainder = ids.masked_fill((ids < 0) | (ids >= layout.shape[0]), stride)
    slices = []
    for core in cores[: len(layout.row_modes)]:
        stride //= core.shape[1]
        slices.append(core.index_select(1, remainder // stride).transpose(0, 1))
        remainder = remainder % stride
    product = slices[0]
    for following in slices[1:]:
        product = product @ following
    return product.transpose(1, 2).flatten(1)


def warn_if_larger(layout: WeightLayout, ranks: Sequence[int]) -> None:
    """Warn of a ring that has more parameters than the weight that it stands for."""
    parameters, entries = layout.num_parameters(ranks), math.prod(layout.shape)
    if parameters > entries:
        warn(
            f"a ring of ranks {tuple(ranks)} has {parameters:,} parameters, more than the "
            f"{entries:,} of a dense weight of shape {layout.shape}: lower the rank, or keep this "
            "layer dense"
        )


def _core_spread(ranks: Sequence[int], variance: float) -> float:
    """The standard deviation of equal cores whose weight has ``variance``."""
    # An entry of the weight sums prod(ranks) products of one entry from each core.
    return math.exp((math.log(variance) - sum(map(math.log, ranks))) / (2 * len(ranks)))


def check_optimiser(scale_for: Any) -> None:
    """Refuse a ``scale_for`` that `core_scale` does not know."""
    if scale_for not in ("adam", "sgd"):
        raise ValueError(
            f"scale_for must be 'adam', which suits AdamW too, or 'sgd'; not {scale_for!r}"
        )


def core_scale(
    layout: WeightLayout, ranks: Sequence[int], variance: float, optimiser: str
) -> float:
    """The constant between a ring's parameters and its cores that suits the dense learning rate.

    Take a weight of n entries of spread σ, and a gradient of rank one. A step on a core whose nₖ
    entries are stored at a spread s moves the output by a part of the dense layer's step: by
    √(nₖ / n) σ / s under Adam, and by σ² / s² under SGD. The sum over the cores gives s.

    A ring's steps grow with its cores, so σ is the spread of a trained weight: at least 1/√fan-in,
    however small it starts. Qiu and others (arXiv:2406.06248) show that structured layers need
    such rates, and Karras and others (arXiv:1710.10196) set rates by a multiplier.
    """
    check_optimiser(optimiser)
    variance, entries = max(variance, 1 / math.prod(layout.shape[1:])), math.prod(layout.shape)
    if optimiser == "adam":
        sizes = map(math.prod, layout.core_shapes(ranks))
        stored = sum(math.sqrt(variance * size / entries) for size in sizes) / ADAM_SHARE
    else:
        stored = math.sqrt(variance * len(ranks) / _SGD_SHARE)
    scale = _core_spread(ranks, variance) / stored
    # Eight bits, so that casting a model to half precision leaves it as it is.
    mantissa, exponent = math.frexp(scale)
    return math.ldexp(round(mantissa * 2**8), exponent - 8)


def scaled_cores(cores: Sequence[Tensor], scale: Tensor | None) -> list[Tensor]:
    """The cores that stored ones stand for."""
    if scale is None:
        return list(cores)
    # DistributedDataParallel rewrites buffers at each call, which an earlier graph would refuse.
    scale = scale.clone()
    return [core * scale for core in cores]


def random_cores(
    layout: WeightLayout,
    ranks: Sequence[int],
    variance: float,
    device: torch.device,
    dtype: torch.dtype,
) -> list[Tensor]:
    """Cores of equal spread, in at least single precision, whose weight has ``variance``."""
    dtype = torch.promote_types(dtype, torch.float32)
    bound = math.sqrt(3) * _core_spread(ranks, variance)
    cores = [
        torch.empty(shape, device=device, dtype=dtype).uniform_(-bound, bound)
        for shape in layout.core_shapes(ranks)
    ]

    # That holds on average, but one draw of many small cores strays far: measure and correct.
    rows = layout.shape[0]
    if rows <= _MEASURED_ROWS:
        ids = torch.arange(rows, device=device)
    else:
        ids = torch.randint(rows, (_MEASURED_ROWS,), device=device)
    with without_autocast(device):
        sample = gather_rows(cores, layout, ids) @ column_matrix(cores, layout)
    correction = (variance / sample.abs().square().mean()) ** (0.5 / len(cores))
    return [core * correction for core in cores]
