"""The part of a stream that grows: an orthonormal basis, with a row for each slice."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


class Segment(NamedTuple):
    """Some rows of the basis, which are ``rows @ turn``."""

    rows: Tensor
    turn: Tensor


@dataclass(frozen=True)
class GrowingBasis:
    """Each batch turns all earlier rows. So that this does not cost more as they grow in number,
    turns are gathered for segments of rows, and applied when two of like length are merged."""

    segments: tuple[Segment, ...] = ()

    def __len__(self) -> int:
        return sum(len(segment.rows) for segment in self.segments)

    def extended(self, turn: Tensor, rows: Tensor) -> GrowingBasis:
        """This basis times `turn`, followed by `rows`."""
        segments = [Segment(old, earlier @ turn) for old, earlier in self.segments]
        # A segment shorter than it is wide would take more memory for its turn than for its rows.
        while segments and len(segments[-1].rows) <= max(rows.shape):
            rows = torch.cat([torch.matmul(*segments.pop()), rows])
        unturned = torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
        return GrowingBasis((*segments, Segment(rows, unturned)))

    def times(self, matrix: Tensor) -> Tensor:
        return torch.cat([matrix[:0], *(rows @ (turn @ matrix) for rows, turn in self.segments)])
