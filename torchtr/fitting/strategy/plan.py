"""The steps of ``method="auto"``, by the cost model. Those that sweep bear their stage's name."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from torchtr import _chain
from torchtr._linalg import epsilon
from torchtr.als.stopping import TYPICAL_SWEEPS
from torchtr.fitting.compression import SLACK
from torchtr.fitting.costs import Costs
from torchtr.sketches.base import sketch_bytes
from torchtr.sketches.tucker import useful_sizes
from torchtr.sources.kernels.probe import shrink_evenly
from torchtr.sources.profile import Profile

HANDOVER = math.sqrt(epsilon(torch.float32))  # the error whose square is float32's rounding
FEW_PASSES = 4  # two to compress, and two to polish
_LEAST_SLACK = 2  # entries of the core for each parameter; see `SLACK`
_WORTHWHILE = 0.8  # a detour must bring the modelled work below this share, as the model is rough
_CORE_WORK = 0.5  # of a sweep's arithmetic; a core that saves less is not worth what it discards
_SAMPLING_GAIN = 5  # how much cheaper a sampled sweep must be, since it also gains less
_ROWS_PER_UNKNOWN, _MORE_ROWS = 12, 100  # sampled sweeps then come within about 10% of exact ones
_FEWEST_SLICES, _SLICES_PER_UNKNOWN = 48, 1.25  # in a sample of a mode; fewer gave poor starts
_CELLS_PER_UNKNOWN = 8  # that a slice of the sample has, at least
_THINNING_GAIN = 1.8  # how much cheaper a sweep on such a sample must be
_CHECKING_SWEEPS = 3  # exact ones, after sampled ones
_REAL_SHARE = 1 / 3  # of a mode that real data typically needs


@dataclass(frozen=True)
class Step:
    """One step of a `Plan`: its multiply-adds, and its bytes of memory beyond the data."""

    name: str
    detail: str
    work: float
    memory: int
    sizes: tuple[int, ...] = ()
    """For each mode, the most directions to compress it to, or the fibres to sample."""
    passes: int = 0


def can_summarise(profile: Profile) -> bool:
    """Whether passes are dear, and a core that memory allows could take their place."""
    whole = math.prod(
        n for mode, n in enumerate(profile.shape) if mode not in profile.mixable_modes
    )
    return profile.is_streamed and bool(profile.mixable_modes) and whole <= profile.largest_core


def fewest_passes(profile: Profile) -> int:
    """For a core, once the data is open. With gaps, a sketched core's error could not be told."""
    return 1 + profile.has_gaps


def has_slack(profile: Profile, parameters: float) -> bool:
    return _LEAST_SLACK * parameters <= profile.largest_core


def core_suffices(profile: Profile, ranks: Sequence[int]) -> bool:
    """Whether a ring that is fitted on the largest core is near one that is fitted on the data."""
    shape, useful = profile.shape, useful_sizes(profile.shape, ranks)
    sizes = [useful[n] if n in profile.mixable_modes else size for n, size in enumerate(shape)]
    is_whole = math.prod(sizes) <= profile.largest_core
    return is_whole or has_slack(profile, _chain.count_parameters(sizes, ranks))


def steps_for(
    whole: Costs, ranks: Sequence[int], looks_for_mask: bool = False, max_passes: float = math.inf
) -> list[Step]:
    profile, left = whole.profile, max_passes - looks_for_mask
    if not profile.is_streamed:
        return _plain_steps(whole, ranks)
    steps = [
        Step("open", "to find the missing cells", profile.entries, 0, passes=1)
    ] * looks_for_mask
    if can_summarise(profile) and (max_passes < math.inf or core_suffices(profile, ranks)):
        passes = max(fewest_passes(profile), int(min(left, FEW_PASSES - looks_for_mask)))
        return steps + _few_passes(whole, ranks, passes)
    for step in _plain_steps(whole, ranks):
        sweeps = round(step.work / whole.exact_sweep(ranks)) * (step.name == "als")
        passes = int(min(left, 2 if step.name == "compress" else len(ranks) * sweeps))
        steps, left = [*steps, replace(step, passes=passes)], left - passes
    return steps


def _few_passes(whole: Costs, ranks: Sequence[int], passes: int) -> list[Step]:
    profile, sizes = whole.profile, most_directions(whole, ranks)
    memory, detail = 2 * math.prod(sizes) * profile.dtype.itemsize, f"to about {tuple(sizes)}"
    compress = Step(
        "compress", detail, whole.compression(sizes), memory, tuple(sizes), min(passes, 2)
    )
    polish = _sweeps("als", whole, ranks, 1, "a polish on all the data, if it can gain")
    fitting = _fitting_steps("tucker", whole.of_core(sizes), ranks)
    return [compress, *fitting, *[replace(polish, passes=passes - 2)] * (passes > 2)]


def _plain_steps(whole: Costs, ranks: Sequence[int]) -> list[Step]:
    if not should_compress(whole, ranks):
        return _fitting_steps("als", whole, ranks)
    profile, sizes = whole.profile, most_directions(whole, ranks)
    between = profile.entries * min(a / b for a, b in zip(sizes, profile.shape, strict=True))
    memory = int(min(between, profile.largest_core) + math.prod(sizes)) * profile.dtype.itemsize
    detail = f"to at most {sizes}"
    return [
        Step("compress", detail, whole.compression(sizes), memory, sizes),
        *_fitting_steps("tucker", whole.of_core(sizes), ranks),
        _sweeps("als", whole, ranks, 1, "an exact sweep on all the data, if it can gain"),
    ]


def _fitting_steps(name: str, costs: Costs, ranks: Sequence[int]) -> list[Step]:
    rows, slices = sample_sizes(costs, ranks), thinned_sizes(costs, ranks)
    count = _CHECKING_SWEEPS if rows or slices else TYPICAL_SWEEPS
    exact = _sweeps(name, costs, ranks, count, f"about {count} exact sweeps")
    if slices:
        detail = f"about {TYPICAL_SWEEPS} sweeps on {slices} of the slices"
        step = _sweeps("sampled", costs.of_core(slices), ranks, TYPICAL_SWEEPS, detail)
        return [replace(step, sizes=slices), exact]
    if not rows:
        return [exact]
    detail = f"about {TYPICAL_SWEEPS} sweeps on {max(rows)} fibres"
    work = TYPICAL_SWEEPS * costs.sampled_sweep(ranks, rows)
    memory = sketch_bytes(costs.profile, ranks, max(rows))
    return [Step("sampled", detail, work, memory, rows), exact]


def most_directions(whole: Costs, ranks: Sequence[int]) -> tuple[int, ...]:
    """Of each mode, in a Tucker core: what the ring can use and memory allows."""
    profile, useful = whole.profile, useful_sizes(whole.profile.shape, ranks)
    modes, sizes = profile.mixable_modes, list(profile.shape)
    kept = math.prod(size for mode, size in enumerate(sizes) if mode not in modes)
    cut = shrink_evenly([useful[mode] for mode in modes], max(1, profile.largest_core // kept))
    for mode, size in zip(modes, cut, strict=True):
        sizes[mode] = size
    return tuple(sizes)


def should_compress(whole: Costs, ranks: Sequence[int]) -> bool:
    profile = whole.profile
    if not profile.mixable_modes or (profile.has_gaps and profile.is_streamed):
        return False
    likely = most = list(most_directions(whole, ranks))
    if not profile.has_gaps:
        # The data is not known yet. Real data usually lets the core be as small as the ring allows.
        likely = [
            min(k, math.ceil(_REAL_SHARE * n)) for k, n in zip(most, profile.shape, strict=True)
        ]
        likely = shrink_evenly(
            most, max(math.prod(likely), int(SLACK * _chain.count_parameters(likely, ranks)))
        )
    sweep = whole.exact_sweep(ranks)
    detour = whole.compression(most) + TYPICAL_SWEEPS * whole.of_core(likely).exact_sweep(ranks)
    return detour + sweep < _WORTHWHILE * TYPICAL_SWEEPS * sweep


def core_pays(whole: Costs, sizes: Sequence[int], ranks: Sequence[int]) -> bool:
    """Whether a Tucker core of these sizes saves much. At large ranks the solves outweigh it."""
    small, large = (costs.exact_sweep(ranks) for costs in (whole.of_core(sizes), whole))
    return small < min(_WORTHWHILE * large, whole.launches + _CORE_WORK * (large - whole.launches))


def should_narrow(whole: Costs, ranks: Sequence[int]) -> bool:
    """Whether to begin in single precision."""
    return whole.narrowed().exact_sweep(ranks) < (1 + _WORTHWHILE) / 2 * whole.exact_sweep(ranks)


def sample_sizes(costs: Costs, ranks: Sequence[int]) -> tuple[int, ...]:
    """The rows of a sampled stage, if its sweeps would be far cheaper than exact ones."""
    rows = tuple(_ROWS_PER_UNKNOWN * count + _MORE_ROWS for count in _chain.unknowns(ranks))
    is_cheaper = _SAMPLING_GAIN * costs.sampled_sweep(ranks, rows) < costs.exact_sweep(ranks)
    return rows if costs.profile.is_resident and is_cheaper else ()


def thinned_sizes(costs: Costs, ranks: Sequence[int]) -> tuple[int, ...]:
    """The slices of each mode in a sample of data with gaps, if sweeps on that would be cheaper."""
    profile, counts = costs.profile, _chain.unknowns(ranks)
    if not profile.can_be_thinned:
        return ()
    least = (max(_FEWEST_SLICES, math.ceil(_SLICES_PER_UNKNOWN * count)) for count in counts)
    sizes = list(map(min, shape := profile.shape, least))
    while tuple(sizes) != shape and any(
        profile.resized(sizes).entries < _CELLS_PER_UNKNOWN * count * size
        for size, count in zip(sizes, counts, strict=True)
    ):
        sizes = [min(size + size // 4, most) for size, most in zip(sizes, shape, strict=True)]
    pairs = zip(sizes, shape, strict=True)
    crosses = sum(math.prod(sizes) // size * whole for size, whole in pairs if size < whole)
    is_cheaper = _THINNING_GAIN * costs.of_core(sizes).exact_sweep(ranks) < costs.exact_sweep(ranks)
    return tuple(sizes) if is_cheaper and crosses <= 2 * profile.room else ()


def _sweeps(name: str, costs: Costs, ranks: Sequence[int], count: int, detail: str) -> Step:
    return Step(name, detail, count * costs.exact_sweep(ranks), costs.sweep_bytes(ranks))
