"""Damaged, dropped and late-joined streams."""

import io
import warnings
from functools import cache

import numpy as np
import pytest
from golden_streams import turning
from make_golden import GOLDEN
from samples import y4m_bytes

from triptych import kernels
from triptych.base.errors import TriptychError, TriptychWarning
from triptych.codec import smoe
from triptych.formats.container import Chunk, segment_bytes

pytestmark = pytest.mark.skipif(not kernels.active(), reason="version 2 is written only by the kernels")
VIDEO, COUNT, INTERVAL = smoe.VideoFormat.of(48, 32), 12, 4


@cache
def stream():
    """The header, each frame's bytes and the end; and the frames that they decode to."""
    encoder = smoe.StreamEncoder(VIDEO, key_interval=INTERVAL, quality=30)
    parts = (encoder.header, *map(encoder.encode, turning(VIDEO, COUNT)), encoder.finish())
    return parts, [frame.to_bytes() for frame in smoe.StreamDecoder(b"".join(parts))]


def recovered(data):
    with warnings.catch_warnings(action="ignore", category=TriptychWarning):
        return [frame.to_bytes() for frame in smoe.StreamDecoder(data, recover=True)]


def with_lost(lost):
    """The frames to expect if those numbered in `lost` do not arrive whole."""
    expected, is_good = [], False
    for number, frame in enumerate(stream()[1]):
        is_good = number not in lost and (is_good or number % INTERVAL == 0)
        expected += [frame] if is_good else expected[-1:]
    return expected


def spoil(part, rng):
    at = rng.integers(len(part))
    flipped = part[:at] + bytes([part[at] ^ 1 << rng.integers(8)]) + part[at + 1 :]
    return [b"", flipped, flipped, part[:at], part[at + 1 :], rng.bytes(rng.integers(1, 300))][rng.integers(6)]


def test_after_damaged_or_dropped_frames_the_last_good_one_is_held_until_the_next_key_frame():
    for seed in range(300):
        rng = np.random.default_rng(seed)
        lost = set(rng.integers(COUNT, size=rng.integers(1, 4)).tolist())
        parts = [spoil(part, rng) if index - 1 in lost else part for index, part in enumerate(stream()[0])]
        if b"".join(parts).startswith(b"".join(stream()[0][: min(lost) + 2])):
            continue  # The next frame's first byte happens to be the one that was cut off.
        assert recovered(b"".join(parts)) == with_lost(lost), seed
        with pytest.raises(TriptychError):
            list(smoe.StreamDecoder(b"".join(parts)))


def test_from_any_starting_byte_decoding_begins_at_the_next_key_frame():
    parts, frames = stream()
    data, starts = b"".join(parts), np.cumsum([len(part) for part in parts])
    for offset in range(len(data)):
        keys = [number for number in range(0, COUNT, INTERVAL) if starts[number] >= offset]
        if keys:
            assert recovered(data[offset:]) == frames[keys[0] :], offset
        else:
            with pytest.raises(TriptychError):
                recovered(data[offset:])


def test_without_recover_a_stream_may_start_at_a_key_frame_and_nowhere_else():
    parts, frames = stream()
    assert [frame.to_bytes() for frame in smoe.StreamDecoder(b"".join(parts[5:]))] == frames[4:]
    with pytest.raises(TriptychError, match="no smoe file"):
        smoe.StreamDecoder(b"".join(parts[6:]))


def test_recovery_warns_once_for_each_outage_and_says_what_it_held():
    parts = list(stream()[0])
    del parts[10], parts[2]
    decoder = smoe.StreamDecoder(b"".join(parts), recover=True)
    with pytest.warns(TriptychWarning) as caught:
        assert len(list(decoder)) == COUNT
    assert [str(warning.message).split(",")[0] for warning in caught] == ["at frame 1", "at frame 9"]
    assert (decoder.held_frames, "frame 1 is missing" in str(decoder.damage)) == (6, True)


class Live(io.RawIOBase):
    """A pipe on which the stream's parts arrive one by one."""

    def __init__(self, parts):
        self.parts, self.arrived = parts, 0

    def read1(self, size):
        self.arrived += 1
        return b"".join(self.parts[self.arrived - 1 : self.arrived])


@pytest.mark.filterwarnings("ignore:at frame")
def test_a_wrong_length_does_not_stall_a_live_stream_beyond_the_next_key_frame():
    parts = list(stream()[0])
    parts[2] = b"F\xff\xff\xff\x7f" + parts[2][2:]
    source = Live(parts)
    arrivals = [source.arrived for _ in smoe.StreamDecoder(source, recover=True)]
    assert arrivals == [2, 6, 6, 6, *range(6, 14)]


@pytest.mark.filterwarnings("ignore:at frame")
def test_held_frames_keep_pace_with_a_live_stream():
    parts = list(stream()[0])
    parts[2] = parts[2][:-1] + bytes([parts[2][-1] ^ 1])
    source = Live(parts)
    assert [source.arrived for _ in smoe.StreamDecoder(source, recover=True)] == [2, 4, *range(4, 14)]


def test_wrong_symbols_under_a_right_crc_are_damage():
    parts = list(stream()[0])
    payload = next(smoe.StreamDecoder(b"".join(parts)).segments()).one("F")
    parts[2] = segment_bytes([Chunk("F", b"\x01" + payload[1:])])
    assert recovered(b"".join(parts)) == with_lost({1})


def test_a_sender_that_starts_again_is_followed():
    parts, frames = stream()
    assert recovered(b"".join(parts[:7] + parts)) == frames[:6] + frames


def test_version_1_raises_whatever_recover_says():
    data = (GOLDEN / "stream-mono.smoe").read_bytes()
    assert len(recovered(data)) == 4
    with pytest.raises(TriptychError, match="cut short"):
        recovered(data[:-20])


def test_the_command_holds_frames_warns_and_fails_at_the_end(run, here):
    parts = list(stream()[0])
    parts[3] = parts[3][:-1] + bytes([parts[3][-1] ^ 1])
    (here / "clip.smoe").write_bytes(b"".join(parts))
    messages = run("smoe decode clip.smoe", code=1).stderr
    assert "warning" in messages and "at frame 2" in messages
    assert "12 frames were written, of which 2 repeat the last good one" in messages
    assert (here / "clip.y4m").read_bytes() == y4m_bytes(VIDEO, []) + b"".join(with_lost({2}))
    run("smoe verify --quick clip.smoe", code=1)


def test_verify_notices_dropped_frames_even_at_the_end(run, here):
    parts = stream()[0]
    (here / "clip.smoe").write_bytes(b"".join(parts[:-2] + parts[-1:]))
    assert "frame 11 is missing" in run("smoe verify --quick clip.smoe", code=1).output


def test_the_command_joins_a_stream_in_its_middle(run):
    parts, frames = stream()
    result = run("smoe decode - -", stdin=b"".join(parts[2:])[5:])
    assert result.stdout_bytes == y4m_bytes(VIDEO, []) + b"".join(frames[4:])
    assert "starts at frame 4" in result.stderr


def test_tags_that_look_like_a_key_frame_are_refused():
    frame = smoe.Frame(next(turning(VIDEO, 1)).planes, b" X\x89SMO\x02")
    with pytest.raises(TriptychError, match="mark a key frame"):
        smoe.StreamEncoder(VIDEO).encode(frame)
