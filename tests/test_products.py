"""The paper's definitions and propositions, against explicit matrices."""

import pytest
import torch
from reference import count_sketch, dense, kron, randn, random_cores, tensor_sketch
from torch.testing import assert_close

from torchtr.products import (
    mode_product,
    sampled_subchain,
    slices_hadamard,
    subchain_product,
    unfold,
)

SHAPE, RANKS = (3, 4, 2, 5), (2, 3, 4, 1)


@pytest.fixture(params=[torch.float64, torch.complex128])
def dtype(request):
    return request.param


def rest(mode):
    return [(mode + step) % 4 for step in range(1, 4)]


def khatri_rao(a, b):
    return torch.stack([torch.kron(x, y) for x, y in zip(a.T, b.T, strict=True)], 1)


def test_subchain_product_is_little_endian(dtype):
    a, b = randn(2, 3, 4, dtype=dtype), randn(4, 5, 6, dtype=dtype, seed=1)
    product = subchain_product(a, b)
    for j in range(3):
        for k in range(5):
            assert_close(product[:, j + 3 * k], a[:, j] @ b[:, k])


def test_slices_hadamard_multiplies_matching_slices(dtype):
    a, b = randn(2, 3, 4, dtype=dtype), randn(4, 3, 6, dtype=dtype, seed=1)
    assert_close(slices_hadamard(a, b), torch.stack([a[:, j] @ b[:, j] for j in range(3)], 1))


def test_unfoldings_place_each_entry():
    x = randn(*SHAPE)
    assert unfold(x, 1)[3, 1 + 2 * (4 + 5 * 2)] == x[2, 3, 1, 4]
    assert unfold(x, 1, classical=True)[3, 2 + 3 * (1 + 2 * 3)] == x[2, 3, 1, 3]


@pytest.mark.parametrize("mode", range(4))
def test_unfolding_of_mode_products_is_a_kronecker_product(mode, dtype):
    x = y = randn(*SHAPE, dtype=dtype)
    matrices = [randn(size + 1, size, dtype=dtype, seed=size) for size in SHAPE]
    for n, matrix in enumerate(matrices):
        y = mode_product(y, matrix, n)
    assert_close(y, torch.einsum("abcd,ia,jb,kc,ld->ijkl", x, *matrices))
    for classical, others in ((False, rest(mode)), (True, sorted(rest(mode)))):
        expected = matrices[mode] @ unfold(x, mode, classical=classical)
        expected = expected @ kron([matrices[n] for n in others]).T
        assert_close(unfold(y, mode, classical=classical), expected)


def test_a_mode_product_takes_a_column_of_any_strides(dtype):
    x, column = randn(40, 1, 4, dtype=dtype), randn(5, 5, dtype=dtype).T[:, :1]
    assert_close(mode_product(x, column, 1), x * column)


@pytest.mark.parametrize("mode", range(4))
def test_ring_unfolds_as_core_times_subchain(mode, dtype):
    cores = random_cores(SHAPE, RANKS, dtype)
    subchain = subchain_product(*(cores[n] for n in rest(mode)))
    product = unfold(cores[mode], 1, classical=True) @ unfold(subchain, 1).T
    assert_close(product, unfold(dense(cores), mode))


def test_subchain_product_turns_mode_products_into_kronecker(dtype):
    a, b = randn(2, 3, 4, dtype=dtype), randn(4, 5, 6, dtype=dtype, seed=1)
    p, q = randn(7, 3, dtype=dtype, seed=2), randn(2, 5, dtype=dtype, seed=3)
    assert_close(
        subchain_product(mode_product(a, p, 1), mode_product(b, q, 1)),
        mode_product(subchain_product(a, b), torch.kron(q, p), 1),
    )


def test_slices_hadamard_turns_mode_products_into_khatri_rao(dtype):
    a, b = randn(2, 3, 4, dtype=dtype), randn(4, 5, 6, dtype=dtype, seed=1)
    p, q = randn(7, 3, dtype=dtype, seed=2), randn(7, 5, dtype=dtype, seed=3)
    assert_close(
        slices_hadamard(mode_product(a, p, 1), mode_product(b, q, 1)),
        mode_product(subchain_product(a, b), khatri_rao(q.T, p.T).T, 1),
    )


def test_tensorsketch_of_a_subchain_is_a_convolution(dtype):
    cores, rows = random_cores(SHAPE, RANKS, dtype)[:3], 7
    generator = torch.Generator().manual_seed(0)
    buckets = [torch.randint(rows, (size,), generator=generator) for size in SHAPE[:3]]
    signs = [randn(size, seed=size).sign() for size in SHAPE[:3]]
    spectra = [
        torch.fft.fft(mode_product(core, count_sketch(b, s, rows), 1), dim=1)
        for core, b, s in zip(cores, buckets, signs, strict=True)
    ]
    expected = mode_product(subchain_product(*cores), tensor_sketch(buckets, signs, rows), 1)
    assert_close(torch.fft.ifft(slices_hadamard(*spectra), dim=1), expected.to(torch.complex128))


@pytest.mark.parametrize("mode", range(4))
def test_sampled_subchain_picks_slices_of_the_subchain(mode, dtype):
    cores = random_cores(SHAPE, RANKS, dtype)
    generator = torch.Generator().manual_seed(0)
    indices = torch.stack([torch.randint(size, (9,), generator=generator) for size in SHAPE], 1)
    a, b, c = rest(mode)
    flat = indices[:, a] + SHAPE[a] * (indices[:, b] + SHAPE[b] * indices[:, c])
    chain = [cores[n] for n in rest(mode)]
    expected = subchain_product(*chain)[:, flat]
    assert_close(sampled_subchain(cores, indices, mode), expected)
    assert_close(sampled_subchain(chain, indices[:, rest(mode)]), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: subchain_product(randn(2, 3, 4), randn(3, 3, 2)), "last size"),
        (lambda: subchain_product(randn(2, 3), randn(3, 3)), "order 3"),
        (lambda: slices_hadamard(randn(2, 3, 4), randn(4, 5, 2)), "equally many"),
        (lambda: mode_product(randn(2, 3), randn(4, 4), 1), "J × 3"),
        (lambda: unfold(randn(2, 3), 2), "mode=2"),
        (lambda: sampled_subchain([randn(2, 3, 2)], torch.zeros(4, 2, dtype=int)), "m × 1"),
    ],
)
def test_mismatches_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
