"""Panasonic's and Olympus's codings: against LibRaw, on random streams, and on damaged ones."""

import contextlib
import io
import itertools
from dataclasses import fields, replace
from functools import cache

import numpy as np
import olympus_files
import panasonic_files
import pytest
import raw_files
import rawpy
from camera_streams import mosaic
from samples import DATA, needs_data

from triptych import kernels
from triptych.base.errors import TriptychError, cut_short
from triptych.base.limits import MAX_PIXELS
from triptych.codec import rawmeta
from triptych.codec.cameras.choice_coding import code_bytes, code_numbers, code_positions
from triptych.codec.cameras.locate_streams import locate_streams
from triptych.codec.cameras.orf import Orf
from triptych.codec.cameras.rw2_deltas import Rw2Deltas
from triptych.codec.cameras.rw2_huffman import Rw2Huffman, SizeCode
from triptych.codec.cameras.rw2_packets import Rw2Packed
from triptych.codec.entropy import Decoder, Encoder
from triptych.codec.pack.api import open_pack
from triptych.formats.fields import FieldReader

MAKERS = panasonic_files.MAKERS | olympus_files.MAKERS
PACKET_CODINGS = {
    "early": Rw2Deltas(12, has_sections=False, is_version_4=True),
    "4": Rw2Deltas(12, has_sections=True, is_version_4=True),
    "5-12": Rw2Packed(12, has_sections=True),
    "5-14": Rw2Packed(14, has_sections=True),
    "6-12": Rw2Deltas(12, has_sections=False, is_version_4=False),
    "6-14": Rw2Deltas(14, has_sections=False, is_version_4=False),
    "7-12": Rw2Packed(12, has_sections=False),
    "7-14": Rw2Packed(14, has_sections=False),
}


@cache
def made_up(kind):
    return MAKERS[kind]()


def by_libraw(file):
    with rawpy.imread(io.BytesIO(file)) as handle:
        return handle.raw_image.copy()


def code_choices(coder, coding, planes, choices):
    early_choices = coding.code_choices_before(coder, planes[0].shape, choices)
    return coding.code_choices_after(coder, planes, early_choices, choices)


def coded_choices(coding, content):
    encoder = Encoder()
    code_choices(encoder, coding, content.planes, content.choices)
    return encoder.finish()


def written_back(coding, data, shape):
    """Read `data`, store its parameters and choices, and write it from those on the reference and on this path.

    Return the samples, the bytes that are written, and the size of the coded choices.
    """
    content = coding.read(data, shape)
    stream = coded_choices(coding, content)
    results = set()
    for path in (contextlib.nullcontext(), kernels.using("reference")):
        with path:
            parsed = type(coding).parse(FieldReader(coding.to_bytes()))
            decoder = Decoder(stream)
            results.add(parsed.write(content.planes, code_choices(decoder, parsed, content.planes, None)))
            decoder.finish()
    (written,) = results
    return content.planes[0], written, len(stream)


def check_file(file):
    """Check that each segment of `file` is written back, but for its last byte's padding. Return the samples."""
    (stream,) = locate_streams(file, 1)
    picture = np.zeros((stream.height, stream.width), np.uint16)
    for segment in stream.segments:
        data = file[segment.offset : segment.end]
        picture[segment.window], written, _ = written_back(segment.coding, data, segment.shape)
        assert written[:-1] == data[: len(written) - 1]
        assert len(data) - len(written) <= 8
    return picture


@pytest.mark.parametrize("kind", MAKERS)
def test_libraw_reads_the_samples_that_went_in(kind):
    file, samples = made_up(kind)
    assert np.array_equal(by_libraw(file), panasonic_files.as_libraw_gives(kind, samples))


@pytest.mark.parametrize("kind", MAKERS)
def test_made_up_files_are_read_and_written_back(kind, path):
    file, samples = made_up(kind)
    assert np.array_equal(check_file(file), samples)


@pytest.mark.parametrize("kind", ["rw2-early", "rw2-6-12", "rw2-6-14", "rw2-7-14", "rw2-8-16", "orf-12-old-note"])
def test_choices_cost_little_where_the_camera_is_consistent(kind):
    file, _ = made_up(kind)
    segment = locate_streams(file, 1)[0].segments[0]
    has_shifts = isinstance(segment.coding, Rw2Deltas)
    assert len(coded_choices(segment.coding, segment.read(file))) < (0.01 * segment.length if has_shifts else 16)


@pytest.mark.parametrize("kind", MAKERS)
def test_other_samples_can_be_written_with_the_expected_choices(kind):
    segment = locate_streams(made_up(kind)[0], 1)[0].segments[0]
    coding = segment.coding
    planes = (mosaic(12, *segment.shape),)
    (samples,) = coding.read(coding.write(planes, coding.expected_choices(planes)), segment.shape).planes
    # Each of a colour's six deltas in a packet may lose up to a step of 16.
    assert np.abs(samples.astype(int) - planes[0]).max() <= (6 * 15 if isinstance(coding, Rw2Deltas) else 0)


@pytest.mark.parametrize("kind", MAKERS)
def test_a_pack_codes_the_samples_and_unpacks_on_the_reference(kind):
    file, _ = made_up(kind)
    packed = rawmeta.pack(file, effort=1, parity=0)
    assert open_pack(packed, max_pixels=MAX_PIXELS).has_samples
    with kernels.using("reference"):
        assert rawmeta.unpack(packed) == file


def test_stripes_may_lie_above_each_other():
    file, samples = panasonic_files.huffman_coded(mosaic(14), 14, across=2, down=2)
    assert np.array_equal(check_file(file), samples)


def test_an_orf_without_parameters_in_its_note_has_the_usual_ones():
    file, samples = made_up("orf-14")
    assert np.array_equal(check_file(file.replace(b"OM SYSTEM", b"SOMEBODY?")), samples)


def test_an_uncompressed_orf_that_starts_like_a_compressed_one_stays_plain():
    samples = mosaic(12)
    samples[0, :4] = 0, 0, 1, 0
    file = raw_files.Tiff(magic=0x4F52)
    data = file.finish(file.picture(samples, 1) | raw_files.camera("OLYMPUS CORPORATION", "E-1"))
    assert locate_streams(data, 1)[0].segments[0].coding.name == "plain"


@pytest.mark.parametrize("kind", panasonic_files.MAKERS)
def test_an_rw2_that_is_cut_short_says_so(kind):
    with pytest.raises(TriptychError, match=cut_short().cause):
        locate_streams(made_up(kind)[0][:-100], 1)


def test_an_orf_that_is_cut_short_says_so():
    file, _ = made_up("orf-12")
    with pytest.raises(TriptychError, match=cut_short().cause):
        locate_streams(file[:-100], 1)


def random_bytes(rng, count):
    """Return `count` random bytes, of which a random share is zero, so that rare states of a decoder are reached."""
    return (rng.integers(256, size=count) * (rng.random(count) < rng.choice([0.1, 0.5, 1]))).astype(np.uint8).tobytes()


@pytest.mark.parametrize("version", PACKET_CODINGS)
def test_any_packets_are_written_back(version, path):
    coding = PACKET_CODINGS[version]
    rng = np.random.default_rng(1)
    for _ in range(8):
        shape = int(rng.integers(1, 50)), coding.packet_samples * int(rng.integers(1, 40))
        data = random_bytes(rng, coding.length(shape))
        assert written_back(coding, data, shape)[1] == data


@pytest.mark.parametrize("version", PACKET_CODINGS)
def test_any_packets_are_read_as_libraw_reads_them(version, path):
    coding = PACKET_CODINGS[version]
    shape = 32, 8 * coding.packet_samples
    rng = np.random.default_rng(2)
    number = 3 if version == "early" else int(version[0])
    for _ in range(4):
        packets = np.frombuffer(random_bytes(rng, coding.length(shape)), np.uint8)
        # LibRaw refuses samples over 4098 in version 4, and small bytes keep them under that.
        data = (packets & 0x55 if number <= 4 else packets).tobytes()
        expected = by_libraw(panasonic_files.rw2_file(shape, coding.bits, number, data))
        (samples,) = coding.read(data, shape).planes
        assert np.array_equal(panasonic_files.as_libraw_gives(f"rw2-{version}", samples), expected)


def test_any_stripe_is_read_as_libraw_reads_it_and_written_back(path):
    rng = np.random.default_rng(3)
    for bits, drops in itertools.product((12, 16), (False, True)):
        dropped = [int(rng.integers(max(size, 1))) * drops for size in range(17)]
        codes = (
            panasonic_files.HUFFMAN_CODES[size] + olympus_files.field(int(rng.integers(1 << 16)), size - dropped[size])
            for size in rng.integers(17, size=32 * 32).tolist()
        )
        stripe = 0, 0, 32, 32, "".join(codes)
        file = panasonic_files.version_8_file((32, 32), bits, rng.integers(4096, size=4), [stripe], dropped)
        assert np.array_equal(check_file(file), by_libraw(file))


def test_of_two_codes_that_match_the_earlier_counts(path):
    codes = (SizeCode(1, 1, 0), SizeCode(2, 2, 0), SizeCode(0, 1, 0), *[SizeCode(0, 0, 0)] * 14)
    data = panasonic_files.lowest_bit_first("1" + "011" + "1" + "000")
    samples, written, _ = written_back(Rw2Huffman(codes, (10, 20, 30, 40), 99), data, (2, 2))
    assert samples.tolist() == [[10, 30], [23, 37]]
    assert written == data


def test_any_escapes_are_read_as_libraw_reads_them_and_written_back(path):
    rng = np.random.default_rng(4)
    for _ in range(8):
        pairs = olympus_files.USUAL_TAGS, olympus_files.UNUSUAL_TAGS
        tags = {tag: pairs[rng.integers(2)][tag] for tag in olympus_files.USUAL_TAGS}
        samples = (rng.integers(1 << 14, size=(24, 31)) >> rng.integers(14, size=(24, 1))).astype(np.uint16)
        file, _ = olympus_files.orf(
            samples, 14, tags=tags, closing_bit=lambda: rng.integers(2), is_needless=lambda: rng.random() < 0.1
        )
        assert np.array_equal(by_libraw(file), samples)
        assert np.array_equal(check_file(file), samples)


def attempt(function, *arguments):
    """Return what `function` gives for the `arguments`, or None if it raises `TriptychError`."""
    with contextlib.suppress(TriptychError):
        return function(*arguments)
    return None


def mutated(rng, data, count):
    """Return `data` with `count` of its bytes replaced at random."""
    changed = np.frombuffer(data, np.uint8).copy()
    changed[rng.integers(len(data), size=count)] = rng.integers(256, size=count)
    return changed.tobytes()


def survive_mutations(kind, rounds):
    """Damage a file of this `kind`, its parameters, its coded choices and its samples, `rounds` times each."""
    rng = np.random.default_rng(5)
    file, _ = made_up(kind)
    segment = locate_streams(file, 1)[0].segments[0]
    content = segment.read(file)
    stream = coded_choices(segment.coding, content)
    for _ in range(rounds):
        damaged_file = mutated(rng, file[:512], rng.integers(3)) + mutated(rng, file[512:], rng.integers(4))
        for located in attempt(locate_streams, damaged_file, 1) or []:
            first = located.segments[0]
            if found := attempt(first.read, damaged_file):
                written = first.coding.write(found.planes, found.choices)
                assert first.coding.name == "plain" or damaged_file[first.offset :].startswith(written[:-1])

        parameters = FieldReader(mutated(rng, segment.coding.to_bytes(), rng.integers(2)))
        coding = attempt(type(segment.coding).parse, parameters)
        if coding and coding.fits(segment.shape, segment.length):
            planes = (rng.integers(1 << rng.integers(1, 17), size=segment.shape, dtype=np.uint16),)
            decoder = Decoder(mutated(rng, stream, rng.integers(4)) + b"\1")
            if choices := attempt(code_choices, decoder, coding, planes, None):
                assert isinstance(coding.write(planes, choices), bytes)


@pytest.mark.parametrize("kind", MAKERS)
def test_damage_is_refused_or_written_back(kind, build):
    survive_mutations(kind, 10)


@pytest.mark.slow
@pytest.mark.parametrize("kind", MAKERS)
def test_much_damage_is_refused_or_written_back(kind, build):
    survive_mutations(kind, 300)


@pytest.mark.parametrize("kind", MAKERS)
def test_kernels_write_any_samples_as_the_reference_does(kind, build):
    file, _ = made_up(kind)
    segment = locate_streams(file, 1)[0].segments[0]
    rng = np.random.default_rng(6)
    samples = rng.integers(1 << 16, size=segment.shape) >> rng.integers(17, size=segment.shape)
    arguments = (samples.astype(np.uint16),), segment.read(file).choices
    written = segment.coding.write(*arguments)
    with kernels.using("reference"):
        assert segment.coding.write(*arguments) == written


def test_parameters_out_of_range_are_refused():
    codes = (SizeCode(0, 1, 0), SizeCode(1, 1, 1), *[SizeCode(0, 0, 0)] * 15)
    invalid = [Rw2Packed(13, False), Rw2Deltas(14, True, True), Rw2Huffman(codes, (0,) * 4, 1), Orf(escape_zeros=0)]
    invalid += [replace(Orf(), **{field.name: 1 << 16}) for field in fields(Orf)] + [Orf(error_low_bits=3)]
    for coding in invalid:
        with pytest.raises(TriptychError):
            type(coding).parse(FieldReader(coding.to_bytes()))


def test_bytes_numbers_and_positions_come_back(path):
    small = np.array([0x41, 0x43, 0xC1, 0x41], np.uint8)
    numbers = np.array([0, 1, 2, 1 << 20, (1 << 21) + 5, (1 << 41) - 1])
    positions = np.array([0, 1, 7, 10**9 - 1])
    steps = (code_bytes, len(small), small), (code_numbers, len(numbers), numbers), (code_positions, 10**9, positions)
    encoder = Encoder()
    for function, size, values in steps:
        function(encoder, size, values)
    decoder = Decoder(encoder.finish())
    for function, size, values in steps:
        assert np.array_equal(function(decoder, size, None), values)
    decoder.finish()


@needs_data
def test_the_real_rw2_is_read_as_libraw_reads_it_and_written_back():
    file = (DATA / "raw" / "modern" / "panasonic_lx7.RW2").read_bytes()
    assert np.array_equal(check_file(file), by_libraw(file))
