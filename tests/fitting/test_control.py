"""Seeds, starts, stopping, callbacks and interruption."""

import pytest
import torch
from reference import ITERATIVE, error, planted, randn, random_cores

import torchtr
from torchtr import TensorRing, decompose

DATA = planted((14, 15, 16), (2, 3, 2), torch.float32, 0.05)


@pytest.mark.parametrize("method", ITERATIVE)
def test_seeds(method):
    def fit(seed):
        options = {"init": "random", "seed": seed, "max_sweeps": 3}
        return decompose(DATA, 2, method=method, **options).ring.cores[0]

    state = torch.get_rng_state()
    assert torch.equal(fit(1), fit(1))
    assert not torch.equal(fit(1), fit(2))
    assert torch.equal(*(fit(torch.Generator().manual_seed(5)) for _ in range(2)))
    assert torch.equal(state, torch.get_rng_state())
    torch.manual_seed(3)
    first, second = fit(None), fit(None)
    torch.manual_seed(3)
    assert torch.equal(first, fit(None))
    assert not torch.equal(first, second)


@pytest.mark.parametrize("sweeps", [0, 1, 7, 30])
@pytest.mark.parametrize(
    "data", [DATA, planted((130, 120, 110), 2, torch.float32)], ids=["small", "exact"]
)
@pytest.mark.parametrize("method", ITERATIVE)
def test_tol_0_runs_exactly_max_sweeps(method, data, sweeps):
    seen = []
    fit = decompose(data, 2, method=method, tol=0, max_sweeps=sweeps, callback=seen.append, seed=0)
    assert [state.sweep for state in seen] == list(range(1, sweeps + 1))
    assert [record.error for record in fit.history] == [state.error for state in seen]
    assert all(0 < record.seconds <= record.elapsed <= fit.seconds for record in fit.history)
    assert fit.stop_reason == "max_sweeps"
    assert fit.error == pytest.approx(error(fit.ring, data), rel=0.01, abs=1e-7)


def test_a_tighter_tolerance_goes_further():
    data = randn(12, 13, 14)
    loose, tight = (decompose(data, 3, method="als", tol=tol, seed=0) for tol in (1e-2, 1e-6))
    assert len(loose.history) < len(tight.history)
    assert tight.error < loose.error


@pytest.mark.parametrize("method", ITERATIVE)
def test_a_callback_stops_the_fit(method):
    fit = decompose(DATA, 2, method=method, seed=0, callback=lambda state: state.sweep == 2)
    assert (len(fit.history), fit.stop_reason) == (2, "callback")
    assert fit.error == pytest.approx(error(fit.ring, DATA), rel=0.01)


@pytest.mark.parametrize("method", ITERATIVE)
def test_ctrl_c_leaves_the_best_ring(method):
    def interrupt(state):
        if state.sweep == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        decompose(DATA * 1e20, 2, method=method, seed=0, callback=interrupt)
    assert isinstance(caught.value, torchtr.Interrupted)
    best = caught.value.history[-1].error
    assert error(caught.value.ring, DATA * 1e20) == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize("method", ITERATIVE)
def test_init_is_used_and_left_alone(method):
    start = TensorRing(core.requires_grad_() for core in random_cores((14, 15, 16), (2, 3, 2)))
    before = [core.clone() for core in start.cores]
    assert decompose(DATA, init=start, method=method, max_sweeps=1, seed=0).error < 0.06
    assert all(map(torch.equal, before, start.cores))


def test_svd_init_is_padded_to_the_rank():
    data = planted((3, 15, 16), (1, 2, 4))
    fit = decompose(data, 5, init="svd", max_sweeps=3)
    assert fit.ring.ranks == (5, 5, 5)
    assert fit.error < 1e-3


def test_ridge_shrinks_the_cores_whatever_the_scale():
    plain, shrunk = (decompose(DATA, 3, method="als", ridge=r, seed=0) for r in (0, 300))
    assert shrunk.ring.norm() < 0.9 * plain.ring.norm()
    huge = decompose(DATA.double() * 1e30, 3, method="als", ridge=300 * 1e40, seed=0)
    assert huge.error == pytest.approx(shrunk.error, rel=0.02)


def test_restarts_rescue_a_stuck_start():
    def errors(**options):
        data = planted((20,) * 3, 3)
        return [decompose(data, 3, method="als", seed=s, **options).error for s in range(8)]

    assert max(errors(restarts=1)) > 0.1
    assert max(errors(restarts=8)) < 1e-10
    assert max(errors()) < 1e-10


def test_acceleration_saves_sweeps():
    grid = torch.linspace(0, 1, 30, dtype=torch.float64)
    data = (grid[:, None, None] * 9 * grid[:, None] + (5 * grid).sin()).cos().abs()
    options = {"method": "als", "tol": 0, "seed": 0}
    plain = decompose(data, 4, max_sweeps=45, accelerate=False, **options)
    assert decompose(data, 4, max_sweeps=30, **options).error < plain.error


def test_progress_shows_only_when_asked(capsys):
    fit = decompose(DATA, 2, max_sweeps=2)
    assert capsys.readouterr() == ("", "")
    assert f"error={fit.error:.4g}" in repr(fit)
    decompose(DATA, 2, max_sweeps=2, progress=True)
    assert "2 sweeps" in capsys.readouterr().err
