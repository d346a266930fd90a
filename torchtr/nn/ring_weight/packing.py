"""Codes of 2 to 7 bits, packed into bytes a row at a time.

A code is cut into fields of 4, 2 and 1 bits, lowest first, and each field has a run of the row's
bytes to itself. For a field of w bits the row is cut into 8 / w equal parts, and byte j holds the
j-th field of each part, the first lowest. So unpacking is a shift and a mask of whole runs.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

_WIDTHS = (4, 2, 1)


def packed_length(count: int, bits: int) -> int:
    """The bytes of a row of so many codes, which is padded to a multiple of 8."""
    return bits * -(-count // 8)


def pack(codes: Tensor, bits: int) -> Tensor:
    """The bytes for a uint8 matrix of codes."""
    codes, runs = F.pad(codes, (0, -codes.shape[1] % 8)), []
    for width in (width for width in _WIDTHS if bits & width):
        first, *others = (codes & (2**width - 1)).chunk(8 // width, 1)
        runs.append(sum((part << n * width for n, part in enumerate(others, 1)), first))
        codes = codes >> width
    return torch.cat(runs, 1)


def unpack(packed: Tensor, bits: int, count: int) -> Tensor:
    """The inverse of `pack`, for rows of ``count`` codes."""
    eighth, done, codes = packed.shape[1] // bits, 0, packed
    for width in _WIDTHS:
        if bits & width:
            run, mask = packed[:, done * eighth : (done + width) * eighth], 2**width - 1
            middle = [(run >> shift) & mask for shift in range(width, 8 - width, width)]
            field = torch.cat([run & mask, *middle, run >> 8 - width], 1)
            codes = codes | field << done if done else field
            done += width
    return codes[:, :count]
