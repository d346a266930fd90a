"""`plan`: the steps of ``method="auto"``, shown before any work is done."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch

from torchtr import _memory
from torchtr._checks import Rank, check_int, check_ranks
from torchtr.fitting.costs import Costs
from torchtr.fitting.strategy import plan as planning
from torchtr.fitting.strategy.plan import HANDOVER, Step
from torchtr.sources.adoption import recognise
from torchtr.sources.gaps.expectation import expected_profile
from torchtr.sources.opening import Placement, outline


@dataclass(frozen=True, repr=False)
class Plan:
    """The steps that `decompose` would take. Printing it gives a table.

    Attributes
    ----------
    summary
        The data's storage, shape, dtype and device, and the ranks.
    steps
        Each has a ``name``, a ``detail``, its ``work`` in multiply-adds, its bytes of ``memory``,
        and its ``passes`` over data that is streamed.
    """

    summary: str
    steps: tuple[Step, ...]

    @property
    def passes(self) -> int | None:
        """About how often the data would be read, if it is streamed; otherwise `None`."""
        return sum(step.passes for step in self.steps) or None

    def __repr__(self) -> str:
        lines = [self.summary, f"{'step':<10}{'multiply-adds':>14}{'memory':>10}{'passes':>8}"]
        for step in self.steps:
            memory = _memory.format_bytes(step.memory)
            figures = f"{step.work:>14.2g}{memory:>10}{step.passes or '':>8}"
            lines.append(f"{step.name:<10}{figures}  {step.detail}")
        return "\n".join(lines)


def plan(
    data: Any,
    rank: Rank,
    *,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    memory_limit: float | None = None,
    mask: Any = None,
    max_passes: int | None = None,
) -> Plan:
    """The steps of ``decompose(data, rank)``, with their estimated work, memory and passes.

    The data is hardly read, so sizes are upper bounds: its spectrum often allows more compression.
    A mask that is on disk with the data is taken to be the same in every slice of the first mode
    if the first and the middle ones begin alike.

    Parameters
    ----------
    data, rank, device, dtype, memory_limit, mask, max_passes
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
    most = math.inf if max_passes is None else check_int(max_passes, "max_passes")
    given = recognise(data, mask)
    found = outline(given.whole("planned"), Placement(device, dtype, memory_limit))
    ranks = check_ranks(rank, len(found.shape))
    profile, looks_for_mask = expected_profile(found, given.mask)
    summary = f"{found.storage} {found.shape}, ranks {ranks}, {found.dtype} on {found.device}"
    summary += ", with gaps" * profile.has_gaps
    costs = Costs(profile)
    if planning.should_narrow(costs, ranks):
        costs = costs.narrowed()
        summary += f"; in {costs.profile.dtype} while the error is above {HANDOVER:.0e}"
    return Plan(summary, tuple(planning.steps_for(costs, ranks, looks_for_mask, most)))
