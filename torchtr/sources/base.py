"""What algorithms may ask of data, however it is stored.

A `Fittable` is enough for exact ALS: it gives a core's normal equations, and the distance to a
ring. `Data` adds what the planner, the polish and checkpoints need. A `Source` is data with no
missing cells, which can also be sampled, hashed and projected, as sketches need. A new storage
subclasses one of those two, and gives its costs in `profile`.
"""

from __future__ import annotations

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchtr import _chain, _memory
from torchtr._chain import Cores
from torchtr._linalg import matmul, widen
from torchtr.labels.description import Description
from torchtr.sources.equations import ChainGram, Equations, Gram, Sweep
from torchtr.sources.maps import Fibres, Hash, Map, SparseMatrix, as_matrix
from torchtr.sources.peers import Peers
from torchtr.sources.profile import PROFILES, Profile, room_within


class OutOfPasses(ValueError):
    def __init__(self, most: float) -> None:
        super().__init__(
            f"max_passes={most} is too few for this call, which has to read the data again; raise "
            "it, or raise memory_limit"
        )


class Fittable(ABC):
    """Anything that ALS can fit a ring to: data, but also a batch, a stream's past or a ring."""

    def __init__(self, shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> None:
        self.shape = tuple(shape)
        self.dtype = dtype
        self.device = device
        self.peers = Peers()
        self._transfers = {wide: _chain.PerCore[Tensor]() for wide in (False, True)}

    @property
    def order(self) -> int:
        return len(self.shape)

    @property
    @abstractmethod
    def energy(self) -> float:
        """The squared norm."""

    @abstractmethod
    def equations(self, cores: Cores, mode: int, sweep: Sweep) -> Iterable[Equations]:
        """The exact normal equations for consecutive runs of the slices of one core."""

    @abstractmethod
    def residual_energy(self, cores: Cores) -> Tensor:
        """The squared distance to a ring, computed in the cores' precision or better."""

    def complete_gram(self, cores: Cores, mode: int, *, wide: bool) -> ChainGram:
        """The Gram matrix of the subchain over all cells."""

        def transfer(other: int) -> Tensor:
            return self._transfers[wide].get(
                cores, other, lambda _, c: _chain.transfer(c, wide=wide)
            )

        return ChainGram.of(cores, mode, wide=wide, transfer=transfer)


class Data(Fittable):
    """What every kind of data offers, with or without a mask.

    Data of extreme magnitude is divided by `scale`, and everything here is in those units.
    """

    storage: str
    """Its key in `PROFILES`. Dense shards count as streamed."""

    def __init__(
        self, shape: Sequence[int], dtype: torch.dtype, device: torch.device, memory_limit: int
    ) -> None:
        super().__init__(shape, dtype, device)
        self.memory_limit = memory_limit
        self.description = Description(self.shape)
        self.scale = 1.0

    @property
    def entries(self) -> int:
        """The number of entries that a pass visits."""
        return math.prod(self.shape)

    @property
    def passes(self) -> int | None:
        """How often the data has been read, if it is not kept."""
        return None

    @property
    def passes_left(self) -> float:
        return math.inf

    @property
    def opening_passes(self) -> int:
        """Those that it took to find the mask, or to compare the shards."""
        return 0

    @property
    def mixable_modes(self) -> tuple[int, ...]:
        return self.profile.mixable_modes

    @property
    def zero_filled(self) -> Source:
        """The data with zeros in any gaps."""
        return self.as_source("compression")

    def with_gaps(self, mixed: Source) -> Data:
        """`zero_filled` under maps of its `mixable_modes`, with its gaps again."""
        return mixed

    def thinned(self, requests: Sequence[Sequence[Sequence[int]]]) -> list[Data | None]:
        """In one pass, the cells at each request's rising indices; `None` where none is observed
        or they cannot be had. See `Profile.can_be_thinned`."""
        return [None] * len(requests)

    @property
    def room(self) -> int:
        """The entries that one large intermediate may have."""
        return room_within(self.memory_limit, self.dtype)

    @property
    def profile(self) -> Profile:
        return PROFILES[self.storage](self.shape, self.dtype, self.device, self.entries, self.room)

    @abstractmethod
    def residual_rhs(self, cores: Cores, mode: int) -> Tensor:
        """The data less the ring, contracted with the conjugates of every core but one."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest of the values."""

    @abstractmethod
    def as_source(self, purpose: str) -> Source:
        """This data, if every cell of it is known; else an error that names the purpose."""

    def residual_gradients(self, cores: Cores, modes: Sequence[int]) -> list[Tensor]:
        """In one pass, `residual_energy`, and then `residual_rhs` for each of some modes."""
        return [self.residual_energy(cores), *(self.residual_rhs(cores, mode) for mode in modes)]

    def shared_gram(self, cores: Cores, mode: int) -> Gram:
        """In double precision, that of every slice of a mixable mode."""
        return self.complete_gram(cores, mode, wide=True)

    def identity(self) -> dict[str, object]:
        """All about the data that decides the course of a fit."""
        identity: dict[str, object] = {
            "values": self.fingerprint(),
            "scale": self.scale,
            "shape": self.shape,
            "dtype": str(self.dtype),
            "device": self.device.type,
            "storage": self.storage,
        }
        if self.storage == "streamed":  # the limit sets the blocks and the sketches
            identity["memory_limit"] = self.memory_limit
        return identity

    def narrowed(self) -> Data | None:
        """The data in single precision, if that can be had within the memory limit."""
        return None

    def release(self) -> None:
        """Free what was kept for the next call of `equations`."""


class Source(Data):
    """Fully observed data, and the passes over it that sketches are built from.

    A sketch of your own may rely on `shape`, `dtype`, `device`, `fibres` and `mode_products`.
    """

    def fibres(self, mode: int, indices: Tensor) -> Tensor:
        """Read fibres of the data.

        Parameters
        ----------
        mode
            The mode that they run along.
        indices
            m × N integers, a column per mode; the column of `mode` is ignored.

        Returns
        -------
        Tensor
            An m × ``shape[mode]`` matrix.
        """
        return as_matrix(self.gather(mode, indices), self.dtype).T

    def mode_products(self, matrices: Sequence[Tensor | None]) -> Tensor:
        """Apply a matrix along each mode of the data.

        Parameters
        ----------
        matrices
            One for each mode; `None` leaves a mode as it is.

        Returns
        -------
        Tensor
            The dense product.
        """
        return self.project([matrices])[0].dense("mode_products")

    def equations(self, cores: Cores, mode: int, sweep: Sweep) -> Iterable[Equations]:
        gram = self.complete_gram(cores, mode, wide=sweep.wide)
        if sweep.refine:
            return [Equations(gram, _chain.as_rows(self.residual_rhs(cores, mode)), True)]
        return [Equations(gram, _chain.as_rows(self.rhs(cores, mode, sweep.number)))]

    def as_source(self, purpose: str) -> Source:
        return self

    @abstractmethod
    def rhs(self, cores: Cores, mode: int, sweep: int | None = None) -> Tensor:
        """The data contracted with the conjugates of every core but one, shaped like that one.

        Giving the number of the sweep promises that cores change only by updates in order, so
        that a pass can serve two sweeps.
        """

    @abstractmethod
    def gather(self, mode: int, indices: Tensor) -> Fibres:
        """As `fibres`, but transposed, and sparse if the data is."""

    @abstractmethod
    def scatter(self, hashes: Sequence[Sequence[Hash]]) -> list[Fibres]:
        """In one pass, the TensorSketch of the fibres along each mode n, by ``hashes[n]``."""

    @abstractmethod
    def project(self, requests: Sequence[Sequence[Map]]) -> list[Source]:
        """In one pass, the data under each request's maps."""

    @abstractmethod
    def dense(self, purpose: str) -> Tensor:
        """The whole tensor, not to be written to; or an error that says why it cannot be had."""

    @abstractmethod
    def rescale(self, scale: float) -> None:
        """Change `scale`."""

    @property
    def spanned_modes(self) -> tuple[int, ...]:
        """Those whose Gram matrices a pass can sum."""
        return ()

    def probed(self) -> tuple[Sequence[Map], Tensor]:
        """Maps that keep norms on average, and the data under them; see `expect_estimates`."""
        return [None] * self.order, self.dense("a probe")

    def slice_energies(self) -> list[Tensor] | None:
        """For each mode the energy of each slice, if the data is at hand."""
        return None

    def expect_estimates(self, seed: int) -> None:
        """Announce calls of `estimate_residual_energy`, so that they share the next pass."""

    def estimate_residual_energy(self, cores: Cores) -> Tensor:
        """An unbiased `residual_energy` that owes nothing to any sketch being fitted."""
        return self.residual_energy(cores)


def require_dense(source: Source, shape: Sequence[int], what: str) -> None:
    size = math.prod(shape) * source.dtype.itemsize
    _memory.require(size, source.device, f"{what} of shape {tuple(shape)}", "lower sketch_size")


def residual_rhs_by_difference(source: Source, cores: Cores, mode: int) -> Tensor:
    """`Source.residual_rhs` where the residual cannot be formed, in double precision."""
    wide = [widen(core) for core in cores]
    return (source.rhs(wide, mode) - _ring_rhs(wide, mode)).to(cores[mode].dtype)


def _ring_rhs(cores: Cores, mode: int) -> Tensor:
    rows = ChainGram.of(cores, mode, wide=True).times(_chain.as_rows(cores[mode]))
    return _chain.from_rows(rows, len(cores[mode]))


def digest(*tensors: Tensor) -> str:
    return digest_of(tensors)


def digest_of(tensors: Iterable[Tensor]) -> str:
    state = hashlib.sha256()
    for tensor in tensors:
        for part in tensor.reshape(-1).split(2**22):
            state.update(part.resolve_conj().contiguous().cpu().numpy().data)
    return state.hexdigest()


def fibres_rhs(fibres: Fibres, adjoint: Tensor, slices: Tensor | None) -> tuple[Tensor, bool]:
    """The fibres times a conjugated design, and whether the `slices`' fit was taken off first.

    That would fill sparse fibres, so they get double precision in its place.
    """
    if isinstance(fibres, SparseMatrix):
        return fibres @ (adjoint if slices is None else widen(adjoint)).T, False
    if slices is not None:
        fibres = fibres - slices @ adjoint.conj()
    return matmul(adjoint, fibres.T).T, slices is not None
