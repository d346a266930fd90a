"""The search for the best ring for one weight, within a number of parameters.

The truncated SVD is the baseline. A few layouts are candidates to beat it: those with a small core
for the kernel, or for a factor of an axis that is redundant. Each gets the largest even ranks that
fit, and a few sweeps of ALS on the whitened weight. The best is fitted further, and is kept if it
is more accurate than the SVD by enough to pay for being slower.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchtr import _random
from torchtr._chain import count_parameters, ranks_of
from torchtr._checks import quietly
from torchtr._linalg import energy
from torchtr.als.gauge import balanced
from torchtr.fitting.costs import Costs
from torchtr.fitting.decompose import decompose
from torchtr.nn.cores import Ranks, Splits, WeightLayout, factored_cost, factorize, width
from torchtr.nn.objective import LowRank, Objective, Whitening, refine, solve_rows
from torchtr.ring import TensorRing
from torchtr.sources.profile import Profile

Shape = tuple[WeightLayout, Ranks]

# A third core of a larger mode would take a good part of the budget for itself.
_SMALL_MODES = range(2, 33)
# A fifth factor no longer lowers the sum of the factors of any usual size by much.
_MOST_FACTORS = 4
# Keeps the logarithm of an empty direction finite: it is about the rounding error of float32.
_LEAST_ENERGY = 1e-6
# Without evidence of structure, this prefers the smallest factor, which is the cheapest to run.
_STRUCTURE_PRIOR = 0.01
# The coding gain from which a factor of an axis counts as structure. Factors of trained channels
# have up to 0.06, and give rings within a few percent of the SVD; those of pixels have over 0.2.
_LEAST_CODING_GAIN = 0.1
# So many entries show the spectrum of a small mode well enough.
_SAMPLED_ENTRIES = 2**20
# A ring that needs all the multiply-adds of the dense layer must be this much more accurate.
_SLOWNESS_PENALTY = 0.03
# Rings that need more than this many times the dense layer's multiply-adds are not tried.
_SLOWEST_RING = 1.5
# A ring that is too slow or costly is tried again with this share of its parameters.
_SHRINKAGE = 0.95
# A ring whose error after a trial is this many times the SVD's will not catch up.
_LARGEST_TRIAL_LAG = 1.25
# About the rounding error of float32: more parameters cannot improve on it.
NEGLIGIBLE_ERROR = 1e-6
# Weights leave large errors that fall slowly, so sweeps go on for smaller gains than by default.
_TOLERANCE = 3e-4


def _ring_layouts(matrix: Tensor, shape: tuple[int, ...], splits: Splits) -> list[WeightLayout]:
    """Layouts to try besides the truncated SVD.

    Trained channels come in no order, so splitting them evenly fits badly. What pays is a third,
    small core along an axis with structure: the kernel, or the pixels of a flattened image.
    """
    whole = WeightLayout(shape, shape[:1], shape[1:2], math.prod(shape[2:]) > 1)
    layouts = [whole]
    if not whole.kernel_core:
        layouts += [replace(whole, column_modes=pair) for pair in _structured_splits(matrix)[:2]]
        layouts += [replace(whole, row_modes=pair) for pair in _structured_splits(matrix.T)[:1]]
    layouts.append(replace(whole, row_modes=factorize(shape[0]), column_modes=factorize(shape[1])))
    return list(dict.fromkeys(splits.imposed_on(layout) for layout in layouts))


def _finest_layout(shape: tuple[int, ...], splits: Splits) -> WeightLayout:
    """The layout with the fewest parameters that a search will consider."""
    rows, columns = (
        min((factorize(size, count) for count in range(1, _MOST_FACTORS + 1)), key=sum)
        for size in shape[:2]
    )
    layouts = [
        splits.imposed_on(WeightLayout(shape, rows, columns, kernel_core))
        for kernel_core in (False, True)
    ]
    return min(layouts, key=lambda layout: sum(layout.modes))


def fewest_parameters(shape: Sequence[int]) -> int:
    """The size of the smallest ring that a search will consider."""
    return sum(_finest_layout(tuple(shape), Splits()).modes)


def _structured_splits(matrix: Tensor) -> list[tuple[int, int]]:
    """The ways to split a small mode off the columns, the most redundant one first."""
    matrix = _some_rows(matrix)
    rows, size = matrix.shape
    scores = {}
    for small in _SMALL_MODES:
        if size % small == 0 and size // small > 1:
            large = size // small
            scores[large, small] = _redundancy(matrix.reshape(-1, small))
            scores[small, large] = _redundancy(matrix.reshape(rows, small, large).mT.flatten(0, 1))
    return sorted(scores, key=scores.__getitem__, reverse=True)


def _redundancy(fibres: Tensor) -> float:
    """The coding gain of a mode, per bit of its size."""
    return (_coding_gain(fibres) + _STRUCTURE_PRIOR) / math.log2(fibres.shape[1])


def _coding_gain(fibres: Tensor) -> float:
    """The log of a spectrum's arithmetic over its geometric mean: 0 if it is flat."""
    energies = torch.linalg.eigvalsh(fibres.T @ fibres)
    return -float(
        (energies / (float(energies.mean()) or 1.0)).clamp(min=_LEAST_ENERGY).log().mean()
    )


def _some_rows(matrix: Tensor) -> Tensor:
    return matrix[:: math.ceil(matrix.numel() / _SAMPLED_ENTRIES)].contiguous()


def _has_structure(matrix: Tensor, layout: WeightLayout) -> bool:
    """Whether a ring of this layout has redundancy to use that the truncated SVD cannot."""
    if len(layout.row_modes) == 1 == len(layout.column_modes):
        return layout.shape[1] > 1  # else the kernel is all of the columns
    by_columns = matrix.unflatten(1, (layout.shape[1], -1))
    return _has_redundant_factor(by_columns.mT.flatten(0, 1), layout.column_modes) or (
        _has_redundant_factor(matrix.T, layout.row_modes)
    )


def _has_redundant_factor(matrix: Tensor, modes: Sequence[int]) -> bool:
    """Whether a factor of the columns is redundant. Large ones show little but the low rank."""
    if len(modes) == 1:
        return False
    sample = _some_rows(matrix)
    padded = F.pad(sample, (0, math.prod(modes) - sample.shape[1])).unflatten(1, tuple(modes))
    return any(
        _coding_gain(padded.movedim(1 + mode, -1).reshape(-1, size)) >= _LEAST_CODING_GAIN
        for mode, size in enumerate(modes)
        if size <= 2 * min(modes)
    )


def _largest_ranks(layout: WeightLayout, budget: int) -> Ranks:
    """Ranks grown evenly from 1 until ``budget`` is spent."""
    modes = layout.modes
    ranks = [1] * len(modes)
    grown = True
    while grown:
        grown = False
        for bond in range(len(modes)):
            following = ranks[(bond + 1) % len(modes)]
            # A bond cannot carry more than either of its cores can pass on.
            useful = min(modes[bond] * following, modes[bond - 1] * ranks[bond - 1])
            if ranks[bond] >= useful:
                continue
            ranks[bond] += 1
            if count_parameters(modes, ranks) <= budget:
                grown = True
            else:
                ranks[bond] -= 1
    return tuple(ranks)


@dataclass(frozen=True)
class Effort:
    """How long to iterate: as often as so many multiply-adds allow, within two bounds."""

    work: float
    least: int
    most: int
    multistart: bool = False

    def iterations(self, cost: float) -> int:
        """The number of iterations that each take ``cost`` multiply-adds."""
        return max(self.least, min(self.most, int(self.work / cost)))


# A core does some 2e10 multiply-adds a second. Trials only rank the candidates, the winner gets
# about a second, and given ranks get more, as there is no SVD to fall back on.
_TRIAL = Effort(2e9, 4, 8)
_FINISH = Effort(3e10, 16, 40)
# A single start can miss a true ring altogether, and the budget would then be shared without it.
_SURVEY = Effort(2e9, 4, 40, multistart=True)
_GIVEN_RANKS = Effort(2e11, 20, 300, multistart=True)
# Rings whose sweep takes more multiply-adds than this, over a second's worth, are not tried.
_COSTLIEST_SWEEP = 3e10
# Left alone, cores grow into large terms that cancel, and magnify rounding to 8 or 16 bits many
# times. A ridge stops that. It adds about this share of the expected squared error to the loss.
_RIDGE_SHARE = 0.1
# Where a step of descent costs more than this, only the winner of the trials gets any.
_CHEAP_STEP = 5e9


@dataclass(frozen=True)
class WeightFit:
    """Cores for a weight, and their relative error under the objective."""

    layout: WeightLayout
    cores: list[Tensor]
    error: float

    @property
    def ranks(self) -> Ranks:
        """The rank in front of each core."""
        return ranks_of(self.cores)

    @property
    def num_parameters(self) -> int:
        """The number of entries in the cores."""
        return self.layout.num_parameters(self.ranks)

    def parameters_like(self, weight: Tensor) -> list[nn.Parameter]:
        """The cores, with the dtype, device and ``requires_grad`` of ``weight``."""
        dense = torch.contiguous_format
        copies = (core.to(weight, copy=True, memory_format=dense) for core in self.cores)
        return [nn.Parameter(core, weight.requires_grad) for core in copies]


class RingSearch:
    """Fits rings to one weight, sharing what the fits have in common.

    Fits are scaled as the objective's matrix until they pass through `unscaled`. ``layouts``, if
    given, are the only ones to try besides the truncated SVD.
    """

    def __init__(
        self,
        objective: Objective,
        splits: Splits,
        seed: int,
        layouts: Sequence[WeightLayout] | None = None,
    ) -> None:
        self._objective, self._splits, self._seed = objective, splits, seed
        self._finest = _finest_layout(objective.shape, splits)
        self._given_layouts = layouts

    @cached_property
    def low_rank(self) -> LowRank:
        """The truncated SVDs of the weight."""
        return LowRank(self._objective)

    @property
    def fewest_parameters(self) -> int:
        """The least budget that `within` can meet."""
        return sum(self._finest.modes)

    def at_ranks(self, layout: WeightLayout, ranks: Ranks) -> WeightFit:
        """The best fit with exactly this layout and these ranks."""
        return self.unscaled(self._fit(layout, ranks, _GIVEN_RANKS))

    def finished(self, layout: WeightLayout, ranks: Ranks) -> WeightFit:
        """A fit with this layout and these ranks, made with the effort that a winner gets."""
        return self.unscaled(self._fit(layout, ranks, _FINISH))

    def best_trial(self, budget: int) -> WeightFit | None:
        """A rough ring within ``budget``, unless none comes close to the truncated SVD."""
        if self._svd_error(budget) <= NEGLIGIBLE_ERROR:
            return None
        layouts = [each for each in self._layouts if _has_structure(self._objective.matrix, each)]
        ring = self._best_of(practical_shapes(layouts, budget), _SURVEY)
        if ring is None or ring.error >= _LARGEST_TRIAL_LAG * self._svd_error(ring.num_parameters):
            return None
        return ring

    def _best_of(self, shapes: Sequence[Shape], effort: Effort = _TRIAL) -> WeightFit | None:
        return min((self._fit(*shape, effort) for shape in shapes), key=self._score, default=None)

    def within(self, budget: int, *, enough: float = 0.0) -> WeightFit:
        """The best fit within ``budget`` parameters, or the first whose error is ``enough``."""
        baseline = self.truncated_svd(budget)
        if baseline is not None and baseline.error <= NEGLIGIBLE_ERROR:
            return self.unscaled(baseline)
        ring = self._best_of(self._worth_trying(budget) if baseline else self._needed(budget))
        svd_error = math.inf if baseline is None else baseline.error
        if (
            ring is not None
            and enough < min(ring.error, svd_error)
            and ring.error < _LARGEST_TRIAL_LAG * svd_error
        ):
            ring = self._fit(ring.layout, ring.ranks, _FINISH, ring)
        finalists = [fit for fit in (baseline, ring) if fit is not None and fit.error <= svd_error]
        return self.unscaled(min(finalists, key=lambda fit: (fit.error > enough, self._score(fit))))

    def truncated_svd(self, budget: int) -> WeightFit | None:
        """The best fit of two cores within ``budget``, if the shapes allow one."""
        layout = self.low_rank.layout
        rank = min(budget // self.low_rank.parameters_per_rank, self.low_rank.full_rank)
        if rank < 1 or self._splits.imposed_on(layout) != layout:
            return None
        return self._fit(layout, (1, rank), _FINISH)

    @cached_property
    def _layouts(self) -> list[WeightLayout]:
        layouts = _ring_layouts(self._objective.matrix, self._objective.shape, self._splits)
        return [layout for layout in layouts if layout != self.low_rank.layout]

    def _worth_trying(self, budget: int) -> list[Shape]:
        """The rings that may beat the truncated SVD, or that cost little to try."""
        if self._given_layouts is not None:
            return practical_shapes(self._given_layouts, budget)
        return [
            shape
            for shape in practical_shapes(self._layouts, budget)
            if _step_cost(*shape) <= _CHEAP_STEP or _has_structure(self._objective.matrix, shape[0])
        ]

    def _needed(self, budget: int) -> list[Shape]:
        """The rings to try where no truncated SVD fits: at least one, however costly."""
        layouts = dict.fromkeys([*self._layouts, self._finest])
        shapes = [
            (each, _largest_ranks(each, budget)) for each in layouts if sum(each.modes) <= budget
        ]
        practical = [shape for shape in shapes if _is_practical(*shape)]
        return practical or [min(shapes, key=lambda shape: _sweep_cost(*shape))]

    @staticmethod
    def _score(fit: WeightFit) -> float:
        return fit.error * (1 + _SLOWNESS_PENALTY * _slowness(fit.layout, fit.ranks))

    def _fit(
        self,
        layout: WeightLayout,
        ranks: Ranks,
        effort: Effort,
        start: WeightFit | None = None,
    ) -> WeightFit:
        objective, step_cost = self._objective, _step_cost(layout, ranks)
        if layout.modes == objective.matrix.shape and not layout.kernel_core:
            cores = self.low_rank.cores(ranks)
            if not objective.is_grouped:
                errors = self.low_rank.errors
                return WeightFit(layout, cores, errors[min(math.prod(ranks), len(errors) - 1)])
            whitening, ridge = Whitening(objective, layout), 0.0
        else:
            whitening = Whitening(objective, layout)
            tensor = whitening.tensor()
            size = float(energy(tensor)) or 1.0
            ridge = 0.0 if effort is _GIVEN_RANKS else self._ridge(layout, ranks, size, start)
            with quietly():  # these ranks are a trial's, and not the user's
                decomposition = decompose(
                    tensor,
                    ranks,
                    method="auto" if effort.multistart else "als",
                    init="auto" if start is None else TensorRing(whitening.apply(start.cores)),
                    restarts="auto" if effort.multistart else 1,
                    max_sweeps=effort.iterations(_sweep_cost(layout, ranks)),
                    ridge=ridge * size,
                    tol=_TOLERANCE,
                    seed=self._seed,
                    progress=False,
                )
            cores = whitening.undo(decomposition.ring.cores)
            if whitening.is_exact:
                return WeightFit(layout, cores, decomposition.error)
        is_solvable = layout.row_modes == objective.shape[:1] and not objective.is_grouped
        if is_solvable and step_cost * effort.least > effort.work:
            # That gains most of what descent would, in the time of one step.
            cores = [solve_rows(cores, layout, objective)[0], *cores[1:]]
        elif effort not in (_TRIAL, _SURVEY) or step_cost <= _CHEAP_STEP:
            cores = refine(cores, whitening, objective, 2 * effort.iterations(step_cost), ridge)
        return WeightFit(layout, cores, objective.error(cores, layout))

    def _ridge(
        self, layout: WeightLayout, ranks: Ranks, size: float, start: WeightFit | None
    ) -> float:
        """The ridge beside the squared relative error, for a tensor of squared norm ``size``."""
        error = self._svd_error(layout.num_parameters(ranks)) if start is None else start.error
        # Cores that do not cancel each have about this squared norm.
        typical = (size * math.prod(ranks)) ** (1 / len(ranks))
        return _RIDGE_SHARE * min(error, 1.0) ** 2 / (len(ranks) * typical)

    def _svd_error(self, budget: int) -> float:
        low_rank = self.low_rank
        return low_rank.errors[min(budget // low_rank.parameters_per_rank, low_rank.full_rank)]

    def unscaled(self, fit: WeightFit) -> WeightFit:
        """The fit as cores of the weight itself, in a form that trains well."""
        if self._objective.matrix.any():
            # Balanced cores share one learning rate, and do not cancel in half precision.
            cores = balanced(balanced(fit.cores))
        else:
            # Were two cores zero, none would ever get a gradient.
            generator = _random.stream(self._seed, fit.cores[0].device)
            drawn = (_random.normal(core.shape, core.dtype, generator) for core in fit.cores[1:])
            cores = [torch.zeros_like(fit.cores[0]), *(core / core[0].norm() for core in drawn)]
        share = self._objective.scale ** (1 / len(cores))
        cores = [core * share for core in cores]
        return WeightFit(fit.layout, cores, self._objective.stored_error(cores, fit.layout))


def largest_practical_size(layout: WeightLayout) -> int:
    """The most parameters that a ring of even ranks has while it is fast to run and to fit."""
    shapes = practical_shapes([layout], math.prod(layout.shape))
    return layout.num_parameters(shapes[0][1]) if shapes else 0


def practical_shapes(
    layouts: Iterable[WeightLayout], budget: int, shrink: bool = True
) -> list[Shape]:
    """For each layout, the largest ring of even ranks within the budget, if it is practical; if
    not, one that is may ``shrink`` from it."""
    shapes = []
    for layout in layouts:
        size = budget
        while size >= sum(layout.modes):
            ranks = _largest_ranks(layout, size)
            if _is_practical(layout, ranks):
                shapes.append((layout, ranks))
                break
            size = int(_SHRINKAGE * layout.num_parameters(ranks)) if shrink else 0
    return shapes


def _is_practical(layout: WeightLayout, ranks: Ranks) -> bool:
    return (
        _slowness(layout, ranks) <= _SLOWEST_RING and _sweep_cost(layout, ranks) <= _COSTLIEST_SWEEP
    )


def _slowness(layout: WeightLayout, ranks: Ranks) -> float:
    """The multiply-adds of a ring layer, relative to the dense one."""
    return factored_cost(layout, ranks) / math.prod(layout.shape)


def _step_cost(layout: WeightLayout, ranks: Ranks) -> int:
    """Roughly the multiply-adds of a gradient of the calibrated objective."""
    inputs = math.prod(layout.shape[1:])
    return layout.shape[0] * inputs * (3 * width(layout, ranks) + 2 * inputs)


def _sweep_cost(layout: WeightLayout, ranks: Ranks) -> float:
    """The work of an ALS sweep. It is a CPU's on every device, so that all choose alike."""
    cells = math.prod(layout.modes)
    profile = Profile(tuple(layout.modes), torch.float32, torch.device("cpu"), cells, 4 * cells)
    return Costs(profile).exact_sweep(ranks)
