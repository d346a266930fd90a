"""A ring's operations under torch's transforms, against the same operations on its dense tensor."""

import functools

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad
from torch.func import jvp, vmap
from torch.testing import assert_close

import torchtr
from torchtr import SparseTensor, TensorRing

SHAPE, RANKS = (4, 5, 3, 6), (2, 3, 1, 4)
CELLS = torch.tensor([[0, 1, 2, 3], [3, -1, 0, -6], [0, 1, 2, 3]])
SEEN = torch.rand(SHAPE, generator=torch.Generator().manual_seed(0)) < 0.6


def cores_of(seed, dtype=torch.float64, shape=SHAPE):
    return tuple(TensorRing.random(shape, RANKS, seed=seed, dtype=dtype).cores)


def dense(cores):
    return torch.einsum("aib,bjc,ckd,dla->ijkl", *cores)


def whole(x):
    return x.full() if isinstance(x, TensorRing) else x


def error(x, y, mask=None):
    if isinstance(x, TensorRing):
        return x.relative_error(y, mask=mask)
    kept = 1 if mask is None else mask
    return ((x - y) * kept).norm() / (y * kept).norm()


# Each takes two rings, or two dense tensors.
OPERATIONS = {
    "full": lambda x, y: whole(x),
    "slices": lambda x, y: x[1, ::2, None, ..., -1],
    "one index tensor": lambda x, y: x[:, CELLS[:, 1]],
    "index tensors": lambda x, y: x[CELLS[:, 0], 2, :, CELLS[:, 3]],
    "entries": lambda x, y: x.entries(CELLS) if isinstance(x, TensorRing) else x[tuple(CELLS.T)],
    "norm": lambda x, y: (x - y).norm(),
    "inner": lambda x, y: x.inner(y) if isinstance(x, TensorRing) else (x.conj() * y).sum(),
    "sums": lambda x, y: x.sum() + whole(x.mean((0, 2))),
    "arithmetic": lambda x, y: whole(2 * x * y + 1 - y / 3),
    "with a tensor": lambda x, y: x * whole(y),
    "error from a ring": error,
    "error from data": lambda x, y: error(x, whole(y)),
    "error under a mask": lambda x, y: error(x, whole(y), SEEN),
}


def on(form, name, *cores):
    return OPERATIONS[name](form(cores[:4]), form(cores[4:]))


def both(name):
    return functools.partial(on, TensorRing, name), functools.partial(on, dense, name)


def second_derivatives(function, point, direction):
    point = [each.detach().requires_grad_() for each in point]
    options = {"allow_unused": True, "materialize_grads": True}
    first = torch.autograd.grad(
        function(*point).abs().square().sum(), point, create_graph=True, **options
    )
    along = sum((a.conj() * b).sum().real for a, b in zip(first, direction, strict=True))
    return first, torch.autograd.grad(along, point, **options)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("name", OPERATIONS)
def test_derivatives_and_batches_are_those_of_the_dense_tensor(name, dtype):
    point, direction = (cores_of(n, dtype) + cores_of(n + 1, dtype) for n in (0, 2))
    batch = list(map(torch.stack, zip(point, direction, strict=True)))
    ours, theirs = both(name)
    assert_close(jvp(ours, point, direction), expected := jvp(theirs, point, direction))
    with forward_ad.dual_level(), torch.no_grad():
        dual = ours(*map(forward_ad.make_dual, point, direction))
        assert_close(tuple(forward_ad.unpack_dual(dual)), expected)
    assert_close(vmap(ours)(*batch), vmap(theirs)(*batch))
    assert_close(*(second_derivatives(each, point, direction) for each in (ours, theirs)))


def test_the_operations_compile_to_one_graph():
    # Dynamo takes any operator with a tensor on one side for one of torch's own.
    names = [name for name in OPERATIONS if name not in ("with a tensor", "error from a ring")]

    def total(form, *cores):
        return sum(on(form, name, *cores).square().sum() for name in names)

    cores = [core.requires_grad_() for core in cores_of(0) + cores_of(1)]
    compiled = torch.compile(functools.partial(total, TensorRing), fullgraph=True, backend="eager")
    actual, expected = compiled(*cores), total(dense, *cores)
    assert_close(actual, expected)
    assert_close(torch.autograd.grad(actual, cores), torch.autograd.grad(expected, cores))


def test_a_compiled_function_takes_rings_of_other_sizes_and_keeps_their_modes_names():
    def work(ring, index):
        return 2 * ring, ring.full().sum() + ring[index, 0, index].sum()

    compiled = torch.compile(work, fullgraph=True, backend="eager")
    for shape, count in ((SHAPE, 2), ((5, 5, 3, 6), 3)):
        ring = TensorRing(cores_of(0, shape=shape))
        ring.labels = {name: np.arange(size) for name, size in zip("wxyz", shape, strict=True)}
        (actual, number), (expected, wanted) = (
            f(ring, torch.arange(count)) for f in (compiled, work)
        )
        assert_close((actual.full(), number), (expected.full(), wanted))
        assert list(actual.labels) == list("wxyz")


def test_indices_can_be_batched_and_a_bad_one_still_fails():
    ring = TensorRing(cores_of(0))
    assert_close(vmap(lambda cell: ring[tuple(cell)])(CELLS), ring.entries(CELLS))
    assert_close(vmap(lambda row: ring[row, 1])(CELLS[:, 0]), ring.full()[CELLS[:, 0], 1])
    for bad in (4, -5):
        with pytest.raises((IndexError, RuntimeError), match="out of"):
            vmap(ring.entries)(torch.tensor([[[bad, 0, 0, 0]]]))


def test_large_products_have_tangents_without_gradients():
    first, *rest = TensorRing.random((64, 64, 64), 6, seed=0).cores
    with torch.no_grad():
        value, tangent = jvp(lambda core: TensorRing([core, *rest]).full(), (first,), (first,))
    assert_close(tangent, value)


DATA = dense(cores_of(5))
LISTED = SEEN.nonzero().T
SPARSE = SparseTensor(LISTED.repeat(1, 2), DATA[SEEN].repeat(2) / 2, SHAPE)
STORAGES = {
    "array": (DATA.numpy(), None, DATA, None),
    "masked array": (np.ma.masked_invalid(DATA.where(SEEN, torch.nan).numpy()), None, DATA, SEEN),
    "hidden NaN": (DATA.where(SEEN, torch.nan), SEEN, DATA, SEEN),
    "sparse": (SPARSE, None, DATA * SEEN, None),
    "stored cells": (SPARSE, "stored", DATA, SEEN),
    "sparse with a mask": (SPARSE, ~SEEN | (DATA > 0), DATA * SEEN, ~SEEN | (DATA > 0)),
}


@pytest.mark.parametrize("storage", STORAGES)
def test_the_error_has_all_its_derivatives_on_any_storage(storage):
    data, mask, values, observed = STORAGES[storage]
    functions = (
        lambda *cores: TensorRing(cores).relative_error(data, mask=mask),
        lambda *cores: error(dense(cores), values, observed),
    )
    assert_close(*(jvp(each, cores_of(0), cores_of(1)) for each in functions))
    assert_close(*(second_derivatives(each, cores_of(0), cores_of(1)) for each in functions))


def test_sparse_data_gets_a_gradient():
    ring, values = TensorRing(cores_of(0)), DATA[SEEN].requires_grad_()
    expected = error(ring.full(), torch.zeros_like(DATA).index_put(tuple(LISTED), values))
    coo = torch.sparse_coo_tensor(LISTED, values, SHAPE, check_invariants=True)
    wanted = torch.autograd.grad(expected, values)
    for data in (SparseTensor(LISTED, values, SHAPE), coo):
        assert_close(torch.autograd.grad(ring.relative_error(data), values), wanted)


def test_a_core_that_is_used_twice_gets_its_gradient_once():
    core = TensorRing.random((4, 4), 2, seed=0, dtype=torch.float64).cores[0].requires_grad_()
    data = DATA[:, :4, 0, 0].clone().requires_grad_()
    actual = TensorRing([core, core]).relative_error(data)
    expected = error(torch.einsum("aib,bja->ij", core, core), data)
    assert_close(*(torch.autograd.grad(each, [core, data]) for each in (actual, expected)))


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_the_errors_derivatives_do_not_depend_on_the_datas_units(size):
    first, *rest = cores_of(0, torch.float32)

    def tangent(unit):
        def function(core):
            return TensorRing([core * unit, *rest]).relative_error(DATA.float() * unit)

        return jvp(function, (first,), (torch.ones_like(first),))

    assert_close(tangent(size), tangent(1.0))


def test_an_exact_fit_has_a_gradient_of_zero():
    first, *rest = cores_of(0)
    data = TensorRing([first, *rest]).full()
    gradient = torch.func.grad(lambda core: TensorRing([core, *rest]).relative_error(data))(first)
    assert not gradient.any()


def test_the_module_gives_entries_and_learns_them():
    truth, start = (TensorRing.random((6, 7, 8), rank, seed=rank) for rank in (1, 2))
    start.labels = {name: np.arange(size) for name, size in zip("xyz", start.shape, strict=True)}
    before, module = start.full(), torchtr.nn.Ring(start)
    cells = torch.cartesian_prod(*map(torch.arange, truth.shape)).view(6, 7, 8, 3)
    assert_close(module(cells), before)
    optimiser = torch.optim.Adam(module.parameters(), 0.1)
    for _ in range(150):
        optimiser.zero_grad()
        (module(cells) - truth.full()).square().mean().backward()
        optimiser.step()
    assert module.ring.relative_error(truth.full()) < 0.05
    assert torch.equal(start.full(), before) and list(module.ring.labels) == list("xyz")
    assert list(module.state_dict()) == ["cores.0", "cores.1", "cores.2"]

    compiled, batch = torch.compile(module, fullgraph=True, backend="eager"), cells[0, 0].clone()
    torch._dynamo.mark_dynamic(batch, 0)
    assert_close(compiled(batch), module(batch))
    with pytest.raises(ValueError, match="last dimension must be 3"):
        module([[0, 1]])
    with pytest.raises(IndexError, match="index 7 is out of range for mode 1"):
        module([0, 7, 0])
