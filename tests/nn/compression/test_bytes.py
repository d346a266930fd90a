"""Compressing to a budget in bytes."""

import copy
import random
import re
from pathlib import Path

import pytest
import torch
from torch import nn

from torchtr.nn import TRConv2d, compress, load, quantize, save, to_dense
from torchtr.nn.rate_rounding import TrellisRounder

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


@pytest.mark.parametrize("channels", [48, 80])
def test_each_weight_gets_the_method_that_suits_it(channels):
    ring = TRConv2d(channels, channels, 3, 6).to_dense()
    low_rank, noise = nn.Linear(96, 96), nn.Linear(64, 64)
    low_rank.weight.data = torch.randn(96, 5) @ torch.randn(5, 96)
    small, report = compress(nn.ModuleList([ring, low_rank, noise]), max_bytes=15_000)
    assert [layer.method for layer in report.layers] == ["ring", "low rank", "rounding"]
    assert report.layers[0].error < 0.03 and report.layers[1].error < 0.05
    assert all(word in str(report) for word in ("low rank", "bits", f"{report.file_bytes:,}"))
    assert report.running_bytes == sum(each.nbytes for each in small.state_dict().values())
    assert f"running bytes: {report.bytes_before:,} -> {report.running_bytes:,}" in str(report)


@pytest.mark.parametrize("bits", [3, 5])
def test_it_is_as_good_as_rounding_where_nothing_else_helps(bits, tmp_path):
    model = nn.Sequential(nn.Linear(128, 200), nn.Tanh(), nn.Linear(200, 150))
    *seen, new = torch.randn(4, 600, 128)
    rounded = quantize(model, bits, calibration=seen)
    budget = saved_bytes(rounded, tmp_path) + 500  # the header's size is bounded in advance
    small, report = compress(model, max_bytes=budget, calibration=seen)
    assert {layer.method for layer in report.layers} == {"rounding"}
    assert error(small(new), model(new)) < 1.05 * error(rounded(new), model(new))


@pytest.mark.parametrize("bits", [1, 2, 4])
def test_normal_weights_come_close_to_shannons_bound(bits):
    layer = nn.Linear(400, 300, bias=False)
    layer.weight.data.normal_()
    small, report = compress(layer, max_bytes=bits * layer.weight.numel() / 8 + 1000)
    rate = 8 * report.file_bytes / layer.weight.numel()
    # Rounding each entry to the nearest level would lose up to a quarter of a bit.
    assert 2**-rate < error(small.weight, layer.weight) < 2 ** -(bits - 0.16)


def test_directions_that_the_inputs_rarely_take_cost_few_bits():
    layer, mixing = nn.Linear(200, 300, bias=False), torch.linalg.qr(torch.randn(200, 200)).Q
    layer.weight.data.normal_()
    spreads = 0.98 ** torch.arange(200.0)
    *seen, new = (torch.randn(4, 2000, 200) * spreads) @ mixing
    small, report = compress(layer, max_bytes=16_000, calibration=seen)
    # Reverse water-filling gives the least rate for the error that was reached.
    energies, waters = spreads.double() ** 2, torch.logspace(-6, 0, 2000).double().unsqueeze(1)
    errors = (torch.minimum(energies, waters).sum(1) / energies.sum()).sqrt()
    water = waters[(errors - error(small(new), layer(new))).abs().argmin()]
    least = (energies / water).log2().clamp(min=0).mean() / 2
    assert least < 8 * report.file_bytes / layer.weight.numel() < least + 0.45


def test_smooth_kernels_cost_few_bits():
    rough, smooth = (nn.Conv2d(40, 56, (3, 2), bias=False) for _ in range(2))
    rough.weight.data.normal_()
    smooth.weight.data = torch.randn(56, 40, 1, 1) + 0.1 * torch.randn(56, 40, 3, 2)
    errors = [
        error(to_dense(compress(each, max_bytes=5000)[0]).weight, each.weight)
        for each in (rough, smooth)
    ]
    assert errors[1] < 0.3 * errors[0]


@pytest.mark.parametrize("scale", [1e-20, 1, 1e15])
def test_outliers_and_dead_slices_are_kept(scale):
    layer = nn.Linear(90, 70, bias=False)
    weight = layer.weight.data
    weight[3], weight[:, 5], weight[7, 9], weight[20, 30] = 0, 0, 40, -25
    weight.mul_(scale)
    rounded = compress(layer, max_bytes=5000)[0].weight.double() / scale
    assert (rounded - weight.double() / scale).abs().max() < 0.5
    # Only the outliers' own columns get wider steps.
    assert error(rounded[:, 31:], weight[:, 31:].double() / scale) < 0.1


@pytest.mark.parametrize(("row", "column"), [(1, 1e6), (1e6, 1), (1e3, 1e3)])
def test_rows_and_columns_that_deserve_over_8_bits_get_all_that_they_can(row, column):
    # As in a language model's table, with its commonest words and its few huge activations.
    weight, of_rows, of_columns = torch.randn(400, 200), torch.ones(400), torch.ones(200)
    of_rows[:20], of_columns[:2], water = row, column, 0.02
    rounded = TrellisRounder(weight, [1], of_columns.diag(), of_rows)(water).stored(weight)()
    # No step can be finer than a peak of four deviations allows in 8 bits.
    least = (of_rows.outer(of_columns) * (4 / 116) ** 2 / 3).clamp(min=water).sum()
    assert of_rows @ (rounded - weight).square() @ of_columns < 2 * least


def test_only_the_norms_that_are_not_excluded_are_rounded():
    model = nn.Sequential(nn.Linear(99, 99), nn.BatchNorm1d(99), nn.BatchNorm1d(99)).eval()
    for norm in model[1:]:
        norm.running_mean.normal_()
    small, _ = compress(model, max_bytes=8000, exclude=iter(["2"]))
    assert 0 < error(small[1].running_mean, model[1].running_mean) < 1e-3
    assert torch.equal(small[2].running_mean, model[2].running_mean)


def test_ample_budget_changes_nothing():
    model, input = nn.Sequential(nn.Linear(30, 40), nn.Linear(40, 20)), torch.randn(2, 99, 30)
    small, report = compress(model, max_bytes=1e6, calibration=list(input))
    assert not report.layers
    torch.testing.assert_close(small(input), model(input))


@pytest.mark.parametrize(
    ("version", "outputs"),
    [(3, [-1.5984, 0.1546, 0.5519, -1.1128]), (4, [-0.7025, 0.1546, -0.6176, 1.0938])],
)
def test_each_version_stays_readable(version, outputs, tmp_path):
    with torch.device("meta"):
        model = Mixed().eval()
    save(load(model, FIXTURES / f"model_v{version}.safetensors"), tmp_path / "again")
    expected, ids = torch.tensor(outputs), torch.arange(20).view(4, 5)
    for each in (model, to_dense(model), load(Mixed().eval(), tmp_path / "again")):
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


@pytest.mark.parametrize("width", [8, 32])  # too few and enough for a scale for each row
def test_a_padding_row_and_other_rows_of_zeros_stay_zero(width):
    table = nn.Embedding(6400 // width, width, padding_idx=57)
    table.weight.data[::9] = 0
    small, _ = compress(table, max_bytes=5000)
    assert not small.weight[57].any() and not small.weight[::9].any()
    assert 0 < error(small.weight, table.weight) < 0.05


def test_a_budget_above_one_that_is_met_is_met_too():
    model = nn.ModuleList([nn.Linear(64, 96), nn.BatchNorm1d(384)])
    for name in ("weight", "bias", "running_mean", "running_var"):
        getattr(model[1], name).data.uniform_()
    # The weight has 6144 entries, and with exact norms nothing would be left for it.
    errors = [compress(model, max_bytes=size)[1].layers[0].error for size in (6100, 6200, 7800)]
    assert errors == sorted(errors, reverse=True)


def test_the_report_gives_the_file_of_a_wrapped_model(tmp_path):
    small, report = compress(nn.DataParallel(Mixed()), max_bytes=12_000)
    assert saved_bytes(small, tmp_path) == report.file_bytes <= 12_000


def test_a_mean_far_from_zero_is_not_rounded():
    model = nn.Sequential(nn.BatchNorm1d(99), nn.Linear(99, 99)).eval()
    model[0].running_mean.normal_(47.59, 0.05)
    model[0].running_var.fill_(0.05**2)
    assert torch.equal(compress(model, max_bytes=8000)[0][0].running_mean, model[0].running_mean)


def test_a_strided_vector_is_saved(tmp_path):
    model, other = nn.Linear(8, 8), nn.Linear(8, 8)
    for each in (model, other):
        each.register_buffer("vector", torch.randn(1, 4)[:, 0])
    save(model, tmp_path / "model")
    assert load(other, tmp_path / "model").vector == model.vector
