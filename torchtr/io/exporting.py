"""Plain data in the forms that results have: blocks to write, or a `DataArray`.

Rings and completions can give any block of their tensor. Data is wrapped to do the same, so that
`write_tensor` and ``labelled=True`` treat all alike.
"""

from __future__ import annotations

import functools
import threading
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtr._arrays import as_array
from torchtr._boxes import Box
from torchtr._extras import import_optional
from torchtr.io.storage import in_native_order, with_nan
from torchtr.labels import interop
from torchtr.labels.description import Description
from torchtr.labels.interop import Exportable
from torchtr.sources.blocks import DiskArray, layout_of, split_missing
from torchtr.sources.inputs import recognise
from torchtr.sources.sparse_tensor import SparseTensor

_reading = threading.Lock()


class _ExportableData(Exportable):
    """Its blocks are masked arrays if any cell may be missing, as a table's absent ones are."""

    def __init__(self, array: Any, description: Description) -> None:
        self.shape, self.description = description.shape, replace(description, missing=None)
        observed = None
        if isinstance(array, SparseTensor):
            if description.is_table:
                ones = torch.ones_like(array.values, dtype=torch.float32)
                observed = SparseTensor(array.indices, ones, array.shape).to_dense() > 0
            array = array.to_dense()
        elif isinstance(array, torch.masked.MaskedTensor):
            array, observed = split_missing(array)
        if isinstance(array, Tensor):
            is_foreign = array.dtype == torch.bfloat16
            array = (array.float() if is_foreign else array).numpy(force=True)
        if observed is not None and not observed.all():
            array = np.ma.MaskedArray(array, ~observed.numpy(force=True))
        self.array = array

    def _block(self, box: Box) -> np.ndarray:
        return as_array(self.array[box])


def as_result(result: Any) -> Exportable:
    found = result if isinstance(result, Exportable) else getattr(result, "ring", None)
    if isinstance(found, Exportable):
        return found
    given = recognise(result)
    if 0 in given.description.shape:
        raise ValueError(f"data is empty: its shape is {given.description.shape}")
    return _ExportableData(given.whole("written"), given.description)


def as_data_array(array: Any, description: Description) -> Any:
    """With NaN in missing cells. An array that is still on disk stays there."""
    xarray = import_optional("xarray", "labelled=True")
    source = _ExportableData(array, description)

    def read(box: Box) -> np.ndarray:
        return in_native_order(with_nan(source._block(box)))

    if isinstance(source.array, np.ndarray) and not isinstance(source.array, np.memmap):
        values = with_nan(source.array)
    else:
        disk = DiskArray.over(source.array, read)
        values = xarray.core.indexing.LazilyIndexedArray(_backend_array(xarray)(disk))
    labelled = interop.labelled(values, replace(description, variables=()))
    if not np.isnan(description.quantity.packing.get("scale_factor", 1)):
        labelled.encoding = dict(description.quantity.packing)
    if chunks := layout_of(source.array)[0]:
        labelled.encoding["preferred_chunks"] = dict(zip(labelled.dims, chunks, strict=True))
    return labelled


@functools.cache
def _backend_array(xarray: Any) -> type:
    indexing = xarray.core.indexing

    class OnDisk(xarray.backends.BackendArray):
        def __init__(self, array: DiskArray) -> None:
            self.array, self.shape, self.dtype = array, array.shape, array.dtype

        def __getitem__(self, key: Any) -> Any:
            support = indexing.IndexingSupport.BASIC
            with _reading:  # dask reads in threads, and netCDF's library is not safe in them
                return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

        def _read(self, key: Any) -> np.ndarray:
            return np.asarray(self.array[key])

        def __deepcopy__(self, memo: Any) -> OnDisk:
            return self  # it is read-only, and an open file cannot be copied

    return OnDisk
