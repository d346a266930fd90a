"""Tensor trains: the rings with a bond of rank 1.

TT-SVD finds a nearly optimal one directly, to any precision. On smooth data, and where a few short
modes lie between long ones, no other ring of its size is better.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

from torchtr import _chain
from torchtr.als.problem import ExactProblem
from torchtr.fitting import factoring
from torchtr.fitting.costs import Costs
from torchtr.fitting.monitor import Candidate
from torchtr.fitting.ranks import hosvd
from torchtr.fitting.ranks.prediction import Dimensions, Family, SearchGoal, Tails
from torchtr.fitting.ranks.trials import Trials, close_in
from torchtr.ring.svd import ring_svd_to_error, ring_svd_to_size, train_svd
from torchtr.sources.base import Data

_LEAST_SCALE = 0.7  # of a train's error to its prediction, a bound that counts some energy twice
_COMPETITIVE = 1.05  # a TT-SVD within this factor of the best error may win once it is refined
_REFINING_SECONDS = 0.3  # by the cost model, for trying neighbouring ranks
_SPARE = 1.3  # times the directions that a layout uses: what its neighbours could
_MOST_EXCESS, _LEAST_EXCESS = 1.35, 1.025  # in size, before and after four bisections
_DENSE_ENTRIES = 2**22  # sparse data of so few cells may be made dense for TR-SVD


def size_to_beat(trials: Trials, tails: Tails) -> float:
    """A size at which a train is sure to reach the error asked for. Small ones are made at once."""
    assert trials.survey
    goal = trials.goal
    if not tails.is_complete or (goal.error and trials.survey.compression is None):
        plain_svd(trials)
    elif goal.error:
        # Where a Tucker core stands in for the data, what it lacks comes on top of the bound.
        core, energy = trials.session.summary, trials.session.data.energy
        lacking = core.largest.discarded / energy if core else 0
        if error := math.sqrt(max(0, goal.error**2 - lacking)):
            family, layout = _promising(tails, replace(goal, error=error), is_factored=False)[0]
            return layout.parameters if family.predict(layout) <= error else math.inf
    return math.inf


def plain_svd(trials: Trials) -> None:
    """What ``method="svd"`` gives. It meets any error that the precision allows."""
    data, goal = trials.session.data, trials.goal
    if not _can_be_dense(data):
        return
    tensor, norm = data.as_source("TR-SVD").dense("TR-SVD"), math.sqrt(data.energy)
    if goal.error:
        cores = ring_svd_to_error(tensor, max(goal.error, goal.floor) * norm)
    else:
        cores = ring_svd_to_size(tensor, norm, goal.size)
    _offer(trials, Candidate(ExactProblem(data), cores))


def search_trains(trials: Trials, tails: Tails, *, is_factored: bool) -> None:
    for family, layout in _promising(tails, trials.goal, is_factored=is_factored):
        if not is_factored or layout.sizes != layout.shape:
            _search_opening(trials, family, layout)


def try_tucker_models(trials: Trials, tails: Tails) -> None:
    """Make the best truncated HOSVD, plain and factored, if it would beat the best answer."""
    session, survey, goal = trials.session, trials.survey, trials.goal
    assert survey and trials.best
    data, problem = session.data, survey.problem
    if data.order > hosvd.MOST_ORDER or trials.best.error <= goal.floor:
        return
    source = problem.data.as_source("HOSVD")
    kept = data.peers.agree(hosvd.kept_shares(source, data.energy, session.generator("HOSVD")))
    if data.profile.is_resident and _can_be_dense(data):
        problem = ExactProblem(data)
    for is_factored in {False, session.settings.factored}:
        found = hosvd.best_truncation(kept, data.shape, goal, is_factored=is_factored)
        least = goal.score(trials.size_of(trials.best), trials.best.error)
        if found and goal.score(found.layout.parameters, found.error) < least:
            family = Family(tails, is_factored, found.opening)
            _offer(trials, _train(data, problem, family, found.layout))


def _search_opening(trials: Trials, family: Family, layout: Dimensions) -> None:
    goal, best, survey, ceiling = trials.goal, trials.best, trials.survey, trials.ceiling
    assert best and survey
    wanted = max(goal.error or 0, goal.floor) if goal.is_met(best.error) else best.error
    if _LEAST_SCALE * family.predict(family.within(ceiling)[0]) > wanted:
        return
    problem = survey.problem
    if survey.compression:
        used = map(min, layout.sizes, _chain.unknowns(layout.ranks))
        sizes = (
            min(math.ceil(_SPARE * k), n) for k, n in zip(used, problem.data.shape, strict=True)
        )
        problem = survey.compression.problem(tuple(sizes))
    train = functools.cache(functools.partial(_train, trials.session.data, problem, family))
    found = train(layout)
    if goal.error:
        found = close_in(trials, family, lambda layout, _: train(layout), found, ceiling)
    if found.error > _COMPETITIVE * wanted and trials.size_of(found) <= ceiling:
        return

    def judge(layout: Dimensions) -> float:
        costs = Costs(problem.data.profile)
        seconds = costs.seconds(sum(map(costs.spectrum, layout.ranks)))
        is_affordable = train.cache_info().misses * seconds < _REFINING_SECONDS
        return train(layout).error if is_affordable else math.inf

    size = min(trials.size_of(found) if goal.error else math.inf, ceiling)
    layout = trials.layout_of(found)
    refined = family.within(size, family.proportions_of(layout), judge)[0]
    if judge(refined) < found.error or trials.size_of(found) > size:
        found = train(refined)
    data = trials.session.data
    if data.profile.is_resident and problem.data is not data and _can_be_dense(data):
        train = functools.cache(functools.partial(_train, data, ExactProblem(data), family))
        found = train(trials.layout_of(found))  # wins back what compression lost
    if goal.error:
        found = _least(trials, family, train, found)
    _offer(trials, found)


def _least(
    trials: Trials, family: Family, train: Callable[[Dimensions], Candidate], found: Candidate
) -> Candidate:
    """The smallest train of these proportions that meets the error, by bisection.

    `found` is just too large or just too small. In the second case it is kept if no other does.
    """
    goal, size = trials.goal, trials.size_of(found)
    proportions = family.proportions_of(trials.layout_of(found))
    low, high = size / _MOST_EXCESS, float(size)
    if not goal.is_met(found.error):
        low, high = size, min(size * _MOST_EXCESS, trials.ceiling)
    while high > _LEAST_EXCESS * low:
        middle = math.sqrt(low * high)
        other = train(family.scaled(proportions, middle))
        if goal.is_met(other.error) and trials.size_of(other) < high:
            found, high = other, trials.size_of(other)
        else:
            low = middle
    return found


def _promising(
    tails: Tails, goal: SearchGoal, *, is_factored: bool
) -> list[tuple[Family, Dimensions]]:
    """The opening that is predicted to do best, and the next if it is too close to call."""
    families = [Family(tails, is_factored, opening) for opening in range(len(tails.shape))]
    layouts = [
        family.reaching(goal.error, goal.size)[0] if goal.error else family.within(goal.size)[0]
        for family in families
    ]
    first, second, *_ = sorted(
        zip(families, layouts, strict=True),
        key=lambda pair: goal.score(pair[1].parameters, pair[0].predict(pair[1])),
    )
    error = second[0].predict(second[0].within(first[1].parameters)[0])
    return [first, second] if error < _COMPETITIVE * first[0].predict(first[1]) else [first]


def _train(data: Data, problem: ExactProblem, family: Family, layout: Dimensions) -> Candidate:
    assert family.opening is not None
    agree, tensor = data.peers.agree, problem.data.as_source("TT-SVD").dense("TT-SVD")
    working = [agree(core) for core in train_svd(tensor, layout.ranks, family.opening)]
    sizes = Dimensions.of(data.shape, _chain.ranks_of(working), layout.sizes).sizes
    sizes = () if sizes == data.shape else sizes
    if sizes:
        working = [agree(core) for core in factoring.within_sizes(working, sizes)]
    return Candidate.measured(problem, working, sizes)


def _offer(trials: Trials, found: Candidate) -> None:
    if trials.offer(found) is trials.best:
        trials.session.monitor.enter_stage("svd")


def _can_be_dense(data: Data) -> bool:
    profile = data.profile
    if profile.is_resident:
        return profile.can_be_copied
    is_alone = data.peers.count == 1
    return profile.has_implicit_zeros and is_alone and math.prod(data.shape) <= _DENSE_ENTRIES
