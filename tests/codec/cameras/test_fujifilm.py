"""Fujifilm's compressed RAF: held to LibRaw and to an independent writer, and written back exactly."""

import io
from contextlib import suppress
from functools import cache

import numpy as np
import pytest
import raw_files
import rawpy
from fujifilm_files import BLOCK, MAKERS, BlockWriter, compressed, mosaic, raf, raf_of
from hypothesis import given, settings
from hypothesis import strategies as st
from pack_tools import parts_of
from samples import DATA, needs_data

from triptych import kernels
from triptych.base.errors import TriptychError
from triptych.codec import rawmeta
from triptych.codec.cameras.fujifilm import FujifilmLossless, FujifilmLossy
from triptych.codec.cameras.fujifilm_golomb import USUAL_CHOICES, CodeChoices, code_choices
from triptych.codec.cameras.fujifilm_lines import Block
from triptych.codec.cameras.fujifilm_neighbours import MAX_WEIGHT, Weights, neighbourhoods
from triptych.codec.cameras.fujifilm_transcode import code_samples
from triptych.codec.cameras.locate_fujifilm import locate_in_raf
from triptych.codec.entropy import Decoder, Encoder
from triptych.codec.pack.bitstream.parts import SAMPLES, TRANSCODED
from triptych.formats.fields import FieldReader

pytestmark = pytest.mark.skipif(len(kernels.available()) < 2, reason="reading a compressed RAF needs the kernels")
COMPILED = kernels.available()[-1]
TRAINING_RAWS = DATA / "raw" / "train"
REAL_RAWS = [
    "canon_550d_magiclantern_chart.dng",
    "gopro_fusion_front_crop.dng",
    "gopro_hero6_mural_crop.dng",
    "gopro_hero8_church_crop.dng",
]
#: Where red, a green and blue lie in a Bayer cell.
RGB_SITES = ((0, 0), (0, 1), (1, 1))


@cache
def made_up(kind):
    return MAKERS[kind]()


def read(coding, data, shape):
    with kernels.using(COMPILED):
        return coding.read(data, shape)


def through_a_pack(coding, content):
    """Return the `content` of a block after all that a pack does to it, but for the residual layer."""
    shape = content.planes[0].shape
    if isinstance(coding, FujifilmLossy):
        return coding.restore(coding.transcode(content, shape), shape)
    encoder = Encoder()
    coding.code_choices_before(encoder, shape, content.choices)
    decoder = Decoder(encoder.finish())
    choices = coding.code_choices_before(decoder, shape, None)
    decoder.finish()
    return type(content)(content.planes, choices)


def coding_of(bits, x_trans, q_bases):
    return FujifilmLossy(bits, x_trans, bytes(q_bases)) if any(q_bases) else FujifilmLossless(bits, x_trans)


@pytest.mark.parametrize("kind", MAKERS)
def test_libraw_and_we_read_the_samples_that_went_in(kind):
    file, samples = made_up(kind)
    with rawpy.imread(io.BytesIO(file)) as raw:
        assert np.array_equal(raw.raw_image, samples)
    (stream,) = FujifilmLossless.locate(file) + FujifilmLossy.locate(file)
    assert (stream.height, stream.width) == samples.shape
    contents = [read(segment.coding, file[segment.offset : segment.end], segment.shape) for segment in stream.segments]
    assert np.array_equal(np.hstack([content.planes[0] for content in contents])[:, : stream.width], samples)
    for segment, content in zip(stream.segments, contents, strict=True):
        assert segment.is_valid
        assert type(segment.coding).parse(FieldReader(segment.coding.to_bytes())) == segment.coding
        assert (len(content.choices.unusual), content.choices.padding) == (0, 0)
        assert (
            segment.coding.write(content.planes, None).ljust(segment.length, b"\0")
            == file[segment.offset : segment.end]
        )


def test_each_block_of_a_lossy_file_has_its_own_tolerances():
    file, samples = raf(12, width=BLOCK + 24, q_bases=[1, 2, 3, 0], edge="wrap")
    with rawpy.imread(io.BytesIO(file)) as raw:
        assert np.array_equal(raw.raw_image, samples)
    (stream,) = locate_in_raf(file)
    assert [list(segment.coding.tolerances) for segment in stream.segments] == [[1, 2, 3, 0], [0, 1, 2, 3]]


@settings(max_examples=5)
@given(
    bits=st.sampled_from([12, 14, 16]),
    x_trans=st.booleans(),
    q_bases=st.just([0, 0]) | st.lists(st.sampled_from([0, 1, 2, 3, 17, 255]), min_size=2, max_size=2),
    noise=st.sampled_from([1, 6, 300, 1 << 16]),
    seed=st.integers(0, 1000),
)
def test_streams_with_odd_choices_are_written_back_exactly(path, bits, x_trans, q_bases, noise, seed):
    random = np.random.default_rng(seed)
    levels = np.repeat([0, 900, (1 << bits) - 1], BLOCK // 3)
    wanted = (levels + random.integers(-noise, noise + 1, (12, BLOCK))).clip(0, (1 << bits) - 1)
    writer = BlockWriter(wanted, bits, x_trans, random)
    data = writer.write(q_bases)
    coding = coding_of(bits, x_trans, q_bases)
    content = read(coding, data + b"more", wanted.shape)
    assert np.array_equal(content.planes[0], writer.decoded)
    assert len(content.choices.unusual) > 50
    restored = through_a_pack(coding, content)
    assert coding.write(restored.planes, restored.choices) == data


@pytest.mark.parametrize(
    ("bits", "x_trans", "q_bases"), [(12, True, [0, 0]), (16, False, [0, 0]), (14, True, [255, 2])]
)
def test_random_bytes_are_written_back_exactly(path, bits, x_trans, q_bases):
    """Sparse ones make numbers that are out of range, so thousands of codes are unusual."""
    data = np.packbits(np.random.default_rng(bits).random(1 << 19) < 0.04).tobytes()
    coding = coding_of(bits, x_trans, q_bases)
    content = through_a_pack(coding, read(coding, data, (12, BLOCK)))
    assert len(content.choices.unusual) > 1024
    written = coding.write(content.planes, content.choices)
    assert len(written) > 12 * BLOCK and data.startswith(written)


def test_any_samples_are_written_alike_on_every_path(build):
    """A damaged pack may give samples that are too high, or between the quantiser's steps."""
    samples = np.random.default_rng(0).integers(1 << 13, size=(12, BLOCK), dtype=np.uint16)
    choices = CodeChoices(np.array([[3, 0, 65535], [4, 4095, 65535], [9215, 20, 7]], np.int32), 127)
    coding = FujifilmLossy(12, True, bytes([200, 3]))
    written = coding.write((samples,), choices)
    with kernels.using("reference"):
        assert coding.write((samples,), choices) == written


@pytest.mark.parametrize("x_trans", [False, True])
@pytest.mark.parametrize("spread", [40, MAX_WEIGHT])
def test_any_weights_give_the_same_stream_on_every_path(build, x_trans, spread):
    random = np.random.default_rng(spread)
    block = Block(16, x_trans, bytes([2, 2, 90]))
    writer = BlockWriter(mosaic(16, x_trans, 18), 16, x_trans)
    writer.write(block.tolerances)
    weights = Weights.unfitted(neighbourhoods(x_trans))
    weights.set_counts[:] = np.arange(len(weights.set_counts)) % 4
    weights.set_thresholds[:] = random.integers(1 << 14, size=weights.set_thresholds.shape)
    weights.of_samples[:] = random.integers(-spread // 8, spread + 1, weights.of_samples.shape)
    weights.of_deviations[:] = random.integers(64, size=weights.of_deviations.shape)
    encoder = Encoder()
    code_samples(encoder, block, weights, writer.decoded)
    with kernels.using("reference"):
        decoder = Decoder(encoder.finish())
        assert np.array_equal(code_samples(decoder, block, None, None), writer.decoded)
        decoder.finish()


@pytest.mark.parametrize("x_trans", [False, True])
def test_a_lossy_block_shrinks_by_8_per_cent(x_trans):
    q_bases = [20, 20, 24] * 4
    writer = BlockWriter(mosaic(14, x_trans, 72), 14, x_trans)
    data = writer.write(q_bases)
    coding = FujifilmLossy(14, x_trans, bytes(q_bases))
    assert len(coding.transcode(read(coding, data, (72, BLOCK)), (72, BLOCK))) < 0.92 * len(data)


def test_the_second_set_of_weights_takes_over_at_its_threshold(path):
    """One set predicts a blank block exactly, and the other predicts zeros."""
    block = Block(12, False, bytes(3))
    sizes = []
    for good_set in (0, 1):
        weights = Weights.unfitted(neighbourhoods(False))
        weights.set_counts[:] = 2
        weights.set_thresholds[:, 0] = 65535
        weights.of_samples[:, good_set, 0] = 1024
        encoder = Encoder()
        code_samples(encoder, block, weights, np.full(block.shape, 200, np.uint16))
        sizes.append(len(encoder.finish()))
    assert 2 * sizes[0] < sizes[1]


@pytest.mark.parametrize("level", [0, 16383])
def test_a_tall_blank_block_costs_next_to_nothing(build, level):
    coding = FujifilmLossy(14, False, bytes(90))
    samples = np.full((540, BLOCK), level, np.uint16)
    data = coding.write((samples,), None)
    transcoded = coding.transcode(coding.read(data, samples.shape), samples.shape)
    assert len(transcoded) < 0.1 * len(data)
    assert np.array_equal(coding.restore(transcoded, samples.shape).planes[0], samples)


def test_the_usual_choices_take_no_more_than_a_checksum():
    encoder = Encoder()
    code_choices(encoder, 8754 * BLOCK, USUAL_CHOICES)
    assert len(encoder.finish()) == 4


def test_unusual_codes_that_are_too_long_are_refused():
    with pytest.raises(TriptychError, match="too long"):
        code_choices(Encoder(), 6 * BLOCK, CodeChoices(np.array([[5, 4096, 0]], np.int32), 0))


@pytest.mark.parametrize("q_bases", [None, [3, 3, 9, 0, 20, 20, 20, 20]])
def test_a_file_with_odd_choices_and_a_filled_last_block_is_coded_and_comes_back(q_bases):
    file, _ = raf(16, False, BLOCK - 48, q_bases, whims=5, edge="reflect")
    with kernels.using(COMPILED):
        packed = rawmeta.pack(file, effort=1, parity=0)
    assert rawmeta.open_pack(packed).has_samples and not rawmeta.open_pack(packed).note
    assert rawmeta.unpack(packed) == file


def real_samples(name, x_trans, rows):
    """Return 14-bit samples from the middle of a real Bayer raw. An X-Trans site takes its colour from one cell."""
    with rawpy.imread(str(TRAINING_RAWS / name)) as raw:
        top, left = np.argwhere(raw.raw_colors_visible[:2, :2] == 0)[0]
        samples = raw.raw_image_visible[top:, left:].copy()
    if x_trans:
        cells = [samples[down::2, right::2][: len(samples) // 2, : samples.shape[1] // 2] for down, right in RGB_SITES]
        samples = np.choose(np.tile(raw_files.X_TRANS, (999, 999))[: len(cells[0]), : cells[0].shape[1]], cells)
    top = max(len(samples) - rows, 0) // 12 * 6
    return samples[top : top + rows, : min(samples.shape[1] // 24 * 24, BLOCK + 240)]


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("x_trans", [False, True])
@pytest.mark.parametrize("name", REAL_RAWS)
def test_real_samples_pack_as_small_as_from_a_dng(name, x_trans):
    samples = real_samples(name, x_trans, 480)
    file = raf_of(compressed(samples, 14, x_trans)[0], samples.shape, 14, x_trans)
    dng = raw_files.dng(samples, pattern=raw_files.X_TRANS if x_trans else raw_files.RGGB)
    packed, packed_dng = (rawmeta.pack(data, parity=0) for data in (file, dng))
    size, size_from_dng = (max(part.payload_bytes for part in parts_of(each, SAMPLES)) for each in (packed, packed_dng))
    print(f"{name}: {size / size_from_dng:.4f} of the size from a DNG, and {len(packed) / len(file):.3f} of the RAF")
    assert size < 1.02 * size_from_dng
    assert rawmeta.unpack(packed) == file


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("x_trans", [False, True])
def test_real_lossy_samples_shrink_by_8_per_cent(x_trans):
    """The tolerances bring each picture to between 4 and 5 bits for each sample."""
    savings = []
    for name in REAL_RAWS:
        samples = real_samples(name, x_trans, 480)[:, :BLOCK]
        tolerance = max(int(np.median(np.abs(samples[6:].astype(int) - samples[:-6]))) // 8, 1)
        q_bases = [tolerance + band // 5 % 2 for band in range(len(samples) // 6)]
        picture, _ = compressed(samples, 14, x_trans, q_bases)
        file = raf_of(picture, samples.shape, 14, x_trans)
        packed = rawmeta.pack(file, parity=0)
        assert rawmeta.unpack(packed) == file
        (part,) = parts_of(packed, TRANSCODED)
        savings.append(1 - part.payload_bytes / len(picture))
        print(f"{name}: {8 * len(picture) / samples.size:.1f} bits a sample, {savings[-1]:.1%} saved")
    assert np.mean(savings) > 0.08


def test_a_block_that_is_cut_or_zeroed_is_refused():
    file, _ = made_up("raf-x-trans-12")
    (segment,) = locate_in_raf(file)[0].segments
    data = file[segment.offset : segment.end]
    for bad in (data[:-20], data[:900] + bytes(600) + data[900:]):
        with pytest.raises(TriptychError, match="cannot be decoded"):
            read(segment.coding, bad, segment.shape)


def test_without_kernels_reading_says_why_it_cannot():
    with kernels.using("reference"), pytest.raises(TriptychError, match="needs the compiled kernels"):
        FujifilmLossless(14, True).read(bytes(9999), (6, BLOCK))


@pytest.mark.parametrize("kind", ["raf-x-trans-14", "raf-bayer-lossy"])
def test_a_file_that_is_cut_short_is_called_so(kind):
    file, _ = made_up(kind)
    (stream,) = locate_in_raf(file)
    for end in (stream.segments[-1].end - 1, stream.segments[0].offset - 1, stream.segments[0].offset - 30):
        with pytest.raises(TriptychError, match="cut short"):
            locate_in_raf(file[:end])


def test_other_files_are_left_alone_and_new_variants_are_named():
    assert locate_in_raf(raw_files.raf()) == locate_in_raf(raw_files.nef()) == []
    file, _ = made_up("raf-x-trans-12")
    with pytest.raises(TriptychError, match="new variant of compressed RAF"):
        locate_in_raf(file.replace(b"IS\x01\x10\x0c", b"IS\x02\x10\x0c"))


def test_further_exposures_are_found():
    picture, samples = compressed(mosaic(12, False, 18), 12, False)
    file = raf_of(picture, samples.shape, 12, False) + bytes(100) + picture + picture[:-40]
    first, second = locate_in_raf(file)
    assert second.segments[0].offset == file.index(picture, first.segments[0].end) + 32


@pytest.mark.parametrize(
    ("shape", "length", "fits"),
    [((12, 768), 1152, True), ((12, 768), 1151, False), ((13, 768), 9999, False), ((12, 384), 9999, False)],
)
def test_only_whole_blocks_fit(shape, length, fits):
    assert FujifilmLossless(14, True).fits(shape, length) == FujifilmLossy(14, True, b"12").fits(shape, length) == fits
    assert not FujifilmLossy(14, True, b"123").fits(shape, length)


@pytest.mark.parametrize("rounds", [40, pytest.param(1500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("x_trans", [False, True])
def test_damage_is_refused_or_written_back(rounds, x_trans):
    """Run the slow case under the sanitizers too."""
    random = np.random.default_rng(rounds)
    coding = FujifilmLossy(14, x_trans, bytes([0, 3, 200] * (3 if x_trans else 1)))
    shape = 6 * len(coding.tolerances), BLOCK
    data = BlockWriter(mosaic(14, x_trans, shape[0]), 14, x_trans, random).write(coding.tolerances)

    def mutated(stream):
        at = int(len(stream) * random.random() ** 3)
        start = at if random.random() < 0.5 else len(stream) - at - 1
        return stream[:start] + random.bytes(random.integers(1, 9)) + stream[start + random.integers(9) :]

    decoded = 0
    with kernels.using(COMPILED):
        transcoded = coding.transcode(coding.read(data, shape), shape)
        for _ in range(rounds):
            with suppress(TriptychError):
                content = coding.restore(mutated(transcoded), shape)
                assert coding.write(content.planes, content.choices) == data
            stream = mutated(data) + random.bytes(len(data))
            with suppress(TriptychError):
                content = coding.read(stream, shape)
                assert stream.startswith(coding.write(content.planes, content.choices))
                decoded += 1
    assert decoded > rounds // 2
