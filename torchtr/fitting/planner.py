"""`plan`: the steps of ``method="auto"``, shown before any work is done."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch

from torchtr import _memory
from torchtr._checks import Rank, check_ranks
from torchtr.fitting.costs import Costs
from torchtr.fitting.strategy import plan as planning
from torchtr.fitting.strategy.plan import HANDOVER, Step
from torchtr.sources.adoption import recognise
from torchtr.sources.opening import Placement, outline
from torchtr.sources.profile import PROFILES, room_within


@dataclass(frozen=True, repr=False)
class Plan:
    """The steps that `decompose` would take. Printing it gives a table."""

    summary: str
    steps: tuple[Step, ...]

    def __repr__(self) -> str:
        lines = [self.summary, f"{'step':<10}{'multiply-adds':>14}{'memory':>10}"]
        for step in self.steps:
            memory = _memory.format_bytes(step.memory)
            lines.append(f"{step.name:<10}{step.work:>14.2g}{memory:>10}  {step.detail}")
        return "\n".join(lines)


def plan(
    data: Any,
    rank: Rank,
    *,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    memory_limit: float | None = None,
) -> Plan:
    """The steps of ``decompose(data, rank)``, with their estimated work and memory.

    The data is not read, so sizes are upper bounds: its spectrum often allows more compression.
    The arguments are those of `decompose`.
    """
    found = outline(recognise(data).whole("planned"), Placement(device, dtype, memory_limit))
    ranks = check_ranks(rank, len(found.shape))
    room = room_within(found.memory_limit, found.dtype)
    profile = PROFILES[found.storage](found.shape, found.dtype, found.device, found.entries, room)
    summary = f"{found.storage} {found.shape}, ranks {ranks}, {found.dtype} on {found.device}"
    costs = Costs(profile)
    if planning.should_narrow(costs, ranks):
        costs = costs.narrowed()
        summary += f"; in {costs.profile.dtype} while the error is above {HANDOVER:.0e}"
    return Plan(summary, tuple(planning.steps_for(costs, ranks)))
