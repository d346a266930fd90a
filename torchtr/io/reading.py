"""`read_tensor`: recognise the format, list the arrays, choose one and load it."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torchtr._checks import plain
from torchtr._files import PathLike
from torchtr.io import registry as formats
from torchtr.io import tables
from torchtr.io.catalog import Catalog, choose
from torchtr.io.problems import ReadError, blaming
from torchtr.io.tables.columns import Columns
from torchtr.io.text.coordinates import Overrides


def read_tensor(
    path: PathLike | Any,
    key: str | None = None,
    *,
    index_base: int | Sequence[int] | None = None,
    shape: Sequence[int] | None = None,
    modes: Sequence[str | int] | None = None,
    value: str | int | None = None,
    decode: bool = True,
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
        ``labels``. Either may be left out if it is all the other columns.
    decode
        Unpack values and mask missing cells as the file says. False gives the stored numbers.

    Returns
    -------
    data
        A `SparseTensor` for sparse data, a `torch.Tensor` from PyTorch and safetensors files, and
        otherwise a NumPy array, which is masked if cells are missing. Where the format allows, an
        array of over 64 MB stays on disk and is read as it is sliced.

    Raises
    ------
    ValueError
        If the file is damaged or in an unknown format, or if it needs a `key`.
    ImportError
        If the format needs a library of the ``io`` extra that is not installed.
    """
    if not tables.is_frame(path):
        file = DataFile(path, index_base=index_base, shape=shape, modes=modes, value=value)
        return file.read(key, decode=decode)
    if unused := _given(key=key, index_base=index_base, shape=shape):
        raise ReadError(f"{next(iter(unused))}= is for files; a DataFrame takes modes= and value=")
    if modes is None and value is None:
        raise ReadError("name the table's columns with modes= and value=")
    return tables.from_frame(path, Columns.checked(modes, value))


class DataFile:
    """A file whose format is known and whose numeric arrays have been listed."""

    def __init__(self, path: PathLike, **text_options: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(
                f"path must be the name of a file or a DataFrame, not a {type(path).__name__}"
            )
        self.path = Path(os.path.expanduser(path))
        self.format = formats.detect(self.path)
        list_arrays = self._reader(_given(**text_options))
        with blaming(self.path, self.format.name):
            self.catalog = list_arrays(self.path)
        if not self.catalog:
            raise ReadError(f"{self.path} holds no numeric array")

    def read(self, key: str | None, *, decode: bool = True) -> Any:
        if not isinstance(key, str | None):
            raise TypeError(f"key must be a string, not {key!r}")
        if not isinstance(plain(decode), bool):
            raise TypeError(f"decode must be True or False, not {decode!r}")
        entry = choose(self.path, self.catalog, key)
        with blaming(self.path, self.format.name):
            return entry.load() if decode or not entry.load_stored else entry.load_stored()

    def _reader(self, options: dict[str, Any]) -> Callable[[Path], Catalog]:
        if not options:
            return self.format.list_arrays
        first = next(iter(options))
        if self.format is not formats.TEXT:
            kind = "tables" if first in Columns._fields else "coordinate text"
            raise ReadError(
                f"{first}= is for {kind}, but {self.path} is in {self.format.name} format"
            )
        if options.keys() <= set(Overrides._fields):
            return functools.partial(
                self.format.list_arrays, overrides=Overrides.checked(**options)
            )
        if first in Overrides._fields:
            raise ReadError(f"modes= and value= number the labels afresh, so leave out {first}=")
        return functools.partial(tables.list_arrays, columns=Columns.checked(**options))


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
