"""The arguments of `decompose`, checked before any work is done."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torchtr._checks import check_int, check_mode, check_ranks, check_real, plain
from torchtr.ring import TensorRing
from torchtr.sketches import Sketch
from torchtr.sketches.base import named_sketches

METHODS = ("auto", "als", "svd", *named_sketches())
ERROR_MARGIN = 0.998  # of the error asked for, so that the final measurement cannot overturn it
_SWEEPS_WITHOUT_TOL = 100  # tol=0 with no max_sweeps


def sweep_limit(max_sweeps: int | None, tol: float | None) -> float:
    if max_sweeps is not None:
        return max_sweeps
    return _SWEEPS_WITHOUT_TOL if tol == 0 else math.inf


@dataclass
class Settings:
    """Everything that decides the result, besides the data and the seed."""

    rank: Any = None
    max_error: float | None = None
    compression: float | None = None
    method: Any = "auto"
    sketch_size: Any = None
    init: Any = "auto"
    restarts: Any = "auto"
    max_sweeps: int | None = None
    tol: float | None = None
    ridge: float = 0.0
    accelerate: bool = True
    factored: bool = False
    fixed_modes: Any = ()
    exact_error: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.init, TensorRing):
            _check_choice(self.init, "init", ("auto", "random", "svd"), "a TensorRing")
        self._check_target()
        self.sketch = self._make_sketch()
        if isinstance(self.restarts, str):
            _check_choice(self.restarts, "restarts", ("auto",), "a count of starts")
        else:
            self.restarts = check_int(self.restarts, "restarts")
        if self.max_sweeps is not None:
            self.max_sweeps = check_int(self.max_sweeps, "max_sweeps", least=0)
        if self.tol is not None:
            self.tol = check_real(self.tol, "tol")
        self.ridge = check_real(self.ridge, "ridge")
        if self.name == "svd" and (self.ridge or isinstance(self.init, TensorRing)):
            raise ValueError("method='svd' does not iterate, so it takes neither ridge nor init")
        self._check_fixed_modes()

    @property
    def name(self) -> str:
        """The method's name; for a sketch of the user's, its class's."""
        if isinstance(self.method, str):
            return self.method
        kind = type(self.method)
        return str(vars(kind).get("_method", kind.__name__))

    @property
    def has_rank(self) -> bool:
        return self.max_error is None and self.compression is None

    def ranks(self, shape: tuple[int, ...]) -> tuple[int, ...] | None:
        """The ranks asked for, or `None` if they are to be searched for."""
        start = self.init if isinstance(self.init, TensorRing) else None
        if start is not None:
            self._check_shape(start, shape)
        if not self.has_rank:
            return None
        ranks = check_ranks(start.ranks if self.rank is None and start else self.rank, len(shape))
        if start is not None and start.ranks != ranks:
            raise ValueError(
                f"init has ranks {start.ranks}, but rank={self.rank} asks for {ranks}; "
                "leave rank out to keep init's"
            )
        return ranks

    def fixed(self, order: int) -> tuple[int, ...]:
        return tuple(sorted({check_mode(mode, order) for mode in self.fixed_modes}))

    def _check_shape(self, start: TensorRing, shape: tuple[int, ...]) -> None:
        problem = f"init has shape {tuple(start.shape)}, but data has shape {shape}"
        if start.ndim != len(shape) or (not self.fixed_modes and start.shape != shape):
            raise ValueError(problem)
        fixed = self.fixed(len(shape))
        if any(start.shape[mode] != shape[mode] for mode in fixed):
            raise ValueError(f"{problem}; they must agree in fixed_modes={fixed}")
        if len(fixed) == len(shape):
            raise ValueError(f"fixed_modes={fixed} leaves no core to fit; see relative_error")

    def _check_fixed_modes(self) -> None:
        modes = plain(() if self.fixed_modes is None else self.fixed_modes)
        self.fixed_modes = tuple(modes) if isinstance(modes, Iterable) else (modes,)
        if not self.fixed_modes:
            return
        if not isinstance(self.init, TensorRing):
            raise ValueError("fixed_modes keeps cores of init, so init must be a ring")
        conflicts = {
            "max_error or compression": not self.has_rank,
            "factored=True": self.factored,
            "a count of restarts": self.restarts not in ("auto", 1),
            f"method={self.name!r}": self.name not in ("auto", "als"),
        }
        for name, is_given in conflicts.items():
            if is_given:
                raise ValueError(f"fixed_modes cannot be used with {name}, which would change them")

    def _check_target(self) -> None:
        targets = {"rank": self.rank, "max_error": self.max_error, "compression": self.compression}
        given = [f"{name}={value}" for name, value in targets.items() if value is not None]
        if len(given) > 1 or not (given or isinstance(self.init, TensorRing)):
            raise ValueError(
                "give exactly one of rank, max_error and compression, not "
                + (" and ".join(given) or "none")
            )
        if self.max_error is not None:
            self.max_error = check_real(self.max_error, "max_error", positive=True)
            if self.max_error >= 1:
                raise ValueError(
                    f"max_error={self.max_error} is relative to the data's norm, so it must be "
                    "below 1; for 5%, pass 0.05"
                )
        if self.compression is not None:
            self.compression = check_real(self.compression, "compression", positive=True)
            if self.compression < 1:
                raise ValueError(
                    f"compression={self.compression} is entries per parameter, so it must be at "
                    "least 1; for a tenth of the size, pass 10"
                )

    def _make_sketch(self) -> Sketch | None:
        if isinstance(self.method, Sketch):
            if self.sketch_size is not None:
                raise ValueError("a sketch object carries its own size; leave sketch_size out")
            return self.method
        _check_choice(self.method, "method", METHODS, "an instance of torchtr.sketches.Sketch")
        sketches = named_sketches()
        kind = sketches.get(self.method)
        if kind and kind._is_sized:
            return kind(self.sketch_size)
        if self.sketch_size is not None:
            sized = ", ".join(repr(name) for name, known in sketches.items() if known._is_sized)
            raise ValueError(
                f"method={self.method!r} takes no sketch_size; leave it out, or use one of {sized}"
            )
        return kind() if kind else None


def _check_choice(value: Any, name: str, choices: tuple[str, ...], alternative: str) -> None:
    valid = f"{', '.join(map(repr, choices))}, or {alternative}"
    if not isinstance(value, str):
        raise TypeError(f"{name} must be one of {valid}; not a {type(value).__name__}")
    if value not in choices:
        close = difflib.get_close_matches(value.lower(), choices, n=1)
        hint = f" (did you mean {close[0]!r}?)" if close else ""
        raise ValueError(f"unknown {name} {value!r}{hint}; use one of {valid}")
