"""Uses of the library on a second device: python devices_worker.py DEVICE FOLDER [NAME ...].

DEVICE is `strict`, `mps-like`, or a real one such as `cuda`. Each scenario's failure, or an empty
text, goes into FOLDER/results.json. A name that is one of `FAULTS` plants that fault first.
"""

import json
import sys
import traceback
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from counting import Counted
from reference import METHODS, error, planted
from torch import nn
from torch.testing import assert_close

import torchtr
from torchtr import TensorRing, decompose
from torchtr.fitting.costs import Costs

RANKS = (2, 3, 2)
DATA = planted((22, 20, 24), RANKS, torch.float32, 0.01)
START = decompose(DATA, RANKS, seed=0).ring
NEAR = TensorRing(core * (1 + 0.1 * core.sign().flip(1)) for core in START.cores)
SEEN = torch.rand(DATA.shape, generator=torch.Generator().manual_seed(0))
DEVICE = FOLDER = strict = None


def fitted(data, goal=0.0115, truth=DATA, **options):
    """A few sweeps from near the answer must reach the noise."""
    options = {"init": NEAR, "max_sweeps": 8, "seed": 0, "device": DEVICE, **options}
    fit = decompose(data, **options)
    assert fit.ring.device == DEVICE
    assert error(fit.ring, truth) < goal, fit
    return fit


def method(name, factor):
    data = (DATA * factor).to(DEVICE)
    if name == "svd":
        fitted(data, 0.02, data, method=name, init="auto", max_error=0.02)
    else:
        start = NEAR * factor
        size = {"tucker": 8, "countsketch": 15}.get(
            name, None if name in ("auto", "als", "ksrft-full") else 150
        )
        fitted(data, 0.0125, data, method=name, init=start, sketch_size=size)


def default_call():
    """With the steps that on an accelerator pay only for far larger data."""
    choices = dict.fromkeys(("should_compress", "core_pays"), lambda *_: True)
    with mock.patch.multiple(Costs, **choices):
        fit = fitted(DATA, init="auto", rank=RANKS, max_sweeps=None)
    assert fit.method.startswith("tucker")


def stuck_start():
    data = planted((12, 13, 14), 2, torch.float32) + 30
    fitted(data, 1e-4, data, init="auto", rank=3, max_sweeps=None)


def streamed():
    stored = (DATA * 500).to(torch.int16)
    if strict:
        strict.Device.received.clear()
    array = np.asfortranarray(stored.numpy())
    fit = fitted(array, truth=stored, init=NEAR * 500, memory_limit=1e5, max_sweeps=2, goal=0.02)
    if strict:  # the data crosses as it is stored
        assert strict.Device.received[torch.int16] == fit.passes * array.nbytes


def search(**options):
    fit = fitted(DATA, 0.02, init="auto", max_sweeps=None, max_error=0.02, **options)
    assert fit.ring.num_parameters <= START.num_parameters


def checkpoint():
    """Hashing makes the bases, and they differ from run to run in their last digits."""
    path = FOLDER / "run"
    path.unlink(missing_ok=True)
    for data, options in ((DATA, {"method": "als"}), (DATA.to_sparse(), {"method": "tucker"})):
        options |= {"checkpoint": path, "tol": 0, "max_sweeps": 6}
        fitted(data, 1, callback=lambda state: state.sweep == 3, **options)
        seen = []
        fitted(data, callback=seen.append, **options)
        assert [state.sweep for state in seen] == [4, 5, 6]
        path.unlink()


def completion():
    result = torchtr.complete(
        DATA, SEEN < 0.4, rank=RANKS, smooth_modes=1, draws=3, seed=0, device=DEVICE
    )
    filled, deviations = result.filled(return_std=True)
    assert filled.device == deviations.device == result.predict([[1, 2, 3]]).device == DEVICE
    assert (filled.cpu() - DATA).norm() < 0.02 * DATA.norm()
    gappy = DATA + SEEN[..., :1] * DATA.std()  # kriging has something to find along the last mode
    gappy[3], gappy[..., 5] = torch.nan, torch.nan
    result = torchtr.complete(gappy, rank=2, draws=3, seed=0, device=DEVICE)
    assert result._draws.kriging
    assert all(part.cpu().isfinite().all() for part in result.filled(return_std=True))


def ring_operations():
    path = FOLDER / "ring"
    operations = [
        lambda r: r[1, [2, 3]],
        lambda r: r[SEEN < 0.01],
        lambda r: r.entries([[1, 2, 3]]),
        lambda r: r.norm() + r.inner(r) + r.sum() + r.mean(),
        lambda r: (r * r - 2 * r + 1).sum(1).full(),
        lambda r: (r + r).round(1e-3).full(),
        lambda r: (r + r).round(rank=RANKS).permute(2, 0, 1).conj().full(),
        lambda r: r.mode_product(torch.ones(2, 20), 1).full(),
        lambda r: r.relative_error(DATA) + r.relative_error(DATA.numpy(), mask=SEEN < 0.5),
        lambda r: r.relative_error(NEAR) + r.relative_error(NEAR, mask=SEEN < 0.5),
        lambda r: r.save(path) or torchtr.load(path, device=r.device).full(),
        lambda r: torchtr.FactoredRing(r, [r[:3, 0, :22].contiguous(), None, None]).full(),
        lambda r: torchtr.sketches.leverage_scores(r.cores[0]),
    ]
    for operation in operations:
        result, expected = operation(START.to(DEVICE)), operation(START)
        assert result.device == DEVICE
        assert_close(
            result.cpu().to(expected), expected, rtol=1e-3, atol=1e-3 * float(expected.abs().max())
        )
    assert_close(np.asarray(START.to(DEVICE)), np.asarray(START), rtol=1e-4, atol=1e-4)
    assert TensorRing.random((3, 4), 2, device=DEVICE).device == DEVICE
    try:
        START + START.to(DEVICE)
    except ValueError as problem:
        assert "move one with to()" in str(problem)
    else:
        raise AssertionError("rings on two devices were added")


def batches():
    x = torch.stack([DATA[:6, :7, :8], 0 * DATA[:6, :7, :8], DATA[6:12, :7, :8]])
    there = x.to(DEVICE).requires_grad_()
    fit = torchtr.decompose_batch(there, RANKS, restarts=2, max_sweeps=30, seed=0)
    assert fit.errors.device == fit[0].device == DEVICE and fit.errors.cpu().max() < 0.02
    (gradient,) = torch.autograd.grad(fit.full(), there, fit.full())
    assert (gradient.cpu() - x).norm() < 0.1 * x.norm()  # a good fit is nearly a projection
    fitted(DATA, init="random", rank=RANKS, restarts=5, max_sweeps=25)


def launches():
    def counted(sweeps):
        strict.Device.launches.clear()
        strict.Device.waits.clear()
        decompose(data, 6, method="als", max_sweeps=sweeps, tol=0, seed=0)
        return np.array([strict.Device.launches.total(), strict.Device.waits.total()])

    data = torch.rand(60, 61, 62).cumsum(0).sub(torch.randn(60, 61, 62) * 9).to(DEVICE)
    kernels, waits = (counted(24) - counted(8)) / 16
    assert kernels <= 60 and waits == 1, (kernels, waits)


def layers():
    cases = [
        (torchtr.nn.TRLinear, nn.Linear(16, 12), torch.randn(5, 16)),
        (torchtr.nn.TRConv2d, nn.Conv2d(4, 6, 3), torch.randn(2, 4, 6, 6)),
        (torchtr.nn.TREmbedding, nn.Embedding(20, 8), torch.tensor([1, 19, 4])),
    ]
    for kind, dense, inputs in cases:
        torch.__future__.set_overwrite_module_params_on_conversion(True)
        layer = kind.from_dense(dense.to(DEVICE), rank=2)
        output = layer(inputs.to(DEVICE))
        output.sum().backward()
        assert all(weight.grad.device == DEVICE for weight in layer.parameters())
        assert_close(output.cpu(), layer.to_dense()(inputs.to(DEVICE)).cpu(), rtol=1e-2, atol=1e-2)
        fresh = torchtr.nn.convert(dense, rank=1)
        fresh(inputs.to(DEVICE)).sum().backward()
        assert {each.device for each in (fresh.core_scale, fresh.cores[0].grad)} == {DEVICE}
    ring = torchtr.nn.Ring(torchtr.TensorRing.random((4, 5, 6), 2, device=DEVICE))
    assert ring([[1, 2, 3]]).device == DEVICE


def compression():
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    model = nn.Sequential(nn.Linear(64, 48), nn.ReLU(), nn.Linear(48, 40)).to(DEVICE)
    inputs = torch.randn(5, 80, 64).to(DEVICE)
    small, _ = torchtr.nn.compress(model, 1.5, calibration=list(inputs))
    assert {weight.device for weight in small.parameters()} == {DEVICE}
    assert (small(inputs) - model(inputs)).norm() < 0.7 * model(inputs).norm()


def host_model():
    """The model stays on the host, and is fitted on the device."""
    model = nn.Sequential(nn.Embedding(70, 64), nn.Linear(64, 48), nn.ReLU(), nn.Linear(48, 40))
    inputs = torch.randint(70, (5, 80))
    for calibration in (list(inputs), None):
        if strict:
            strict.Device.products.clear()
        small, _ = torchtr.nn.compress(model, 1.5, calibration=calibration, device=DEVICE)
        assert not strict or strict.Device.products, "nothing was fitted on the device"
        assert {weight.device.type for weight in small.parameters()} == {"cpu"}, "not on the host"
        assert (small(inputs) - model(inputs)).norm() < 0.9 * model(inputs).norm()


def loading():
    def build(layer):
        model = nn.Sequential(layer, nn.Linear(12, 3))
        model.register_buffer("unsaved", torch.arange(3.0), persistent=False)
        return model

    saved, inputs = build(torchtr.nn.TRLinear(16, 12, rank=2)), torch.randn(5, 16)
    for model in (saved, torchtr.nn.quantize(saved)):
        torchtr.nn.save(model, FOLDER / "model")
        with torch.device("meta"):
            empty = build(nn.Linear(16, 12))
        loaded = torchtr.nn.load(empty, FOLDER / "model", device=DEVICE)
        places = {each.device for each in (*loaded.parameters(), *loaded.buffers())}
        assert places == {DEVICE}, "not on the device"
        assert_close(loaded(inputs.to(DEVICE)).cpu(), model(inputs), rtol=1e-2, atol=1e-2)


def doubles():
    """A device without double precision says what to pass, and that works."""
    START.to(torch.float64).save(FOLDER / "ring")
    torchtr.nn.save(nn.Linear(2, 2).double(), FOLDER / "model")
    empty = nn.Linear(2, 2, device="meta", dtype=torch.float64)
    for call in (
        partial(decompose, DATA.double(), 2),
        partial(torchtr.complete, DATA.double().numpy(), SEEN < 0.5),
        partial(torchtr.load, FOLDER / "ring"),
        partial(torchtr.nn.load, empty, FOLDER / "model"),
    ):
        with pytest.raises(TypeError, match=r"has no torch\.float64.*torch\.float32"):
            call(device=DEVICE)
    for data in (DATA.double(), DATA.double().to_sparse()):
        fit = fitted(data, init=NEAR.to(torch.float64), dtype=torch.float32)
        assert float(fit.ring.relative_error(data)) == pytest.approx(fit.error, rel=0.01)


def single_precision():
    data = planted((60, 50, 55), 5, torch.float32, 0.05)
    runs = [{"method": name} for name in METHODS if name != "svd"]
    for options in [*runs, {"mask": torch.rand(data.shape) < 0.9}]:
        strict.Device.products.clear()
        decompose(data, 4, seed=0, max_sweeps=5, device=DEVICE, **options)
        products = strict.Device.products
        assert sum(products[d] for d in strict.DOUBLES) < 0.01 * products.total(), options
    smooth = data.cumsum(0).cumsum(1).cumsum(2) + 5 * data
    for target in ({"max_error": 0.05}, {"compression": 20}):
        for options in ({}, {"factored": True}, {"method": "svd"}):
            strict.Device.products.clear()
            decompose(smooth, seed=0, device=DEVICE, **target, **options)
            doubles = sum(products[d] for d in strict.DOUBLES)
            assert doubles < 0.05 * products.total(), (target, options, doubles / products.total())


def masked_memory():
    shape, limit = (20_000, 300, 30), 50e6
    cells = torch.stack([torch.randint(size, (100_000,)) for size in shape])
    strict.Device.peak = before = sum(strict.Device.held.values())
    data = torchtr.SparseTensor(cells, torch.randn(100_000), shape)
    decompose(data, 6, mask="stored", memory_limit=limit, max_sweeps=1, device=DEVICE)
    assert strict.Device.peak - before < limit, strict.Device.peak - before


def land():
    """On an accelerator these steps pay only for far larger data."""
    options = {"rank": RANKS, "mask": SEEN[0] < 0.8}
    with (
        mock.patch.object(Costs, "should_compress", return_value=True),
        mock.patch.object(Costs, "thinned_sizes", return_value=(9, 15, 16)),
    ):
        fit = decompose(DATA, seed=0, device=DEVICE, **options)
    assert fit.method.startswith("sampled+tucker") and fit.error < 0.0115, fit


def encoded():
    data = planted((2100, 10, 12), 2, torch.float32, 0.01)
    for mask in (None, SEEN[0, :10, :12] < 0.8):
        stored = Counted(data.numpy())
        options = {"mask": mask, "memory_limit": data.nbytes / 4, "device": DEVICE, "seed": 0}
        small = torchtr.encode(stored, max_error=0.02, **options)
        assert small.ring.device == DEVICE and small.nbytes < data.nbytes / 50


SCENARIOS = {
    **{name: partial(method, name, 1) for name in METHODS},
    **{f"complex {name}": partial(method, name, 1 + 2j) for name in METHODS},
    "sparse": partial(fitted, DATA.to_sparse()),
    "sparse sampled": partial(fitted, DATA.to_sparse(), 0.0125, method="sampled", sketch_size=150),
    "masked": partial(fitted, DATA, mask=SEEN < 0.4),
    "mostly observed": partial(fitted, DATA, mask=SEEN < 0.9),
    "fixed modes": partial(fitted, DATA[:5], truth=DATA[:5], init=START, fixed_modes=(1, 2)),
    "factored search": partial(search, factored=True),
    **{
        function.__name__.replace("_", " "): function
        for function in (default_call, stuck_start, streamed, search, checkpoint, completion,
                         ring_operations, batches, layers, compression, host_model, loading, land,
                         encoded)
    },
}  # fmt: skip
COUNTING = {
    "single precision": single_precision,
    "masked memory": masked_memory,
    "launches": launches,
}
WITHOUT_DOUBLES = {"doubles": doubles}

# Transfers that are taken out, to show that the scenarios would miss them.
FAULTS = {
    "mask left on the host": (
        "sources.opening",
        "unrepeated(observed).to(found.device)",
        "unrepeated(observed)",
        "mostly observed",
    ),
    "checkpoint left on the host": (
        "ring.file_format",
        '}"].to(device)',
        '}"]',
        "checkpoint",
    ),
    "digest of device memory": ("sources.base", ".cpu().numpy()", ".numpy()", "checkpoint"),
    "bounds read on the device": (
        "sources.masked_grams",
        ".cpu().numpy()",
        ".numpy()",
        "completion",
    ),
    "generator on the host": ("_random", "torch.Generator(device)", "torch.Generator()", "sampled"),
    "weights fitted on the host": (
        "nn.objective",
        "device or weight.device",
        "weight.device",
        "host model",
    ),
    "weight left on the host": (
        "nn.objective",
        ".to(fitting_device(weight, device), dtype)",
        ".to(dtype)",
        "host model",
    ),
    "samples left on the host": (
        "nn.statistics",
        ".to(self._device, self._dtype)",
        ".to(self._dtype)",
        "host model",
    ),
    "cores left on the device": (
        "nn.search",
        "core.to(weight, copy",
        "core.to(weight.dtype, copy",
        "host model",
    ),
    "model loaded on the host": (
        "nn.saving.restoring",
        "value.to(device, ",
        "value.to(",
        "loading",
    ),
    "signs left on the host": (
        "nn.sensitivity",
        "bits.to(output.values)",
        "bits.to(output.values.dtype)",
        "compression",
    ),
}


def functions_in(namespace, module):
    for item in list(namespace.values()):
        if getattr(item, "__module__", None) == module.__name__:
            yield from functions_in(vars(item), module) if isinstance(item, type) else [item]


def with_fault(name):
    """Run a scenario with the module's functions recompiled from its changed source."""
    path, old, new, scenario = FAULTS[name]
    module = sys.modules[f"torchtr.{path}"]
    source, changed = Path(module.__file__).read_text(), {"__name__": module.__name__}
    if old not in source:
        return  # reported as a fault that went unnoticed
    exec(compile(source.replace(old, new), module.__file__, "exec"), changed)
    pairs = zip(functions_in(vars(module), module), functions_in(changed, module), strict=True)
    swaps = [(a, a.__code__, b.__code__) for a, b in pairs if hasattr(a, "__code__")]
    try:
        for function, _, faulty in swaps:
            function.__code__ = faulty
        SCENARIOS[scenario]()
    finally:
        for function, sound, _ in swaps:
            function.__code__ = sound


def main(device, folder, *names):
    global DEVICE, FOLDER, strict
    warnings.simplefilter("ignore")
    FOLDER = Path(folder)
    if device in ("strict", "mps-like"):
        import devices_strict as strict

        torch.set_num_threads(1)
        strict.Device.is_like_mps, device = device == "mps-like", strict.DEVICE
    DEVICE, results = torch.empty(0, device=device).device, {}
    for name in names:
        torch.manual_seed(0)
        try:
            with_fault(name) if name in FAULTS else (SCENARIOS | COUNTING | WITHOUT_DOUBLES)[name]()
            results[name] = ""
        except Exception:
            results[name] = traceback.format_exc()
    (FOLDER / "results.json").write_text(json.dumps(results))


if __name__ == "__main__":
    main(*sys.argv[1:])
