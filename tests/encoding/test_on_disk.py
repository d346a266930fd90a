"""Data that does not fit the memory limit."""

import tracemalloc

import numpy as np
import pytest
from counting import Counted

from torchtr import TooLargeError, encode

T, Y, X = np.ogrid[0:1:64j, 0:1:80j, 0:1:90j]
FIELD = (np.sin(9 * X * Y + 4 * T) + np.cos(20 * (X - T) * Y)).astype("f4")
LAND = (Y - 0.5) ** 2 + (X - 0.3) ** 2 < 0.05
LIMIT = 2 * FIELD.nbytes


@pytest.mark.parametrize(
    ("bound", "layout", "has_land"),
    [
        ({"max_error": 0.01}, {"order": "C"}, False),
        ({"max_error": 0.03}, {"order": "F"}, True),
        ({"max_abs_error": 0.01}, {"order": "C", "chunks": (16, 20, 30)}, True),
        ({"max_bytes": 3000}, {"order": "C"}, False),
    ],
)
def test_it_takes_at_most_four_passes_and_keeps_the_bound(bound, layout, has_land):
    data = np.where(LAND & has_land, np.nan, FIELD)
    small = encode(stored := Counted(data, **layout), **bound, memory_limit=LIMIT, seed=0)
    assert 2 < stored.passes < 4.001
    difference = np.asarray(small) - data
    assert (np.isnan(difference) == np.isnan(data)).all()
    found = {
        "max_error": np.sqrt(np.nansum(difference**2) / np.nansum(data**2)),
        "max_abs_error": np.nanmax(np.abs(difference)),
        "max_bytes": small.nbytes,
    }
    assert all(0.9 * limit < found[name] <= limit for name, limit in bound.items())


def test_the_file_is_as_small_as_in_memory_and_the_limit_is_kept(tmp_path):
    np.save(tmp_path / "x.npy", FIELD)
    held = encode(FIELD, max_error=0.01, seed=0)
    tracemalloc.start()
    small = encode(np.load(tmp_path / "x.npy", "r"), max_error=0.01, memory_limit=LIMIT, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert small.nbytes < 1.1 * held.nbytes and peak < LIMIT


def test_a_limit_that_cramps_the_model_is_warned_of_and_the_bound_holds():
    noise = np.random.default_rng(0).normal(size=(20, 30, 40))
    with pytest.warns(UserWarning, match="kept the model small"):
        small = encode(Counted(noise), max_error=0.1, memory_limit=10**6, seed=0)
    assert 0.09 < np.linalg.norm(small - noise) / np.linalg.norm(noise) <= 0.1


def test_missing_cells_take_room_only_along_the_modes_where_they_change():
    options = {"max_error": 0.3, "memory_limit": FIELD.nbytes / 2, "seed": 0}
    mask = np.broadcast_to(T + Y < 1.5, FIELD.shape)
    assert (np.isnan(encode(Counted(FIELD, order="C"), mask=mask, **options)) == ~mask).all()
    with pytest.raises(TooLargeError, match="which cells are missing"):
        encode(Counted(FIELD), mask=T + Y + X < 2, **options)
