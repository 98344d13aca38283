"""The kernels of smoe's format against their references."""

import copy
import dataclasses
import operator

import numpy as np
import pytest
from references import assert_close, on_reference
from smoe_states import SHAPES, random_plane, random_settings, random_symbols

from triptych.base.errors import TriptychError
from triptych.codec import smoe
from triptych.codec.entropy import Decoder, Encoder
from triptych.codec.smoe.bitstream.blocks import sample_lattices
from triptych.codec.smoe.bitstream.colour import write_pixels
from triptych.codec.smoe.bitstream.dc_prediction import TargetMeans, predict_means
from triptych.codec.smoe.bitstream.planes import Plane, frame_chunks, write_tile_streams
from triptych.codec.smoe.bitstream.post_filter import filter_correction
from triptych.codec.smoe.bitstream.reconstruction import reconstruct
from triptych.codec.smoe.bitstream.render import render
from triptych.codec.smoe.bitstream.shapes import Family
from triptych.codec.smoe.bitstream.symbols import PlaneSettings, Symbols
from triptych.codec.smoe.bitstream.syntax import code_tile
from triptych.codec.smoe.bitstream.tile import build_tile
from triptych.formats.container import Container, Header

#: Of the largest expert.
BOUND = 1e-4
for_all_shapes = pytest.mark.parametrize("shape", SHAPES, ids=str)


def write_tile(shape, settings, may_skip, symbols):
    encoder = Encoder()
    code_tile(encoder, shape, settings, may_skip, symbols)
    return encoder.finish()


def read_tile(stream, shape, settings, may_skip):
    """The symbols, or what is wrong with the stream; and whether its checksum holds."""
    try:
        decoder = Decoder(stream)
        symbols = [array.tolist() for array in vars(code_tile(decoder, shape, settings, may_skip, None)).values()]
    except TriptychError as error:
        return error.cause, False
    try:
        decoder.finish()
    except TriptychError:
        return symbols, False
    return symbols, True


@for_all_shapes
def test_a_tile_has_the_same_bytes_and_comes_back(build, shape):
    rng = np.random.default_rng(shape)
    for spread in (0.1, 2, 2, 40, 30_000):
        settings, may_skip = random_settings(rng), bool(rng.integers(2))
        symbols = random_symbols(rng, shape, settings, may_skip, spread)
        stream = write_tile(shape, settings, may_skip, symbols)
        assert stream == on_reference(write_tile, shape, settings, may_skip, symbols)
        assert read_tile(stream, shape, settings, may_skip) == (
            [array.tolist() for array in vars(symbols).values()],
            True,
        )


@for_all_shapes
def test_any_bytes_decode_to_the_same_symbols_or_error(build, shape):
    rng = np.random.default_rng(shape)
    for length in (4, 9, 40, 300, 300, 3000):
        case = rng.bytes(length) + b"\1", shape, random_settings(rng), bool(rng.integers(2))
        assert read_tile(*case) == on_reference(read_tile, *case)


def test_kernels_outside_their_block_are_refused(path):
    """With 9 cells to a side, the two parts of a rank can name a few more sets than there are."""
    settings = PlaneSettings(4, 4, 1.0, 0, 9)
    symbols = Symbols.zeros(np.zeros((1, 2), np.int64), np.array([4]), np.array([Family.FREE]))
    symbols.parameters[0, 3] = 9 * 9
    stream = write_tile((4, 4), settings, False, symbols)
    assert "outside" in read_tile(stream, (4, 4), settings, False)[0]


@for_all_shapes
@pytest.mark.parametrize("skipping", [False, True])
def test_symbols_give_the_same_blocks(build, shape, skipping):
    rng = np.random.default_rng(shape)
    for _ in range(4):
        settings = random_settings(rng, one_size=skipping)
        previous = random_plane(rng, shape, settings).tiles[0] if skipping else None
        symbols = random_symbols(rng, shape, settings, skipping)
        found, expected = (
            call(build_tile, symbols, shape, settings, previous).blocks for call in (operator.call, on_reference)
        )
        assert np.array_equal(found.counts, expected.counts)
        assert_close(found.centres, expected.centres, 1e-6)
        assert_close(found.steering, expected.steering, 1e-6)
        assert_close(found.experts, expected.experts, 10 * BOUND)


@for_all_shapes
def test_an_encoders_means_are_near_its_targets_and_are_what_a_decoder_finds(path, shape):
    rng = np.random.default_rng(shape)
    plane = random_plane(rng, shape)
    tile, settings = plane.tiles[0], plane.settings
    symbols, targets = copy.deepcopy(tile.symbols), rng.uniform(0, 255, len(tile.means)).astype(np.float32)
    means = predict_means(tile.zero_mean, symbols, shape, settings, None, TargetMeans(targets, 0.44))
    assert (np.abs(means - targets) <= 0.5601 * settings.step / symbols.sizes).all()
    assert_close(means, on_reference(predict_means, tile.zero_mean, symbols, shape, settings, None), BOUND, floor=255)


@for_all_shapes
@pytest.mark.parametrize("scale", [1, 0.07, 0.6, 2.3])
def test_any_rows_render_alike_at_any_scale(build, shape, scale):
    rng, target = np.random.default_rng(shape), tuple(max(round(side * scale), 1) for side in shape)
    for overlap in (0, 3, 8):
        blocks, (top, last) = random_plane(rng, shape).all_blocks(), sorted(rng.integers(target[0], size=2).tolist())
        expected = on_reference(render, blocks, shape, overlap, slice(0, target[0]), target)
        whole = render(blocks, shape, overlap, slice(0, target[0]), target)
        assert_close(whole, expected, BOUND, floor=np.abs(blocks.experts).max())
        for call in (operator.call, on_reference):
            band = call(render, blocks, shape, overlap, slice(top, last + 1), target)
            assert_close(band, expected[top : last + 1], BOUND, floor=np.abs(blocks.experts).max())


@pytest.mark.parametrize("side", [1, 2, 3, 8, 12, 16, 24, 144])
def test_blocks_are_sampled_alike_on_any_lattice(build, side):
    blocks = random_plane(np.random.default_rng(side), (40, 50), PlaneSettings(16, 4, 30.0, 99, 12)).all_blocks()
    span = slice(3, len(blocks) - 2)
    expected = on_reference(sample_lattices, blocks, span, side)
    assert_close(sample_lattices(blocks, span, side), expected, BOUND, floor=np.abs(blocks.experts).max())


@for_all_shapes
def test_the_post_filter(build, shape):
    rng = np.random.default_rng(shape)
    bordered, taps = rng.uniform(0, 255, np.add(shape, 6)).astype(np.float32), rng.integers(-255, 256, 12)
    assert_close(filter_correction(bordered, taps), on_reference(filter_correction, bordered, taps), 1e-5, floor=255)


@for_all_shapes
@pytest.mark.parametrize("kind", [np.uint8, np.uint16])
@pytest.mark.parametrize("channels", [(), (3,)])
def test_colour_rounds_alike_but_for_near_ties(build, shape, kind, channels):
    planes = list(np.random.default_rng(shape).uniform(-40, 300, (*(channels or [1]), *shape)).astype(np.float32))
    found, expected = np.empty((2, *shape, *channels), kind)
    write_pixels(planes, found)
    on_reference(write_pixels, planes, expected)
    apart = np.abs(found.astype(int) - expected)
    assert apart.max() <= 1
    assert np.count_nonzero(apart) <= 1 + apart.size // 100


@pytest.mark.parametrize("target", [(97, 139), (30, 44), (200, 287)])
def test_whole_pictures_are_within_one_level(build, target):
    rng = np.random.default_rng(target)
    planes = [random_plane(rng, SHAPES[-1]) for _ in range(3)]
    found, expected = reconstruct(planes, target, np.uint8), on_reference(reconstruct, planes, target, np.uint8)
    assert np.abs(found.astype(int) - expected).max() <= 1


@for_all_shapes
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_files_with_right_checksums_and_wild_values_decode(path, shape):
    """Mutated files seldom get past a stream's checksum, so these are what reaches the later kernels."""
    rng = np.random.default_rng(shape)
    for step, scale in ((4096.0, 1), (4096.0, 3.7), (1 / 16, 0.001), (50.0, 0.4)):
        settings = dataclasses.replace(random_settings(rng), step=step)
        tile = build_tile(random_symbols(rng, shape, settings, spread=50_000), shape, settings)
        plane = Plane(shape, settings, [tile], rng.choice([-255, 255], 12))
        chunks = frame_chunks([plane] * 3, [write_tile_streams(plane, True)] * 3, True)
        picture = smoe.decode(Container(Header("smoe", *shape[::-1], 3, 16), chunks).to_bytes(), scale=scale)
        assert picture.pixels.shape == (*(max(int(side * scale + 0.5), 1) for side in shape), 3)
