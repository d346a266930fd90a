"""Refusing work that cannot fit in memory, before it starts.

A device may be given by its name, so that work on the host does not need torch.
"""

from __future__ import annotations

import ctypes
import functools
import re
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import psutil

if TYPE_CHECKING:
    import torch

_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
MODEL_BYTES = 2**28  # that work on a model, as against the data, may take whatever the limit
_LEAST_DEFAULT = 2**26  # bytes; a host that seems full can still find this much by swapping


class TooLargeError(ValueError, MemoryError):
    """A request needs more memory than its device has. The message gives both sizes."""


def capacity(device: torch.device | str) -> int:
    """The bytes of memory that a device has in all."""
    if cuda := _cuda_for(device):
        return int(cuda.get_device_properties(device).total_memory)
    return min([_installed(), *(group.limit for group in _cgroups())])


def available(device: torch.device | str) -> int:
    """The bytes that could be allocated now. Other programs, and a model, may share a GPU."""
    if cuda := _cuda_for(device):
        cached = cuda.memory_reserved(device) - cuda.memory_allocated(device)
        return int(cuda.mem_get_info(device)[0] + cached)
    free = [psutil.virtual_memory().available, *(group.free() for group in _cgroups())]
    return int(min(capacity(device), *free))


def default_limit(device: torch.device | str) -> int:
    """Half of what is available, rounded down to a power of two, so that the same call takes the
    same course from run to run."""
    half = max(available(device) // 2, _LEAST_DEFAULT if _kind(device) == "cpu" else 1)
    return 2 ** (half.bit_length() - 1)


def tile(device: torch.device | str) -> int:
    """The entries to work on at a time: what stays in a CPU's cache, or keeps a GPU busy."""
    return 2**21 if _kind(device) == "cpu" else 2**25


def require(size: float, device: torch.device | str, what: str, mend: str) -> None:
    """Raise `TooLargeError` if `size` bytes are more than the device has."""
    if _kind(device) != "meta" and size > capacity(device):
        raise TooLargeError(
            f"{what} would need {format_bytes(size)} of memory, but {device} has "
            f"{format_bytes(capacity(device))}; {mend}"
        )


@functools.cache
def keep_freed_pages() -> None:
    """Have tiles reuse their memory, since mapping fresh pages can take longer than filling them.

    glibc stops returning blocks of a size to the system once it has seen one freed, up to 32 MB.
    This block is never touched, so it costs nothing.
    """
    np.empty(2**25 - 2**16, dtype=np.uint8)


def return_freed_pages() -> None:
    """Give back what glibc holds between blocks that are still in use. Other allocators do so."""
    with suppress(OSError, TypeError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def format_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size = min(size, 10**300) / 1000
    return f"{size:.3g} EB"


def _kind(device: torch.device | str) -> str:
    return device.partition(":")[0] if isinstance(device, str) else device.type


def _cuda_for(device: torch.device | str) -> ModuleType | None:
    """`torch.cuda`, if it manages the device's memory."""
    if _kind(device) != "cuda":
        return None
    from torch import cuda

    return cuda if cuda.is_available() else None


@functools.cache
def _installed() -> int:
    return int(psutil.virtual_memory().total)


class _Cgroup(NamedTuple):
    """A limit of Linux's on a group of processes, as Docker and Slurm set. psutil sees none."""

    limit: int
    usage: Path

    def free(self) -> int:
        """Cached files count as used, but give way."""
        try:
            used, table = (
                int(self.usage.read_text()),
                self.usage.with_name("memory.stat").read_text(),
            )
        except (OSError, ValueError):
            return self.limit
        # Version 1 counts the groups below only in its totals.
        rows = ("total_" if "total_" in table else "") + r"(?:in)?active_file (\d+)"
        cached = sum(map(int, re.findall(f"^{rows}", table, re.MULTILINE)))
        return max(self.limit - used + cached, 0)


@functools.cache
def _cgroups() -> list[_Cgroup]:
    """The groups that limit this process: its own and those above it, in either version."""
    lines, groups = ["0::/", "0:memory:/"], []
    with suppress(OSError):
        lines += _OWN_CGROUPS.read_text().splitlines()
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if not controllers:
            root, limit, usage = _CGROUP_ROOT, "memory.max", "memory.current"
        elif "memory" in controllers.split(","):
            root, limit, usage = (
                _CGROUP_ROOT / "memory",
                "memory.limit_in_bytes",
                "memory.usage_in_bytes",
            )
        else:
            continue
        own = Path(name.lstrip("/"))
        for folder in (root / each for each in (own, *own.parents)):
            with suppress(OSError, ValueError):  # not mounted here, or "max"
                groups.append(_Cgroup(int((folder / limit).read_text()), folder / usage))
    return [group for group in set(groups) if group.limit < _installed()]
