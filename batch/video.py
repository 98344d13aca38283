"""smoe on a file or a pipe that may hold a picture or a stream of frames: its first bytes tell which."""

import io
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from ..base.errors import TriptychError
from ..base.progress import counted
from ..codec.common.chunks import SMOE_VIDEO
from ..formats import y4m
from ..formats.container import read_start
from ..formats.fields import FieldReader
from .jobs import Result, size_facts
from .outputs import PIPE, Output, open_input, single_output
from .pictures import Call, decode_data, encode_data

#: The most that Linux grants any user.
_PIPE_BYTES = 1 << 20


def _widen(stream: BinaryIO) -> None:
    """A frame passes through a pipe of the usual 64 kB in dozens of turns, each of which wakes the other side."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):  # It is no pipe, or the user has used up the allowance.
            fcntl.fcntl(stream.fileno(), fcntl.F_SETPIPE_SZ, _PIPE_BYTES)


class Replay(io.RawIOBase):
    """A stream that can go back to its start once, as a pipe cannot. It never waits for more than is there."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream: Any = stream
        self._seen, self._recording = io.BytesIO(), True
        self.count = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._seen.read(len(buffer))
        if not data:
            data = self._stream.read1(min(len(buffer), _PIPE_BYTES))
            self.count += len(data)
            if self._recording:
                self._seen.write(data)
        buffer[: len(data)] = data
        return len(data)

    def rewound(self) -> BinaryIO:
        self._recording = False
        self._seen.seek(0)
        return io.BufferedReader(self, 1 << 16)


def _stream_result(read: int, written: int, coded: int, video: y4m.VideoFormat, frames: int, began: float) -> Result:
    facts = size_facts(read, written, coded, frames * video.width * video.height)
    return Result(facts=facts | {"frames": frames, "frames_per_second": frames / (time.perf_counter() - began)})


def _send(stream: BinaryIO, data: bytes) -> int:
    stream.write(data)
    stream.flush()
    return len(data)


def _until_fault(parts: Any, stream: BinaryIO) -> tuple[int, int, TriptychError | None]:
    """Write frames as they come: how many, their bytes, and what cut them short. A fault in the first is raised."""
    frames = written = 0
    try:
        for part in counted("frames", parts):
            frames, written = frames + 1, written + _send(stream, part)
    except TriptychError as error:
        if not frames:
            raise
        return frames, written, TriptychError(f"{error.cause}; its first {frames} frames were written", error.remedy)
    return frames, written, None


def _encode_stream(call: Call, replay: Replay, source: Path, output: Output) -> Result:
    from ..codec.smoe import StreamEncoder

    options = {name: value for name, value in call.options.items() if name != "strip"}
    frames_in = replay.rewound()
    video = y4m.read_format(frames_in, options.pop("max_pixels"))
    output.check_for_encoder(call.codec, source)
    encoder, began = StreamEncoder(video, **options), time.perf_counter()
    with output.open(source) as stream:
        ends = _send(stream, encoder.header)
        frames, written, fault = _until_fault(map(encoder.encode, y4m.read_frames(frames_in, video)), stream)
        if fault is None:  # Without its end, the stream tells its own decoder that it was cut.
            ends += _send(stream, encoder.finish())
    if fault:
        raise fault
    return _stream_result(replay.count, written + ends, written + ends, video, frames, began)


def _decode_stream(call: Call, replay: Replay, source: Path, output: Output) -> Result:
    from ..codec.smoe import StreamDecoder

    if output.path != PIPE and output.path.suffix.lower() != ".y4m":
        raise TriptychError("a stream is written as Y4M", "end the name with .y4m", output.path)
    output.check_for_decoder(source)
    decoder, began = StreamDecoder(replay.rewound(), **call.options), time.perf_counter()
    with output.open(source) as stream:
        _widen(stream)
        header = _send(stream, decoder.video.to_bytes())
        frames, written, fault = _until_fault((frame.to_bytes() for frame in decoder), stream)
    if fault:
        raise fault
    return _stream_result(replay.count, header + written, replay.count, decoder.video, frames, began)


def encode_any(call: Call, source: Path, output: Output, key_interval: int) -> Result:
    with open_input(source) as stream:
        replay, start = Replay(stream), b""
        while len(start) < len(y4m.SIGNATURE) and (more := replay.read(len(y4m.SIGNATURE) - len(start))):
            start += more
        if start != y4m.SIGNATURE:
            return encode_data(call, replay.rewound().read(), source, output)
        _widen(stream)
        return _encode_stream(Call(call.codec, {**call.options, "key_interval": key_interval}), replay, source, output)


def decode_any(call: Call, source: Path, destination: Path | None, force: bool) -> Result:
    """The default output's suffix depends on the content, so the result names it."""
    with open_input(source) as stream:
        replay = Replay(stream)
        moving = bool(read_start(FieldReader(replay), call.codec, call.options["max_pixels"]).all(SMOE_VIDEO))  # type: ignore[arg-type]
        output = single_output(source, destination, ".y4m" if moving else ".png", force)
        if moving:
            result = _decode_stream(call, replay, source, output)
        else:
            result = decode_data(call, replay.rewound().read(), source, output)
    return Result(result.status, {"output": str(output.path), **result.facts})
