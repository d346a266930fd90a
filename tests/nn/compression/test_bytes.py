"""Compressing to a budget in bytes."""

import copy
import random
import re
from pathlib import Path

import pytest
import torch
from torch import nn

from torchtr.nn import TRConv2d, compress, load, quantize, save, to_dense

pytestmark = pytest.mark.filterwarnings("ignore:too few calibration", "ignore:the compressed model")

FIXTURES = Path(__file__).parents[1] / "fixtures"


@torch.no_grad()
def error(approximation, exact):
    return ((approximation - exact).norm() / exact.norm()).item()


def saved_bytes(model, folder):
    save(model, folder / "model")
    return (folder / "model").stat().st_size


class Mixed(nn.Module):
    def __init__(self, words=70, width=40, channels=24):
        super().__init__()
        self.embed, self.conv = nn.Embedding(words, width, 1), nn.Conv1d(width, channels, 3)
        self.norm, self.recurrent = nn.BatchNorm1d(channels), nn.GRU(channels, width)
        self.head = nn.Linear(width, words)
        self.head.weight = self.embed.weight

    def forward(self, ids):
        return self.head(self.recurrent(self.norm(self.conv(self.embed(ids).mT)).mT)[0])


@pytest.mark.parametrize("seed", range(6))
def test_file_meets_the_budget(seed, tmp_path):
    draw = random.Random(seed)
    dtype = draw.choice([torch.float32, torch.float64, torch.bfloat16])
    model = Mixed(*(draw.randint(20, 70) for _ in range(3))).to(dtype).eval()
    batches = list(torch.randint(20, (2, 16, 20)))
    with pytest.raises(ValueError, match="cannot be met") as refusal:
        compress(model, max_bytes=100)
    least = int(re.search(r"at least ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    budget = least + [0, 0.05, 0.2][seed % 3] * saved_bytes(model, tmp_path)
    small, report = compress(model, max_bytes=budget, calibration=batches if seed % 2 else None)
    assert 0.75 * budget < saved_bytes(small, tmp_path) == report.file_bytes <= budget
    restored = load(copy.deepcopy(model), tmp_path / "model")
    assert torch.equal(restored(batches[0]), small(batches[0]))
    assert torch.equal(restored.head.weight, restored.embed.weight)


def test_each_weight_gets_the_method_that_suits_it():
    ring, low_rank, noise = TRConv2d(48, 48, 3, 6).to_dense(), nn.Linear(96, 96), nn.Linear(64, 64)
    low_rank.weight.data = torch.randn(96, 5) @ torch.randn(5, 96)
    _, report = compress(nn.ModuleList([ring, low_rank, noise]), max_bytes=15_000)
    assert [layer.method for layer in report.layers] == ["ring", "low rank", "rounding"]
    assert report.layers[0].error < 0.2 and report.layers[1].error < 0.05
    assert all(word in str(report) for word in ("low rank", "bits", f"{report.file_bytes:,}"))


@pytest.mark.parametrize("bits", [3, 5])
def test_it_is_as_good_as_rounding_where_nothing_else_helps(bits, tmp_path):
    model = nn.Sequential(nn.Linear(128, 200), nn.Tanh(), nn.Linear(200, 150))
    *seen, new = torch.randn(4, 600, 128)
    rounded = quantize(model, bits, calibration=seen)
    budget = saved_bytes(rounded, tmp_path) + 500  # the header's size is bounded in advance
    small, report = compress(model, max_bytes=budget, calibration=seen)
    assert {layer.method for layer in report.layers} == {"rounding"}
    assert error(small(new), model(new)) < 1.05 * error(rounded(new), model(new))


def test_ample_budget_changes_nothing():
    model, input = nn.Sequential(nn.Linear(30, 40), nn.Linear(40, 20)), torch.randn(2, 99, 30)
    small, report = compress(model, max_bytes=1e6, calibration=list(input))
    assert not report.layers
    torch.testing.assert_close(small(input), model(input))


def test_version_3_stays_readable():
    with torch.device("meta"):
        model = Mixed().eval()
    load(model, FIXTURES / "model_v3.safetensors")
    expected, ids = torch.tensor([-1.5984, 0.1546, 0.5519, -1.1128]), torch.arange(20).view(4, 5)
    for each in (model, to_dense(model)):
        torch.testing.assert_close(each(ids)[3, 2, :4], expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({}, ValueError, "exactly one"),
        ({"compression": 2, "max_bytes": 9000}, ValueError, "exactly one"),
        ({"max_bytes": -1}, ValueError, "max_bytes"),
        ({"max_bytes": float("inf")}, ValueError, "max_bytes"),
        ({"max_bytes": "3 MB"}, TypeError, "max_bytes"),
        ({"max_bytes": 9000, "distill": True}, ValueError, "then quantize"),
        ({"max_bytes": 9000, "exclude": "conv"}, ValueError, "conv is excluded"),
    ],
)
def test_bad_requests_are_refused(arguments, kind, message):
    with pytest.raises(kind, match=message):
        compress(Mixed(), **arguments)


def test_a_head_with_few_samples_makes_up_for_inputs_that_have_shrunk():
    model = nn.Sequential(nn.Linear(64, 200, bias=False), nn.ReLU(), nn.Linear(200, 4, bias=False))
    model[2].weight.data.abs_()
    *seen, new = torch.randn(4, 40, 64)
    small, _ = compress(model, 5, calibration=seen)
    plain = model[2](small[:2](new))
    wanted = model(new).mean(0)
    assert error(small(new).mean(0), wanted) < 0.95 * error(plain.mean(0), wanted)
