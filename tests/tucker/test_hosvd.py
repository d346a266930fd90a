"""The Tucker compression, against dense NumPy that shares no code with it."""

import itertools
import math

import numpy as np
import pytest
import torch
from counting import Counted

from torchtr import SparseTensor
from torchtr._boxes import boxes
from torchtr.sources.dense import DenseSource
from torchtr.sources.inputs import recognise
from torchtr.sources.maps import draw_hashes
from torchtr.sources.opening import Placement, open_data
from torchtr.tucker.core_sizes import sizes_within
from torchtr.tucker.hosvd import HooiStep, Projection, hosvd_in_passes, project
from torchtr.tucker.subspaces import ModeSketches, leading_subspaces
from torchtr.tucker.sums import BlockSums

SHAPES = [(13, 7, 18), (9, 4, 11, 6), (31, 8)]
every_shape = pytest.mark.parametrize("shape", SHAPES)
real_and_complex = pytest.mark.parametrize("dtype", [np.float64, np.complex128])


def draw(rng, shape, dtype):
    values = rng.normal(size=shape)
    return (values + 1j * rng.normal(size=shape) if np.dtype(dtype).kind == "c" else values).astype(
        dtype
    )


def times(array, matrices):
    for mode, matrix in enumerate(matrices):
        if matrix is not None:
            array = np.moveaxis(np.tensordot(np.asarray(matrix), array, (1, mode)), 0, mode)
    return array


def tucker(shape, ranks, dtype, noise=0.0, decay=0.7):
    rng = np.random.default_rng(0)
    factors = [
        np.linalg.qr(draw(rng, (size, rank), dtype))[0] * decay ** np.arange(rank)
        for size, rank in zip(shape, ranks, strict=True)
    ]
    data = times(draw(rng, ranks, dtype), factors)
    data = data / np.sqrt(np.mean(np.abs(data) ** 2)) + noise * draw(rng, shape, dtype)
    return np.ascontiguousarray(data, dtype)


def rows(array, mode):
    return np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)


def squared(array):
    return np.linalg.norm(array) ** 2


def exact_bases(data, sizes):
    return [np.linalg.svd(rows(data, n), False)[0][:, :k] for n, k in enumerate(sizes)]


def loss_of(data, bases):
    projectors = [None if it is None else np.asarray(it) @ np.asarray(it).conj().T for it in bases]
    return squared(data - times(data, projectors))


def distance(data, hosvd):
    return squared(data - times(hosvd.core.numpy(), hosvd.bases))


def add_blocks(sums, data, sides):
    for box in boxes(data.shape, sides):
        sums.add(box, torch.from_numpy(data[box]))
    return sums


def generator():
    return torch.Generator().manual_seed(0)


def on_disk(data, order="C"):
    stored = Counted(data, order=order)
    return stored, open_data(recognise(stored, None), Placement(memory_limit=data.nbytes / 2))


@every_shape
@real_and_complex
def test_sums_over_blocks_are_those_of_the_whole(shape, dtype):
    rng = np.random.default_rng(1)
    data, last = draw(rng, shape, dtype) + 3, len(shape) - 1
    maps = [None, *(torch.from_numpy(draw(rng, (3, size), dtype)) for size in shape[1:])]
    (hashes,) = draw_hashes(shape, [5], maps[1].dtype, generator())
    sums = BlockSums(shape, maps[1].dtype, torch.device("cpu"), [maps], {last: 1}, {0: hashes})
    add_blocks(sums, data, (*[3] * last, shape[last])).rescale(0.5)
    data, hashed = data / 2, np.zeros((shape[0], 5), dtype)
    for index in np.ndindex(shape[1:]):
        own = list(zip(hashes[1:], index, strict=True))
        sign = math.prod(float(it.signs[n]) for it, n in own)
        hashed[:, sum(int(it.buckets[n]) for it, n in own) % 5] += (
            sign * data[(slice(None), *index)]
        )
    np.testing.assert_allclose(sums.projections[0], times(data, maps), atol=1e-9)
    np.testing.assert_allclose(sums.grams[last], rows(data, last) @ rows(data, last).conj().T)
    np.testing.assert_allclose(sums.tensor_sketches[0], hashed, atol=1e-9)


@every_shape
@real_and_complex
def test_the_spectra_of_small_data_are_its_singular_values(shape, dtype):
    data = draw(np.random.default_rng(2), shape, dtype) + 2
    counts = [min(size, data.size // size) - 1 for size in shape]
    found = leading_subspaces(DenseSource(torch.from_numpy(data), 2**30), counts, generator())
    for mode, (subspace, count) in enumerate(zip(found, counts, strict=True)):
        vectors, values, _ = np.linalg.svd(rows(data, mode), False)
        shares = values**2 / squared(data)
        np.testing.assert_allclose(subspace.shares, shares[:count])
        assert subspace.first(2).tail == pytest.approx(shares[2:].sum())
        overlaps = np.abs((vectors[:, :count].conj() * subspace.basis.numpy()).sum(0))
        np.testing.assert_allclose(overlaps, 1)


@pytest.mark.parametrize("storage", ["dense", "sparse", "disk"])
@real_and_complex
def test_sketches_of_any_storage_lose_little_more_than_the_svd(storage, dtype):
    data, sizes = tucker((70, 30, 45), (6, 4, 5), dtype, 0.05), (6, 4, 5)
    tensor = torch.from_numpy(data)
    if storage == "sparse":
        tensor = SparseTensor(tensor.nonzero().T, tensor.flatten(), data.shape)
    source = (
        on_disk(data)[1] if storage == "disk" else open_data(recognise(tensor, None), Placement())
    )
    hosvd = project(source, [it.basis for it in leading_subspaces(source, sizes, generator())])
    assert hosvd.lost == pytest.approx(distance(data, hosvd))
    assert hosvd.lost < (2 if storage == "disk" else 1.1) * loss_of(data, exact_bases(data, sizes))


@pytest.mark.parametrize("last", [(), (0,), (0, 2)])
@real_and_complex
def test_a_projection_by_blocks_is_that_of_the_whole(last, dtype):
    data = draw(np.random.default_rng(3), (9, 4, 11, 6), dtype)
    bases = [torch.from_numpy(it) for it in exact_bases(data, (5, 4, 3, 2))]
    bases[1] = None
    projection = Projection(data.shape, bases[0].dtype, torch.device("cpu"), bases, last)
    hosvd = add_blocks(projection, data, (2, 3, 4, 6)).hosvd()
    expected = times(data, [None if it is None else it.numpy().conj().T for it in bases])
    np.testing.assert_allclose(hosvd.core, expected, atol=1e-12)
    assert (hosvd.energy, hosvd.lost) == pytest.approx((squared(data), loss_of(data, bases)))


@real_and_complex
def test_rotating_keeps_the_tensor_and_truncating_counts_what_it_drops(dtype):
    data, rng = tucker((13, 7, 18), (8, 6, 9), dtype), np.random.default_rng(4)
    bases = [torch.from_numpy(np.linalg.qr(draw(rng, (n, n), dtype))[0]) for n in data.shape]
    hosvd = project(DenseSource(torch.from_numpy(data), 2**30), bases)
    hosvd = hosvd.rotated(hosvd.principal_axes())
    assert distance(data, hosvd) < 1e-20 * squared(data)
    assert hosvd.truncated((3, 2, 4)).lost == pytest.approx(
        loss_of(data, exact_bases(data, (3, 2, 4)))
    )
    small = hosvd.within(60)
    assert 45 <= small.core.numel() <= 60 and small.lost == pytest.approx(distance(data, small))


@pytest.mark.parametrize("entries", [40, 300, 1500])
def test_the_sizes_lose_little_more_than_the_best_of_all(entries):
    data = tucker((24, 9, 30), (24, 9, 30), np.float64, decay=0.8)
    bases = exact_bases(data, data.shape)
    squares = times(data, [it.T for it in bases]) ** 2 / squared(data)
    lost = 1 - squares.cumsum(0).cumsum(1).cumsum(2)
    options = itertools.product(*(range(1, size + 1) for size in data.shape))
    best = min(lost[a - 1, b - 1, c - 1] for a, b, c in options if a * b * c <= entries)
    spectra = {mode: rows(squares, mode).sum(1) for mode in range(3)}
    sizes = sizes_within(data.shape, spectra, entries)
    assert math.prod(sizes) <= entries and lost[tuple(k - 1 for k in sizes)] < 1.1 * best


def test_a_mode_with_no_spectrum_stays_whole_and_a_caller_can_refuse_sizes():
    spectra = {mode: [0.5**n for n in range(1, 21)] for mode in (0, 2)}
    assert sizes_within((20, 7, 20), spectra, 7 * 36) == [6, 7, 6]
    assert sizes_within((20, 7, 20), spectra, 10**6) == [20, 7, 20]


@real_and_complex
def test_a_step_of_hooi_wins_back_what_narrow_sketches_missed(dtype):
    data, sizes = tucker((40, 25, 33), (5, 3, 4), dtype, 0.05), (5, 3, 4)
    like = torch.from_numpy(data).dtype
    hashes = dict(enumerate(draw_hashes(data.shape, [15] * 3, like, generator())))
    sketches = ModeSketches(data.shape, like, generator(), maps={}, hashes=hashes)
    subspaces = add_blocks(sketches, data, (16,) * 3).subspaces(dict(enumerate(sizes)))
    best = loss_of(data, exact_bases(data, sizes))
    assert loss_of(data, [it.basis for it in subspaces.values()]) > 1.3 * best
    step = add_blocks(HooiStep(data.shape, subspaces, data.size), data, (16,) * 3)
    assert step.modes == [0, 1, 2] and loss_of(data, step.bases()) < 1.05 * best
    assert not HooiStep(data.shape, subspaces, 3 * 24).modes


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("length", [12, 3000])
def test_a_sketch_in_single_precision_can_give_a_basis_in_double(dtype, length):
    data = tucker((length, 6, 5), (4, 3, 3), dtype)
    narrow = torch.from_numpy(data).dtype
    sketches = ModeSketches(data.shape, narrow, generator(), maps={0: [None] * 3})
    wide = torch.promote_types(narrow, torch.float64)
    found = add_blocks(sketches, data, (700, 6, 5)).subspaces({0: 4}, dtype=wide)[0]
    np.testing.assert_allclose(found.basis.mH @ found.basis, np.eye(4), atol=1e-13)
    assert found.tail < 1e-11


@pytest.mark.parametrize("in_one_pass", [False, True])
@pytest.mark.parametrize("order", "CF")
@real_and_complex
def test_data_on_disk_takes_two_passes_or_one(in_one_pass, order, dtype):
    data = tucker((70, 30, 45), (6, 4, 5), dtype, 0.02)
    stored, source = on_disk(data, order)
    source.expect_estimates(0)
    counts = dict(enumerate((8, 6, 7)))
    _, hosvd = hosvd_in_passes(source, counts, 9000, generator(), in_one_pass=in_one_pass)
    assert stored.passes == pytest.approx(1 if in_one_pass else 2)
    assert hosvd.lost == pytest.approx(distance(data, hosvd), rel=0.15 if in_one_pass else 1e-6)
    assert distance(data, hosvd) < (2 if in_one_pass else 1.3) * loss_of(
        data, exact_bases(data, (6, 4, 5))
    )


def test_room_goes_to_a_flat_signal_before_another_modes_noise():
    spectra = {mode: [0.11 - 0.001 * mode] * 9 + [1e-6] * 30 for mode in range(3)}
    assert sizes_within((39, 39, 39), spectra, 9 * 9 * 3) == [9, 9, 3]
