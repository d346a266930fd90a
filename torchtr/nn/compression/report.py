"""What `compress` did, and the measurements behind it.

`compare` runs the copy and the original on the same batches. `layer_reports` measures each
replaced weight alone: against its old values, and by its output on the original's inputs.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtr._linalg import energy
from torchtr.nn.batches import Batch, Padding, outputs_of, repeatable, squared_error
from torchtr.nn.compression.calibrator import Calibrator
from torchtr.nn.compression.sizing import Replacement
from torchtr.nn.layers.base import RingLayer
from torchtr.nn.models import Weight, copy_model, count_bytes, distinct, shared
from torchtr.nn.rounded import RoundedTensor
from torchtr.nn.uses import Lookup, Use, WeightHook

# A convolution's error is measured on patches of this many numbers in all, from each batch.
_PATCH_ENTRIES = 2**24
# Beyond this error, a tenth of the output's variance is wrong.
_POOR_ERROR = 0.3
_FEWEST_ANSWERS_KEPT = 0.9


@dataclass(frozen=True)
class LayerReport:
    """One weight that became a ring, or was rounded.

    Attributes
    ----------
    name
        The layer's name, or the parameter's if it is not called ``weight``.
    tied
        The other names of the same weight.
    parametrized
        Whether a module builds the dense weight from the cores, instead of being a ring layer.
    modes, ranks
        The mode size of each core, and the rank in front of it. Both are empty if the weight was
        only rounded.
    parameters_before, parameters_after
        The size of the weight and of its cores.
    error
        The relative error of the weight, in the Frobenius norm.
    output_error
        The relative error of this layer's output alone, before the bias, on the inputs that the
        original gives it for the batches held back. None if those inputs were not seen.
    multiply_adds_before, multiply_adds_after
        For each input vector, output position or looked-up id of a large batch.
    calibrated
        Whether the fit minimised the error of the layer's output, and not that of its weight.
    bits
        If it was rounded, those that an entry takes in memory; of a ring's cores, the fewest.
    bytes_after
        What its values and scales take in memory.
    file_bytes
        With ``max_bytes``: about what it takes in the file, where it is entropy-coded.
    """

    name: str
    tied: tuple[str, ...]
    parametrized: bool
    modes: tuple[int, ...]
    ranks: tuple[int, ...]
    parameters_before: int
    parameters_after: int
    error: float
    output_error: float | None
    multiply_adds_before: int
    multiply_adds_after: int
    calibrated: bool = False
    bits: int | None = None
    bytes_after: int | None = None
    file_bytes: int | None = None

    @property
    def method(self) -> str:
        """``"ring"``, ``"low rank"`` (a ring of two cores) or ``"rounding"``."""
        return {0: "rounding", 2: "low rank"}.get(len(self.modes), "ring")


@dataclass(frozen=True, repr=False)
class CompressionReport:
    """The outcome of `compress`. It prints as a table.

    Attributes
    ----------
    layers
        The weights that became rings or were rounded, in the model's order.
    skipped
        For each other weight of two or more dimensions, why it did not.
    parameters_before, parameters_after
        The totals for the whole model.
    bytes_before, bytes_after, bytes_quantized
        The bytes of the parameters and buffers: of the original, of the copy, and of what
        `quantize` makes of the copy.
    output_error
        The error of the whole model's output on the batches held back, relative to how much that
        output varies; for a language model, the relative error of the square roots of its
        probabilities. None without calibration.
    held_out_batches
        How many calibration batches were held back. If none, the errors are those on the only one.
    output_error_before_distillation, distilled
        With ``distill``: the error without it, and whether it lowered that and was kept.
    warnings
        What `compress` warned of.
    top_answers_kept, top_answers
        The share of the held-back samples or tokens whose highest score is where the original's
        is, and their number. None and 0 if no output looks like scores.
    file_bytes
        With ``max_bytes``: the size of the file that `save` writes.
    """

    layers: tuple[LayerReport, ...]
    skipped: dict[str, str]
    parameters_before: int
    parameters_after: int
    # These have defaults so that reports pickled without them still load.
    bytes_before: int | None = None
    bytes_after: int | None = None
    bytes_quantized: int | None = None
    output_error: float | None = None
    held_out_batches: int = 0
    output_error_before_distillation: float | None = None
    distilled: bool = False
    warnings: tuple[str, ...] = ()
    top_answers_kept: float | None = None
    top_answers: int = 0
    file_bytes: int | None = None

    @property
    def compression(self) -> float:
        """The total number of parameters before, divided by that after."""
        return self.parameters_before / self.parameters_after

    @property
    def running_bytes(self) -> int | None:
        """What the copy holds between calls if nothing is cached: ``bytes_after``."""
        return self.bytes_after

    def __repr__(self) -> str:
        lines = self._table() if self.layers else []
        for layer in self.layers:
            if layer.tied:
                lines.append(f"tied: {layer.name} = {' = '.join(layer.tied)}")
        if any(layer.parametrized for layer in self.layers):
            lines.append("* parametrized: the module runs on the dense weight that the cores give")
        lines += [f"skipped: {name} {reason}" for name, reason in self.skipped.items()]
        if self.output_error is not None and (
            names := [layer.name for layer in self.layers if not layer.calibrated]
        ):
            lines.append(f"fitted to the weight, not to the inputs: {', '.join(names)}")
        return "\n".join([*lines, *self._totals(), *(f"warning: {each}" for each in self.warnings)])

    def _totals(self) -> list[str]:
        total = _change(self.parameters_before, self.parameters_after)
        lines = [f"total: {total} parameters ({self.compression:.2f}x)"]
        if self.bytes_before and self.bytes_after and self.file_bytes:
            for name, size in (("file", self.file_bytes), ("running", self.bytes_after)):
                ratio = self.bytes_before / size
                lines.append(f"{name} bytes: {_change(self.bytes_before, size)} ({ratio:.2f}x)")
        elif self.bytes_before and self.bytes_after and self.bytes_quantized:
            lines.append(
                f"bytes: {_change(self.bytes_before, self.bytes_after)} "
                f"({self.bytes_before / self.bytes_after:.2f}x), or {self.bytes_quantized:,} after "
                f"quantize ({self.bytes_before / self.bytes_quantized:.2f}x)"
            )
        if self.output_error is not None:
            count = self.held_out_batches
            where = {0: "the only batch", 1: "1 held-out batch"}.get(
                count, f"{count} held-out batches"
            )
            lines.append(f"output error: {self.output_error:.3f} on {where}")
        if self.top_answers_kept is not None:
            lines.append(f"top answers kept: {self.top_answers_kept:.0%} of {self.top_answers:,}")
        if (before := self.output_error_before_distillation) is not None:
            outcome = f"lowered it from {before:.3f}" if self.distilled else "did not help: undone"
            lines.append(f"distillation {outcome}")
        return lines

    def _table(self) -> list[str]:
        columns = {
            "layer": [layer.name + ("*" if layer.parametrized else "") for layer in self.layers],
            "modes": ["x".join(map(str, layer.modes)) for layer in self.layers],
            "ranks": [",".join(map(str, layer.ranks)) for layer in self.layers],
            "parameters": [
                _change(layer.parameters_before, layer.parameters_after) for layer in self.layers
            ],
            "multiply-adds": [
                _change(layer.multiply_adds_before, layer.multiply_adds_after)
                for layer in self.layers
            ],
            "error": [f"{layer.error:.3f}" for layer in self.layers],
        }
        if self.file_bytes:
            del columns["modes"], columns["multiply-adds"], columns["parameters"]
            # Reports from before the entropy coder have one size for both.
            sizes = [layer.file_bytes or layer.bytes_after or 0 for layer in self.layers]
            columns = {
                "layer": columns.pop("layer"),
                "method": [layer.method for layer in self.layers],
                "ranks": columns.pop("ranks"),
                "bits a weight": [
                    f"{8 * size / layer.parameters_before:.2f}"
                    for size, layer in zip(sizes, self.layers, strict=True)
                ],
                "file bytes": [f"{size:,}" for size in sizes],
                "running bytes": [f"{layer.bytes_after:,}" for layer in self.layers],
                **columns,
            }
        errors = [layer.output_error for layer in self.layers]
        if any(error is not None for error in errors):
            columns["output error"] = ["-" if e is None else f"{e:.3f}" for e in errors]
        aligned = []
        for title, cells in columns.items():
            align = str.ljust if title == "layer" else str.rjust
            width = max(map(len, [title, *cells]))
            aligned.append([align(cell, width) for cell in (title, *cells)])
        return ["  ".join(row) for row in zip(*aligned, strict=True)]


def _change(before: int, after: int) -> str:
    return f"{before:,} -> {after:,}"


class Comparison(NamedTuple):
    """How a model's outputs compare with the original's, where they can be compared.

    Attributes
    ----------
    error
        The root mean square over the batches of their relative errors.
    kept, answers
        The share of top answers that are the original's, and how many there were in all.
    """

    error: float | None
    kept: float | None
    answers: int

    def warnings(self, advice: str) -> tuple[str, ...]:
        """What to warn of, if the outputs differ much or cannot be compared."""
        if self.error is None:
            return (
                "the result is not checked: the model gives no floating-point outputs that can "
                "be compared with the original's",
            )
        faults = []
        if not self.error <= _POOR_ERROR:
            faults.append(f"output error is {self.error:.2f}")
        if self.kept is not None and self.kept < _FEWEST_ANSWERS_KEPT:
            faults.append(
                f"top answer is the original's in {self.kept:.0%} of {self.answers} cases"
            )
        return (f"the compressed model's {', and its '.join(faults)}: {advice}",) if faults else ()


@torch.no_grad()
def compare(small: nn.Module, original: nn.Module, batches: Sequence[Batch]) -> Comparison:
    """Run copies of both models in eval mode."""
    small, original = (copy_model(m, shared(m.parameters())).eval() for m in (small, original))
    errors, kept, answers = [], 0, 0
    for batch in batches:
        outputs, references = outputs_of(small, batch), outputs_of(original, batch)
        if (error := squared_error(outputs, references)) is None:
            continue
        errors.append(float(error))
        for output, reference in zip(outputs, references, strict=True):
            if reference.are_scores:
                same = output.values.argmax(-1) == reference.values.argmax(-1)
                kept, answers = kept + int(same.sum()), answers + same.numel()
    mean = math.sqrt(sum(errors) / len(errors)) if errors else None
    return Comparison(mean, kept / answers if answers else None, answers)


def weight_warnings(errors: Sequence[float], advice: str) -> tuple[str, ...]:
    """What to warn of without calibration. Along a chain of layers, squared errors add up."""
    if (total := math.hypot(*errors)) <= _POOR_ERROR:
        return ()
    return (
        f"the compressed model's weights have errors of up to {max(errors):.2f}, or {total:.2f} "
        f"together, and its outputs were not checked: pass calibration batches, or {advice}",
    )


def layer_reports(
    small: nn.Module,
    replaced: Sequence[tuple[Weight, Replacement]],
    calibrated: Collection[str] = (),
    calibrator: Calibrator | None = None,
    batches: Sequence[Batch] = (),
) -> tuple[LayerReport, ...]:
    """A report for each weight that was replaced in ``small``."""
    errors = {} if calibrator is None else _output_errors(small, replaced, calibrator, batches)
    return tuple(
        _layer_report(small, weight, new, errors.get(weight.label), weight.label in calibrated)
        for weight, new in replaced
    )


def _layer_report(
    small: nn.Module,
    weight: Weight,
    replacement: Replacement,
    output_error: float | None,
    calibrated: bool,
) -> LayerReport:
    entries, (layout, parts, *_) = weight.parameter.numel(), replacement
    reference, difference = _scaled(weight.parameter, _new_values(small, weight, replacement))
    sites = [site.within(small) for site in distinct(weight.sites)]
    before = [
        0 if isinstance(site.module, nn.Embedding | nn.EmbeddingBag) else entries for site in sites
    ]
    after = [
        site.module._multiply_adds() if isinstance(site.module, RingLayer) else unchanged
        for site, unchanged in zip(sites, before, strict=True)
    ]
    return LayerReport(
        name=weight.label,
        tied=tuple(site.label for site in weight.sites[1:]),
        parametrized=layout is not None and not all(site.is_ring_layer for site in sites),
        modes=() if layout is None else layout.modes,
        ranks=() if layout is None else tuple(core.shape[0] for core in parts),
        parameters_before=entries,
        parameters_after=sum(math.prod(part.shape) for part in parts),
        error=math.sqrt(float(energy(difference)) / (float(energy(reference)) or 1.0)),
        output_error=output_error,
        multiply_adds_before=sum(before),
        multiply_adds_after=sum(after),
        calibrated=calibrated,
        bits=min((part.bits for part in parts if isinstance(part, RoundedTensor)), default=None),
        bytes_after=sum(count_bytes(p) if isinstance(p, nn.Module) else p.nbytes for p in parts),
        file_bytes=replacement.file_bytes,
    )


def _new_values(small: nn.Module, weight: Weight, replacement: Replacement) -> Tensor:
    site = weight.sites[0].within(small)
    # A ring layer may keep entries beside its cores. Reading any other weight would fill a cache.
    return (
        getattr(site.module, site.attribute) if site.is_ring_layer else replacement.values(weight)
    )


def _output_errors(
    small: nn.Module,
    replaced: Sequence[tuple[Weight, Replacement]],
    calibrator: Calibrator,
    batches: Sequence[Batch],
) -> dict[str, float]:
    """The relative output error of each weight that is reached, on the original's own inputs."""
    hooked, by_label = calibrator.hooked, {pair[0].label: pair for pair in replaced}
    sums: dict[str, tuple[float, float]] = {}

    def measure(padding: Padding, use: Use) -> None:
        if use.name not in by_label or use.name not in calibrator.trace.order:
            return
        old, new = hooked.weights[use.name], _new_values(small, *by_label[use.name])
        if use.name in hooked.transposed:
            old, new = old.T, new.T
        size, error = _output_energies(use, padding, _scaled(old, new))
        before = sums.get(use.name, (0.0, 0.0))
        sums[use.name] = before[0] + size, before[1] + error

    for batch in batches:
        with torch.no_grad(), repeatable(), WeightHook(hooked, partial(measure, batch.padding)):
            batch.run(calibrator.original)
    return {name: math.sqrt(error / (size or 1.0)) for name, (size, error) in sums.items()}


def _scaled(weight: Tensor, fit: Tensor) -> tuple[Tensor, Tensor]:
    """The weight and the fit's difference from it, as matrices that can be squared safely."""
    reference = weight.flatten(1).to(torch.promote_types(weight.dtype, torch.float32))
    scale = float(torch.linalg.vector_norm(reference, math.inf)) or 1.0
    return reference / scale, (fit.flatten(1) - reference).div_(scale)


def _output_energies(use: Use, padding: Padding, matrices: Sequence[Tensor]) -> list[float]:
    rows, inputs = matrices[0].shape
    if isinstance(use, Lookup):
        counts = use.counts(rows, padding)
        return [float((matrix.norm(dim=1).square() * counts).sum()) for matrix in matrices]
    samples = use.samples(padding, max(_PATCH_ENTRIES // inputs, 1), seed=0).to(matrices[0])
    blocks = (matrix.unflatten(0, (len(samples), -1)) for matrix in matrices)
    return [float(energy(samples @ block.mT)) for block in blocks]
