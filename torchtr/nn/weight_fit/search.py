"""The search for the best ring within a number of parameters."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from torchtr import _random
from torchtr._chain import ranks_of
from torchtr._linalg import energy
from torchtr.fitting.costs import Costs
from torchtr.fitting.decompose import decompose
from torchtr.nn.ring_weight.contraction import factored_cost, width
from torchtr.nn.ring_weight.layout import Layout, Ranks, Splits
from torchtr.nn.weight_fit.candidates import (
    finest_layout,
    has_structure,
    largest_ranks,
    ring_layouts,
)
from torchtr.nn.weight_fit.low_rank import LowRank
from torchtr.nn.weight_fit.objective import Objective
from torchtr.nn.weight_fit.refine import refine, solve_rows
from torchtr.nn.weight_fit.whitening import Whitening
from torchtr.ring import TensorRing
from torchtr.ring.gauge import balanced
from torchtr.sources.profile import Profile

Shape = tuple[Layout, Ranks]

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
_GIVEN_RANKS = Effort(2e11, 20, 300, multistart=True)
# Rings whose sweep takes more multiply-adds than this, over a second's worth, are not tried.
_COSTLIEST_SWEEP = 3e10
# Left alone, cores grow into large terms that cancel, and magnify rounding to 8 or 16 bits many
# times. A ridge stops that. It adds about this share of the expected squared error to the loss.
_RIDGE_SHARE = 0.1
# Where a step of descent costs more than this, only the winner of the trials gets any.
_CHEAP_STEP = 5e9


@dataclass(frozen=True)
class Fit:
    """Cores for a weight, and their relative error under the objective."""

    layout: Layout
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


class Search:
    """Fits rings to one weight, sharing what the fits have in common.

    Fits are scaled as the objective's matrix until they pass through `deliver`. ``layouts``, if
    given, are the only ones to try besides the truncated SVD.
    """

    def __init__(
        self,
        objective: Objective,
        splits: Splits,
        seed: int,
        layouts: Sequence[Layout] | None = None,
    ) -> None:
        self._objective, self._splits, self._seed = objective, splits, seed
        self._finest = finest_layout(objective.shape, splits)
        self._given_layouts = layouts

    @cached_property
    def low_rank(self) -> LowRank:
        """The truncated SVDs of the weight."""
        return LowRank(self._objective)

    @property
    def fewest_parameters(self) -> int:
        """The least budget that `within` can meet."""
        return sum(self._finest.modes)

    def at_ranks(self, layout: Layout, ranks: Ranks) -> Fit:
        """The best fit with exactly this layout and these ranks."""
        return self.deliver(self._fit(layout, ranks, _GIVEN_RANKS))

    def finished(self, layout: Layout, ranks: Ranks) -> Fit:
        """A fit with this layout and these ranks, made with the effort that a winner gets."""
        return self.deliver(self._fit(layout, ranks, _FINISH))

    def best_trial(self, budget: int) -> Fit | None:
        """A rough ring within ``budget``, unless none comes close to the truncated SVD."""
        if self._svd_error(budget) <= NEGLIGIBLE_ERROR:
            return None
        layouts = [each for each in self._layouts if has_structure(self._objective.matrix, each)]
        ring = self._best_of(practical_shapes(layouts, budget))
        if ring is None or ring.error >= _LARGEST_TRIAL_LAG * self._svd_error(ring.num_parameters):
            return None
        return ring

    def _best_of(self, shapes: Sequence[Shape]) -> Fit | None:
        return min((self._fit(*shape, _TRIAL) for shape in shapes), key=self._score, default=None)

    def within(self, budget: int, *, enough: float = 0.0) -> Fit:
        """The best fit within ``budget`` parameters, or the first whose error is ``enough``."""
        baseline = self.truncated_svd(budget)
        if baseline is not None and baseline.error <= NEGLIGIBLE_ERROR:
            return self.deliver(baseline)
        ring = self._best_of(self._worth_trying(budget) if baseline else self._needed(budget))
        svd_error = math.inf if baseline is None else baseline.error
        if (
            ring is not None
            and enough < min(ring.error, svd_error)
            and ring.error < _LARGEST_TRIAL_LAG * svd_error
        ):
            ring = self._fit(ring.layout, ring.ranks, _FINISH, ring)
        finalists = [fit for fit in (baseline, ring) if fit is not None and fit.error <= svd_error]
        return self.deliver(min(finalists, key=lambda fit: (fit.error > enough, self._score(fit))))

    def truncated_svd(self, budget: int) -> Fit | None:
        """The best fit of two cores within ``budget``, if the shapes allow one."""
        layout = self.low_rank.layout
        rank = min(budget // self.low_rank.parameters_per_rank, self.low_rank.full_rank)
        if rank < 1 or self._splits.imposed_on(layout) != layout:
            return None
        return self._fit(layout, (1, rank), _FINISH)

    @cached_property
    def _layouts(self) -> list[Layout]:
        layouts = ring_layouts(self._objective.matrix, self._objective.shape, self._splits)
        return [layout for layout in layouts if layout != self.low_rank.layout]

    def _worth_trying(self, budget: int) -> list[Shape]:
        """The rings that may beat the truncated SVD, or that cost little to try."""
        if self._given_layouts is not None:
            return practical_shapes(self._given_layouts, budget)
        return [
            shape
            for shape in practical_shapes(self._layouts, budget)
            if _step_cost(*shape) <= _CHEAP_STEP or has_structure(self._objective.matrix, shape[0])
        ]

    def _needed(self, budget: int) -> list[Shape]:
        """The rings to try where no truncated SVD fits: at least one, however costly."""
        layouts = dict.fromkeys([*self._layouts, self._finest])
        shapes = [
            (each, largest_ranks(each, budget)) for each in layouts if sum(each.modes) <= budget
        ]
        practical = [shape for shape in shapes if _is_practical(*shape)]
        return practical or [min(shapes, key=lambda shape: _sweep_cost(*shape))]

    @staticmethod
    def _score(fit: Fit) -> float:
        return fit.error * (1 + _SLOWNESS_PENALTY * _slowness(fit.layout, fit.ranks))

    def _fit(
        self,
        layout: Layout,
        ranks: Ranks,
        effort: Effort,
        start: Fit | None = None,
    ) -> Fit:
        objective, step_cost = self._objective, _step_cost(layout, ranks)
        if layout.modes == objective.matrix.shape and not layout.kernel_core:
            cores = self.low_rank.cores(ranks)
            if not objective.is_grouped:
                errors = self.low_rank.errors
                return Fit(layout, cores, errors[min(math.prod(ranks), len(errors) - 1)])
            whitening, ridge = Whitening(objective, layout), 0.0
        else:
            whitening = Whitening(objective, layout)
            tensor = whitening.tensor()
            size = float(energy(tensor)) or 1.0
            ridge = 0.0 if effort is _GIVEN_RANKS else self._ridge(layout, ranks, size, start)
            with warnings.catch_warnings():  # these ranks are a trial's, and not the user's
                warnings.filterwarnings("ignore", "a ring of ranks .* larger than the data")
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
                return Fit(layout, cores, decomposition.error)
        is_solvable = layout.row_modes == objective.shape[:1] and not objective.is_grouped
        if is_solvable and step_cost * effort.least > effort.work:
            # That gains most of what descent would, in the time of one step.
            cores = [solve_rows(cores, layout, objective)[0], *cores[1:]]
        elif effort is not _TRIAL or step_cost <= _CHEAP_STEP:
            cores = refine(cores, whitening, objective, 2 * effort.iterations(step_cost), ridge)
        return Fit(layout, cores, objective.error(cores, layout))

    def _ridge(self, layout: Layout, ranks: Ranks, size: float, start: Fit | None) -> float:
        """The ridge beside the squared relative error, for a tensor of squared norm ``size``."""
        error = self._svd_error(layout.num_parameters(ranks)) if start is None else start.error
        # Cores that do not cancel each have about this squared norm.
        typical = (size * math.prod(ranks)) ** (1 / len(ranks))
        return _RIDGE_SHARE * min(error, 1.0) ** 2 / (len(ranks) * typical)

    def _svd_error(self, budget: int) -> float:
        low_rank = self.low_rank
        return low_rank.errors[min(budget // low_rank.parameters_per_rank, low_rank.full_rank)]

    def deliver(self, fit: Fit) -> Fit:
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
        return Fit(fit.layout, cores, self._objective.stored_error(cores, fit.layout))


def largest_practical_size(layout: Layout) -> int:
    """The most parameters that a ring of even ranks has while it is fast to run and to fit."""
    shapes = practical_shapes([layout], math.prod(layout.shape))
    return layout.num_parameters(shapes[0][1]) if shapes else 0


def practical_shapes(layouts: Iterable[Layout], budget: int, shrink: bool = True) -> list[Shape]:
    """For each layout, the largest ring of even ranks within the budget, if it is practical; if
    not, one that is may ``shrink`` from it."""
    shapes = []
    for layout in layouts:
        size = budget
        while size >= sum(layout.modes):
            ranks = largest_ranks(layout, size)
            if _is_practical(layout, ranks):
                shapes.append((layout, ranks))
                break
            size = int(_SHRINKAGE * layout.num_parameters(ranks)) if shrink else 0
    return shapes


def _is_practical(layout: Layout, ranks: Ranks) -> bool:
    return (
        _slowness(layout, ranks) <= _SLOWEST_RING and _sweep_cost(layout, ranks) <= _COSTLIEST_SWEEP
    )


def _slowness(layout: Layout, ranks: Ranks) -> float:
    """The multiply-adds of a ring layer, relative to the dense one."""
    return factored_cost(layout, ranks) / math.prod(layout.shape)


def _step_cost(layout: Layout, ranks: Ranks) -> int:
    """Roughly the multiply-adds of a gradient of the calibrated objective."""
    inputs = math.prod(layout.shape[1:])
    return layout.shape[0] * inputs * (3 * width(layout, ranks) + 2 * inputs)


def _sweep_cost(layout: Layout, ranks: Ranks) -> float:
    """The work of an ALS sweep. It is a CPU's on every device, so that all choose alike."""
    cells = math.prod(layout.modes)
    profile = Profile(tuple(layout.modes), torch.float32, torch.device("cpu"), cells, 4 * cells)
    return Costs(profile).exact_sweep(ranks)
