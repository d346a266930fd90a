"""TR-TS-ALS: the data is hashed once, and the subchain is hashed by FFT from its cores.

The paper's Algorithm 6:

    draw a CountSketch for each mode
    for each mode n: target[n] = the TensorSketch of the data's fibres along n, in one pass
    for each update of core n:
        hash each other core by its CountSketch, and take the FFT along the hashed mode
        design = the inverse FFT of the slices-Hadamard product of those
        solve for the core, from the design and target[n]
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr.sketches.base import LeastSquares, Sketch, SketchedProblem
from torchtr.sources.base import Source
from torchtr.sources.maps import Fibres, draw_hashes


class TensorSketch(Sketch):
    """``method="tensorsketch"``: one pass over the data, which sweeps never read again.

    Parameters
    ----------
    size
        The rows of each sketched problem: an int, or one for each mode. By default it grows
        while that lowers the error.
    """

    _method = "tensorsketch"

    def prepare(
        self, source: Source, ranks: Sequence[int], generator: torch.Generator
    ) -> LeastSquares:
        return _HashedProblem(source, self.sizes(source.shape, ranks), generator)


class _HashedProblem(SketchedProblem):
    rereads = False

    def __init__(self, source: Source, sizes: Sequence[int], generator: torch.Generator) -> None:
        super().__init__(source)
        self._sizes = sizes
        self.hashes = draw_hashes(source.shape, sizes, source.dtype, generator)
        self._fibres = source.scatter(self.hashes)
        self._spectra: dict[int, _chain.PerCore[Tensor]] = {m: _chain.PerCore() for m in sizes}
        is_complex = source.dtype.is_complex
        self._forward = torch.fft.fft if is_complex else torch.fft.rfft
        self._inverse = torch.fft.ifft if is_complex else torch.fft.irfft

    def sketch(self, cores: Cores, mode: int, generator: torch.Generator) -> tuple[Tensor, Fibres]:
        rows, hashes = self._sizes[mode], self.hashes[mode]

        def spectrum(other: int, core: Tensor) -> Tensor:
            hashed = hashes[other].apply(core.transpose(0, 1), 0)
            return self._forward(hashed, dim=0).contiguous()

        # Buckets add, so the hash of a product of slices is the convolution of their hashes.
        product = functools.reduce(torch.bmm, self._spectra[rows].others(cores, mode, spectrum))
        return self._inverse(_chain.as_design(product), n=rows, dim=0), self._fibres[mode]
