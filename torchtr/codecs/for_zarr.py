"""The codec for version 3 of the zarr format."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from zarr.abc.codec import ArrayBytesCodec

from torchtr.codecs import chunks
from torchtr.encoding.request import Request


@dataclass(frozen=True)
class ZarrCodec(ArrayBytesCodec):
    """A zarr array's `serializer`, which stores each chunk by `torchtr.encode`.

    Parameters
    ----------
    max_error, max_abs_error, max_pointwise_error, max_range_error, max_rmse, max_bytes
        One of these, as in `encode`. It holds for each chunk.
    keep
        Values that come back exactly, and that no other cell takes. A nonzero `fill_value` of the
        array is always among them. List xarray's ``_FillValue``, which a codec is not told.
    effort
        As in `encode`. Reading does not depend on it.
    rewritable
        Whether the bound must outlast any rewrite or copy. Appends keep one on each cell anyway.

    Examples
    --------
    >>> import numpy as np
    >>> import zarr
    >>> from torchtr.codecs import ZarrCodec
    >>> data = np.sin(np.arange(6000) / 50).reshape(60, 100)
    >>> codec = ZarrCodec(max_abs_error=0.01)
    >>> array = zarr.create_array({}, data=data, serializer=codec, compressors=None)
    >>> bool(np.abs(array[...] - data).max() <= 0.01)
    True
    """

    is_fixed_size = False

    max_error: float | None = None
    max_abs_error: float | None = None
    max_bytes: float | None = None
    keep: Sequence[float] = ()
    effort: str = "balanced"
    max_pointwise_error: float | None = None
    max_range_error: float | None = None
    max_rmse: float | None = None
    rewritable: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "keep", self._request().keep)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> ZarrCodec:
        """The codec that a store's metadata describes."""
        return cls(**data.get("configuration", {}))

    def to_dict(self) -> dict[str, Any]:
        """What a store's metadata says of the codec."""
        return {"name": "torchtr", "configuration": self._request().arguments()}

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        """It is not known in advance."""
        raise NotImplementedError

    def __repr__(self) -> str:
        given = ("max_error", "max_abs_error", "max_bytes", "keep", *self._request().arguments())
        arguments = ", ".join(f"{k}={value!r}" for k, value in asdict(self).items() if k in given)
        return f"{type(self).__qualname__}({arguments})"

    def _request(self) -> Request:
        return Request.checked(**asdict(self))

    async def _encode_single(self, chunk: Any, spec: Any) -> Any:
        from torchtr.codecs.writing import to_bytes

        arguments = chunk.as_numpy_array(), self._request(), spec.fill_value
        return spec.prototype.buffer.from_bytes(await asyncio.to_thread(to_bytes, *arguments))

    async def _decode_single(self, stream: Any, spec: Any) -> Any:
        chunk = await asyncio.to_thread(chunks.from_bytes, stream.to_bytes(), spec.shape)
        # Before zarr 3.1, the dtype is NumPy's own.
        dtype = spec.dtype if isinstance(spec.dtype, np.dtype) else spec.dtype.to_native_dtype()
        chunk = chunk.astype(dtype, casting="equiv", copy=False)
        return spec.prototype.nd_buffer.from_numpy_array(chunk)
