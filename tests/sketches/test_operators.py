"""Each sketch, used alone, against the explicit matrix that the paper defines."""

import math

import pytest
import torch
from reference import dense, error, kron, least_squares, planted, randn, random_cores
from torch.testing import assert_close

import torchtr
from torchtr import TensorRing, sketches
from torchtr.sketches.base import normal_equations
from torchtr.sources.dense import DenseSource
from torchtr.sources.equations import Sweep

SHAPE, RANKS = (5, 6, 7), (2, 1, 3)
RANDOM = [
    sketches.LeverageSampling(20),
    sketches.KSRFT(20),
    sketches.KSRFTPremix(20),
    sketches.TensorSketch(19),
    sketches.CountSketch(4),
]


def matrix_of(sketch, ring, mode, seed=0):
    """Apply the sketch to tensors whose unfoldings are columns of the identity."""
    rest = [(mode + 1) % 3, (mode + 2) % 3]
    count, size, blocks = SHAPE[rest[0]] * SHAPE[rest[1]], SHAPE[mode], []
    for start in range(0, count, size):
        unfolding = torch.eye(count + size, dtype=ring.dtype)[:count, start : start + size]
        data = unfolding.reshape(SHAPE[rest[1]], SHAPE[rest[0]], size)
        data = data.movedim((0, 1, 2), (rest[1], rest[0], mode))
        blocks.append(sketch(data, ring, mode, seed=seed)[1])
    return torch.cat(blocks, 1)[:, :count]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("mode", range(3))
@pytest.mark.parametrize("sketch", [*RANDOM, sketches.KSRFTFull()], ids=repr)
def test_one_matrix_sketches_both_sides(sketch, mode, dtype):
    ring, data = TensorRing(random_cores(SHAPE, RANKS, dtype)), randn(*SHAPE, dtype=dtype)
    matrix = matrix_of(sketch, ring, mode)
    design, target = least_squares(ring.cores, data, mode)
    assert_close(sketch(data, ring, mode, seed=0), (matrix @ design, matrix @ target))


def test_the_matrices_have_the_papers_structure():
    ring = TensorRing(random_cores(SHAPE, RANKS, torch.complex128))
    sampled, ksrft, _, tensorsketch, countsketch = (matrix_of(s, ring, 0) for s in RANDOM)
    assert (sampled != 0).sum(1).tolist() == [1] * 20

    # Dividing rows of S·F·D by one of them cancels the signs, and leaves rows of F.
    fourier = kron([torch.fft.fft(torch.eye(size, dtype=torch.float64)) for size in (6, 7)])
    assert_close(ksrft.abs(), torch.full((20, 42), 20**-0.5, dtype=torch.float64))
    distances = (ksrft[:, None] / ksrft[0] - fourier).abs().amax(2)
    assert distances.amin(1).max() < 1e-9

    for matrix in (tensorsketch, countsketch):
        assert_close(matrix.abs().sum(0), torch.ones(42, dtype=torch.float64))
        assert torch.linalg.matrix_rank(matrix.sum(0).view(7, 6)) == 1  # the signs multiply
    buckets = tensorsketch.abs().argmax(0).view(7, 6)
    assert torch.equal(buckets, (buckets[:, :1] + buckets[:1] - buckets[0, 0]) % 19)


@pytest.mark.parametrize("sketch", RANDOM, ids=repr)
def test_norms_are_kept_on_average(sketch):
    ring, data = TensorRing(random_cores(SHAPE, RANKS)), randn(*SHAPE)
    energies = [sketch(data, ring, 1, seed=seed)[1].square().sum() for seed in range(100)]
    assert float(sum(energies) / 100) == pytest.approx(float(data.square().sum()), rel=0.06)


@pytest.mark.parametrize("shape", [(5, 6, 7), (6, 1, 8), (2, 7, 1)])
@pytest.mark.parametrize("mode", range(3))
def test_ksrft_shortcut_gives_the_equations_of_its_rows(shape, mode):
    cores, source = random_cores(shape, RANKS), DenseSource(randn(*shape), 2**30)
    problem = sketches.KSRFT(30).prepare(source, RANKS, torch.Generator())
    sweeps = [Sweep(1, source.device) for _ in range(2)]
    rows = problem.sketch(cores, mode, sweeps[0].generator)
    (shortcut,) = problem.equations(cores, mode, sweeps[1])
    assert_close(shortcut[:2], normal_equations(*rows, cores[mode], sweeps[0])[:2])


def test_leverage_scores_are_those_of_the_unfolding():
    core = randn(2, 30, 3, dtype=torch.complex128)
    core[1] = core[0]
    basis = torch.linalg.svd(core.transpose(0, 1).flatten(1)).U[:, :3]
    assert_close(sketches.leverage_scores(core), basis.abs().square().sum(1))


def test_tucker_loses_nothing_of_a_ring():
    ring = TensorRing(random_cores((20, 25, 30), RANKS))
    design, target = sketches.Tucker(8)(dense(ring.cores), ring, 1, seed=0)
    assert design.shape == (64, 3)
    assert_close(design @ ring.cores[1].transpose(0, 1).flatten(1).T, target)


class Uniform(sketches.Sketch):
    def prepare(self, source, ranks, generator):
        sizes = self.sizes(source.shape, ranks)

        def least_squares(cores, mode, generator):
            draws = [torch.randint(n, (sizes[mode],), generator=generator) for n in source.shape]
            indices = torch.stack(draws, 1)
            chain = torchtr.products.sampled_subchain(cores, indices, mode)
            return chain.permute(1, 2, 0).flatten(1), source.fibres(mode, indices)

        return least_squares


class Gaussian(sketches.KroneckerSketch):
    def matrix(self, rows, columns, dtype, generator):
        return torch.randn(rows, columns, dtype=dtype, generator=generator) / math.sqrt(rows)


@pytest.mark.parametrize("sketch", [Uniform(80), Uniform(), Gaussian(12)], ids=repr)
def test_a_sketch_of_ones_own_fits(sketch):
    data = planted((20, 25, 30), RANKS)
    fit = torchtr.decompose(data, RANKS, method=sketch, seed=0)
    assert fit.method == type(sketch).__name__
    assert error(fit.ring, data) < 1e-9


def test_a_faulty_sketch_is_told_what_is_expected():
    class Faulty(sketches.Sketch):
        def prepare(self, source, ranks, generator):
            return lambda cores, mode, generator: (torch.ones(9, 9), torch.ones(9, 9))

    with pytest.raises(ValueError, match="m × 2 design and an m × 5 target"):
        torchtr.decompose(randn(*SHAPE), RANKS, method=Faulty())
