"""Opening a ring, a checkpoint, a stream or a completion that torchtr saved."""

from __future__ import annotations

import torch

from torchtr._arrays import check_precision
from torchtr._files import PathLike, interpreting
from torchtr._limits import check_order
from torchtr._tensor_files import format_of
from torchtr.completion.file_format import KIND as COMPLETION_KIND
from torchtr.completion.result import Completion
from torchtr.ring import FactoredRing, TensorRing
from torchtr.ring.file_format import read_ring
from torchtr.streaming.state import KIND as STREAM_KIND
from torchtr.streaming.stream import Stream


def load_result(path: PathLike, device: torch.device | str) -> TensorRing | Stream | Completion:
    found = format_of(path)
    if found and found[0] == STREAM_KIND:
        return Stream._load(path, torch.device(device))
    if found and found[0] == COMPLETION_KIND:
        return Completion._load(path, torch.device(device))
    return _load_ring(path, torch.device(device))


def _load_ring(path: PathLike, device: torch.device) -> TensorRing:
    cores, factors, describe = read_ring(path)
    with interpreting(path):
        check_order(len(cores), "its ring")
        ring = TensorRing(cores) if factors is None else FactoredRing(TensorRing(cores), factors)
        ring.description = describe(tuple(ring.shape))
    check_precision(ring.dtype, device, "load it on the CPU, and use to(device, {})")
    return ring.to(device)
