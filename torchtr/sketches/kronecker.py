"""The paper's framework: shrink each mode by a matrix of its own, with no sampling.

A Kronecker product of matrices acts on a subchain core by core. The remark after the paper's
Algorithm 5 draws a method from that:

    draw a short, wide matrix Sⱼ for each mode j
    for each mode n: part[n] = the data times Sⱼ along every mode but n, in one pass
    for each update of core n:
        multiply each other core by its Sⱼ
        solve for the core exactly, with part[n] as the data
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr.als.problem import ExactProblem, Problem
from torchtr.sketches.base import LeastSquares, Sketch
from torchtr.sources.base import Source
from torchtr.sources.equations import Equations, Sweep
from torchtr.sources.maps import Hash, Map, map_core


class ModewiseSketch(Sketch):
    """A sketch whose `size` is the reduced size of a mode. Modes no longer than it are left."""

    def sizes(self, shape: Sequence[int], ranks: Sequence[int]) -> tuple[int, ...]:
        return tuple(map(min, super().sizes(shape, ranks), shape))

    def _rows(self, shape: Sequence[int], sizes: Sequence[int], mode: int) -> int:
        return math.prod(_chain.others(list(map(min, sizes, shape)), mode))

    def _is_lossless(self, shape: Sequence[int], sizes: Sequence[int], mode: int) -> bool:
        return self._rows(shape, sizes, mode) == self._rows(shape, shape, mode)

    def _bytes(self, source: Source, ranks: Sequence[int]) -> int:
        sizes = self.sizes(source.shape, ranks)
        cells = sum(
            size * self._rows(source.shape, sizes, n) for n, size in enumerate(source.shape)
        )
        return source.profile.sketch_entries(cells) * source.dtype.itemsize


class KroneckerSketch(ModewiseSketch):
    """A Kronecker product of random matrices, on every mode but the one being solved.

    Subclasses write `matrix`.

    Parameters
    ----------
    size
        The reduced size of a mode: an int, or one for each. By default `decompose` picks it.
    """

    @abstractmethod
    def matrix(
        self, rows: int, columns: int, dtype: torch.dtype, generator: torch.Generator
    ) -> Tensor:
        """Draw the matrix for one mode.

        Parameters
        ----------
        rows, columns, dtype
            Its size and type.
        generator
            The source of all its randomness.

        Returns
        -------
        Tensor
            On the generator's device; best if it keeps norms.
        """

    def prepare(
        self, source: Source, ranks: Sequence[int], generator: torch.Generator
    ) -> LeastSquares:
        maps = [
            self._map(rows, size, source.dtype, generator) if rows < size else None
            for rows, size in zip(self.sizes(source.shape, ranks), source.shape, strict=True)
        ]
        if all(item is None for item in maps):
            return ExactProblem(source)
        return _KroneckerProblem(source, maps)

    def _map(self, rows: int, columns: int, dtype: torch.dtype, generator: torch.Generator) -> Map:
        matrix = self.matrix(rows, columns, dtype, generator)
        if matrix.shape != (rows, columns) or (matrix.is_complex() and not dtype.is_complex):
            raise ValueError(
                f"{type(self).__name__}.matrix must be {rows} × {columns} and of dtype {dtype}, "
                f"not {tuple(matrix.shape)} and {matrix.dtype}"
            )
        return matrix.to(dtype)

    def _default_sizes(self, shape: Sequence[int], ranks: Sequence[int]) -> tuple[int, ...]:
        unknowns = max(_chain.unknowns(ranks))
        size = max(2 * unknowns + 10, math.ceil((20 * unknowns) ** (1 / (len(shape) - 1))))
        return (size,) * len(shape)

    def _grown(self, shape: Sequence[int], ranks: Sequence[int]) -> Sketch | None:
        sizes = tuple(2 * size for size in self.sizes(shape, ranks))
        return self._resized(sizes) if any(map(int.__lt__, sizes, shape)) else None


class CountSketch(KroneckerSketch):
    """``method="countsketch"``, TR-CS-ALS. Sparse data stays sparse.

    Parameters
    ----------
    size
        The reduced size of a mode: an int, or one for each. By default `decompose` picks it.
    """

    _method = "countsketch"

    def matrix(
        self, rows: int, columns: int, dtype: torch.dtype, generator: torch.Generator
    ) -> Tensor:
        identity = torch.eye(columns, dtype=dtype, device=generator.device)
        return Hash.draw(rows, columns, dtype, generator).apply(identity, 0)

    def _map(self, rows: int, columns: int, dtype: torch.dtype, generator: torch.Generator) -> Map:
        return Hash.draw(rows, columns, dtype, generator)


class _KroneckerProblem(Problem):
    """Sketching a subchain is sketching its cores, so each update is exact on a smaller tensor."""

    rereads = False

    def __init__(self, source: Source, maps: Sequence[Map]) -> None:
        super().__init__(source)
        self._source, self._maps = source, maps
        requests = [[*maps[:mode], None, *maps[mode + 1 :]] for mode in range(source.order)]
        self._parts = [ExactProblem(part) for part in source.project(requests)]
        self._mapped: _chain.PerCore[Tensor] = _chain.PerCore()

    def equations(self, cores: Cores, mode: int, sweep: Sweep) -> Iterable[Equations]:
        part = self._parts[mode]
        equations = part.equations(self._sketched(cores, mode), mode, sweep)
        part.data.release()
        return equations

    def __call__(
        self, cores: Cores, mode: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        return self._parts[mode](self._sketched(cores, mode), mode, generator)

    def residual_energy(self, cores: Cores) -> Tensor:
        return self._source.estimate_residual_energy(cores)

    def _sketched(self, cores: Cores, mode: int) -> list[Tensor]:
        def apply(other: int, core: Tensor) -> Tensor:
            return map_core(core, self._maps[other])

        return [c if n == mode else self._mapped.get(cores, n, apply) for n, c in enumerate(cores)]
