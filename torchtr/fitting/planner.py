"""The planner: the one place that decides which stages a call runs.

It goes by the settings and by the data's profile, which tells its shape, storage and device but
nothing of its values. `decompose` runs the list that `stages_for` gives, and `plan` shows it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch

from torchtr import _memory
from torchtr._checks import Rank, check_int
from torchtr._linalg import narrow_dtype
from torchtr.als.stopping import TYPICAL_SWEEPS
from torchtr.fitting.compression import MOST_DIRECTIONS
from torchtr.fitting.costs import Costs, core_suffices, has_slack
from torchtr.fitting.few_passes import FEW_PASSES, OnAllData, OnCore, PolishInPasses, Summarise
from torchtr.fitting.pipeline import Fit, Stage, Step
from torchtr.fitting.polish import Polish
from torchtr.fitting.ranks.search import ChooseRanks
from torchtr.fitting.ranks.survey import needs_compression
from torchtr.fitting.sampling import ThinnedStart
from torchtr.fitting.settings import Settings
from torchtr.fitting.sketching import GrowSketch, PrepareSketch
from torchtr.fitting.stages import (
    HANDOVER,
    Als,
    Compress,
    Factor,
    InDoublePrecision,
    InSinglePrecision,
    Measure,
    Open,
    Start,
    Svd,
    Truncate,
)
from torchtr.ring import TensorRing
from torchtr.sketches.tucker import useful_sizes
from torchtr.sources.inputs import recognise
from torchtr.sources.opening import Placement, expected_profile, outline
from torchtr.sources.profile import Profile

_FEWEST_SWEEPS = 3  # with fewer, no detour can pay
_FEWEST_PASSES_WITH_GAPS = 2  # one would give a sketched core, whose error could not be told
_CHECKING_SWEEPS = 3  # exact ones, after sweeps on a sample
_NARROW_TARGET = 10 * HANDOVER  # a search for a smaller error is made in the data's precision


@dataclass(frozen=True)
class Outlook:
    """All that the planner knows."""

    settings: Settings
    profile: Profile
    ranks: tuple[int, ...]
    """Empty if they are to be searched for."""
    sweeps: float
    """The most that may still be made."""
    passes: float
    """The most that may still be made."""
    opening_passes: int = 0
    has_start: bool = False
    has_bases: bool = False
    """Whether the modes' leading directions are known already."""
    is_on_core: bool = False
    """Whether `profile` is that of a Tucker core that stands in for the data."""

    @classmethod
    def of(cls, fit: Fit) -> Outlook:
        session, data, summary = fit.session, fit.session.data, fit.session.summary
        return cls(
            session.settings,
            summary.largest.data.profile if summary else data.profile,
            fit.ranks,
            session.allowance.sweeps_left,
            data.passes_left,
            data.opening_passes,
            has_start=fit.start is not None,
            has_bases=fit.compression is not None,
            is_on_core=summary is not None,
        )

    @property
    def costs(self) -> Costs:
        return Costs(self.profile)


def stages_for(outlook: Outlook) -> list[Stage]:
    """The whole line."""
    settings, passes = outlook.settings, outlook.opening_passes
    if isinstance(settings.init, TensorRing) or (settings.init == "svd" and outlook.ranks):
        outlook = replace(outlook, has_start=True)
    if settings.name == "svd":
        fitting = [Svd("svd", "one truncated SVD for each mode"), *_factoring(outlook)]
    elif _can_take_few_passes(outlook):
        fitting = _in_few_passes(outlook)
    else:
        fitting = _on_all_data(outlook)
    detail = "find the missing cells" if passes else "check the request"
    opening = Open("open", detail, passes * outlook.profile.entries, passes=passes)
    return [opening, *fitting, Measure("measure", "the error on all the data")]


def fitting_stages(fit: Fit) -> list[Stage]:
    """From compression to the polish: for a trial of a search, or for another precision."""
    return _fitting(Outlook.of(fit))


def stages_on_all_data(fit: Fit) -> list[Stage]:
    return _on_all_data(Outlook.of(fit))


def _on_all_data(outlook: Outlook) -> list[Stage]:
    if not _should_narrow(outlook):
        return [*_with_passes(_fitting(outlook), outlook), *_factoring(outlook)]
    narrow = replace(outlook, profile=outlook.costs.narrowed().profile)
    single = f"in {narrow.profile.dtype} while the error is above {HANDOVER:.0e}"
    double = f"the same in {outlook.profile.dtype}, if it falls below that"
    return [
        InSinglePrecision("narrow", single, stages=tuple(_fitting(narrow)), planner=fitting_stages),
        InDoublePrecision("widen", double, planner=fitting_stages),
        *_factoring(outlook),
    ]


def _fitting(outlook: Outlook) -> list[Stage]:
    if not outlook.ranks:
        return _search(outlook)
    return _auto(outlook) if outlook.settings.name == "auto" else _named(outlook)


def _auto(outlook: Outlook) -> list[Stage]:
    """The default method: ALS on a Tucker core if that pays, and then a polish."""
    settings, ranks, whole = outlook.settings, outlook.ranks, outlook.costs
    has_detours = outlook.sweeps >= _FEWEST_SWEEPS and not settings.fixed_modes
    compresses = has_detours and (outlook.has_bases or whole.should_compress(ranks))
    stages: list[Stage] = []
    costs, whole_name = whole, "tucker" if outlook.is_on_core else "als"
    if compresses:
        sizes = whole.most_directions(ranks)
        costs = whole.of_core(sizes)
        if not outlook.has_bases:
            stages.append(_compress(whole, sizes))
        stages.append(Truncate("truncate", "to the core that the spectra call for"))
    sampling = _sampling(outlook, costs) if has_detours and not outlook.has_start else []
    count = _CHECKING_SWEEPS if sampling else TYPICAL_SWEEPS
    sweeps = Als(
        "tucker" if compresses else whole_name,
        f"about {count} exact sweeps",
        count * costs.exact_sweep(ranks),
        costs.sweep_bytes(ranks),
        restarts=_restarts(settings),
        is_polished=compresses,
    )
    stages += [*sampling, _start(outlook, costs), sweeps]
    return [*stages, _polish(outlook)] if compresses else stages


def _compress(costs: Costs, sizes: tuple[int, ...]) -> Compress:
    profile = costs.profile
    between = profile.entries * min(a / b for a, b in zip(sizes, profile.shape, strict=True))
    memory = int(min(between, profile.largest_core) + math.prod(sizes)) * profile.dtype.itemsize
    return Compress("compress", f"to at most {sizes}", costs.compression(sizes), memory, sizes)


def _sampling(outlook: Outlook, costs: Costs) -> list[Stage]:
    """Sweeps on a sample of the slices of data with gaps, if those are far cheaper."""
    settings, ranks = outlook.settings, outlook.ranks
    # A ridge would weigh more on a sample, and with no pass left its error could not be checked.
    may_thin = not settings.ridge and outlook.passes == math.inf
    if may_thin and outlook.sweeps >= 2 * TYPICAL_SWEEPS and (sizes := costs.thinned_sizes(ranks)):
        sample = costs.of_core(sizes)
        restarts = _restarts(replace(settings, tol=None)) if settings.restarts == "auto" else 1
        stages = _start(outlook, sample), Als("sampled", "on the sample", restarts=restarts)
        detail = f"about {TYPICAL_SWEEPS} sweeps on {sizes} of the slices"
        work, memory = TYPICAL_SWEEPS * sample.exact_sweep(ranks), sample.sweep_bytes(ranks)
        return [ThinnedStart("sampled", detail, work, memory, sizes, stages=stages)]
    return []


def _start(outlook: Outlook, costs: Costs) -> Start:
    is_auto = outlook.settings.name == "auto"
    from_svd = is_auto and outlook.settings.init == "auto"
    source = "TR-SVD" if from_svd and costs.profile.can_be_copied else "random cores"
    detail = f"from the ring so far, or else from {source}"
    return Start("start", detail, from_svd=from_svd, anneals=is_auto)


def _restarts(settings: Settings) -> int | str:
    """A given start, and an exact number of sweeps, are not raced unless that is asked for."""
    is_free = settings.init in ("auto", "random") and settings.tol != 0
    return 1 if settings.restarts == "auto" and not is_free else settings.restarts


def _polish(outlook: Outlook) -> Polish:
    if outlook.is_on_core:
        return Polish("tucker", "an exact sweep on the largest core, if it can gain")
    costs, ranks = outlook.costs, outlook.ranks
    detail = "an exact sweep on all the data, if it can gain"
    return Polish("als", detail, costs.exact_sweep(ranks), costs.sweep_bytes(ranks))


def _named(outlook: Outlook) -> list[Stage]:
    """A method that the user has named: exact ALS, or one sketch."""
    name, sketch = outlook.settings.name, outlook.settings.sketch
    stages = [
        PrepareSketch("sketch", "the set-up that all sweeps share"),
        _start(outlook, outlook.costs),
        Als(name, "sweeps until they stall", restarts=_restarts(outlook.settings)),
    ]
    if sketch and sketch.size is None:
        stages.append(GrowSketch(name, "sweeps on larger sketches, while those gain"))
    return stages


def _search(outlook: Outlook) -> list[Stage]:
    detail = "predict them from the spectra; then start, ALS and polish for a few choices"
    search = ChooseRanks("choose ranks", detail, planner=fitting_stages)
    if outlook.has_bases or not needs_compression(outlook.profile, outlook.settings):
        return [search]
    return [_compress(outlook.costs, _all_directions(outlook)), search]


def _factoring(outlook: Outlook) -> list[Stage]:
    """A search for ranks chooses its own factors."""
    settings = outlook.settings
    if settings.factored and (outlook.ranks or settings.name == "svd"):
        return [Factor("factor", "where that adds about 1% to the error")]
    return []


def _should_narrow(outlook: Outlook) -> bool:
    """Whether to fit double-precision data in single precision, for as long as the error allows."""
    settings, profile = outlook.settings, outlook.profile
    if profile.dtype == narrow_dtype(profile.dtype) or profile.is_streamed:
        return False
    if settings.name != "auto" or settings.tol == 0 or outlook.has_start:
        return False
    if outlook.ranks:
        return outlook.costs.should_narrow(outlook.ranks)
    return (settings.max_error or 1) > _NARROW_TARGET


def _can_take_few_passes(outlook: Outlook) -> bool:
    """Whether passes are dear, and a Tucker core that memory allows can take their place."""
    settings, profile = outlook.settings, outlook.profile
    modes = profile.mixable_modes
    if settings.name != "auto" or settings.fixed_modes or not (profile.is_streamed and modes):
        return False
    if (
        math.prod(n for mode, n in enumerate(profile.shape) if mode not in modes)
        > profile.largest_core
    ):
        return False
    if outlook.passes < math.inf:
        return outlook.passes >= (_FEWEST_PASSES_WITH_GAPS if profile.has_gaps else 1)
    if settings.ridge or settings.tol == 0 or outlook.sweeps < _FEWEST_SWEEPS:
        return False
    if outlook.ranks:
        return core_suffices(profile, outlook.ranks)
    return has_slack(profile, math.prod(profile.shape) / (settings.compression or math.inf))


def _in_few_passes(outlook: Outlook) -> list[Stage]:
    profile, costs, ranks = outlook.profile, outlook.costs, outlook.ranks
    passes = int(min(FEW_PASSES - outlook.opening_passes, outlook.passes))
    polishing = 0 if outlook.settings.ridge else max(0, passes - 2)
    most = _all_directions(outlook)
    likely = costs.within_memory(most)
    work, memory = costs.compression(likely), 2 * math.prod(likely) * profile.dtype.itemsize
    core = replace(outlook, profile=profile.resized(likely), has_bases=True, is_on_core=True)
    on_core = OnCore(
        "on the core",
        "which stands in for the data",
        stages=(*_fitting(core), *_factoring(core)),
        polishing_passes=polishing,
    )
    stages = [
        Summarise(
            "compress", f"to about {likely}", work, memory, likely, min(passes, 2), most=most
        ),
        on_core,
    ]
    if polishing:
        work, memory = (costs.exact_sweep(ranks), costs.sweep_bytes(ranks)) if ranks else (0, 0)
        detail = "a step on all the data, if it can gain"
        stages.append(
            PolishInPasses("als", detail, work, memory, passes=polishing, on_core=on_core)
        )
    if outlook.passes == math.inf:
        detail = "in more passes, only if the core proves too small"
        stages.append(OnAllData("start again", detail, planner=stages_on_all_data))
    return stages


def _all_directions(outlook: Outlook) -> tuple[int, ...]:
    """The most directions of each mode that could be of use."""
    if outlook.ranks:
        return useful_sizes(outlook.profile.shape, outlook.ranks)
    return tuple(min(size, MOST_DIRECTIONS) for size in outlook.profile.shape)


def _with_passes(stages: list[Stage], outlook: Outlook) -> list[Stage]:
    """With estimates of how often each reads streamed data: a sweep does so for each core."""
    if not outlook.profile.is_streamed:
        return stages
    counted, left, ranks = [], outlook.passes, outlook.ranks
    for stage in stages:
        passes = 2 if isinstance(stage, Compress) else 0
        if stage.name == "als":
            passes = len(ranks) * round(stage.work / outlook.costs.exact_sweep(ranks))
        counted.append(replace(stage, passes=int(min(left, passes))))
        left -= counted[-1].passes
    return counted


@dataclass(frozen=True, repr=False)
class Plan:
    """The stages that `decompose` would run. Printing it gives a table.

    Attributes
    ----------
    summary
        The data's storage, shape, dtype and device, and what is asked for.
    stages
        The list that `decompose` runs. Each has a ``name``, a ``detail``, its ``work`` in
        multiply-adds, its bytes of ``memory``, and its ``passes`` over data that is streamed.
    steps
        Those among them and within them that have work or passes to count.
    """

    summary: str
    steps: tuple[Step, ...]
    stages: tuple[Step, ...] = ()

    @property
    def passes(self) -> int | None:
        """About how often the data would be read, if it is streamed; otherwise `None`."""
        return sum(step.passes for step in self.steps) or None

    def __repr__(self) -> str:
        lines = [self.summary, f"{'stage':<22}{'multiply-adds':>14}{'memory':>10}{'passes':>8}"]
        for depth, step in _walk(self.stages or self.steps):
            label = "  " * depth + (f"{step.role} ({step.name})" if step.role else step.name)
            work = f"{step.work:.2g}" if step.work else ""
            memory = _memory.format_bytes(step.memory) if step.memory else ""
            lines.append(f"{label:<22}{work:>14}{memory:>10}{step.passes or '':>8}  {step.detail}")
        return "\n".join(lines)


def _walk(steps: Iterable[Step], depth: int = 0) -> Iterator[tuple[int, Step]]:
    for step in steps:
        yield depth, step
        yield from _walk(step.parts, depth + 1)


def plan(
    data: Any,
    rank: Rank | None = None,
    *,
    max_error: float | None = None,
    compression: float | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    memory_limit: float | None = None,
    mask: Any = None,
    max_passes: int | None = None,
) -> Plan:
    """The stages that `decompose` would run, with their estimated work, memory and passes.

    The data is hardly read, so sizes are upper bounds: its spectrum often allows more compression.
    The fits of a search for ranks are not counted. A mask that is on disk with the data is taken to
    be the same in every slice of the first mode if the first and the middle ones begin alike.

    Parameters
    ----------
    data, rank, max_error, compression, device, dtype, memory_limit, mask, max_passes
        As in `decompose`, but for shards.

    Returns
    -------
    Plan

    Examples
    --------
    >>> import numpy as np, torchtr
    >>> data = np.lib.format.open_memmap("large.npy", "w+", "float32", (200, 300, 100))
    >>> torchtr.plan(data, rank=5, memory_limit=6e6).passes
    4
    """
    settings = Settings(rank, max_error, compression)
    most = math.inf if max_passes is None else check_int(max_passes, "max_passes")
    given = recognise(data, mask)
    found = outline(given.whole("planned"), Placement(device, dtype, memory_limit))
    ranks = settings.ranks(found.shape) or ()
    profile, looks_for_mask = expected_profile(found, given.mask)
    opening = 1 if looks_for_mask else 0
    left = most - opening if profile.is_streamed else math.inf
    if profile.has_gaps and profile.mixable_modes:  # with fewer, `decompose` would refuse
        left = max(left, _FEWEST_PASSES_WITH_GAPS)
    stages = stages_for(Outlook(settings, profile, ranks, math.inf, left, opening))

    search = f"max_error {max_error}" if max_error else f"compression {compression}"
    goal = f"ranks {ranks}" if ranks else search
    summary = f"{found.storage} {found.shape}, {goal}, {found.dtype} on {found.device}"
    if profile.has_gaps:
        summary += ", with gaps"
    summary += "".join(f"; {it.detail}" for it in stages if isinstance(it, InSinglePrecision))
    steps = tuple(step for _, step in _walk(stages) if step.work or step.passes)
    return Plan(summary, steps, tuple(stages))
