"""Measuring a compressed model against the original."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtr._linalg import energy
from torchtr.nn.calibration.batches import Batch, repeatable
from torchtr.nn.calibration.outputs import outputs_of, squared_error
from torchtr.nn.calibration.padding import Padding
from torchtr.nn.calibration.uses import Lookup, Use
from torchtr.nn.calibration.watcher import Watcher
from torchtr.nn.compression.calibrator import Calibrator
from torchtr.nn.models.copying import copy_model, shared
from torchtr.nn.models.walk import Site

# A convolution's error is measured on patches of this many numbers in all, from each batch.
_PATCH_ENTRIES = 2**24
# Beyond this error, a tenth of the output's variance is wrong.
_POOR_ERROR = 0.3
_FEWEST_ANSWERS_KEPT = 0.9


class Check(NamedTuple):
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

    def doubts(self, mend: str) -> list[str]:
        """What to warn of."""
        if self.error is None:
            return [
                "the result is not checked: the model gives no floating-point outputs that can "
                "be compared with the original's"
            ]
        faults = [f"output error is {self.error:.2f}"] * (not self.error <= _POOR_ERROR)
        if self.kept is not None and self.kept < _FEWEST_ANSWERS_KEPT:
            faults.append(
                f"top answer is the original's in {self.kept:.0%} of {self.answers} cases"
            )
        return [f"the compressed model's {', and its '.join(faults)}: {mend}"] * bool(faults)


@torch.no_grad()
def check(small: nn.Module, original: nn.Module, batches: Sequence[Batch]) -> Check:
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
    return Check(mean, kept / answers if answers else None, answers)


def doubts_of_weights(errors: Sequence[float], mend: str) -> list[str]:
    """What to warn of without calibration. Along a chain of layers, squared errors add up."""
    if (total := math.hypot(*errors)) <= _POOR_ERROR:
        return []
    return [
        f"the compressed model's weights have errors of up to {max(errors):.2f}, or {total:.2f} "
        f"together, and its outputs were not checked: pass calibration batches, or {mend}"
    ]


def weight_error(weight: Tensor, fit: Tensor) -> float:
    """The relative error of ``fit`` in the Frobenius norm."""
    reference, difference = _scaled(weight, fit)
    return math.sqrt(float(energy(difference)) / (float(energy(reference)) or 1.0))


def layer_errors(
    calibrator: Calibrator, sites: Collection[Site], batches: Sequence[Batch]
) -> dict[str, float]:
    """The relative output error of the weight at each site, on the original's own inputs."""
    watched, fitted = calibrator.watched, {site.label: site for site in sites}
    sums: dict[str, tuple[float, float]] = {}

    def measure(use: Use, padding: Padding) -> None:
        if site := fitted.get(use.name):
            pair = watched.weights[use.name], getattr(site.module, site.attribute)
            turned = (each.T if use.name in watched.transposed else each for each in pair)
            size, error = _output_energies(use, padding, _scaled(*turned))
            before = sums.get(use.name, (0.0, 0.0))
            sums[use.name] = before[0] + size, before[1] + error

    for batch in batches:
        watcher = Watcher(watched, lambda use, batch=batch: measure(use, batch.padding))  # type: ignore[misc]
        with torch.no_grad(), repeatable(), watcher:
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
