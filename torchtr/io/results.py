"""`load`, which opens any result that torchtr saved."""

from __future__ import annotations

from typing import Any

import torch

from torchtr._files import PathLike, format_of
from torchtr.ring import loading
from torchtr.streaming import file_format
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
    if found and found[0] == file_format.KIND:
        return Stream._load(path, torch.device(device))
    return loading.load(path, device=device)


def load_tensor(path: PathLike) -> Any:
    """As `load`, but a stream gives its ring."""
    found = load(path)
    return found.ring if isinstance(found, Stream) else found
