"""Compressing whole models."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import prune
from torch.utils.flop_counter import FlopCounterMode

from torchtr.nn import TRConv2d, TREmbedding, TRLinear, compress, load, parametrize, save

# These models are random, so they compress badly, and their batches are few.
pytestmark = pytest.mark.filterwarnings("ignore:too few calibration", "ignore:the compressed model")


def size(module):
    return sum(parameter.numel() for parameter in module.parameters())


@torch.no_grad()
def error(approximation, exact):
    return ((approximation - exact).norm() / exact.norm()).item()


@torch.no_grad()
def dense_twin(model, small):
    """The original architecture, holding the weights that the compressed model stands for."""
    twin = copy.deepcopy(model)
    for name, parameter in twin.named_parameters():
        path, _, attribute = name.rpartition(".")
        parameter.copy_(getattr(small.get_submodule(path), attribute))
    return twin


def assert_behaves_as_dense(model, small, call):
    twin = dense_twin(model, small)
    for training in (False, True):
        outputs = []
        for each in (small, twin):
            torch.manual_seed(1)
            with torch.set_grad_enabled(training):
                outputs.append(call(each.train(training)))
        torch.testing.assert_close(*outputs, rtol=1e-4, atol=1e-4)
    (outputs[0] * torch.randn_like(outputs[0])).sum().backward()
    cores = [p for name, p in small.named_parameters() if "cores" in name or "original" in name]
    assert cores
    assert all(core.grad is not None for core in cores)


def network():
    return nn.Sequential(
        nn.Conv2d(3, 12, 3, padding=1),
        nn.BatchNorm2d(12),
        nn.Conv2d(12, 16, 3),
        nn.Flatten(),
        nn.Linear(64, 48),
        nn.ReLU(),
        nn.Linear(48, 1),
    )


@pytest.mark.parametrize("compression", [1.1, 4, 15])
def test_total_budget_is_met_and_the_original_is_untouched(compression):
    model, input = network(), torch.randn(8, 3, 4, 4)
    before, generator = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    small, report = compress(model, compression, calibration=[input] if compression == 4 else None)
    assert torch.equal(torch.get_rng_state(), generator)
    assert 0.9 * size(model) / compression < size(small) <= size(model) / compression
    assert (report.parameters_before, report.parameters_after) == (size(model), size(small))
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    torch.testing.assert_close(small[1].state_dict(), model[1].state_dict())
    assert not {p.data_ptr() for p in small.parameters()} & {
        p.data_ptr() for p in model.parameters()
    }
    assert all(module.training for module in (*model.modules(), *small.modules()))
    assert_behaves_as_dense(model, small, lambda each: each(input))


@torch.no_grad()
def test_report_matches_measurements():
    model, input = network().eval(), torch.randn(64, 3, 4, 4)
    small, report = compress(model, 4, calibration=[input])
    assert "would not shrink" in report.skipped["6"]
    assert {layer.name for layer in report.layers} | set(report.skipped) == {"0", "2", "4", "6"}
    for layer in report.layers:
        index = int(layer.name)
        dense, ring, seen = model[index], small[index], model[:index](input)
        assert isinstance(ring, TRConv2d | TRLinear)
        assert layer.parameters_before == layer.multiply_adds_before == dense.weight.numel()
        assert layer.parameters_after == size(ring.cores)
        assert layer.error == pytest.approx(error(ring.weight, dense.weight), rel=1e-3)
        bias = dense(torch.zeros_like(seen))
        measured = error(ring(seen) - bias, dense(seen) - bias)
        assert layer.output_error == pytest.approx(measured, rel=1e-3)
        assert f"{layer.parameters_after:,}" in str(report)
    with FlopCounterMode(display=False) as counter:
        small[4](torch.zeros(10000, 64))
    assert report.layers[-1].multiply_adds_after == pytest.approx(
        counter.get_total_flops() / 20000, rel=0.01
    )


def test_budget_goes_where_it_buys_most():
    model = nn.Sequential(*(nn.Linear(48, 48, bias=False) for _ in range(3)))
    for layer in model[::2]:
        layer.weight.data = torch.randn(48, 2) @ torch.randn(2, 48)
    small, report = compress(model, 2.5)
    assert "stays dense" in report.skipped["1"]
    input = torch.randn(5, 48)
    assert error(small(input), model(input)) < 1e-4


class Branches(nn.Module):
    def __init__(self):
        super().__init__()
        self.loud, self.quiet, self.unused = (nn.Linear(37, 37) for _ in range(3))

    def forward(self, input):
        return {"sum": self.loud(input) + 0.01 * self.quiet(input)}


def test_calibration_favours_the_layers_that_move_the_output():
    small, report = compress(Branches(), 3, calibration=[{"input": torch.randn(200, 37)}])
    assert min(size(small.loud), size(small.unused)) > 4 * size(small.quiet)
    assert report.layers[-1].output_error is None


def test_include_and_exclude():
    model = nn.ModuleDict({name: Branches() for name in ("left", "right")})
    _, report = compress(model, 1.3, include=["left", "*.loud.weight"], exclude="*.quiet")
    assert [layer.name for layer in report.layers] == ["left.loud", "left.unused", "right.loud"]
    assert report.skipped == {
        "left.quiet": "is excluded by '*.quiet'",
        "right.quiet": "is excluded by '*.quiet'",
        "right.unused": "is not included",
    }


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.head = nn.Embedding(60, 24, padding_idx=0), nn.Linear(24, 60)
        self.head.weight = self.embed.weight
        nn.init.normal_(self.embed.weight, std=0.2)
        self.first = self.second = nn.Linear(24, 24)

    def forward(self, ids):
        return self.head(self.second(self.first(self.embed(ids)).tanh()))


def test_ties_and_shared_modules_survive_training():
    model, ids = Tied(), torch.arange(20)
    small, report = compress(model, 3, calibration=[ids])
    assert size(small) <= size(model) / 3
    assert (type(small.embed), type(small.head)) == (TREmbedding, TRLinear)
    assert small.first is small.second
    assert [layer.tied for layer in report.layers] == [("head",), ("second",)]
    assert_behaves_as_dense(model, small, lambda each: each(ids))
    torch.optim.SGD(small.parameters(), lr=0.01).step()
    for each in (small, copy.deepcopy(small).double()):
        assert torch.equal(each.embed.weight, each.head.weight)


def test_excluding_one_owner_spares_a_tied_weight():
    small, report = compress(Tied(), 1.1, exclude="head")
    assert small.embed.weight is small.head.weight
    assert "tied to head" in report.skipped["embed"]


class Doubling(nn.Linear):
    def forward(self, input):
        return super().forward(2 * input) + 1


class Awkward(nn.Module):
    def __init__(self):
        super().__init__()
        self.subclass, self.read, self.hooked = (
            Doubling(24, 24),
            nn.Linear(24, 24),
            nn.Linear(24, 24),
        )
        self.hooked.register_forward_hook(lambda module, args, output: -output)
        self.hooked.gain = 3
        self.unregistered = [self.hooked]
        self.bare = nn.Parameter(torch.randn(24, 24) / 5)
        self.recurrent = nn.LSTM(24, 12)

    def forward(self, input):
        hidden = F.linear(self.subclass(input), self.read.weight) @ self.bare
        if isinstance(self.hooked, nn.Linear):
            hidden = self.unregistered[0](hidden) * self.hooked.gain
        return self.recurrent(hidden)[0]


def test_modules_with_their_own_ways_keep_them():
    model, input = Awkward(), torch.randn(50, 24)
    small, report = compress(model, 5, calibration=[input])
    assert isinstance(small.subclass, Doubling)
    calibrated = {layer.name for layer in report.layers if layer.output_error is not None}
    assert calibrated == {"subclass", "read", "hooked"}
    assert_behaves_as_dense(model, small, lambda each: each(input))


@pytest.mark.filterwarnings("ignore:.*nested tensors")
def test_transformer_encoder_on_and_off_the_fast_path():
    layer = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True)
    model, input = nn.TransformerEncoder(layer, 1), torch.randn(4, 6, 16)
    small, report = compress(model, 3, calibration=[input])
    assert len(report.layers) == 4
    assert all(layer.output_error is not None for layer in report.layers)
    for mask in (None, torch.arange(6) >= torch.tensor([[6], [3], [5], [2]])):
        assert_behaves_as_dense(model, small, lambda each, m=mask: each(input, None, m))


def hugging_face(name):
    transformers = pytest.importorskip("transformers")
    if name == "bert":
        sizes = {"hidden_size": 16, "intermediate_size": 32, "max_position_embeddings": 16}
        config = transformers.BertConfig(
            vocab_size=53, num_hidden_layers=1, num_attention_heads=2, **sizes
        )
        return transformers.BertForMaskedLM(config)
    if name == "t5":
        sizes = {"d_model": 16, "d_kv": 8, "d_ff": 32, "num_layers": 1, "num_heads": 2}
        config = transformers.T5Config(vocab_size=53, decoder_start_token_id=0, **sizes)
        return transformers.T5ForConditionalGeneration(config)
    sizes = {"n_embd": 16, "n_layer": 1, "n_head": 2, "n_positions": 16}
    config = transformers.GPT2Config(vocab_size=53, bos_token_id=0, eos_token_id=0, **sizes)
    return transformers.GPT2LMHeadModel(config)


@pytest.mark.parametrize("name", ["bert", "t5", "gpt2"])
def test_hugging_face_models(name, tmp_path):
    model, ids = hugging_face(name), torch.randint(53, (4, 10))
    batch = {"input_ids": ids} | ({"decoder_input_ids": ids} if name == "t5" else {})
    calibrate = name != "t5"  # it has many more layers, of the same kinds
    small, report = compress(model, 2.5, calibration=[batch] if calibrate else None)
    assert size(small) <= size(model) / 2.5
    assert all((layer.output_error is not None) == calibrate for layer in report.layers)
    assert not any(layer.parametrized for layer in report.layers)
    assert_behaves_as_dense(model, small, lambda each: each(**batch).logits)

    save(small, tmp_path / "model.safetensors")
    restored = load(hugging_face(name), tmp_path / "model.safetensors")
    assert size(restored) == size(small)
    assert torch.equal(
        restored.get_input_embeddings().weight, restored.get_output_embeddings().weight
    )
    assert torch.equal(restored.eval()(**batch).logits, small.eval()(**batch).logits)


def test_what_cannot_be_compressed_is_listed():
    model = nn.ModuleDict(
        {
            "plain": nn.Linear(64, 64),
            "bounded": nn.Embedding(8, 8, max_norm=1),
            "normed": nn.utils.parametrizations.spectral_norm(nn.Linear(8, 8)),
            "broken": nn.Linear(8, 8),
            "ring": TRLinear(8, 8, 2),
        }
    )
    model.broken.weight.data[0, 0] = torch.inf
    _, report = compress(model, 2)
    words = ["already a ring", "max_norm", "another parametrization", "infinite"]
    assert all(word in reason for word, reason in zip(words, report.skipped.values(), strict=True))


class Masked(nn.Linear):
    def forward(self, input):
        self.constrain()
        return super().forward(input)

    def constrain(self):
        self.weight.data *= torch.ones_like(self.weight).tril()


class Clamping(nn.Module):
    def __init__(self):
        super().__init__()
        self.masked, self.clamped, self.free = Masked(8, 8), nn.Linear(8, 8), nn.Linear(8, 64)

    def forward(self, input):
        with torch.no_grad():
            self.clamped.weight.clamp_(min=0)
        return self.free(self.clamped(self.masked(input))).relu_()


def test_weights_that_are_rewritten_while_running_stay_dense():
    _, report = compress(nn.Sequential(Clamping()), 1.5)
    assert set(report.skipped) == {"0.masked", "0.clamped"}
    assert all("in place" in reason for reason in report.skipped.values())
    with pytest.raises(ValueError, match="in place"):
        parametrize(Masked(8, 8), "weight", 2)


def test_pruned_layer_keeps_its_mask():
    model = prune.random_unstructured(nn.Linear(24, 24), "weight", 0.5)
    small, _ = compress(model, 2)
    weight = (small(torch.eye(24)) - small.bias).T
    assert weight.any()
    assert not weight[model.weight_mask == 0].any()


def test_lone_layer_in_inference_mode_gives_a_trainable_one():
    model = nn.Linear(32, 32, dtype=torch.float64)
    with torch.inference_mode():
        small, _ = compress(model, 2)
    assert isinstance(small, TRLinear)
    small(torch.ones(32, dtype=torch.float64)).sum().backward()
    torch.optim.SGD(small.parameters(), lr=0.1).step()
    assert not torch.equal(small.bias, model.bias)


@pytest.mark.parametrize(
    ("model", "arguments", "kind", "message"),
    [
        (network(), {"compression": 100}, ValueError, "cannot be met.*at most"),
        (network(), {"compression": 4, "exclude": "4"}, ValueError, "4 is excluded"),
        (network(), {"compression": 0.5}, ValueError, "at least 1"),
        (network(), {"compression": float("nan")}, ValueError, "compression"),
        (network(), {"compression": 2, "include": "conv"}, ValueError, "matches nothing"),
        (network(), {"compression": 2, "exclude": nn.Linear}, TypeError, "exclude"),
        (network(), {"compression": 2, "calibration": 5}, TypeError, "calibration"),
        (network(), {"compression": 2, "calibration": [[1, 2]]}, ValueError, "without labels"),
        (network().state_dict(), {"compression": 2}, TypeError, "Module"),
        (nn.ReLU(), {"compression": 2}, ValueError, "no parameters"),
        (nn.LazyLinear(4), {"compression": 2}, ValueError, "not initialised"),
    ],
)
def test_bad_requests_are_refused(model, arguments, kind, message):
    with pytest.raises(kind, match=message):
        compress(model, **arguments)
