"""Running a plain linear layer or embedding on its rounded matrix, without building the weight.

This serves inference on a CPU. A few vectors are multiplied in torch's packed kernels, and more of
them by a block of the codes at a time.
"""

import functools
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchtr.nn.layers.cache import MatrixCache, is_inference, keeping_of, weight_for_reader
from torchtr.nn.layers.frozen import TRANSPOSED_LINEAR, class_of, is_hooked
from torchtr.nn.rounded import RoundedTensor, lowest_level

# The kernel reads the matrix once for each input vector, so blocks are faster for more than this.
_KERNEL_SAMPLES = 3
# The outputs of one bag. The kernel keeps so many sums in registers.
_TILE = 64
# The entries that are converted at a time: few enough to stay in the processor's cache.
_BLOCK_ENTRIES = 2**19


def skip_building(module: nn.Module) -> bool:
    """Let a plain layer run on its rounded matrix as it is. Says whether this one is plain."""
    kind: Any = type(module)
    dense_forward, dense_weight = kind.forward, kind.weight.fget
    is_lookup, transposed = (
        dense_forward is nn.Embedding.forward,
        class_of(dense_forward) == TRANSPOSED_LINEAR,
    )
    if not (is_lookup or transposed or dense_forward is nn.Linear.forward):
        return False

    @functools.wraps(dense_forward)
    def forward(self: Any, *args: Any, **kwargs: Any) -> Tensor:
        step, (input, *others) = _lone_step(self), (*args, *kwargs.values())
        if step is None or others or type(input) is not Tensor or input.is_nested:
            return dense_forward(self, *args, **kwargs)
        part = step._modules["parts"]._modules["0"]
        if is_inference([part]) and len(part.shape) == 2:
            if is_lookup:
                return _lookup(input, part)
            expected = (part.shape[0 if transposed else 1],), part.dtype, False
            found = input.shape[-1:], input.dtype, torch.is_autocast_enabled("cpu")
            # A backward pass would keep every block.
            if found == expected and not (input.requires_grad and torch.is_grad_enabled()):
                return _product(input, part, self.bias, transposed)
        return dense_forward(self, *args, **kwargs)

    def weight(self: nn.Module) -> Tensor:
        step = _lone_step(self)
        parts = [] if step is None or is_hooked() else [step._modules["parts"]._modules["0"]]
        deferred = weight_for_reader(step, parts, parts[0].shape, step.build) if parts else None
        return dense_weight(self) if deferred is None else deferred

    kind.forward, kind.weight = forward, kind.weight.getter(weight)
    return True


def _lone_step(module: Any) -> Any:
    """The parametrization of a module's weight, unless another has been put on top of it."""
    steps = module._modules["parametrizations"]._modules["weight"]._modules
    return steps["0"] if len(steps) == 1 else None


def _product(input: Tensor, part: RoundedTensor, bias: Tensor | None, transposed: bool) -> Tensor:
    """``F.linear`` with the matrix of ``part``, or with its transpose, on a CPU."""
    vectors = input.reshape(-1, input.shape[-1])
    if (
        0 < len(vectors) <= _KERNEL_SAMPLES
        and input.dtype != torch.float64
        and part.shape[transposed] >= _TILE  # or the table would be mostly padding
        and keeping_of(part) is not False
        and _kernel(part.bits) is not None
    ):
        cache, name = MatrixCache.of(part, part.shape), ("bags", transposed)
        bags = cache.get(name, [part], lambda: _Bags.of(part, transposed))
        output = bags.times(vectors, part.bits)
    else:
        output = _in_blocks(vectors, part, transposed)
    output = output if bias is None else output.add_(bias)
    return output.to(input.dtype).view(*input.shape[:-1], output.shape[1])


def _lookup(ids: Tensor, part: RoundedTensor) -> Tensor:
    """``F.embedding`` with the matrix of ``part``."""
    rows, columns = part.steps()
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


class _Bags(NamedTuple):
    """A second copy of the codes, as a table with a row for each tile of outputs and each input.

    torch's ``_weight_int4pack_mm`` and ``_weight_int8pack_mm`` are fast on a CPU only in bfloat16,
    whose 8 digits are too few for logits. Its kernels for quantised embedding bags compute in
    float32, and a bag is a weighted sum of rows: a vector times a matrix.
    """

    table: Tensor
    rows: Tensor
    starts: Tensor
    of_inputs: Tensor
    of_outputs: Tensor

    @classmethod
    def of(cls, part: RoundedTensor, transposed: bool) -> "_Bags":
        lowest = lowest_level(part.bits)
        blocks = part.values.split(max(_BLOCK_ENTRIES // part.shape[1], 1))
        codes = torch.cat([(part.levels(b, torch.float32) - lowest).byte() for b in blocks])
        codes = codes if transposed else codes.T
        inputs, outputs = codes.shape
        tiles = F.pad(codes, (0, -outputs % _TILE)).unflatten(1, (-1, _TILE)).transpose(0, 1)
        table = tiles.flatten(0, 1)
        if part.bits <= 4:
            table = table[:, ::2] | table[:, 1::2] << 4
        # Each row ends in the scale and the offset of its codes.
        ending = table.new_tensor([1, lowest], dtype=torch.half if part.bits <= 4 else torch.float)
        table = torch.cat([table, ending.view(torch.uint8).expand(len(table), -1)], 1)
        rows = torch.arange(len(table), dtype=torch.int32, device=table.device)
        of_inputs, of_outputs = _steps(part, transposed)
        steps = of_inputs.expand(inputs), of_outputs.expand(outputs)
        return cls(table, rows, rows[::inputs].clone(), *steps)

    def times(self, vectors: Tensor, bits: int) -> Tensor:
        kernel, scaled = _kernel(bits), vectors * self.of_inputs
        sums = [
            kernel(self.table, self.rows, self.starts, False, 0, False, weights).view(1, -1)
            for weights in scaled.repeat(1, len(self.starts))
        ]
        outputs = len(self.of_outputs)
        return (torch.cat(sums) if sums[1:] else sums[0])[:, :outputs] * self.of_outputs
