"""Training from scratch: `convert`, and the scale of a ring's cores."""

import copy
import itertools
import pickle
import warnings

import pytest
import torch
import torch.nn.functional as F
import transformers
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_digits
from torch import nn
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

import torchtr
from torchtr.nn import TRConv2d, TREmbedding, TRLinear, convert, parametrize, to_dense
from torchtr.nn.scales import without_scales

IDS = torch.tensor([[0, 5, 199, 7]])


class Mixed(nn.Module):
    """A tied table, attention and a convolution."""

    def __init__(self):
        super().__init__()
        self.table, self.head = nn.Embedding(200, 48, padding_idx=0), nn.Linear(48, 200)
        self.head.weight = self.table.weight
        self.attention = nn.MultiheadAttention(48, 2, batch_first=True)
        self.conv = nn.Conv1d(48, 48, 3, padding=1, groups=2)

    def forward(self, ids):
        x = self.conv(self.table(ids).mT).mT
        return self.head(self.attention(x, x, x)[0])


def size(module):
    return sum(parameter.numel() for parameter in module.parameters())


def spread(weight):
    return float(weight.detach().float().square().mean().sqrt())


def test_a_converted_model_is_small_and_tied_and_computes_as_its_dense_form():
    model = Mixed()
    before = copy.deepcopy(model.state_dict())
    small = convert(model, compression=5)
    assert size(model) / 5.5 < size(small) <= size(model) / 5
    assert all(a is b for a, b in zip(small.table.cores, small.head.cores, strict=True))
    assert_close(small.table.weight, small.head.weight)
    assert_close(small(IDS), to_dense(small)(IDS))
    assert to_dense(small).state_dict().keys() == before.keys()
    small(IDS).sum().backward()
    assert all(parameter.grad.any() for parameter in small.parameters())
    assert_close(model.state_dict(), before)
    assert not {*map(id, model.parameters())} & {*map(id, small.parameters())}
    for name, weight in to_dense(small).named_parameters():
        assert spread(weight) == pytest.approx(spread(before[name]), rel=0.02)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(12, 300), min_size=2, max_size=5), st.floats(1, 6), st.integers(1, 20))
def test_the_budget_is_kept_and_no_layer_grows(widths, compression, rank):
    layers = [nn.Linear(a, b, bias=False) for a, b in itertools.pairwise(widths)]
    model = nn.Sequential(*layers, nn.Conv2d(widths[0], widths[1], 3))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "every weight stays dense")
        by_size, by_rank = convert(model, compression), convert(model, rank=rank)
    assert size(by_size) <= size(model) / compression
    for dense, first, second in zip(model, by_size, by_rank, strict=True):
        assert max(size(first), size(second)) <= size(dense)
        assert max(getattr(second, "ranks", [0])) <= rank


@pytest.mark.parametrize(
    ("dense", "shape", "goal"),
    [
        (nn.Linear(768, 3072), (256, 768), {"rank": 32}),
        (nn.Linear(500, 700), (256, 500), {"compression": 2}),
        (nn.Conv2d(128, 128, 3, padding=1), (8, 128, 16, 16), {"compression": 2}),
    ],
)
def test_a_training_step_takes_no_more_arithmetic_than_the_dense_one(dense, shape, goal):
    def flops(layer):
        with FlopCounterMode(display=False) as counter:
            layer.to("meta")(torch.empty(shape, device="meta", requires_grad=True)).sum().backward()
        return counter.get_total_flops()

    ring = convert(dense, **goal)
    assert flops(ring) <= 1.08 * flops(copy.deepcopy(dense))


def test_a_rank_is_used_as_it_is_where_it_is_quick():
    small = convert(nn.Sequential(nn.Linear(784, 300), nn.Linear(300, 10)), rank=9)
    assert small[0].ranks == (9, 9, 9, 9) and type(small[1]) is nn.Linear


def test_patterns_options_and_special_starts_are_respected():
    layers = [nn.Linear(64, 64) for _ in range(4)]
    model = nn.Sequential(*layers, nn.LayerNorm((32, 64))).bfloat16().eval()
    nn.init.zeros_(model[0].weight)
    model[1].requires_grad_(False)
    small = convert(model, rank=3, include="[0124]", exclude="2")
    assert [isinstance(each, TRLinear) for each in small] == [True, False, False, False, False]
    assert torch.equal(small[4].weight, model[4].weight) and not small[0].training
    assert not small[0].weight.any() and not small[1].weight.requires_grad
    small[0](torch.ones(64, dtype=torch.bfloat16)).sum().backward()
    assert small[0].cores[0].grad.any()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (nn.Linear(64, 64), {}, "exactly one"),
        (nn.Linear(64, 64), {"compression": 2, "rank": 2}, "exactly one"),
        (nn.Linear(64, 64), {"compression": 0.5}, "at least 1"),
        (nn.Linear(64, 64), {"rank": 0}, "rank"),
        (nn.Linear(64, 64), {"rank": 2, "scale_for": "lion"}, "scale_for must be 'adam'"),
        (nn.Linear(64, 64), {"compression": 100}, "ask for at most 43.33"),
        (nn.Linear(64, 1), {"rank": 2}, "no weight that can become a ring; weight would not"),
        (nn.Linear(64, 64, device="meta"), {"rank": 2}, "real device"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        convert(model, **options)


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_a_converted_model_saves_and_loads(tmp_path, device):
    small = convert(Mixed(), 5)
    torchtr.nn.save(small, tmp_path / "model")
    with torch.device(device):
        empty = Mixed()
    with torch.no_grad():
        loaded = torchtr.nn.load(empty, tmp_path / "model")
    assert_close(loaded(IDS), small(IDS))
    assert all(parameter.requires_grad for parameter in loaded.parameters())
    again = convert(Mixed(), 5)
    again.load_state_dict(small.state_dict())
    assert_close(again(IDS), small(IDS))


def test_a_converted_hugging_face_model_saves_and_loads(tmp_path):
    config = transformers.GPT2Config(vocab_size=200, n_positions=8, n_embd=32, n_layer=1, n_head=2)
    small = convert(transformers.GPT2LMHeadModel(config), 3).eval()
    small.save_pretrained(tmp_path)
    loaded = torchtr.nn.from_pretrained(tmp_path)
    assert size(loaded) == size(small)
    assert_close(loaded(IDS).logits, small(IDS).logits)


@pytest.mark.parametrize("calibration", [None, [torch.arange(200).view(4, 50)] * 2])
def test_a_converted_model_can_be_quantised(calibration):
    small = convert(Mixed(), 5)
    expected = small(IDS)
    assert_close(without_scales(small)(IDS), expected)
    rounded = torchtr.nn.quantize(small, calibration=calibration)
    assert (rounded(IDS) - expected).norm() < 0.05 * expected.norm()


@pytest.mark.parametrize(
    ("build", "input"),
    [
        (lambda **options: TRLinear(60, 40, (2, 3, 4, 2), **options), torch.ones(3, 60)),
        (lambda **options: TRLinear(14, 12, (1, 2), **options), torch.ones(3, 14)),
        (lambda **options: TRConv2d(8, 12, 3, 2, **options), torch.ones(1, 8, 4, 4)),
        (lambda **options: TREmbedding(200, 20, 3, **options), IDS),
    ],
)
def test_a_scale_changes_the_parameters_and_not_the_layer(build, input):
    torch.manual_seed(0)
    plain = build()
    torch.manual_seed(0)
    scaled = build(scale_for="adam")
    assert scaled.core_scale != 1 and "core_scale" not in plain.state_dict()
    assert_close(scaled.ring.cores, plain.ring.cores)
    assert_close(scaled(input), plain(input))
    with torch.no_grad():
        assert_close(pickle.loads(pickle.dumps(scaled))(input), plain(input))
    assert copy.deepcopy(scaled).bfloat16().core_scale.float() == scaled.core_scale
    for one, other in ((plain, scaled), (scaled, plain)):
        with pytest.raises(RuntimeError, match="core_scale"):
            copy.deepcopy(one).load_state_dict(other.state_dict())

    empty = build(scale_for="adam", device="meta").to_empty(device="cpu")
    torch.manual_seed(0)
    empty.reset_parameters()
    assert_close(empty.state_dict(), scaled.state_dict())


def loss_after_training(model, optimiser):
    digits = load_digits()
    images = F.interpolate(torch.tensor(digits.images[:256, None]).float() / 16, 24).flatten(1)
    for _ in range(50):
        optimiser.zero_grad()
        (loss := F.cross_entropy(model(images), torch.tensor(digits.target[:256]))).backward()
        optimiser.step()
    return loss.item()


def perceptron():
    return nn.Sequential(nn.Linear(576, 200), nn.ReLU(), nn.Linear(200, 10))


def test_adams_usual_rate_trains_a_converted_model():
    small = convert(perceptron(), 15)
    unscaled, scaled = (
        loss_after_training(model, torch.optim.Adam(model.parameters(), 1e-3))
        for model in (without_scales(small), small)
    )
    assert scaled < min(0.3, unscaled / 3)


@pytest.mark.parametrize("rate", [0.03, 0.1])
def test_sgds_usual_rates_train_a_converted_model(rate):
    small = convert(perceptron(), 15, scale_for="sgd")
    assert loss_after_training(small, torch.optim.SGD(small.parameters(), rate, 0.9)) < 0.3


@pytest.mark.parametrize(
    "build",
    [
        lambda: TRLinear(100, 10, 16),
        lambda: TRConv2d(3, 8, 3, 8),
        lambda: TREmbedding(10, 10, 4),
        lambda: TRLinear.from_dense(nn.Linear(6, 6), 3),
        lambda: parametrize(nn.Linear(6, 6), rank=3),
    ],
)
def test_a_ring_that_is_larger_than_its_weight_warns(build):
    with pytest.warns(UserWarning, match="more than the .* of a dense weight") as caught:
        build()
    assert caught[0].filename == __file__


@pytest.mark.parametrize("scale_for", [None, "adam"])
def test_parametrize_keeps_the_spread_of_an_untrained_weight(scale_for):
    dense = nn.LSTM(64, 64)
    module = parametrize(copy.deepcopy(dense), "weight_hh_l0", 2, scale_for=scale_for)
    assert spread(module.weight_hh_l0) == pytest.approx(spread(dense.weight_hh_l0), rel=1e-3)
    assert any("core_scale" in name for name in module.state_dict()) == bool(scale_for)
    module.weight_hh_l0 = ones = torch.ones(256, 64)
    assert_close(module.weight_hh_l0, ones, rtol=0, atol=0.01)


def test_parametrize_gives_the_closest_ring_to_a_trained_weight():
    dense = nn.Linear(64, 64)
    dense.weight.data += 0.03 * torch.randn(64, 1) * torch.randn(64)
    fitted = parametrize(copy.deepcopy(dense), rank=2).weight
    assert_close(fitted, TRLinear.from_dense(dense, 2).weight)


def test_frozen_weights_and_rings_are_left_as_they_are():
    table = nn.Embedding.from_pretrained(torch.randn(300, 64))
    ring = torchtr.nn.Ring(torchtr.TensorRing.random((60, 70, 80), 8, seed=0))
    model = convert(nn.ModuleList([table, ring, nn.Linear(256, 256)]), rank=2)
    assert torch.equal(model[0].weight, table.weight) and hasattr(model[2], "cores")
    assert all(map(torch.equal, model[1].cores, ring.cores))


def test_keep_spread_overrules_the_guess():
    noise, trained = nn.Linear(64, 64), nn.Linear(64, 64)
    trained.weight.data += 0.03 * torch.randn(64, 1) * torch.randn(64)
    closest = TRLinear.from_dense(noise, 2).weight
    assert_close(parametrize(copy.deepcopy(noise), rank=2, keep_spread=False).weight, closest)
    assert_close(parametrize(noise.requires_grad_(False), rank=2).weight, closest)
    stretched = parametrize(copy.deepcopy(trained), compression=8, keep_spread=True).weight
    assert spread(stretched) == pytest.approx(spread(trained.weight), rel=1e-3)
    with pytest.raises(ValueError, match="beyond max_error"):
        parametrize(trained, max_error=0.5, keep_spread=True)


@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (lambda: TRLinear(1024, 1024, 16, scale_for="adam"), (128, 1024)),
        (lambda: torchtr.nn.TRConv2d(16, 16, 3, 3, scale_for="adam"), (2, 16, 8, 8)),
        (lambda: parametrize(nn.Linear(32, 32), rank=2, scale_for="adam"), (4, 32)),
    ],
)
def test_an_edit_of_the_scale_alone_reaches_a_cached_layer(build, shape):
    layer, input = build().eval(), torch.randn(shape)
    [scale] = [each for name, each in layer.named_buffers() if name.endswith("core_scale")]
    with torch.no_grad():
        before = layer(input)
        scale.data.mul_(1.25)
        after = layer(input)
    assert not torch.allclose(after, before)
    assert_close(after, layer(input), rtol=1e-4, atol=1e-4)


def test_a_ring_module_starts_from_a_fit():
    data = torch.randn(2, 5, 6, 7)
    fit = torchtr.decompose(data[0], 2)
    assert_close(torchtr.nn.Ring(fit).ring.full(), fit.ring.full())
    with pytest.raises(TypeError, match="one member"):
        torchtr.nn.Ring(torchtr.decompose_batch(data, 2))
