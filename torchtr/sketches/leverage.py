"""TR-ALS-Sampled: fibres drawn by the leverage scores of the cores.

The paper's Algorithm 3:

    for each update of core n:
        draw m indices of each other mode, with the leverage scores of its core as chances
        design = the sampled subchain at those indices (Algorithm 2)
        target = the data's fibres at those indices
        divide each row of both by √(m × its chance)
        solve for the core, and find its new leverage scores

References
----------
O. A. Malik and S. Becker, "A sampling-based method for tensor ring decomposition".
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtr import _chain, _lapack, _random
from torchtr._chain import Cores
from torchtr._linalg import epsilon, matmul, row_energies, widen
from torchtr.sketches.base import LeastSquares, ResizableProblem, Sketch
from torchtr.sources.base import Source
from torchtr.sources.maps import Fibres

_ROUNDING_MARGIN = 100


class LeverageSampling(Sketch):
    """``method="sampled"``: each update draws `size` fibres afresh.

    With a `size` this is the paper's method, and needs no set-up. With none, a quarter of each
    chance follows the energy of the data's slices, so that a lone spike is not overlooked.

    Parameters
    ----------
    size
        The rows of each sketched problem: an int, or one for each mode. By default it grows
        while that lowers the error.
    """

    _method = "sampled"

    def prepare(
        self, source: Source, ranks: Sequence[int], generator: torch.Generator
    ) -> LeastSquares:
        energies = source.slice_energies() if self.size is None else None
        return SampledProblem(source, self.sizes(source.shape, ranks), energies=energies)


def leverage_scores(core: Tensor) -> Tensor:
    """How much each slice of a core matters to a least-squares problem.

    Parameters
    ----------
    core
        A tensor of order 3.

    Returns
    -------
    Tensor
        The leverage score of each row of its classical mode-2 unfolding.

    Examples
    --------
    >>> import torch, torchtr
    >>> scores = torchtr.sketches.leverage_scores(torch.randn(2, 50, 3))
    >>> len(scores), round(float(scores.sum()))
    (50, 6)
    """
    return _ridge_leverage(widen(core), 10 * epsilon(core.dtype) ** 2)


class SampledProblem(ResizableProblem):
    def __init__(
        self,
        source: Source,
        sizes: Sequence[int],
        *,
        energies: list[Tensor] | None = None,
    ) -> None:
        super().__init__(source)
        self._sizes, self._energies = sizes, energies
        self._chances: _chain.PerCore[Tensor] = _chain.PerCore()

    def sketch(self, cores: Cores, mode: int, generator: torch.Generator) -> tuple[Tensor, Fibres]:
        count = self._sizes[mode]
        chances = self._chances.others(cores, mode, self._chances_of)
        drawn = [_random.weighted(chance, count, generator) for chance in chances]
        indices = self.source.peers.agree(arrange(drawn, mode))
        drawn = _chain.others(indices.unbind(1), mode)
        chance = torch.stack([p[index] for p, index in zip(chances, drawn, strict=True)]).prod(0)
        weights = (count * chance).rsqrt().to(self.source.dtype.to_real())
        design = _chain.gather_design(_chain.others(cores, mode), drawn).mul_(weights[:, None])
        return design, self.source.gather(mode, indices).mul_(weights)

    def _chances_of(self, mode: int, core: Tensor) -> Tensor:
        scores = _ridge_leverage(core, 10 * epsilon(self.source.dtype) ** 2)
        scores = scores + 1e-3 * scores.mean() + torch.finfo(scores.dtype).tiny ** 0.5
        if self._energies is not None:
            scores += self._energies[mode] * (scores.sum() / (3 * self.source.energy))
        return scores / scores.sum()


def arrange(drawn: Sequence[Tensor], mode: int) -> Tensor:
    """Indices of the modes after `mode`, in ring order, as a row of N for each fibre.

    The rows are sorted by their slowest index, so that a gather moves forward through memory.
    """
    columns = [torch.zeros_like(drawn[0]), *drawn]
    indices = torch.stack(_chain.arc(columns, -mode, len(columns)), 1)
    return indices[indices[:, int(mode == 0)].argsort(stable=True)]


def _ridge_leverage(core: Tensor, share: float) -> Tensor:
    rows = _chain.as_rows(core).contiguous()
    gram = matmul(rows.mH, rows)
    diagonal = gram.diagonal().real
    # The first term covers the Gram matrix's rounding, whatever the scale of each column.
    ridge = _ROUNDING_MARGIN * epsilon(gram.dtype) * diagonal + share * diagonal.sum()
    gram.diagonal().add_(ridge + torch.finfo(gram.dtype).tiny)
    factor = _lapack.cholesky_ex(gram).L
    whitened = _lapack.solve_triangular(factor.mH, rows, upper=True, left=False)
    return row_energies(whitened).nan_to_num(0, 0, 0)
