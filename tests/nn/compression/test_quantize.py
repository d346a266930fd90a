"""Models in 8 bits, and plain copies of compressed ones."""

import copy
import pickle
from pathlib import Path

import pytest
import torch
from torch import nn

from torchtr.nn import TRConv2d, TRLinear, compress, load, quantize, save, search, to_dense

pytestmark = pytest.mark.filterwarnings("ignore:the compressed model")

VERSION_2 = Path(__file__).parents[1] / "fixtures" / "model_v2.safetensors"
IDS = torch.arange(20).view(4, 5)


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed = nn.Embedding(40, 32, padding_idx=1)
        self.conv, self.recurrent = nn.Conv1d(32, 16, 3), nn.GRU(16, 32)
        self.first, self.second = nn.Linear(32, 32), nn.Linear(32, 32)
        self.head, self.other_head = nn.Linear(32, 20), nn.Linear(32, 20)
        self.second.weight, self.other_head.weight = self.first.weight, self.head.weight
        self.register_buffer("gain", torch.linspace(1, 2, 20), persistent=False)

    def forward(self, ids):
        hidden = self.recurrent(self.conv(self.embed(ids).mT).mT)[0]
        hidden = self.second(self.first(hidden).tanh())
        return self.gain * (self.head(hidden) + self.other_head(hidden))


@pytest.fixture(scope="module")
def compressed():
    torch.manual_seed(0)
    return compress(Model().eval(), 3, exclude="head")


def size(module):
    return sum(tensor.nbytes for tensor in (*module.parameters(), *module.buffers()))


@torch.no_grad()
def error(approximation, exact):
    return ((approximation.float() - exact).norm() / exact.norm()).item()


def test_copy_is_close_and_has_the_bytes_of_the_report(compressed):
    small, report = compressed
    before = copy.deepcopy(small.state_dict())
    tiny = quantize(small)
    torch.testing.assert_close(small.state_dict(), before, rtol=0, atol=0)
    assert 0 < error(tiny(IDS), small(IDS)) < 0.02
    assert all(parameter.ndim == 1 for parameter in tiny.parameters())
    assert (size(Model()), size(small), size(tiny)) == (
        report.bytes_before,
        report.bytes_after,
        report.bytes_quantized,
    )
    assert size(tiny) < 0.5 * size(small)
    assert f"{size(tiny):,} after quantize" in str(report)
    assert not any(module.training for module in tiny.modules())
    for same in (quantize(tiny), copy.deepcopy(tiny)):
        assert torch.equal(same(IDS), tiny(IDS))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_each_row_and_column_keeps_its_own_precision(dtype):
    layer = nn.Linear(64, 48, dtype=dtype)
    with torch.no_grad():
        layer.weight.mul_(torch.logspace(0, -1.5, 64)).mul_(torch.logspace(2, 0, 48).unsqueeze(1))
        layer.weight[0] = 0
    rounded, exact = quantize(layer).weight, layer.weight.float()
    assert rounded.dtype == dtype
    assert not rounded[0].any()
    assert error(rounded[-1], exact[-1]) < 0.02
    assert error(rounded[:, -1], exact[:, -1]) < 0.02


def test_fitted_cores_do_not_magnify_rounding(monkeypatch):
    dense, mixing = nn.Conv2d(16, 24, 2), torch.randn(16, 16) * 0.7 ** torch.arange(16)
    input = (torch.randn(64, 6, 6, 16) @ mixing.T).relu().movedim(-1, 1)
    errors = []
    for share in (search._RIDGE_SHARE, 0.0):
        monkeypatch.setattr(search, "_RIDGE_SHARE", share)
        ring = TRConv2d.from_dense(dense, compression=1.5, calibration=[input], in_shape=(4, 4))
        errors.append(error(quantize(ring)(input), ring(input)))
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_saves_and_loads_in_8_bits(compressed, device, tmp_path):
    tiny = quantize(compressed[0])
    save(tiny, tmp_path / "model")
    with torch.device(device):
        fresh = Model().eval()
    load(fresh, tmp_path / "model")
    assert torch.equal(fresh(IDS), tiny(IDS))
    assert size(fresh) == size(tiny)


def test_version_2_stays_readable():
    with torch.device("meta"):
        model = Model().eval()
    expected = torch.tensor([0.04763, 0.02436, 0.00679, 0.09244])
    torch.testing.assert_close(load(model, VERSION_2)(IDS)[0, 0, :4], expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("rounded", [False, True])
def test_to_dense_gives_the_plain_architecture_with_its_ties(compressed, rounded):
    small = quantize(compressed[0]) if rounded else compressed[0]
    expected, dense = small(IDS), to_dense(small)
    torch.testing.assert_close(dense(IDS), expected)
    assert list(map(type, dense.modules())) == list(map(type, Model().modules()))
    assert list(dense.state_dict()) == list(Model().state_dict())
    assert dense.first.weight is dense.second.weight
    assert dense.head.weight is dense.other_head.weight
    assert all(parameter.requires_grad for parameter in dense.parameters())
    assert b"torchtr" not in pickle.dumps([*dense.children()])
    with torch.no_grad():
        for parameter in dense.parameters():
            parameter.zero_()
    assert not dense(IDS).any()
    assert torch.equal(small(IDS), expected)


class Doubled(TRLinear):
    def forward(self, input):
        return 2 * super().forward(input)


def with_nan():
    layer = TRLinear(20, 20, 2)
    layer.cores[0].data[0] = torch.nan
    return layer


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: quantize(nn.Linear(32, 32).state_dict()), TypeError, "Module"),
        (lambda: quantize(nn.Linear(32, 32, device="meta")), ValueError, "no values"),
        (lambda: quantize(with_nan()), ValueError, "NaN"),
        (lambda: compress(quantize(nn.Linear(32, 32)), 2), ValueError, "to_dense"),
        (lambda: quantize(TRLinear(20, 20, 2)).reset_parameters(), RuntimeError, "to_dense"),
        (
            lambda: setattr(quantize(nn.Linear(32, 32)), "weight", torch.eye(32)),
            AttributeError,
            "to_dense",
        ),
        (lambda: to_dense(Doubled(20, 20, 2)), TypeError, "forward of its own"),
    ],
)
def test_bad_requests_are_refused(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
