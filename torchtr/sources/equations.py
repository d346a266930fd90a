"""The normal equations of one core: what ALS asks of data, sketched or not.

Their Gram matrix is that of the chain of all the other cores. `ChainGram` keeps it as a sum of
Kronecker products. Cut the chain at a bond of rank c. Each pair of that bond's indices gives one
Gram matrix to each side, and the whole is the sum of their c² Kronecker products. The cut is at
the narrowest bond, so nothing of the size of two wide bonds squared is formed unless asked for.

The right-hand side depends on how the data is stored, so each storage has its own. That of data
which is itself a ring is here, in `RingProducts`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _chain, _random
from torchtr._chain import Cores
from torchtr._linalg import identity, matmul, real_dot

_REORDERING = 120  # multiply-adds that take as long as moving an entry of a transfer matrix...
_CACHED = 2**21  # ...that has more entries than these, which stay in a CPU's cache
_BATCH = 2**16  # entries of small products that are made in one


class ChainGram(NamedTuple):
    """Σₖ left[k] ⊗ right[k], for the bonds before and after the core that is left out."""

    left: Tensor
    right: Tensor
    product: Tensor | None = None
    """The product of the chain's transfer matrices, if one side is all of it."""

    @classmethod
    def of(
        cls, cores: Cores, mode: int, *, wide: bool, transfer: Callable[[int], Tensor] | None = None
    ) -> ChainGram:
        """`transfer` gives a core's transfer matrix, for callers that keep them."""
        transfer = transfer or (lambda n: _chain.transfer(cores[n], wide=wide))
        before, after = _sides(_chain.ranks_of(cores), mode)

        def side(modes: list[int], is_mirrored: bool) -> Tensor | None:
            grams = None
            for n in modes:
                if grams is not None and _is_direct(grams.shape[0], *cores[n].shape):
                    core = cores[n].permute(2, 1, 0) if is_mirrored else cores[n]
                    grams = _through(grams, core.to(grams.dtype))
                else:
                    step = transfer(n).T if is_mirrored else transfer(n)
                    grams = step if grams is None else matmul(grams, step)
            return grams

        left, right = side(before, False), side(after, True)
        if left is not None and right is not None:
            return cls(_squares(left), _squares(right))
        whole = right if left is None else left
        assert whole is not None
        pairs = _squares(identity(len(whole), whole.dtype, whole.device))
        if left is None:
            return cls(pairs, _squares(whole), whole.T)
        return cls(_squares(whole), pairs, whole)

    @property
    def dtype(self) -> torch.dtype:
        return self.left.dtype

    def formed(self) -> Tensor:
        left, right, product = self
        if product is None:
            product = matmul(right.flatten(1).T, left.flatten(1))
        a, b = left.shape[1], right.shape[1]
        return product.reshape(b, b, a, a).permute(2, 0, 3, 1).reshape(a * b, a * b)

    def diagonal(self) -> Tensor:
        left, right = (side.diagonal(dim1=1, dim2=2) for side in self[:2])
        return (left.T @ right).real.flatten()

    def times(self, rows: Tensor) -> Tensor:
        """The matrix applied to each row, by way of forming it only if that is quicker."""
        (terms, a, _), b, count = self.left.shape, self.right.shape[1], len(rows)
        if count * terms * (a + b) > (count + terms) * a * b:
            return matmul(rows, self.formed().T)
        core = _chain.from_rows(rows, a)
        return _chain.as_rows(self.times_core(core))

    def times_core(self, core: Tensor) -> Tensor:
        total = torch.zeros_like(core := core.contiguous())
        for left, right in zip(self.left.contiguous(), self.right.contiguous(), strict=True):
            total += sandwich(left, core, right.T)
        return total


def sandwich(left: Tensor, core: Tensor, right: Tensor) -> Tensor:
    """Each slice of a core between two matrices."""
    half = matmul(core.flatten(0, 1), right).reshape(len(core), -1)
    return matmul(left, half).reshape(len(left), core.shape[1], -1)


def gram_work(shape: Sequence[int], ranks: Sequence[int], mode: int) -> int:
    """The multiply-adds of `ChainGram.of`, if each transfer matrix serves all the other cores."""
    work, terms = 0, min(ranks) ** 2
    for modes in _sides(tuple(ranks), mode):
        for place, n in enumerate(modes):
            a, size, b = ranks[n], shape[n], ranks[(n + 1) % len(ranks)]
            if place and _is_direct(terms, a, size, b):
                work += terms * size * a * b * (a + b)
            else:
                work += size // (len(ranks) - 1) * (a * b) ** 2
                if place:
                    work += terms * (a * b) ** 2
    return work


@functools.lru_cache(maxsize=1024)
def _sides(ranks: tuple[int, ...], mode: int) -> tuple[list[int], list[int]]:
    """The modes from the cut on to this one, and those from the cut back to it."""
    modes = _chain.others(range(len(ranks)), mode)
    bonds = [ranks[n] for n in (*modes, mode)]
    cut = min([*range(1, len(bonds)), 0], key=bonds.__getitem__)
    return modes[cut:], modes[:cut][::-1]


def _is_direct(terms: int, a: int, size: int, b: int) -> bool:
    """Whether a core is cheaper to apply than its transfer matrix is to form and apply."""
    reordering = _REORDERING if (a * b) ** 2 > _CACHED else 0
    return 2 * terms * size * (a + b) < (size + 2 * terms + reordering) * a * b


def _through(grams: Tensor, core: Tensor) -> Tensor:
    """`grams` times the core's transfer matrix, which is not formed."""
    core = core.contiguous()
    adjoint = core.flatten(0, 1).mH.resolve_conj().contiguous()
    products = []
    for run in _squares(grams).contiguous().split(max(1, _BATCH // core.numel())):
        halves = matmul(run.flatten(0, 1), core.flatten(1)).reshape(len(run), -1, len(adjoint))
        product = matmul(adjoint, halves.transpose(0, 1).flatten(1))
        products.append(product.unflatten(1, (len(run), -1)).transpose(0, 1).flatten(1))
    return torch.cat(products)


def _squares(rows: Tensor) -> Tensor:
    return rows.view(rows.shape[0], math.isqrt(rows.shape[1]), -1)


Gram = Tensor | ChainGram


class Equations(NamedTuple):
    """``gram @ x = rhs`` for each slice x of a core, with a row of `rhs` for each slice.

    `gram` is one matrix or one for each slice. In a batch both have a leading axis, and each member
    has one matrix. If `of_residual`, x is the change in the slice.
    """

    gram: Gram
    rhs: Tensor
    of_residual: bool = False

    @property
    def is_shared(self) -> bool:
        """Whether one Gram matrix serves all slices."""
        return isinstance(self.gram, ChainGram) or self.gram.ndim == self.rhs.ndim


def rows_of(core: Tensor) -> Tensor:
    """`_chain.as_rows`, for a batch too."""
    return core.transpose(-3, -2).flatten(-2)


def core_of(rows: Tensor, left_rank: int) -> Tensor:
    """The core as a view of its rows. ALS keeps cores so, which saves a copy at most uses."""
    *leading, unknowns = rows.shape
    return rows.contiguous().view(*leading, left_rank, unknowns // left_rank).transpose(-3, -2)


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


class RingProducts:
    """The right-hand sides and the residual of a fit whose data is itself a ring."""

    def __init__(self, target: Cores) -> None:
        self._target = [core_of(rows_of(core), len(core)) for core in target]
        self._transfers: _chain.PerCore[Tensor] = _chain.PerCore()

    @functools.cached_property
    def energy(self) -> Tensor:
        return real_dot(self._target[0], self.rhs(self._target, 0))

    def residual_energy(self, cores: Cores) -> Tensor:
        """For cores in double precision, since the terms cancel."""
        own = _chain.inner(cores, cores).real
        return (self.energy - 2 * real_dot(cores[0], self.rhs(cores, 0)) + own).abs()

    def rhs(self, cores: Cores, mode: int) -> Tensor:
        """The target contracted with the conjugates of every core but one, shaped like that one."""
        transfers = self._transfers.others(
            cores, mode, lambda n, core: _chain.transfer(core, self._target[n])
        )
        (a, _, b), (c, _, d) = cores[mode].shape, self._target[mode].shape
        around = functools.reduce(matmul, transfers).view(b, d, a, c).permute(3, 1, 2, 0)
        rows = _chain.as_rows(self._target[mode]).to(around.dtype) @ around.reshape(c * d, a * b)
        return core_of(rows.to(cores[mode].dtype), a)
