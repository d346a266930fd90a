"""The covariance of a Gaussian field, as the variances of its coefficients in a basis.

The basis has waves along the smooth modes, which come last, and are padded so that their ends do
not meet. Along other modes it has principal components. Variables differ too much in smoothness to
be mixed by those, and get min/max autocorrelation factors (Switzer and Green, 1984).
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchtr import _chain, _lapack
from torchtr._linalg import matmul, widen

_PADDING, _LEAST_PADDING = 0.06, 4  # share of a mode, and slices
_KNOTS = 1.6  # the ratio of neighbouring frequencies at which the spectrum is free
_PRIOR_WAVES = 4.0  # the weight of the guess that a part of the spectrum needs no change
_RIDGE = 1e-4  # of each variable's variance, since some may be sums of others


class Spectrum:
    def __init__(
        self, like: Tensor, periods: Sequence[int | None], mixed: Mapping[int, bool]
    ) -> None:
        """There is one of `periods` for each smooth mode. The modes in `mixed` get components, and
        it says of each whether it holds variables. The slices of the rest are independent."""
        self._periods, self._mixed, self._is_complex = periods, mixed, like.is_complex()
        self._order, self._first = like.ndim, like.ndim - len(periods)
        self.waves = tuple(range(-len(periods), 0))
        self.lengths = list(map(_padded, like.shape[self._first :], periods))
        self._bases: dict[int, tuple[Tensor, Tensor]] = {}
        real, numbers = like.dtype.to_real(), self._wave_numbers(like.device)
        own = [torch.arange(size, device=like.device) for size in like.shape[: self._first]]
        hats = [_hats(each * (mode in mixed)) for mode, each in enumerate(own)]
        hats += map(_wave_hats, numbers, self.lengths, periods)
        self._hats = [each.to(real) for each in hats]
        grid = zip(torch.meshgrid(*numbers, indexing="ij"), self.lengths, strict=True)
        squares = torch.stack([(k.square() + 1) / size**2 for k, size in grid]).sum(0)
        guess = squares.to(real) ** -(1 + len(periods) / 2)  # smoother than a random walk
        self.first_guess = (guess / guess.mean()).expand(*map(len, own + numbers))
        self.variances = self.first_guess

    def pad(self, x: Tensor) -> Tensor:
        padded = x.new_zeros(*x.shape[: self._first], *self.lengths)
        padded[tuple(map(slice, x.shape))] = x
        return padded

    def analysed(self, x: Tensor, *, dual: bool = False) -> Tensor:
        """The coefficients of a field, or of a batch of fields. In the `dual` basis, this and
        `synthesised` are each the adjoint of what the other is in the plain one."""
        for mode, (basis, inverse) in self._bases.items():
            x = _chain.multiply_mode(x, inverse.mH if dual else basis, mode + x.ndim - self._order)
        transform = torch.fft.fftn if self._is_complex else torch.fft.rfftn
        coefficients: Tensor = transform(x, dim=self.waves, norm="ortho")
        return coefficients

    def synthesised(self, x: Tensor, *, dual: bool = False) -> Tensor:
        transform = torch.fft.ifftn if self._is_complex else torch.fft.irfftn
        x = transform(x, self.lengths, dim=self.waves, norm="ortho")
        for mode, (basis, inverse) in self._bases.items():
            x = _chain.multiply_mode(x, basis.mH if dual else inverse, mode + x.ndim - self._order)
        return x

    def precision_diagonal(self) -> Tensor:
        diagonal = self.variances.reciprocal().mean(self.waves, keepdim=True)
        for mode, (basis, _) in self._bases.items():
            diagonal = _chain.multiply_mode(diagonal, basis.abs().square().T, mode)
        return diagonal

    def find_components(self, field: Tensor) -> None:
        """From a field with no gaps or padding. The strongest or smoothest come first."""
        for mode, holds_variables in self._mixed.items():
            steps = sum(_scatter(field.diff(dim=wave), mode) for wave in self.waves)
            if holds_variables:
                root = _lapack.cholesky_ex(_scatter(field, mode)).L
                whitening = _lapack.inv_ex(root).inverse
                basis = _lapack.eigh(whitening @ steps @ whitening.mH)[1].mH @ whitening
                basis = basis / torch.linalg.vector_norm(basis, dim=1, keepdim=True)
            else:
                basis = _lapack.eigh(steps)[1].flip(1).mH.resolve_conj()
            inverse = _lapack.inv_ex(basis).inverse
            self._bases[mode] = basis.to(field.dtype), inverse.to(field.dtype)

    def rescale(self, above: Tensor, below: Tensor, floor: Tensor) -> None:
        """Multiply the variances by the smoothed ratio of two periodograms that were divided by
        them: first by a factor for each mode, and then by one that varies with all at once."""
        total, tiny = torch.ones_like(above), torch.finfo(above.dtype).tiny ** 0.25
        for mode, hats in enumerate(self._hats):
            rest = _chain.others(range(above.ndim), mode)
            ours, theirs = above.sum(rest), below.sum(rest)
            if mode >= self._first:
                ratio = (hats @ ((ours @ hats + 1) / (theirs @ hats + 1)).log()).exp()
            else:
                ratio = (ours + tiny) / (theirs + tiny)
            ratio = ratio.view([-1 if n == mode else 1 for n in range(above.ndim)])
            above, total = above / ratio, total * ratio
        ours, theirs = (self._pooled(each) + _PRIOR_WAVES for each in (above, below))
        total *= self._spread((ours / theirs).log()).exp()
        self.variances = (self.variances * total).clamp(min=floor)

    def smoothed(self, power: Tensor) -> Tensor:
        return self._spread(self._pooled(power) / self._pooled(torch.ones_like(power)))

    def resized(self, like: Tensor) -> Spectrum:
        """For a field that is longer in its smooth modes."""
        other, logs = Spectrum(like, self._periods, self._mixed), self.variances.log()
        numbers = zip(other._wave_numbers(like.device), other.lengths, self.lengths, strict=True)
        for mode, (new, length, old) in enumerate(numbers, self._first):
            places = new * (old / length)
            left = places.floor().long()
            sides = [(left + step) % old for step in (0, 1)]
            if mode == logs.ndim - 1 and not self._is_complex:
                sides = [side.clamp(max=old // 2) for side in sides]
            low, high = (logs.index_select(mode, side) for side in sides)
            shares = (places - left).to(logs.dtype).view(-1, *[1] * (logs.ndim - mode - 1))
            logs = torch.lerp(low, high, shares)
        other.variances, other._bases = logs.exp(), copy.copy(self._bases)
        return other

    def _wave_numbers(self, device: torch.device) -> list[Tensor]:
        numbers = [torch.fft.fftfreq(n, 1 / n, device=device).round() for n in self.lengths]
        if not self._is_complex:
            numbers[-1] = numbers[-1][: self.lengths[-1] // 2 + 1].abs()
        return numbers

    def _pooled(self, power: Tensor) -> Tensor:
        for mode, hats in reversed(list(enumerate(self._hats))):
            power = _chain.multiply_mode(power.contiguous(), hats.T, mode)
        return power

    def _spread(self, knots: Tensor) -> Tensor:
        for mode, hats in enumerate(self._hats):
            knots = _chain.multiply_mode(knots, hats, mode)
        return knots


def _scatter(field: Tensor, mode: int) -> Tensor:
    rows = widen(field.movedim(mode, 0).flatten(1))
    scatter = matmul(rows, rows.mH)
    diagonal = scatter.diagonal()
    least = _RIDGE * diagonal.real.mean() + torch.finfo(torch.float32).tiny ** 0.5
    diagonal += _RIDGE * (diagonal + least)
    return scatter


def _padded(size: int, period: int | None) -> int:
    """A whole number of periods, which has no prime factor above 7, as suits the FFT."""
    count = math.ceil((size + max(_LEAST_PADDING, _PADDING * size)) / (period or 1))
    while 210 ** count.bit_length() % count:
        count += 1
    return count * (period or 1)


def _hats(places: Tensor) -> Tensor:
    """For each place a row of weights, which interpolate linearly between logarithmic knots."""
    size = places.abs().float()
    warped = places.sign() * torch.where(size > 2, 2 + (size / 2).log() / math.log(_KNOTS), size)
    knots = torch.arange(math.floor(warped.min()), math.ceil(warped.max()) + 1, device=size.device)
    return (1 - (warped[:, None] - knots).abs()).clamp(min=0)


def _wave_hats(numbers: Tensor, length: int, period: int | None) -> Tensor:
    """With a period, the knots are at harmonics, and at distances from the nearest harmonic."""
    if period is None:
        return _hats(numbers)
    cycles = length // period
    harmonics = (numbers / cycles).round()
    offsets = (numbers - harmonics * cycles).abs()
    hats = (_hats(harmonics)[:, :, None] * _hats(offsets)[:, None]).flatten(1)
    return hats[:, hats.any(0)]
