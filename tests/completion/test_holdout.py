"""Holding cells back in the pattern of the gaps."""

import numpy as np
import pytest
import torch
from completion.parts import generator, observed
from reference import chance

from torchtr.completion.fibres import Fibres
from torchtr.completion.holdout import GapKind, WantedCells, held_back


def wanted_of(seen, where=None, smooth=()):
    data = observed(torch.ones(seen.shape), seen)
    fibres = [Fibres(data, mode) for mode in range(seen.ndim)]
    return data, WantedCells(data, fibres, where, smooth, generator())


@pytest.mark.parametrize("extents", [[1, 1, 1], [1, 48, 1], [40, 6, 1], [1, 4, 5]])
def test_cells_are_held_back_in_the_pattern_of_the_gaps(extents):
    shape = (40, 48, 30)
    seen = chance([size // extent for size, extent in zip(shape, extents, strict=True)], 0.7)
    for mode, extent in enumerate(extents):
        seen = seen.repeat_interleave(extent, mode)
    data, wanted = wanted_of(seen & chance(shape, 0.995, seed=1))
    place = int(np.argmax(wanted.shares))
    found = wanted.extents(place)
    assert found == pytest.approx(extents, rel=0.25)
    is_kept, held = held_back(data, wanted, generator())
    assert 0.08 < 1 - is_kept.double().mean() < 0.17
    assert float(held.weights[held.kinds == place].sum()) > 0.97
    boxes = [
        {tuple(box) for box in (part.T // torch.tensor(found)).tolist()}
        for part in (data.cells[:, held.places[held.kinds == place]], data.cells[:, is_kept])
    ]
    assert not boxes[0] & boxes[1]


def test_a_trailing_gap_is_mimicked_and_unwanted_cells_are_not():
    seen, sea = torch.ones(50, 8, 9, dtype=torch.bool), chance((1, 8, 9), 0.7)
    seen[-4:] = False
    data, wanted = wanted_of(seen & sea, sea, smooth=[0])
    assert dict(zip(wanted.kinds, wanted.shares, strict=True)) == {
        GapKind("cell"): 0,
        GapKind("end"): 1,
    }
    held = held_back(data, wanted, generator())[1]
    times = data.cells[0, held.places[held.weights > 0]]
    assert times.bincount().tolist() == [0] * 42 + [sea.sum()] * 4


def test_an_empty_slice_is_mimicked_by_one_that_has_neighbours_on_both_sides():
    seen = torch.ones(5, 8, 9, dtype=torch.bool)
    seen[1] = False
    data, wanted = wanted_of(seen, smooth=[0])
    found = set()
    for seed in range(12):
        held = held_back(data, wanted, torch.Generator().manual_seed(seed))[1]
        found |= set(held.cells[0, held.weights > 0].tolist())
    assert found == {2, 3}
