"""The profile that data would have once it is opened, judged with next to no reading."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchtr.sources.adoption import is_stored
from torchtr.sources.gaps.mask import count_observed, unrepeated
from torchtr.sources.kernels.boxes import box_shape, whole
from torchtr.sources.missing import as_mask, carries_mask, split_missing
from torchtr.sources.opening import Outline
from torchtr.sources.profile import PROFILES, GappedProfile, MaskedProfile, Profile, room_within

_GLANCE = 2**20  # cells of a slice on disk that are looked at


def expected_profile(found: Outline, mask: Any) -> tuple[Profile, bool]:
    """Also says whether a pass would be spent on finding the mask."""
    shape, room = found.shape, room_within(found.memory_limit, found.dtype)
    fields = shape, found.dtype, found.device
    if is_stored(mask):
        return MaskedProfile(*fields, found.entries, room), False
    plain = PROFILES[found.storage](*fields, found.entries, room)
    is_streamed, has_own = found.storage == "streamed", carries_mask(found.array)
    masks = [] if mask is None else [unrepeated(as_mask(mask, shape)).cpu()]
    sizes = [each.shape for each in masks]
    share = count_observed(masks[0], shape) / found.entries if masks else 1.0
    if (
        has_own
        and (own := _glance(found) if is_streamed else split_missing(found.array)[1]) is not None
    ):
        own, share = unrepeated(own), share * int(own.count_nonzero()) / own.numel()
        sizes.append(
            torch.Size(1 if it == 1 else n for it, n in zip(own.shape, shape, strict=True))
        )
    looks = is_streamed and (has_own or mask is not None)
    if share == 1:
        return plain, looks
    varying = tuple(map(max, zip(*sizes, strict=True)))
    return GappedProfile(*fields, round(share * found.entries), room, plain, varying), looks


def _glance(found: Outline) -> Tensor | None:
    """Where a corner of the first and of the middle slice is observed."""
    corner = whole(box_shape(found.shape[1:], _GLANCE))
    parts = [
        split_missing(found.array[(slice(n, n + 1), *corner)]) for n in (0, found.shape[0] // 2)
    ]
    if all(observed is None for _, observed in parts):
        return None
    return torch.cat([torch.ones(it.shape).bool() if seen is None else seen for it, seen in parts])
