"""Rounding a dense weight, or the cores of a ring, for the least error under an objective."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchtr import _random
from torchtr._chain import as_rows, ranks_of
from torchtr._linalg import matmul
from torchtr.nn.calibration.covariance import Covariance
from torchtr.nn.ring_weight.layout import Layout
from torchtr.nn.ring_weight.rounded import BITS, RoundedTensor
from torchtr.nn.rounding.tensors import DISTORTION, Compensation, rounded
from torchtr.nn.weight_fit.objective import Objective
from torchtr.nn.weight_fit.refine import solve_rows
from torchtr.nn.weight_fit.whitening import Whitening
from torchtr.ring.gauge import balanced, transformed

# So many rows, in so many bits, show what rounding a whole weight would cost.
_TRIAL_ROWS, _TRIAL_BITS = 128, (2, 4)


def bits_of_cores(layout: Layout, ranks: Sequence[int], bits: int) -> list[int]:
    """``bits`` for the largest core, and one more for each quarter of its size.

    Every core adds about the same error at the same bits, so those of a small one cost less.
    """
    sizes = [math.prod(shape) for shape in layout.core_shapes(ranks)]
    return [min(bits + int(math.log(max(sizes) / size, 4)), BITS[-1]) for size in sizes]


class Rounding:
    """Rounds the weight of ``objective``, to parts with the dtype of ``like``."""

    def __init__(self, objective: Objective, like: Tensor, seed: int) -> None:
        self._objective, self._like, self._seed = objective, like, seed

    def dense(self, bits: int, transposed: bool) -> RoundedTensor:
        """The weight itself, or its transpose."""
        weight = (self._objective.matrix * self._objective.scale).view(self._objective.shape)
        if transposed:
            return rounded(weight.T, bits, self._like, [0], self._of_inputs)
        return rounded(weight, bits, self._like, range(1, weight.ndim), self._of_inputs)

    def dense_errors(self) -> dict[int, float]:
        """For each number of bits, about the relative error of `dense`."""
        objective, matrix = self._objective, self._objective.matrix
        some = matrix[:: math.ceil(len(matrix) / _TRIAL_ROWS)]
        sizes = torch.linalg.vector_norm(matrix, dim=1)
        # A row's error is in proportion to its size.
        total = sizes.square() @ objective.row_weights / objective.energy
        shares = []
        for bits in _TRIAL_BITS:
            weight = some.unflatten(1, objective.shape[1:])
            miss = rounded(weight, bits, some, range(1, weight.ndim), self._of_inputs)() - weight
            miss = miss.flatten(1) if self._inputs is None else self._inputs.weigh(miss.flatten(1))
            error = (total * miss.square().sum() / some.square().sum()).nan_to_num(0)
            shares.append(float(error) / DISTORTION[bits])
        by_bits = {2: shares[0], 3: math.sqrt(shares[0] * shares[1])}
        return {bits: math.sqrt(by_bits.get(bits, shares[1]) * DISTORTION[bits]) for bits in BITS}

    def ring(
        self, layout: Layout, cores: Sequence[Tensor], bits: Sequence[int]
    ) -> list[RoundedTensor]:
        """Cores from last to first. Each passes its errors along its slices, and the first is
        solved again to make up for the others, if it holds all the rows."""
        objective, whitening = self._objective, Whitening(self._objective, layout)
        cores = whitening.undo(
            self._mixed(whitening.apply([c.to(objective.matrix) for c in cores]))
        )
        parts = []
        for mode in reversed(range(len(cores))):
            core, axes, compensations = cores[mode], [1], []
            if mode == 0 and layout.row_modes == objective.shape[:1]:
                core, gram = solve_rows(cores, layout, objective, objective.scale)
                axes, energies = [2, 0], core.square().sum(1).T.flatten()
                compensations = [Compensation.of(gram, energies)]
            elif mode and core.shape[1] == objective.matrix.shape[1] == math.prod(layout.modes[1:]):
                compensations = self._of_inputs
            elif (factor := whitening.factors.get(mode)) is not None:
                energies = as_rows(core).square().sum(1)
                compensations = [Compensation.of(matmul(factor, factor.T), energies)]
            parts.append(rounded(core, bits[mode], self._like, axes, compensations))
            cores[mode] = parts[-1]().to(core.dtype)
        return parts[::-1]

    def _mixed(self, cores: Sequence[Tensor]) -> list[Tensor]:
        """The same ring, with each bond balanced and then turned at random.

        All directions of a bond get the same relative error, which is too much for the strong
        ones. Mixed, they share it: for a truncated SVD the squared error falls by over half.
        """
        generator, like = _random.stream(self._seed, torch.device("cpu"), "bonds"), cores[0]
        draws = (_random.normal((rank, rank), like.dtype, generator) for rank in ranks_of(cores))
        turns = [torch.linalg.qr(draw).Q.to(like) for draw in draws]
        gauge = [(turn.T, turns[(n + 1) % len(turns)]) for n, turn in enumerate(turns)]
        return transformed(balanced(balanced(cores)), gauge)

    @cached_property
    def _inputs(self) -> Covariance | None:
        covariance = self._objective.covariance
        return None if covariance is None else covariance.pooled()

    @cached_property
    def _of_inputs(self) -> list[Compensation]:
        grams = [] if self._inputs is None else self._inputs.grams()
        if not grams:
            return []
        energies = torch.linalg.vector_norm(self._objective.matrix, dim=0).square()
        energies = energies.view(len(grams[0]), -1)
        return [Compensation.of(gram, energies.sum(1 - n)) for n, gram in enumerate(grams)]
