"""Multiplying by a rounded matrix, and looking up its rows, without building it.

torch's ``_weight_int4pack_mm`` and ``_weight_int8pack_mm`` are fast on a CPU only in bfloat16,
whose 8 digits are too few for logits. Its kernels for quantised embedding bags compute in float32,
and a bag is a weighted sum of rows: a vector times a matrix.
"""

import functools
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtr.nn.layers.cache import MatrixCache
from torchtr.nn.ring_weight.rounded import RoundedTensor, lowest_level

# The kernel reads the matrix once for each input vector, so blocks are faster for more than this.
_KERNEL_SAMPLES = 3
# The outputs of one bag. The kernel keeps so many sums in registers.
_TILE = 64
# The entries that are converted at a time: few enough to stay in the processor's cache.
_BLOCK_ENTRIES = 2**19


def product(input: Tensor, part: RoundedTensor, bias: Tensor | None, transposed: bool) -> Tensor:
    """``F.linear`` with the matrix of ``part``, or with its transpose, on a CPU."""
    vectors, cache = input.reshape(-1, input.shape[-1]), MatrixCache.of(part)
    if (
        0 < len(vectors) <= _KERNEL_SAMPLES
        and input.dtype != torch.float64
        and not (input.requires_grad and torch.is_grad_enabled())
        and _kernel(part.bits) is not None
    ):
        output = cache.get(("bags", transposed), [part], lambda: _Bags(part, transposed))(vectors)
    else:
        output = _in_blocks(vectors, part, transposed)
    output = output if bias is None else output.add_(bias)
    return output.to(input.dtype).view(*input.shape[:-1], output.shape[1])


def lookup(ids: Tensor, part: RoundedTensor) -> Tensor:
    """``F.embedding`` with the matrix of ``part``."""
    rows, columns = MatrixCache.of(part).get("steps", [part], part.steps)
    levels = part.levels(F.embedding(ids.flatten(), part.values), rows.dtype)
    vectors = levels * F.embedding(ids.flatten(), rows.expand(part.shape[0], 1)) * columns
    return vectors.to(part.dtype).view(*ids.shape, part.shape[1])


def _steps(part: RoundedTensor, transposed: bool) -> tuple[Tensor, Tensor]:
    """The steps along the inputs and along the outputs."""
    rows, columns = (each.flatten() for each in part.steps())
    return (rows, columns) if transposed else (columns, rows)


def _in_blocks(vectors: Tensor, part: RoundedTensor, transposed: bool) -> Tensor:
    of_inputs, of_outputs = _steps(part, transposed)
    vectors = vectors * of_inputs
    # With many vectors, a pass over them for each block would cost more than the cache saves.
    height = max(_BLOCK_ENTRIES // part.shape[1], 2 * len(vectors), 1)
    blocks = (part.levels(rows, vectors.dtype) for rows in part.values.split(height))
    if transposed:
        products = map(torch.mm, vectors.split(height, 1), blocks)
        return functools.reduce(Tensor.add_, products).mul_(of_outputs)
    outputs = [F.linear(vectors, block) for block in blocks]
    return (torch.cat(outputs, 1) if outputs[1:] else outputs[0]).mul_(of_outputs)


@functools.cache
def _kernel(bits: int) -> Any:
    name = f"embedding_bag_{'4bit' if bits <= 4 else 'byte'}_rowwise_offsets"
    has_fbgemm = "fbgemm" in torch.backends.quantized.supported_engines
    return getattr(torch.ops.quantized, name, None) if has_fbgemm else None


class _Bags:
    """A second copy of the codes, as a table with a row for each tile of outputs and each input."""

    def __init__(self, part: RoundedTensor, transposed: bool) -> None:
        self._kernel, lowest = _kernel(part.bits), lowest_level(part.bits)
        blocks = part.values.split(max(_BLOCK_ENTRIES // part.shape[1], 1))
        codes = torch.cat([(part.levels(b, torch.float32) - lowest).byte() for b in blocks])
        codes = codes if transposed else codes.T
        inputs, self._outputs = codes.shape
        tiles = F.pad(codes, (0, -self._outputs % _TILE)).unflatten(1, (-1, _TILE)).transpose(0, 1)
        table = tiles.flatten(0, 1)
        if part.bits <= 4:
            table = table[:, ::2] | table[:, 1::2] << 4
        # Each row ends in the scale and the offset of its codes.
        ending = table.new_tensor([1, lowest], dtype=torch.half if part.bits <= 4 else torch.float)
        self._table = torch.cat([table, ending.view(torch.uint8).expand(len(table), -1)], 1)
        self._rows = torch.arange(len(table), dtype=torch.int32, device=table.device)
        self._starts = self._rows[::inputs].clone()
        of_inputs, self._of_outputs = _steps(part, transposed)
        self._of_inputs = of_inputs.expand(len(tiles), inputs)

    def __call__(self, vectors: Tensor) -> Tensor:
        sums = [
            self._kernel(
                self._table, self._rows, self._starts, False, 0, False, weights.flatten()
            ).view(1, -1)
            for weights in vectors.unsqueeze(1) * self._of_inputs
        ]
        return (torch.cat(sums) if sums[1:] else sums[0])[:, : self._outputs] * self._of_outputs
