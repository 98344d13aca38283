"""Files whose rows or restart intervals end otherwise than most do are coded like any other."""

import itertools
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
from camera_streams import jpeg_dng, made_up, maker_file, mosaic, packed_rows, stuffed, with_zeros
from pack_tools import parts_of

from triptych.base.errors import TriptychError
from triptych.codec import rawmeta
from triptych.codec.cameras.locate_streams import locate_streams
from triptych.codec.entropy import Decoder, Encoder
from triptych.codec.pack.bitstream.parts import SAMPLES
from triptych.codec.pack.encoder.parse_stream import parse_stream

ENDINGS = {
    "zero bits": partial(stuffed, fill="0"),
    "zero bytes": lambda text: stuffed(text) + bytes(2),
    "aligned": with_zeros,
    "fill bytes": lambda text: stuffed(text) + b"\xff" * (len(text) % 3),
    "any bits": lambda text: stuffed(text + f"{len(text) // 8 % 128:07b}"[: -len(text) % 8]),
}


def parsed_sensor(file):
    return parse_stream(file, locate_streams(file, 1)[0])


def coded_size(file):
    packed = rawmeta.pack(file, effort=1, parity=0)
    assert rawmeta.unpack(packed) == file and rawmeta.open_pack(packed).has_samples
    return max(part.payload_bytes for part in parts_of(packed, SAMPLES))


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("side", [None, 48])
def test_any_ending_before_a_restart_marker_is_written_back_without_a_patch(path, ending, side):
    file, samples = jpeg_dng(interval=2, side=side, ending=ENDINGS[ending])
    parsed = parsed_sensor(file)
    assert np.array_equal(parsed.samples, samples)
    assert len(parsed.layout.patch.offsets) == 0


@pytest.mark.parametrize("ending", ENDINGS)
def test_such_endings_cost_little(ending):
    without_restarts = coded_size(jpeg_dng()[0])
    assert coded_size(jpeg_dng(interval=2, ending=ENDINGS[ending])[0]) < without_restarts + 100


def test_a_marker_far_past_its_codes_is_damage():
    with pytest.raises(TriptychError, match="far past"):
        parsed_sensor(jpeg_dng(interval=32, ending=lambda text: stuffed(text) + bytes(1025))[0])


def test_damaged_endings_are_refused_or_written():
    parsed = parsed_sensor(made_up("dng-jpeg-restarts-zeros")[0])
    (segment,) = parsed.layout.segments
    encoder = Encoder()
    segment.coding.code_choices_before(encoder, segment.shape, parsed.choices[0])
    stream = encoder.finish()
    written = 0
    for at, bit in itertools.product(range(len(stream)), range(8)):
        with suppress(TriptychError):
            decoder = Decoder(stream[:at] + bytes([stream[at] ^ 1 << bit]) + stream[at + 1 :])
            choices = segment.coding.code_choices_before(decoder, segment.shape, None)
            written += segment.coding.write((parsed.samples,), choices).startswith(segment.coding.header)
    assert written > 32


@pytest.mark.parametrize("is_filled", [False, True])
def test_rows_that_end_within_a_run_cost_what_whole_runs_do(is_filled):
    stored = mosaic(12, width=100)
    stored[:, 94:] *= is_filled
    block = packed_rows(stored.reshape(-1, 10), 12, row_multiple=16)
    file, with_whole_runs = (maker_file("NIKON", "D100", stored[:, :width], 12, 34713, block) for width in (94, 100))
    assert np.array_equal(parsed_sensor(file).samples, stored if is_filled else stored[:, :94])
    assert coded_size(file) < 1.02 * coded_size(with_whole_runs)
