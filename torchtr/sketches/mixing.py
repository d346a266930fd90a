"""Random sign flips followed by a Fourier or Hartley transform, along every mode."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchtr import _memory, _random
from torchtr._chain import Cores
from torchtr.sources.base import Source
from torchtr.sources.kernels.boxes import box_shape, boxes
from torchtr.sources.kernels.contraction import tile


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
            mixed = _memory.scratch(data.numel(), data).view(data.shape)
            _map_fibres(data, mixed, last, functools.partial(self.mix, last))
        else:
            shape = (*data.shape[:-1], data.shape[-1] // 2 + 1)
            mixed = torch.view_as_complex(
                _memory.scratch(2 * math.prod(shape), data).view(*shape, 2)
            )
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
