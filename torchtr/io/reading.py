"""`read_tensor`: recognise the format, list the arrays, choose one and load it."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchtr._checks import check_flag, warn
from torchtr._files import PathLike
from torchtr.io import registry
from torchtr.io.catalog import Catalog, choose
from torchtr.io.errors import ReadError, blaming
from torchtr.io.exporting import as_data_array
from torchtr.io.formats import table
from torchtr.io.formats.table import Columns
from torchtr.io.formats.text import IndexOptions
from torchtr.labels.description import Description, attach, description_of


def read_tensor(
    path: PathLike | Any,
    key: str | None = None,
    *,
    index_base: int | Sequence[int] | None = None,
    shape: Sequence[int] | None = None,
    modes: Sequence[str | int] | None = None,
    value: str | int | Sequence[str | int] | None = None,
    repeats: str | None = None,
    regular: Any = None,
    decode: bool = True,
    labelled: bool = False,
) -> Any:
    """Read a data file as something that `decompose` takes.

    Parameters
    ----------
    path
        A ``.npy``, ``.npz``, ``.pt``, ``.safetensors``, MATLAB, HDF5, netCDF, zarr, NIfTI,
        MINC, ENVI or TIFF file; text in FROSTT, Tensor Toolbox or MatrixMarket form; or a table,
        as delimited text or a DataFrame.
    key
        The array to read, such as ``"group/cube"``. It may be left out if the file has only one,
        not counting vectors and scalars.
    index_base
        For coordinate text: 0 or 1, or one of these per mode. By default indices count from 1,
        except in modes that have a 0, which a warning names.
    shape
        For coordinate text: the size of each mode. By default, the shape that the file declares,
        or else the least that holds its entries.
    modes, value
        For a table with a row for each entry: the columns of the modes and of the value, by name
        or by position from 0. Each mode's labels are sorted, numbered, and kept in the result's
        ``labels``. Either may be left out if it is all the other columns. A list of values
        gives a first mode, ``variable``.
    repeats
        For rows with the same labels: ``"sum"``, ``"mean"`` or ``"error"``. By default they are
        added, with a warning.
    regular
        Give evenly spaced slices to modes of dates or numbers, so that a day that no row has gets
        one too. It is True for all such modes, a column, a list of them, or a dict of their steps
        such as ``{"time": "h"}``. A step that is not given is the longest that fits.
    decode
        Unpack values and mask missing cells as the file says. False gives the stored numbers.
    labelled
        Give an `xarray.DataArray`, with NaN in missing cells and where a table has no row.

    Returns
    -------
    data
        A `SparseTensor` for sparse data, a `torch.Tensor` from PyTorch and safetensors files, and
        otherwise a NumPy array, which is masked if cells are missing. Where the format allows, an
        array of over 64 MB stays on disk and is read as it is sliced. The file's coordinates, units
        and georeferencing reach a fit of this very array; to slice or convert it first and keep
        them, pass `labelled`.

    Raises
    ------
    ValueError
        If the file is damaged or in an unknown format, or if it needs a `key`.
    ImportError
        If the format needs a library of the ``io`` extra that is not installed.

    Examples
    --------
    >>> import pandas, torchtr
    >>> table = pandas.DataFrame({"shop": ["b", "a"], "day": [1, 3], "units": [40, 3]})
    >>> torchtr.read_tensor(table, value="units", regular={"day": 1}).labels["day"]
    array([1, 2, 3])
    """
    labelled = check_flag(labelled, "labelled")
    columns = _given(modes=modes, value=value, repeats=repeats, regular=regular)
    if not table.is_frame(path):
        file = DataFile(path, index_base=index_base, shape=shape, **columns)
        data = file.read(key, decode=decode)
    elif unused := _given(key=key, index_base=index_base, shape=shape):
        raise ReadError(f"{next(iter(unused))}= is for files; a DataFrame takes modes= and value=")
    else:
        data = table.from_frame(path, Columns.checked(**columns))
    return as_data_array(data, description_of(data)) if labelled else data


class DataFile:
    """A file whose format is known and whose numeric arrays have been listed."""

    def __init__(self, path: PathLike, **text_options: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(
                f"path must be the name of a file or a DataFrame, not a {type(path).__name__}"
            )
        self.path = Path(os.path.expanduser(path))
        self.format = registry.detect(self.path)
        list_arrays = self._reader(_given(**text_options))
        with blaming(self.path, self.format.name):
            self.catalog = list_arrays(self.path)
        if not self.catalog:
            raise ReadError(f"{self.path} holds no numeric array")

    def read(self, key: str | None, *, decode: bool = True) -> Any:
        if not isinstance(key, str | None):
            raise TypeError(f"key must be a string, not {key!r}")
        decode, key = check_flag(decode, "decode"), choose(self.path, self.catalog, key)
        entry = self.catalog[key]
        with blaming(self.path, self.format.name):
            array = entry.load() if decode or not entry.load_stored else entry.load_stored()
        if not (found := self._describe(key)):
            return array
        packing = found.quantity.packing or description_of(array).quantity.packing
        quantity = found.quantity._replace(packing=packing)
        if not decode and entry.load_stored:  # the units are not those of the stored numbers
            quantity = quantity.derived(keeps_units=False)
        return attach(array, replace(found, quantity=quantity))

    def _describe(self, key: str) -> Description | None:
        """The array's labels. If they cannot be read, the values are still worth having."""
        try:
            with blaming(self.path, self.format.name):
                describe = self.format.describe
                return describe(self.path, key, self.catalog) if describe else None
        except (ValueError, ImportError) as error:
            cause = error.__cause__ if isinstance(error, ReadError) and error.__cause__ else error
            warn(f"{self.path} is read without its coordinates and attributes: {cause}")
            return None

    def _reader(self, options: dict[str, Any]) -> Callable[[Path], Catalog]:
        if not options:
            return self.format.list_arrays
        first = next(iter(options))
        if self.format.name != "text":
            kind = "tables" if first in Columns._fields else "coordinate text"
            raise ReadError(
                f"{first}= is for {kind}, but {self.path} is in {self.format.name} format"
            )
        if options.keys() <= set(IndexOptions._fields):
            return functools.partial(
                self.format.list_arrays, options=IndexOptions.checked(**options)
            )
        if first in IndexOptions._fields:
            raise ReadError(f"modes= and value= number the labels afresh, so leave out {first}=")
        return functools.partial(table.list_arrays, columns=Columns.checked(**options))


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
