"""Data that does not fit the memory limit."""

import tracemalloc
import warnings

import numpy as np
import pytest
import torch
from counting import Counted
from reference import chance, planted

from torchtr import encode
from torchtr.encoding import first_pass
from torchtr.encoding.candidates import is_tight
from torchtr.encoding.hosvd import hosvd_of
from torchtr.encoding.target import Target
from torchtr.sources.inputs import recognise
from torchtr.sources.opening import Placement

T, Y, X = np.ogrid[0:1:64j, 0:1:80j, 0:1:90j]
FIELD = (np.sin(9 * X * Y + 4 * T) + np.cos(20 * (X - T) * Y)).astype("f4")
LAND = (Y - 0.5) ** 2 + (X - 0.3) ** 2 < 0.05
LIMIT = 2 * FIELD.nbytes


def smooth(shape, rng, is_complex=False):
    """A Tucker model of smooth factors and a decaying core, with 5% noise."""
    sizes = [min(size, 12) for size in shape]
    data = rng.normal(size=sizes) + (1j * rng.normal(size=sizes) if is_complex else 0)
    for size, count in zip(shape, sizes, strict=True):
        factor = rng.normal(size=(count, size)).cumsum(1) * 0.7 ** np.arange(count)[:, None]
        data = np.tensordot(data, factor, (0, 0))
    data = (data / data.std()).astype("c8" if is_complex else "f4")
    return data + 0.05 * rng.standard_normal(shape, "f4")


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


@pytest.mark.parametrize("seed", range(6))
def test_a_quarter_of_the_data_gives_nearly_the_file_in_memory_in_four_passes(seed):
    rng = np.random.default_rng(seed)
    shape = rng.permutation([[3000, 20, 24], [90, 100, 110], [5, 14, 130, 170]][seed % 3])
    data = smooth(shape, rng, is_complex=seed == 4) * 10.0 ** rng.integers(-9, 9)
    layout = [{"order": "C"}, {"order": "F"}, {"order": "C", "chunks": (16,) * len(shape)}]
    stored, options = Counted(data, **layout[rng.integers(3)]), {"max_error": 0.1, "seed": 0}
    small = encode(stored, memory_limit=data.nbytes / 4, **options)
    assert stored.passes < 4.001 and np.linalg.norm((small - data) / np.abs(data).max()) <= (
        0.1 * np.linalg.norm(data / np.abs(data).max())
    )
    assert small.nbytes < 1.1 * encode(data, **options).nbytes


@pytest.mark.parametrize("seed", range(3))
def test_a_small_limit_does_not_cut_the_residual_into_slivers(seed):
    rng = np.random.default_rng(seed)
    shape = rng.permutation([[600, 20, 24], [60, 70, 80], [4, 9, 90, 110]][seed])
    data, options = smooth(shape, rng), {"max_abs_error": rng.uniform(0.09, 0.12), "seed": 0}
    stored = Counted(data, order="CF"[seed % 2])
    small = encode(stored, memory_limit=data.nbytes / 4, **options)
    assert np.abs(small - data).max() <= options["max_abs_error"] and stored.passes < 4.001
    assert small.nbytes < 1.15 * encode(data, **options).nbytes


@pytest.mark.parametrize("seed", range(2))
def test_bytes_that_a_cramped_model_cannot_use_go_to_a_residual(seed):
    rng = np.random.default_rng(seed)
    data = smooth(rng.integers(40, 70, 3), rng)
    options = {"max_bytes": data.nbytes // int(rng.integers(12, 20)), "seed": 0}
    with pytest.warns(UserWarning, match="kept the model small"):
        small = encode(stored := Counted(data), memory_limit=data.nbytes / 4, **options)
    assert small.nbytes <= options["max_bytes"] and stored.passes < 4.001
    assert small.error < 1.2 * encode(data, **options).error


def test_a_sample_that_flatters_the_residual_does_not_cost_the_better_model(monkeypatch):
    options, begin = {"max_bytes": 3000, "seed": 0}, Target.__init__
    honest = encode(FIELD, **options)

    def begin_flattered(self, *arguments, **options):
        begin(self, *arguments, **options)
        self.sample.share *= 10**4

    monkeypatch.setattr(Target, "__init__", begin_flattered)
    assert encode(FIELD, **options).error == honest.error


def test_a_core_is_tight_unless_its_last_directions_are_noise():
    data = planted((40, 50, 60), 3, torch.float32, 0.01)
    for room, expected in (6**3, True), (14**3, False):
        target = Target(recognise(data, None), Placement())
        assert is_tight(hosvd_of(target, room, np.inf)[0], 1e-4 * target.energy) == expected


def test_a_ring_under_land_is_found_with_no_pass_of_its_own():
    data, sea = planted((2500, 20, 30), 2, torch.float32, 0.01), chance((20, 30), 0.7)
    stored, options = Counted(data.numpy()), {"max_error": 0.012, "mask": sea, "seed": 0}
    small = encode(stored, memory_limit=data.nbytes / 4, **options)
    assert stored.passes < 4.001 and small.ring.ranks == (2, 2, 2)
    assert small.nbytes < 1.05 * encode(data, **options).nbytes


def test_an_error_just_above_the_noise_gets_a_pass_for_sharper_bases():
    data, options = (
        planted((100, 95, 105), 6, torch.float32, 0.01),
        {"max_error": 0.0105, "seed": 0},
    )
    small = encode(stored := Counted(data.numpy()), memory_limit=data.nbytes / 4, **options)
    assert stored.passes < 4.001 and small.nbytes < 1.1 * encode(data, **options).nbytes


def test_folded_fibres_give_a_basis_that_loses_little_more():
    data = smooth((400, 300, 300), np.random.default_rng(0))
    rows = data.reshape(-1, 300)
    gram = (rows.T @ rows).astype(float)
    basis = Target(recognise(data, None), Placement()).first_pass.finish()[2].basis.numpy()[:, :20]
    least = np.linalg.eigvalsh(gram)[:-20].sum()
    assert least < gram.trace() - (basis.T @ gram @ basis).trace() < 1.01 * least


def test_the_limit_is_kept_but_for_the_work_on_a_small_core(tmp_path, monkeypatch):
    monkeypatch.setattr(first_pass, "_SMALL_CORE", 0)  # as it is, beside a limit of gigabytes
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
        small = encode(Counted(noise), max_error=0.1, memory_limit=10**5, seed=0)
    assert 0.09 < np.linalg.norm(small - noise) / np.linalg.norm(noise) <= 0.1


def test_a_mask_that_is_constant_along_the_last_mode_comes_back():
    options = {"max_error": 0.3, "memory_limit": FIELD.nbytes / 2, "seed": 0}
    mask = np.broadcast_to(T + Y < 1.5, FIELD.shape)
    assert (np.isnan(encode(Counted(FIELD, order="C"), mask=mask, **options)) == ~mask).all()


@pytest.mark.parametrize("layout", [{"order": "C"}, {"order": "F", "chunks": (16, 20, 13)}])
def test_gaps_that_change_along_every_mode_are_streamed(layout):
    data = np.where(np.sin(9 * T + 7 * X) * np.cos(8 * Y - 5 * T) < 0.6, FIELD, np.nan)
    stored = Counted(data, **layout)
    small = encode(stored, max_error=0.03, memory_limit=data.nbytes / 4, seed=0)
    difference = np.asarray(small) - data
    assert stored.passes < 4.001 and (np.isnan(difference) == np.isnan(data)).all()
    assert np.nansum(difference**2) <= 0.03**2 * np.nansum(data**2)
    assert small.nbytes < data.nbytes / 100


@pytest.mark.parametrize("seed", range(3))
def test_an_error_that_lies_outside_the_sample_does_not_mislead_the_search(seed):
    rng = np.random.default_rng(seed)
    data = smooth(shape := rng.integers(50, 70, 3), rng)
    target = Target(recognise(Counted(data), None), Placement(memory_limit=data.nbytes / 4))
    extra = 0.1 * rng.standard_normal(shape, "f4")
    for box, _ in target.sample:
        extra[box] = 0
    data += extra
    options = {"max_error": 0.125, "seed": 0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the small core
        small = encode(stored := Counted(data), memory_limit=data.nbytes / 4, **options)
    assert small.error <= 0.125 and stored.passes < 4.001
    assert small.nbytes < 1.15 * encode(data, **options).nbytes
