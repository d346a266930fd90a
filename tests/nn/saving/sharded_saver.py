"""One of two processes that save a model sharded by FSDP2: arguments are its rank and a folder."""

import os
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from torchtr.nn import TRLinear, load, save

rank, folder = int(sys.argv[1]), Path(sys.argv[2])
dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
torch.manual_seed(0)
model, input = nn.Sequential(TRLinear(17, 20, 3), nn.Linear(20, 5)), torch.randn(4, 17)
mesh = init_device_mesh("cpu", (2,))
for module in (model[0], model):
    fully_shard(module, mesh=mesh)
model(input).sum().backward()
torch.optim.SGD(model.parameters(), lr=0.01).step()
expected = model(input)

save(model, folder / "model")
restored = load(nn.Sequential(nn.Linear(17, 20), nn.Linear(20, 5)), folder / "model")
torch.testing.assert_close(restored(input), expected)
with pytest.raises(OSError, match="cannot write"):
    save(model, folder / "missing" / "model")
with pytest.raises(ValueError, match="already distributed"):
    load(model, folder / "model")
dist.barrier()
os._exit(0)  # gloo's threads outlive the group, and sometimes abort the interpreter's shutdown
