"""`load`, which opens any result that torchtr saved."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch

from torchtr._arrays import check_precision
from torchtr._files import PathLike, format_of, interpreting
from torchtr._limits import check_order
from torchtr.encoding.file_format import is_encoded
from torchtr.encoding.result import opened
from torchtr.ring import FactoredRing, TensorRing
from torchtr.ring.file_format import read_ring
from torchtr.streaming.state import KIND as STREAM_KIND
from torchtr.streaming.stream import Stream


def load(path: PathLike, *, device: torch.device | str = "cpu") -> Any:
    """Read what `save` wrote, or the best ring in a checkpoint.

    A truncated or foreign file, or one from a newer torchtr, raises `ValueError`.

    Parameters
    ----------
    path
        The file.
    device
        Where to put its numbers.

    Returns
    -------
    TensorRing, Encoded or Stream
        Whichever was saved. A checkpoint gives a plain ring.

    Examples
    --------
    >>> import torchtr
    >>> torchtr.TensorRing.random((4, 5, 6), rank=2).save("ring.safetensors")
    >>> torchtr.load("ring.safetensors").ranks
    (2, 2, 2)
    """
    found = format_of(path)
    if found and found[0] == STREAM_KIND:
        return Stream._load(path, torch.device(device))
    if is_encoded(path):
        return opened(Path(path).read_bytes(), path, device)
    return _load_ring(path, torch.device(device))


def _load_ring(path: PathLike, device: torch.device) -> TensorRing:
    cores, factors, describe = read_ring(path)
    with interpreting(path):
        check_order(len(cores), "its ring")
        ring = TensorRing(cores) if factors is None else FactoredRing(TensorRing(cores), factors)
        ring.description = describe(tuple(ring.shape))
    check_precision(ring.dtype, device, "load it on the CPU, and use to(device, {})")
    return ring.to(device)


def load_tensor(path: PathLike) -> Any:
    """As `load`, but a stream gives its ring."""
    found = load(path)
    return found.ring if isinstance(found, Stream) else found
