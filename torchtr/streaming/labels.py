"""The description of a stream: that of its first batch, and what each adds along its mode."""

from __future__ import annotations

import bisect
import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from torchtr._boxes import Box
from torchtr._checks import warn
from torchtr.labels.description import Coordinate, Description, joined, same_labels
from torchtr.labels.missing import MissingCells
from torchtr.streaming.times import calendar_of, with_common_times


class GrowingDescription:
    def __init__(self, first: Description, mode: int) -> None:
        self._mode, self._parts = mode, [first]
        self.template = replace(first, missing=None).with_new_slices({mode: 1})
        """Of one slice, with no labels along the mode that grows."""

    def check(self, batch: Description) -> None:
        """Refuse a batch whose cells do not stand for what the stream's do."""
        mine, mode = self.template, self._mode
        if _slice_shape(batch.shape, mode) != mine.shape:
            sizes = ", ".join("any" if n == mode else str(s) for n, s in enumerate(mine.shape))
            lacks_a_mode = len(batch.shape) < len(mine.shape)
            hint = f"; give one slice a mode {mode} of size 1" if lacks_a_mode else ""
            raise ValueError(f"batch has shape {batch.shape}, but the stream takes ({sizes}){hint}")
        # Without the times, since xarray changes the warning filters as it decodes them.
        if disputed := mine.disputed(replace(batch, missing=None).with_new_slices({mode: 1})):
            raise ValueError(
                f"the batch's labels along {mine.names[disputed[0]]!r} differ from the stream's, "
                "so its slices do not match; align them, or pass its values to match by position"
            )
        pairs = zip(
            (mine.quantity, *mine.variables), (batch.quantity, *batch.variables), strict=False
        )
        for units in ([str(each.attrs.get("units", "")) for each in pair] for pair in pairs):
            if all(units) and units[0] != units[1]:
                raise ValueError(f"batch is in {units[1]!r}, but the stream is in {units[0]!r}")
        name, last = mine.names[mode], self._parts[-1]
        joinable = _joinable(with_common_times([last, batch], name), name)
        lost = [k for k, each in last.coords.items() if name in each.dims and k not in joinable]
        if name in lost:
            warn(f"this batch has no labels along {name!r} like the others', so the ring has none")
        for key in (*(() if name in lost else lost), *self._contradicted(batch)):
            warn(f"this batch has no coordinate {key!r} like the others', so the ring has none")

    def append(self, batch: Description) -> None:
        """Only what runs along the mode is kept, and batches that say the same are merged."""
        first, last, mode = self._parts[0], self._parts[-1], self._mode
        if (batch.dtype, repr(batch.quantity.packing)) != (
            first.dtype,
            repr(first.quantity.packing),
        ):
            self._parts[0] = replace(
                first, dtype=None, quantity=first.quantity._replace(packing={})
            )
        if lost := self._contradicted(batch):
            self._parts[0], self.template = (
                replace(part, coords={k: v for k, v in part.coords.items() if k not in lost})
                for part in (self._parts[0], self.template)
            )
        name, missing = first.names[mode], batch.missing
        coords = {key: each for key, each in batch.coords.items() if name in each.dims}
        if _is_same_throughout(last.missing, missing, mode):
            missing = last.missing
            if last is not first and not (coords or last.coords):
                length = batch.shape[mode] + self._parts.pop().shape[mode]
                batch = batch.with_new_slices({mode: length})
        self._parts.append(
            Description(batch.shape, dims=batch.dims, coords=coords, missing=missing)
        )

    def whole(self) -> Description:
        mode, name = self._mode, self.template.names[self._mode]
        parts = with_common_times(self._parts, name)
        shape = list(self.template.shape)
        shape[mode] = sum(part.shape[mode] for part in parts)
        joinable = _joinable(parts, name)
        bare = [
            replace(parts[0], missing=None),
            *(replace(p, coords={key: p.coords[key] for key in joinable}) for p in parts[1:]),
        ]
        return replace(joined(bare, tuple(shape)), missing=self._missing())

    def _contradicted(self, batch: Description) -> list[Any]:
        """The coordinates that have held for all slices, such as a forecast's start, until now."""
        return [
            key
            for key, mine in self.template.coords.items()
            if key in batch.coords
            and not self.template.has_labels(key)
            and not _is_same(mine, batch.coords[key])
        ]

    def _missing(self) -> MissingCells | None:
        parts, mode = self._parts, self._mode
        if all(_is_same_throughout(parts[0].missing, part.missing, mode) for part in parts):
            return parts[0].missing
        starts = [0, *itertools.accumulate(part.shape[mode] for part in parts)]
        shape = np.max([part.missing.shape for part in parts if part.missing], 0).tolist()
        shape[mode] = starts[-1]

        def read(box: Box) -> np.ndarray:
            block, span = np.zeros([s.stop - s.start for s in box], bool), box[mode]
            for n in range(
                bisect.bisect(starts, span.start) - 1, bisect.bisect_left(starts, span.stop)
            ):
                low, high = max(span.start, starts[n]), min(span.stop, starts[n + 1])
                if missing := parts[n].missing:
                    own = (*box[:mode], slice(low - starts[n], high - starts[n]), *box[mode + 1 :])
                    place = (slice(None),) * mode + (slice(low - span.start, high - span.start),)
                    block[place] = replace(missing).within(own)  # a copy, which keeps no cache
            return block

        return MissingCells.from_blocks(shape, read)


def _slice_shape(shape: tuple[int, ...], mode: int) -> tuple[int, ...]:
    return (*shape[:mode], 1, *shape[mode + 1 :]) if mode < len(shape) else ()


def _joinable(parts: list[Description], mode: Any) -> list[Any]:
    """The coordinates along the mode that are of one kind in all parts; none if its own is not."""
    along = [key for key, each in parts[0].coords.items() if mode in each.dims]
    alike = [key for key in along if len({_kind(part.coords.get(key)) for part in parts}) == 1]
    return [] if mode in along and mode not in alike else alike


def _kind(coordinate: Coordinate | None) -> tuple[Any, ...] | None:
    if coordinate is None:
        return None
    kind = coordinate.values.dtype.kind
    family = {"i": "f", "u": "f", "O": "U"}.get(kind, kind)
    return coordinate.dims, family, str(coordinate.attrs.get("units")), calendar_of(coordinate)


def _is_same(mine: Coordinate, theirs: Coordinate) -> bool:
    if set(mine.dims) != set(theirs.dims):
        return False
    values = theirs.values.transpose([theirs.dims.index(dim) for dim in mine.dims])
    has_same_units = str(mine.attrs.get("units")) == str(theirs.attrs.get("units"))
    return has_same_units and same_labels(mine.values, values)


def _is_same_throughout(mine: MissingCells | None, theirs: MissingCells | None, mode: int) -> bool:
    if mine is None or theirs is None:
        return mine is theirs
    forms = {(each.shape, each.differenced, each.marks_observed) for each in (mine, theirs)}
    return mine.shape[mode] == 1 and len(forms) == 1 and np.array_equal(mine.gaps, theirs.gaps)
