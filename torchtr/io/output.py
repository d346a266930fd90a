"""What a writer is given: the numbers to store, in blocks, and a report to fill in.

A writer asks its `OutputTensor` for a `Packing`, which says in what type the values are stored,
and then for blocks of those numbers. It ticks off each label and attribute that it stores in the
`WriteReport`, and the user is warned of the rest.
"""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import IO, Any, NamedTuple

import numpy as np

from torchtr._boxes import Box, box_shape, boxes
from torchtr.labels.description import UNLIMITED, VARIABLE, Coordinate, Description, Quantity

DEFAULT_NAME = "data"
"""For a tensor that has no name, in a format that needs one."""

_BLOCK_ENTRIES = 2**22
_MOST_NAMED = 8
_MOST_TRIED = 2**16  # integers, for a fill
_NEAR_FILL = 1e-6  # relative
_WRITTEN_AS: Mapping[Any, str] = {
    "bool": "uint8",
    "float16": "float32",
    "bfloat16": "float32",
    "float128": "float64",
    "complex32": "complex64",
    "complex256": "complex128",
}


class Packing(NamedTuple):
    """A value is ``stored * scale + offset``. A missing cell is `fill`, or else NaN."""

    dtype: np.dtype
    scale: Any = 1
    offset: Any = 0
    fill: Any = None

    @property
    def is_scaled(self) -> bool:
        return bool(self.scale != 1 or self.offset != 0)

    def applied(self, values: np.ndarray) -> tuple[np.ndarray, int]:
        """The numbers to store, and how many of them had to be moved into the type's range."""
        if self.dtype.kind in "fc":
            fill = np.nan if self.fill is None else self.fill
            return np.ma.filled(values.astype(self.dtype, copy=False), fill), 0
        missing, exact = np.ma.getmaskarray(values), np.ma.filled(values, 0)
        limits, stored, moved = np.iinfo(self.dtype), exact, np.zeros(exact.shape, bool)
        if exact.dtype != self.dtype or self.is_scaled:
            exact = (exact.astype("f8") - self.offset) / self.scale
            if np.isnan(exact).any():
                raise ValueError(f"the values include NaN, which {self.dtype} cannot hold")
            # The largest 64-bit integers round up as doubles.
            highest = np.nextafter(limits.max + 1.0, 0) // 1
            stored = np.rint(exact).clip(limits.min, highest)
            moved, stored = abs(stored - exact) > 0.5, stored.astype(self.dtype)
        if self.fill is not None:
            # A value that would be taken for the fill moves to the nearer neighbour.
            taken = stored == self.fill
            goes_up = (exact[taken] >= self.fill) | (self.fill == limits.min)
            above, below = min(self.fill + 1, limits.max), max(self.fill - 1, limits.min)
            stored, moved = stored.copy(), moved | taken
            stored[taken] = np.where(
                goes_up & (self.fill != limits.max), self.dtype.type(above), self.dtype.type(below)
            )
            stored[missing] = self.fill
        return stored, int(np.count_nonzero(moved & ~missing))


class Abilities(NamedTuple):
    """What a format can say of stored integers."""

    marks_missing: bool = True
    unpacks: bool = True


@dataclass
class WriteReport:
    """What a file was to hold and has not been given, and what else to tell the user."""

    unwritten: dict[str, list[Any]]
    notes: list[str] = field(default_factory=list)
    altered: dict[str, str] = field(default_factory=dict)
    """The names and texts that had to be changed, and what each became."""
    clipped: int = 0
    dtype: np.dtype | None = None
    """Of the numbers that were stored last."""
    advance: Callable[[int], object] = lambda entries: None

    @classmethod
    def of(cls, description: Description) -> WriteReport:
        quantities = (description.quantity, *description.variables)
        attrs = [name for each in quantities for name in each.attrs]
        attrs += [name for name in description.file_attrs if name != UNLIMITED]
        name = description.quantity.name
        return cls({
            "name": [] if name in (None, DEFAULT_NAME) else [name],
            "mode names": [k for n, k in enumerate(description.names) if k != f"dim_{n}"],
            "coordinates": [k for k, c in description.coords.items() if not _only_counts(c)],
            "units of": [],
            "attributes": list(dict.fromkeys(attrs)),
        })  # fmt: skip

    def wrote(self, kind: str, *names: Any) -> None:
        self.unwritten[kind] = [name for name in self.unwritten[kind] if name not in names]

    def wrote_labels(self, name: Any, coordinate: Coordinate) -> None:
        """For a coordinate of which only the decoded values were written."""
        self.wrote("coordinates", name)
        if "units" in coordinate.decoded()[1]:
            self.unwritten["units of"].append(name)

    def wrote_as(self, given: Any, written: str) -> str:
        """For a name or a text that the format may not have taken as it was."""
        if written != str(given):
            self.altered[str(given)] = written
        return written

    def warnings(self, hint: str) -> list[str]:
        """All there is to tell. `hint` follows the list of what is lost."""
        notes = list(dict.fromkeys(self.notes))
        if self.clipped:
            notes.append(f"{self.clipped:,} values were clipped to what {self.dtype} can hold")
        if self.altered:
            notes.append(
                _listed([f"{k!r} is named {v!r}" for k, v in self.altered.items()]) + " there"
            )
        lost = [f"the {k} {_listed(list(map(repr, v)))}" for k, v in self.unwritten.items() if v]
        return [*notes, f"it was written without {'; '.join(lost)}{hint}"] if lost else notes


def _listed(items: list[str]) -> str:
    more = f" and {len(items) - _MOST_NAMED} more" if len(items) > _MOST_NAMED else ""
    return ", ".join(items[:_MOST_NAMED]) + more


@dataclass
class OutputTensor:
    """A tensor on its way to a file."""

    description: Description
    read: Callable[[Box], np.ndarray]
    """Gives a masked array if cells may be missing."""
    has_missing: bool
    natural: np.dtype
    """The dtype that `read` gives."""
    as_stored: bool
    abilities: Abilities
    report: WriteReport

    @property
    def shape(self) -> tuple[int, ...]:
        return self.description.shape

    @functools.cached_property
    def attrs(self) -> dict[str, Any]:
        """The attributes of the file, and those that all its variables have."""
        first, *others = self.description.variables or (self.description.quantity,)
        shared = {
            name: value
            for name, value in first.attrs.items()
            if all(np.array_equal(value, each.attrs.get(name)) for each in others)  # type: ignore[arg-type]
        }
        return {
            k: v for k, v in {**self.description.file_attrs, **shared}.items() if k != UNLIMITED
        }

    def take(self, attribute: str, default: Any = None) -> Any:
        """An attribute that the writer is about to store."""
        if attribute in self.attrs:
            self.report.wrote("attributes", attribute)
        return self.attrs.get(attribute, default)

    def along(self, mode: Any) -> dict[Any, Coordinate]:
        """The coordinates that run along just this mode."""
        return {k: each for k, each in self.description.coords.items() if each.dims == (mode,)}

    def spacing(self, mode: Any) -> tuple[float, float] | None:
        return (
            self.description.coords[mode].spacing() if self.description.has_labels(mode) else None
        )

    def variables(self) -> list[OutputTensor]:
        """One for each slice of the mode of variables, without that mode; or else just this."""
        whole = self.description
        if not whole.variables:
            return [self]
        mode = whole.names.index(VARIABLE)
        rest = replace(whole, missing=None).of_modes(
            [n for n in range(len(self.shape)) if n != mode]
        )

        def part(place: int, quantity: Quantity) -> OutputTensor:
            def read(box: Box) -> np.ndarray:
                return self.read((*box[:mode], slice(place, place + 1), *box[mode:])).squeeze(mode)

            return replace(self, description=replace(rest, quantity=quantity), read=read)

        return [part(place, quantity) for place, quantity in enumerate(whole.variables)]

    def packing(self, reserved: Callable[[np.dtype], int | None] = lambda dtype: None) -> Packing:
        """How to store the values, with a fill if one is needed, which no valid cell has.

        `reserved` gives the integer that the format takes for missing if no fill is declared.
        """
        packing = self.declared_packing()
        if packing.dtype.kind in "fc":
            if packing.fill is None or not self._comes_near(packing.fill):
                return packing
            self.report.notes.append(
                f"NaN marks missing cells, since valid ones are {packing.fill}"
            )
            return packing._replace(fill=None)
        taken = reserved(packing.dtype)
        if packing.fill is not None or (taken is None and not self.has_missing):
            return packing
        spare = self._spare_integers(packing, taken)
        if taken in spare and not self.has_missing:
            return packing
        if not spare:
            return self._floats(packing.dtype, "no integer is left to mark missing cells")
        return packing._replace(fill=spare[0])

    def _valid_values(self) -> Iterator[np.ndarray]:
        return (np.ma.compressed(values) for _, values in self.values())

    def _comes_near(self, fill: float) -> bool:
        """Readers allow for a fill that was rounded."""
        return any(np.isclose(each, fill, _NEAR_FILL, 0).any() for each in self._valid_values())

    def _spare_integers(self, packing: Packing, wanted: int | None) -> list[int]:
        """Some that no valid cell is stored as, from the end of the range that is usual first."""
        limits = np.iinfo(packing.dtype)
        steps = np.arange(min(limits.max - limits.min + 1, _MOST_TRIED)).astype(packing.dtype)
        low, high = packing.dtype.type(limits.min) + steps, packing.dtype.type(limits.max) - steps
        first, second = (low, high) if limits.min else (high, low)
        spare = np.concatenate(
            [first[:1], second[:1], first, np.array([wanted] * bool(wanted), packing.dtype)]
        )
        for values in self._valid_values():
            spare = spare[~np.isin(spare, np.unique(packing.applied(values)[0]))]
        return list(spare.tolist())

    def _floats(self, dtype: np.dtype, reason: str) -> Packing:
        floats = np.result_type(self.natural, np.float32)
        self.report.notes.append(f"it holds {floats} and not {dtype}, since {reason}")
        return Packing(floats)

    def declared_packing(self) -> Packing:
        """As the values were stored, if that was asked for and can be done. It reads none."""
        description = self.description
        first, *others = (each.packing for each in description.variables or [description.quantity])
        floats = Packing(np.result_type(self.natural, np.float32))
        if not self.as_stored and (self.natural.kind in "fc" or self.has_missing):
            return floats
        declared = first if self.as_stored else {}
        name = declared.get("dtype", description.dtype) if self.as_stored else self.natural.name
        dtype = np.dtype(_WRITTEN_AS.get(name, name) or floats.dtype)
        fill = declared.get("_FillValue") if self.abilities.marks_missing else None
        if dtype.kind in "fc" or self.natural.kind == "c":
            is_shared = all(each == first for each in others)
            is_alike = dtype.kind == floats.dtype.kind
            return Packing(dtype, fill=fill if is_shared else None) if is_alike else floats
        if isinstance(fill, float | np.floating):  # it was for floats that have been converted
            fill = None
        scale, offset = declared.get("scale_factor", 1), declared.get("add_offset", 0)
        packing = Packing(dtype, scale, offset, fill)
        obstacles = {
            "its variables or bands were each packed in their own way": self.as_stored
            and (math.isnan(scale) or any(each != first for each in others)),
            "this format has no scale and offset": packing.is_scaled and not self.abilities.unpacks,
            "this format cannot mark missing integers": self.has_missing
            and not self.abilities.marks_missing,
        }
        for reason, holds in obstacles.items():
            if holds:
                return self._floats(dtype, reason)
        return packing

    def values(
        self,
        order: Sequence[int] | None = None,
        chunks: Sequence[int] | None = None,
        entries: int | None = None,
    ) -> Iterator[tuple[Box, np.ndarray]]:
        """Blocks of the tensor with its modes in `order`, in row-major order."""
        order = range(len(self.shape)) if order is None else order
        shape = [self.shape[mode] for mode in order]
        for box in boxes(shape, box_shape(shape, entries or _BLOCK_ENTRIES, chunks=chunks)):
            yield box, self.read(tuple(box[place] for place in np.argsort(order))).transpose(order)

    def blocks(
        self,
        packing: Packing,
        order: Sequence[int] | None = None,
        chunks: Sequence[int] | None = None,
        entries: int | None = None,
    ) -> Iterator[tuple[Box, np.ndarray]]:
        """The numbers to store for each block of `values`."""
        for box, values in self.values(order, chunks, entries):
            stored, clipped = packing.applied(values)
            self.report.clipped += clipped
            self.report.dtype = stored.dtype
            yield box, stored
            self.report.advance(stored.size)

    def stream(self, file: IO[bytes], packing: Packing, order: Sequence[int] | None = None) -> None:
        """Write those numbers one after another, little-endian."""
        for _, block in self.blocks(packing, order):
            file.write(np.ascontiguousarray(block, block.dtype.newbyteorder("<")).data)


def as_double(number: Any) -> float:
    """0.1 in single precision as 0.1, and not as 0.10000000149."""
    return float(str(number))


def from_texts(texts: Sequence[str]) -> np.ndarray:
    """Labels that were held as text: numbers if all are such, and stay apart as such."""
    is_code = any(re.match(r"0\d|.*_", text) for text in texts)  # such as 007 or 1_2
    for dtype in () if is_code else (np.int64, np.float64):
        with suppress(ValueError, OverflowError):
            if len(np.unique(numbers := np.array(texts, dtype))) == len(set(texts)):
                return numbers
    return np.array(texts, object)


def _only_counts(coordinate: Coordinate) -> bool:
    values = coordinate.values
    is_plain = values.ndim == 1 and values.dtype.kind in "iu" and not coordinate.attrs
    return is_plain and np.array_equal(values, np.arange(len(values)))
