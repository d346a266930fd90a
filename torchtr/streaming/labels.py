"""The description of a stream: that of its first batch, and what each adds along its mode."""

from __future__ import annotations

import bisect
import itertools
from dataclasses import replace

import numpy as np

from torchtr._boxes import Box
from torchtr._checks import warn
from torchtr.labels.description import Description, joined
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
        if disputed := mine.disputed(batch):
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
        last, batch = with_common_times([last, batch], name)
        if last.has_labels(name) and not _can_join(last, batch, name):
            warn(f"this batch has no labels along {name!r} like the others', so the ring has none")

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
        is_labelled = all(_can_join(parts[0], part, name) for part in parts)
        bare = [
            replace(parts[0], missing=None),
            *(p if is_labelled else Description(p.shape) for p in parts[1:]),
        ]
        return replace(joined(bare, tuple(shape)), missing=self._missing())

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


def _can_join(mine: Description, theirs: Description, name: object) -> bool:
    def kind(part: Description) -> tuple[str, str, str] | None:
        if not part.has_labels(name):
            return None
        labels = part.coords[name]
        family = {"i": "f", "u": "f", "O": "U"}.get(labels.values.dtype.kind)
        return (
            family or labels.values.dtype.kind,
            str(labels.attrs.get("units")),
            calendar_of(labels),
        )

    return kind(mine) == kind(theirs)


def _is_same_throughout(mine: MissingCells | None, theirs: MissingCells | None, mode: int) -> bool:
    if mine is None or theirs is None:
        return mine is theirs
    forms = {(each.shape, each.differenced, each.marks_observed) for each in (mine, theirs)}
    return mine.shape[mode] == 1 and len(forms) == 1 and np.array_equal(mine.gaps, theirs.gaps)
