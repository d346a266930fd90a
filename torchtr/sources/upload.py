"""Sending data from the host to a device: in few bytes, and while the device is busy.

A block crosses in its stored dtype if that is the smaller. On CUDA it is copied from pinned memory
on a stream of its own, while the block before it is in use.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

Key = TypeVar("Key")


def to_device(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The tensor in the type in which it should cross: its own, unless `dtype` is no larger."""
    return tensor.to(device, _crossing_dtype(tensor.dtype, dtype))


def uploads(
    blocks: Iterable[tuple[Key, Tensor]], device: torch.device, dtype: torch.dtype
) -> Iterator[tuple[Key, Tensor]]:
    """`to_device` of each block. The next is on its way before each is handed over."""
    send = _cuda_sender(device, dtype) if device.type == "cuda" else None
    pending = None
    for key, block in blocks:
        if send is None or block.device.type != "cpu":
            yield key, block if block.device == device else to_device(block, device, dtype)
            continue
        arriving = key, send(block)
        if pending:
            yield pending[0], pending[1]()
        pending = arriving
    if pending:
        yield pending[0], pending[1]()


class _Lane:
    """A device's stream for copies. The allocator reuses a block only on its own stream."""

    def __init__(self, device: torch.device) -> None:
        self.stream, self._device = torch.cuda.Stream(device), device
        self._queued: torch.cuda.Event | None = None

    def wait_for_room(self) -> None:
        """Await the work that was queued before the last block was sent.

        Kernels only queue, so the host could send all blocks before the first is freed. This way
        there are three at most: one in use, one that is waiting, and one on its way.
        """
        earlier, self._queued = self._queued, torch.cuda.current_stream(self._device).record_event()
        if earlier is not None:
            earlier.synchronize()


_lane = functools.cache(_Lane)


def _cuda_sender(
    device: torch.device, dtype: torch.dtype
) -> Callable[[Tensor], Callable[[], Tensor]]:
    """A function that starts a copy on a stream of its own, and gives one that awaits it."""
    lane = _lane(device)
    copying = lane.stream

    def send(block: Tensor) -> Callable[[], Tensor]:
        lane.wait_for_room()
        # torch recycles pinned buffers, each once the copy from it is over.
        crossing = _crossing_dtype(block.dtype, dtype)
        pinned = torch.empty(block.shape, dtype=crossing, device="cpu", pin_memory=True)
        with torch.cuda.stream(copying):
            sent = pinned.copy_(block).to(device, non_blocking=True)
        done = copying.record_event()

        def arrival() -> Tensor:
            computing = torch.cuda.current_stream(device)
            computing.wait_event(done)
            sent.record_stream(computing)
            return sent

        return arrival

    return send


def _crossing_dtype(stored: torch.dtype, wanted: torch.dtype) -> torch.dtype:
    return stored if stored.itemsize < wanted.itemsize else wanted
