"""`load`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch

from torchtr._arrays import check_precision
from torchtr._files import PathLike, interpreting
from torchtr._limits import check_order
from torchtr.encoding import result
from torchtr.encoding.file_format import is_encoded
from torchtr.ring import file_format
from torchtr.ring.factored import FactoredRing
from torchtr.ring.tensor_ring import TensorRing


def load(path: PathLike, *, device: torch.device | str = "cpu") -> Any:
    """Read a `TensorRing` or an `Encoded` that `save` wrote, or the best ring in a checkpoint.

    A truncated or foreign file, or one from a newer torchtr, raises `ValueError`.
    """
    if is_encoded(path):
        return result.opened(Path(path).read_bytes(), path, device)
    cores, factors, describe = file_format.read_ring(path)
    with interpreting(path):
        check_order(len(cores), "its ring")
        ring = TensorRing(cores) if factors is None else FactoredRing(TensorRing(cores), factors)
        ring.description = describe(tuple(ring.shape))
    check_precision(ring.dtype, torch.device(device), "load it on the CPU, and use to(device, {})")
    return ring.to(device)
