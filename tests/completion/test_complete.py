"""Filling in missing cells of rings."""

import numpy as np
import pytest
import torch
from reference import chance, dense, error_on, planted, randn, random_cores
from torch.testing import assert_close

import torchtr
from torchtr import SparseTensor, complete
from torchtr.cli import main

SHAPE = (24, 30, 20)
CLEAN = planted(SHAPE, (2, 3, 2), torch.float32)
CLEAN /= CLEAN.std()
QUICK = {"rank": 2, "smooth_modes": (), "draws": 4, "seed": 0}


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_a_noiseless_ring_is_filled_in(dtype):
    data, seen = planted(SHAPE, (2, 3, 2), dtype), chance(SHAPE, 0.3)
    result = complete(data.where(seen, torch.nan), draws=6, seed=0)
    assert error_on(~seen, result.filled(), data) < 1e-4
    assert error_on(~seen, result.ring.full(), data) < 1e-4
    assert torch.equal(result.filled()[seen], data[seen])
    assert result.validation_error < 1e-4


@pytest.fixture(scope="module")
def noisy():
    """Some slices are ten times noisier than the rest."""
    scale = torch.where(torch.arange(24) < 6, 0.5, 0.05)[:, None, None]
    data, seen = CLEAN + scale * randn(*SHAPE, dtype=torch.float32), chance(SHAPE, 0.4)
    return data, seen, complete(data, seen, draws=20, seed=0)


def test_the_validation_error_is_the_error_on_missing_cells(noisy):
    data, seen, result = noisy
    assert result.validation_error == pytest.approx(error_on(~seen, result.filled(), data), rel=0.2)
    assert error_on(~seen, result.filled(), CLEAN) < 0.08


def test_intervals_cover_noisy_and_quiet_slices_alike(noisy):
    data, seen, result = noisy
    mean, deviation = result.filled(return_std=True)
    is_inside = (mean - data).abs() < 1.645 * deviation
    for part in (slice(6), slice(6, None)):
        assert 0.84 < is_inside[part][~seen[part]].double().mean() < 0.95
    assert not deviation[seen].any()


def test_predictions_agree_with_the_filled_tensor(noisy):
    _, seen, result = noisy
    expected = [part[~seen] for part in result.filled(return_std=True)]
    assert_close(list(result.predict((~seen).nonzero(), return_std=True)), expected)
    with pytest.raises(IndexError, match="out of range"):
        result.predict([[0, 30, 0]])


def test_outliers_do_not_bend_the_ring():
    data, seen = CLEAN + 0.02 * randn(*SHAPE, dtype=torch.float32), chance(SHAPE, 0.4)
    spoiled = data + 30 * chance(SHAPE, 0.01, seed=1)
    result = complete(spoiled, seen, rank=(2, 3, 2), draws=20, seed=0)
    assert error_on(~seen, result.filled(), CLEAN) < 0.05


@pytest.mark.parametrize("smooth_modes", [None, 1])
def test_a_missing_time_step_is_interpolated(smooth_modes):
    cores = random_cores(SHAPE, 2)
    waves = torch.linspace(0, 3, 30)[:, None] * torch.tensor([1.0, 1.5])
    cores[1] = torch.stack([waves.sin(), waves.cos()]).double()
    data, seen = dense(cores).float(), chance(SHAPE, 0.5)
    seen[:, 11:13] = False
    result = complete(
        data + 0.01 * randn(*SHAPE).float(), seen, smooth_modes=smooth_modes, draws=20, seed=0
    )
    assert 1 in result.smooth_modes
    assert error_on((slice(None), slice(11, 13)), result.filled(), data) < 0.1


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("step", [2, 3])
def test_slices_missing_at_regular_steps_lie_between_their_neighbours(step, dtype):
    times = torch.linspace(0, 6, 61)[:, None, None]
    first, second = (planted((10, 11), 1, dtype).roll(shift, (0, 1)) for shift in ((0, 0), (3, 4)))
    data = times.sin() * first + times.cos() * second
    data /= data.std()
    seen = (torch.arange(61) % step != 1)[:, None, None].expand(data.shape)
    result = complete(data + 0.01 * randn(*data.shape, dtype=dtype), seen, rank=3, draws=8, seed=0)
    assert error_on(~seen, result.filled(), data) < 0.015
    assert error_on(~seen, result.ring.full(), data) < 0.015
    assert_close(result.predict((~seen).nonzero()), result.filled()[~seen])
    assert 0 in result.smooth_modes


def test_an_unpredictable_slice_gets_the_mean_and_a_wide_interval():
    shared = torch.linspace(-1, 1, 30)[:, None]  # without it, the overall mean is better still
    data, seen = CLEAN.double() + shared + 290, chance(SHAPE, 0.5)
    seen[[3, 9, 15, 20]] = False
    result = complete(data, seen, rank=4, smooth_modes=(), draws=20, seed=0)
    mean, deviation = result.filled(return_std=True)
    assert_close(mean[9], data[seen.flatten(1).any(1)].mean(0), atol=0.05, rtol=0)
    assert result.validation_error == pytest.approx(error_on(~seen, mean, data), rel=0.35)
    is_inside = (mean - data).abs() < 1.645 * deviation
    assert is_inside[[3, 9, 15, 20]].double().mean() > 0.8


def test_a_large_mean_costs_nothing():
    data, seen = CLEAN.double() + 1e6, chance(SHAPE, 0.5)
    result = complete(data + 0.01 * randn(*SHAPE), seen, smooth_modes=(), draws=6, seed=0)
    assert (result.filled() - data)[~seen].square().mean().sqrt() < 0.01


def test_large_integers_keep_their_values():
    data, seen = (100 * CLEAN).long() + 2**24 + 1000, chance(SHAPE, 0.5)
    assert torch.equal(complete(data, seen, **QUICK).filled()[seen].long(), data[seen])


def test_nan_is_missing_under_a_mask_too():
    seen, known = chance(SHAPE, 0.6), chance(SHAPE, 0.6, seed=1)
    expected = complete(CLEAN, seen & known, **QUICK).filled()
    assert torch.equal(complete(CLEAN.where(known, torch.nan), seen, **QUICK).filled(), expected)


def test_every_way_to_say_what_is_missing_gives_one_answer():
    seen = chance(SHAPE, 0.3)
    expected = complete(CLEAN, seen, **QUICK).filled()
    gaps = CLEAN.where(seen, torch.nan)
    for data in (
        gaps,
        np.ma.masked_array(CLEAN.numpy() + 9 * ~seen.numpy(), ~seen.numpy()).astype("f4"),
        SparseTensor(seen.nonzero().T, CLEAN[seen], SHAPE),
    ):
        assert torch.equal(complete(data, **QUICK).filled(), expected)
    streamed = complete(np.asfortranarray(gaps.numpy()), memory_limit=1.6e5 * 4, **QUICK)
    assert_close(streamed.filled(), expected, atol=0.05, rtol=0)
    assert_close(complete(gaps * 2.0**80, **QUICK).filled()[seen], CLEAN[seen] * 2.0**80)


def test_a_tensor_too_large_to_build_is_predicted():
    cells = torch.randint(6, (5, 400), generator=torch.Generator().manual_seed(0)).unique(dim=1)
    result = complete(SparseTensor(cells, torch.full((cells.shape[1],), 3.0), (900,) * 5), **QUICK)
    assert_close(result.predict(cells.T[:9]), torch.full((9,), 3.0), atol=0.1, rtol=0)
    with pytest.raises(torchtr.TooLargeError, match="predict"):
        result.filled()


def test_zeros_are_filled_with_zeros():
    assert not complete(torch.zeros(4, 5), chance((4, 5), 0.5)).filled().any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": torch.full((3, 4), torch.nan)}, "hides every entry"),
        ({"data": CLEAN / 0}, "infinity"),
        ({"mask": torch.arange(CLEAN.numel()).view(SHAPE) == 0}, "one observed cell"),
        ({"smooth_modes": 3}, "out of range"),
        ({"rank": (2, 2)}, "2 entries"),
        ({"draws": 1}, "at least 2"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        complete(**{"data": CLEAN, **options})


def test_the_command_line(tmp_path, capsys):
    seen = chance(SHAPE, 0.4)
    np.save(tmp_path / "in.npy", CLEAN.where(seen, torch.nan).numpy())
    paths = [str(tmp_path / f"{name}.npy") for name in ("in", "out", "std")]
    assert (
        main(
            ["complete", paths[0], "-o", paths[1], "--std", paths[2], "--rank", "3", "--seed", "0"]
        )
        == 0
    )
    assert "validation error" in capsys.readouterr().out
    assert error_on(~seen, torch.from_numpy(np.load(paths[1])), CLEAN) < 1e-3
    assert (np.load(paths[2]) > 0).tolist() == (~seen).tolist()
    assert main(["complete", paths[0], "-o", paths[1]]) == 1  # it would be overwritten


def test_what_a_ring_leaves_along_fibres_is_predicted():
    brightness = 0.3 * randn(40, 45, 1, dtype=torch.float32, seed=3)
    data = planted((40, 45, 20), 2, torch.float32)
    data, seen = data / data.std() + brightness, chance(data.shape, 0.5)
    result = complete(data, seen, **QUICK)
    error = error_on(~seen, result.filled(), data)
    assert error < 0.3 * error_on(~seen, result.ring.full(), data)
    assert result.validation_error == pytest.approx(error, rel=0.25)
    assert_close(result.predict((~seen).nonzero()), result.filled()[~seen])
