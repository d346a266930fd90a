"""What a model holds between calls, and for its backward pass."""

import copy
import gc
import pickle
from collections import OrderedDict

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from torchtr.nn import (
    TRConv2d,
    TREmbedding,
    TRLinear,
    compress,
    parametrize,
    quantize,
    set_caching,
    to_dense,
)

pytestmark = pytest.mark.filterwarnings("ignore:the compressed model")


class Attention(nn.MultiheadAttention):
    def forward(self, input):
        return super().forward(input, input, input)[0]


class Recurrent(nn.GRU):
    def forward(self, input):
        return super().forward(input)[0]


def floats(*shape):
    return lambda batch: torch.randn(batch, *shape)


LAYERS = {
    "ring": (lambda: TRLinear(192, 768, 14), floats(192)),
    "rounded ring": (lambda: quantize(TRLinear(192, 256, 6)), floats(192)),
    "ring convolution": (lambda: TRConv2d(64, 96, 3, 5), floats(64, 4, 4)),
    "ring table": (lambda: quantize(TREmbedding(999, 64, 4)), lambda n: torch.randint(999, (n,))),
    "parametrized": (lambda: parametrize(Recurrent(8, 64), "weight_hh_l0", 2), floats(1, 8)),
    "linear": (lambda: quantize(nn.Linear(200, 130), 5), floats(200)),
    "convolution": (lambda: quantize(nn.Conv2d(48, 40, 3), 4), floats(48, 4, 4)),
    "transposed": (lambda: quantize(nn.ConvTranspose1d(64, 48, 3), 4), floats(64, 2)),
    "attention": (lambda: quantize(Attention(96, 2), 4), floats(1, 96)),
    "recurrent": (lambda: quantize(Recurrent(64, 64), 4), floats(1, 64)),
    "cell": (lambda: quantize(nn.GRUCell(128, 96), 4), floats(128)),
}


def reachable_bytes(module):
    """Of all the tensors and arrays that can be reached from it, but not through a class."""
    sizes, seen, pending = {}, set(), [module]
    while pending:
        item = pending.pop()
        if (
            id(item) in seen
            or isinstance(item, type)
            or type(item).__name__ in ("function", "module")
        ):
            continue
        seen.add(id(item))
        if isinstance(item, torch.Tensor):
            sizes[item.untyped_storage().data_ptr()] = item.untyped_storage().nbytes()
        elif type(item).__name__ == "ndarray":
            sizes[id(item)] = item.nbytes
        else:
            pending += gc.get_referents(item)
    return sum(sizes.values())


def stored_bytes(module):
    return sum(tensor.nbytes for tensor in (*module.parameters(), *module.buffers()))


@pytest.mark.parametrize("name", LAYERS)
@torch.no_grad()
def test_a_layer_keeps_no_more_than_its_dense_weight_or_nothing(name):
    build, draw = LAYERS[name]
    layer = build().eval()
    dense, inputs = to_dense(layer), [draw(batch) for batch in (300, 1, 9, 1)]
    weights = sum(each.nbytes for each in dense.parameters() if each.ndim > 1)
    for caching in (None, True, False, True):
        model = copy.deepcopy(set_caching(layer, caching))
        for input in inputs:
            torch.testing.assert_close(model(input), dense(input), rtol=1e-4, atol=1e-4)
            kept = reachable_bytes(model) - stored_bytes(model)
            assert kept <= (0 if caching is False else weights)
        assert kept > 0 or not caching
    assert reachable_bytes(set_caching(model, False)) == stored_bytes(model)
    for other in (copy.deepcopy(model), model.double()):
        assert reachable_bytes(other) == stored_bytes(other)


@torch.no_grad()
def test_a_rounded_convolution_stays_small_by_default():
    small, report = compress(nn.Conv2d(48, 40, 3), max_bytes=5000)
    small(torch.randn(48, 5, 5))
    assert reachable_bytes(small) == report.running_bytes < 0.3 * report.bytes_before


def test_the_switch_is_checked_and_pickled():
    layer = set_caching(TRLinear(192, 256, 6), False)
    with torch.no_grad():
        (other := pickle.loads(pickle.dumps(layer)))(torch.randn(64, 192))
    assert reachable_bytes(other) == stored_bytes(other)
    with pytest.raises(TypeError, match="enabled"):
        set_caching(layer, "no")


@pytest.mark.parametrize("name", LAYERS)
def test_nothing_is_stale_after_a_fused_step(name):
    build, draw = LAYERS[name]
    layer, inputs = set_caching(build().eval().requires_grad_(), True), [draw(1), draw(200)]
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.01, fused=True)
    for input in inputs:
        with torch.no_grad():
            layer(input)
        layer(input).square().sum().backward()
        optimiser.step()
        with torch.no_grad():
            torch.testing.assert_close(layer(input), to_dense(layer)(input), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("name", ["linear", "convolution", "transposed", "attention", "cell"])
def test_backward_pass_keeps_no_frozen_weight(name, autocast):
    build, draw = LAYERS[name]
    layer, input, kept = build(), draw(2).requires_grad_(), []
    dense = to_dense(layer)
    hooks = torch.autograd.graph.saved_tensors_hooks(
        lambda t: kept.append(t.nbytes) or t, lambda t: t
    )
    with torch.autocast("cpu", enabled=autocast):
        expected = dense(input)
        with hooks:
            output = layer(input)
    assert sum(kept) < 0.15 * stored_bytes(dense)
    assert reachable_bytes(layer) == stored_bytes(layer)
    biases = [[p for n, p in each.named_parameters() if "bias" in n] for each in (layer, dense)]
    gradients = [
        torch.autograd.grad(each.float().square().sum(), [input, *own])
        for each, own in zip((output, expected), biases, strict=True)
    ]
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("kind", [nn.RNN, nn.GRU, nn.LSTM])
def test_a_recurrent_layer_without_a_cache_trains_around_its_codes(kind):
    layer, kept = set_caching(quantize(kind(256, 192), 4), False), []
    dense, input = to_dense(layer), torch.randn(2, 1, 256, requires_grad=True)
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: kept.append(t.nbytes) or t, lambda t: t
    ):
        output = layer(input)[0]
    assert sum(kept) < 0.15 * stored_bytes(dense)
    assert reachable_bytes(layer) == stored_bytes(layer)
    gradients = [torch.autograd.grad(each.sum(), input) for each in (output, dense(input)[0])]
    torch.testing.assert_close(*gradients)


def test_frozen_layers_keep_the_rest_of_autograd():
    layer, input = quantize(Attention(16, 2).double(), 4), torch.randn(3, 1, 16).double()
    assert torch.autograd.gradgradcheck(layer, input.requires_grad_(), fast_mode=True)
    (expected,) = torch.autograd.grad(layer(input).sum(), input)
    output = checkpoint(layer, input, use_reentrant=False)
    torch.testing.assert_close(torch.autograd.grad(output.sum(), input)[0], expected)
    torch.testing.assert_close(torch.func.grad(lambda x: layer(x).sum())(input), expected)

    hidden = torch.randn(8, 5, 5, requires_grad=True) * 2
    output = quantize(nn.Conv2d(8, 8, 3))(hidden)
    hidden.add_(1)
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        output.sum().backward()


def test_rounded_layers_compile_to_one_graph():
    model = quantize(nn.Sequential(nn.Conv1d(16, 20, 2), nn.Linear(18, 30)), 5)
    input = torch.randn(2, 16, 19, requires_grad=True)
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(input), model(input))


@pytest.mark.parametrize("change", [lambda model: compress(model, 2)[0], quantize])
def test_lora_trains_on_attention(change):
    peft = pytest.importorskip("peft")
    small = change(nn.TransformerEncoderLayer(32, 4, 48, 0, batch_first=True))
    config = peft.LoraConfig(r=2, target_modules=["self_attn"], init_lora_weights=False)
    input, results = torch.randn(2, 5, 32), []
    for model in (to_dense(small), small):
        torch.manual_seed(0)
        tuned = peft.get_peft_model(model, config)
        (output := tuned(input))[..., 0].sum().backward()
        results.append([output, *(each.grad for each in tuned.parameters() if each.requires_grad)])
    assert len(results[0]) == 5
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["ring", "rounded ring", "ring convolution", "convolution"])
def test_lora_trains_on_other_layers(name):
    peft = pytest.importorskip("peft")
    build, draw = LAYERS[name]
    small, input, results = nn.Sequential(OrderedDict(layer=build())), draw(2), []
    config = peft.LoraConfig(r=2, target_modules=["layer"], init_lora_weights=False)
    for model in (to_dense(small), small):
        torch.manual_seed(0)
        tuned = peft.get_peft_model(model, config)
        (output := tuned(input)).square().mean().backward()
        results.append([output, *(each.grad for each in tuned.parameters() if each.requires_grad)])
    assert len(results[1]) == 3
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)
