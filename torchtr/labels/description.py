"""The description of a dataset: the names of its modes, its coordinates, units and missing cells.

A `Description` is never changed. Its methods give what is still true after an operation on the
data, such as a transpose, a sum, or the mixing of a mode's slices. The library's own results keep
theirs by inheriting from `Described`, and a plain array is given one by `attach`.
"""

from __future__ import annotations

import difflib
import functools
import re
import weakref
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from torchtr._checks import check_mode, plain
from torchtr._extras import import_optional, is_installed
from torchtr.labels.missing import MissingCells

Labels = dict[Any, np.ndarray]
"""For each mode in order, its name and the label of each of its slices."""

VARIABLE = "variable"
"""The name of the mode along which several variables are stacked."""

UNLIMITED = "unlimited_dims"
"""The file attribute that lists the modes that may grow, for netCDF and HDF5."""

UNEVEN = 1e-3
"""The share of a step by which a label, rounded or in single precision, may miss an even grid."""

RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")
BOUNDS = ("bounds", "climatology")
"""The attributes with which a coordinate names the edges of its cells."""

VOXEL_MODES = ("i", "j", "k")
VOXEL_ATTRIBUTES = ("affine", "qform", "sform_code", "qform_code", "voxel_sizes", "space_units")
# These speak of where the cells are, so they outlast a change to the values.
_GRID_ATTRIBUTES = (*VOXEL_ATTRIBUTES, "grid_mapping", "crs", "tiff_axes", "later_steps")
# Names, and values of the attributes axis, standard_name and units, in lower case.
_LATITUDE = r"lat|latitude|degrees?_?n(orth)?"
_ROWS, _COLUMNS = rf"y|row|{_LATITUDE}", r"x|column|lon|longitude|degrees?_?e(ast)?"


class Coordinate(NamedTuple):
    """An array that runs along some modes. Cell bounds also have an axis of their own."""

    dims: tuple[Any, ...]
    values: np.ndarray
    """Times are NumPy's, in UTC; or numbers, with the attributes of the CF conventions."""
    attrs: Mapping[str, Any] = {}

    def decoded(self) -> tuple[np.ndarray, dict[str, Any], dict[str, Any]]:
        """The values, attributes and encoding, with times decoded if xarray is there and can."""
        if " since " in str(self.attrs.get("units")) and is_installed("xarray"):
            xarray = import_optional("xarray", "decoding times")
            stored = xarray.Dataset({"": (list(map(str, self.dims)), self.values, self.attrs)})
            try:
                times = xarray.decode_cf(stored, decode_coords=False)[""]
                return times.values, times.attrs, times.encoding
            except (ValueError, OverflowError, ImportError):  # such as "months since"
                pass
        return self.values, dict(self.attrs), {}

    def spacing(self) -> tuple[float, float] | None:
        """The first label and the step, if the labels are evenly spaced plain numbers."""
        if self.values.dtype.kind not in "iuf" or " since " in str(self.attrs.get("units")):
            return None
        values = self.values.astype("f8")
        step = (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else 1.0
        strays = abs(values - values[0] - step * np.arange(len(values)))
        rounding = 2 * np.spacing(abs(self.values).max()) if self.values.dtype.kind == "f" else 0
        is_even = step != 0 and strays.max() <= max(UNEVEN * abs(step), rounding)
        return (float(values[0]), float(step)) if is_even else None


class Quantity(NamedTuple):
    """What the values of a variable are, and how its file stored them."""

    name: Any = None
    attrs: Mapping[str, Any] = {}
    packing: Mapping[str, Any] = {}
    """Any of ``dtype``, ``scale_factor``, ``add_offset`` and ``_FillValue``, as in xarray."""

    @property
    def is_known(self) -> bool:
        return self.name is not None or bool(self.attrs or self.packing)

    def derived(self, keeps_units: bool) -> Quantity:
        kept = (*_GRID_ATTRIBUTES, "units") if keeps_units else _GRID_ATTRIBUTES
        return Quantity(self.name, {k: v for k, v in self.attrs.items() if k in kept})


@dataclass(frozen=True, eq=False, repr=False)
class Description:
    """All that is known of a dataset but its values. It is never changed in place."""

    shape: tuple[int, ...]
    dtype: str | None = None
    """The name of the dtype that the values came in, once unpacked."""
    dims: tuple[Any, ...] | None = None
    coords: Mapping[Any, Coordinate] = field(default_factory=dict)
    quantity: Quantity = Quantity()  # noqa: RUF009
    variables: tuple[Quantity, ...] = ()
    """One for each slice of the mode `VARIABLE`, if several were stacked."""
    file_attrs: Mapping[str, Any] = field(default_factory=dict)
    missing: MissingCells | None = None
    is_table: bool = False
    """Whether slices were numbered by their labels, so that the numbers mean nothing alone."""

    @property
    def names(self) -> tuple[Any, ...]:
        """The modes' names, which are xarray's defaults if they have none."""
        return self.dims or tuple(f"dim_{mode}" for mode in range(len(self.shape)))

    @functools.cached_property
    def labels(self) -> Labels | None:
        if self.dims is None:
            return None
        return {
            name: self.coords[name].decoded()[0] if self.has_labels(name) else np.arange(size)
            for name, size in zip(self.dims, self.shape, strict=True)
        }

    def has_labels(self, name: Any) -> bool:
        return name in self.coords and self.coords[name].dims == (name,)

    def raster_modes(self) -> tuple[int, int] | None:
        """The modes of the rows and of the columns of a map, if their names or attributes tell."""
        rows, columns = (
            next((n for n, name in enumerate(self.names) if self._shows(name, signs)), None)
            for signs in (_ROWS, _COLUMNS)
        )
        return None if rows is None or columns is None or rows == columns else (rows, columns)

    def is_latitude(self, name: Any) -> bool:
        return self._shows(name, _LATITUDE)

    def is_bare(self, dtype: str) -> bool:
        """Whether it says no more than an array of this dtype does."""
        is_known = self.dims or self.coords or self.file_attrs or self.quantity.is_known
        return not (is_known or self.missing) and self.dtype in (None, dtype)

    def mode(self, mode: Any) -> int:
        """The position of a mode that is given by position or by name."""
        if not isinstance(mode, str):
            return check_mode(mode, len(self.shape))
        if self.dims is None:
            raise TypeError(f"mode must be an int, not {mode!r}: these modes have no names")
        if mode not in self.dims:
            close = difflib.get_close_matches(mode, list(map(str, self.dims)), n=1)
            hint = f" (did you mean {close[0]!r}?)" if close else ""
            raise ValueError(f"there is no mode {mode!r}{hint}; the modes are {self.dims}")
        return self.dims.index(mode)

    def numbered(self, modes: Any) -> Any:
        """An argument of one or several modes, with positions in place of its names."""
        modes = plain(modes)
        if isinstance(modes, str):
            return self.mode(modes)
        return list(map(self.numbered, modes)) if isinstance(modes, Iterable) else modes

    def with_labels(self, labels: Labels | None) -> Description:
        """With the names and labels that a user has assigned."""
        mine = self.labels or {}
        if list(labels or ()) == list(mine) and all(mine[k] is (labels or {})[k] for k in mine):
            return self
        if labels is None:
            return replace(self, dims=None, coords={}, variables=(), is_table=False)
        if len(labels) != len(self.shape):
            raise ValueError(f"labels must name each of {len(self.shape)} modes: {list(labels)}")
        same = [k for k, old in zip(labels, self.names, strict=True) if labels[k] is mine.get(old)]
        rest = self._without_labels(n for n, name in enumerate(self.names) if name not in same)
        given = {
            name: Coordinate((name,), np.asarray(values))
            for (name, values), size in zip(labels.items(), self.shape, strict=True)
            if not (name in same and name in mine) and np.shape(values) == (size,)
        }
        return replace(rest, dims=tuple(labels), coords={**rest.coords, **given}, is_table=True)

    def of_modes(self, modes: Sequence[int]) -> Description:
        """With these modes in this order, once the others have been reduced."""
        rest = self.with_new_slices({n: 1 for n in range(len(self.shape)) if n not in modes})
        return replace(
            rest,
            shape=tuple(self.shape[mode] for mode in modes),
            dims=self.dims and tuple(self.dims[mode] for mode in modes),
            missing=rest.missing and rest.missing.of_modes(modes),
        )

    def with_new_slices(self, sizes: Mapping[int, int]) -> Description:
        """Once the slices of some modes have been mixed into so many others."""
        if not sizes:
            return self
        return replace(
            self._without_labels(sizes),
            shape=tuple(sizes.get(mode, size) for mode, size in enumerate(self.shape)),
            missing=self.missing and self.missing.throughout(list(sizes)),
            is_table=False,
        )

    def derived(self, *, keeps_units: bool = False) -> Description:
        """For other values on the same grid."""
        return replace(
            self,
            dtype=None,
            quantity=self.quantity.derived(keeps_units),
            variables=tuple(each.derived(keeps_units) for each in self.variables),
            is_table=False,
        )

    def combined(self, other: Description, *, is_sum: bool) -> Description:
        """For the sum or the product of two datasets: what they do not dispute."""
        if self.dims is None and other.dims is not None:
            return other.combined(self, is_sum=is_sum)
        agreed = self._without_labels(self.disputed(other))
        mine, theirs = self.missing, other.missing
        missing = mine.union(theirs) if mine and theirs else mine or theirs
        keeps_units = is_sum and self._units() == other._units()
        return replace(agreed, missing=missing).derived(keeps_units=keeps_units)

    def disputed(self, other: Description) -> list[int]:
        """The modes whose slices stand for different things in the two."""
        if self.dims is None or other.dims is None or len(self.dims) != len(other.dims):
            return []
        return [
            mode
            for mode, (mine, theirs) in enumerate(zip(self.dims, other.dims, strict=True))
            if (mine != theirs and mine in other.dims and not (self.is_table and other.is_table))
            or (
                self.has_labels(mine)
                and other.has_labels(theirs)
                and self.coords[mine] is not other.coords[theirs]
                and not same_labels((self.labels or {})[mine], (other.labels or {})[theirs])
            )
        ]

    def __repr__(self) -> str:
        sizes = ", ".join(f"{k}: {n}" for k, n in zip(self.names, self.shape, strict=True))
        facts = {"name": self.quantity.name, "dtype": self.dtype, "coords": list(self.coords)}
        facts |= {"attrs": list(self.quantity.attrs), "has_missing": self.missing is not None}
        return f"Description({sizes}{''.join(f', {k}={v!r}' for k, v in facts.items() if v)})"

    def _shows(self, name: Any, signs: str) -> bool:
        attrs = self.coords[name].attrs if name in self.coords else {}
        words = (name, *map(attrs.get, ("axis", "standard_name", "units")))
        return any(re.fullmatch(signs, str(word).lower()) for word in words)

    def _units(self) -> list[str]:
        return [str(each.attrs.get("units")) for each in (self.quantity, *self.variables)]

    def _without_labels(self, modes: Iterable[int]) -> Description:
        lost = {self.names[mode] for mode in modes}
        quantity = self.quantity
        if lost & set(VOXEL_MODES):
            attrs = {k: v for k, v in quantity.attrs.items() if k not in VOXEL_ATTRIBUTES}
            quantity = quantity._replace(attrs=attrs)
        return replace(
            self,
            coords={name: each for name, each in self.coords.items() if not lost & set(each.dims)},
            quantity=quantity,
            variables=() if VARIABLE in lost else self.variables,
        )


def joined(parts: Sequence[Description], shape: tuple[int, ...]) -> Description:
    """For slabs that have been put side by side, along the mode in which they fall short."""
    first = next((part for part in parts if part.shape == shape), parts[0])
    short = {n: size for n, size in enumerate(shape) if size != first.shape[n]}
    whole = first.with_new_slices(short)
    coords = dict(whole.coords)
    for name in first.coords.keys() - coords.keys():
        pieces = [part.coords[name] for part in parts if name in part.coords]
        # Numbers that count from different dates cannot be joined.
        if len(pieces) == len(parts) and len({str(p.attrs.get("units")) for p in pieces}) == 1:
            axis = pieces[0].dims.index(first.names[min(short)])
            values = np.concatenate([piece.values for piece in pieces], axis)
            coords[name] = pieces[0]._replace(values=values)
    return replace(whole, coords={name: coords[name] for name in first.coords if name in coords})


def same_labels(left: np.ndarray, right: np.ndarray) -> bool:
    if left.shape != right.shape:
        return False
    if left.dtype.kind == right.dtype.kind == "f":  # one file may have them in single precision
        narrow = min(left.dtype, right.dtype, key=lambda dtype: dtype.itemsize)
        return np.array_equal(left.astype(narrow), right.astype(narrow), equal_nan=True)
    try:
        if np.array_equal(left, right):
            return True
    except TypeError:  # dates of two calendars
        pass
    # A saved ring has as text the labels that JSON cannot hold.
    return np.array_equal(left.astype(str), right.astype(str))


# By the identity of each array. A subclass of ndarray would change the type that users get, and
# would hand the description on to slices and transposes, of which it is untrue.
_attached: dict[int, Description] = {}


class Described:
    """A base for what has a `shape`, and keeps a description and labels."""

    shape: Any
    _description: Description | None = None

    @functools.cached_property
    def labels(self) -> Labels | None:
        """For each mode in order, its name and the label of each slice; or `None`."""
        labels = self.description.labels
        return labels and dict(labels)

    @property
    def description(self) -> Description:
        """All that is known of the data but its values. Assign `None` to forget it."""
        shape, found = tuple(self.shape), self._description
        if found is None or len(found.shape) != len(shape):
            found = Description(shape)
        # Users may assign to `labels`, and may swap a ring's cores.
        found = found.with_new_slices({n: s for n, s in enumerate(shape) if s != found.shape[n]})
        return found.with_labels(self.labels) if "labels" in vars(self) else found

    @description.setter
    def description(self, description: Description | None) -> None:
        if not isinstance(description, Description | None):
            raise TypeError(f"description must be another result's, or None; not {description!r}")
        vars(self).pop("labels", None)
        self._description = description


def attach(array: Any, description: Description) -> Any:
    """Have `description_of` give this for the array itself, though not for its copies."""
    if isinstance(array, Described):
        array.description = description
    elif not description.is_bare(dtype_name(array.dtype)):
        if id(array) not in _attached:
            weakref.finalize(array, _attached.pop, id(array), None)
        _attached[id(array)] = description
    return array


def description_of(array: Any) -> Description:
    """What was attached to an array, or else what it says itself."""
    shape = tuple(map(int, array.shape))
    found = array.description if isinstance(array, Described) else _attached.get(id(array))
    if found is None or found.shape != shape:
        found = Description(shape)
    return found if found.dtype else replace(found, dtype=dtype_name(array.dtype))


def dtype_name(dtype: Any) -> str:
    return getattr(dtype, "name", str(dtype).removeprefix("torch."))
