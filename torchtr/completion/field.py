"""Kriging along several modes at once, with a covariance that is learnt from the data.

The tensor is taken as a Gaussian field whose coefficients in a basis T are independent, with the
variances S of a `FieldSpectrum`. So its precision is Q = Tᴴ·S⁻¹·T. The missing cells' conditional
mean makes their rows of Q·x zero, and is found by conjugate gradients (Guinness, "Spectral density
estimation for random fields via periodic embeddings", 2019).

The basis has waves along the smooth modes, which come last, and are padded so that their ends do
not meet. Along other modes it has principal components. Variables differ too much in smoothness to
be mixed by those, and get min/max autocorrelation factors (Switzer and Green, 1984).

A filled field is smoother than the truth, so its periodogram understates S. A twin that is
simulated from S is therefore given the same gaps and filled likewise, and S is multiplied by the
ratio of the two periodograms. Where they agree the likelihood is stationary, as in EM, which takes
many more steps.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from torchtr import _chain, _lapack, _random
from torchtr._linalg import epsilon, matmul, widen
from torchtr.completion.fibres import Smoothness
from torchtr.sources.masked import ObservedCells

_COPIES = 24  # of the dense tensor, at the peak
_SPARSEST = 50  # cells for each observed one; beyond that, few have a neighbour
_MOST_WAVES = 3  # modes; each adds its padding
# Components need no likeness between distant parts of a mode, so they beat waves where they can be
# learnt: in a short mode, and in a longer one that is rough or is observed in whole fibres.
_SHORT, _LONGEST_MIXED, _ROUGH = 32, 256, 0.5
_FIBRES_PER_COMPONENT = 4
_LEARNT_CELLS = 2**20  # a field of over twice as many learns from a part of this size
_SHORTEST_PART, _PERIODS_IN_PART = 32, 4
_ROUNDS, _UPDATES = 2, 3  # of finding the components; and of the spectrum, in each
_FITS = 5  # steps that fit a first spectrum to a periodogram
_LEAST_SEEN = 0.02  # share of a wave's variance that is taken to show in the observed cells
_FLOOR = 1e-7  # of the spectrum, over the variance; it bounds the condition number
_BATCH = 8  # steps of conjugate gradients between two reads by the host
_FINAL_BATCHES = 12
_SETTLED = 0.001  # of the posterior variance: a batch that moves the gaps less is the last
_WIDE = 4  # cells; a diagonal preconditioner takes too many steps to cross a wider gap


class GaussianField:
    """Learns its spectrum when it is made. `values` is then the filled tensor."""

    @classmethod
    def of(
        cls,
        data: ObservedCells,
        smooth: Mapping[int, Smoothness],
        extents: Sequence[int],
        variables: int | None,
        generator: torch.Generator,
    ) -> GaussianField | None:
        """For gaps of these `extents`; None if no mode is smooth, or it would not pay."""
        cells = math.prod(data.shape)
        has_room = _COPIES * cells * data.dtype.itemsize <= data.memory_limit
        if not (smooth and has_room and cells <= _SPARSEST * data.entries):
            return None

        def needs_waves(mode: int) -> bool:
            size, extent = data.shape[mode], extents[mode]
            if extent not in (1, size) or not bool(data.counts[mode].all()):
                return True
            is_loose = extent == size or smooth[mode].roughness > _ROUGH
            return size > (_LONGEST_MIXED if is_loose else _SHORT)

        modes = sorted(smooth, key=lambda mode: smooth[mode].roughness)
        waves = sorted([mode for mode in modes if needs_waves(mode)][:_MOST_WAVES] or modes[:1])
        # Conjugate gradients take long where most cells are missing, and a ring does as well there.
        if cells > 2 * max(_LEARNT_CELLS, data.entries) and all(extents[n] == 1 for n in waves):
            return None
        is_wide = any(extents[mode] > _WIDE for mode in waves)
        return cls(data, {n: smooth[n].period for n in waves}, variables, is_wide, generator)

    def __init__(
        self,
        data: ObservedCells,
        periods: Mapping[int, int | None],
        variables: int | None,
        has_wide_gaps: bool,
        generator: torch.Generator,
    ) -> None:
        """`periods` has the modes that get waves, each with its period if it has one."""
        rest = [mode for mode in range(data.order) if mode not in periods]
        self._modes = [*rest, *periods]  # in the order in which they are held here
        self._has_wide_gaps, self._generator = has_wide_gaps, generator
        values, seen = self._dense(data)
        self._means = _means(values, seen, tuple(range(len(rest), data.order)))
        values = (values - self._means) * seen
        self._scale = values.abs().max() + epsilon(data.dtype) * self._means.abs().max()
        self._scale = self._scale.where(self._scale > 0, 1)
        values /= self._scale

        part = _fullest_part(seen, list(periods.values()))
        fibres = values[part].numel() // _FIBRES_PER_COMPONENT
        mixed = {
            place: mode == variables
            for place, mode in enumerate(rest)
            if 1 < data.shape[mode] <= min(_LONGEST_MIXED, math.isqrt(fibres))
        }
        self._spectrum = FieldSpectrum(values[part], list(periods.values()), mixed)
        self._filled = self._learn(values[part], seen[part])
        if values[part].shape != values.shape:
            self._spectrum = self._spectrum.resized(values)
            self._filled = self._blurred(*map(self._spectrum.pad, (values, seen)))
        self.refill(data)

    def refill(self, data: ObservedCells) -> None:
        """Fill the same tensor with other gaps, by the model as it is."""
        values, seen = self._dense(data)
        inside, seen = tuple(map(slice, seen.shape)), self._spectrum.pad(seen)
        start = self._spectrum.pad((values - self._means) / self._scale).where(seen, self._filled)
        self._filled = self._solver(seen)(start[None], _FINAL_BATCHES)[0]
        back = [self._modes.index(mode) for mode in range(data.order)]
        self.values = (self._filled[inside] * self._scale + self._means).permute(back)

    def _dense(self, data: ObservedCells) -> tuple[Tensor, Tensor]:
        values = data.values.new_zeros([data.shape[mode] for mode in self._modes])
        seen, cells = torch.zeros_like(values, dtype=torch.bool), tuple(data.cells[self._modes])
        values[cells], seen[cells] = data.values, seen.new_ones(())
        return values, seen

    def _learn(self, values: Tensor, seen: Tensor) -> Tensor:
        """Fit the spectrum. Gives the padded field, filled."""
        spectrum, inside = self._spectrum, tuple(map(slice, seen.shape))
        floor = _FLOOR * (values.abs().square().mean() + epsilon(values.dtype))
        seen = spectrum.pad(seen)
        filled = self._solver(seen)(self._blurred(spectrum.pad(values), seen)[None], 1)[0]
        phases = self._phases(seen)
        # The diagonal preconditioner of narrow gaps takes half the work for each step.
        batches = 1 if self._has_wide_gaps else 2
        for _ in range(_ROUNDS):
            # Find the components, and fit the spectrum to the filled field's periodogram.
            spectrum.find_components(filled[inside])
            power, spectrum.variances = _power(spectrum.analysed(filled)), spectrum.first_guess
            for _ in range(_FITS):
                spectrum.rescale(power / spectrum.variances, torch.ones_like(power), floor)
            # Correct it by comparing the field with its twin.
            twin = None
            for _ in range(_UPDATES):
                drawn = spectrum.synthesised(phases * spectrum.variances.sqrt())
                if twin is None:
                    twin = self._blurred(drawn * seen, seen)
                both = self._solver(seen)(torch.stack([filled, drawn.where(seen, twin)]), batches)
                filled, twin = both
                ours, theirs = _power(spectrum.analysed(both)) / spectrum.variances + _LEAST_SEEN
                spectrum.rescale(ours, theirs, floor)
        return filled

    def _solver(self, seen: Tensor) -> Callable[[Tensor, int], Tensor]:
        """Preconditioned conjugate gradients: a function that moves a stack of fields' gaps towards
        their conditional mean, for at most so many batches of steps."""
        spectrum, gaps = self._spectrum, (~seen).to(self._scale.dtype)
        precision, precondition = spectrum.variances.reciprocal(), self._preconditioner(gaps)
        tiny = torch.finfo(gaps.dtype).tiny

        def times(x: Tensor) -> Tensor:
            return spectrum.synthesised(spectrum.analysed(x).mul_(precision), dual=True).mul_(gaps)

        def dot(left: Tensor, right: Tensor) -> Tensor:
            return (left.conj() * right).real.sum(tuple(range(1, left.ndim)), keepdim=True)

        def solved(fields: Tensor, batches: int) -> Tensor:
            residual, direction, old = -times(fields), torch.zeros_like(fields), gaps.new_ones(())
            for _ in range(batches):
                gain = gaps.new_zeros(())
                for _ in range(_BATCH):
                    preconditioned = precondition(residual)
                    size = dot(residual, preconditioned)
                    direction = preconditioned.addcmul_(direction, size / old)
                    image, old = times(direction), size.clamp(min=tiny)
                    curvature = dot(direction, image)
                    step = (size / curvature).where(curvature > tiny, 0)
                    fields.addcmul_(direction, step)
                    residual.addcmul_(image, -step)
                    gain += (step * size).max()
                if gain < _SETTLED * gaps.sum():
                    break
            return fields

        return solved

    def _preconditioner(self, gaps: Tensor) -> Callable[[Tensor], Tensor]:
        spectrum = self._spectrum
        if not self._has_wide_gaps:
            return spectrum.precision_diagonal().reciprocal().mul
        # The precision of each basis vector once it is cut down to the gaps is the best one that
        # is diagonal in the basis (Chan, 1988). A probe estimates it.
        precision = spectrum.variances.reciprocal()
        probe = spectrum.synthesised(self._phases(gaps) * precision.sqrt(), dual=True) * gaps
        within = spectrum.smoothed(_power(spectrum.analysed(probe, dual=True)))
        inverse = (within + gaps.mean() ** 2 * precision / 2).reciprocal()
        return lambda x: spectrum.synthesised(spectrum.analysed(x, dual=True) * inverse).mul_(gaps)

    def _phases(self, like: Tensor) -> Tensor:
        """Coefficients of size 1, with random phases."""
        noise = _random.normal(like.shape, self._means.dtype, self._generator)
        return self._spectrum.analysed(noise).sgn()

    def _blurred(self, zeroed: Tensor, seen: Tensor) -> Tensor:
        """A start, by inverse distance weighting (Shepard, 1968)."""
        waves, lengths = self._spectrum.waves, self._spectrum.lengths
        steps = (torch.fft.fftfreq(n, 1 / n, device=seen.device).square() for n in lengths)
        squares = widen(torch.stack(torch.meshgrid(*steps, indexing="ij")).sum(0))
        weights = (1 + squares) ** -(0.75 + len(waves) / 2)
        kernel = torch.fft.rfftn(weights)

        def blurred(x: Tensor) -> Tensor:
            if x.is_complex():
                return torch.complex(blurred(x.real), blurred(x.imag))
            coefficients = torch.fft.rfftn(x.to(weights.dtype), dim=waves) * kernel
            spread: Tensor = torch.fft.irfftn(coefficients, lengths, dim=waves)
            return spread

        total = blurred(seen).clamp(min=epsilon(weights.dtype) ** 0.75)
        return zeroed.where(seen, (blurred(zeroed) / total).to(zeroed.dtype))


def _power(coefficients: Tensor) -> Tensor:
    return coefficients.real.square() + coefficients.imag.square()


def _means(values: Tensor, seen: Tensor, waves: tuple[int, ...]) -> Tensor:
    """Over the smooth modes. Where nothing is observed, over the modes before them too."""
    means = values.new_full((), torch.nan)
    for first in range(values.ndim - len(waves), -1, -1):
        for modes in ((*range(first, values.ndim),), (*range(first, waves[0] - 1), *waves)):
            own = values.sum(modes, keepdim=True) / seen.sum(modes, keepdim=True)
            means = own.where(means.isnan(), means)
    return means


def _fullest_part(seen: Tensor, periods: Sequence[int | None]) -> tuple[slice, ...]:
    """A box that is short enough in the smooth modes to learn from quickly."""
    sizes, first = list(seen.shape), seen.ndim - len(periods)
    least = {
        n: max(_SHORTEST_PART, _PERIODS_IN_PART * (p or 1)) for n, p in enumerate(periods, first)
    }
    while math.prod(sizes) > _LEARNT_CELLS and seen.numel() > 2 * _LEARNT_CELLS:
        longest = max(least, key=lambda mode: sizes[mode] / least[mode])
        if sizes[longest] <= least[longest]:
            break
        sizes[longest] = max(least[longest], sizes[longest] * 3 // 4)
    part = [slice(None)] * seen.ndim
    for mode in least:
        counts = seen[tuple(part)].movedim(mode, 0).flatten(1).sum(1)
        start = int(counts.unfold(0, sizes[mode], 1).sum(1).argmax())
        part[mode] = slice(start, start + sizes[mode])
    return tuple(part)


_PADDING, _LEAST_PADDING = 0.06, 4  # share of a mode, and slices
_KNOTS = 1.6  # the ratio of neighbouring frequencies at which the spectrum is free
_PRIOR_WAVES = 4.0  # the weight of the guess that a part of the spectrum needs no change
_RIDGE = 1e-4  # of each variable's variance, since some may be sums of others


class FieldSpectrum:
    """The basis of a field, and the `variances` of its coefficients."""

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
        # A mode without components has a single knot, which all its slices share.
        hats = [_hats(each if mode in mixed else 0 * each) for mode, each in enumerate(own)]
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
        """The field that has these coefficients."""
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

    def resized(self, like: Tensor) -> FieldSpectrum:
        """For a field that is longer in its smooth modes."""
        other, logs = FieldSpectrum(like, self._periods, self._mixed), self.variances.log()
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
        """The weighted sum around each knot."""
        for mode, hats in reversed(list(enumerate(self._hats))):
            power = _chain.multiply_mode(power.contiguous(), hats.T, mode)
        return power

    def _spread(self, knots: Tensor) -> Tensor:
        """Values at the knots, interpolated to every coefficient."""
        for mode, hats in enumerate(self._hats):
            knots = _chain.multiply_mode(knots, hats, mode)
        return knots


def _scatter(field: Tensor, mode: int) -> Tensor:
    """The Gram matrix of the slices of one mode, with a small ridge."""
    rows = widen(field.movedim(mode, 0).flatten(1))
    scatter = matmul(rows, rows.mH)
    diagonal = scatter.diagonal()
    least = _RIDGE * diagonal.real.mean() + torch.finfo(torch.float32).tiny ** 0.5
    diagonal += _RIDGE * (diagonal + least)
    return scatter


def _padded(size: int, period: int | None) -> int:
    """A whole number of periods, which has no prime factor above 7, as suits the FFT."""
    count = math.ceil((size + max(_LEAST_PADDING, _PADDING * size)) / (period or 1))
    while (2 * 3 * 5 * 7) ** count.bit_length() % count:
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
