"""The three efforts, and the predictions that spare them a search."""

import numpy as np
import pytest
import torch
from fields import DTYPES, SMOOTH, drawn, errors, reread
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import planted

from torchtr import encode
from torchtr.encoding import candidates

EFFORTS = "fast", "balanced", "best"


@pytest.fixture
def fits(monkeypatch):
    """The rings that are fitted."""
    calls, decompose = [], candidates.decompose
    monkeypatch.setattr(
        candidates, "decompose", lambda *a, **k: calls.append(k) or decompose(*a, **k)
    )
    return calls


@pytest.mark.parametrize("bound", ["max_error", "max_abs_error"])
@settings(max_examples=10)
@given(st.integers(0, 2**32), st.sampled_from(DTYPES))
def test_every_effort_keeps_the_bound_and_a_higher_one_is_no_larger(bound, seed, dtype):
    data, observed, rng = drawn(seed, dtype)
    limit = 10 ** rng.uniform(-2.5, -0.5)
    limit *= float(np.abs(data).max()) if bound == "max_abs_error" else 1
    files = [encode(data, mask=observed, effort=it, seed=0, **{bound: limit}) for it in EFFORTS]
    for small in files:
        assert errors(data[observed], reread(small)[observed])[bound == "max_abs_error"] <= limit
    fast, balanced, best = (small.nbytes for small in files)
    assert balanced <= 1.01 * fast and best <= 1.01 * balanced


def test_a_higher_effort_gains_on_a_smooth_field():
    noisy = SMOOTH + np.random.default_rng(0).normal(0, 2e-3, SMOOTH.shape).astype("f4")
    fast, balanced, best = (encode(noisy, max_abs_error=0.01, effort=it, seed=0) for it in EFFORTS)
    assert best.nbytes <= balanced.nbytes < fast.nbytes / 2
    assert encode(noisy, max_abs_error=0.01, seed=0).to_bytes() == balanced.to_bytes()


def test_a_higher_effort_is_no_less_exact_in_the_same_bytes():
    files = [encode(SMOOTH, max_bytes=600, effort=it, seed=0) for it in EFFORTS]
    assert all(small.nbytes <= 600 for small in files)
    assert files[2].error <= 1.01 * files[1].error <= 1.01**2 * files[0].error


@pytest.mark.parametrize("effort", ["quick", "Best", None, 1])
def test_an_unknown_effort_is_refused(effort):
    with pytest.raises((ValueError, TypeError), match=r"effort.*fast.*balanced.*best"):
        encode(SMOOTH, max_error=0.1, effort=effort)


@pytest.mark.parametrize("effort", EFFORTS)
def test_whole_numbers_in_floats_cost_no_more_than_exactness(effort):
    counts = np.random.default_rng(0).poisson(3, (20, 30, 10)).astype("f4")
    loose, tight = (encode(counts, max_abs_error=it, effort=effort, seed=0) for it in (0.4, 1e-3))
    assert (reread(tight) == counts).all() and tight.nbytes <= 1.01 * loose.nbytes


def test_no_ring_is_fitted_where_the_spectra_promise_none(fits):
    noise = torch.randn(30, 31, 32, generator=torch.Generator().manual_seed(0))
    for data in (SMOOTH, noise, noise.cumsum(0).cumsum(1).cumsum(2)):
        encode(data, max_error=0.03, seed=0)
        encode(data, max_abs_error=0.02, effort="best", seed=0)
    assert not fits


@pytest.mark.parametrize(
    ("shape", "ranks"),
    [((20, 22, 24), (3, 5, 4)), ((24, 23, 22), 5), ((15, 16, 17, 14), 4), ((5, 6, 4, 5, 6, 4), 2)],
)
def test_a_true_ring_is_found_except_at_the_lowest_effort(fits, shape, ranks):
    data = planted(shape, ranks, torch.float32, 0.01)
    fast = encode(data, max_error=0.03, effort="fast", seed=0)
    assert not fits
    assert encode(data, max_error=0.03, seed=0).nbytes < 0.7 * fast.nbytes


@pytest.mark.parametrize("shape", [(1100, 1000), (3000, 20, 15)])
@pytest.mark.parametrize("noise", [0, 0.0098])
def test_long_modes_of_low_rank_get_their_factors(shape, noise):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(shape[0], 4)), rng.normal(size=(4, np.prod(shape[1:])))
    data = (left @ right).reshape(shape) + 2 * noise * rng.normal(size=shape)
    small = encode(data, max_error=0.012, effort="fast", seed=0)
    assert small.error <= 0.012 and small.nbytes < 2 * (left.size + right.size)


@pytest.mark.parametrize("seed", range(3))
def test_a_heavy_mask_does_not_mislead_the_choice_of_a_model(seed):
    rng = np.random.default_rng(seed)
    data, mask = 100 + 50 * SMOOTH[:20, :30], rng.random((20, 30, 24)) < 0.03
    fast, best = (encode(data, mask=mask, max_bytes=600, effort=it, seed=0) for it in EFFORTS[::2])
    assert best.error <= 1.01 * fast.error
