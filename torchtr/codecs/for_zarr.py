"""The codec for version 3 of the zarr format."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from zarr.abc.codec import ArrayBytesCodec

from torchtr.codecs import chunks


@dataclass(frozen=True)
class ZarrCodec(ArrayBytesCodec):
    """A zarr array's `serializer`, which stores each chunk by `torchtr.encode`.

    Parameters
    ----------
    max_error, max_abs_error, max_bytes
        One of these, as in `encode`. It holds for each chunk.
    keep
        Values that must come back exactly. NaN, infinities, a nonzero `fill_value` of the array and
        customary fills such as -9999 always do.
    effort
        As in `encode`. Reading does not depend on it.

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

    def __post_init__(self) -> None:
        object.__setattr__(self, "keep", tuple(self._configuration().get("keep", ())))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> ZarrCodec:
        """The codec that a store's metadata describes."""
        return cls(**data.get("configuration", {}))

    def to_dict(self) -> dict[str, Any]:
        """What a store's metadata says of the codec."""
        return {"name": "torchtr", "configuration": self._configuration()}

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        """It is not known in advance."""
        raise NotImplementedError

    def __repr__(self) -> str:
        shown = asdict(self)
        if "effort" not in self._configuration():
            del shown["effort"]
        arguments = ", ".join(f"{name}={value!r}" for name, value in shown.items())
        return f"{type(self).__qualname__}({arguments})"

    def _configuration(self) -> dict[str, Any]:
        bounds = {name: getattr(self, name) for name in ("max_error", "max_abs_error", "max_bytes")}
        return chunks.configuration(self.keep, self.effort, **bounds)

    async def _encode_single(self, chunk: Any, spec: Any) -> Any:
        from torchtr.codecs.writing import to_bytes

        arguments = chunk.as_numpy_array(), self._configuration(), spec.fill_value
        return spec.prototype.buffer.from_bytes(await asyncio.to_thread(to_bytes, *arguments))

    async def _decode_single(self, stream: Any, spec: Any) -> Any:
        chunk = await asyncio.to_thread(chunks.from_bytes, stream.to_bytes(), spec.shape)
        chunk = chunk.astype(spec.dtype.to_native_dtype(), casting="equiv", copy=False)
        return spec.prototype.nd_buffer.from_numpy_array(chunk)
