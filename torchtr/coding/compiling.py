"""Compiling the kernels with numba, and running them on several threads."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba
from numba.extending import intrinsic

Item = TypeVar("Item")
Result = TypeVar("Result")


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a function when it is first called. It does not hold the GIL, and checks no index.

    numba keeps the machine code beside the source or, if that is read-only, in the user's cache.
    """
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # neither folder can be written, so each process compiles for itself
        return numba.njit(function, **options)


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel whose sums of floats may be taken in any order. Only an encoder may use one."""
    return kernel(function, fastmath={"reassoc", "contract", "arcp"})


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that is compiled into the kernels that call it. It cannot allocate, since it
    counts no references: that would take several times as long as coding a cell."""
    options: dict[str, Any] = {"error_model": "numpy", "forceinline": True, "_nrt": False}
    return numba.njit(function, **options)


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The results in order, from as many threads as NUMBA_NUM_THREADS allows."""
    items = list(items)
    count = min(len(items), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if count < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(function, items))


def _top_bit(_: Any, value: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zeros = builder.ctlz(arguments[0], context.get_constant(numba.boolean, True))
        return builder.xor(zeros, context.get_constant(numba.int64, 63))

    return numba.int64(numba.int64), generate


top_bit: Any = intrinsic(_top_bit)
"""For kernels: the place of a positive integer's leading bit, by one instruction."""
