"""The Kronecker sub-sampled randomized Fourier transform: mix every mode, then sample evenly.

To mix mode j is to apply Fⱼ·Dⱼ: random sign flips, and then a Fourier transform. The sketch is the
paper's equation (8), and the sketched problem is its equation (9).

Algorithm 4, TR-KSRFT-ALS (`_FourierProblem`):

    mix every mode of the data, once
    for each update of core n:
        draw m fibres uniformly
        design = the sampled subchain of the other cores, mixed
        target = those fibres of the mixed data, unmixed along mode n
        solve for the core, which is real if the data is

Algorithm 5, TR-KSRFT-ALS-Premix (`_PremixedProblem`):

    mix every mode of the data and of the cores, once
    for each update of core n:
        draw m fibres uniformly
        design = the sampled subchain of the other mixed cores
        target = those fibres of the mixed data
        solve for the mixed core
    unmix the cores at the end
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from torchtr import _chain, _memory, _random
from torchtr._arrays import scratch
from torchtr._boxes import box_shape, boxes
from torchtr._chain import Cores
from torchtr._linalg import matmul
from torchtr._memory import tile
from torchtr.als.problem import ExactProblem
from torchtr.sketches.base import LeastSquares, ResizableProblem, Sketch, design_gram, stack_parts
from torchtr.sketches.leverage import arrange
from torchtr.sources.base import Source
from torchtr.sources.dense import DenseSource, gather_fibres
from torchtr.sources.equations import Equations, Sweep
from torchtr.sources.maps import Fibres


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


class Mixing:
    """The unitary F·D of each mode. With `hartley`, F is real and its own inverse."""

    def __init__(self, source: Source, generator: torch.Generator, *, hartley: bool) -> None:
        self.signs = [_random.signs(size, source.dtype, generator) for size in source.shape]
        self._hartley = hartley

    def mix(self, mode: int, tensor: Tensor) -> Tensor:
        """Mix the middle axis of a tensor of order 3, such as a core."""
        return self._transform(tensor * self.signs[mode][:, None], torch.fft.fft)

    def unmix(self, mode: int, tensor: Tensor) -> Tensor:
        return self._transform(tensor, torch.fft.ifft) * self.signs[mode][:, None]

    def mix_all(self, cores: Cores) -> list[Tensor]:
        return [self.mix(mode, core).contiguous() for mode, core in enumerate(cores)]

    def unmix_all(self, cores: Cores) -> list[Tensor]:
        return [self.unmix(mode, core).contiguous() for mode, core in enumerate(cores)]

    def mixed_data(self, source: Source) -> Tensor:
        """The mixed tensor, made tile by tile in one array of the data's size.

        The Fourier transform of real data is Hermitian, so half of its last mode is kept.
        """
        data = source.dense("a KSRFT method")
        size = 2 * data.numel() * data.element_size()
        _memory.require(size, data.device, "the data and its mixed copy", "use method='auto'")
        last = data.ndim - 1
        if data.is_complex() or self._hartley:
            mixed = scratch(data.numel(), data).view(data.shape)
            _map_fibres(data, mixed, last, functools.partial(self.mix, last))
        else:
            shape = (*data.shape[:-1], data.shape[-1] // 2 + 1)
            mixed = torch.view_as_complex(scratch(2 * math.prod(shape), data).view(*shape, 2))
            signs = self.signs[last][:, None]
            _map_fibres(data, mixed, last, lambda x: torch.fft.rfft(x * signs, dim=1, norm="ortho"))
        for mode in range(last):
            _map_fibres(mixed, mixed, mode, functools.partial(self.mix, mode))
        return mixed

    def _transform(self, tensor: Tensor, fourier: Callable[..., Tensor]) -> Tensor:
        if not self._hartley:
            return fourier(tensor, dim=1, norm="ortho")
        half = torch.fft.rfft(tensor, dim=1, norm="ortho")
        mirrored = half[:, 1 : (tensor.shape[1] + 1) // 2]
        return torch.cat([half.real - half.imag, (mirrored.real + mirrored.imag).flip(1)], 1)


def _map_fibres(data: Tensor, out: Tensor, mode: int, function: Callable[[Tensor], Tensor]) -> None:
    before, after = math.prod(data.shape[:mode]), math.prod(data.shape[mode + 1 :])
    data, out = data.view(before, -1, after), out.view(before, -1, after)
    sizes = box_shape((before, after), max(1, tile(data.device) // 8 // data.shape[1]))
    for rows, columns in boxes((before, after), sizes):
        out[rows, :, columns] = function(data[rows, :, columns])
