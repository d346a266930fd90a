"""Damage shows in the report and in a warning."""

import warnings

import pytest
import torch
from torch import nn

from torchtr.nn import compress, quantize


@pytest.mark.parametrize("shape", [(128, 32), (8, 16, 32), (1, 128, 32)])
@torch.no_grad()
def test_constants_in_the_scores_hide_nothing(shape):
    model = nn.Sequential(nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, 10))
    batches, errors = list(torch.randn(3, *shape)), []
    for offset in (-50, 50 * torch.randn(10), 0):
        model[2].bias[:] = offset
        with pytest.warns(UserWarning, match="output error is"):
            small, report = compress(model, 8, calibration=batches)
        errors.append(report.output_error)
    assert max(errors) < 1.02 * min(errors)
    same = small(batches[2]).argmax(-1) == model(batches[2]).argmax(-1)
    assert (report.top_answers_kept, report.top_answers) == (same.float().mean().item(), 128)
    assert f"the original's in {report.top_answers_kept:.0%} of 128 cases" in report.warnings[0]


def test_lost_answers_give_a_warning_though_the_error_is_small():
    model = nn.Linear(64, 40, bias=False)
    model.weight.data += torch.randn(64)  # all classes rise and fall together
    with pytest.warns(UserWarning, match="top answer"):
        _, report = compress(model, 4, calibration=list(torch.randn(2, 256, 64)))
    assert report.output_error < 0.1


def test_without_calibration_only_large_errors_give_a_warning():
    model = nn.Sequential(*(nn.Linear(48, 48) for _ in range(6)))
    for call in (lambda: compress(model, 4), lambda: quantize(model, 3)):
        with pytest.warns(UserWarning, match="outputs were not checked"):
            call()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        quantize(model, 6)
        compress(model, max_bytes=24_000)


class Recurrent(nn.GRU):
    def forward(self, input):
        return super().forward(input)[0]


@pytest.mark.filterwarnings("ignore:the compressed model")
def test_recurrent_model_is_distilled_under_the_new_precision_flags():
    before, torch.backends.cudnn.conv.fp32_precision = (
        torch.backends.cudnn.conv.fp32_precision,
        "ieee",
    )
    try:
        batches = list(torch.randn(2, 5, 16, 7))
        _, report = compress(Recurrent(7, 11), 1.5, calibration=batches, distill=2)
    finally:
        torch.backends.cudnn.conv.fp32_precision = before
    assert report.output_error_before_distillation is not None
    assert torch.backends.cudnn.enabled
