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
from .encoder.profiles import DEFAULT_QUALITY, SCALE, CodedFrame, FrameFitter, Profile
from .encoder.sizing import fit_budget

_END = segment_bytes([Chunk(SMOE_END, b"")])


def _header(video: VideoFormat) -> Header:
    return Header("smoe", video.width, video.height, len(video.shapes), 8)


class StreamEncoder:
    """Write `header`, then what `encode` gives for each frame, then `finish()`.

    `bpp` is a ceiling over each key-frame interval. A stream may end at any frame, so no frame spends in advance.
    """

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
        check_range("the key interval", key_interval, 1, 1 << 30)
        self._video, self._target, self._key_interval = video, Target(quality, bpp, effort=effort), key_interval
        self._profile = Profile.load(profile, effort, checkpoint, device, video.width * video.height)
        self.header = Container(_header(video), [Chunk(SMOE_VIDEO, video.tags)]).to_bytes()
        self.frames = 0
        self._last: CodedFrame | None = None
        #: Bytes of the present interval, with the end that may follow at any time.
        self._spent = len(self.header) + len(_END)
        self._warned = False

    @one_blas_thread()
    def encode(self, frame: Frame) -> bytes:
        if [(plane.shape, plane.dtype) for plane in frame.planes] != [
            (shape, np.uint8) for shape in self._video.shapes
        ]:
            raise TriptychError("the frame does not fit the stream", f"pass uint8 planes of {self._video.shapes}")
        place, target = self.frames % self._key_interval, self._target
        if self.frames and not place:
            self._spent = len(_END)
        fitter, previous = FrameFitter(self._profile, frame.planes), self._last if place else None
        tags = [Chunk(SMOE_FRAME_TAGS, check_tags(frame.tags))] if frame.tags else []

        def segment(coded: CodedFrame) -> bytes:
            return segment_bytes(tags + coded.chunks)

        if target.bpp is None:
            coded = fitter.fit(DEFAULT_QUALITY if target.quality is None else target.quality, previous)
        else:
            budget = max(target.budget((place + 1) * self._video.width * self._video.height) - self._spent, 1)
            scale = dataclasses.replace(SCALE, start=self._last.quality) if self._last else SCALE
            coded = fit_budget(fitter, lambda each: len(segment(each)), budget, scale, previous)
            if len(segment(coded)) > budget and not self._warned:
                self._warned = True
                warn(f"even at its smallest, frame {self.frames + 1} passes the ceiling")
        data = segment(coded)
        self._last, self._spent, self.frames = coded, self._spent + len(data), self.frames + 1
        return data

    def finish(self) -> bytes:
        return _END


class StreamDecoder:
    """Iterate over it for the frames. Those before a cut or a fault are given, and then the error is raised."""

    def __init__(self, stream: BinaryIO | bytes, *, scale: float = 1.0, max_pixels: int = MAX_PIXELS) -> None:
        self._reader = FieldReader(stream)
        start = read_start(self._reader, "smoe", max_pixels)
        if not start.all(SMOE_VIDEO):
            raise TriptychError("it is a still picture", "decode it with `decode`")
        start.check_understood(SMOE_VIDEO)
        self._header, self._coded = start.header, VideoFormat.parse(start.one(SMOE_VIDEO), max_pixels)
        if _header(self._coded) != start.header:
            raise damaged("its two headers disagree")
        self.video = self._coded.resized(*scaled_shape(self._coded.shapes[0], scale, max_pixels)[::-1])

    def segments(self) -> Iterator[Container]:
        """Each frame's chunks, with their checksum checked but not decoded."""
        while not (segment := Container(self._header, read_segment(self._reader))).all(SMOE_END):
            segment.check_understood(SMOE_FRAME + SMOE_TILE)
            yield segment
        self._reader.finish()

    def __iter__(self) -> Iterator[Frame]:
        planes: list[Plane] = []
        for segment in self.segments():
            planes = read_frame(segment, self._coded.shapes, planes)
            tags = check_tags(segment.optional(SMOE_FRAME_TAGS) or b"")
            pairs = zip(planes, self.video.shapes, strict=True)
            yield Frame(tuple(in_threads(lambda pair: reconstruct(pair[:1], pair[1], np.uint8), pairs)), tags)
