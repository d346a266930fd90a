"""Calibrated compression: layer by layer, checked on batches held back, and distilled."""

import copy
import gc
import threading
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torchtr.nn import TRConv1d, TRLinear, compress, search, statistics
from torchtr.nn.batches import as_batches
from torchtr.nn.compression import distillation
from torchtr.nn.compression.allocation import Curve, allocate
from torchtr.nn.compression.driver import Driver
from torchtr.nn.cores import WeightLayout
from torchtr.nn.sensitivity import trace
from torchtr.nn.uses import HookedWeights

pytestmark = pytest.mark.filterwarnings("ignore:the compressed model")


@torch.no_grad()
def error(approximation, exact):
    return ((approximation - exact).norm() / exact.norm()).item()


@torch.no_grad()
def error_of_variation(approximation, exact):
    spread = (exact.var(0).mean() * exact.numel()).sqrt()
    return ((approximation - exact).norm() / spread).item()


def size(module):
    return sum(parameter.numel() for parameter in module.parameters())


def chain(depth=3, activation=nn.Tanh):
    layers = [each for _ in range(depth) for each in (nn.Linear(23, 23, bias=False), activation())]
    return nn.Sequential(*layers)


def inputs(batches=4, samples=128):
    return list(torch.randn(batches, samples, 23) * 0.85 ** torch.arange(23) * 4)


def test_each_layer_is_fitted_on_the_compressed_inputs_to_the_original_outputs():
    model, batches = chain(2, nn.ReLU), inputs(2, 20000)
    model[2].weight.data = torch.randn(23, 3) @ torch.randn(3, 23) / 8
    small, _ = compress(model[:3], 2.3, calibration=batches)
    with torch.no_grad():
        hidden, wanted = small[:2](batches[0]), model[:3](batches[0])
        least = error(hidden @ torch.linalg.lstsq(hidden, wanted).solution, wanted)
        assert (
            error(small(batches[0]), wanted)
            < 1.003 * least
            < 0.995 * error(model[2](hidden), wanted)
        )


def test_model_runs_a_fixed_number_of_times_and_statistics_are_freed(monkeypatch):
    alive, survey, fit = [], Driver._survey, Driver._fit

    def counting(method):
        def count(*args, **kwargs):
            alive.append(sum(type(each) is statistics.Statistics for each in gc.get_objects(0)))
            return method(*args, **kwargs)

        return count

    monkeypatch.setattr(Driver, "_survey", counting(survey))
    monkeypatch.setattr(Driver, "_fit", counting(fit))
    counts, threads = [], threading.active_count()
    gc.collect()
    gc.disable()  # so that all new objects stay in the youngest generation
    try:
        for depth in (10, 14):
            model, calls = chain(depth), []
            model.register_forward_pre_hook(lambda *_, calls=calls: calls.append(1))
            compress(model, 2, calibration=inputs())
            counts.append(len(calls))
    finally:
        gc.enable()
    assert counts[0] == counts[1] > 0
    assert set(alive) == {1}
    assert threading.active_count() == threads


class Routed(nn.Module):
    """Takes a branch by its input, and keeps state on itself while it runs."""

    def __init__(self):
        super().__init__()
        self.low, self.high, self.last = (nn.Linear(23, 23) for _ in range(3))

    def forward(self, input):
        self.rows = len(input)
        hidden = self.low(input) if self.rows < 100 else self.high(input)
        return self.last(hidden.tanh()).view(self.rows, 23)


def test_batches_may_take_different_routes():
    batches = [batch[:rows] for batch, rows in zip(inputs(), (90, 128, 80, 120), strict=True)]
    model = Routed()
    calibrated, plain = (compress(model, 2, calibration=data)[0] for data in (batches, None))
    assert not hasattr(model, "rows")
    for batch in batches[2:]:
        assert error(calibrated(batch), model(batch)) < 0.7 * error(plain(batch), model(batch))


def test_error_in_a_paused_pass_reaches_the_caller_and_leaves_no_thread():
    def fail_in_threads(*_):
        if threading.current_thread() is not threading.main_thread():
            raise KeyError("from the model")

    model, threads = chain(), threading.active_count()
    model[2].register_forward_pre_hook(fail_in_threads)
    with pytest.raises(KeyError, match="from the model"):
        compress(model, 2, calibration=inputs())
    assert threading.active_count() == threads


@pytest.mark.parametrize(
    ("error", "is_raised"),
    [
        (RuntimeError("derivative for aten::igamma is not implemented"), False),
        (RuntimeError("a variable has been modified by an inplace operation"), False),
        (NotImplementedError(), False),
        (RuntimeError("Expected all tensors to be on the same device"), True),
        (RuntimeError("MulBackward0 returned an invalid gradient - expected device cuda:0"), True),
        (RuntimeError("CUDA error: an illegal memory access was encountered"), True),
        (RuntimeError("a fault of any other kind"), True),
    ],
)
def test_only_a_lack_of_gradients_is_passed_over(error, is_raised):
    def fail(_):
        raise error

    def hook(module, args, output):
        if output.requires_grad:
            output.register_hook(fail)

    model = chain().requires_grad_(False)
    model[2].register_forward_hook(hook)
    arguments = model, HookedWeights({"0": model[0].weight}), as_batches(model, inputs())
    if is_raised:
        with pytest.raises(RuntimeError, match=str(error)):
            trace(*arguments, seed=0)
    else:
        assert not trace(*arguments, seed=0).is_differentiable


def test_sensitivity_is_the_gram_matrix_of_the_jacobian():
    model, input = chain(2, nn.Identity).requires_grad_(False), torch.randn(4000, 23)
    result = trace(model, HookedWeights({"0": model[0].weight}), as_batches(model, [input]), seed=0)
    jacobian = model[2].weight
    expected = jacobian.T @ jacobian * len(input) / model(input).square().sum()
    assert error(result.sensitivities["0"].outputs, expected) < 0.05


def test_fit_keeps_the_outputs_that_later_layers_read():
    model, batches = (
        nn.Sequential(nn.Linear(23, 37), nn.Linear(37, 2)),
        list(torch.randn(2, 500, 23)),
    )
    small, _ = compress(model, 3, calibration=batches, exclude="1")
    assert torch.equal(small[1].weight, model[1].weight)
    assert error(small(batches[1]), model(batches[1])) < 0.1
    assert error(small[0](batches[1]), model[0](batches[1])) > 0.7


@pytest.mark.parametrize("width", [101, 12289])
def test_scarce_samples_are_not_learnt_by_heart(width):
    model = nn.Linear(width, 17, bias=False)
    with pytest.warns(UserWarning, match="too few calibration samples"):
        small, report = compress(model, 2, calibration=list(torch.randn(3, 8, width)))
    new = torch.randn(200, width)
    plain = error(compress(model, 2)[0](new), model(new))
    assert error(small(new), model(new)) < 1.1 * plain
    assert not report.layers[0].calibrated


def test_wide_convolution_is_calibrated_by_channels_and_taps():
    dense = nn.Conv1d(80, 8, 64, bias=False)
    smooth = F.avg_pool1d(torch.randn(32, 3, 140), 16, stride=1)
    seen, unseen = (torch.randn(80, 3) @ smooth).chunk(2)
    plain, calibrated = (
        error(TRConv1d.from_dense(dense, compression=12, calibration=data)(unseen), dense(unseen))
        for data in (None, [seen])
    )
    assert calibrated < 0.3 * plain


def test_misleading_covariance_of_a_wide_convolution_is_set_aside(monkeypatch):
    def upside_down(gram, damping):
        return normalized_factor(
            torch.linalg.inv(gram + 1e-3 * gram.max() * torch.eye(len(gram))), damping
        )

    normalized_factor, dense = statistics.normalized_factor, nn.Conv1d(80, 8, 64, bias=False)
    batches = list(torch.randn(80, 3) @ torch.randn(2, 8, 3, 100))
    assert compress(dense, 12, calibration=batches)[1].layers[0].calibrated
    monkeypatch.setattr(statistics, "normalized_factor", upside_down)
    _, report = compress(dense, 12, calibration=batches)
    assert "fitted to the weight, not to the inputs" in str(report)
    fits = [
        TRConv1d.from_dense(dense, compression=12, calibration=data) for data in (batches, None)
    ]
    assert torch.equal(fits[0].weight, fits[1].weight)
    with pytest.warns(UserWarning, match="bounds the error of its weight"):
        TRConv1d.from_dense(dense, max_error=0.99, calibration=batches)


def test_key_padding_mask_is_honoured_in_sequence_first_layers():
    model, results = nn.TransformerEncoderLayer(13, 1, 17).eval(), []
    tokens = torch.randn(2, 5, 12, 13) * 0.7 ** torch.arange(13)
    for surplus in (0, 7):  # with 7, there are as many tokens as samples
        padded = torch.cat([tokens, 9 * torch.randn(2, surplus, 12, 13)], 1)
        mask = (torch.arange(5 + surplus) >= 5).expand(12, -1)
        batches = [{"src": each, "src_key_padding_mask": mask} for each in padded]
        # The two linear layers are alike, so rounding error could decide which stays dense.
        small, _ = compress(model, 1.5, calibration=batches, exclude="linear2")
        results.append(small(tokens[0]))
    assert error(*results) < 0.01


class Optional(nn.Linear):
    def forward(self, input, scale=None):
        return super().forward(input)


def test_labels_in_an_optional_argument_give_a_warning():
    batches = [(batch, torch.zeros(len(batch), dtype=torch.long)) for batch in inputs()]
    with pytest.warns(UserWarning, match="passed as scale, but looks like labels"):
        compress(Optional(23, 23), 2, calibration=batches)


def test_small_weights_stay_dense():
    _, report = compress(nn.Sequential(nn.Linear(211, 211), nn.Linear(211, 2)), 2)
    assert report.skipped == {"1": "stays dense: it is too small to matter"}
    assert report.compression >= 2


def test_rings_are_searched_only_where_there_is_structure(monkeypatch):
    calls, decompose = [], search.decompose
    monkeypatch.setattr(search, "decompose", lambda *a, **k: calls.append(1) or decompose(*a, **k))
    compress(nn.Linear(150, 40), 4)
    assert not calls
    planted = TRLinear(150, 40, 4, in_shape=(6, 25), out_shape=(40,)).to_dense()
    (layer,) = compress(planted, 4)[1].layers
    assert len(layer.modes) == 3
    assert layer.error < 0.15


def test_share_is_revised_when_a_ring_falls_short_of_its_estimate(monkeypatch):
    model = chain(2)
    honest = [layer.parameters_after for layer in compress(model, 2)[1].layers]
    survey = Driver._survey

    def misleading(self, budget, label, statistics):
        statistics = survey(self, budget, label, statistics)
        if label == "0":
            # An advantage counts only at the sizes that some ring can take.
            self._trials[label].layouts = [WeightLayout((23, 23), (23,), (2, 12))]
            self._trials[label].advantage = 20.0
        return statistics

    monkeypatch.setattr(Driver, "_survey", misleading)
    assert [layer.parameters_after for layer in compress(model, 2)[1].layers] == honest


@pytest.mark.parametrize("budget", [30, 47, 80, 200])
def test_allocation_is_optimal_for_convex_curves(budget):
    sizes = np.arange(10, 60, 5)
    curves = [
        Curve(sizes, scale * rate ** np.arange(10))
        for scale, rate in [(1, 0.5), (3, 0.8), (0.2, 0.3)]
    ]
    chosen = allocate(curves, budget)
    totals = sum(np.meshgrid(sizes, sizes, sizes, indexing="ij"))
    damages = sum(np.meshgrid(*(curve.damages for curve in curves), indexing="ij"))
    assert sum(chosen) <= budget
    assert damages[tuple(np.searchsorted(sizes, chosen))] == damages[totals <= budget].min()


def test_reported_error_is_that_of_a_batch_that_the_fit_never_saw():
    model, batches = chain(), inputs()
    small, report = compress(model, 2, calibration=batches)
    assert report.held_out_batches == 1
    measured = error_of_variation(small(batches[3]), model(batches[3]))
    assert report.output_error == pytest.approx(measured, 1e-4)
    other, _ = compress(model, 2, calibration=[*batches[:3], torch.randn(9, 23)])
    torch.testing.assert_close(other.state_dict(), small.state_dict(), rtol=0, atol=0)


def narrow():
    model = chain(1)
    model[0].weight.data = torch.randn(23, 4) @ torch.randn(4, 23) / 50
    return model


class Undifferentiable(nn.Linear):
    def forward(self, input):
        return torch.from_numpy(super().forward(input).numpy())


class Classes(nn.Linear):
    def forward(self, input):
        return super().forward(input).argmax(1)


@pytest.mark.parametrize(
    ("build", "compression", "batches", "message"),
    [
        (narrow, 1.1, (4, 128), None),
        (chain, 10, (4, 128), "output error is"),
        (chain, 1.1, (1, 128), "too few calibration batches"),
        (chain, 1.1, (3, 8), "too few calibration samples"),
        (lambda: Undifferentiable(23, 23), 1.1, (4, 128), "gradients do not reach"),
        (lambda: Classes(23, 23), 1.1, (4, 128), "not checked"),
    ],
)
def test_doubtful_results_give_a_warning(build, compression, batches, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        _, report = compress(build(), compression, calibration=inputs(*batches))
    assert tuple(str(each.message) for each in caught) == report.warnings
    assert (message in str(report)) if message else not report.warnings


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_distillation_lowers_the_error_and_spares_what_is_excluded(dtype):
    model = chain(4, nn.ReLU).to(dtype).requires_grad_(False)
    batches = [batch.to(dtype) for batch in inputs(8)]
    small, report = compress(model, 2, calibration=batches, exclude="6", distill=60)
    assert report.distilled
    assert report.output_error < 0.95 * report.output_error_before_distillation
    measured = error_of_variation(small(batches[-1]).float(), model(batches[-1]).float())
    assert report.output_error == pytest.approx(measured, rel=1e-3)
    assert torch.equal(small[6].weight, model[6].weight)
    assert small.training
    assert not any(p.requires_grad or p.grad is not None for p in small.parameters())


def test_distillation_that_does_harm_is_undone(monkeypatch):
    monkeypatch.setattr(distillation, "_RATES", (5.0,))
    model, batches = chain(), inputs()
    small, report = compress(model, 2, calibration=batches, distill=5)
    plain, plain_report = compress(model, 2, calibration=batches)
    assert not report.distilled
    assert report.output_error == plain_report.output_error
    torch.testing.assert_close(small.state_dict(), plain.state_dict(), rtol=0, atol=0)


def compiled_forward(model):
    model.forward = torch.compile(model.forward, backend="eager")
    return model


def closure(model):
    model.forward = lambda input: model[1](model[0](input))
    return model


def decorated(model):
    model.forward = torch.no_grad()(model.forward)
    return model


def hooked(model):
    model.register_forward_hook(lambda _, args, output: model[1](model[0](*args)))
    return model


@pytest.mark.filterwarnings("ignore:gradients do not reach")
@pytest.mark.parametrize(
    "wrap",
    [compiled_forward, closure, decorated, hooked, lambda m: torch.compile(m, backend="eager")],
)
def test_copy_of_a_wrapped_model_runs_its_own_layers(wrap):
    model, batches = chain(1), inputs()
    expected, _ = compress(copy.deepcopy(model), 3, calibration=batches)
    before, wrapped = model(batches[0]), wrap(model)
    small, report = compress(wrapped, 3, calibration=batches)
    (ring,) = [module for module in small.modules() if isinstance(module, TRLinear)]
    torch.testing.assert_close(small(batches[0]), ring(batches[0]).tanh())
    assert report.layers[0].output_error is not None
    assert size(small) == size(expected)
    torch.testing.assert_close(wrapped(batches[0]), before)


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"distill": True}, ValueError, "at least two batches"),
        ({"distill": 5, "calibration": inputs(1)}, ValueError, "at least two batches"),
        ({"distill": -1, "calibration": inputs()}, ValueError, "distill"),
        ({"distill": 0.5, "calibration": inputs()}, TypeError, "distill"),
        ({"device": "nowhere"}, ValueError, "device='nowhere'"),
        ({"device": "meta"}, ValueError, "real device"),
        ({"calibration": [torch.full((4, 23), torch.nan)] * 2}, ValueError, "NaN"),
    ],
)
def test_bad_requests_are_refused(arguments, kind, message):
    with pytest.raises(kind, match=message):
        compress(chain(), 2, **arguments)


def test_fitting_device_leaves_the_model_where_it_is(device):
    model, batches = chain(), inputs()
    (small, report), (_, expected) = (
        compress(model, 2, calibration=batches, device=each) for each in (device, None)
    )
    assert all(parameter.is_cpu for parameter in small.parameters())
    assert report.output_error == pytest.approx(expected.output_error, rel=0.05)
