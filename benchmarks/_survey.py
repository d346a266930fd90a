"""Random requests on real data: crops, reshapes and permutations of it, at unequal ranks."""

from __future__ import annotations

import itertools
import math
import random
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor

from torchtr._chain import count_parameters

_MOST_RANK = 32
_ENTRIES = 2**15, 2**22  # the range from which a crop's size is drawn
_SHORT = 8  # a mode this short is not cropped


class Request(NamedTuple):
    name: str
    tensor: Tensor
    ranks: tuple[int, ...]
    seed: int


def requests(tensors: dict[str, Tensor], seed: int = 0) -> Iterator[Request]:
    """An endless series, which takes the tensors in turn. No ring is larger than its data."""
    draw = random.Random(seed)
    for name, whole in itertools.cycle(tensors.items()):
        while True:
            tensor = _rearranged(_cropped(whole, draw), draw)
            ranks = tuple(round(_log_uniform(1, _MOST_RANK, draw)) for _ in tensor.shape)
            if tensor.any() and count_parameters(tensor.shape, ranks) < tensor.numel():
                break
        yield Request(name, tensor.contiguous(), ranks, draw.randrange(1000))


def target_for(request: Request) -> dict[str, Any]:
    """A compression from 4 to 200, or an error from 2% to 50% of the data's spread."""
    draw, tensor = random.Random(request.seed), request.tensor
    spread = float(tensor.std() / tensor.square().mean().sqrt())
    error, ratio = spread * _log_uniform(0.02, 0.5, draw), _log_uniform(4, 200, draw)
    ratio = min(ratio, tensor.numel() / sum(tensor.shape) / 2)
    target = {"max_error": error} if draw.random() < 0.5 else {"compression": ratio}
    return {**target, "factored": draw.random() < 0.3}


def _cropped(tensor: Tensor, draw: random.Random) -> Tensor:
    entries = _log_uniform(*_ENTRIES, draw)
    while tensor.numel() > entries and max(tensor.shape) > _SHORT:
        mode = draw.choice([n for n, size in enumerate(tensor.shape) if size > _SHORT])
        kept = math.ceil(tensor.shape[mode] * draw.uniform(0.5, 0.9))
        tensor = tensor.narrow(mode, draw.randint(0, tensor.shape[mode] - kept), kept)
    return tensor


def _rearranged(tensor: Tensor, draw: random.Random) -> Tensor:
    for _ in range(draw.choice((0, 0, 1, 2))):
        mode = draw.choice([n for n, size in enumerate(tensor.shape) if size >= 4])
        inner = draw.randint(2, math.isqrt(tensor.shape[mode]))
        tensor = tensor.narrow(mode, 0, tensor.shape[mode] // inner * inner)
        tensor = tensor.unflatten(mode, (-1, inner))
    if draw.random() < 0.5:
        tensor = tensor.permute(draw.sample(range(tensor.ndim), tensor.ndim))
    return tensor


def _log_uniform(low: float, high: float, draw: random.Random) -> float:
    return math.exp(draw.uniform(math.log(low), math.log(high)))
