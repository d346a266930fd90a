"""Every storage gives the same passes as plain dense algebra."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import count_sketch, dense, least_squares, randn, random_cores, tensor_sketch
from torch.testing import assert_close

from torchtr.sources import contraction
from torchtr.sources.dense import DenseSource
from torchtr.sources.maps import Hash
from torchtr.sources.sparse import SparseSource
from torchtr.sources.streamed import StreamedSource

modes = st.lists(st.tuples(st.integers(1, 4), st.integers(1, 3)), min_size=2, max_size=5)
dtypes = st.sampled_from([torch.float64, torch.complex128])
STORAGES = {
    "dense": lambda x: DenseSource(x, 2**30),
    "dense in tiles": lambda x: DenseSource(x, 2**10),
    "sparse": lambda x: SparseSource(x.nonzero().T, x[x != 0], x.shape, 2**30),
    "streamed": lambda x: streamed(x.numpy()),
    "streamed Fortran": lambda x: streamed(np.asfortranarray(x.numpy())),
}


def streamed(array):
    source = StreamedSource(array, torch.from_numpy(array).dtype, torch.device("cpu"), 2**20)
    source._block_entries = max(2, array.size // 5)
    return source


def case(modes, dtype):
    shape, ranks = zip(*modes, strict=True)
    data = randn(*shape, dtype=dtype) * (randn(*shape, seed=1) > -0.5)
    return data, random_cores(shape, ranks, dtype)


def expected_rhs(cores, data, mode):
    design, target = least_squares(cores, data, mode)
    return (target.T @ design.conj()).unflatten(1, (len(cores[mode]), -1)).transpose(0, 1)


@pytest.mark.parametrize("storage", STORAGES)
@given(modes=modes, dtype=dtypes, carry=st.booleans())
def test_right_hand_sides_follow_changing_cores(storage, modes, dtype, carry):
    data, cores = case(modes, dtype)
    source = STORAGES[storage](data)
    for sweep in range(2):
        for mode in range(data.ndim):
            rhs = source.rhs(cores, mode, sweep if carry else None)
            assert_close(rhs, expected_rhs(cores, data, mode))
            cores[mode] = cores[mode].flip(1) + 1
    residual = data - dense(cores)
    assert_close(source.residual_rhs(cores, 1), expected_rhs(cores, residual, 1))
    assert_close(source.residual_energy(cores), residual.norm() ** 2)
    assert source.energy == pytest.approx(float(data.norm() ** 2))


@given(modes=modes, dtype=dtypes, tile=st.sampled_from([4, 64, 2**20]))
def test_every_arc_gives_the_right_hand_side(modes, dtype, tile):
    data, cores = case(modes, dtype)
    expected = [expected_rhs(cores, data, mode) for mode in range(data.ndim)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(contraction, "tile", lambda _: tile)
        for start in range(data.ndim):
            for length in range(1, data.ndim):
                span, mode = contraction.Arc(start, length), (start + length // 2) % data.ndim
                rhs = contraction.EnvironmentTree().descend(
                    cores, mode, span, lambda c, s: contraction.environment(data, c, s)
                )
                assert_close(rhs, expected[mode])


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_fibres_hashes_and_mode_products(storage, dtype):
    data, cores = case([(4, 1), (3, 1), (5, 1), (2, 1)], dtype)
    source, generator = STORAGES[storage](data), torch.Generator().manual_seed(0)
    indices = torch.stack([torch.randint(n, (30,), generator=generator) for n in data.shape], 1)
    hashes = [Hash.draw(7, size, dtype, generator) for size in data.shape]
    for mode, hashed in enumerate(source.scatter([hashes] * 4)):
        kept = [indices[:, n] for n in range(4) if n != mode]
        assert_close(source.fibres(mode, indices), data.movedim(mode, -1)[tuple(kept)])
        rest = [hashes[(mode + step) % 4] for step in (1, 2, 3)]
        matrix = tensor_sketch([h.buckets for h in rest], [h.signs for h in rest], 7, dtype)
        target = least_squares(cores, data, mode)[1]
        assert_close(hashed @ torch.eye(7, dtype=dtype), (matrix @ target).T)
    a, d = randn(2, 4, dtype=dtype), randn(3, 2, dtype=dtype)
    c = count_sketch(hashes[2].buckets, hashes[2].signs, 7, dtype)
    expected = torch.einsum("ijkl,ai,ck,dl->ajcd", data, a, c, d)
    assert_close(source.mode_products([a, None, c, d]), expected)
    assert_close(source.project([[a, None, hashes[2], d]])[0].dense("test"), expected)


def test_many_nonzeros_are_split_into_trees():
    data, cores = case([(20, 2), (18, 3), (22, 2)], torch.float64)
    source = SparseSource(data.nonzero().T, data[data != 0], data.shape, 2**12)
    assert_close(source.rhs(cores, 1), expected_rhs(cores, data, 1))
    assert len(source._trees) > 2


def test_large_float32_products_match_double_precision():
    data, cores = case([(90, 8), (80, 9), (100, 7)], torch.float64)
    narrow, wide = DenseSource(data.float(), 2**32), DenseSource(data, 2**32)
    with torch.no_grad():
        for mode in range(3):
            rhs = narrow.rhs([core.float() for core in cores], mode)
            assert (rhs - wide.rhs(cores, mode)).norm() < 1e-5 * rhs.norm()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("outside", range(3))
def test_a_pair_of_modes_gives_both_right_hand_sides(outside, dtype):
    data, cores = case([(5, 2), (7, 3), (4, 4)], dtype)
    env = contraction.pair_environment(data, cores[outside], outside, data.new_empty(1000))
    first, second = (outside + 1) % 3, (outside + 2) % 3
    assert_close(contraction.keep_head(env, [cores[second]]), expected_rhs(cores, data, first))
    assert_close(contraction.keep_tail(env, [cores[first]]), expected_rhs(cores, data, second))
