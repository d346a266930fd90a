"""Data for the tests of `encode`, and the errors of what is read back."""

import numpy as np

from torchtr import Encoded

DTYPES = ["f2", "f4", "f8", "c8", "c16", "u1", "i2", "i8", "?"]
X, Y, Z = np.ogrid[0:1:30j, 0:1:40j, 0:1:24j]
SMOOTH = (np.sin(7 * X * Y + 3 * Z) + np.exp(-9 * (X - Z) ** 2)).astype("f4")


def drawn(seed, dtype):
    """A field with random shape, roughness, mean, units and gaps."""
    rng, dtype = np.random.default_rng(seed), np.dtype(dtype)
    shape = tuple(rng.choice([1, 2, 5, 9, 14], rng.integers(2, 5)))
    data = rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype.kind == "c" else 0)
    for mode in np.flatnonzero(rng.random(len(shape)) < 0.7):
        data = data.cumsum(mode)
    data = data / np.abs(data).max() + rng.choice([0, 0, 1, 30])
    if dtype.kind in "fc":
        data *= float(np.finfo(dtype).max) ** rng.choice([-0.7, 0, 0, 0.6])
    else:
        data = data > data.mean() if dtype.kind == "b" else np.abs(data) * rng.choice([3, 8])
    observed = rng.random(shape[rng.integers(2) :]) < rng.choice([1, 1, 0.7])
    observed.flat[0] = True
    return data.astype(dtype), np.broadcast_to(observed, shape), rng


def reread(small):
    return np.asarray(Encoded.from_bytes(small.to_bytes()))


def errors(data, decoded):
    peak = float(np.abs(data).max()) or 1
    data, decoded = data.astype(complex), decoded.astype(complex)
    norm = np.linalg.norm(data / peak) or 1
    return np.linalg.norm((data - decoded) / peak) / norm, np.abs(data - decoded).max()
