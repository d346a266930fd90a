"""The normal equations of one core: what the ALS loop asks of data, sketched or not."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _random
from torchtr._linalg import matmul
from torchtr.sources.kernels.chain_gram import ChainGram

Gram = Tensor | ChainGram


class Equations(NamedTuple):
    """``gram @ x = rhs`` for each slice x of a core, with a row of `rhs` for each slice.

    `gram` is one matrix or one for each slice. If `of_residual`, x is the change in the slice.
    """

    gram: Gram
    rhs: Tensor
    of_residual: bool = False

    @property
    def is_shared(self) -> bool:
        """Whether one Gram matrix serves all slices."""
        return isinstance(self.gram, ChainGram) or self.gram.ndim == 2


def formed(gram: Gram) -> Tensor:
    return gram.formed() if isinstance(gram, ChainGram) else gram


def times(gram: Gram, slices: Tensor) -> Tensor:
    if isinstance(gram, ChainGram):
        return gram.times(slices)
    return matmul(slices, gram.T) if gram.ndim == 2 else (gram @ slices[..., None])[..., 0]


def diagonal(gram: Gram) -> Tensor:
    return gram.diagonal() if isinstance(gram, ChainGram) else gram.diagonal(0, -2, -1).real


@dataclass
class Sweep:
    """What a supplier of equations is told about the sweep in progress."""

    seed: int
    device: torch.device
    number: int | None = None
    """Given only if nothing but the updates changes the cores."""
    refine: bool = False
    """Form the residual first: twice the work, but rounding is not magnified by conditioning."""
    wide: bool = True
    """Form Gram matrices in double precision, and not in the data's."""

    @functools.cached_property
    def generator(self) -> torch.Generator:
        return _random.stream(self.seed, self.device)
