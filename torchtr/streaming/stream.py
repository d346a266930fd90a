"""`Stream`: checks each batch, puts the mode that grows first, and hands it to the state."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch

from torchtr import _chain, _memory, _random
from torchtr._checks import Rank, check_int, check_ints, check_ranks
from torchtr._files import PathLike
from torchtr._linalg import full_precision, widen
from torchtr.ring import TensorRing
from torchtr.sources.inputs import Given, recognise
from torchtr.sources.masks import missing_cells
from torchtr.sources.opening import Placement, load_whole
from torchtr.streaming.labels import GrowingDescription
from torchtr.streaming.state import SavedStream, StreamState, read_stream, write_stream
from torchtr.streaming.summary import summary_ranks

_MATRICES = 8  # of R² × R² that are alive at once, besides those of each core


class Stream:
    """A ring of data that keeps arriving. Each batch is seen once, and is not kept.

    Neither the time of an `append` nor the memory grows with the stream, but for one row for each
    slice. The error is within a few percent of one `decompose` of everything.

    Parameters
    ----------
    rank
        As in `decompose`: an int, or one for each bond.
    mode
        The mode along which batches follow each other, by position or by name.
    seed
        An int or a `torch.Generator`. Without one, `torch.manual_seed` governs.
    device, dtype
        Where to compute, and the precision of `ring`; by default the first batch's.

    Examples
    --------
    >>> import torchtr
    >>> data = torchtr.TensorRing.random((60, 20, 30), rank=2, seed=0).full()
    >>> stream = torchtr.Stream(rank=2, mode=0, seed=0)
    >>> for batch in data.split(10):
    ...     stream.append(batch)
    >>> stream.ring.shape, stream.error < 0.01
    (torch.Size([60, 20, 30]), True)
    """

    def __init__(
        self,
        rank: Rank,
        mode: int | str = 0,
        *,
        seed: _random.Seed = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        self._rank = check_ints(rank, "rank")
        self._mode = mode if isinstance(mode, str) else check_int(mode, "mode", -(2**63))
        self._seed, self._placement = _random.resolve_seed(seed), Placement(device, dtype)
        self._state: StreamState | None = None
        self._labels: GrowingDescription | None = None
        self._answer: tuple[TensorRing, float] | None = None

    def append(self, batch: Any, *, mask: Any = None) -> None:
        """Add slices. A batch that is refused leaves the stream as it was.

        Parameters
        ----------
        batch
            Any number of slices, in any form that `decompose` takes on one process. It is read
            into memory whole. Labels along the other modes must be those of the first batch.
        mask
            As in `decompose`: True where the batch is observed.
        """
        given, state = self._recognised(batch, mask), self._state
        description = given.description
        mode, order = description.mode(self._mode), len(description.shape)
        if not description.shape[mode]:
            return
        with torch.inference_mode(False), full_precision():
            placement = Placement(state.held.device, state.dtype) if state else self._placement
            values, observed = load_whole(given, placement)
            observed = None if observed is None or observed.all() else observed
            missing = None if observed is None else missing_cells(observed)
            turned = _chain.arc(range(order), mode, order)
            values = values.permute(turned)
            state = self._first_state(values, mode) if state is None else state
            state = state.with_batch(values, None if observed is None else observed.permute(turned))
        description = replace(description, missing=missing)
        if self._labels:
            self._labels.append(description)
        else:
            self._labels = GrowingDescription(description, mode)
        self._state, self._mode, self._answer = state, mode, None

    @property
    def ring(self) -> TensorRing:
        """The ring of all slices so far, with their labels. The first look after an `append` fits
        it, which takes as long as some tens of appends and changes nothing that follows."""
        kept = self._fitted()[0]
        ring = TensorRing(core.clone() for core in kept.cores)
        ring.description = kept.description
        return ring

    @property
    def error(self) -> float:
        """An estimate of ‖data − ring‖ / ‖data‖, on the observed cells of all batches."""
        return self._fitted()[1]

    def __len__(self) -> int:
        """The number of slices so far."""
        return len(self._state or ())

    def __repr__(self) -> str:
        return f"Stream(rank={self._rank}, mode={self._mode!r}, slices={len(self)})"

    def save(self, path: PathLike) -> None:
        """Write the stream atomically, so that `torchtr.load` can continue it.

        Parameters
        ----------
        path
            The file. To keep only the result, which is smaller, save `ring`.
        """
        description = self._labels.whole() if self._labels else None
        dtype = self._placement.dtype
        saved = SavedStream(self._rank, self._mode, self._seed, dtype, self._state, description)
        write_stream(path, saved)

    @classmethod
    def _load(cls, path: PathLike, device: torch.device) -> Stream:
        saved = read_stream(path, device)
        stream = cls(saved.rank, saved.mode, seed=saved.seed, device=device, dtype=saved.dtype)
        if saved.description and isinstance(saved.mode, int):
            stream._state = saved.state
            stream._labels = GrowingDescription(saved.description, saved.mode)
        return stream

    def _recognised(self, batch: Any, mask: Any) -> Given:
        like = self._labels.template if self._labels else None
        given = recognise(batch, mask, like=like, grows_along=self._mode)
        given.whole("appended to a stream")
        if self._labels:
            self._labels.check(given.description)
        return given

    def _first_state(self, values: torch.Tensor, mode: int) -> StreamState:
        ranks = tuple(_chain.arc(check_ranks(self._rank, values.ndim), mode, values.ndim))
        held, widest = widen(values[:0]).clone(), max(_chain.unknowns(summary_ranks(ranks)))
        size = (_MATRICES + 2 * values.ndim) * widest**2 * held.element_size()
        _memory.require(size, values.device, f"a stream of rank {self._rank}", "lower the rank")
        return StreamState(ranks, self._seed, values.dtype, held)

    def _fitted(self) -> tuple[TensorRing, float]:
        if self._state is None or self._labels is None:
            raise ValueError("the stream is empty; append a batch first")
        if self._answer is None:
            description, mode = self._labels.whole(), int(self._mode)
            order, missing = len(description.shape), description.missing
            missing = missing and missing.of_modes(_chain.arc(range(order), mode, order))
            with torch.inference_mode(False), full_precision():
                cores, error = self._state.ring(missing)
            ring = TensorRing(core.contiguous() for core in _chain.arc(cores, -mode, order))
            ring.description = description
            self._answer = ring, error
        return self._answer
