"""The Gaussian field, against a dense reference."""

import math

import pytest
import torch
from completion.parts import generator, observed
from reference import chance, randn
from torch.testing import assert_close

from torchtr.completion.field import FieldSpectrum, GaussianField


@pytest.mark.parametrize("has_wide_gaps", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_field_is_the_conditional_mean_under_its_spectrum(dtype, has_wide_gaps):
    values = randn(9, 3, 11, dtype=dtype).cumsum(1)
    values = values.cumsum(0) + values.cumsum(2)
    seen = chance(values.shape, 0.7)
    field = GaussianField(observed(values, seen), {0: None, 2: None}, 1, has_wide_gaps, generator())
    spectrum, known = field._spectrum, field._spectrum.pad(seen.movedim(1, 0)).flatten()
    units = torch.eye(len(known), dtype=dtype).view(-1, 3, *spectrum.lengths)
    precision = spectrum.synthesised(spectrum.analysed(units) / spectrum.variances, dual=True)
    covariance = precision.flatten(1).T.inverse()
    centred = spectrum.pad(values.movedim(1, 0) - field._means).flatten()[known]
    mean = covariance[:, known] @ torch.linalg.solve(covariance[known][:, known], centred)
    mean = (mean.view(3, *spectrum.lengths)[:, :9, :11] + field._means).movedim(0, 1)
    assert_close(field.values[seen], values[seen])
    assert (field.values - mean).norm() < 0.1 * (mean - values).norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_a_spectrum_that_is_learnt_on_a_part_serves_the_whole(dtype):
    def slanted(spectrum):
        rows, columns = (torch.fft.fftfreq(n) * 2 * math.pi for n in spectrum.lengths)
        variances = (rows[:, None] + 2 * columns).cos().exp()
        return variances[None, :, : spectrum.variances.shape[-1]]

    part = FieldSpectrum(torch.empty(1, 60, 78, dtype=dtype), [None, None], {})
    part.variances = slanted(part)
    whole = part.resized(torch.empty(1, 131, 200, dtype=dtype))
    assert_close(whole.variances, slanted(whole), rtol=0.01, atol=0)
