"""The kernels check no index, so no stream may lead them astray.

A stream of noise seldom gets past the checks of its model. These have a model at the edges of what
is allowed, and then noise. To have numba check every index in a longer search:

    NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d) \\
        pytest tests/coding tests/test_fuzz.py --hypothesis-profile=long
"""

import contextlib

import numpy as np
import pytest
from encoding.specified import Stream
from hypothesis import given
from hypothesis import strategies as st

from torchtr.coding import arrays, context, flags, version1
from torchtr.coding.context import Grid, MagnitudeProfile
from torchtr.coding.entropy import EntropyReader, EntropyWriter

shapes = st.lists(st.integers(1, 5), min_size=1, max_size=5).map(tuple)
draws = st.integers(0, 2**32).map(np.random.default_rng)


def write_profile(writer, draw, shape):
    for axis, size in enumerate(shape):
        if size > 1 or axis == 3:
            reach = draw.choice([2, 10, 60, 1024])
            walk = draw.integers(-reach, reach + 1, -(-size // context._run(shape, axis)))
            walk[0] = walk[0].clip(-256, 255)
            writer.bits(draw.integers(8), 3)
            writer.walk(walk)


def hostile(draw, shape, *, is_trellis):
    writer, grid = EntropyWriter(), Grid.of(shape)
    writer.bits(draw.choice([0, 17, 18, 31, 32, 43, 43, 43]), 6)
    if not is_trellis:
        weights = draw.normal(size=len(grid.steps)) ** 5
        writer.bits(1, 1)
        writer.integers(weights / np.abs(weights).sum() * draw.choice([0, 256, 2**13]))
    write_profile(writer, draw, grid.shape)
    if is_trellis:
        writer.bits(draw.choice([0, 1, 40, 255]), 8)
    writer.integers(draw.choice([0, 3, 31], len(grid.steps) + 5))
    writer.bits(draw.choice([2, 16, 17, 50, 90, 98]), 7)
    for _ in range(draw.choice([0, 3, 300])):  # the highest slots hold the largest tokens
        writer.bits(draw.choice([0, 2**24 - 1, draw.integers(2**24)]), 24)
    return writer.finish()


@given(draws, shapes)
def test_points_are_refused_or_are_what_exact_arithmetic_gives(draw, shape):
    for _ in range(5):
        stream = hostile(draw, shape, is_trellis=True)
        with contextlib.suppress(ValueError):
            points = arrays.read_points(EntropyReader(stream), shape)
            np.testing.assert_array_equal(points, Stream(stream).points(shape))


@given(draws, shapes)
def test_values_are_refused_or_are_what_exact_arithmetic_gives(draw, shape):
    turned = tuple(shape[axis] for axis in context.coding_order(shape))
    for share in 0, 0.1, 0.7, 1, 1:
        stream, is_coded = hostile(draw, turned, is_trellis=False), draw.random(shape) < share
        with contextlib.suppress(ValueError):
            values = arrays.read_values(EntropyReader(stream), shape, is_coded)
            np.testing.assert_array_equal(values, Stream(stream).values(is_coded))


@given(st.binary(), draws, shapes)
def test_any_bytes_give_the_flags_that_exact_arithmetic_gives(stream, draw, shape):
    is_coded = draw.random(shape) < draw.choice([0.5, 1])
    found = flags.read_flags(EntropyReader(stream), shape, is_coded)
    np.testing.assert_array_equal(found, Stream(stream).flags(is_coded))


@given(st.binary(), shapes)
def test_any_bytes_give_an_array_or_a_value_error(stream, shape):
    for module, reader in (arrays, EntropyReader), (version1, version1.Version1Reader):
        with contextlib.suppress(ValueError):
            assert module.read_values(reader(stream), shape, None).shape == shape
        with contextlib.suppress(ValueError):
            assert module.read_points(reader(stream), shape).shape == shape


@pytest.mark.parametrize(
    ("bits", "weight", "root", "size"),
    [
        (44, 0, 0, 2),
        (1, 2**13 + 1, 0, 2),
        (1, 0, 32, 2),
        (1, 0, -1, 2),
        (1, 0, 0, 1),
        (1, 0, 0, 99),
    ],
)
def test_a_model_just_past_a_limit_is_refused(bits, weight, root, size):
    writer = EntropyWriter()
    writer.bits(bits, 6)
    writer.bits(1, 1)
    writer.integers([weight, 0])
    MagnitudeProfile((1, 1, 1, 1), [0, 0, 0, 1], [np.zeros(1, np.int64)] * 4).write(writer)
    writer.integers([root] * 7)
    writer.bits(size, 7)
    with pytest.raises(ValueError, match=r"(model of an array is|of a mean are) out of range"):
        arrays.read_values(EntropyReader(writer.finish()), (1,), None)


@pytest.mark.parametrize("row", [-1, 2])
def test_version_1_refuses_a_level_that_has_no_table(row):
    starts = np.array([[0, 1, 2**24]] * 2, np.int64)
    with pytest.raises(ValueError, match="level"):
        version1.Version1Reader(b"stream").tokens(starts, np.array([0, row]))
