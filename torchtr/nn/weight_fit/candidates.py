"""The layouts and ranks worth trying for a weight."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtr._chain import count_parameters
from torchtr.nn.ring_weight.layout import Layout, Ranks, Splits, factorize

# A third core of a larger mode would take a good part of the budget for itself.
_SMALL_MODES = range(2, 33)
# A fifth factor no longer lowers the sum of the factors of any usual size by much.
_MOST_FACTORS = 4
# Keeps the logarithm of an empty direction finite: it is about the rounding error of float32.
_LEAST_ENERGY = 1e-6
# Without evidence of structure, this prefers the smallest factor, which is the cheapest to run.
_STRUCTURE_PRIOR = 0.01
# The coding gain from which a factor of an axis counts as structure. Factors of trained channels
# have up to 0.06, and give rings within a few percent of the SVD; those of pixels have over 0.2.
_LEAST_CODING_GAIN = 0.1
# So many entries show the spectrum of a small mode well enough.
_SAMPLED_ENTRIES = 2**20


def ring_layouts(matrix: Tensor, shape: tuple[int, ...], splits: Splits) -> list[Layout]:
    """Layouts to try besides the truncated SVD.

    Trained channels come in no order, so splitting them evenly fits badly. What pays is a third,
    small core along an axis with structure: the kernel, or the pixels of a flattened image.
    """
    whole = Layout(shape, shape[:1], shape[1:2], math.prod(shape[2:]) > 1)
    layouts = [whole]
    if not whole.kernel_core:
        layouts += [replace(whole, column_modes=pair) for pair in _structured_splits(matrix)[:2]]
        layouts += [replace(whole, row_modes=pair) for pair in _structured_splits(matrix.T)[:1]]
    layouts.append(replace(whole, row_modes=factorize(shape[0]), column_modes=factorize(shape[1])))
    return list(dict.fromkeys(splits.imposed_on(layout) for layout in layouts))


def finest_layout(shape: tuple[int, ...], splits: Splits) -> Layout:
    """The layout with the fewest parameters that a search will consider."""
    rows, columns = (
        min((factorize(size, count) for count in range(1, _MOST_FACTORS + 1)), key=sum)
        for size in shape[:2]
    )
    layouts = [
        splits.imposed_on(Layout(shape, rows, columns, kernel_core))
        for kernel_core in (False, True)
    ]
    return min(layouts, key=lambda layout: sum(layout.modes))


def fewest_parameters(shape: Sequence[int]) -> int:
    """The size of the smallest ring that a search will consider."""
    return sum(finest_layout(tuple(shape), Splits()).modes)


def _structured_splits(matrix: Tensor) -> list[tuple[int, int]]:
    """The ways to split a small mode off the columns, the most redundant one first."""
    matrix = _some_rows(matrix)
    rows, size = matrix.shape
    scores = {}
    for small in _SMALL_MODES:
        if size % small == 0 and size // small > 1:
            large = size // small
            scores[large, small] = _redundancy(matrix.reshape(-1, small))
            scores[small, large] = _redundancy(matrix.reshape(rows, small, large).mT.flatten(0, 1))
    return sorted(scores, key=scores.__getitem__, reverse=True)


def _redundancy(fibres: Tensor) -> float:
    """The coding gain of a mode, per bit of its size."""
    return (_coding_gain(fibres) + _STRUCTURE_PRIOR) / math.log2(fibres.shape[1])


def _coding_gain(fibres: Tensor) -> float:
    """The log of a spectrum's arithmetic over its geometric mean: 0 if it is flat."""
    energies = torch.linalg.eigvalsh(fibres.T @ fibres)
    return -float(
        (energies / (float(energies.mean()) or 1.0)).clamp(min=_LEAST_ENERGY).log().mean()
    )


def _some_rows(matrix: Tensor) -> Tensor:
    return matrix[:: math.ceil(matrix.numel() / _SAMPLED_ENTRIES)].contiguous()


def has_structure(matrix: Tensor, layout: Layout) -> bool:
    """Whether a ring of this layout has redundancy to use that the truncated SVD cannot."""
    if len(layout.row_modes) == 1 == len(layout.column_modes):
        return layout.shape[1] > 1  # else the kernel is all of the columns
    by_columns = matrix.unflatten(1, (layout.shape[1], -1))
    return _has_redundant_factor(by_columns.mT.flatten(0, 1), layout.column_modes) or (
        _has_redundant_factor(matrix.T, layout.row_modes)
    )


def _has_redundant_factor(matrix: Tensor, modes: Sequence[int]) -> bool:
    """Whether a factor of the columns is redundant. Large ones show little but the low rank."""
    if len(modes) == 1:
        return False
    sample = _some_rows(matrix)
    padded = F.pad(sample, (0, math.prod(modes) - sample.shape[1])).unflatten(1, tuple(modes))
    return any(
        _coding_gain(padded.movedim(1 + mode, -1).reshape(-1, size)) >= _LEAST_CODING_GAIN
        for mode, size in enumerate(modes)
        if size <= 2 * min(modes)
    )


def largest_ranks(layout: Layout, budget: int) -> Ranks:
    """Ranks grown evenly from 1 until ``budget`` is spent."""
    modes = layout.modes
    ranks = [1] * len(modes)
    grown = True
    while grown:
        grown = False
        for bond in range(len(modes)):
            following = ranks[(bond + 1) % len(modes)]
            # A bond cannot carry more than either of its cores can pass on.
            useful = min(modes[bond] * following, modes[bond - 1] * ranks[bond - 1])
            if ranks[bond] >= useful:
                continue
            ranks[bond] += 1
            if count_parameters(modes, ranks) <= budget:
                grown = True
            else:
                ranks[bond] -= 1
    return tuple(ranks)
