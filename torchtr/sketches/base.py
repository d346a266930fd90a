"""What all sketches share: the `Sketch` protocol, its least-squares problem, and their names.

A sketch S replaces the paper's equation (3) by the smaller  min ‖S·G≠n·Zᵀ − S·X[n]ᵀ‖.  Here G≠n is
the unfolded subchain of all cores but n, and X[n] is the data unfolded along mode n. The first
product is called the design, and the second the target.
"""

from __future__ import annotations

import copy
import functools
import importlib
import math
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchtr import _chain, _memory, _random
from torchtr._chain import Cores
from torchtr._checks import check_ints
from torchtr._linalg import full_precision, matmul, widen
from torchtr.als.problem import Problem
from torchtr.ring import TensorRing
from torchtr.sources.base import Source, fibres_rhs
from torchtr.sources.equations import Equations, Sweep
from torchtr.sources.inputs import recognise
from torchtr.sources.maps import Fibres, as_matrix
from torchtr.sources.opening import Placement, open_data
from torchtr.sources.profile import Profile

_COPIES = 3

LeastSquares = Callable[[Sequence[Tensor], int, torch.Generator], tuple[Tensor, Tensor]]
"""What `Sketch.prepare` gives: from the cores, a mode and a generator, a design and a target."""


class Sketch(ABC):
    """A way to shrink the least-squares problem of each core. Subclasses write `prepare`.

    Parameters
    ----------
    size
        The rows of each sketched problem, the paper's ``m``: an int, or one for each mode. By
        default `decompose` picks it, and grows it while that lowers the error.

    Examples
    --------
    >>> import torchtr
    >>> data = torchtr.TensorRing.random((20, 25, 30), rank=2, seed=0).full()
    >>> sketch = torchtr.sketches.TensorSketch(200)
    >>> fit = torchtr.decompose(data, rank=2, method=sketch, seed=0)
    >>> [tuple(matrix.shape) for matrix in sketch(data, fit.ring, mode=0)]
    [(200, 4), (200, 20)]
    """

    size: int | tuple[int, ...] | None = None

    _method: ClassVar[str] = ""
    """The name by which `decompose` knows a sketch of this package."""
    _is_sized: ClassVar[bool] = True
    _is_exact: ClassVar[bool] = False
    """Whether its problem measures errors itself, and needs no estimates."""

    def __init__(self, size: int | Sequence[int] | None = None) -> None:
        self.size = None if size is None else check_ints(size, "sketch_size")

    @abstractmethod
    def prepare(
        self, source: Source, ranks: Sequence[int], generator: torch.Generator
    ) -> LeastSquares:
        """Do the work that all sweeps share.

        Parameters
        ----------
        source, ranks
            The data, and the ranks of the ring to fit.
        generator
            All randomness must come from this, or from the one that ``f`` is given.

        Returns
        -------
        callable
            ``f(cores, mode, generator)``, which gives ``(design, target)``. Their sizes are m ×
            ``ranks[mode] * ranks[mode + 1]`` and m × ``shape[mode]``, and slice ``i`` of the core,
            flattened, should solve ``design @ slice = target[:, i]``.
        """

    def sizes(self, shape: Sequence[int], ranks: Sequence[int]) -> tuple[int, ...]:
        """Resolve `size`, and check it against the number of unknowns.

        Parameters
        ----------
        shape, ranks
            Those of the ring.

        Returns
        -------
        tuple of int
            The size for each mode.
        """
        if shortfall := self._shortfall(shape, ranks):
            raise ValueError(
                f"sketch_size={self.size} leaves {shortfall} (the product of its ranks); raise "
                "sketch_size to several times that, or leave it out"
            )
        return self._per_mode(len(shape)) or self._default_sizes(shape, ranks)

    def __call__(
        self, data: Any, ring: TensorRing, mode: int | str, *, seed: _random.Seed = None
    ) -> tuple[Tensor, Tensor]:
        """Apply one draw of the sketch to a subchain and to the data.

        Parameters
        ----------
        data, ring, mode
            Unmasked data, a ring of its shape, and the core that the subchain leaves out.
        seed
            An int or a `torch.Generator`.

        Returns
        -------
        tuple of Tensor
            The ``(design, target)`` that `prepare` describes.
        """
        with full_precision():
            opened = open_data(recognise(data), Placement(ring.device, ring.dtype))
            if opened.profile.has_gaps or opened.shape != ring.shape:
                raise ValueError(
                    f"data must be unmasked and of the ring's shape, {tuple(ring.shape)}"
                )
            source = opened.as_source("a sketch")
            mode = (ring.description if ring.labels else opened.description).mode(mode)
            generator = _random.stream(_random.resolve_seed(seed), ring.device)
            prepared = self.prepare(source, ring.ranks, generator)
            cores = list(ring.cores)
            if not isinstance(prepared, Problem):
                design, target = prepared(cores, mode, generator)
                return design, target * source.scale
            working = prepared.enter(cores)
            design, target = prepared(working, mode, generator)
            # The target's columns are slices of the core, so they leave as the core would.
            working[mode] = target[..., None]
            return design, prepared.leave(working)[mode][..., 0] * source.scale

    def __repr__(self) -> str:
        return f"{type(self).__name__}(size={self.size})"

    def _shortfall(self, shape: Sequence[int], ranks: Sequence[int]) -> str | None:
        sizes = self._per_mode(len(shape)) or self._default_sizes(shape, ranks)
        for mode, unknowns in enumerate(_chain.unknowns(ranks)):
            rows = self._rows(shape, sizes, mode)
            if rows < unknowns and not self._is_lossless(shape, sizes, mode):
                return f"{rows} equations for core {mode}, fewer than its {unknowns} unknowns"
        return None

    def _per_mode(self, order: int) -> tuple[int, ...] | None:
        if isinstance(self.size, tuple) and len(self.size) != order:
            raise ValueError(
                f"sketch_size={list(self.size)} must be an int or have one entry for each of the "
                f"{order} modes"
            )
        return (self.size,) * order if isinstance(self.size, int) else self.size

    def _default_sizes(self, shape: Sequence[int], ranks: Sequence[int]) -> tuple[int, ...]:
        # The squared error exceeds the least by about unknowns / rows for each core.
        return tuple(10 * unknowns + 100 for unknowns in _chain.unknowns(ranks))

    def _rows(self, shape: Sequence[int], sizes: Sequence[int], mode: int) -> int:
        return sizes[mode]

    def _is_lossless(self, shape: Sequence[int], sizes: Sequence[int], mode: int) -> bool:
        return False

    def _grown(self, shape: Sequence[int], ranks: Sequence[int]) -> Sketch | None:
        """A sketch with three times the rows, or `None` if that would save nothing."""
        sizes = tuple(3 * size for size in self.sizes(shape, ranks))
        rows = [math.prod(shape) // size for size in shape]
        return self._resized(sizes) if sum(sizes) < sum(rows) else None

    def _resized(self, sizes: tuple[int, ...]) -> Sketch:
        resized = copy.copy(self)
        resized.size = sizes
        return resized

    def _bytes(self, source: Source, ranks: Sequence[int]) -> int:
        """About the memory that the sketched problems take."""
        return sketch_bytes(source.profile, ranks, max(self.sizes(source.shape, ranks)))


def sketch_bytes(profile: Profile, ranks: Sequence[int], rows: int) -> int:
    """The memory of problems with so many rows: a few copies of the design and of the fibres."""
    fibres = profile.sketch_entries(_COPIES * rows * sum(profile.shape))
    return (2 * _COPIES * rows * max(ranks) ** 2 + fibres) * profile.dtype.itemsize


def prepare(
    sketch: Sketch, source: Source, ranks: Sequence[int], seed: int, smaller: Problem | None = None
) -> Problem:
    """The problem that the ALS loop runs on, with a `smaller` one's set-up if that will serve."""
    size = sketch._bytes(source, ranks)
    _memory.require(size, source.device, repr(sketch), "lower sketch_size")
    if smaller and (resized := smaller.resized(sketch.sizes(source.shape, ranks))):
        return resized
    prepared = sketch.prepare(source, ranks, _random.stream(seed, source.device, "prepare"))
    if isinstance(prepared, Problem):
        return prepared
    if not callable(prepared):
        raise TypeError(
            f"{type(sketch).__name__}.prepare must return a function of (cores, mode, generator), "
            f"not {type(prepared).__name__}"
        )
    return _UserProblem(source, prepared)


class SketchedProblem(Problem):
    """A problem that has a small design matrix and target for each core."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self.source = source

    @abstractmethod
    def sketch(self, cores: Cores, mode: int, generator: torch.Generator) -> tuple[Tensor, Fibres]:
        """The design, m × unknowns, and the transposed target, slices × m."""

    def __call__(
        self, cores: Cores, mode: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        design, fibres = self.sketch(cores, mode, generator)
        return design, as_matrix(fibres, design.dtype).T

    def equations(self, cores: Cores, mode: int, sweep: Sweep) -> Iterable[Equations]:
        design, fibres = self.sketch(cores, mode, sweep.generator)
        return [normal_equations(design, fibres, cores[mode], sweep)]

    def residual_energy(self, cores: Cores) -> Tensor:
        # The sketched residual is biased low, since the cores were fitted to it.
        return self.source.estimate_residual_energy(self.leave(cores))


class ResizableProblem(SketchedProblem):
    """A problem that draws its rows afresh, so that its set-up serves any number of them."""

    _sizes: Sequence[int]

    def resized(self, sizes: Sequence[int]) -> Problem:
        resized = copy.copy(self)
        resized._sizes = sizes
        return resized


def design_gram(design: Tensor, sweep: Sweep) -> Tensor:
    design = widen(design) if sweep.wide else design
    return matmul(design.mH, design)


def normal_equations(design: Tensor, fibres: Fibres, core: Tensor, sweep: Sweep) -> Equations:
    adjoint = design.mH.resolve_conj().contiguous()  # one copy serves both products
    gram = design_gram(design, sweep) if sweep.wide else matmul(adjoint, design)
    slices = _chain.as_rows(core) if sweep.refine else None
    return Equations(gram, *fibres_rhs(fibres, adjoint, slices))


class _UserProblem(SketchedProblem):
    def __init__(self, source: Source, least_squares: LeastSquares) -> None:
        super().__init__(source)
        self._least_squares = least_squares

    def sketch(self, cores: Cores, mode: int, generator: torch.Generator) -> tuple[Tensor, Fibres]:
        design, target = self._least_squares(list(cores), mode, generator)
        left, size, right = cores[mode].shape
        if design.shape[1:] != (left * right,) or target.shape != (len(design), size):
            raise ValueError(
                f"for core {mode} a sketch must give an m × {left * right} design and an "
                f"m × {size} target, not {tuple(design.shape)} and {tuple(target.shape)}"
            )
        if design.is_complex() and not self.source.dtype.is_complex:
            design, target = stack_parts(design), stack_parts(target.to(design.dtype))
        if len(design) < left * right:
            raise ValueError(
                f"the sketch gave {len(design)} equations for core {mode}, fewer than its "
                f"{left * right} unknowns"
            )
        return design.to(self.source.dtype), target.T.to(self.source.dtype)


def stack_parts(matrix: Tensor) -> Tensor:
    """Real rows above imaginary ones: complex equations for real unknowns."""
    return torch.cat([matrix.real, matrix.imag])


@functools.cache
def named_sketches() -> dict[str, type[Sketch]]:
    """The sketches that `decompose` knows by name: those in this package that set `_method`."""
    files = pkgutil.iter_modules([str(Path(__file__).parent)])
    modules = (importlib.import_module(f"{__package__}.{file.name}") for file in files)
    return {
        vars(item)["_method"]: item
        for module in modules
        for item in vars(module).values()
        # Under Python 3.10 an alias such as list[int] passes for a class, and breaks issubclass.
        if isinstance(item, type) and Sketch in item.__mro__ and vars(item).get("_method")
    }
