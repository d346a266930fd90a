"""Entropy coding of a state dict, without loss.

All the tensors of a rounded part become one vector of bytes, under the part's name. So does a
vector of floats that has few significant bits. `docs/saving-models.md` gives the layout.
"""

import math
import struct
import zlib
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchtr import _limits
from torchtr.coding.compiling import in_threads
from torchtr.coding.matrices import read_matrix, write_matrix
from torchtr.nn.rounded import BITS, RoundedTensor, packed

SUFFIX = ":coded"
_DTYPES = torch.float32, torch.float64, torch.float16, torch.bfloat16
# The checksum of all that follows, the count of the numbers, and the length of the deflated side.
_HEAD = struct.Struct("<III")
# A vector is coded only if that leaves this share of it, since any tool can read a plain one.
_WORTHWHILE = 0.7
# Deflate ends a block after each plane of this many bytes or more, which then has its own table.
_PLANE = 64


def coded_parts(
    state: Mapping[str, Tensor], parts: Mapping[str, RoundedTensor]
) -> dict[str, Tensor]:
    """``state``, with a stream in place of the tensors that it has under each name of ``parts``."""
    result = dict(state)
    for name, part in parts.items():
        tensors = {key: result.pop(f"{name}.{key}") for key in part.state_dict()}
        result[name + SUFFIX] = _as_tensor(code_part(part, tensors))
    return result


def coded_vectors(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """``state``, with a stream in place of each vector of floats that gains enough by it."""
    result = {}
    for name, tensor in state.items():
        if tensor.ndim == 1 and tensor.dtype in _DTYPES and len(tensor):
            stream = _framed([0, len(tensor)], tensor, b"")
            if len(stream) + len(SUFFIX) < _WORTHWHILE * tensor.nbytes:
                name, tensor = name + SUFFIX, _as_tensor(stream)
        result[name] = tensor
    return result


def decoded_state(tensors: Mapping[str, Tensor], entries: int) -> dict[str, Tensor]:
    """The inverse of `coded_parts` and `coded_vectors`, for a model with so many ``entries``."""
    state = {name: tensor for name, tensor in tensors.items() if not name.endswith(SUFFIX)}
    coded = {
        name.removesuffix(SUFFIX): _CodedTensor(name, tensor)
        for name, tensor in tensors.items()
        if name.endswith(SUFFIX)
    }
    stored = sum(tensor.nbytes for tensor in tensors.values())
    _limits.check_growth(
        sum(each.entries for each in coded.values()) - entries, stored, "its parts"
    )
    names = sorted(coded, key=lambda name: -coded[name].entries)  # so that threads end together
    for name, found in zip(names, in_threads(lambda name: coded[name].read(), names), strict=True):
        state.update({f"{name}.{key}" if key else name: each for key, each in found.items()})
    return state


def code_part(part: RoundedTensor, tensors: Mapping[str, Tensor] | None = None) -> bytes:
    """The stream for a part, or for one like it whose state dict is ``tensors``."""
    tensors = part.state_dict() if tensors is None else tensors
    floats = [tensors[f"scales.{n}"] for n in range(len(part.scales))]
    sizes, mask = list(map(len, floats)), sum(1 << axis for axis in part.columns)
    if part.basis is not None:
        floats.append(tensors["basis"].flatten())
    numbers = [len(part.shape), *part.shape, part.bits, mask, part.basis is not None, *sizes]
    order, rows, columns = _sides(part.shape, mask)
    levels = part.integers(tensors["values"].cpu()).reshape(part.shape).permute(order)
    matrix = levels.reshape(math.prod(rows), -1).contiguous().numpy()
    return _framed(numbers, torch.cat(floats), write_matrix(matrix, math.prod(columns[1:])))


def _sides(shape: Sequence[int], mask: int) -> tuple[list[int], list[int], list[int]]:
    """The axes with the columns' last, and the sizes of the rows' and of the columns'."""
    rows, columns = ([a for a in range(len(shape)) if mask >> a & 1 == side] for side in (0, 1))
    return rows + columns, [shape[a] for a in rows], [shape[a] for a in columns]


def _framed(numbers: Sequence[int], floats: Tensor, levels: bytes) -> bytes:
    numbers = [_DTYPES.index(floats.dtype), *numbers]
    floats = floats.detach().cpu().clone(memory_format=torch.contiguous_format)
    planes = floats.view(torch.uint8).view(-1, floats.itemsize).T
    deflater, side = zlib.compressobj(wbits=-15, strategy=zlib.Z_RLE), b""
    for plane in planes.contiguous().numpy():
        side += deflater.compress(plane.tobytes())
        side += deflater.flush(zlib.Z_BLOCK) if len(plane) >= _PLANE else b""
    side += deflater.flush()
    body = struct.pack(f"<II{len(numbers)}I", len(numbers), len(side), *numbers) + side + levels
    return struct.pack("<I", zlib.crc32(body)) + body


def _as_tensor(stream: bytes) -> Tensor:
    return torch.from_numpy(np.frombuffer(stream, np.uint8).copy())


class _CodedTensor:
    """One coded tensor, whose ``entries`` are known before any room is made for them."""

    def __init__(self, name: str, tensor: Tensor) -> None:
        self._name, stream = name, tensor.cpu().numpy().tobytes()
        if len(stream) < _HEAD.size or zlib.crc32(stream[4:]) != _HEAD.unpack_from(stream)[0]:
            raise ValueError(f"the checksum of {name} does not match its content")
        _, count, length = _HEAD.unpack_from(stream)
        start = _HEAD.size + 4 * count
        dtype, order, *numbers = np.frombuffer(stream[_HEAD.size : start], "<u4").tolist()
        self._dtype, self._shape = _DTYPES[dtype], numbers[:order]
        self._side, self._levels = stream[start : start + length], stream[start + length :]
        self._sizes, self._keys, self.entries = numbers, [""], sum(numbers)
        if order:
            self._bits, self._mask, has_basis, *self._sizes = numbers[order:]
            if self._bits not in BITS or not all(self._shape):
                raise ValueError(f"{name} cannot have shape {self._shape} and {self._bits} bits")
            self._keys = [f"scales.{n}" for n in range(len(self._sizes))]
            if has_basis:
                self._keys.append("basis")
                self._sizes.append(math.prod(self._shape[2:]) ** 2)
            self.entries = math.prod(self._shape) + sum(self._sizes)

    def read(self) -> dict[str, Tensor]:
        """The tensors by their names within the part; a vector has none."""
        size = sum(self._sizes) * self._dtype.itemsize
        try:
            planes = zlib.decompressobj(-15).decompress(self._side, size + 1)
        except zlib.error as error:
            raise ValueError(f"the floats of {self._name} cannot be read: {error}") from error
        matrix = np.frombuffer(planes, np.uint8).reshape(self._dtype.itemsize, sum(self._sizes))
        floats = torch.from_numpy(matrix.T.flatten()).view(self._dtype).split(self._sizes)
        result = {key: each.clone() for key, each in zip(self._keys, floats, strict=True)}
        if "basis" in result:
            result["basis"] = result["basis"].view(math.prod(self._shape[2:]), -1)
        if self._shape:
            order, rows, columns = _sides(self._shape, self._mask)
            shape, taps = (math.prod(rows), math.prod(columns)), math.prod(columns[1:])
            levels = torch.from_numpy(read_matrix(self._levels, shape, taps)).view(rows + columns)
            levels = levels.movedim(tuple(range(len(order))), tuple(order)).contiguous()
            result["values"] = packed(levels, self._bits)
        return result
