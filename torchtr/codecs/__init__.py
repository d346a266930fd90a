"""`encode` as a codec, so that zarr and xarray store an array chunk by chunk.

Both codecs are registered by entry point under the name ``torchtr``, so reading needs no import.
`to_zarr` sets them up for a whole dataset.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from torchtr._extras import import_optional
from torchtr.codecs.datasets import to_zarr
from torchtr.codecs.report import Report

if TYPE_CHECKING:
    from torchtr.codecs.for_numcodecs import NumcodecsCodec
    from torchtr.codecs.for_zarr import ZarrCodec

__all__ = ["NumcodecsCodec", "Report", "ZarrCodec", "to_zarr"]


def __getattr__(name: str) -> Any:
    # Each class derives from one of an optional library.
    if name == "ZarrCodec":
        if import_optional("zarr", name).__version__.startswith("2."):
            raise ImportError("ZarrCodec needs zarr 3; with zarr 2, use NumcodecsCodec")
        from torchtr.codecs.for_zarr import ZarrCodec

        return ZarrCodec
    if name == "NumcodecsCodec":
        import_optional("numcodecs", name)
        from torchtr.codecs.for_numcodecs import NumcodecsCodec

        return NumcodecsCodec
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
