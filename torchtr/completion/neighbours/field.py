"""Kriging along several modes at once, with a covariance that is learnt from the data.

The tensor is taken as a Gaussian field with a `Spectrum` S in a basis T, so its precision is
Q = Tᴴ·S⁻¹·T. The missing cells' conditional mean makes their rows of Q·x zero, and is found by
conjugate gradients (Guinness, "Spectral density estimation for random fields via periodic
embeddings", 2019).

A filled field is smoother than the truth, so its periodogram understates S. A twin that is
simulated from S is therefore given the same gaps and filled likewise, and S is multiplied by the
ratio of the two periodograms. Where they agree the likelihood is stationary, as in EM, which takes
many more steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from torchtr import _random
from torchtr._linalg import epsilon, widen
from torchtr.completion.neighbours.spectrum import Spectrum
from torchtr.completion.neighbours.variogram import Likeness
from torchtr.sources.storages.masked import ObservedCells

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


class Field:
    """`values` is the filled tensor."""

    @classmethod
    def of(
        cls,
        data: ObservedCells,
        smooth: Mapping[int, Likeness],
        extents: Sequence[int],
        variables: int | None,
        generator: torch.Generator,
    ) -> Field | None:
        """For gaps of these `extents`; None if no mode is smooth, or it would not pay."""
        cells = math.prod(data.shape)
        has_room = _COPIES * cells * data.dtype.itemsize <= data.memory_limit
        if not (smooth and has_room and cells <= _SPARSEST * data.entries):
            return None

        def needs_waves(mode: int) -> bool:
            size, extent = data.shape[mode], extents[mode]
            is_loose = extent == size or (extent == 1 and smooth[mode].roughness > _ROUGH)
            is_mixable = size <= (_LONGEST_MIXED if is_loose else _SHORT * (extent == 1))
            return not (is_mixable and bool(data.counts[mode].all()))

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
        rest = [mode for mode in range(data.order) if mode not in periods]
        self._turn, self._has_wide_gaps, self._generator = (
            [*rest, *periods], has_wide_gaps, generator
        )  # fmt: skip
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
        self._spectrum = Spectrum(values[part], list(periods.values()), mixed)
        self._filled = self._learn(values[part], seen[part])
        if values[part].shape != values.shape:
            self._spectrum = self._spectrum.resized(values)
            self._filled = self._blurred(*map(self._spectrum.pad, (values, seen)))
        self.refill(data)

    def refill(self, data: ObservedCells) -> None:
        """Fill the same tensor with other gaps, by the model as it is."""
        values, seen = self._dense(data)
        inside, pad = tuple(map(slice, seen.shape)), self._spectrum.pad
        start = pad((values - self._means) / self._scale).where(seen := pad(seen), self._filled)
        self._filled = self._solver(seen)(start[None], _FINAL_BATCHES)[0]
        back = [self._turn.index(mode) for mode in range(data.order)]
        self.values = (self._filled[inside] * self._scale + self._means).permute(back)

    def _dense(self, data: ObservedCells) -> tuple[Tensor, Tensor]:
        values = data.values.new_zeros([data.shape[mode] for mode in self._turn])
        seen, cells = torch.zeros_like(values, dtype=torch.bool), tuple(data.cells[self._turn])
        values[cells], seen[cells] = data.values, seen.new_ones(())
        return values, seen

    def _learn(self, values: Tensor, seen: Tensor) -> Tensor:
        spectrum, inside = self._spectrum, tuple(map(slice, seen.shape))
        floor = _FLOOR * (values.abs().square().mean() + epsilon(values.dtype))
        seen = spectrum.pad(seen)
        filled = self._solver(seen)(self._blurred(spectrum.pad(values), seen)[None], 1)[0]
        phases = self._phases(seen)
        for _ in range(_ROUNDS):
            spectrum.find_components(filled[inside])
            power, spectrum.variances = _power(spectrum.analysed(filled)), spectrum.first_guess
            for _ in range(_FITS):
                spectrum.rescale(power / spectrum.variances, torch.ones_like(power), floor)
            twin = None
            for _ in range(_UPDATES):
                drawn = spectrum.synthesised(phases * spectrum.variances.sqrt())
                twin = (
                    self._blurred(drawn * seen, seen) if twin is None else drawn.where(seen, twin)
                )
                batches = (
                    1 if self._has_wide_gaps else 2
                )  # a diagonal preconditioner's steps are half the work
                both = self._solver(seen)(torch.stack([filled, twin]), batches)
                filled, twin = both
                ours, theirs = _power(spectrum.analysed(both)) / spectrum.variances + _LEAST_SEEN
                spectrum.rescale(ours, theirs, floor)
        return filled

    def _solver(self, seen: Tensor) -> Callable[[Tensor, int], Tensor]:
        """What moves some fields' gaps towards their conditional mean, for so many batches."""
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
