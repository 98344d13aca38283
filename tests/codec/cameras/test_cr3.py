"""Canon's CR3: the readers against LibRaw and an independent writer, and the way back to the camera's bytes."""

import hashlib
import io
from contextlib import suppress
from itertools import pairwise

import canon_files
import golden_canon
import numpy as np
import pytest
import raw_files
import rawpy
from canon_files import MAKERS, Format, FrameWriter, cr3, made_up, mosaic
from pack_tools import parts_of
from samples import DATA, needs_data

from triptych import kernels
from triptych.base.errors import TriptychError
from triptych.codec import rawmeta
from triptych.codec.cameras.crx import Crx
from triptych.codec.cameras.crx_band import (
    VALUE_LIMIT,
    Band,
    BandChoices,
    Deviation,
    Mode,
    choices_to_bytes,
    parse_choices,
)
from triptych.codec.cameras.crx_golomb import read_band, write_band
from triptych.codec.cameras.crx_lossy import LossyCrx
from triptych.codec.cameras.locate_streams import locate_streams
from triptych.codec.entropy import Decoder, Encoder
from triptych.codec.pack.bitstream.parts import SAMPLES, TRANSCODED
from triptych.formats.fields import FieldReader

LOSSLESS = ["cr3", "cr3-tiles", "cr3-12-four-tiles", "cr3-odd-choices", "cr3-dual-pixel"]
TRAINING_RAWS = ["canon_550d_magiclantern_chart", "bmpcc_dark_cup", "gopro_hero6_mural_crop"]
ALL_STREAMS = 8


def by_libraw(file):
    with rawpy.imread(io.BytesIO(file)) as handle:
        return handle.raw_image.copy()


def segments_of(file):
    return [segment for stream in locate_streams(file, ALL_STREAMS) for segment in stream.segments]


def samples_of(file, stream):
    samples = np.zeros((stream.height, stream.width), np.uint16)
    for segment in stream.segments:
        (samples[segment.window],) = segment.read(file).planes
    return samples


def stored(segment, content):
    """Return what a pack keeps of the `content` of a `segment`, apart from a lossless one's samples."""
    if segment.coding.transcodes:
        return segment.coding.transcode(content, segment.shape)
    encoder = Encoder()
    segment.coding.code_choices_before(encoder, segment.shape, content.choices)
    return encoder.finish()


def rewritten(coding, shape, data, planes):
    """Return the camera's bytes from the `data` that `stored` gave, and a lossless segment's `planes`."""
    if coding.transcodes:
        content = coding.restore(data, shape)
        return coding.write(content.planes, content.choices)
    return coding.write(planes, coding.code_choices_before(Decoder(data), shape, None))


def attempt(function, *arguments):
    with suppress(TriptychError):
        return function(*arguments)


@pytest.mark.parametrize("kind", MAKERS)
def test_libraw_decodes_the_made_up_files(kind):
    file, samples = made_up(kind)
    assert np.array_equal(by_libraw(file), samples)


@pytest.mark.parametrize("kind", LOSSLESS)
def test_lossless_samples_are_those_that_went_in(kind, path):
    file, samples = made_up(kind)
    assert np.array_equal(samples, mosaic(*samples.shape, int(samples.max()).bit_length()))
    assert np.array_equal(samples_of(file, locate_streams(file, 1)[0]), samples)


@pytest.mark.parametrize("kind", MAKERS)
def test_segments_are_written_back_on_another_path(kind):
    file, _ = made_up(kind)
    for segment in segments_of(file)[-2:]:
        content = segment.read(file)
        assert (choices_to_bytes(content.choices) != b"") == ("odd" in kind)
        data = stored(segment, content)
        coding = type(segment.coding).parse(FieldReader(segment.coding.to_bytes()))
        with kernels.using(kernels.REFERENCE):
            assert rewritten(coding, segment.shape, data, content.planes) == file[segment.offset : segment.end]


@pytest.mark.parametrize(("levels", "remainder"), [(1, 0), (1, 1), (2, 2), (2, 3), *((3, each) for each in range(8))])
def test_subbands_have_libraws_sizes_for_every_size_of_tile(levels, remainder):
    # With steps of 1 the transform loses nothing, so LibRaw also checks the writer's idea of it.
    side = 2 * (24 + remainder)
    samples = mosaic(side + 46, 2 * side + 44)
    file = cr3([FrameWriter(samples, Format(levels=levels, tile=(side, side), qps=(4,) * 10))])
    # No camera has tiles above each other, and LibRaw's synthesis is wrong along such a seam.
    is_far_from_seam = abs(np.arange(len(samples)) - side) > 24
    assert np.array_equal(by_libraw(file)[is_far_from_seam], samples[is_far_from_seam])
    for segment in segments_of(file):
        content = segment.read(file)
        assert choices_to_bytes(content.choices) == b""
        assert segment.coding.write(content.planes, content.choices) == file[segment.offset : segment.end]


@pytest.mark.parametrize("rounded_bits", [1, 2, 3])
def test_the_rounded_mode_is_read_as_libraw_reads_it(rounded_bits, path):
    frame = FrameWriter(mosaic(), Format(rounded_bits=rounded_bits))
    file = cr3([frame])
    assert np.array_equal(by_libraw(file), frame.decoded)
    (segment,) = segments_of(file)
    assert choices_to_bytes(segment.read(file).choices) == b""


def test_signed_samples_and_a_single_plane_are_read():
    samples = mosaic()
    file = cr3([FrameWriter(samples, Format(encoding=1))])
    assert np.array_equal(samples_of(file, locate_streams(file, 1)[0]) ^ 0x8000, by_libraw(file))
    grey = mosaic(45, 51, 8)
    file = cr3([FrameWriter(grey, Format(bits=8, planes=1))])
    assert np.array_equal(by_libraw(file), grey)
    assert np.array_equal(samples_of(file, locate_streams(file, 1)[0]), grey)


def test_all_tracks_and_frames_are_found_with_the_sensors_first():
    streams = locate_streams(made_up("cr3-dual-pixel")[0], ALL_STREAMS)
    assert [(stream.width, stream.transcodes) for stream in streams] == [(96, False), (96, True), (64, False)]
    file, _ = made_up("cr3-roll")
    first, second, third = segments_of(file)
    assert first.end < second.offset < second.end < third.offset < third.end == len(file)


def test_a_track_of_an_unknown_kind_is_left_out_unless_it_is_the_sensors():
    file, _ = made_up("cr3-dual-pixel")
    version_offsets = [at + 8 for at in range(len(file)) if file.startswith(b"CMP1", at)]
    small, sensor, _ = (file[:at] + b"\3" + file[at + 1 :] for at in version_offsets)
    assert [stream.width for stream in locate_streams(small, ALL_STREAMS)] == [96, 96]
    with pytest.raises(TriptychError, match="newer kind"):
        locate_streams(sensor, ALL_STREAMS)


@pytest.mark.parametrize("length", [300, 3000, -5000, -1])
def test_a_file_that_is_cut_short_is_called_so(length):
    with pytest.raises(TriptychError, match="cut short"):
        locate_streams(made_up("cr3-dual-pixel")[0][:length], ALL_STREAMS)


@pytest.mark.parametrize("form", [Format(), Format(levels=3, version=2)], ids=["raw", "c-raw"])
def test_a_pack_codes_every_track(form):
    tracks = [FrameWriter(mosaic(128, 192), form)], [FrameWriter(mosaic(256, 384), form)]
    file = cr3(*tracks)
    packed = rawmeta.pack(file, effort=1, parity=0)
    assert len(parts_of(packed, TRANSCODED if form.levels else SAMPLES)) == 2
    assert len(packed) < 0.97 * len(file)
    assert rawmeta.unpack(packed) == file


@pytest.mark.parametrize("name", golden_canon.FORMATS)
def test_golden_packs_still_unpack(name, path):
    packed = (golden_canon.FOLDER / f"{name}.rwm").read_bytes()
    assert parts_of(packed, SAMPLES if name == "raw" else TRANSCODED)
    assert hashlib.sha256(rawmeta.unpack(packed)).hexdigest() == (golden_canon.FOLDER / f"{name}.sha256").read_text()


def random_values(rng, shape):
    """Return values of random size, with runs of zeros and of repeats."""
    values = rng.laplace(0, 2.0 ** rng.uniform(-3, 12), shape).clip(-60000, 60000).astype(np.int32)
    values *= rng.random(shape) < rng.choice([0.02, 0.5, 1])
    return values.cumsum(1, np.int32) // 8 if rng.integers(2) else values


def test_random_bands_with_odd_choices_are_written_back(path):
    rng = np.random.default_rng(1)
    found = np.zeros(len(Deviation), int)
    for round_number in range(120):
        mode = (Mode.PREDICTED, Mode.DETAIL, Mode.QP_MAP, Mode.ROUNDED)[round_number % 4]
        values = random_values(rng, rng.integers(1, [9, 70]))
        bits = canon_files.Bits(rng)
        rounded_bits = int(rng.integers(1, 4)) if mode == Mode.ROUNDED else 0
        has_row_qp = mode != Mode.ROUNDED and bool(rng.integers(2))
        options = {"before_row": FrameWriter.row_qp_writer(bits, rng.integers(-9, 9, 9))} if has_row_qp else {}
        if mode == Mode.ROUNDED:
            canon_files.rounded_band(bits, values, rounded_bits)
        elif mode == Mode.DETAIL:
            canon_files.detail_band(bits, values, **options)
        else:
            values = values % 100 if mode == Mode.QP_MAP else values
            canon_files.predicted_band(bits, values, mode == Mode.QP_MAP, **options)
        data = bits.finish() + rng.bytes(rng.integers(3)) + bytes(rng.integers(3))
        band = Band(mode, len(data), rounded_bits, has_row_qp)
        decoded, choices = read_band(band, data, values.shape)
        assert mode == Mode.ROUNDED or np.array_equal(decoded, values)
        assert write_band(band, decoded, *parse_choices(choices_to_bytes([choices]), [band])) == data
        found += [len(cases) for cases in choices.deviations]
    assert found.all()


def test_the_longest_runs_are_written_back(path):
    values = np.zeros((6, 32767), np.int32)
    values[5, 20000] = 3
    bits = canon_files.Bits()
    canon_files.detail_band(bits, values)
    data = bits.finish()
    band = Band(Mode.DETAIL, len(data))
    assert np.array_equal(read_band(band, data, values.shape)[0], values)
    assert write_band(band, values, BandChoices()) == data


def random_band(rng):
    mode = Mode(rng.integers(len(Mode)))
    return Band(mode, int(rng.integers(400)), int(rng.integers(1, 4)) * (mode == Mode.ROUNDED), bool(rng.integers(2)))


def test_any_bytes_that_decode_are_written_back_and_all_paths_agree(build):
    rng = np.random.default_rng(2)
    decoded_count = 0
    for _ in range(600):
        band = random_band(rng)
        data = np.packbits(rng.random(8 * band.length) < rng.choice([0.03, 0.3, 0.6, 0.9])).tobytes()
        shape = tuple(rng.integers(1, [6, 20]).tolist())
        found = attempt(read_band, band, data, shape)
        with kernels.using(kernels.REFERENCE):
            expected = attempt(read_band, band, data, shape)
        assert (found is None) == (expected is None)
        if found:
            assert np.array_equal(found[0], expected[0])
            assert choices_to_bytes([found[1]]) == choices_to_bytes([expected[1]])
            assert write_band(band, *found) == data
            decoded_count += 1
    assert 200 < decoded_count < 550


def test_any_values_and_choices_are_written_as_the_reference_does(build):
    rng = np.random.default_rng(3)
    written_count = 0
    for _ in range(400):
        band = random_band(rng)
        values = (random_values(rng, rng.integers(1, [5, 16])) << rng.integers(6)).clip(-VALUE_LIMIT, VALUE_LIMIT)
        cases = (np.stack([rng.integers(6, size=4).cumsum(), rng.integers(1 << rng.integers(32), size=4)], 1),)
        choices = BandChoices(cases * len(Deviation), rng.bytes(rng.integers(3)))
        written = attempt(write_band, band, values, choices)
        with kernels.using(kernels.REFERENCE):
            assert attempt(write_band, band, values, choices) == written
        written_count += written is not None
    assert 100 < written_count < 380


def test_a_camera_that_always_counts_its_last_run_costs_little():
    rows = np.arange(4000)
    deviations = list(BandChoices().deviations)
    deviations[Deviation.COUNTED_END] = np.stack([rows, 0 * rows], 1)
    assert len(choices_to_bytes([BandChoices(tuple(deviations))])) < 100


def test_other_samples_can_be_written_with_the_expected_choices():
    (segment,) = segments_of(made_up("cr3-odd-choices")[0])
    planes = (mosaic() // 2,)
    data = segment.coding.write(planes, segment.coding.expected_choices(planes))
    assert np.array_equal(segment.coding.read(data, segment.shape).planes[0], planes[0])


@pytest.mark.parametrize("coding", [Crx, LossyCrx])
def test_parameters_out_of_range_are_refused(coding):
    for parameters in (b"\2" + bytes(99), b"\4\4" + bytes(99), b"\1" + bytes(2) + b"\5" * 99, b"\4\0"):
        with pytest.raises(TriptychError):
            coding.parse(FieldReader(parameters))


def mutated(rng, data, count):
    changed = bytearray(data)
    for at in rng.integers(len(data), size=count):
        changed[at] = rng.choice([0, 255, changed[at] ^ 1 << rng.integers(8), rng.integers(256)])
    return bytes(changed)


def survive_mutations(kind, rounds):
    """Damage a file of this `kind`, its parameters and what a pack stores of it, `rounds` times each."""
    rng = np.random.default_rng(4)
    file, _ = made_up(kind)
    segment = segments_of(file)[0]
    content = segment.read(file)
    data = stored(segment, content)
    movie_end = file.index(b"mdat")
    cuts = 0, movie_end, segment.offset - 200, segment.offset, len(file)
    for _ in range(rounds):
        pieces = (file[start:end] for start, end in pairwise(cuts))
        damaged_file = b"".join(mutated(rng, piece, rng.integers(2)) for piece in pieces)
        for other in attempt(segments_of, damaged_file) or []:
            if other.rows * other.columns < 1 << 20 and (found := attempt(other.read, damaged_file)):
                assert other.coding.write(found.planes, found.choices) == damaged_file[other.offset : other.end]

        coding = attempt(
            type(segment.coding).parse, FieldReader(mutated(rng, segment.coding.to_bytes(), rng.integers(2)))
        )
        if coding and coding.fits(segment.shape, segment.length):
            written = attempt(rewritten, coding, segment.shape, mutated(rng, data, rng.integers(3)), content.planes)
            assert written is None or len(written) == segment.length


@pytest.mark.parametrize("kind", ["cr3-odd-choices", "cr3-rounded", "cr3-craw-qp-map"])
def test_damage_is_refused_or_written_back(kind, build):
    survive_mutations(kind, 6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", MAKERS)
def test_much_damage_is_refused_or_written_back(kind, build):
    survive_mutations(kind, 150)


def test_subbands_of_extreme_values_are_transcoded(path):
    rng = np.random.default_rng(5)
    file, _ = made_up("cr3-craw-qp-map")
    (segment,) = segments_of(file)
    content = segment.read(file)
    for plane in content.planes:
        plane[...] = rng.integers(1 - VALUE_LIMIT, VALUE_LIMIT, plane.shape) >> rng.choice([0, 10, 20], plane.shape)
    restored = segment.coding.restore(segment.coding.transcode(content, segment.shape), segment.shape)
    assert all(map(np.array_equal, restored.planes, content.planes))


def real_samples(name):
    """Return the middle of a real raw's mosaic, up to 1024 x 1536, in at most 14 bits."""
    samples = by_libraw((DATA / "raw" / "train" / f"{name}.dng").read_bytes())
    top, left = (max(side - kept, 0) // 4 * 2 for side, kept in zip(samples.shape, (1024, 1536), strict=True))
    samples = samples[top : top + 1024, left : left + 1536]
    return samples >> max(int(samples.max()).bit_length() - 14, 0)


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("name", TRAINING_RAWS)
def test_a_lossless_file_packs_as_well_as_an_uncompressed_dng(name):
    samples = real_samples(name)
    file = cr3([FrameWriter(samples, Format(tile=(len(samples), samples.shape[1] // 2)))])
    assert np.array_equal(by_libraw(file), samples)
    size, dng_size = (len(rawmeta.pack(raw, parity=0)) for raw in (file, raw_files.dng(samples)))
    print(f"{name}: {size / len(file):.3f} of the CR3, and {size / dng_size:.4f} of the DNG's pack")
    assert size < 1.02 * dng_size


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_c_raw_saves_eight_per_cent(version):
    shares = []
    for name in sorted(path.stem for path in (DATA / "raw" / "train").glob("*.dng")):
        frame = FrameWriter(real_samples(name), Format(levels=3, version=version))
        file = cr3([frame])
        assert np.array_equal(by_libraw(file), frame.decoded)
        (part,) = parts_of(rawmeta.pack(file, parity=0), TRANSCODED)
        shares.append(part.payload_bytes / len(frame.data))
        print(f"{name}: {shares[-1]:.3f} of {8 * len(frame.data) / frame.decoded.size:.1f} bits a sample")
    assert max(shares) < 0.94
    assert np.mean(shares) < 0.92
