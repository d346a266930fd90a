"""The statistics of the inputs that one weight meets during calibration.

The weight is seen as a matrix of outputs × inputs. The error of its output is then a quadratic form
in the second moments ``C = F Fᵀ`` of the inputs, which `Statistics` adds up over the batches. A
`Covariance` holds them in one of two forms that fit in memory: whole, or for a wide convolution as
channels ⊗ taps. Each has a mean diagonal of 1, plus damping for the directions that calibration
missed.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtr._chain import multiply_mode
from torchtr._linalg import energy, full_precision, matmul, widen
from torchtr._random import derive
from torchtr.nn.batches import Padding
from torchtr.nn.uses import Lookup, Use

# Up to this size a covariance is cheap to gather and to factor, even in double precision.
WIDEST_CHEAP_COVARIANCE = 5000
# Bounds the condition of a factor at about 100 × √size, which float32 can still undo.
LEAST_DAMPING = 1e-4
_DAMPING_GROWTH = 10
# Directions that calibration missed still count this much, times inputs ÷ samples.
_DAMPING = 0.1
# The most inputs of a Gram matrix, which then takes 1 GB.
_WIDEST_COVARIANCE = 2**14
# In a rough pass, a convolution with more inputs than this has a Kronecker covariance.
_WIDEST_ROUGH_COVARIANCE = 1024
# The patches of a convolution that are drawn in all: so many for each input, within two bounds.
_PATCHES_PER_INPUT, _FEWEST_PATCHES, _MOST_PATCHES = 6, 2**13, 2**15
# A wide patch holds many vectors of channels and of taps, so this many numbers are enough.
_KRONECKER_ENTRIES = 2**24
# The rows of a Gram matrix that are computed at a time.
_GRAM_ROWS = 768


Factors = list[Tensor | None]
"""A lower triangular factor for each column core; None stands for the identity."""


class Covariance(ABC):
    """``groups`` equal blocks of a weight's rows each have inputs of their own."""

    groups = 1

    @abstractmethod
    def weigh(self, matrix: Tensor) -> Tensor:
        """``matrix @ F``: its Frobenius norm is the norm of the layer's output."""

    @abstractmethod
    def mode_factors(self, modes: Sequence[int]) -> Factors:
        """Factors whose Kronecker product is close to ``F``."""

    @abstractmethod
    def is_kronecker(self, modes: Sequence[int]) -> bool:
        """Whether `mode_factors` are exact."""

    @abstractmethod
    def grams(self) -> list[Tensor]:
        """The matrices whose Kronecker product is the first group's ``C``."""

    def pooled(self) -> "Covariance":
        """One covariance for all the rows."""
        return self


class FullCovariance(Covariance):
    """From the Gram matrices of the groups, which it overwrites, and their damping."""

    def __init__(self, grams: Tensor, damping: float) -> None:
        self._factors, self.groups = damped_cholesky(grams.clone(), damping), len(grams)
        # The factor shows how much damping it took.
        grams.diagonal(dim1=1, dim2=2).copy_(torch.linalg.vector_norm(self._factors, dim=2) ** 2)
        self._grams = grams

    def weigh(self, matrix: Tensor) -> Tensor:
        if self.groups == 1:
            return matmul(matrix, self._factors[0])
        return (matrix.unflatten(0, (self.groups, -1)) @ self._factors).flatten(0, 1)

    def grams(self) -> list[Tensor]:
        return [self._grams[0]]

    def solve(self, matrix: Tensor) -> Tensor:
        """``matrix @ C⁻¹``."""
        blocks = matrix.unflatten(0, (self.groups, -1))
        blocks = torch.linalg.solve_triangular(self._factors.mT, blocks, upper=True, left=False)
        blocks = torch.linalg.solve_triangular(self._factors, blocks, upper=False, left=False)
        return blocks.flatten(0, 1)

    def mode_factors(self, modes: Sequence[int]) -> Factors:
        if self.is_kronecker(modes):
            return [self._factors[0]]
        return _marginal_factors(self._factors.mT.flatten(0, 1), modes, LEAST_DAMPING)

    def is_kronecker(self, modes: Sequence[int]) -> bool:
        return self.groups == 1 and tuple(modes) == self._factors.shape[2:]

    def pooled(self) -> Covariance:
        if self.groups == 1:
            return self
        return FullCovariance(self._grams.mean(0, keepdim=True), LEAST_DAMPING)


class KroneckerCovariance(Covariance):
    """That of a wide convolution's patches, taken as that of its channels ⊗ that of its taps."""

    def __init__(self, channels: Tensor, taps: Tensor) -> None:
        self._channels, self._taps = channels, taps

    def weigh(self, matrix: Tensor) -> Tensor:
        kernels = matrix.unflatten(1, (len(self._channels), -1)) @ self._taps
        return multiply_mode(kernels, self._channels.T, 1).flatten(1)

    def grams(self) -> list[Tensor]:
        return [factor @ factor.T for factor in (self._channels, self._taps)]

    def mode_factors(self, modes: Sequence[int]) -> Factors:
        if self.is_kronecker(modes):
            return [self._channels, self._taps]
        if modes[-1] != len(self._taps):
            return [None] * len(modes)
        return [*_marginal_factors(self._channels.T, modes[:-1], LEAST_DAMPING), self._taps]

    def is_kronecker(self, modes: Sequence[int]) -> bool:
        return tuple(modes) == (len(self._channels), len(self._taps))


def mode_gram(samples: Tensor, modes: Sequence[int], mode: int) -> Tensor:
    """The Gram matrix of one mode of the samples, summed over the other modes."""
    fibres = samples.unflatten(1, tuple(modes)).movedim(1 + mode, 0).flatten(1)
    return matmul(fibres, fibres.T)


def normalized_factor(gram: Tensor, damping: float) -> Tensor:
    """The Cholesky factor of a Gram matrix that is scaled to a mean diagonal of 1, then damped."""
    return damped_cholesky(gram / gram.diagonal(dim1=-2, dim2=-1).mean(), damping)


def damped_cholesky(covariance: Tensor, damping: float) -> Tensor:
    """The Cholesky factor after damping, with more of it if rounding left the matrix indefinite.

    ``covariance`` may be overwritten.
    """
    dtype = covariance.dtype
    if covariance.shape[-1] <= WIDEST_CHEAP_COVARIANCE:
        covariance = widen(covariance)
    while True:
        covariance.diagonal(dim1=-2, dim2=-1).add_(damping)
        factor, failed = torch.linalg.cholesky_ex(covariance)
        if not failed.any() or damping >= 1:
            return factor.to(dtype)
        damping *= _DAMPING_GROWTH


def _marginal_factors(samples: Tensor, modes: Sequence[int], damping: float) -> Factors:
    padded = F.pad(samples, (0, math.prod(modes) - samples.shape[1]))
    return [
        normalized_factor(mode_gram(padded, modes, mode), damping)
        if size <= WIDEST_CHEAP_COVARIANCE
        else None
        for mode, size in enumerate(modes)
    ]


class Statistics:
    """Sums over the uses of a weight in so many ``batches``, gathered on ``device``.

    ``rough`` ones take less time, and are enough to share out a budget by.

    Attributes
    ----------
    samples
        How many inputs there were.
    lookups
        How often each row was looked up.
    is_wide
        Whether this is a convolution too wide for the covariance of its patches.
    """

    def __init__(
        self, weight: Tensor, device: torch.device, batches: int, seed: int, rough: bool = False
    ) -> None:
        self._weight, self._device, self._seed = weight.detach(), device, seed
        self._dtype = torch.promote_types(weight.dtype, torch.float32)
        self._inputs = math.prod(weight.shape[1:])
        self._modes = weight.shape[1], math.prod(weight.shape[2:])
        self._has_kernel = min(self._modes) > 1
        self.is_wide = self._has_kernel and self._inputs > WIDEST_CHEAP_COVARIANCE
        is_costly = self._has_kernel and self._inputs > _WIDEST_ROUGH_COVARIANCE
        self._is_kronecker = self.is_wide or (rough and is_costly)
        patches = min(max(_PATCHES_PER_INPUT * self._inputs, _FEWEST_PATCHES), _MOST_PATCHES)
        if self._is_kronecker:
            patches = max(_KRONECKER_ENTRIES // self._inputs, max(self._modes))
        self._patches = math.ceil(patches / batches)

        self.samples = 0
        self.lookups: Tensor | None = None
        self._energy = 0.0
        self._grams: list[Tensor] = []  # one for all the inputs, or one each for channels and taps
        self._kept: list[Tensor] = []  # samples, while they are fewer than the inputs
        self._drift: Tensor | None = None
        # For each input, the sum of its magnitudes: in the original model, and in this one.
        self._gains: Tensor | None = None

    def add(self, use: Use, padding: Padding, original: Use | None = None) -> None:
        """Record a use. ``original`` is the same one in the model that is not compressed."""
        if isinstance(use, Lookup):
            counts = use.counts(len(self._weight), padding).to(self._device)
            self.lookups = counts if self.lookups is None else self.lookups + counts
            return
        seed = derive(self._seed, self.samples)
        samples = use.samples(padding, self._patches, seed).to(self._device, self._dtype)
        if not samples.isfinite().all():
            raise ValueError(
                f"calibration gives NaN or infinite inputs to {use.name or 'the layer'}: "
                "check the batches"
            )
        with full_precision():
            self._add_samples(samples)
            if original is not None and not isinstance(original, Lookup) and not self._is_kronecker:
                wanted = original.samples(padding, self._patches, seed).to(samples)
                if wanted.shape == samples.shape:
                    self._add_drift(samples, wanted)
                    sums = torch.stack([each.abs().sum((0, 1)) for each in (wanted, samples)])
                    self._gains = sums if self._gains is None else self._gains + sums

    def _add_samples(self, samples: Tensor) -> None:
        if self._is_kronecker or self._inputs > WIDEST_CHEAP_COVARIANCE:
            samples = samples.flatten(0, 1)[None]  # no room for a covariance for each group
        self.samples += samples.shape[1]
        self._energy += float(energy(samples)) / len(samples)
        if self._is_kronecker:
            self._accumulate([mode_gram(samples[0], self._modes, mode) for mode in (0, 1)])
        elif self._inputs > _WIDEST_COVARIANCE:
            return
        elif self.samples < self._inputs:
            self._kept.append(samples.clone())
        else:
            # Attention's blocks may differ in their groups, so only like ones are joined.
            for _, blocks in itertools.groupby((*self._kept, samples), key=len):
                self._accumulate([_gram(torch.cat(list(blocks), 1))])
            self._kept.clear()

    def _accumulate(self, grams: Sequence[Tensor]) -> None:
        totals = [_add(*pair) for pair in zip(self._grams, grams, strict=False)]
        self._grams = totals or list(grams)

    def _add_drift(self, samples: Tensor, wanted: Tensor) -> None:
        is_pooled = self._inputs > WIDEST_CHEAP_COVARIANCE and len(samples) > 1
        if is_pooled or self._inputs > _WIDEST_COVARIANCE:
            return
        if self._drift is None:
            self._weight = self._weight.to(samples).flatten(1)
            self._drift = torch.zeros_like(self._weight)
        blocks = self._weight.unflatten(0, (len(samples), -1))
        lost = _cross((wanted - samples).mT, blocks.mT)
        self._drift += _cross(lost, samples).flatten(0, 1)

    @property
    def power(self) -> float:
        """The mean square of an input."""
        return self._energy / (self._inputs * max(self.samples, 1))

    @property
    def is_scarce(self) -> bool:
        """Whether the samples are too few to show every direction that the inputs take."""
        needed = max(self._modes) / min(self._modes) if self._has_kernel else self._inputs
        return 0 < self.samples < needed

    @property
    def is_informative(self) -> bool:
        """Whether a fit follows the inputs, and not just the weight's own values."""
        has_covariance = bool(self._grams or self._kept) and not self.is_scarce
        return has_covariance or self.lookups is not None

    def covariance(self, isotropic: float = 0.0) -> Covariance | None:
        """The damped covariance, plus ``isotropic`` times the identity; None if nothing is known.

        A fit to the span of scarce samples is lost on new ones. So they are trusted only for the
        mean and the spread of each input; in a convolution, for its channels and its taps apart.
        """
        if not self._energy or not (self._grams or self._kept):
            return None

        def damping(size: int, count: int) -> float:
            return min(max(_DAMPING * size / count, LEAST_DAMPING), 1.0) + isotropic

        grams, amount = self._grams, damping(self._inputs, self.samples)
        if self._kept:
            samples = torch.cat([block.flatten(0, 1) for block in self._kept])
            if self._has_kernel and not self.is_scarce:
                grams = [mode_gram(samples, self._modes, mode) for mode in (0, 1)]
            elif self._inputs > WIDEST_CHEAP_COVARIANCE:
                return None
            else:
                grams = [_mean_and_spread(samples)[None]]
        elif self._has_kernel and not self._is_kronecker:
            grams = [self._shrunk(grams[0])]
        if len(grams) == 1:
            return FullCovariance(grams[0] / grams[0].diagonal(dim1=1, dim2=2).mean(), amount)
        channels, taps = (
            normalized_factor(gram, damping(len(gram), self.samples * others))
            for gram, others in zip(grams, self._modes[::-1], strict=True)
        )
        return KroneckerCovariance(channels, taps)

    def _shrunk(self, gram: Tensor) -> Tensor:
        """Patches' Gram matrices, moved towards channels ⊗ taps as far as their samples are few."""
        blocks = gram.unflatten(2, self._modes).unflatten(1, self._modes)
        channels, taps = (blocks.diagonal(0, n, n + 2).sum(-1) for n in (2, 1))
        traces = gram.diagonal(0, 1, 2).sum(1).clamp(min=torch.finfo(gram.dtype).tiny)
        product = channels[:, :, None, :, None] * (taps / traces[:, None, None])[:, None, :, None]
        return product.reshape(gram.shape).lerp_(gram, self._trust)

    @property
    def _trust(self) -> float:
        """The share of a covariance that comes from the samples themselves."""
        return self.samples / (self._inputs + self.samples) if self._has_kernel else 1.0

    def correction(self, covariance: Covariance | None) -> Tensor | None:
        """What to add to the weight so that these inputs best give the original's outputs.

        It is the ridge regression, on the inputs, of what the earlier layers' errors took from
        this layer's output: the asymmetric reconstruction of Zhang, Zou, He and Sun (2016).
        Scarce samples would only be overfitted, so they give just a gain for each input, which
        restores its mean magnitude. A least-squares gain would leave rare inputs too weak.
        """
        if self._kept and self._gains is not None and len(self._kept[0]) == 1:
            # As if one more sample, of a typical size, had shown no drift.
            wanted, found = self._gains + math.sqrt(self.power)
            return self._weight.to(found).flatten(1) * (wanted / found - 1).nan_to_num()
        if self._drift is None or self._kept or not isinstance(covariance, FullCovariance):
            return None
        # The rest of the covariance stands for samples that showed no drift.
        return covariance.solve(self._drift * (self._trust * self._inputs / self._energy))


def _mean_and_spread(samples: Tensor) -> Tensor:
    """Their second moments, if the inputs are independent. As in James and Stein's estimator, the
    means shrink towards zero and the variances towards each other, as far as chance explains."""
    variance, mean = torch.var_mean(samples, 0, correction=0)

    def shrunk(values: Tensor, noise: Tensor) -> Tensor:
        return values * (1 - noise / values.square().mean()).nan_to_num().clamp(0, 1)

    common, count = variance.mean(), len(samples)
    variance = common + shrunk(variance - common, 2 * common**2 / count)
    mean = shrunk(mean, common / count)
    return torch.diag(variance).addr_(mean, mean)


def _cross(left: Tensor, right: Tensor) -> Tensor:
    """``leftᵀ right`` for each group."""
    if len(left) > 1:
        return left.mT @ right
    return matmul(left[0].T.contiguous(), right[0])[None]


def _gram(samples: Tensor) -> Tensor:
    """``samplesᵀ samples`` for each group. A wide one is computed only down to its diagonal."""
    groups, _, size = samples.shape
    gram = samples.new_empty(groups, size, size)
    for start in range(0, size, _GRAM_ROWS):
        now = slice(start, start + _GRAM_ROWS)
        gram[:, now, start:] = band = _cross(samples[..., now], samples[..., start:].contiguous())
        gram[:, start:, now] = band.mT
    return gram


def _add(total: Tensor, gram: Tensor) -> Tensor:
    # Attention has one group of rows where it attends to its own input, and three elsewhere.
    return total.add_(gram) if total.shape == gram.shape else total + gram
