"""Each ring layer equals its dense twin, whose weight is computed independently."""

import copy
import math
import pickle

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from torchtr.nn import TRConv1d, TRConv2d, TRConv3d, TREmbedding, TRLinear
from torchtr.nn.cores import merge, merge_cost
from torchtr.nn.layers import conv, embedding, linear

DOUBLE = {"dtype": torch.float64}
CONVS = {1: (TRConv1d, nn.Conv1d), 2: (TRConv2d, nn.Conv2d), 3: (TRConv3d, nn.Conv3d)}
quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def reference_weight(layer, shape):
    """The trace of the product of slices, by one einsum."""
    count = len(layer.cores)
    operands = []
    for n, core in enumerate(layer.cores):
        operands += [core, [n, count + n, (n + 1) % count]]
    full = torch.einsum(*operands, list(range(count, 2 * count)))
    rows = layer.in_shape if isinstance(layer, TREmbedding) else layer.out_shape
    return full.reshape(math.prod(rows), -1, *shape[2:])[: shape[0], : shape[1]]


def assert_every_route_matches(module, layer, dense, input):
    weight = reference_weight(layer, dense.weight.shape)
    values = {"weight": weight} | {n: p for n, p in layer.named_parameters() if n == "bias"}
    expected = torch.func.functional_call(dense, values, input)
    leaves = [*layer.parameters(), *[input] * input.requires_grad]
    upstream = torch.randn_like(expected)
    expected_gradients = torch.autograd.grad(expected, leaves, upstream)
    for route in range(len(layer._costs)):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(module, "cheapest", lambda *_, route=route, **__: route)
            output = layer(input)
        torch.testing.assert_close(output, expected)
        assert output.is_contiguous()
        torch.testing.assert_close(
            torch.autograd.grad(output, leaves, upstream), expected_gradients
        )


factors = st.lists(st.integers(1, 4), min_size=1, max_size=3)


@quick
@given(
    factors, factors, st.sampled_from([(), (3,), (2, 3), (0,), (2, 0)]), st.booleans(), st.data()
)
def test_linear_equals_dense(in_shape, out_shape, batch, bias, data):
    sizes = [max(1, math.prod(s) - data.draw(st.integers(0, 2))) for s in (in_shape, out_shape)]
    ranks = [data.draw(st.integers(1, 4)) for _ in in_shape + out_shape]
    layer = TRLinear(*sizes, ranks, bias, in_shape=in_shape, out_shape=out_shape, **DOUBLE)
    input = torch.randn(*batch, sizes[0], requires_grad=True, **DOUBLE)
    assert_every_route_matches(linear, layer, nn.Linear(*sizes, bias, **DOUBLE), input)


@quick
@given(
    st.integers(1, 3),
    st.sampled_from([1, 2, 3]),
    st.sampled_from(["same", "valid", 0, 1, "each"]),
    st.sampled_from(["zeros", "reflect", "replicate", "circular"]),
    st.sampled_from([(), (2,), (0,)]),
    st.sampled_from([(None, None), ((2, 3), (4, 3))]),
    st.data(),
)
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_convolution_equals_dense(dims, groups, padding, mode, batch, shapes, data):
    def per_axis(low, high):
        return tuple(data.draw(st.integers(low, high)) for _ in range(dims))

    sizes = (5 * groups, 4 * groups, per_axis(1, 3))
    options = {
        "stride": 1 if padding == "same" else per_axis(1, 2),
        "padding": per_axis(0, 2) if padding == "each" else padding,
        "dilation": per_axis(1, 2),
        "groups": groups,
        "bias": data.draw(st.booleans()),
        "padding_mode": mode,
        **DOUBLE,
    }
    cores = (4 if shapes[0] else 2) + (math.prod(sizes[2]) > 1)
    ranks = (2, 3, 4, 1, 5)[:cores]
    ring_type, dense_type = CONVS[dims]
    layer = ring_type(*sizes, ranks, in_shape=shapes[0], out_shape=shapes[1], **options)
    input = torch.randn(*batch, sizes[0], *(6, 5, 7)[:dims], requires_grad=True, **DOUBLE)
    assert_every_route_matches(conv, layer, dense_type(*sizes, **options), input)
    torch.testing.assert_close(layer.to_dense()(input), layer(input))


@pytest.mark.parametrize("shape", [(), (40,), (3, 4), (0,), (2, 0)])
@pytest.mark.parametrize("options", [{}, {"scale_grad_by_freq": True}])
def test_embedding_equals_dense(shape, options):
    options = options | DOUBLE
    layer = TREmbedding(23, 5, (2, 3, 4, 2, 5), in_shape=(2, 3, 4), out_shape=(3, 2), **options)
    ids = torch.randint(23, shape, dtype=torch.int32)
    assert_every_route_matches(embedding, layer, nn.Embedding(23, 5, **options), ids)


def test_padding_idx_is_zero_and_passes_no_gradient():
    layer = TREmbedding(23, 6, 3, padding_idx=-2, **DOUBLE)
    ids = torch.tensor([21, 3, 21, 7])
    assert not layer(ids)[0].any()
    assert not layer.weight[21].any()
    expected = F.embedding(ids, layer.weight, padding_idx=21)
    torch.testing.assert_close(layer(ids), expected)
    gradients = [torch.autograd.grad(out.sum(), [*layer.cores]) for out in (layer(ids), expected)]
    torch.testing.assert_close(*gradients)
    assert layer.to_dense().padding_idx == 21


@pytest.mark.parametrize("count", [1, 30, 3000])
@pytest.mark.parametrize("bad", [23, 24, 100, -1])
def test_id_outside_the_vocabulary_raises(bad, count):
    layer = TREmbedding(23, 6, 3, in_shape=(5, 5))
    with pytest.raises(IndexError, match=f"id {bad}.*num_embeddings=23"):
        layer(torch.tensor([bad] + [0] * (count - 1)))


def test_lookup_does_not_follow_the_vocabulary():
    layer = TREmbedding(10**12 + 39, 8, 3, padding_idx=0)
    vectors = layer(torch.tensor([1, 10**12 + 38]))
    vectors.sum().backward()
    assert vectors.shape == (2, 8)
    assert vectors.all()


SMALL = {
    "linear": lambda **k: (TRLinear(17, 18, 2, **k), torch.randn(3, 17, **k)),
    "conv": lambda **k: (TRConv2d(4, 6, 2, 2, groups=2, **k), torch.randn(2, 4, 3, 3, **k)),
    "embedding": lambda **k: (TREmbedding(19, 6, 2, 1, **k), torch.tensor([1, 18, 4])),
}


@pytest.mark.parametrize("kind", SMALL)
def test_gradcheck(kind):
    layer, input = SMALL[kind](**DOUBLE)
    names, values = zip(*layer.named_parameters(), strict=True)

    def call(*parameters):
        return torch.func.functional_call(layer, dict(zip(names, parameters, strict=True)), input)

    assert torch.autograd.gradcheck(call, values, fast_mode=True)


@pytest.mark.parametrize("kind", SMALL)
def test_copies_are_equal_and_independent(kind):
    layer, input = SMALL[kind]()
    expected = layer(input).detach()
    copies = [copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), layer.to_dense()]
    assert all(core.is_contiguous() for core in layer.cores)
    layer.reset_parameters()
    assert not torch.allclose(layer(input), expected)
    for other in copies:
        torch.testing.assert_close(other(input), expected)


@pytest.mark.parametrize("kind", SMALL)
def test_low_precision_follows_the_dense_layer(kind):
    layer, input = SMALL[kind]()
    exact = layer(input)
    with torch.autocast("cpu", torch.bfloat16):
        output = layer(input)
        assert output.dtype == layer.to_dense()(input).dtype
        assert layer.weight.dtype == torch.float32
    output.sum().backward()
    assert all(core.grad.dtype == torch.float32 for core in layer.cores)
    half = layer.bfloat16()(input.bfloat16() if input.is_floating_point() else input)
    assert half.dtype == torch.bfloat16
    for result in (output, half):
        assert (result.float() - exact).norm() < 0.03 * exact.norm()


@pytest.mark.parametrize("kind", SMALL)
def test_tensors_are_created_on_the_layers_device(kind):
    layer, input = SMALL[kind]()
    expected = layer(input)
    with torch.device("meta"):
        torch.testing.assert_close(layer(input), expected)
        layer.reset_parameters()
        assert layer.weight.isfinite().all()
    assert layer.to("meta")(input.to("meta")).shape == expected.shape


@pytest.mark.parametrize(
    ("build", "variance"),
    [
        (lambda: TRLinear(300, 101, 5), 1 / 900),
        (lambda: TRLinear(256, 64, 2, in_shape=(2,) * 8, out_shape=(2,) * 6), 1 / 768),
        (lambda: TRLinear(64, 4096, 1, in_shape=(4,) * 3, out_shape=(4,) * 6), 1 / 192),
        (lambda: TRConv2d(32, 48, 3, 4, groups=2), 1 / (3 * 16 * 9)),
        (lambda: TREmbedding(5003, 48, 6, dtype=torch.bfloat16), 1),
    ],
)
def test_fresh_weight_has_the_dense_variance(build, variance):
    assert build().weight.float().var().item() == pytest.approx(variance, rel=0.15)


@pytest.mark.parametrize("size", [1, 2, 15, 16, 17, 202, 784, 4099, 30522])
def test_any_size_is_factored_with_little_padding(size):
    modes = TRLinear(size, 3, 2).in_shape
    assert size <= math.prod(modes) <= 1.25 * size
    assert max(modes) <= 110


def flops(function):
    with FlopCounterMode(display=False) as counter:
        function()
    return counter.get_total_flops()


@pytest.mark.parametrize(
    ("module", "build", "shapes"),
    [
        (linear, lambda: TRLinear(256, 256, 4), [(1, 256), (500, 256)]),
        (linear, lambda: TRLinear(64, 64, 12), [(1, 64), (2000, 64)]),
        (conv, lambda: TRConv2d(256, 256, 3, 4, padding=1), [(1, 256, 14, 14)]),
        (conv, lambda: TRConv2d(32, 32, 3, 24, stride=2), [(8, 32, 41, 41)]),
    ],
)
def test_forward_takes_the_cheapest_route(module, build, shapes, monkeypatch):
    layer = build()
    for shape in shapes:
        input = torch.randn(shape)
        counts = []
        for route in range(len(layer._costs)):
            monkeypatch.setattr(module, "cheapest", lambda *_, route=route: route)
            counts.append(flops(lambda input=input: layer(input)))
        monkeypatch.undo()
        assert flops(lambda input=input: layer(input)) == min(counts) < max(counts)


@pytest.mark.parametrize("ranks", [(9, 2, 9, 2, 1), (1, 2, 9, 2, 9), (5, 5, 5, 5, 5), (1,) * 5])
def test_cores_merge_in_the_cheapest_order(ranks):
    def least(chain):
        modes = math.prod(shape[1] for shape in chain)
        costs = (
            least(chain[:cut])
            + least(chain[cut:])
            + chain[0][0] * modes * chain[cut][0] * chain[-1][2]
            for cut in range(1, len(chain))
        )
        return min(costs, default=0)

    shapes = list(zip(ranks, (3, 4, 5, 6), ranks[1:], strict=False))
    cores = [torch.randn(shape, **DOUBLE) for shape in shapes]
    expected = torch.einsum("aib,bjc,ckd,dle->aijkle", *cores).flatten(1, 4)
    torch.testing.assert_close(merge(cores), expected)
    assert flops(lambda: merge(cores)) == 2 * merge_cost(shapes) == 2 * least(shapes)


def optimiser_step(layer):
    for core in layer.cores:
        core.grad = torch.ones_like(core)
    torch.optim.SGD(layer.parameters(), lr=0.003).step()


@pytest.mark.parametrize(
    "change",
    [
        optimiser_step,
        lambda layer: layer.load_state_dict(TRLinear(1024, 1024, 16).state_dict()),
        lambda layer: layer.cores[1].mul_(2),
        lambda layer: layer.cores[3].data[0, 0, :1].add_(5),
        lambda layer: setattr(layer.cores[0], "data", -layer.cores[0].data),
        lambda layer: layer.double(),
    ],
)
@torch.no_grad()
def test_inference_cache_is_never_stale(change):
    layer, input = TRLinear(1024, 1024, 16).eval(), torch.randn(128, 1024)
    assert flops(lambda: layer(input)) > flops(lambda: layer(input)), "the cache is not in use"
    change(layer)
    input = input.to(layer.bias.dtype)
    torch.testing.assert_close(layer(input), F.linear(input, layer.weight, layer.bias))


def test_inference_cache_does_not_leak_into_training_or_files():
    layer, input = TRLinear(1024, 1024, 16), torch.randn(128, 1024)
    size = len(pickle.dumps(layer))
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
        layer(input)
    assert len(pickle.dumps(layer)) < 1.1 * size
    output = layer(input)
    with torch.no_grad():
        torch.testing.assert_close(layer(input), output)
    output.sum().backward()
    assert all(core.grad.any() for core in layer.cores)


def test_nested_input():
    layer, parts = TRLinear(17, 18, 2), [torch.randn(2, 17), torch.randn(3, 17)]
    output = layer(torch.nested.nested_tensor(parts, layout=torch.jagged))
    torch.testing.assert_close(list(output.unbind()), [layer(part) for part in parts])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: TRLinear(8, 8, 0), ValueError, "rank"),
        (lambda: TRLinear(8, 8, 2.5), TypeError, "rank"),
        (lambda: TRLinear(8, 8, True), TypeError, "rank"),
        (lambda: TRLinear(64, 64, (2, 3)), ValueError, "rank"),
        (lambda: TRLinear(0, 8, 2), ValueError, "in_features"),
        (lambda: TRLinear(8, 8, 2, in_shape=(2, 3)), ValueError, "in_shape"),
        (lambda: TRLinear(8, 8, 2, out_shape=8), TypeError, "out_shape"),
        (lambda: TRLinear(8, 8, 2, dtype=torch.int64), TypeError, "dtype"),
        (lambda: TRLinear(64, 8, 2)(torch.zeros(2, 32)), ValueError, "in_features=64"),
        (lambda: setattr(TRLinear(8, 8, 2), "weight", torch.eye(8)), AttributeError, "from_dense"),
        (lambda: TRConv2d(4, 4, (3, 3, 3), 2), ValueError, "kernel_size"),
        (lambda: TRConv2d(4, 6, 3, 2, groups=4), ValueError, "groups"),
        (lambda: TRConv2d(4, 4, 3, 2, stride=2, padding="same"), ValueError, "same"),
        (lambda: TRConv2d(4, 4, 3, 2, padding_mode="mirror"), ValueError, "padding_mode"),
        (lambda: TRConv1d(4, 4, 3, 2)(torch.zeros(2, 8, 5)), ValueError, "in_channels=4"),
        (lambda: TREmbedding(9, 4, 2, max_norm=1.0), ValueError, "max_norm"),
        (lambda: TREmbedding(9, 4, 2, sparse=True), ValueError, "sparse"),
        (lambda: TREmbedding(9, 4, 2, padding_idx=9), ValueError, "padding_idx"),
        (lambda: TREmbedding(9, 4, 2)(torch.zeros(2)), TypeError, "int64"),
    ],
)
def test_bad_input_is_refused_by_name(call, error, message):
    with pytest.raises(error, match=message):
        call()
