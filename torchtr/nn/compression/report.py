"""What `compress` did."""

from dataclasses import dataclass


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
        Those of the weight or of its largest core, if it was rounded.
    bytes_after
        What its values and scales take.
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
        if self.bytes_before and self.file_bytes:
            ratio = self.bytes_before / self.file_bytes
            lines.append(
                f"bytes: {_change(self.bytes_before, self.file_bytes)} saved ({ratio:.2f}x)"
            )
        elif self.bytes_before and self.bytes_after and self.bytes_quantized:
            lines.append(
                f"bytes: {_change(self.bytes_before, self.bytes_after)} "
                f"({self.bytes_before / self.bytes_after:.2f}x), or {self.bytes_quantized:,} after "
                f"quantize ({self.bytes_before / self.bytes_quantized:.2f}x)"
            )
        if self.output_error is not None:
            count = self.held_out_batches
            where = f"{count} held-out batch{'es' * (count > 1)}" if count else "the only batch"
            lines.append(f"output error: {self.output_error:.3f} on {where}")
        if self.top_answers_kept is not None:
            lines.append(f"top answers kept: {self.top_answers_kept:.0%} of {self.top_answers:,}")
        if (before := self.output_error_before_distillation) is not None:
            outcome = f"lowered it from {before:.3f}" if self.distilled else "did not help: undone"
            lines.append(f"distillation {outcome}")
        return lines

    def _table(self) -> list[str]:
        columns = {
            "layer": [layer.name + "*" * layer.parametrized for layer in self.layers],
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
            columns = {
                "layer": columns.pop("layer"),
                "method": [layer.method for layer in self.layers],
                "ranks": columns.pop("ranks"),
                "bits": [str(layer.bits) for layer in self.layers],
                "bytes": [f"{layer.bytes_after:,}" for layer in self.layers],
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
