"""The coder of rounded weights."""

import numpy as np
import pytest

from torchtr.coding import trellis
from torchtr.coding.matrices import expected_levels, read_matrix, write_matrix


def spread_matrix(rng, shape, scale):
    scales = scale * np.outer(*(rng.lognormal(0, 0.7, size) for size in shape))
    return (rng.normal(size=shape) * scales).clip(-120, 120), scales


@pytest.mark.parametrize("seed", range(30))
def test_any_matrix_comes_back(seed):
    rng = np.random.default_rng(seed)
    taps = int(rng.choice([1, 2, 9]))
    shape = int(rng.integers(1, 60)), taps * int(rng.integers(1, 30))
    matrix = [
        rng.integers(-128, 128, shape),
        2 * rng.integers(-64, 64, shape),
        np.full(shape, rng.choice([-128, 0, 127])),
        np.rint(spread_matrix(rng, shape, 10 ** rng.uniform(-1, 1.5))[0]),
    ][seed % 4].astype(np.int8)
    assert np.array_equal(read_matrix(write_matrix(matrix, taps), shape, taps), matrix)


def test_size_is_near_the_entropy_given_the_scales():
    values, scales = spread_matrix(np.random.default_rng(0), (400, 300), 4)
    entropy = np.log2(2 * np.pi * np.e * (scales**2 + 1 / 12)).mean() / 2
    size = len(write_matrix(np.rint(values).astype(np.int8), 1))
    assert 8 * size / values.size == pytest.approx(entropy, abs=0.07)


def test_paths_and_even_columns_take_a_bit_less():
    values, _ = spread_matrix(np.random.default_rng(0), (200, 300), 8)
    points = trellis.quantise(values, *expected_levels(values), np.full(200, 300))
    points[::7] = 2 * np.rint(values[::7] / 2)
    matrix = np.ascontiguousarray(points.T, np.int8)
    stream = write_matrix(matrix, 1)
    assert np.array_equal(read_matrix(stream, matrix.shape, 1), matrix)
    matrix[5, 1] += 1  # off its path
    strayed = write_matrix(matrix, 1)
    assert np.array_equal(read_matrix(strayed, matrix.shape, 1), matrix)
    assert 0.9 < 8 * (len(strayed) - len(stream)) / matrix.size < 1.1


def test_kernels_of_unlike_sizes_take_less():
    rng = np.random.default_rng(0)
    kernels = rng.normal(size=(80, 60, 9)) * rng.lognormal(1, 1, (80, 60, 1))
    matrix = np.rint(kernels.clip(-127, 127)).astype(np.int8).reshape(80, -1)
    assert len(write_matrix(matrix, 9)) < 0.95 * len(write_matrix(matrix, 1))
