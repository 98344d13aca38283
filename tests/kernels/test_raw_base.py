"""The warp and the inverse ISP."""

import numpy as np
import pytest
from references import on_reference

from triptych.codec.rawmeta.bitstream import isp
from triptych.codec.rawmeta.bitstream.chebyshev import COEFFICIENT_LIMIT, MAX_DEGREE, ChebyshevField, term_orders
from triptych.codec.rawmeta.bitstream.mosaic import Sensor
from triptych.codec.rawmeta.bitstream.warp import ORIENTATION_COUNT, SUBPIXELS, Warp

SHAPES = [(2, 2), (2, 18), (14, 4), (30, 62), (10, 130)]


def random_integers(rng, limit, shape):
    return rng.integers(-limit, limit + 1, shape)


def random_field(rng, limit):
    degree = int(rng.integers(MAX_DEGREE + 1))
    return ChebyshevField(degree, random_integers(rng, limit, len(term_orders(degree)[0])))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("limit", [100, COEFFICIENT_LIMIT])
def test_the_warp_equals_the_reference(build, shape, limit):
    rng = np.random.default_rng(shape)
    for orientation in range(ORIENTATION_COUNT):
        guide = rng.integers(256, size=(*rng.choice([1, 2, 40, 150], 2), 3), dtype=np.uint8)
        warp = Warp(orientation, random_field(rng, limit), random_field(rng, limit))
        assert np.array_equal(warp.apply(guide, shape), on_reference(warp.apply, guide, shape))


@pytest.mark.parametrize("shift", [(0, 0), (3, -2), (-40, 50), (1, -50)], ids=str)
def test_a_shift_by_whole_pixels_equals_its_interpolation(path, shift):
    guide = np.random.default_rng(0).integers(256, size=(20, 26, 3), dtype=np.uint8)
    for orientation, shape in enumerate([(20, 26), (20, 28), (8, 6), (30, 40)] * 2):
        interpolating = Warp(
            orientation, *(ChebyshevField(1, np.array([pixels * SUBPIXELS, 0, 0])) for pixels in shift)
        )
        assert np.array_equal(
            Warp.translation(orientation, *shift).apply(guide, shape), interpolating.apply(guide, shape)
        )


@pytest.mark.parametrize("shape", [*SHAPES, (70, 4100)], ids=str)
@pytest.mark.parametrize("period", [(1, 1), (2, 2), (6, 6), (3, 7), (8, 8)], ids=str)
@pytest.mark.parametrize("extreme", [False, True])  # At the format's limits, the filter's sum wraps.
def test_the_inverse_isp_equals_the_reference(build, shape, period, extreme):
    rng = np.random.default_rng([*shape, *period])
    sensor = Sensor(*shape, 1, rng.integers(4, size=period, dtype=np.uint8), 30000, 65535, 0, 65535)
    colour, taps, shading = (isp.COLOUR_LIMIT, isp.FILTER_LIMIT, COEFFICIENT_LIMIT) if extreme else (300, 20, 200)
    inverse = isp.InverseIsp(
        random_integers(rng, colour, (sensor.colours, isp.COLOUR_TERMS)),
        random_integers(rng, taps, (isp.site_filters(sensor.pattern).max() + 1, 2, len(isp.TAPS) - 1)),
        tuple(random_field(rng, shading) for _ in range(sensor.colours)),
    )
    guide = rng.integers(256, size=(*sensor.shape, 3), dtype=np.uint8)
    assert np.array_equal(inverse.apply(guide, sensor), on_reference(inverse.apply, guide, sensor))
    colour_map = isp.ColourMap(inverse.colour)
    assert np.array_equal(colour_map(guide), on_reference(colour_map, guide))
