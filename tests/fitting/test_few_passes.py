"""Data on disk is compressed once. Passes are counted by the cells that are read."""

import numpy as np
import pytest
import torch
from counting import Counted
from reference import chance, error, planted

import torchtr
from torchtr import decompose
from torchtr.fitting.polish import trimmed


def drawn(seed):
    """Data with a decaying spectrum and noise, like real data; and how it is stored."""
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(60, 90, 3) if seed % 3 else rng.integers(20, 30, 4))
    dtype = [torch.float32, torch.float64, torch.complex64][rng.integers(3)]
    rings = (planted(shape, 2, dtype, 0.0, seed=seed + n) for n in range(4))
    data = sum(0.4**n * ring / ring.std() for n, ring in enumerate(rings))
    data += 0.05 * torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))
    data *= 10.0 ** rng.integers(-6, 6)
    layout = [{"order": "C"}, {"order": "F"}, {"order": "C", "chunks": (9,) * len(shape)}]
    return data, layout[rng.integers(3)], {"memory_limit": data.nbytes / 4, "seed": 0}


@pytest.mark.parametrize("seed", range(8))
def test_every_goal_takes_four_passes_and_is_near_the_fit_in_memory(seed):
    data, layout, options = drawn(seed)
    goal = [
        {"rank": (2, 4, 3, 2)[: data.ndim]},
        {"compression": 100},
        {"compression": 100, "factored": True},
        {"max_error": 0.3},
    ][seed % 4]
    ratios = []
    for start in range(3 if "factored" in goal else 1):  # one such fit varies by a tenth
        held, stored = decompose(data, seed=start, **goal), Counted(data.numpy(), **layout)
        fit = decompose(stored, **goal, **options | {"seed": start})
        assert stored.passes == pytest.approx(fit.passes) and fit.passes <= 4
        assert fit.error == pytest.approx(error(fit.ring, data), rel=2e-3)
        assert fit.ring.compression >= goal.get("compression", 0)
        ratios.append(fit.error / held.error)
    if "max_error" in goal:
        assert fit.error <= 0.3 and fit.ring.num_parameters < 1.3 * held.ring.num_parameters
    else:
        assert np.mean(ratios) < (1.1 if "factored" in goal else 1.05)


@pytest.mark.parametrize("seed", range(3))
def test_max_passes_is_a_hard_limit_with_an_honest_error(seed):
    data, layout, options = drawn(seed)
    errors = []
    for most in (1, 2, 3):
        fit = decompose(stored := Counted(data.numpy(), **layout), 3, max_passes=most, **options)
        assert stored.passes < most + 1e-6
        errors.append(error(fit.ring, data))
        assert fit.error == pytest.approx(errors[-1], rel=0.2 if most == 1 else 0.01)
        assert torchtr.plan(stored, 3, max_passes=most, memory_limit=data.nbytes / 4).passes == most
    assert errors[2] <= errors[1] and errors[0] < 2 * errors[2]


@pytest.mark.parametrize("most", [1, 2])
def test_an_error_too_small_for_a_difference_is_estimated(most):
    data = planted((60, 70, 80), 2, torch.float32, 1e-4)
    fit = decompose(Counted(data.numpy()), 2, max_passes=most, memory_limit=data.nbytes / 4, seed=0)
    assert fit.error == pytest.approx(error(fit.ring, data), rel=0.1)
    assert fit.error < 1e-3


def test_a_target_that_takes_more_passes_is_met_unless_they_are_forbidden():
    data = planted((20, 21, 22), 4, torch.float32, 0.01)
    options = {"max_error": 0.02, "memory_limit": data.nbytes / 2, "seed": 0}
    with pytest.warns(UserWarning, match="max_error=0.02 was not met"):
        fit = decompose(stored := Counted(data.numpy()), max_passes=3, **options)
    assert stored.passes < 3.001 and fit.error == pytest.approx(error(fit.ring, data), rel=0.01)
    assert error(decompose(stored, **options).ring, data) <= 0.02


@pytest.mark.parametrize("has_mask", [False, True])
def test_sweeps_on_all_the_data_stop_when_the_passes_run_out(has_mask):
    data, _, options = drawn(1)
    options |= {"mask": chance(data.shape, 0.8)} if has_mask else {"method": "als"}
    fit = decompose(stored := Counted(data.numpy()), 2, max_passes=9, **options)
    assert stored.passes < 9.001 and fit.stop_reason == "max_passes"
    assert fit.error == pytest.approx(
        float(fit.ring.relative_error(data, mask=options.get("mask"))), rel=0.01
    )
    with pytest.raises(ValueError, match="max_passes=1 is too few"):
        decompose(stored, 2, max_passes=1, **options)


@pytest.mark.parametrize("goal", [{"rank": 2}, {"max_error": 0.02}])
def test_land_that_never_changes_takes_four_passes(goal):
    data, sea = planted((400, 24, 25), 2, torch.float32, 0.01), chance((24, 25), 0.7)
    stored = Counted(np.ma.MaskedArray(data.numpy(), ~sea.expand(data.shape).numpy()))
    limit = data.nbytes / 4
    plan = torchtr.plan(stored, 2, memory_limit=limit)
    assert "with gaps" in plan.summary and plan.passes == 4 and stored.passes < 0.01
    fit = decompose(stored, **goal, memory_limit=limit, seed=0)
    assert stored.passes < 4.01 and fit.error < 0.0105
    assert fit.error == pytest.approx(float(fit.ring.relative_error(data, mask=sea)), rel=0.01)


def test_land_under_too_few_time_steps_takes_more_passes_and_no_more_error():
    data, sea = planted((20, 40, 45), 2, torch.float32, 0.01), chance((40, 45), 0.7)
    options = {"mask": sea, "memory_limit": data.nbytes / 2, "seed": 0}
    fit = decompose(stored := Counted(data.numpy()), 2, **options)
    assert stored.passes > 4 and fit.error < 0.0105
    assert decompose(stored, 2, max_passes=4, **options).error > 0.05


def test_a_long_mode_that_a_narrow_sketch_has_blurred_is_polished():
    data = planted((2000, 40, 40), 6, torch.float32, 0.01)
    fit = decompose(Counted(data.numpy()), 6, memory_limit=data.nbytes / 4, seed=0)
    assert fit.passes <= 4 and fit.error < 1.02 * decompose(data, 6, seed=0).error


def test_a_plan_counts_the_work_of_a_mask():
    data = np.ma.MaskedArray(np.ones((50, 60, 70), "f4"), chance((50, 60, 70), 0.5).numpy())
    plain, masked = (torchtr.plan(each, 8) for each in (data.data, data))
    assert plain.passes is masked.passes is None
    assert sum(step.work for step in masked.steps) > 3 * sum(step.work for step in plain.steps)
    assert torchtr.plan(data.data, 8, mask=~data.mask) == masked


@pytest.mark.parametrize("seed", range(3))
def test_strong_noise_neither_shapes_the_core_nor_costs_passes(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(90, 120, 3))
    terms = [rng.normal(size=(size, 150)) for size in shape]
    data = np.einsum("ir,jr,kr,r->ijk", *terms, np.arange(1, 151) ** -1.2, optimize=True)
    data = (data + 0.3 * data.std() * rng.normal(size=shape)).astype("float32")
    held, options = decompose(data, 6, seed=0), {"memory_limit": data.nbytes / 4, "seed": 0}
    assert decompose(Counted(data), 6, **options).error < 1.02 * held.error
    fit = decompose(stored := Counted(data), max_error=1.01 * held.error, **options)
    assert stored.passes < 4.01 and error(fit.ring, torch.from_numpy(data)) <= 1.01 * held.error
    assert fit.ring.num_parameters < 1.3 * held.ring.num_parameters


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_trimming_drops_the_weak_terms_of_a_ring_and_no_more(dtype):
    strong, weak = (
        torchtr.TensorRing.random((9, 11, 10, 8), ranks, dtype=dtype, seed=seed)
        for seed, ranks in enumerate([(2, 3, 4, 2), (1, 2, 1, 2)])
    )
    both = strong + weak * float(0.01 * strong.norm() / weak.norm())
    spare = (0.02 * float(both.norm())) ** 2
    found = torchtr.TensorRing(trimmed(list(both.cores), spare, torch.Generator()))
    assert found.ranks == strong.ranks
    assert float((found.full() - both.full()).norm()) ** 2 <= spare


@pytest.mark.parametrize(("noise", "allowed"), [(0.3, 0.98), (1.0, 0.99), (30.0, 0.99)])
def test_an_error_below_the_noise_is_met_by_fitting_some_of_it(noise, allowed):
    signal = planted((48, 50, 52), 3, torch.float32, 0.0)
    draw = torch.randn(signal.shape, generator=torch.Generator().manual_seed(0))
    data = signal / signal.std() + noise * draw
    allowed *= float(noise * draw.norm() / data.norm())
    options = {"max_error": allowed, "max_passes": 4, "memory_limit": data.nbytes / 4, "seed": 0}
    assert error(decompose(Counted(data.numpy()), **options).ring, data) <= allowed


def test_a_shard_in_memory_meets_an_error_near_the_noise(tmp_path):
    data = planted((64, 64, 64), 3, torch.float32, 0.3)
    allowed = 1.01 * decompose(data, 3, seed=0).error
    torch.distributed.init_process_group("gloo", (tmp_path / "s").as_uri(), rank=0, world_size=1)
    try:
        fit = decompose(torchtr.Shard(data), max_error=allowed, seed=0)
    finally:
        torch.distributed.destroy_process_group()
    assert error(fit.ring, data) <= allowed
