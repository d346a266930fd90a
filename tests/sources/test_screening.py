"""Fills that nothing declares."""

import re

import numpy as np
import pytest
import torch

import torchtr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
FIELD = RNG.uniform(250, 300, (12, 8, 9)).astype("f4")
SEEN = RNG.random(FIELD.shape)
WAYS = {
    "dense": lambda data, **more: torchtr.decompose(data, 1, max_sweeps=1, **more),
    "complex": lambda data: WAYS["dense"](data.astype("c8")),
    "streamed": lambda data: WAYS["dense"](np.asfortranarray(data), memory_limit=5000),
    "sparse": lambda data: WAYS["dense"](torch.tensor(data).to_sparse()),
    "few hidden": lambda data: WAYS["dense"](data, mask=SEEN < 0.9),
    "few observed": lambda data: WAYS["dense"](data, mask=SEEN < 0.3),
    "completed": lambda data: torchtr.complete(data, SEEN < 0.5, rank=1, smooth_modes=(), draws=2),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("fill", [1e20, 9.96921e36, -9999, -999.9])
def test_a_fill_is_counted_in_every_storage(way, fill):
    with pytest.warns(UserWarning, match=f"{(SEEN < 0.1).sum()} cells are {re.escape(str(fill))},"):
        WAYS[way](np.where(SEEN < 0.1, np.float32(fill), FIELD))


def test_the_masks_that_are_advised_hide_just_the_fills():
    data = FIELD.copy()
    data[0, :2, 0], data[3, :4] = 1e20, -9999
    with pytest.warns(UserWarning) as said:
        WAYS["dense"](data)
    low, high = (eval(str(each.message).split("`")[1], {"data": data}) for each in said)
    assert ((low & high) == (data == FIELD)).all()
    assert torchtr.decompose(data, 1, mask=low & high).error < 0.1


@pytest.mark.parametrize("way", ["dense", "streamed"])
@pytest.mark.parametrize(
    "data",
    [
        np.where(SEEN.min() == SEEN, -9999, FIELD),
        np.round(SEEN * 3) * 1e20,
        np.minimum(SEEN * 70000, 65535),
        (SEEN < 0.5) * 65535.0,
        np.where(SEEN < 0.1, 5000, FIELD),
    ],
    ids=["once", "small units", "saturated", "binary", "not customary"],
)
def test_data_that_only_resembles_a_fill(data, way):
    assert WAYS[way](data).error < 1
