"""`load`, which opens any result that torchtr saved. An encoded file is opened without torch."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from torchtr._files import PathLike
from torchtr.encoding.file_format import is_encoded
from torchtr.encoding.result import opened_file

if TYPE_CHECKING:
    import torch


def load(path: PathLike, *, device: torch.device | str = "cpu") -> Any:
    """Read what `save` wrote, or the best ring in a checkpoint.

    A truncated or foreign file, or one from a newer torchtr, raises `ValueError`. An encoded file
    above 4 MB stays open and is read as it is used. Replace it by `Encoded.save`, and never by
    writing into it.

    Parameters
    ----------
    path
        The file.
    device
        Where to put its numbers.

    Returns
    -------
    TensorRing, Encoded, Stream or Completion
        Whichever was saved. A checkpoint gives a plain ring.

    Examples
    --------
    >>> import torchtr
    >>> torchtr.TensorRing.random((4, 5, 6), rank=2).save("ring.safetensors")
    >>> torchtr.load("ring.safetensors").ranks
    (2, 2, 2)
    """
    if is_encoded(path):
        return opened_file(path, device)
    from torchtr.io.results import load_result

    return load_result(path, device)
