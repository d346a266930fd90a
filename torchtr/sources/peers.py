"""Keeping the processes of a decomposition in step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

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
