"""What is asked of `encode`: one bound, and an effort."""

from __future__ import annotations

from typing import Any

from torchtr._checks import check_real

EFFORTS = ("fast", "balanced", "best")


def check_effort(effort: Any) -> str:
    if not (isinstance(effort, str) and effort in EFFORTS):
        raise ValueError(f"effort must be one of {', '.join(map(repr, EFFORTS))}; not {effort!r}")
    return effort


def the_bound(**bounds: float | None) -> tuple[str, float]:
    """The one bound that is given."""
    given = [(name, value) for name, value in bounds.items() if value is not None]
    if len(given) != 1:
        raise TypeError(f"give exactly one of {', '.join(bounds)}")
    ((name, value),) = given
    limit = check_real(value, name)
    if name == "max_error" and limit >= 1:
        raise ValueError(f"max_error is relative, so it must be below 1, not {value}; 0.01 is 1%")
    return name, limit
