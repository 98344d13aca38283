"""Video, a frame at a time. A stream is a header, a segment for each frame, and a segment that marks the end."""

import dataclasses
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from ...base.errors import TriptychError, check_range, damaged, warn
from ...base.limits import MAX_PIXELS
from ...formats.container import Chunk, Container, Header, read_segment, read_start, segment_bytes
from ...formats.fields import FieldReader
from ...formats.y4m import Frame, VideoFormat, check_tags
from ..common.blas_threads import in_threads, one_blas_thread
from ..common.chunks import SMOE_END, SMOE_FRAME, SMOE_FRAME_TAGS, SMOE_TILE, SMOE_VIDEO
from ..common.rate_control import DEFAULT_EFFORT, DEFAULT_KEY_INTERVAL, Target
from ..common.weights import CheckpointPath
from .bitstream.planes import Plane, read_frame
from .bitstream.reconstruction import reconstruct, scaled_shape
from .bitstream.symbols import Shape
from .encoder.profiles import DEFAULT_QUALITY, QUALITY_SCALE, CodedFrame, FrameEncoder, Profile
from .encoder.sizing import encode_within_budget

_END_SEGMENT = segment_bytes([Chunk(SMOE_END, b"")])
_BITS_PER_SAMPLE = 8
_MAX_KEY_INTERVAL = 1 << 30


def _container_header(video: VideoFormat) -> Header:
    """Return the container's header for a stream of this format: its size, and one 8-bit channel for each plane."""
    return Header("smoe", video.width, video.height, len(video.shapes), _BITS_PER_SAMPLE)


class StreamEncoder:
    """Encodes video a frame at a time. Write `header`, then what `encode` gives for each frame, then `finish()`."""

    def __init__(
        self,
        video: VideoFormat,
        *,
        quality: float | None = None,
        bpp: float | None = None,
        effort: int = DEFAULT_EFFORT,
        profile: str = "realtime",
        key_interval: int = DEFAULT_KEY_INTERVAL,
        checkpoint: CheckpointPath = None,
        device: str = "auto",
    ) -> None:
        """Begin a stream of frames in the format `video`, with a key frame every `key_interval` frames.

        Give at most one of `quality` (0 to 100) and `bpp`, which is a ceiling over each key-frame interval. A stream
        may end at any frame, so no frame spends in advance. `profile` names the encoder. `checkpoint` replaces the
        shipped network, which runs on `device`.
        """
        check_range("the key interval", key_interval, 1, _MAX_KEY_INTERVAL)
        self._video = video
        self._target = Target(quality, bpp, effort=effort)
        self._key_interval = key_interval
        self._profile = Profile.load(profile, effort, checkpoint, device, video.width * video.height)
        #: The bytes with which the stream begins.
        self.header = Container(_container_header(video), [Chunk(SMOE_VIDEO, video.tags)]).to_bytes()
        #: How many frames have been encoded.
        self.frames = 0
        self._last_frame: CodedFrame | None = None
        #: The bytes spent in the present key-frame interval, with the end segment that may follow at any time.
        self._interval_bytes = len(self.header) + len(_END_SEGMENT)
        self._has_warned = False

    @one_blas_thread()
    def encode(self, frame: Frame) -> bytes:
        """Encode the video's next frame, and return the bytes to append to the stream."""
        layout = [(plane.shape, plane.dtype) for plane in frame.planes]
        if layout != [(shape, np.uint8) for shape in self._video.shapes]:
            raise TriptychError("the frame does not fit the stream", f"pass uint8 planes of {self._video.shapes}")
        frames_since_key = self.frames % self._key_interval
        is_key_frame = frames_since_key == 0
        if is_key_frame and self.frames:
            self._interval_bytes = len(_END_SEGMENT)
        encoder = FrameEncoder(self._profile, frame.planes)
        previous = None if is_key_frame else self._last_frame
        tag_chunks = [Chunk(SMOE_FRAME_TAGS, check_tags(frame.tags))] if frame.tags else []

        def segment(coded: CodedFrame) -> bytes:
            """Return the frame's bytes in the stream: its Y4M tags, the chunks of `coded`, and a checksum."""
            return segment_bytes(tag_chunks + coded.chunks)

        target = self._target
        if target.bpp is None:
            coded = encoder.encode(DEFAULT_QUALITY if target.quality is None else target.quality, previous)
        else:
            interval_pixels = (frames_since_key + 1) * self._video.width * self._video.height
            budget = max(target.budget(interval_pixels) - self._interval_bytes, 1)
            scale = QUALITY_SCALE
            if self._last_frame:
                scale = dataclasses.replace(scale, start=self._last_frame.quality)
            coded = encode_within_budget(encoder, lambda attempt: len(segment(attempt)), budget, scale, previous)
            if len(segment(coded)) > budget and not self._has_warned:
                self._has_warned = True
                warn(f"even at its smallest, frame {self.frames + 1} passes the ceiling")
        data = segment(coded)
        self._last_frame = coded
        self._interval_bytes += len(data)
        self.frames += 1
        return data

    def finish(self) -> bytes:
        """Return the bytes that end the stream. Without them, a decoder reports that the stream was cut short."""
        return _END_SEGMENT


def _render_plane(plane_and_shape: tuple[Plane, Shape]) -> np.ndarray:
    """Render one decoded plane of a video to `uint8` samples, at the height and width that it is paired with."""
    plane, output_shape = plane_and_shape
    return reconstruct([plane], output_shape, np.uint8)


class StreamDecoder:
    """Decodes video: iterate over it for the frames. Those before a cut or damage come first, and then the error."""

    def __init__(self, stream: BinaryIO | bytes, *, scale: float = 1.0, max_pixels: int = MAX_PIXELS) -> None:
        """Read the header of `stream`, which is bytes, an open file or a pipe.

        Frames will be sampled at `scale` times their coded size. Frames of more than `max_pixels` are refused.
        """
        self._reader = FieldReader(stream)
        start = read_start(self._reader, "smoe", max_pixels)
        if not start.all(SMOE_VIDEO):
            raise TriptychError("it is a still picture", "decode it with `decode`")
        start.check_understood(SMOE_VIDEO)
        self._header = start.header
        self._coded_format = VideoFormat.parse(start.one(SMOE_VIDEO), max_pixels)
        if _container_header(self._coded_format) != start.header:
            raise damaged("its two headers disagree")
        height, width = scaled_shape(self._coded_format.shapes[0], scale, max_pixels)
        #: The format of the frames that are given out, after scaling.
        self.video = self._coded_format.resized(width, height)

    def segments(self) -> Iterator[Container]:
        """Yield each frame's chunks, with their checksum checked but not decoded, up to the stream's end."""
        while True:
            segment = Container(self._header, read_segment(self._reader))
            if segment.all(SMOE_END):
                break
            segment.check_understood(SMOE_FRAME + SMOE_TILE)
            yield segment
        self._reader.finish()

    def __iter__(self) -> Iterator[Frame]:
        """Decode and yield each frame as soon as it has been read."""
        planes: list[Plane] = []
        for segment in self.segments():
            planes = read_frame(segment, self._coded_format.shapes, planes)
            tags = check_tags(segment.optional(SMOE_FRAME_TAGS) or b"")
            samples = in_threads(_render_plane, zip(planes, self.video.shapes, strict=True))
            yield Frame(tuple(samples), tags)
