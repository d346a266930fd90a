"""Rounding to a few bits: the packing, the compensation, and running on the packed values."""

import copy
import random

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torchtr.nn import TRConv2d, TRLinear, load, quantize, save, to_dense
from torchtr.nn.rounded import pack, unpack
from torchtr.nn.rounding import AxisCompensation, rounded

pytestmark = pytest.mark.filterwarnings("ignore:the compressed model")


@torch.no_grad()
def error(approximation, exact):
    return ((approximation.double() - exact).norm() / exact.norm()).item()


def correlated(*shape):
    size = shape[-1]
    return torch.randn(shape) @ (torch.randn(size, size) * 0.85 ** torch.arange(size)).T


@pytest.mark.parametrize("bits", range(2, 8))
def test_packing_is_tight_and_reversible(bits):
    for count in (1, 7, 8, 45):
        codes = torch.randint(2**bits, (3, count), dtype=torch.uint8)
        packed = pack(codes, bits)
        assert bits * count <= 8 * packed.shape[1] < bits * (count + 8)
        assert torch.equal(unpack(packed, bits, count), codes)


def test_compensation_is_optimal_brain_quantisation():
    weight, samples = torch.randn(33, 20).double(), correlated(200, 20).double()
    gram = samples.T @ samples
    compensation = AxisCompensation.of(gram, torch.ones(20))
    result = rounded(weight, 4, weight, [1], [compensation])
    steps, damped = torch.mul(*result.steps()), gram + 0.01 * gram.diag().diag()
    expected, order = weight.clone(), compensation.order.tolist()
    for count, column in enumerate(order):
        done, free = order[:count], order[count:]
        pull = (weight - expected)[:, done] @ damped[done][:, free]
        best = weight[:, free] + pull @ torch.linalg.inv(damped[free][:, free])
        expected[:, column] = (best[:, 0] / steps[:, column]).round().clamp(-8, 7) * steps[
            :, column
        ]
    torch.testing.assert_close(result(), expected)


@pytest.mark.parametrize("kind", ["dense", "ring", "convolution", "ring convolution"])
def test_bits_and_calibration_each_lower_the_error(kind):
    layer = {
        "dense": lambda: nn.Linear(40, 56, bias=False),
        "ring": lambda: TRLinear(40, 56, (1, 24), False, in_shape=(40,), out_shape=(56,)),
        "convolution": lambda: nn.Conv2d(40, 24, 2, bias=False),
        "ring convolution": lambda: TRConv2d(40, 24, 2, (3, 5, 4), bias=False),
    }[kind]()
    is_image = "convolution" in kind
    samples = correlated(4, 16, 6, 6, 40).movedim(-1, 2) if is_image else correlated(4, 300, 40)
    *seen, new = samples
    errors = [error(quantize(layer, b, calibration=seen)(new), layer(new)) for b in (3, 5, 8)]
    assert errors[0] > 2.5 * errors[1] > 10 * errors[2] > 0
    assert errors[0] < 0.7 * error(quantize(layer, 3)(new), layer(new))


@pytest.mark.parametrize("bits", range(3, 9))
def test_file_holds_no_more_than_the_bits(bits, tmp_path):
    layer, input = nn.Linear(384, 256, bias=False), torch.randn(2, 384)
    tiny = quantize(layer, bits)
    save(tiny, tmp_path / "layer")
    part = tiny.parametrizations.weight[0].parts[0]
    shares = part.integers(part.values).unique(return_counts=True)[1] / layer.weight.numel()
    entropy = -(shares * shares.log2()).sum()
    assert entropy <= bits
    assert 0 < 8 * (tmp_path / "layer").stat().st_size / layer.weight.numel() - entropy < 0.3
    assert torch.equal(load(copy.deepcopy(layer), tmp_path / "layer")(input), tiny(input))


@pytest.mark.parametrize("seed", range(18))
@torch.no_grad()
def test_packed_layers_compute_what_their_weights_say(seed):
    draw, conv1d = random.Random(seed), pytest.importorskip("transformers.pytorch_utils").Conv1D
    rows, columns, bits = draw.randint(9, 150), draw.randint(9, 150), 3 + seed % 6
    dtype = draw.choice([torch.float32, torch.float32, torch.float64, torch.bfloat16])
    for layer in (nn.Linear(columns, rows), conv1d(rows, columns), nn.Embedding(rows, columns)):
        layer.weight.mul_(10.0 ** draw.randint(-6, 6))
        tiny = quantize(layer.to(dtype), bits)
        plain = to_dense(tiny)
        assert error(plain.weight, layer.weight) < 2.2 / 2**bits + torch.finfo(dtype).eps
        for shape in [(), (1,), (2, 1), (5, 7), (300,)]:
            is_table = isinstance(layer, nn.Embedding)
            input = (
                torch.randint(rows, shape) if is_table else torch.randn(*shape, columns).to(dtype)
            )
            output = tiny(input)
            assert (output.dtype, output.shape) == (dtype, plain(input).shape)
            assert error(output, plain(input)) < (0.02 if dtype == torch.bfloat16 else 1e-5)


@pytest.mark.parametrize("samples", [1, 9])
def test_gradients_pass_through_packed_weights(samples):
    tiny, input = quantize(nn.Linear(40, 24), 4), torch.randn(samples, 40, requires_grad=True)
    tiny(input).square().sum().backward()
    output = F.linear(input, tiny.weight, tiny.bias).detach()
    torch.testing.assert_close(input.grad, 2 * output @ tiny.weight)
    torch.testing.assert_close(tiny.bias.grad, 2 * output.sum(0))


@pytest.mark.parametrize("build", [lambda: nn.Linear(40, 24), lambda: TRLinear(40, 24, 5)])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_what_is_kept_between_calls_follows_new_values(build, mode):
    first, second, input = quantize(build(), 4), quantize(build(), 4), torch.randn(1, 40)
    with mode():
        first(input)
        first.load_state_dict(second.state_dict())
        assert torch.equal(first(input), second(input))
    assert first.double()(input.double()).dtype == torch.float64


@pytest.mark.parametrize(("bits", "kind"), [(2, ValueError), (9, ValueError), (4.5, TypeError)])
def test_other_bits_are_refused(bits, kind):
    with pytest.raises(kind, match="bits"):
        quantize(nn.Linear(32, 32), bits)
