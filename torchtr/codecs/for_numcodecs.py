"""The codec for numcodecs, and so for version 2 of the zarr format."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numcodecs.abc import Codec
from numcodecs.compat import ndarray_copy

from torchtr.codecs import chunks
from torchtr.encoding.request import Request


class NumcodecsCodec(Codec):
    """A compressor for numcodecs, which stores each chunk by `torchtr.encode`.

    Parameters
    ----------
    max_error, max_abs_error, max_pointwise_error, max_range_error, max_rmse, max_bytes
        One of these, as in `encode`. It holds for each chunk.
    keep
        Values that come back exactly, and that no other cell takes. List the array's fill value,
        which this format does not tell a codec.
    effort
        As in `encode`. Reading does not depend on it.
    rewritable
        Whether the bound must outlast any rewrite or copy. Appends keep one on each cell anyway.

    Examples
    --------
    >>> import numpy as np
    >>> from torchtr.codecs import NumcodecsCodec
    >>> data = np.sin(np.arange(6000) / 50).reshape(60, 100)
    >>> codec = NumcodecsCodec(max_abs_error=0.01)
    >>> bool(np.abs(codec.decode(codec.encode(data), np.empty_like(data)) - data).max() <= 0.01)
    True
    """

    codec_id = "torchtr"

    def __init__(
        self,
        max_error: float | None = None,
        max_abs_error: float | None = None,
        max_bytes: float | None = None,
        keep: Sequence[float] = (),
        effort: str = "balanced",
        *,
        max_pointwise_error: float | None = None,
        max_range_error: float | None = None,
        max_rmse: float | None = None,
        rewritable: bool = False,
    ) -> None:
        self._config = Request.checked(
            keep, effort, rewritable, max_error=max_error, max_abs_error=max_abs_error,
            max_bytes=max_bytes, max_pointwise_error=max_pointwise_error,
            max_range_error=max_range_error, max_rmse=max_rmse,
        ).arguments()  # fmt: skip

    def get_config(self) -> dict[str, Any]:
        """What a store's metadata says of the codec."""
        return {"id": self.codec_id, **self._config}

    def encode(self, buf: Any) -> bytes:
        """The bytes for an array."""
        if not isinstance(buf, np.ndarray):
            raise TypeError(
                f"the torchtr codec takes an array, not {type(buf).__name__}; put it before any "
                "codec that gives bytes"
            )
        from torchtr.codecs.writing import to_bytes

        # A codec gives back what was in memory, in that order.
        return to_bytes(buf.T if np.isfortran(buf) else buf, Request.checked(**self._config))

    def decode(self, buf: Any, out: Any = None) -> Any:
        """The array's values in the order that they had in memory, written into any `out`."""
        return ndarray_copy(chunks.from_bytes(buf), out)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._config.items())
        return f"NumcodecsCodec({arguments})"
