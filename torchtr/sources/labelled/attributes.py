"""Parting the attributes that say what values mean from those that say how they were stored."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchtr.sources import conventions
from torchtr.sources.encoding import Encoding, EncodingError
from torchtr.sources.labelled.description import Quantity

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
# A ring's values may stray outside a range, and other programs would then hide them.
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")
_BOOKKEEPING = (
    *("coordinates", "_ARRAY_DIMENSIONS", "_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates"),
    *("_Encoding", "CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST"),
)


def meaningful(attributes: Mapping[str, Any], *, of_values: bool = False) -> dict[str, Any]:
    left_out = (*PACKING, *_BOOKKEEPING, *(_RANGES if of_values else ()))
    return {
        name: value.decode(errors="replace") if isinstance(value, bytes) else value
        for name, value in attributes.items()
        if name not in left_out
    }


def quantity_of(name: Any, attributes: Mapping[str, Any], stored: np.dtype) -> Quantity:
    """For a variable whose attributes follow the CF conventions."""
    try:
        packing = packing_of(conventions.declared_encoding(attributes, stored), stored)
    except EncodingError:
        packing = {}
    return Quantity(name, meaningful(attributes, of_values=True), packing)


def packing_of(encoding: Encoding, stored: np.dtype) -> dict[str, Any]:
    """How to store values as they were. It is empty unless they were stored as integers.

    The scale is NaN if no one scale and offset served for all cells.
    """
    scales, offsets = np.unique(encoding.scale), np.unique(encoding.offset)
    if stored.kind not in "iu":
        return {}
    if len(scales) > 1 or len(offsets) > 1 or not scales[0]:
        return {"dtype": stored.name, "scale_factor": np.nan}
    dtype = np.dtype(f"{encoding.integer_kind or stored.kind}{stored.itemsize}")
    packing: dict[str, Any] = {"dtype": dtype.name}
    if encoding.is_packed:
        packing |= {"scale_factor": scales[0], "add_offset": offsets[0]}
    limits = np.iinfo(dtype)
    for fill in encoding.fills:
        if limits.min <= fill <= limits.max and fill == int(fill):
            return packing | {"_FillValue": int(fill)}
    return packing


def as_text(value: Any) -> str:
    """An attribute or a label, for a format that has only text."""
    if isinstance(value, np.ndarray | list | tuple):
        return ", ".join(map(as_text, value))
    return str(np.datetime_as_string(value, "auto") if isinstance(value, np.datetime64) else value)
