"""The network layers: each build against the reference."""

from math import erf

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import assert_close, on_reference

from triptych.codec.common import lapped, layers
from triptych.codec.common.integer import IntegerLinear
from triptych.formats.integer_weights import ACTIVATION_LIMIT

SEEDS = st.integers(0, 1 << 32)
SIDES = st.integers(1, 13)
WIDTHS = st.sampled_from([1, 3, 4, 8, 9, 16, 24, 33, 48, 80, 150])


def normal(rng, *shape):
    return rng.standard_normal(shape, np.float32)


@pytest.mark.parametrize(("size", "stride"), [(1, 1), (3, 1), (3, 2), (2, 2), (4, 4), (5, 1)])
@given(SEEDS, SIDES, SIDES, WIDTHS, WIDTHS, st.sampled_from(layers.Activation))
def test_convolutions(build, size, stride, seed, rows, columns, inputs, outputs, activation):
    rng = np.random.default_rng(seed)
    replicate, up, adding, in_place = (rng.random(4) < 0.5).tolist()
    weight = normal(rng, outputs * (1 + 3 * up), inputs, size, size) / np.float32(size * inputs**0.5)
    layer = layers.Convolution(weight, normal(rng, len(weight)), stride, replicate)
    features = normal(rng, rows * stride + seed % stride, columns * stride, inputs)
    features[..., rng.integers(2 * inputs) :] = 0
    add = normal(rng, *layer(features, up=up).shape) if adding else None
    expected = on_reference(layer, features, activation, add, up)
    assert_close(layer(features, activation, add, up, in_place), expected, 1e-4, floor=1)


def test_gelu_is_within_two_millionths(path):
    values = np.concatenate([np.linspace(-9, 9, 1001), [-1e30, 1e30]]).astype(np.float32)
    exact = [value * (1 + erf(value / 2**0.5)) / 2 for value in values.tolist()]
    assert layers.activate(values, layers.GELU) == pytest.approx(exact, abs=2e-6, rel=2e-7)


@given(SEEDS, st.integers(1, 3), st.integers(1, 4), st.integers(1, 4), st.sampled_from([2, 3, 4, 8, 16]))
def test_cells_and_block_edges(build, seed, count, rows, columns, size):
    rng = np.random.default_rng(seed)
    planes = normal(rng, count, rows * size, columns * size)
    cells = layers.planes_to_cells(planes, size)
    assert np.array_equal(cells, on_reference(layers.planes_to_cells, planes, size))
    assert np.array_equal(layers.cells_to_planes(cells, size), planes)
    assert np.array_equal(on_reference(layers.cells_to_planes, cells, size), planes)
    if size >= 8:
        matrix = normal(rng, size, size)
        expected = planes.copy()
        lapped.filter_block_edges(planes, matrix)
        on_reference(lapped.filter_block_edges, expected, matrix)
        assert_close(planes, expected, 1e-5)


@given(SEEDS, st.integers(0, 60), WIDTHS | st.sampled_from([65, 700, 4096]), WIDTHS, st.integers(0, 24), st.booleans())
def test_integer_layers(build, seed, count, inputs, outputs, shift, relu):
    rng = np.random.default_rng(seed)
    layer = IntegerLinear(rng.integers(-32767, 32768, (outputs, inputs)), rng.integers(-9999, 9999, outputs), shift)
    rows = rng.integers(-16 * ACTIVATION_LIMIT, 16 * ACTIVATION_LIMIT, (count, inputs)) >> rng.integers(25)
    assert np.array_equal(layer(rows, relu), on_reference(layer, rows, relu))


@pytest.mark.parametrize("size", [511, 512, 991, 992, 1023, 1024, 1025, 32767, 32768, 1 << 20, 16 * ACTIVATION_LIMIT])
@pytest.mark.parametrize("weight", [1, 1000, 32767])
def test_integer_sums_that_would_just_overflow(build, size, weight):
    layer = IntegerLinear(np.full((3, 128), weight), np.zeros(3), 24)
    rows = np.full((2, 128), size) * [[1], [-1]]
    assert np.array_equal(layer(rows), on_reference(layer, rows))


def test_a_wrong_array_never_reaches_a_kernel(build):
    out = np.zeros(4, np.float32)
    for wrong in (np.zeros(4), np.zeros(8, np.float32)[::2]):
        with pytest.raises(TypeError):
            build.activate(wrong, 4, 0, out)
