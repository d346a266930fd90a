"""What is written is read back, by the library and by the manual's decoder."""

import numpy as np
import pytest
from encoding.specified import Stream
from hypothesis import given
from hypothesis import strategies as st

from torchtr.coding import arrays, context, entropy, kernels, trellis, version1
from torchtr.coding.context import QUICK, THOROUGH, Grid, MagnitudeProfile
from torchtr.coding.entropy import EntropyReader, EntropyWriter

NO_MASK = np.empty(0, bool)
SHAPES = [(1,), (2,), (300,), (1, 1), (70, 1), (1, 70), (3, 50), (60, 48), (9, 1, 8), (40, 2, 3)]
SHAPES += [(5, 6, 7), (4, 3, 5, 6), (2, 2, 2, 2, 2, 2), (3, 2, 1, 4, 2, 3)]
# Values change from 32 to 64 bits after 17, and points after 31.
PEAKS = [0, 1, 9, 1000, 2**17 - 1, 2**17, 2**24, 2**31 - 1, 2**31, 2**32, 2**40]
shapes = st.sampled_from(SHAPES) | st.lists(st.integers(1, 4), min_size=1, max_size=6).map(tuple)
draws = st.integers(0, 2**32).map(np.random.default_rng)
modellings = st.sampled_from([QUICK, THOROUGH])


def field(draw, shape, peak):
    """Noise, a smooth field, spikes or a square wave, which reaches the peak."""
    values = draw.normal(size=shape)
    match draw.integers(4):
        case 0:
            for axis in range(len(shape)):
                values = values.cumsum(axis)
        case 1:
            values = values**9
        case 2:
            values = np.sign(values.cumsum(-1))
    return values / np.abs(values).max() * peak


def written(values, is_coded=None, modelling=QUICK):
    writer = EntropyWriter()
    arrays.write_values(writer, values, is_coded, modelling)
    return writer.finish()


def assert_holds(stream, values, is_coded):
    reader, slow = EntropyReader(stream), Stream(stream)
    np.testing.assert_array_equal(
        arrays.read_values(reader, values.shape, is_coded) * is_coded, values
    )
    reader.finish()
    np.testing.assert_array_equal(slow.values(is_coded) * is_coded, values)
    assert slow.x == 0


@pytest.mark.parametrize("peak", PEAKS)
@given(draws, shapes, st.sampled_from([None, 0, 0.3, 0.9]), modellings)
def test_values_come_back(peak, draw, shape, share, modelling):
    is_coded = None if share is None else draw.random(shape) < share
    kept = True if is_coded is None else is_coded
    values = (field(draw, shape, peak).round() * kept).astype(np.min_scalar_type(-peak - 1))
    reader = EntropyReader(written(values, is_coded, modelling))
    np.testing.assert_array_equal(arrays.read_values(reader, shape, is_coded) * kept, values)
    reader.finish()


@given(draws, shapes, st.sampled_from(PEAKS), st.sampled_from([0.6, 1]))
def test_any_model_of_values_is_read_as_the_manual_says(draw, shape, peak, share):
    """A fit seldom uses every neighbour, or weights as large as a file may hold."""

    def any_mean(grid, *_):
        weights = draw.normal(size=len(grid.steps)) ** 3
        return (weights / np.abs(weights).sum() * draw.choice([256, 2**13])).astype(np.int64)

    def any_roots(_, grid, __):
        return draw.integers(0, draw.choice([4, 32]), len(grid.steps) + 5, np.int64)

    is_coded = draw.random(shape) < share
    values = field(draw, shape, peak).astype(np.int64) * is_coded
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(context, "fit_mean", any_mean)
        patch.setattr(context, "fit_magnitude", any_roots)
        assert_holds(written(values, is_coded), values, is_coded)


def test_a_mean_whose_errors_no_token_holds_is_dropped(monkeypatch):
    monkeypatch.setattr(context, "fit_mean", lambda *_: np.array([2**13, 0], np.int64))
    values = np.array([2**40, -(2**40)] * 5, np.int64)
    assert_holds(written(values), values, np.ones(10, bool))


def test_counts_are_halved_as_the_manual_says(monkeypatch):
    monkeypatch.setattr(context, "fit_magnitude", lambda *_: np.zeros(7, np.int64))  # one context
    values = np.random.default_rng(0).integers(-1, 2, 75_000, np.int64)
    assert_holds(written(values), values, np.ones(len(values), bool))


def test_integers_that_no_reader_would_take_are_not_written():
    with pytest.raises(ValueError, match="too large"):
        written(np.array([2**43], np.int64))


@given(draws, shapes, st.sampled_from(PEAKS), st.sampled_from([0, 1, 30, 45, 255]), modellings)
def test_points_come_back(draw, shape, peak, floor, modelling):
    paths = field(draw, shape, peak) * np.geomspace(1, 1e-3, shape[-1])
    profile = MagnitudeProfile.fit(paths, NO_MASK, 1.3)
    rows = paths.reshape(-1, shape[-1])
    points = trellis.quantise(rows, *profile.levels(), profile.lengths(floor)).reshape(shape)
    writer = EntropyWriter()
    for _ in range(2):  # the second array starts from the counts of the first
        arrays.write_points(writer, points, profile, floor, modelling)
    reader, slow = EntropyReader(stream := writer.finish()), Stream(stream)
    for _ in range(2):
        np.testing.assert_array_equal(arrays.read_points(reader, shape), points)
        np.testing.assert_array_equal(slow.points(shape), points)
    reader.finish()


@given(st.lists(st.integers(-(2**46) + 1, 2**46 - 1), min_size=1), st.integers(1, 2**26))
def test_lists_and_sizes_come_back(integers, limit):
    writer = EntropyWriter()
    writer.integers(np.array(integers, np.int64))
    writer.below(limit - 1, limit)
    reader, slow = EntropyReader(stream := writer.finish()), Stream(stream)
    assert reader.integers(len(integers)).tolist() == slow.list(len(integers)) == integers
    assert reader.below(limit) == slow.bits((limit - 1).bit_length()) == limit - 1
    reader.finish()


def test_no_table_depends_on_the_width_of_numpys_default_integer(monkeypatch):
    """That is 32 bits in NumPy 1 on Windows."""

    def narrowed(function):
        def call(*arguments, **options):
            array = function(*arguments, **options)
            is_named = any(it is np.int64 for it in (*arguments, *options.values()))
            return array.astype(np.int32) if array.dtype == np.int64 and not is_named else array

        return call

    def tables(module):
        return {name: it for name, it in module.items() if isinstance(it, np.ndarray)}

    for module in entropy, trellis, kernels, version1:
        with open(module.__file__, encoding="utf-8") as file, monkeypatch.context() as patch:
            for name in "array", "arange", "full":
                patch.setattr(np, name, narrowed(getattr(np, name)))
            exec(file.read(), again := {"__name__": module.__name__})
            priors = again["prior"]() if module is entropy else entropy.prior()
        np.testing.assert_array_equal(priors, entropy.prior())
        for name, table in tables(again).items():
            np.testing.assert_array_equal(table, vars(module)[name], strict=True, err_msg=name)
    assert {it.dtype for it in Grid.of((3, 4, 5))[1:]} == {np.dtype(np.int64)}
