"""Every kind of target, on data of every storage, mask, precision and offset."""

import random

import pytest
import torch
from reference import planted

from torchtr import decompose

STORAGES = {"tensor": lambda x: x, "array": torch.Tensor.numpy, "sparse": torch.Tensor.to_sparse}


@pytest.mark.parametrize("seed", range(36))
def test_a_target_is_met_and_its_error_is_true(seed):
    draw = random.Random(seed)
    share, offset = (1, 0.9, 0.4)[seed % 3], (0, 290)[seed // 3 % 2]
    dtype = (torch.float32, torch.float64)[seed // 6 % 2]
    shape = [draw.randint(12, 18) for _ in range(3)]
    signal = planted(shape, [draw.randint(1, 2) for _ in shape], noise=0.05, seed=seed)
    data = ((2 * signal / signal.std() + offset) * 10 ** draw.uniform(-3, 3)).to(dtype)
    mask = torch.rand(shape, generator=torch.Generator().manual_seed(seed)) < share
    error = 0.4 * float(data.std() / data.square().mean().sqrt())
    target = ({"rank": 2}, {"max_error": error}, {"compression": 8})[seed // 12]
    storage = draw.choice([*STORAGES, "streamed"] if share == 1 else [*STORAGES])
    options = {"memory_limit": 2 * data.nbytes} if storage == "streamed" else {}
    given = STORAGES.get(storage, lambda x: x.numpy().T.copy().T)(data)

    fit = decompose(given, mask=None if share == 1 else mask, seed=seed, **target, **options)

    true = float((fit.ring.full().double() - data)[mask].norm() / data.double()[mask].norm())
    assert fit.ring.dtype == dtype and fit.error == pytest.approx(true, rel=0.02)
    assert true <= target.get("max_error", 1)
    assert fit.ring.compression >= target.get("compression", 0)
