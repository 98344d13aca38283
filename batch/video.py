"""smoe's jobs on a file or a pipe that may hold a picture or a video stream.

The first bytes tell which, except for video files that go through ffmpeg: those are known by their suffix.
"""

import io
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from ..base.errors import TriptychError, TriptychWarning, warn
from ..base.progress import counted
from ..codec.common.chunks import SMOE_VIDEO
from ..formats import ffmpeg, y4m
from ..formats.container import read_start
from ..formats.fields import FieldReader
from .calls import CodecCall
from .jobs import Result, size_facts
from .outputs import Output, open_input, single_output
from .pictures import decode_data, encode_data

if TYPE_CHECKING:
    from ..codec.smoe import StreamDecoder

#: The largest pipe buffer that Linux grants any user.
_PIPE_BYTES = 1 << 20
_READ_BUFFER_BYTES = 1 << 16


def _enlarge_pipe(stream: BinaryIO) -> None:
    """Raise the buffer of `stream` to 1 MiB if it is a pipe on Linux, and otherwise do nothing.

    A frame passes through a pipe of the usual 64 kB in dozens of turns, each of which wakes the other side.
    """
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):  # It is not a pipe, or the user has used up the allowance.
            fcntl.fcntl(stream.fileno(), fcntl.F_SETPIPE_SZ, _PIPE_BYTES)


class RewindableReader(io.RawIOBase):
    """A reader that can go back to its start once, even on a pipe. It never waits for more bytes than have arrived."""

    def __init__(self, stream: BinaryIO) -> None:
        """Wrap the buffered `stream`, and record all that is read from it until `rewind` is called."""
        self._stream: Any = stream
        self._recorded = io.BytesIO()
        self._is_recording = True
        #: The number of bytes taken from the underlying stream so far.
        self.bytes_read = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        """Copy the next bytes into `buffer`, and return their number. After a rewind, the recorded bytes come first."""
        data = self._recorded.read(len(buffer))
        if not data:
            data = self._stream.read1(min(len(buffer), _PIPE_BYTES))
            self.bytes_read += len(data)
            if self._is_recording:
                self._recorded.write(data)
        buffer[: len(data)] = data
        return len(data)

    def rewind(self) -> BinaryIO:
        """Stop recording, and return a buffered reader that starts again at the stream's first byte."""
        self._is_recording = False
        self._recorded.seek(0)
        return io.BufferedReader(self, _READ_BUFFER_BYTES)


@dataclass(frozen=True)
class _WrittenFrames:
    """How much of a video was written."""

    count: int
    total_bytes: int
    #: The error that ended the video early, if one did.
    error: TriptychError | None = None


def _write_and_flush(stream: BinaryIO, data: bytes) -> int:
    """Write `data` so that the reader of a pipe gets it at once, and return its length."""
    stream.write(data)
    stream.flush()
    return len(data)


def _write_frames(frames: Iterable[bytes], stream: BinaryIO) -> _WrittenFrames:
    """Write the bytes of each of `frames` to `stream` as it is produced, until they end or producing one fails.

    An error in the first frame is raised. A later one is returned, so that the caller can keep the frames before it.
    """
    count = 0
    total_bytes = 0
    try:
        for frame in counted("frames", frames):
            total_bytes += _write_and_flush(stream, frame)
            count += 1
    except TriptychError as error:
        if count == 0:
            raise
        cause = f"{error.cause}; its first {count} frames were written"
        return _WrittenFrames(count, total_bytes, TriptychError(cause, error.remedy))
    return _WrittenFrames(count, total_bytes)


def _frame_facts(frame_count: int, start_time: float) -> dict[str, Any]:
    """Return the frame count and speed that a job reports. `start_time` is from `time.perf_counter()`."""
    return {"frames": frame_count, "frames_per_second": frame_count / (time.perf_counter() - start_time)}


def encoder_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of a command's `options` that `StreamEncoder` takes."""
    return {name: value for name, value in options.items() if name not in ("strip", "max_pixels")}


def _encode_stream(
    call: CodecCall, reader: RewindableReader, source: Path, output: Output, source_bytes: int = 0
) -> Result:
    """Encode the Y4M video in `reader`, which was opened from `source`, to `output` as a smoe stream.

    `call` holds the encoder's options. If the video is cut short, its whole frames are written and an error is raised.
    `source_bytes` is the size to report for the source, if that is not the Y4M's.
    `output` is the file or pipe to write, with whether it may be overwritten.
    """
    from ..codec.smoe import StreamEncoder

    y4m_stream = reader.rewind()
    video = y4m.read_format(y4m_stream, call.max_pixels)
    output.check_for_encoder(call.codec, source)
    encoder = StreamEncoder(video, **encoder_options(call.options))
    start_time = time.perf_counter()
    with output.open(source) as stream:
        coded_bytes = _write_and_flush(stream, encoder.header)
        written = _write_frames(map(encoder.encode, y4m.read_frames(y4m_stream, video)), stream)
        coded_bytes += written.total_bytes
        if written.error is None:  # Without its end mark, the stream tells its decoder that it was cut short.
            coded_bytes += _write_and_flush(stream, encoder.finish())
    if written.error:
        raise written.error
    pixels = written.count * video.width * video.height
    facts = size_facts(source_bytes or reader.bytes_read, coded_bytes, coded_bytes, pixels)
    return Result(facts=facts | _frame_facts(written.count, start_time))


@contextmanager
def _open_video_output(output: Output, source: Path, video: y4m.VideoFormat) -> Iterator[BinaryIO]:
    """Open `output`, which is made from `source`, for Y4M of the format `video`, which ffmpeg may convert.

    `output` is the file or pipe to write, with whether it may be overwritten.
    """
    suffix = output.path.suffix.lower()
    with output.open(source) as stream:
        if suffix not in ffmpeg.WRITTEN_SUFFIXES:
            yield stream
            return
        with ffmpeg.write_from_y4m(stream, suffix, video) as pipe:
            yield pipe
    warn(f"a stream has no sound, and ffmpeg has compressed its frames again for {suffix}; Y4M keeps them exactly")


def _recovered_damage(decoder: "StreamDecoder", frame_count: int) -> TriptychError | None:
    """Return the error with which to end, if `decoder` met damage while it gave `frame_count` frames."""
    if decoder.damage is None:
        return None
    outcome = f"its first {frame_count} frames were written"
    if decoder.held_frames:
        outcome = f"{frame_count} frames were written, of which {decoder.held_frames} repeat the last good one"
    return TriptychError(f"{decoder.damage.cause}; {outcome}", decoder.damage.remedy)


def _reporting_damage(decoder: "StreamDecoder", report: Callable[[str], None]) -> Iterator[y4m.Frame]:
    """Yield the frames of `decoder`, and pass each of its warnings to `report` at once, since a stream may be live."""
    frames = iter(decoder)
    while True:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", TriptychWarning)
            warnings.showwarning = lambda message, *_, **__: report(str(message))
            frame = next(frames, None)
        if frame is None:
            return
        yield frame


def _decode_stream(
    decoder: "StreamDecoder", reader: RewindableReader, source: Path, output: Output, report: Callable[[str], None]
) -> Result:
    """Write the frames of `decoder` to `output` as video. Its stream comes through `reader` from `source`.

    Damage is passed to `report` as it is met. All that can be decoded is written, and then an error is raised.
    `output` is the file or pipe to write, with whether it may be overwritten.
    """
    output.require_suffix(
        (".y4m", *ffmpeg.WRITTEN_SUFFIXES), "a stream is written as Y4M, or by ffmpeg as MP4, MOV, MKV or WebM"
    )
    output.check_for_decoder(source)
    start_time = time.perf_counter()
    with _open_video_output(output, source, decoder.video) as stream:
        _enlarge_pipe(stream)
        header_bytes = _write_and_flush(stream, decoder.video.to_bytes())
        written = _write_frames((frame.to_bytes() for frame in _reporting_damage(decoder, report)), stream)
        if decoder.damage and not written.count:
            raise decoder.damage
    if error := written.error or _recovered_damage(decoder, written.count):
        raise error
    is_converted = output.path.suffix.lower() in ffmpeg.WRITTEN_SUFFIXES and output.is_existing_file
    output_bytes = output.path.stat().st_size if is_converted else header_bytes + written.total_bytes
    pixels = written.count * decoder.video.width * decoder.video.height
    facts = size_facts(reader.bytes_read, output_bytes, reader.bytes_read, pixels)
    return Result(facts=facts | _frame_facts(written.count, start_time))


def _starts_with(reader: RewindableReader, signature: bytes) -> bool:
    """Return whether the next bytes of `reader` are `signature`. A pipe may deliver them in several pieces."""
    start = b""
    while len(start) < len(signature):
        piece = reader.read(len(signature) - len(start))
        if not piece:
            break
        start += piece
    return start == signature


def encode_picture_or_video(
    call: CodecCall, source: Path, output: Output, key_interval: int, bitrate: float | None = None
) -> Result:
    """Encode `source` to `output` with the smoe options in `call`: as a stream if it is video, or else as a picture.

    `key_interval` is the number of frames from one key frame to the next, and `bitrate` is in kilobits a second. Both
    apply only to a stream.
    `output` is the file or pipe to write, with whether it may be overwritten.
    """
    stream_call = CodecCall(call.codec, {**call.options, "key_interval": key_interval, "bitrate": bitrate})
    with open_input(source) as stream:
        reader = RewindableReader(stream)
        if _starts_with(reader, y4m.SIGNATURE):
            _enlarge_pipe(stream)
            return _encode_stream(stream_call, reader, source, output)
        if source.suffix.lower() not in ffmpeg.READ_SUFFIXES:
            if bitrate is not None:
                raise TriptychError("a bitrate is for video, and it is none", "give a picture --bpp instead")
            return encode_data(call, reader.rewind().read(), source, output)
    with ffmpeg.read_as_y4m(source) as pipe:
        _enlarge_pipe(pipe)
        return _encode_stream(stream_call, RewindableReader(pipe), source, output, source.stat().st_size)


def _is_intact_picture(reader: RewindableReader, call: CodecCall) -> bool:
    """Return whether `reader` starts with an intact smoe picture. A stream may start with any byte.

    `call` gives the codec's name and the most pixels to accept.
    """
    try:
        return not read_start(FieldReader(reader), call.codec, call.max_pixels).all(SMOE_VIDEO)  # type: ignore[arg-type]
    except TriptychError:
        return False


def decode_picture_or_video(
    call: CodecCall, source: Path, destination: Path | None, force: bool, report: Callable[[str], None]
) -> Result:
    """Decode the smoe file `source` with the options in `call`: to video if it is a stream, or else to a picture.

    `destination` is the output as the user gave it, and `force` is the `-f` flag. The default output's suffix depends
    on the content, so the result's facts name the output. `report` is told at once of any damage in a stream.
    """
    from ..codec.smoe import StreamDecoder

    with open_input(source) as stream:
        reader = RewindableReader(stream)
        if _is_intact_picture(reader, call):
            output = single_output(source, destination, ".png", force)
            result = decode_data(call, reader.rewind().read(), source, output)
        else:
            options = dict(call.options)
            output_quality = options.pop("output_quality", None)
            decoder = StreamDecoder(reader.rewind(), recover=True, **options)
            if output_quality is not None:
                raise TriptychError("--output-quality is for pictures, and it is a video", "leave that out")
            output = single_output(source, destination, ".y4m", force)
            result = _decode_stream(decoder, reader, source, output, report)
    return Result(result.status, {"output": str(output.path), **result.facts})
