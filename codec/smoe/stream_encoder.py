"""Encoding video a frame at a time.

frame -> is it a cut? -> rate control -> for each slice: blocks, vectors and mixtures -> ANS -> segment
"""

from functools import partial

import numpy as np

from ... import kernels
from ...base.errors import TriptychError, check_range, warn
from ...formats.container import Chunk
from ...formats.smoe_constants import MAX_BITRATE, MIN_BITRATE
from ...formats.y4m import Frame, VideoFormat, check_tags
from ..common.chunks import SMOE_FRAME_TAGS
from ..common.devices import CPU, check_device
from ..common.rate_control import DEFAULT_EFFORT, DEFAULT_KEY_INTERVAL, Target
from ..common.weights import CheckpointPath, find_checkpoint
from .bitstream.stream.frame import MAX_FRAME_NUMBER
from .bitstream.stream.framing import MARKER_START
from .encoder.profiles import DEFAULT_QUALITY, Profile, check_profile
from .encoder.stream.efforts import effort_for, quality_loss
from .encoder.stream.rate_control import Bitrate, Ceiling, ConstantQuality, FramePlace
from .encoder.stream.writers import Version1Writer, Writer

_MAX_KEY_INTERVAL = 1 << 30
_BYTES_PER_KILOBIT = 125


def _storable_tags(tags: bytes) -> bytes:
    """Return the Y4M `tags`, or raise `TriptychError` if a decoder would take a part of them for a key frame."""
    if MARKER_START in check_tags(tags):
        raise TriptychError("a Y4M line holds the bytes that mark a key frame", "remove that tag")
    return tags


def _open_writer(
    video: VideoFormat, profile: str, effort: int, checkpoint: CheckpointPath, device: str
) -> Writer | Version1Writer:
    """Return the writer of a stream in the format `video`. The other arguments are `StreamEncoder`'s.

    `profile` and `effort` choose how hard it searches, and `checkpoint` replaces the shipped network. `device` is where
    that network runs for version 1, which is written only if there are no C kernels.
    """
    if not kernels.active():
        warn("without the C kernels, the stream is written in version 1, which has no motion and cannot recover")
        return Version1Writer(video, Profile.load(profile, effort, checkpoint, device, video.width * video.height))
    check_profile(profile)
    check_device(device)
    if device not in ("auto", CPU):
        warn(f"streams are coded on the CPU, and not on {device}")
    return Writer(video, effort_for(profile, effort), find_checkpoint("smoe", checkpoint, "streams"))


class StreamEncoder:
    """Encodes video a frame at a time. Write `header`, then what `encode` gives for each frame, then `finish()`."""

    def __init__(
        self,
        video: VideoFormat,
        *,
        quality: float | None = None,
        bpp: float | None = None,
        bitrate: float | None = None,
        effort: int = DEFAULT_EFFORT,
        profile: str = "realtime",
        key_interval: int = DEFAULT_KEY_INTERVAL,
        checkpoint: CheckpointPath = None,
        device: str = "auto",
    ) -> None:
        """Begin a stream of frames in the format `video`, with a key frame every `key_interval` frames and at each cut.

        Give at most one of `quality` (0 to 100), `bpp` and `bitrate`. `bpp` is a ceiling over each key-frame interval.
        A stream may end at any frame, so under it no frame spends in advance. `bitrate` is a mean in kilobits a second,
        which is held within a buffer of one second. `profile` names the encoder. `checkpoint` replaces the shipped
        network. `device` is checked, but streams are coded on the CPU.
        """
        check_range("the key interval", key_interval, 1, _MAX_KEY_INTERVAL)
        target = Target(quality, bpp, effort=effort)
        _storable_tags(video.tags)
        self._video = video
        self._key_interval = key_interval
        self._writer = _open_writer(video, profile, effort, checkpoint, device)
        #: The bytes with which the stream begins.
        self.header = self._writer.header
        #: How many frames have been encoded.
        self.frames = 0
        self._rate_control = self._choose_rate_control(target, bitrate, profile)

    def _choose_rate_control(
        self, target: Target, bitrate: float | None, profile: str
    ) -> ConstantQuality | Ceiling | Bitrate:
        """Return `profile`'s rate control for the quality or bpp of `target`, or a `bitrate` in kilobits a second.

        A rate control is the object that chooses each frame's quantiser step.
        """
        end_bytes = len(self._writer.end(MAX_FRAME_NUMBER))
        if bitrate is None and target.bpp is None:
            quality = DEFAULT_QUALITY if target.quality is None else target.quality
            return ConstantQuality(quality - quality_loss(profile, target.effort))
        if bitrate is None:
            return Ceiling(target.budget(8 * self._video.width * self._video.height) / 8, len(self.header), end_bytes)
        if target.quality is not None or target.bpp is not None:
            raise TriptychError("quality, bpp and bitrate exclude one another", "give only one")
        check_range("the bitrate", bitrate, MIN_BITRATE, MAX_BITRATE)
        frame_rate = self._video.frame_rate
        if frame_rate is None:
            raise TriptychError("a bitrate needs a frame rate, and the Y4M header has none", "add one, or give a bpp")
        return Bitrate(bitrate * _BYTES_PER_KILOBIT, frame_rate, len(self.header), end_bytes)

    def encode(self, frame: Frame) -> bytes:
        """Encode the video's next frame, and return the bytes to append to the stream."""
        layout = [(plane.shape, plane.dtype) for plane in frame.planes]
        if layout != [(shape, np.uint8) for shape in self._video.shapes]:
            raise TriptychError("the frame does not fit the stream", f"pass uint8 planes of {self._video.shapes}")
        tag_chunks = [Chunk(SMOE_FRAME_TAGS, _storable_tags(frame.tags))] if frame.tags else []
        is_cut = self._writer.take(frame.planes)
        frames_since_due = self.frames % self._key_interval
        place = FramePlace(self.frames, is_cut or not frames_since_due, self._key_interval - 1 - frames_since_due)
        data = self._rate_control.code(partial(self._writer.attempt, place, tag_chunks), place)
        self._writer.accept()
        self.frames += 1
        return data

    def reconstruction(self) -> Frame:
        """Return the last frame that was encoded as a decoder will give it, without its tags."""
        if not self.frames:
            raise TriptychError("no frame has been encoded yet", "call `encode` first")
        return Frame(self._writer.reconstruction())

    def finish(self) -> bytes:
        """Return the bytes that end the stream. Without them, a decoder reports that the stream was cut short."""
        return self._writer.end(self.frames)
