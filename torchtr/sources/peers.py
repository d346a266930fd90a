"""The processes that share a decomposition, and how they are kept in step.

A user says with a `Shard` that data is spread over processes. Every process then makes the same
calls on its `Peers`. A process on its own has `Peers` too, which exchange nothing, so the
algorithms need not ask which case they are in.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor


@dataclass(frozen=True)
class Shard:
    """This process's part of a tensor that is spread over a `torch.distributed` group.

    Every process calls `decompose` with its own shard and otherwise equal arguments, and every
    process gets the whole ring. A `DTensor` sharded on one dimension needs no wrapping.

    Parameters
    ----------
    data
        A dense slab, in memory or on disk: the slabs of all processes, in rank order, are joined
        along `dim`, and may be uneven or empty. Or a sparse tensor with the whole shape and this
        process's share of the nonzeros; no cell may be stored on two processes.
    dim
        The mode along which dense slabs are joined.
    group
        The process group; by default, all processes.
    """

    data: Any
    dim: int = 0
    group: Any = None


Value = TypeVar("Value")


class Peers:
    """The processes that share a decomposition. This base is a process on its own."""

    count = 1
    is_first = True
    _is_apart = False

    def agree(self, tensor: Tensor) -> Tensor:
        """The first process's tensor, so that rounding cannot make processes part ways."""
        return tensor

    def gather(self, value: Value) -> list[Value]:
        """A small Python value from each process."""
        return [value]

    def agree_on_all(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """As `agree`, where even the shapes may differ."""
        shapes = self.gather([tensor.shape for tensor in tensors])[0]
        pairs = zip(tensors, shapes, strict=True)
        return [self.agree(it if it.shape == shape else it.new_zeros(shape)) for it, shape in pairs]

    @contextmanager
    def apart(self) -> Iterator[None]:
        """Run a block that reads no shared data, with nothing exchanged until it ends. The
        processes may then have parted ways."""
        with self.together():
            self._is_apart = True
            try:
                yield
            finally:
                self._is_apart = False

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block on every process; if it fails on one, raise on all."""
        try:
            yield
        except BaseException as error:
            self.gather(f"{type(error).__name__}: {error}")
            raise
        for rank, failure in enumerate(self.gather("")):
            if failure:
                raise ValueError(f"process {rank} failed with {failure}")


class GroupPeers(Peers):
    def __init__(self, group: Any, device: torch.device) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise ValueError(
                "sharded data needs a process group; call torch.distributed.init_process_group"
            )
        if device.type == "cpu" and dist.get_backend(group) == "nccl":
            raise ValueError(
                "NCCL exchanges data between GPUs, but this shard is on the CPU; pass "
                "device=torch.device('cuda', local_rank)"
            )
        self.group, self._device = group, device
        self.rank, self.count = dist.get_rank(group), dist.get_world_size(group)
        self.is_first = self.rank == 0

    def agree(self, tensor: Tensor) -> Tensor:
        tensor = tensor.resolve_conj().contiguous()
        if not self._is_apart:
            dist.broadcast(_as_real(tensor), group=self.group, group_src=0)
        return tensor

    def gather(self, value: Value) -> list[Value]:
        if self._is_apart:
            return [value]
        values: list[Any] = [None] * self.count
        # NCCL sends objects through the current GPU, which is GPU 0 unless it has been set.
        with torch.cuda.device(self._device) if self._device.type == "cuda" else nullcontext():
            dist.all_gather_object(values, value, group=self.group)
        return values

    def sum(self, tensor: Tensor) -> Tensor:
        assert not self._is_apart
        dist.all_reduce(_as_real(tensor), group=self.group)
        return tensor


def _as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def peers_of(shard: Shard, device: torch.device | str | None) -> GroupPeers:
    """The processes of a shard that is to be fitted on `device`, or else where it lies."""
    home = getattr(shard.data, "device", None)
    home = home if isinstance(home, torch.device) else torch.device("cpu")
    return GroupPeers(shard.group, home if device is None else torch.device(device))
