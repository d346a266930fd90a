"""The Kronecker sub-sampled randomized Fourier transform: mix every mode, then sample evenly.

The sketch is S·F·D, the paper's equation (8), and the sketched problem is its equation (9).
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchtr import _chain, _random
from torchtr._chain import Cores
from torchtr._linalg import matmul
from torchtr.sketches.base import Sketch, stack_parts
from torchtr.sketches.exact import ExactProblem
from torchtr.sketches.leverage import arrange
from torchtr.sketches.mixing import Mixing
from torchtr.sketches.problem import (
    Equations,
    LeastSquares,
    ResizableProblem,
    Sweep,
    design_gram,
)
from torchtr.sources.base import Fibres, Source
from torchtr.sources.storages.dense import DenseSource, gather_fibres


class KSRFT(Sketch):
    """``method="ksrft"``, TR-KSRFT-ALS, the paper's Algorithm 4.

    For real data each of the `size` samples gives a real and an imaginary row, and cores are real.

    Parameters
    ----------
    size
        The rows of each sketched problem: an int, or one for each mode. By default it grows
        while that lowers the error.
    """

    _method = "ksrft"

    def prepare(
        self, source: Source, ranks: Sequence[int], generator: torch.Generator
    ) -> LeastSquares:
        return _FourierProblem(source, self.sizes(source.shape, ranks), generator, hartley=False)


class KSRFTPremix(Sketch):
    """``method="ksrft-premix"``, TR-KSRFT-ALS-Premix, Algorithm 5: cores stay mixed to the end.

    Real data is mixed by the Hartley transform, so it needs twice the `size` of `KSRFT`.

    Parameters
    ----------
    size
        The rows of each sketched problem: an int, or one for each mode. By default it grows
        while that lowers the error.
    """

    _method = "ksrft-premix"

    def prepare(
        self, source: Source, ranks: Sequence[int], generator: torch.Generator
    ) -> LeastSquares:
        sizes = self.sizes(source.shape, ranks)
        return _PremixedProblem(source, sizes, generator, hartley=not source.dtype.is_complex)


class KSRFTFull(Sketch):
    """``method="ksrft-full"``: mixing without sampling. Mixing is unitary, so this is exact ALS."""

    _method, _is_sized, _is_exact = "ksrft-full", False, True

    def __init__(self) -> None:
        super().__init__()

    def prepare(
        self, source: Source, ranks: Sequence[int], generator: torch.Generator
    ) -> LeastSquares:
        return _UnsampledProblem(source, generator)


class _MixedProblem(ResizableProblem):
    def __init__(
        self, source: Source, sizes: Sequence[int], generator: torch.Generator, *, hartley: bool
    ) -> None:
        super().__init__(source)
        self._sizes = sizes
        self._mixing = Mixing(source, generator, hartley=hartley)
        self._mixed = self._mixing.mixed_data(source)

    def _draw(self, mode: int, generator: torch.Generator) -> Tensor:
        sizes = _chain.others(self.source.shape, mode)
        return arrange([_random.integers(s, self._sizes[mode], generator) for s in sizes], mode)

    def _design(self, mixed_others: Cores, mode: int, indices: Tensor) -> Tensor:
        return _chain.gather_design(mixed_others, _chain.others(indices.unbind(1), mode))

    def _weight(self, mode: int) -> float:
        """The factor by which the sketch keeps norms on average."""
        return math.sqrt(math.prod(_chain.others(self.source.shape, mode)) / self._sizes[mode])


class _PremixedProblem(_MixedProblem):
    def sketch(self, cores: Cores, mode: int, generator: torch.Generator) -> tuple[Tensor, Fibres]:
        indices, weight = self._draw(mode, generator), self._weight(mode)
        design = self._design(_chain.others(cores, mode), mode, indices)
        return design * weight, gather_fibres(self._mixed, mode, indices).mul_(weight)

    def enter(self, cores: Cores) -> list[Tensor]:
        return self._mixing.mix_all(cores)

    def leave(self, cores: Cores) -> list[Tensor]:
        return self._mixing.unmix_all(cores)


class _FourierProblem(_MixedProblem):
    def __init__(
        self, source: Source, sizes: Sequence[int], generator: torch.Generator, *, hartley: bool
    ) -> None:
        super().__init__(source, sizes, generator, hartley=hartley)
        self._is_real = not source.dtype.is_complex
        self._mixed_cores: _chain.PerCore[Tensor] = _chain.PerCore()
        self._shape = torch.tensor(source.shape, device=source.device)

    def sketch(self, cores: Cores, mode: int, generator: torch.Generator) -> tuple[Tensor, Fibres]:
        design, indices = self._sample(cores, mode, generator)
        fibres = self._fibres(mode, indices)
        design = design * self._weight(mode)
        fibres = self._mixing.unmix(mode, fibres.T[None])[0] * self._weight(mode)
        return (stack_parts(design), stack_parts(fibres.T).T) if self._is_real else (design, fibres)

    def equations(self, cores: Cores, mode: int, sweep: Sweep) -> Iterable[Equations]:
        if sweep.refine or not self._is_real:
            return super().equations(cores, mode, sweep)
        design, indices = self._sample(cores, mode, sweep.generator)
        # Unmixing commutes with the product, which has far fewer rows than the fibres. Its result
        # is real, so half of its spectrum will do, and that takes two real products.
        ahead, behind = self._halves(mode, indices)
        parts = torch.view_as_real(design).permute(2, 1, 0).contiguous()
        cosines, sines = (
            torch.view_as_complex(
                matmul(part, torch.view_as_real(rows).flatten(1)).unflatten(1, (-1, 2))
            )
            for part, rows in zip(parts, (ahead + behind, ahead - behind), strict=True)
        )
        gram = design_gram(parts[0].T, sweep) + design_gram(parts[1].T, sweep)
        size, weight = self.source.shape[mode], self._weight(mode) ** 2
        rhs = torch.fft.irfft(cosines - 1j * sines, n=size, norm="ortho") * self._mixing.signs[mode]
        return [Equations(gram * weight, rhs.T * (weight / 2))]

    def _sample(self, cores: Cores, mode: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The complex design, and the frequencies that it was sampled at."""
        indices = self._draw(mode, generator)
        if self._is_real and mode < self.source.order - 1:
            # The row at the opposite frequency is the conjugate, and so the same two real rows.
            is_kept = indices[:, -1:] < self._mixed.shape[-1]
            indices = torch.where(is_kept, indices, -indices % self._shape)
        mixed_others = self._mixed_cores.others(cores, mode, self._mixing.mix)
        return self._design(mixed_others, mode, indices), indices

    def _fibres(self, mode: int, indices: Tensor) -> Tensor:
        """Whole fibres of the mixed tensor, as rows."""
        if not self._is_real or mode < self.source.order - 1:
            return gather_fibres(self._mixed, mode, indices).T
        ahead, behind = self._halves(mode, indices)
        return torch.cat([ahead, behind[:, 1 : (self.source.shape[-1] + 1) // 2].flip(1).conj()], 1)

    def _halves(self, mode: int, indices: Tensor) -> tuple[Tensor, Tensor]:
        """The fibres at frequencies j up to half, and their conjugates at -j."""
        fibres = gather_fibres(self._mixed, mode, indices).T
        if mode == self.source.order - 1:
            return fibres, gather_fibres(self._mixed, mode, -indices % self._shape).T
        size = self.source.shape[mode]
        behind = torch.cat([fibres[:, :1], fibres[:, size - size // 2 :].flip(1)], 1)
        return fibres[:, : size // 2 + 1], behind.conj_physical_()


class _UnsampledProblem(ExactProblem):
    def __init__(self, source: Source, generator: torch.Generator) -> None:
        self._mixing = Mixing(source, generator, hartley=not source.dtype.is_complex)
        super().__init__(DenseSource.derived(source, self._mixing.mixed_data(source)))

    def enter(self, cores: Cores) -> list[Tensor]:
        return self._mixing.mix_all(cores)

    def leave(self, cores: Cores) -> list[Tensor]:
        return self._mixing.unmix_all(cores)
