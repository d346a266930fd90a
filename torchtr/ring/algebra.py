"""Sums, products, permutations, norms and inner products of rings, on cores alone.

Norms and inner products keep their exponents apart, so that long rings do not overflow.

References
----------
O. Mickelin and S. Karaman, "On algorithms for and computing with the tensor ring
decomposition", arXiv:1807.02513.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtr import _lapack
from torchtr._chain import Cores, arc, is_transformed, transfer
from torchtr._linalg import epsilon, widen


def add(left: Cores, right: Cores) -> list[Tensor]:
    """The sum of two rings.

    The terms share bond 0. With every core block-diagonal they would never meet in the chain,
    and rounding could not find what they have in common.
    """
    shared, last = max(left[0].shape[0], right[0].shape[0]), len(left) - 1
    cores = []
    for mode, (a, b) in enumerate(zip(left, right, strict=True)):
        rows = shared if mode == 0 else a.shape[0] + b.shape[0]
        columns = shared if mode == last else a.shape[2] + b.shape[2]
        top = 0 if mode == 0 else a.shape[0]
        front = 0 if mode == last else a.shape[2]
        cores.append(_place(a, 0, 0, rows, columns) + _place(b, top, front, rows, columns))
    return cores


def multiply(left: Cores, right: Cores) -> list[Tensor]:
    """The elementwise product of two rings: slice by slice, a Kronecker product."""
    return [
        (a[:, None, :, :, None] * b[None, :, :, None, :]).flatten(3).flatten(0, 1)
        for a, b in zip(left, right, strict=True)
    ]


def permute(cores: Cores, modes: Sequence[int]) -> list[Tensor]:
    """The ring with its modes in another order. A trace allows turning it, and reversing it."""
    order = len(cores)
    turned = arc(range(order), modes[0], order)
    if list(modes) == turned:
        return [cores[mode] for mode in modes]
    if list(modes) == [turned[0], *turned[:0:-1]]:
        return [cores[mode].transpose(0, 2) for mode in modes]
    raise ValueError(
        f"the order {tuple(modes)} would part modes that are neighbours; a ring can only be turned "
        "or reversed, so decompose full().permute(...) instead"
    )


def equalise(cores: Cores) -> list[Tensor]:
    """The same tensor, from cores of equal norm."""
    norms = torch.stack([torch.linalg.vector_norm(widen(core)) for core in cores])
    factors = torch.where(norms.min() > 0, norms.log().mean().exp() / norms, 1)
    return [
        (widen(core) * factor).to(core.dtype) for core, factor in zip(cores, factors, strict=True)
    ]


def kept_rank(singular_values: Tensor, threshold: float) -> int:
    """The fewest leading values, at least one, that leave a tail of norm within `threshold`."""
    tails = singular_values.flip(0).square().cumsum(0).sqrt()
    return max(1, int((tails > threshold).sum()))


def _place(core: Tensor, top: int, front: int, rows: int, columns: int) -> Tensor:
    after, below = columns - front - core.shape[2], rows - top - core.shape[0]
    return pad(core, (front, after, 0, 0, top, below))


class _Scaled(NamedTuple):
    """``mantissa * 2**exponent``."""

    mantissa: Tensor
    exponent: Tensor

    def value(self) -> Tensor:
        # In two steps, as the power alone may overflow. A zero stays one, whatever its exponent.
        half = (self.exponent / 2).floor()
        largest = torch.finfo(half.dtype).max
        first, second = (part.exp2().clamp(max=largest) for part in (half, self.exponent - half))
        return self.mantissa * first * second


def inner(left: Cores, right: Cores) -> Tensor:
    """The inner product, conjugate in the first ring, in double precision."""
    return _inner(left, right)[0].value()


def norm(cores: Cores) -> Tensor:
    """The Frobenius norm, in double precision."""
    return _norm(cores).value()


def norm_ratio(top: Cores, bottom: Cores) -> Tensor:
    """One ring's norm over another's, even where neither fits in a float. 0 / 0 is 0."""
    above, below = _norm(top), _norm(bottom)
    ratio = above.mantissa / torch.where(above.mantissa == 0, 1, below.mantissa)
    return _Scaled(ratio, above.exponent - below.exponent).value()


def cancelled_norm(cores: Cores) -> Tensor:
    """The norm that the ring would have if its terms did not cancel as it closes."""
    squared, terms = _inner(cores, cores)
    return _Scaled(terms.sqrt(), squared.exponent / 2).value()


def _norm(cores: Cores) -> _Scaled:
    # Terms of a difference cancel in the QR steps, before squaring would halve the digits left.
    orthogonal, exponent = orthogonalise([widen(core.detach()) for core in cores])
    squared, _ = _inner(orthogonal, orthogonal)
    size = _Scaled(squared.mantissa.real.clamp(min=0).sqrt(), exponent + squared.exponent / 2)
    needs_gradient = torch.is_grad_enabled() and any(core.requires_grad for core in cores)
    if not (needs_gradient or is_transformed()):
        return size
    # QR has no gradient at deficient rank, so the derivatives come from the plain square. They
    # keep their digits where its value does not, until the norm is rounding alone.
    smooth, terms = _inner(cores, cores)
    accurate = _Scaled(size.mantissa.square(), 2 * size.exponent - smooth.exponent).value()
    is_visible = accurate > epsilon(terms.dtype) ** 2 * terms
    change = (smooth.mantissa - smooth.mantissa.detach()).real * is_visible
    growth = (1 + change / torch.where(is_visible, accurate, 1)).sqrt()
    return _Scaled(size.mantissa * growth, size.exponent)


def orthogonalise(cores: Cores) -> tuple[list[Tensor], Tensor]:
    """Left-orthogonal cores and a last one of size near 1, for the ring over ``2**exponent``."""
    result = []
    carried, exponent = _split(cores[0])
    for core, own in map(_split, cores[1:]):
        q, r = _lapack.qr(carried.flatten(0, 1))
        result.append(q.unflatten(0, carried.shape[:2]))
        carried, gained = _split(torch.tensordot(r, core, 1))
        exponent = exponent + own + gained
    return [*result, carried], exponent


def _inner(left: Cores, right: Cores) -> tuple[_Scaled, Tensor]:
    """The inner product, and in its units the sum of the sizes of the terms that close it."""
    pairs = zip(_split_all(left), _split_all(right), strict=True)
    steps = (_Scaled(transfer(a.mantissa, b.mantissa), a.exponent + b.exponent) for a, b in pairs)
    last, exponent = next(steps)
    product = None
    for step in steps:
        product, gained = _split(last if product is None else product @ last)
        last, exponent = step.mantissa, exponent + gained + step.exponent
    terms = last.diagonal() if product is None else product * last.T
    return _Scaled(terms.sum(), exponent), terms.detach().abs().sum()


def _split_all(cores: Cores) -> Iterable[_Scaled]:
    return (_split(widen(core)) for core in cores)


def _split(tensor: Tensor) -> _Scaled:
    """A tensor as one whose largest entry is near 1, times a power of two; that rounds nothing."""
    peak = tensor.detach().abs().max()
    exponent = torch.where(peak > 0, peak.clamp(min=torch.finfo(peak.dtype).tiny), 1).log2().floor()
    return _Scaled(tensor * (-exponent).exp2(), exponent)
