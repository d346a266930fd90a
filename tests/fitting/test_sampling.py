"""Large data with gaps is compressed where its mask allows, and starts from a sample of slices."""

import numpy as np
import pytest
import torch
from counting import Counted
from reference import chance, planted

import torchtr
from torchtr import _memory, decompose
from torchtr.sources.inputs import recognise
from torchtr.sources.masked_grams import slice_grams
from torchtr.sources.opening import Placement, open_data


def drawn(seed):
    rng = np.random.default_rng(seed)
    shape, ranks = (
        tuple(rng.integers(110, 140, 3).tolist()),
        tuple(rng.permutation([2, 3, 4]).tolist()),
    )
    dtype = [torch.float32, torch.float64, torch.complex64][seed % 3]
    data = planted(shape, ranks, dtype, 0.01, seed=seed) * 10.0 ** rng.integers(-12, 12)
    return data, ranks


@pytest.mark.parametrize("seed", range(6))
def test_a_sample_holds_the_cells_that_were_picked(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(9, 20, rng.integers(2, 5)).tolist())
    data = torch.from_numpy(rng.normal(size=shape))
    mask = torch.from_numpy(rng.random([shape[0], *(rng.choice([1, n]) for n in shape[1:])]) < 0.8)
    picks = [sorted(rng.choice(size, rng.integers(3, size), False).tolist()) for size in shape]
    stored = Counted(data.numpy(), order="CF"[seed % 2]) if seed < 4 else data
    opened = open_data(recognise(stored, mask), Placement(memory_limit=2**12))
    (sample,) = opened.thinned([picks])
    assert torch.equal(sample.zeroed.data, (data * mask)[np.ix_(*picks)])
    assert torch.equal(sample.mask.expand(sample.shape), mask.expand(shape)[np.ix_(*picks)])


@pytest.mark.parametrize("seed", range(3))
def test_a_start_from_a_sample_reaches_the_noise_and_leaves_hidden_slices_zero(seed):
    data, ranks = drawn(seed)
    mask = chance(data.shape, 0.6)
    mask[:, 7] = False
    fit = decompose(data.where(mask, torch.nan), ranks, mask=mask, seed=seed)
    assert fit.method.startswith("sampled") and fit.error < 0.0101
    assert fit.error == pytest.approx(float(fit.ring.relative_error(data, mask=mask)), rel=0.01)
    assert not fit.ring[:, 7].any()
    assert "sampled" in [step.name for step in torchtr.plan(data, ranks, mask=mask).steps]


def test_a_stop_in_the_sample_gives_a_whole_ring_and_its_true_error(tmp_path):
    (data, ranks), path = drawn(0), tmp_path / "run"
    options = {"mask": chance(data.shape, 0.6), "seed": 0}
    cut = decompose(data, ranks, checkpoint=path, callback=lambda it: it.sweep == 8, **options)
    assert cut.method == "sampled" and cut.ring.shape == data.shape
    assert cut.error == pytest.approx(
        float(cut.ring.relative_error(data, mask=options["mask"])), rel=0.01
    )
    resumed, unbroken = (decompose(data, ranks, checkpoint=it, **options) for it in (path, None))
    assert all(map(torch.equal, resumed.ring.cores, unbroken.ring.cores))


@pytest.mark.parametrize("goal", [{"rank": (3, 2, 4)}, {"max_error": 0.011}])
@pytest.mark.parametrize("time", [0, 2])
def test_a_mode_that_the_mask_is_constant_along_is_compressed(goal, time, device):
    data = planted((600, 60, 70), (3, 2, 4), torch.float32, 0.01)
    sea = chance((1, 60, 70), 0.7)
    data, sea = (
        it.permute(np.roll(range(3), time).tolist()).contiguous().to(device) for it in (data, sea)
    )
    goal = {"rank": np.roll(goal["rank"], time).tolist()} if "rank" in goal else goal
    fit = decompose(data, **goal, mask=sea, seed=0)
    assert "tucker" in fit.method and fit.error < 0.011
    assert fit.error == pytest.approx(float(fit.ring.relative_error(data, mask=sea)), rel=0.01)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("lists", [False, True])
def test_a_mask_gives_each_slices_gram_matrix(seed, lists, monkeypatch):
    monkeypatch.setattr(_memory, "tile", lambda device: 4 ** (seed % 6 + 3))
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(2, 8, order := rng.integers(2, 6)).tolist())
    dtype = torch.complex128 if seed % 3 == 0 else torch.float64
    ring = torchtr.TensorRing.random(shape, rng.integers(1, 5, order).tolist(), dtype=dtype, seed=0)
    sizes = shape if lists else [rng.choice([1, n, n]) for n in shape]
    mask = torch.from_numpy(rng.random(sizes) < rng.uniform(0.3, 0.9))
    for mode, core in enumerate(cores := list(ring.cores)):
        units = torch.eye(core[:, 0].numel(), dtype=dtype).view(-1, len(core), 1, core.shape[2])
        rings = (torchtr.TensorRing([*cores[:mode], it, *cores[mode + 1 :]]) for it in units)
        design = torch.stack([it.full().flatten() for it in rings], 1)
        weights = mask.expand(shape).movedim(mode, 0).flatten(1)
        expected = torch.einsum("ic,cp,cq->ipq", weights.to(dtype), design.conj(), design)
        found = torch.full_like(expected, torch.nan)
        for part, grams in slice_grams(mask, cores, mode, 2 ** (seed + 2), lists=lists):
            found[part] = grams
        torch.testing.assert_close(found, expected)


def test_a_fit_with_land_restarts_only_if_the_spectrum_in_time_shows_a_ring():
    sea = chance((1, 30, 32), 0.7)
    ring, other = (planted((80, 30, 32), rank, torch.float32, 0.01) for rank in (3, 12))
    once, free = (decompose(other, 3, mask=sea, seed=0, restarts=it) for it in (1, "auto"))
    assert free.error > 0.5 and len(free.history) == len(once.history)
    for seed in range(6):
        assert decompose(ring, 3, mask=sea, seed=seed).error < 0.0105
