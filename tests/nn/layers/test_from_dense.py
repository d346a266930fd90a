"""Fitting one layer or one parameter."""

import copy

import pytest
import torch
from torch import nn

from torchtr.nn import TRConv1d, TRConv2d, TRConv3d, TREmbedding, TRLinear, parametrize

LAYERS = {
    "linear": (TRLinear, lambda: nn.Linear(48, 36)),
    "prime": (TRLinear, lambda: nn.Linear(53, 31, bias=False)),
    "conv1d": (TRConv1d, lambda: nn.Conv1d(12, 16, 5, stride=2, groups=2)),
    "conv2d": (TRConv2d, lambda: nn.Conv2d(12, 16, (3, 2), padding=1, padding_mode="circular")),
    "pointwise": (TRConv2d, lambda: nn.Conv2d(24, 32, 1)),
    "conv3d": (TRConv3d, lambda: nn.Conv3d(8, 8, 2, dilation=2)),
    "embedding": (TREmbedding, lambda: nn.Embedding(67, 24)),
}


def size(module):
    return sum(parameter.numel() for parameter in module.parameters())


@torch.no_grad()
def error(approximation, exact):
    return ((approximation.double() - exact.double()).norm() / exact.double().norm()).item()


def svd_error(matrix, rank):
    values = torch.linalg.svdvals(matrix.detach().flatten(1).double())
    return (values[rank:].norm() / values.norm()).item()


@torch.no_grad()
def decaying(layer, rate=0.8):
    u, values, vh = torch.linalg.svd(layer.weight.flatten(1), full_matrices=False)
    layer.weight.copy_(((u * rate ** torch.arange(len(values))) @ vh).view_as(layer.weight))
    return layer


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("rate", [0.6, 0.97])
def test_compression_is_met_and_never_worse_than_svd(kind, rate):
    ring_type, build = LAYERS[kind]
    dense = decaying(build(), rate)
    layer = ring_type.from_dense(dense, compression=3)
    assert size(dense) / 5 < size(layer) <= size(dense) / 3
    rank = size(layer.cores) // sum(dense.weight.flatten(1).shape)
    assert error(layer.weight, dense.weight) <= svd_error(dense.weight, rank) + 1e-6
    assert all(core.is_contiguous() for core in layer.cores)


@pytest.mark.parametrize("kind", ["linear", "conv1d", "embedding"])
@pytest.mark.parametrize("max_error", [0.3, 1e-4])
def test_max_error_is_met_with_no_more_than_svd_needs(kind, max_error):
    ring_type, build = LAYERS[kind]
    dense = decaying(build(), 0.6)
    layer = ring_type.from_dense(dense, max_error=max_error)
    assert error(layer.weight, dense.weight) <= max_error
    rank = next(rank for rank in range(99) if svd_error(dense.weight, rank) <= max_error)
    assert size(layer.cores) <= rank * sum(dense.weight.flatten(1).shape)


@pytest.mark.parametrize(
    ("build", "rank"),
    [
        (lambda rank: TRLinear(64, 100, rank), 3),
        (lambda rank: TRLinear(67, 47, rank), 2),
        (lambda rank: TRConv2d(12, 10, 3, rank), (2, 3, 4)),
        (lambda rank: TRConv2d(12, 10, 1, rank), (2, 3)),
    ],
)
def test_given_rank_recovers_a_ring_in_the_constructors_shapes(build, rank):
    planted = build(rank)
    fresh = build(rank)
    fresh.load_state_dict(type(planted).from_dense(planted.to_dense(), rank).state_dict())
    assert error(fresh.weight, planted.weight) < 0.01


def test_search_finds_structure_that_svd_cannot():
    dense = TRLinear(150, 40, 4, in_shape=(6, 25), out_shape=(40,)).to_dense()
    layer = TRLinear.from_dense(dense, compression=4)
    assert error(layer.weight, dense.weight) < 0.15 < 0.4 < svd_error(dense.weight, 8)


def test_given_shapes_are_used():
    layer = TREmbedding.from_dense(nn.Embedding(50, 12), compression=2, in_shape=(3, 4, 5))
    assert layer.in_shape == (3, 4, 5)


def test_compression_beyond_rank_one():
    layer = TRLinear.from_dense(nn.Linear(128, 128, bias=False), compression=300)
    assert size(layer) <= 128 * 128 / 300


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.float16])
def test_keeps_what_the_dense_layer_had(dtype):
    dense = decaying(nn.Linear(40, 30), 0.3).to(dtype).eval()
    dense.weight.requires_grad_(False)
    before, generator = copy.deepcopy(dense.state_dict()), torch.get_rng_state()
    layer = TRLinear.from_dense(dense, compression=2)
    assert torch.equal(torch.get_rng_state(), generator)
    torch.testing.assert_close(dense.state_dict(), before, rtol=0, atol=0)
    assert torch.equal(layer.bias, dense.bias)
    assert layer.bias.requires_grad
    assert layer.bias.data_ptr() != dense.bias.data_ptr()
    assert not any(module.training for module in layer.modules())
    assert all(core.dtype == dtype and not core.requires_grad for core in layer.cores)
    assert error(layer.weight, dense.weight) < 0.02


def test_trained_padding_row_is_kept_exactly():
    dense = nn.Embedding.from_pretrained(torch.randn(40, 16), padding_idx=3)
    layer = TREmbedding.from_dense(dense, compression=3)
    assert torch.equal(layer(torch.tensor(3)), dense.weight[3])
    assert torch.equal(layer.to_dense().weight[3], dense.weight[3])


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_fit_does_not_depend_on_scale(scale):
    dense = decaying(nn.Linear(32, 32), 0.5)
    dense.weight.data *= scale
    assert error(TRLinear.from_dense(dense, compression=2).weight, dense.weight) < 0.01


@pytest.mark.parametrize("goal", [{"rank": 2}, {"compression": 3}, {"max_error": 0.1}])
def test_zero_weight_stays_zero_and_can_learn(goal):
    dense = nn.Linear(32, 24)
    nn.init.zeros_(dense.weight)
    layer = TRLinear.from_dense(dense, **goal)
    assert not layer.weight.any()
    layer(torch.randn(3, 32)).sum().backward()
    assert any(core.grad.any() for core in layer.cores)


def test_fit_ignores_the_callers_modes():
    dense, batch = nn.Conv2d(8, 8, 3), torch.randn(4, 8, 6, 6)
    expected = TRConv2d.from_dense(dense, compression=3, calibration=[batch])
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16), torch.device("meta"):
        layer = TRConv2d.from_dense(dense, compression=3, calibration=[batch])
    torch.testing.assert_close(layer.weight, expected.weight)
    layer(batch).sum().backward()
    torch.optim.SGD(layer.parameters(), lr=0.1).step()
    assert not torch.equal(layer.bias, dense.bias)


def test_calibration_reaches_the_least_output_error_of_low_rank():
    dense = nn.Linear(37, 29, bias=False)
    input = torch.randn(2000, 37) * 0.8 ** torch.arange(37) @ torch.randn(37, 37)
    layer = TRLinear.from_dense(dense, compression=3, calibration=input.split(500))
    best = svd_error(dense(input), size(layer) // (37 + 29))
    assert error(layer(input), dense(input)) <= 1.01 * best


@pytest.mark.parametrize("kind", ["linear", "conv1d", "conv2d", "conv3d", "embedding"])
def test_calibration_lowers_the_output_error_on_new_input(kind):
    ring_type, build = LAYERS[kind]
    dense = build()
    if kind == "embedding":
        inputs = torch.multinomial(0.7 ** torch.arange(67), 800, replacement=True)
    else:
        channels = dense.weight.shape[1] * getattr(dense, "groups", 1)
        sources = torch.randn(400, *[5] * (dense.weight.ndim - 2), channels)
        mixing = 0.5 ** torch.arange(channels).unsqueeze(1) * torch.randn(channels, channels)
        inputs = (sources @ mixing).movedim(-1, 1)
    seen, unseen = inputs.chunk(2)
    plain, calibrated = (
        error(ring_type.from_dense(dense, compression=3, calibration=data)(unseen), dense(unseen))
        for data in (None, [seen])
    )
    assert calibrated < 0.7 * plain


class Scaled(nn.Linear):
    def forward(self, input):
        return 2 * super().forward(input)


def filled(value):
    layer = nn.Linear(8, 8)
    layer.weight.data[0, 0] = value
    return layer


@pytest.mark.parametrize(
    ("layer", "arguments", "kind", "message"),
    [
        (nn.Linear(8, 8), {}, ValueError, "exactly one"),
        (nn.Linear(8, 8), {"rank": 2, "compression": 2}, ValueError, "exactly one"),
        (nn.Linear(8, 8), {"compression": 0.25}, ValueError, "pass 4"),
        (nn.Linear(8, 8), {"compression": "2"}, TypeError, "compression"),
        (nn.Linear(8, 8), {"compression": 50}, ValueError, "at most"),
        (nn.Linear(8, 8), {"max_error": 5}, ValueError, "max_error"),
        (nn.Linear(8, 8), {"max_error": 1e-12}, ValueError, "out of reach"),
        (nn.Linear(8, 8).bfloat16(), {"max_error": 1e-5}, ValueError, "out of reach"),
        (nn.Linear(8, 8), {"rank": 2, "calibration": []}, ValueError, "calibration"),
        (nn.Linear(8, 8), {"rank": 2, "calibration": [torch.ones(3)]}, ValueError, "calibration"),
        (nn.Linear(2, 8), {"rank": 2, "calibration": torch.ones(2) / 0}, ValueError, "infinite"),
        (nn.Linear(8, 8, device="meta"), {"rank": 2}, ValueError, "meta"),
        (nn.Linear(8, 8, dtype=torch.complex64), {"rank": 2}, ValueError, "complex64"),
        (nn.LazyLinear(8), {"rank": 2}, ValueError, "not initialised"),
        (filled(float("nan")), {"rank": 2}, ValueError, "NaN"),
        (nn.Conv1d(8, 8, 1), {"rank": 2}, TypeError, "Linear"),
        (Scaled(8, 8), {"rank": 2}, TypeError, "parametrize"),
    ],
)
def test_bad_requests_are_refused(layer, arguments, kind, message):
    with pytest.raises(kind, match=message):
        TRLinear.from_dense(layer, **arguments)


def first(output):
    return output[0] if isinstance(output, tuple) else output


@pytest.mark.parametrize(
    ("build", "name", "shapes"),
    [
        (lambda: nn.LSTM(10, 17), "weight_hh_l0", [(4, 2, 10)]),
        (lambda: nn.GRU(18, 8, bidirectional=True), "weight_ih_l0_reverse", [(4, 2, 18)]),
        (lambda: nn.MultiheadAttention(16, 2), "in_proj_weight", [(4, 2, 16)] * 3),
        (lambda: nn.ConvTranspose2d(8, 6, 3, stride=2), "weight", [(2, 8, 3, 3)]),
    ],
)
def test_parametrized_module_equals_dense_while_training(build, name, shapes):
    dense = build()
    module = parametrize(copy.deepcopy(dense), name, compression=2)
    assert size(dense) - size(module) >= getattr(dense, name).numel() / 2
    inputs = [torch.randn(shape) for shape in shapes]
    optimiser = torch.optim.SGD(module.parametrizations.parameters(), lr=0.1)
    for _ in range(2):
        assert not torch.equal(getattr(dense, name), getattr(module, name))
        getattr(dense, name).data.copy_(getattr(module, name))
        output = first(module(*inputs))
        torch.testing.assert_close(output, first(dense(*inputs)))
        torch.testing.assert_close(first(copy.deepcopy(module)(*inputs)), output)
        output.sum().backward()
        optimiser.step()


def test_assigning_a_parametrized_weight_refits_it():
    module = parametrize(nn.Linear(12, 10), "weight", (2, 2))
    target = torch.randn(10, 4) @ torch.randn(4, 12)
    module.weight = target
    assert error(module.weight, target) < 1e-5


def test_parametrizing_a_copy_leaves_the_original_working():
    original = parametrize(nn.GRU(8, 8), "weight_hh_l0", 2)
    parametrize(copy.deepcopy(original), "weight_ih_l0", 2)
    assert "weight_ih_l0" not in vars(type(original))
    assert original(torch.ones(2, 8))[0].shape == (2, 8)


@pytest.mark.parametrize(
    ("module", "name", "message"),
    [
        (nn.LSTM(4, 4), "weight", "weight_hh_l0"),
        (nn.Linear(4, 4), "bias", "dimensions"),
        (nn.Embedding(9, 4, max_norm=1), "weight", "max_norm"),
        (nn.utils.parametrizations.weight_norm(nn.Linear(4, 4)), "weight", "already"),
    ],
)
def test_parametrize_refuses(module, name, message):
    with pytest.raises(ValueError, match=message):
        parametrize(module, name, 2)
