"""Plain, slow, dense versions of the mathematics, written apart from the library."""

import itertools

import numpy as np
import torch

DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]
SKETCHES = ["sampled", "ksrft", "ksrft-premix", "tensorsketch", "countsketch"]
ITERATIVE = ["auto", "als", "ksrft-full", "tucker", *SKETCHES]
METHODS = [*ITERATIVE, "svd"]


def randn(*shape, dtype=torch.float64, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def random_cores(shape, ranks, dtype=torch.float64, seed=0):
    ranks = [ranks] * len(shape) if isinstance(ranks, int) else ranks
    return [
        randn(ranks[n], size, ranks[(n + 1) % len(shape)], dtype=dtype, seed=977 * seed + n + 500)
        for n, size in enumerate(shape)
    ]


def dense(cores):
    """The tensor of a ring, in double precision."""
    cores = [core.to(torch.promote_types(core.dtype, torch.float64)) for core in cores]
    chain = torch.eye(len(cores[0]), dtype=cores[0].dtype)
    for core in cores[:-1]:
        chain = torch.tensordot(chain, core, 1)
    return torch.tensordot(chain, cores[-1], ([0, -1], [2, 0]))


def planted(shape, ranks, dtype=torch.float64, noise=0.0, seed=0):
    wide = torch.promote_types(dtype, torch.float64)
    tensor = dense(random_cores(shape, ranks, wide, seed))
    draw = randn(*shape, dtype=wide, seed=seed + 12345)
    return (tensor + noise * tensor.norm() / draw.norm() * draw).to(dtype).contiguous()


def error(ring, data):
    model = dense([core.detach().cpu() for core in ring.cores])
    data = torch.as_tensor(data).detach().cpu().to(model.dtype)
    return float((model - data).norm() / data.norm())


def least_squares(cores, data, mode):
    """The design and target of one core, a row at a time, the first other mode fastest."""
    rest = [(mode + step) % len(cores) for step in range(1, len(cores))]
    design, target = [], []
    for reverse in itertools.product(*(range(data.shape[n]) for n in reversed(rest))):
        index = dict(zip(reversed(rest), reverse, strict=True))
        product = torch.eye(len(cores[rest[0]]), dtype=data.dtype)
        for n in rest:
            product = product @ cores[n][:, index[n]]
        design.append(product.T.flatten())
        target.append(data[tuple(index.get(n, slice(None)) for n in range(len(cores)))])
    return torch.stack(design), torch.stack(target)


def als_sweep(cores, data, ridge=0.0, mask=None):
    """One textbook sweep, a slice at a time."""
    cores = list(cores)
    mask = torch.ones_like(data) if mask is None else mask.to(data.dtype)
    for mode, core in enumerate(cores):
        design, target = least_squares(cores, data, mode)
        seen = least_squares(cores, mask, mode)[1] != 0
        penalty = ridge**0.5 * np.eye(design.shape[1])
        slices = [
            np.linalg.lstsq(
                np.vstack([design[rows].numpy(), penalty]),
                np.concatenate([column[rows].numpy(), np.zeros(len(penalty))]),
            )[0]
            for column, rows in zip(target.T, seen.T, strict=True)
        ]
        cores[mode] = (
            torch.from_numpy(np.stack(slices)).unflatten(1, (len(core), -1)).transpose(0, 1)
        )
    return cores


def kron(matrices):
    """The Kronecker product whose first factor's index runs fastest."""
    product = matrices[0]
    for matrix in matrices[1:]:
        product = torch.kron(matrix.contiguous(), product.contiguous())
    return product


def count_sketch(buckets, signs, rows, dtype=torch.float64):
    matrix = torch.zeros(rows, len(buckets), dtype=dtype)
    matrix[buckets, torch.arange(len(buckets))] = signs.to(dtype)
    return matrix


def tensor_sketch(buckets, signs, rows, dtype=torch.float64):
    """The paper's definition, a column at a time, the first mode fastest."""
    columns = []
    for reverse in itertools.product(*(range(len(b)) for b in reversed(buckets))):
        column = torch.zeros(rows, dtype=dtype)
        picks = list(enumerate(reversed(reverse)))
        bucket = sum(int(buckets[n][i]) for n, i in picks) % rows
        column[bucket] = np.prod([float(signs[n][i]) for n, i in picks])
        columns.append(column)
    return torch.stack(columns, 1)


def chance(shape, share, seed=7):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed)) < share


def error_on(cells, guess, truth):
    return float((guess - truth)[cells].norm() / truth[cells].norm())
