"""The ALS loop's pieces, one at a time."""

import math

import pytest
import torch
from reference import dense, least_squares, planted, randn, random_cores
from torch.testing import assert_close

from torchtr import _chain
from torchtr.als import gauge
from torchtr.als.acceleration import Annealing, Extrapolation
from torchtr.als.algorithm import Iterate, State, als
from torchtr.als.precision import Precision
from torchtr.als.problem import ExactProblem
from torchtr.als.stopping import LEFT_TO_GAIN, Stopping
from torchtr.als.updates import Cholesky, Stride, reduced_rank
from torchtr.sources.dense import DenseSource
from torchtr.sources.equations import Equations, Sweep

F32, CPU = torch.float32, torch.device("cpu")


def test_extrapolation_follows_the_last_step():
    old, new = [torch.tensor([1.0])], [torch.tensor([3.0])]
    assert Extrapolation().start(new) == new and Extrapolation().relaxation == 1
    active = Extrapolation().after(old, 1.0, 0.9)
    assert active.start(new) == [torch.tensor([4.0])] and active.relaxation > 1


def test_momentum_grows_with_gains_up_to_a_cap_and_shrinks_with_a_loss():
    cores = [torch.ones(1)]
    states = [Extrapolation(cores)]
    for _ in range(20):
        states.append(states[-1].after(cores, 1.0, 0.99))
    assert states[0].momentum < states[1].momentum < states[-1].momentum < 1
    failed = states[-1].after(cores, 1.0, 1.01)
    assert not failed.is_active and failed.momentum < states[-1].momentum
    assert not states[-1].after(cores, 1.0, 0.1).is_active  # fast sweeps need no help


@pytest.mark.parametrize("sweeps", [3, 10, 1000])
def test_the_ridge_follows_the_squared_error_and_is_gone_by_the_last_sweep(sweeps):
    annealing = Annealing.within(sweeps, 1)
    assert annealing.ridge(math.inf) == 1
    assert annealing.ridge(0.02) == pytest.approx(4 * annealing.ridge(0.01))
    for _ in range(min(sweeps, 20)):
        annealing = annealing.cooled()
    assert 0 < annealing.ridge(1) <= 1.001e-3
    assert Annealing().cooled().ridge(1) == 0


def test_guards_come_on_in_the_order_of_their_cost():
    states = [Precision()]
    for _ in range(4):
        states.append(states[-1].after_stall(1e-4, 1e-4, F32))
    flags = [(s.measures, s.widens, s.refines, s.damping_factor > 1) for s in states]
    assert flags == [tuple(n < k for n in range(4)) for k in range(5)]


def test_guards_stay_off_where_rounding_cannot_be_the_cause():
    assert Precision().at(0.1, F32) == Precision().after_stall(0.1, 0.1, F32) == Precision()
    assert Precision().after_stall(0.1, 0.11, F32).measures
    assert Precision().at(1e-3, F32).widens and not Precision().at(1e-3, torch.float64).widens


def test_damping_follows_the_rounding():
    guards = Precision(), Precision(widens=True), Precision(widens=True, refines=True)
    plain, wide, refined = (guard.damping(1e-5, F32, CPU) for guard in guards)
    assert plain > wide > 100 * refined > 0
    once = Precision().after_breakdown()
    assert once.damping(1, F32, CPU) > plain and not once.widens and once.after_breakdown().widens


def test_tol_bounds_the_mean_gain_of_the_window():
    rule = Stopping(0.01)
    assert rule.reason([0.1, 0.1, 0.0985], 2) == "converged"  # though one sweep gained 1.5%
    assert rule.reason([0.1, 0.1, 0.097], 2) is None
    assert rule.reason([0.1, 0.1], 1) is None


def test_tol_0_and_targets():
    assert Stopping(0, max_sweeps=3, target=1).reason([0.1] * 3, 2) is None
    assert Stopping(0, max_sweeps=3).reason([0.1] * 4, 3) == "max_sweeps"
    assert Stopping(target=0.05).reason([math.inf, 0.05], 1) == "converged"


def stop_of(rule, loss_at):
    losses = [math.inf]
    while not rule.reason(losses, len(losses) - 1):
        losses.append(loss_at(len(losses)))
    return len(losses) - 1


@pytest.mark.parametrize("a", [1, 3, 10])
def test_the_default_leaves_about_its_share_of_a_slow_tail(a):
    def loss_at(k):
        return 0.01 * (1 + a / k)

    stop = stop_of(Stopping(), loss_at)
    assert 0.5 * LEFT_TO_GAIN < a / (a + stop) < LEFT_TO_GAIN
    assert stop_of(Stopping(earlier_work=100), loss_at) > 1.5 * stop


def test_the_default_waits_on_the_plateau_and_not_for_a_creep_to_zero():
    assert stop_of(Stopping(), lambda k: 0.99 if k < 10 else 0.1) > 10
    assert stop_of(Stopping(), lambda k: 1e-6 / k) < 150


def solve(equations, slices, damping, ridge=0):
    move = Cholesky(ridge).move(slices[None], [equations], Sweep(0, CPU), Stride(damping))
    return move.core[0], move.failures


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_step_solves_the_ridge_problem_and_damping_does_not_move_it(dtype):
    design, target = randn(30, 6, dtype=dtype), randn(30, 4, dtype=dtype, seed=1)
    equations = Equations(design.mH @ design, (design.mH @ target).T)
    expected = torch.linalg.solve(equations.gram + 2 * torch.eye(6), equations.rhs.T).T
    assert_close(solve(equations, randn(4, 6, dtype=dtype), 0, ridge=2)[0], expected)
    assert_close(solve(equations, expected, 0.5, ridge=2)[0], expected)


def test_a_failed_factorisation_is_counted_and_changes_nothing():
    grams, slices = torch.stack([torch.eye(2), -torch.eye(2)]), torch.ones(2, 2)
    new, failed = solve(Equations(grams, 3 * slices), slices, 0)
    assert (new.tolist(), int(failed)) == ([[3, 3], [1, 1]], 1)


@pytest.mark.parametrize("size", [5, 9])
def test_reduced_rank_gives_the_nearest_ring(size):
    cores = random_cores((size, 5, 6), (2, 3, 4), torch.complex128)
    design, rows = least_squares(cores, dense(cores), 0)[0], _chain.as_rows(cores[0])
    left, values, right = torch.linalg.svd(rows @ design.T, full_matrices=False)
    nearest = left[:, :2] * values[:2] @ right[:2]
    assert_close(reduced_rank(rows, design.mH @ design, 2) @ design.T, nearest)


def test_balancing_keeps_the_tensor_and_evens_out_a_bond():
    cores = random_cores((5, 6, 7), (2, 3, 4), torch.complex128)
    skew = torch.tensor([1e3, 1, 1e-2])
    skewed = [cores[0] * skew, cores[1] / skew[:, None, None], cores[2]]
    balanced = gauge.balanced(gauge.balanced(skewed))
    assert_close(dense(balanced), dense(skewed))
    assert sum(c.norm() ** 2 for c in balanced) < 1.1 * sum(c.norm() ** 2 for c in cores)


def states_of(data, rank, sweeps, update=None):
    updates = [Cholesky(), Cholesky(), update or Cholesky()]
    problem, states = ExactProblem(DenseSource(data, 2**30)), []
    start = State.at(Iterate(random_cores(data.shape, rank, data.dtype, seed=3)))
    stopping = Stopping(0, max_sweeps=sweeps)
    als(problem, updates, start, stopping, is_random=True, after_sweep=states.append)
    return states


def test_a_stall_under_a_passing_ridge_ends_the_ridge_and_not_the_fit():
    data = planted((12, 13, 14), 2, noise=0.01)
    problem = ExactProblem(DenseSource(data, 2**30))
    start = Iterate(random_cores(data.shape, 2, data.dtype, seed=3))
    last = als(problem, [Cholesky()] * 3, State.at(start, Annealing(1, decay=1)), Stopping())
    assert last.annealing.strength == 0 and last.best.error < 0.011


def test_a_sweep_that_loses_is_undone():
    data, calls = randn(8, 9, 10), iter(range(99))

    class Spoilt(Cholesky):
        def move(self, core, parts, sweep, stride):
            is_spoilt = next(calls) % 5 == 4
            return super().move(
                core, parts, sweep, stride._replace(relaxation=9 if is_spoilt else 1)
            )

    states = states_of(data, 3, 20, Spoilt())
    errors = [float((dense(s.current.cores) - data).norm() / data.norm()) for s in states]
    assert errors == pytest.approx([state.current.error for state in states])
    assert errors[4] == pytest.approx(errors[3])
    assert all(errors[n + 1] <= errors[n] + 1e-12 for n in range(19))


def test_single_precision_is_guarded_only_once_the_error_is_small():
    noisy, exact = (states_of(planted((12, 13, 14), 2, F32, noise), 2, 40) for noise in (0.1, 0))
    assert not any(state.precision.widens for state in noisy)
    assert exact[-1].precision.refines and exact[-1].best.error < 1e-6
