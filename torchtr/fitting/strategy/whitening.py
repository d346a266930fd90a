"""A well-conditioned stand-in for a tensor that is close to a ring.

An invertible map of a mode turns a ring into another of the same ranks. Evening out each mode's
spectrum therefore keeps the structure, and removes the weak directions that cause swamps.
"""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr._linalg import epsilon, widen
from torchtr.als.problem import ExactProblem, Problem
from torchtr.fitting import spectra
from torchtr.ring.svd import singular_pairs
from torchtr.sources.base import Source, map_core
from torchtr.sources.storages.dense import DenseSource

_ROUNDS = 2  # whitening one mode disturbs the others
_MOST_ENTRIES = 2**25  # whitening copies the tensor
_RESOLVED = 100  # times ε is the weakest direction that is more than rounding
_ABOVE_NOISE = 2  # times the mean share of a direction of white noise, which none of them reaches
_DOUBTFUL = 0.001  # of what a stuck fit leaves: weaker directions may be noise


def can_whiten(problem: Problem) -> bool:
    profile = problem.data.profile
    is_small = profile.is_resident and profile.entries <= min(profile.room, _MOST_ENTRIES)
    return problem.is_exact and is_small


class WhitenedProblem(ExactProblem):
    """Its errors are not those on the data, so its rings serve only as starts."""

    def __init__(self, source: Source, ranks: Sequence[int], noise: float, left: float) -> None:
        """`noise` and `left` are the shares of energy that the best and the present fit leave."""
        tensor = source.dense("whitening")
        faint = max(_DOUBTFUL * left, (_RESOLVED * epsilon(source.dtype)) ** 2)
        self._maps: list[tuple[int, Tensor, Tensor]] = []
        # Directions that may be noise are left out, and weak ones are not raised above it.
        sizes = []
        for mode, count in enumerate(_chain.unknowns(ranks)):
            shares = spectra.spectrum(source, spectra.mode_cut(mode, source.order))
            least = max(faint, _ABOVE_NOISE * noise / len(shares))
            sizes.append(max(1, sum(share > least for share in shares[:count])))
        for mode, kept in [*enumerate(sizes)] * _ROUNDS:
            vectors, values = singular_pairs(tensor.movedim(mode, 0).flatten(1))
            energies = values[:kept].square() / values.square().sum()
            weights = (kept * (energies + max(noise, faint))).sqrt()
            forward = source.peers.agree((vectors[:, :kept] / weights).mH)
            backward = source.peers.agree(vectors[:, :kept] * weights)
            self._maps.append((mode, forward, backward))
            tensor = _chain.multiply_mode(tensor, forward.to(tensor.dtype), mode)
        super().__init__(DenseSource.derived(source, tensor))

    def bases(self) -> list[Tensor]:
        return [forward for _, forward, _ in self._maps]

    def enter(self, cores: Cores) -> list[Tensor]:
        return _mapped(cores, [(mode, forward) for mode, forward, _ in self._maps])

    def leave(self, cores: Cores) -> list[Tensor]:
        return _mapped(cores, [(mode, backward) for mode, _, backward in reversed(self._maps)])


def _mapped(cores: Cores, maps: Sequence[tuple[int, Tensor]]) -> list[Tensor]:
    wide = [widen(core) for core in cores]
    for mode, matrix in maps:
        wide[mode] = map_core(wide[mode], matrix)
    return [core.to(cores[0].dtype) for core in wide]
