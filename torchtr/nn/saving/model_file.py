"""Saving a model with rings to one file, and restoring it into a dense one."""

import sys
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchtr._files import PathLike
from torchtr._tensor_files import read_tensors, write_tensors
from torchtr.nn.layers.parametrization import check_module
from torchtr.nn.models import ModuleT, check_device
from torchtr.nn.saving.hugging_face import patch_pretrained
from torchtr.nn.saving.records import KIND, VERSION, ModelContents, unwrapped
from torchtr.nn.saving.restoring import restore


def save(model: nn.Module, path: PathLike) -> None:
    """Write a model's state and the structure of its rings to a safetensors file.

    Rounded weights are entropy-coded, without loss.

    Parameters
    ----------
    model
        Any model, such as one from `compress` or `quantize`. Tied tensors are stored once. The
        wrappers of ``DistributedDataParallel`` and ``torch.compile`` leave no trace in the file.
        For a model sharded by ``fully_shard``, every process must call this, and the first writes.
    path
        The file to write. An existing one is replaced only once the new one is complete.

    Examples
    --------
    >>> import torch, torchtr
    >>> torchtr.nn.save(torchtr.nn.quantize(torch.nn.Linear(64, 32)), "small.safetensors")
    """
    check_module(model, "model")
    contents = ModelContents.of(unwrapped(model)[-1])
    tensors = contents.state | contents.buffers
    if meshes := [tensor.device_mesh for tensor in tensors.values() if _is_sharded(tensor)]:  # type: ignore[attr-defined]
        _write_sharded(path, contents, max(meshes, key=lambda mesh: mesh.size()))
    else:
        _write(path, contents)


def load(model: ModuleT, path: PathLike, *, device: torch.device | str | None = None) -> ModuleT:
    """Restore a file from `save` into a freshly built model, in place and with no fitting.

    As with ``load_state_dict``, the model keeps its own dtype, device, ``requires_grad`` and mode.

    Parameters
    ----------
    model
        The same architecture as the saved model had before compression. Its values do not matter.
        Build it under ``with torch.device("meta")``, and its dense weights never take memory.
    path
        The file to read. No code in it is run.
    device
        Where to put what is on the meta device; by default the CPU.

    Returns
    -------
    torch.nn.Module
        ``model``, with the saved rings in place of its dense weights.

    Raises
    ------
    ValueError
        If the file is damaged or belongs to another architecture. The model is then unchanged.

    Examples
    --------
    >>> import torch, torchtr
    >>> small, input = torchtr.nn.quantize(torch.nn.Linear(64, 32)), torch.ones(64)
    >>> torchtr.nn.save(small, "small.safetensors")
    >>> restored = torchtr.nn.load(torch.nn.Linear(64, 32), "small.safetensors")
    >>> torch.equal(restored(input), small(input))
    True
    """
    check_module(model, "model")
    target, layers = check_device(device) or torch.device("cpu"), unwrapped(model)
    if any(map(nn.parameter.is_lazy, model.parameters())):
        raise ValueError("model has parameters that are not initialised: run a lazy model once")
    if any(isinstance(each, DistributedDataParallel) for each in layers) or any(
        map(_is_sharded, model.parameters())
    ):
        raise ValueError(
            "model is already distributed, and would not synchronise new parameters: load the "
            "plain model first, then wrap or shard it"
        )
    tensors, metadata = read_tensors(path, kind=KIND, version=VERSION)
    restore(layers[-1], tensors, metadata, path, target)
    return patch_pretrained(model)


def _is_sharded(tensor: Tensor) -> bool:
    module = sys.modules.get("torch.distributed.tensor")  # slow to import, and loaded if in use
    return module is not None and isinstance(tensor, module.DTensor)


def _write(path: PathLike, contents: ModelContents) -> None:
    tensors = contents.coded(contents.state) | contents.buffers
    write_tensors(path, tensors, kind=KIND, version=VERSION, metadata=contents.metadata)


def _write_sharded(path: PathLike, contents: ModelContents, mesh: Any) -> None:
    """Gather one tensor at a time to the first process. All return once the file is written."""
    is_writer = not any(mesh.get_coordinate())
    tables: list[dict[str, Any]] = [contents.state, contents.buffers]
    for table in tables:
        for name, tensor in table.items():
            gathered = tensor.detach().full_tensor() if _is_sharded(tensor) else tensor
            if is_writer:
                table[name] = gathered.cpu()
    failed = torch.full((1,), int(is_writer), device=mesh.device_type)
    try:
        if is_writer:
            _write(path, contents)
            failed.zero_()
    finally:
        for group in mesh.get_all_groups():
            dist.all_reduce(failed, group=group)
    if failed.item():
        raise OSError(f"cannot write {path}: see the error of the first process")
