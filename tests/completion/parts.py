"""What the tests of a completion's parts share."""

import torch

from torchtr.sources.masked import ObservedCells


def observed(values, seen):
    return ObservedCells(seen.nonzero().T, values[seen], values.shape, 2**30)


def generator():
    return torch.Generator().manual_seed(0)
