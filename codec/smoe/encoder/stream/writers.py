"""Turning frames into the bytes of a stream. Version 2's search is in C, so without kernels version 1 is written.

For each frame, a writer's `take` is called once, then `attempt` once or more, and then `accept`.
"""

from collections.abc import Sequence

import numpy as np

from .....formats.checkpoint import Checkpoint
from .....formats.container import Chunk, segment_bytes
from .....formats.y4m import VideoFormat
from ....common.blas_threads import one_blas_thread
from ....common.chunks import SMOE_END, SMOE_FRAME
from ....common.rate_control import MAX_QUALITY, MIN_QUALITY
from ...bitstream.reconstruction import reconstruct
from ...bitstream.stream import framing
from ...bitstream.stream.frame import Layout
from ..profiles import CodedFrame, FrameEncoder, Profile
from .cuts import CutDetector
from .efforts import Effort
from .frames import FrameCoder, padded_planes
from .rate_control import FramePlace, quality_for_step


class Writer:
    """Writes version 2 of the stream for frames of the format `video`, with the network in `checkpoint`."""

    def __init__(self, video: VideoFormat, effort: Effort, checkpoint: Checkpoint) -> None:
        """Prepare to write `video`, searching within the limits `effort`, with the network in `checkpoint`."""
        self._video = video
        self._layout = Layout.of(video)
        self._coder = FrameCoder(self._layout, effort, checkpoint)
        self._cuts = CutDetector()
        self._planes: list[np.ndarray] = []
        #: The bytes with which the stream begins.
        self.header = framing.marked_bytes(video)

    def take(self, planes: Sequence[np.ndarray]) -> bool:
        """Take the next frame's `planes`, and return whether it starts a new scene."""
        self._planes = padded_planes(planes, self._layout)
        return self._cuts.is_cut(self._planes[0])

    def attempt(self, place: FramePlace, tag_chunks: list[Chunk], step: float) -> bytes:
        """Code the frame with a quantiser `step` in levels, and return its segment, which begins with `tag_chunks`.

        `place` has the frame's number and whether it is a key frame. `tag_chunks` holds its Y4M tags, if it has any.
        """
        payload = self._coder.attempt(self._planes, place.number, place.is_key, step)
        return framing.frame_bytes(self._video, [*tag_chunks, Chunk(SMOE_FRAME, payload)], place.is_key)

    def accept(self) -> None:
        """Make the last attempt the frame from which the next is predicted.

        An attempt is one trial coding of the present frame, at one quantiser step.
        """
        self._coder.accept()

    def reconstruction(self) -> tuple[np.ndarray, ...]:
        """Return the planes of the last accepted frame, as a decoder will give them."""
        return self._coder.state.cropped(self._video.shapes)

    def end(self, frame_count: int) -> bytes:
        """Return the bytes that end a stream of `frame_count` frames."""
        return framing.end_bytes(self._video, frame_count)


class Version1Writer:
    """Writes version 1 of the stream, which has no motion, with a `profile` for pictures. It has `Writer`'s methods."""

    def __init__(self, video: VideoFormat, profile: Profile) -> None:
        """Prepare to write frames of the format `video`, each coded by the picture encoder `profile`."""
        self._profile = profile
        self._encoder: FrameEncoder
        self._attempted: CodedFrame | None = None
        self._accepted: CodedFrame | None = None
        self.header = framing.marked_bytes(video, version=1)

    def take(self, planes: Sequence[np.ndarray]) -> bool:
        """Take the next frame's `planes`, and return False, since version 1 does not look for cuts."""
        self._encoder = FrameEncoder(self._profile, planes)
        return False

    @one_blas_thread()
    def attempt(self, place: FramePlace, tag_chunks: list[Chunk], step: float) -> bytes:
        """Return the frame's segment at a quantiser `step`, as a key frame if `place` says so, after its Y4M tags."""
        quality = float(np.clip(quality_for_step(step), MIN_QUALITY, MAX_QUALITY))
        self._attempted = self._encoder.encode(quality, None if place.is_key else self._accepted)
        return segment_bytes(tag_chunks + self._attempted.chunks)

    def accept(self) -> None:
        """Make the last trial coding of this frame the one from which the next is predicted."""
        self._accepted = self._attempted

    def reconstruction(self) -> tuple[np.ndarray, ...]:
        """Return the planes of the last accepted frame, as a decoder will give them."""
        planes = self._accepted.planes if self._accepted else ()
        return tuple(reconstruct([plane], plane.shape, np.uint8) for plane in planes)

    def end(self, frame_count: int) -> bytes:
        """Return the bytes that end the stream. Version 1 does not store `frame_count`."""
        return segment_bytes([Chunk(SMOE_END, b"")])
