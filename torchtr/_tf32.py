"""Switching off TF32 and bfloat16 in float32 matrix products, and restoring the user's choice.

The flags belong to the process, so the first block to enter changes them and the last to leave
restores them. torch has an old set of flags and a new one, and refuses to read the old while the
two disagree; so both are switched.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

_BACKENDS = ("cuda", "mkldnn")
_PARENTS = [("generic", "all"), *((backend, "all") for backend in _BACKENDS)]
_MATMULS = [(backend, "matmul") for backend in _BACKENDS]

_lock = threading.Lock()
_blocks = 0
_restore: Callable[[], None] | None = None


@contextmanager
def switched_off() -> Iterator[None]:
    global _blocks, _restore
    with _lock:
        _blocks += 1
        _restore = _restore or _switch_off()
    try:
        yield
    finally:
        with _lock:
            _blocks -= 1
            if not _blocks and _restore:
                _restore()
                _restore = None


def _switch_off() -> Callable[[], None] | None:
    # The public attributes cover only some of the new flags.
    get_flag = getattr(torch._C, "_get_fp32_precision_getter", None)
    set_flag = getattr(torch._C, "_set_fp32_precision_setter", None)
    if get_flag is None or set_flag is None:
        return _switch_off_old_flags()
    if all(get_flag(*flag) in ("none", "ieee") for flag in _MATMULS):
        return None
    # A flag that is "none" reads as its parent does, so each is read with its parents cleared.
    own = {}
    for flag in (*_PARENTS, *_MATMULS):
        own[flag] = get_flag(*flag)
        set_flag(*flag, "none")
    restore_old = _switch_off_old_flags()
    for flag in _PARENTS:
        set_flag(*flag, own[flag])

    def restore() -> None:
        restore_old()
        for flag in _MATMULS:
            set_flag(*flag, own[flag])

    return restore


def _switch_off_old_flags() -> Callable[[], None]:
    chosen = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    return lambda: torch.set_float32_matmul_precision(chosen)
