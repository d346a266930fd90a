"""The spectra of a tensor's unfoldings, and what they say about the rings that could fit it.

Cut a ring at two bonds, and the unfolding between the two arcs has at most the product of their
ranks as its rank. Spectra here are *shares*: squared singular values that sum to 1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtr import _chain, _lapack
from torchtr._linalg import epsilon, matmul
from torchtr.als.precision import least_plain_error
from torchtr.ring.svd import singular_values
from torchtr.sources.base import Source
from torchtr.sources.contraction import Arc
from torchtr.sources.probe import random_maps, shrink_evenly

_DROP = 4.0  # the ratio of neighbouring shares that counts as sharp
_FLAT = 6.8  # the largest share of white noise is at most this times the median (Marchenko–Pastur)
_ROUNDING, _GRAM_ROUNDING = 50, 10  # times ε: of a singular value and of an eigenvalue
# A sketch of an unfolding has this many rows and columns for each direction sought, and some more.
_ROWS, _MORE_ROWS, _COLUMNS, _MORE_COLUMNS = 3, 10, 20, 200
_CUTS_JUDGED = 3  # all that a tensor of order 3 has
# A fit explains an unfolding's weakest direction if it leaves less than so many times that
# direction's share for each direction. Stuck fits of rings leave about 1, and real data hundreds.
_EXPLAINED, _EXPLAINED_ABOVE_DROP = 2.0, 4.0
# So does a fit of white noise, of which a ring that `is_summary` leaves at least this share; and
# a fit of a Tucker core, whose weaker directions were cut off. These must do better.
_NOISE_LEFT, _EXPLAINED_IN_DOUBT = 0.5, 0.5
_TRUNCATED = 0.03  # of what a fit leaves: the part that compression discarded


def cuts(order: int) -> list[Arc]:
    """One arc of each pair of arcs that a ring can be cut into."""
    return [Arc(start, end - start) for start in range(order) for end in range(start + 1, order)]


def mode_cut(mode: int, order: int) -> Arc:
    """The one of `cuts` that parts a mode from the rest."""
    return Arc(mode, 1) if mode < order - 1 else Arc(0, order - 1)


def sides(shape: Sequence[_chain.Item], cut: Arc) -> tuple[list[_chain.Item], list[_chain.Item]]:
    rotated = _chain.arc(shape, cut.start, len(shape))
    return rotated[: cut.length], rotated[cut.length :]


def full_rank(shape: Sequence[int], cut: Arc) -> int:
    return min(map(math.prod, sides(shape, cut)))


def spectrum(source: Source, cut: Arc, *, wide: bool = True) -> list[float]:
    """The shares of the unfolding between an arc and the rest, as finely as `resolution` says."""
    data = source.dense("a spectrum")
    rotated = data.permute(_chain.arc(range(data.ndim), cut.start, data.ndim))
    matrix = rotated.reshape(math.prod(rotated.shape[: cut.length]), -1)
    if wide:
        return as_shares(source.peers.agree(singular_values(matrix).square()))
    matrix = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    energies = _lapack.eigvalsh(matmul(matrix, matrix.mH)).flip(0).clamp(min=0)
    return as_shares(source.peers.agree(energies))


def resolution(dtype: torch.dtype, *, wide: bool) -> float:
    """The least share, relative to the largest, that is more than rounding. Unless `wide`, the
    spectrum comes from a Gram matrix in the data's own precision."""
    return (_ROUNDING * epsilon(dtype)) ** 2 if wide else _GRAM_ROUNDING * epsilon(dtype)


def as_shares(energies: Tensor) -> list[float]:
    return (energies / energies.sum().clamp(min=torch.finfo(energies.dtype).tiny)).tolist()


def signal_rank(shares: Sequence[float], resolved: float) -> int | None:
    """The one test for a noise floor: where a spectrum last drops sharply to white noise or to
    rounding, if it does."""
    rounding = resolved * shares[0]
    for rank in range(len(shares) - 1, 0, -1):
        median = shares[(rank + len(shares)) // 2] * (rank < len(shares) - 1)  # one is not flat
        is_flat = shares[rank] <= max(rounding, _FLAT * median)
        if is_flat and shares[rank - 1] > _DROP * max(shares[rank], rounding):
            return rank
    return None


def telling_length(rank: int) -> int:
    """How much of a spectrum it takes to see a noise floor after `rank`."""
    return _ROWS * rank + _MORE_ROWS


def is_summary(shape: Sequence[int], ranks: Sequence[int]) -> bool:
    """Whether a ring is small enough that fitting it well says something about the data."""
    return 2 * _chain.count_parameters(shape, ranks) <= math.prod(shape)


def attainable_share(
    source: Source,
    ranks: Sequence[int],
    left: float,
    generator: torch.Generator,
    passes: int,
    discarded: float = 0.0,
    among: Sequence[Arc] = (),
) -> float | None:
    """The share that a perfect fit would leave, if the data looks like a ring.

    A sure sign is a spectrum that drops at just the ring's rank there. A weaker one: a fit which
    leaves the share `left` explains even the weakest direction of every unfolding. Real data, whose
    spectra decay far below any fit's error, shows neither. Each cut takes a pass; more than
    `passes` are made only while the second sign holds. If the source is a Tucker core,
    `discarded` is the share that lies outside it. `among` names the cuts to judge, if not all.
    """

    def product(cut: Arc) -> int:
        return ranks[cut.start] * ranks[cut.start + cut.length]

    def promise(cut: Arc) -> tuple[float, int]:
        slack = full_rank(source.shape, cut) / product(cut)
        return min(_ROWS, slack) * (product(cut) > 1), product(cut)

    wide = left < least_plain_error(torch.float32) ** 2
    resolved = resolution(source.dtype, wide=wide)
    noise, is_explained = 0.0, is_summary(source.shape, ranks)
    is_in_doubt = left >= _NOISE_LEFT or discarded > _TRUNCATED * left
    without_drop = _EXPLAINED_IN_DOUBT if is_in_doubt else _EXPLAINED
    judged = sorted(among or cuts(source.order), key=promise)[::-1][:_CUTS_JUDGED]
    for number, cut in enumerate(judged):
        if not is_explained and (number >= passes or promise(cut)[0] <= 1):
            break
        sizes = _sketch_sizes(source.shape, cut, product(cut))
        if not source.profile.is_resident and math.prod(sizes) > 2 * source.room:
            return None
        small = source.project([random_maps(source, sizes, generator)])[0]
        shares = spectrum(small, cut, wide=wide)
        rank = signal_rank(shares, resolved) or len(shares)
        rows, columns = map(math.prod, sides(small.shape, cut))
        # The tail holds only the noise that is orthogonal to the signal on both sides.
        floor = math.fsum(shares[rank:]) / ((1 - rank / rows) * (1 - rank / columns) or 1)
        if 1 < rank == product(cut) < len(shares):
            return floor
        if rank > product(cut) or floor > left * _DROP:  # that drop is to more signal
            rank, floor = len(shares), 0.0
        noise = max(noise, floor)
        factor = without_drop if rank == len(shares) else _EXPLAINED_ABOVE_DROP
        is_explained &= rank <= product(cut) and left - floor < factor * rank * shares[rank - 1]
    return noise if is_explained else None


def _sketch_sizes(shape: Sequence[int], cut: Arc, rank: int) -> list[int]:
    near, far = sides(shape, cut)
    short, long = telling_length(rank), _COLUMNS * rank + _MORE_COLUMNS
    if math.prod(near) > math.prod(far):
        short, long = long, short
    rotated = shrink_evenly(near, short) + shrink_evenly(far, long)
    return _chain.arc(rotated, -cut.start, len(shape))
