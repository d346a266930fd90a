"""The `FactoredRing` class."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchtr._arrays import as_tensor
from torchtr._files import PathLike
from torchtr.ring import file_format
from torchtr.ring.tensor_ring import TensorRing
from torchtr.sources.maps import map_core


class FactoredRing(TensorRing):
    """A small ring with a matrix applied along some modes: a Tucker model whose core is a ring.

    It has every member of `TensorRing`, and is differentiable in `core` and `factors`. `to` keeps
    the factors apart; other methods that make a ring give a plain one.

    Parameters
    ----------
    core
        The small ring, or its cores.
    factors
        For each mode `None`, or a matrix with ``core.shape[mode]`` columns. They are not copied.

    Attributes
    ----------
    core, factors
        The small `TensorRing`, and the list of matrices.

    Examples
    --------
    >>> import torch, torchtr
    >>> core = torchtr.TensorRing.random((4, 5, 6), rank=3, seed=0)
    >>> ring = torchtr.FactoredRing(core, [torch.rand(100, 4), None, None])
    >>> ring.shape, ring.num_parameters, ring.expand().num_parameters
    (torch.Size([100, 5, 6]), 535, 999)
    """

    def __init__(self, core: Any, factors: Iterable[Any]) -> None:
        self.core = TensorRing(core)
        self.factors: list[Tensor | None] = [
            None if factor is None else as_tensor(factor, "each factor") for factor in factors
        ]
        _check_factors(self.core, self.factors)

    @property
    def cores(self) -> list[Tensor]:  # type: ignore[override]
        """The cores of `expand`, made anew each time; to change the ring, change its parts."""
        return list(map(map_core, self.core.cores, self.factors))

    @property
    def shape(self) -> torch.Size:
        """The size of each mode."""
        pairs = zip(self.core.shape, self.factors, strict=True)
        return torch.Size(size if factor is None else len(factor) for size, factor in pairs)

    @property
    def ndim(self) -> int:
        """The number of modes."""
        return self.core.ndim

    @property
    def ranks(self) -> tuple[int, ...]:
        """The size of the bond before each core."""
        return self.core.ranks

    @property
    def num_parameters(self) -> int:
        """The number of entries in the small cores and in the factors."""
        return self.core.num_parameters + sum(f.numel() for f in self.factors if f is not None)

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the cores and factors."""
        return self.core.dtype

    @property
    def device(self) -> torch.device:
        """The device of the cores and factors."""
        return self.core.device

    def expand(self) -> TensorRing:
        """Multiply each factor into its core.

        Returns
        -------
        TensorRing
            The plain ring with the same entries.
        """
        return self._with_cores(self.cores)

    def to(self, *args: Any, **kwargs: Any) -> FactoredRing:
        """Move or convert the cores and factors.

        Parameters
        ----------
        *args, **kwargs
            What `torch.Tensor.to` takes.

        Returns
        -------
        FactoredRing
            The ring on that device, or in that dtype.
        """
        factors = (None if f is None else f.to(*args, **kwargs) for f in self.factors)
        moved = FactoredRing(self.core.to(*args, **kwargs), factors)
        moved.description = self.description
        return moved

    def save(self, path: PathLike) -> None:
        """Write the ring, atomically, as a safetensors file that `torchtr.load` reads.

        Parameters
        ----------
        path
            The file.
        """
        file_format.write_ring(path, self.core.cores, self.description, self.factors)

    def __repr__(self) -> str:
        return (
            f"FactoredRing(shape={tuple(self.shape)}, core_shape={tuple(self.core.shape)}, "
            f"ranks={self.ranks}, dtype={self.dtype}, device='{self.device}')"
        )


def _check_factors(core: TensorRing, factors: list[Tensor | None]) -> None:
    if len(factors) != core.ndim:
        raise ValueError(
            f"factors has {len(factors)} entries, but the core has {core.ndim} modes; give None "
            "for a mode without a factor"
        )
    for mode, (factor, size) in enumerate(zip(factors, core.shape, strict=True)):
        if factor is None:
            continue
        if factor.ndim != 2 or factor.shape[1] != size or not len(factor):
            raise ValueError(
                f"factor {mode} has shape {tuple(factor.shape)}, but must be a non-empty matrix "
                f"with {size} columns, one for each slice of its core"
            )
        if (factor.dtype, factor.device) != (core.dtype, core.device):
            raise ValueError(
                f"factor {mode} is {factor.dtype} on {factor.device}, but the core is "
                f"{core.dtype} on {core.device}; all need the same dtype and device"
            )
