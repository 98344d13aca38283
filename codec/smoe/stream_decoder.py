"""Decoding video a frame at a time, from either version of the stream, and going on after damage if asked."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import BinaryIO

import numpy as np

from ...base.errors import TriptychError, damaged, warn
from ...base.limits import MAX_PIXELS, check_pixels
from ...formats.container import MAGIC, Container
from ...formats.fields import FieldReader
from ...formats.y4m import Frame, VideoFormat, check_tags
from ..common.blas_threads import in_threads
from ..common.chunks import SMOE_END, SMOE_FRAME, SMOE_FRAME_TAGS, SMOE_TILE, SMOE_VIDEO
from .bitstream.planes import Plane, read_frame
from .bitstream.reconstruction import reconstruct, scaled_shape
from .bitstream.stream.decoding import FrameJob, decode_frame
from .bitstream.stream.frame import MAX_FRAME_NUMBER, FrameState, Layout, parse_frame
from .bitstream.stream.framing import SegmentReader, container_header
from .bitstream.symbols import Shape

#: A longer gap in the frames' numbers is not filled, so that a few bytes cannot ask for endless output.
_MAX_HELD_FRAMES = 3000


def _render_plane(plane_and_shape: tuple[Plane, Shape]) -> np.ndarray:
    """Render one plane of a version 1 frame to `uint8` samples, at the height and width that it is paired with."""
    plane, output_shape = plane_and_shape
    return reconstruct([plane], output_shape, np.uint8)


def _resample_plane(samples_and_shape: tuple[np.ndarray, Shape]) -> np.ndarray:
    """Resample one `uint8` plane of a version 2 frame to the height and width that it is paired with."""
    from PIL import Image

    samples, (height, width) = samples_and_shape
    return np.array(Image.fromarray(samples).resize((width, height), Image.Resampling.LANCZOS))


def _frame_tags(segment: Container) -> bytes:
    """Return the Y4M tags of the frame in `segment`."""
    return check_tags(segment.optional(SMOE_FRAME_TAGS) or b"")


@dataclass(frozen=True)
class _Place:
    """Where a segment of a version 2 stream stands."""

    #: The frame's number, or for the stream's end the number of frames.
    number: int
    is_key: bool
    is_end: bool


class StreamDecoder:
    """Decodes video: iterate over it for the frames. Those before a cut or damage come first, and then the error."""

    def __init__(
        self, stream: BinaryIO | bytes, *, scale: float = 1.0, max_pixels: int = MAX_PIXELS, recover: bool = False
    ) -> None:
        """Read the header of `stream`, which is bytes, an open file or a pipe.

        Frames will be given at `scale` times their coded size. Frames of more than `max_pixels` are refused.

        With `recover`, the stream may begin at any byte, and decoding starts at its next key frame. Damage then gives a
        warning, and the last good frame stands in for those up to the next key frame. Version 1 cannot recover.
        """
        self._reader = SegmentReader(stream)
        self._recover = recover
        #: With `recover`, the first damage that was met, and how many frames have been stood in for.
        self.damage: TriptychError | None = None
        self.held_frames = 0
        self._is_waiting = False
        start = self._read_start()
        check_pixels(start.header.width, start.header.height, max_pixels)
        if not start.all(SMOE_VIDEO):
            raise TriptychError("it is a still picture", "decode it with `decode`")
        self._header = start.header
        #: The version of the stream's format, 1 or 2.
        self.version = start.header.version
        start.check_understood(SMOE_VIDEO if self.version == 1 else SMOE_VIDEO + SMOE_FRAME)
        self._coded_format = VideoFormat.parse(start.one(SMOE_VIDEO), max_pixels)
        if container_header(self._coded_format, self.version) != start.header:
            raise damaged("its two headers disagree")
        height, width = scaled_shape(self._coded_format.shapes[0], scale, max_pixels)
        #: The format of the frames that are given out, after scaling.
        self.video = self._coded_format.resized(width, height)
        #: A segment that has been read but not used. A stream that is joined late starts with a key frame's.
        self._pending = start if start.all(SMOE_FRAME) else None
        self._next_number = self._place(start).number if self._pending else 0
        if self._reader.skipped_bytes:
            skipped = f"{self._reader.skipped_bytes:,} bytes are passed over"
            warn(f"the stream's start is missing, so {skipped} and decoding starts at frame {self._next_number}")
        if recover and self.version > 1:
            self._reader.stop_at = start.header.to_bytes()
        #: In version 2, the last frame that was decoded: its planes at the coded size, and its cells.
        self.state: FrameState | None = None

    def _read_start(self) -> Container:
        """Read the stream's first segment, or with `recover` search for the first from which decoding can start."""
        try:
            return self._reader.read_segment()
        except TriptychError as error:
            if self._reader.starts_with(MAGIC["smoe"]):
                self.damage = error
            start = self._reader.find_marked_segment() if self._recover else None
            if start is None:
                raise
        if start.all(SMOE_END):
            raise TriptychError("it is the end of a stream, with no key frame", "start reading the stream earlier")
        return start

    def _place(self, segment: Container) -> _Place:
        """Check that a version 2 `segment` belongs to this stream, and return where it stands."""
        segment.check_understood(SMOE_VIDEO + SMOE_FRAME + SMOE_END)
        video_tags = segment.optional(SMOE_VIDEO)
        if segment.header != self._header or video_tags not in (None, self._coded_format.tags):
            raise damaged("the video's format changes")
        end = segment.optional(SMOE_END)
        number = FieldReader(segment.one(SMOE_FRAME) if end is None else end).varint(MAX_FRAME_NUMBER)
        return _Place(number, is_key=end is None and video_tags is not None, is_end=end is not None)

    def _check_order(self, place: _Place, has_reference: bool) -> None:
        """Raise `TriptychError` unless the segment at `place` is the next, and can be decoded.

        `place` has its frame number, and whether it is a key frame or the end. `has_reference` says that an earlier
        frame is there to predict from.
        """
        if place.number > self._next_number:
            raise damaged(f"frame {self._next_number} is missing")
        if place.number < self._next_number:
            raise damaged(f"frame {place.number} is out of order")
        if not (place.is_key or place.is_end or has_reference):
            raise damaged("it does not start with a key frame")

    def _read_segment(self) -> Container:
        """Return the segment that is pending, or else read the next.

        One is pending if the stream began with a key frame, which was read for its header but not yet decoded.
        """
        segment = self._pending or self._reader.read_segment()
        self._pending = None
        return segment

    def segments(self) -> Iterator[Container]:
        """Yield each frame's chunks, with their checksum and order checked but not decoded, up to the stream's end.

        It raises on damage, whatever `recover` says.
        """
        has_reference = False
        while True:
            segment = self._read_segment()
            if self.version > 1:
                self._check_order(self._place(segment), has_reference)
            if segment.all(SMOE_END):
                break
            if self.version == 1:
                segment.check_understood(SMOE_FRAME + SMOE_TILE)
            self._next_number += 1
            has_reference = True
            yield segment
        self._reader.finish()

    def __iter__(self) -> Iterator[Frame]:
        """Decode and yield each frame as soon as it has been read."""
        if self.version == 1:
            return self._version_1_frames()
        layout = Layout.of(self._coded_format)
        states = [FrameState(layout), FrameState(layout)]
        if self._recover:
            return self._recovered_frames(states)
        return (self._decode(segment, states) for segment in self.segments())

    def _version_1_frames(self) -> Iterator[Frame]:
        """Decode and yield the frames of a version 1 stream, whose mixtures are sampled at the output's size."""
        planes: list[Plane] = []
        for segment in self.segments():
            planes = read_frame(segment, self._coded_format.shapes, planes)
            tags = _frame_tags(segment)
            yield Frame(tuple(in_threads(_render_plane, zip(planes, self.video.shapes, strict=True))), tags)

    def _decode(self, segment: Container, states: list[FrameState]) -> Frame:
        """Decode the version 2 frame in `segment`. `states` is a spare state and the last frame's, which then swap."""
        spare, previous = states
        tags = _frame_tags(segment)
        settings, streams = parse_frame(segment.one(SMOE_FRAME), bool(segment.all(SMOE_VIDEO)), spare.layout)
        decode_frame(FrameJob(settings, spare, previous), streams)
        states.reverse()
        self.state = spare
        return self._output_frame(spare, tags)

    def _output_frame(self, state: FrameState, tags: bytes = b"") -> Frame:
        """Return a copy of the frame in `state`, at the output's size.

        `tags` is the text that follows `FRAME` on its Y4M line.
        """
        planes = state.cropped(self._coded_format.shapes)
        if self.video != self._coded_format:
            planes = tuple(in_threads(_resample_plane, zip(planes, self.video.shapes, strict=True)))
        return Frame(planes, tags)

    def _lose_step(self, error: TriptychError) -> None:
        """Start to wait for a key frame because of `error`, with a warning, unless decoding is waiting already."""
        if not self._is_waiting:
            warn(f"at frame {self._next_number}, {error.cause}; decoding waits for a key frame")
        self._is_waiting = True
        self.damage = self.damage or error

    def _hold_until(self, number: int) -> Iterator[Frame]:
        """Yield the last good frame, if there is one, in place of each frame that is lost before frame `number`."""
        count = number - self._next_number
        self._next_number = number
        if self.state and 0 < count <= _MAX_HELD_FRAMES:
            self.held_frames += count
            yield from map(self._output_frame, repeat(self.state, count))

    def _next_intact_segment(self) -> Container | None:
        """Return the next segment whose checksum is right, or None if there is none."""
        try:
            return self._read_segment()
        except TriptychError as error:
            self._lose_step(error)
            return self._reader.read_segment_after_damage()

    def _recovered_frames(self, states: list[FrameState]) -> Iterator[Frame]:
        """Decode and yield the frames of a version 2 stream, and go on from the next key frame after any damage.

        `states` is a spare state to decode into and the last frame's, which swap after each frame.
        """
        while segment := self._next_intact_segment():
            try:
                place = self._place(segment)
                try:
                    self._check_order(place, has_reference=self.state is not None)
                except TriptychError as error:
                    self._lose_step(error)
                if self._is_waiting and not (place.is_key or place.is_end):
                    yield from self._hold_until(max(place.number + 1, self._next_number))
                    continue
                yield from self._hold_until(place.number)
                if place.is_end:
                    self._reader.finish()
                    return
                frame = self._decode(segment, states)
            except TriptychError as error:
                self._lose_step(error)
                continue
            self._is_waiting = False
            self._next_number += 1
            yield frame
