"""YUV4MPEG2 streams, read and written a frame at a time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from ..base.errors import TriptychError, cut_short, damaged, printable
from ..base.limits import MAX_PIXELS, check_pixels

SIGNATURE = b"YUV4MPEG2"
#: The most bytes in the header's line, or in a frame's.
MAX_LINE = 4096
_FRAME = b"FRAME"
#: For each colour tag, the luma samples along each side of a chroma sample, or 0 for grey.
_SUBSAMPLING = {b"420": 2, b"420jpeg": 2, b"420mpeg2": 2, b"420paldv": 2, b"444": 1, b"mono": 0}
_SIDE = re.compile(rb"\d{1,10}")
_RATE = re.compile(rb"\sF(\d{1,10}):(\d{1,10})(?!\S)")


@dataclass(frozen=True)
class Frame:
    """One frame of a video."""

    #: `uint8`: Y, then Cb and Cr unless the stream is grey.
    planes: tuple[np.ndarray, ...]
    #: What follows `FRAME` on its line.
    tags: bytes = b""

    def to_bytes(self) -> bytes:
        """Serialise the frame as Y4M: its `FRAME` line, and then its planes."""
        return b"".join([_FRAME, self.tags, b"\n", *(np.ascontiguousarray(plane).data for plane in self.planes)])


def check_tags(tags: bytes) -> bytes:
    """Return `tags`, the rest of a Y4M line after its first word, or raise `TriptychError` if no line can hold them."""
    if tags[:1] not in (b"", b" ") or b"\n" in tags or len(tags) > MAX_LINE:
        raise damaged("a Y4M line is not valid")
    return tags


@dataclass(frozen=True)
class VideoFormat:
    """What the header of a Y4M stream says: the size and the sampling of its 8-bit frames."""

    width: int
    height: int
    #: Luma samples along each side of a chroma sample: 2 for 4:2:0, 1 for 4:4:4, and 0 for grey.
    subsampling: int
    #: What follows the signature on the first line, unchanged: rate, aspect, chroma siting, range and the rest.
    tags: bytes

    @classmethod
    def parse(cls, tags: bytes, max_pixels: int = MAX_PIXELS) -> "VideoFormat":
        """Parse a header's tags, such as `b" W1280 H720 F25:1 C420"`, refusing frames of over `max_pixels`."""
        values = {tag[:1]: tag[1:] for tag in check_tags(tags).split()}
        if not all(_SIDE.fullmatch(values.get(letter, b"")) for letter in (b"W", b"H")):
            raise damaged("the Y4M header lacks its width or height")
        kind = values.get(b"C", b"420")
        if kind not in _SUBSAMPLING:
            cause = f"it is Y4M of the kind C{printable(kind[:20].decode('latin-1'))}"
            raise TriptychError(cause, "convert it with ffmpeg's -pix_fmt yuv420p, yuv444p or gray")
        if values.get(b"I") in (b"t", b"b", b"m"):
            raise TriptychError("it is interlaced Y4M", "convert it with ffmpeg's -vf yadif")
        width, height = int(values[b"W"]), int(values[b"H"])
        check_pixels(width, height, max_pixels)
        return cls(width, height, _SUBSAMPLING[kind], tags)

    @classmethod
    def of(cls, width: int, height: int, colour: str = "420jpeg", rate: str = "25:1") -> "VideoFormat":
        """Make the format of a progressive video. `colour` and `rate` are the values of Y4M's `C` and `F` tags."""
        return cls.parse(f" W{width} H{height} F{rate} Ip C{colour}".encode())

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """The (height, width) of each plane of a frame: Y, then Cb and Cr unless the video is grey."""
        luma = (self.height, self.width)
        if not self.subsampling:
            return [luma]
        chroma = (-(-self.height // self.subsampling), -(-self.width // self.subsampling))
        return [luma, chroma, chroma]

    @property
    def frame_rate(self) -> float | None:
        """The frames a second that the header's `F` tag gives, or None if it gives none."""
        found = _RATE.search(self.tags)
        frames, seconds = map(int, found.groups()) if found else (0, 0)
        return frames / seconds if frames and seconds else None

    def resized(self, width: int, height: int) -> "VideoFormat":
        """Return this format with another frame size, in its tags too."""
        if (width, height) == (self.width, self.height):
            return self
        tags = re.sub(rb"(?<=\s)W\d+", b"W%d" % width, self.tags)
        tags = re.sub(rb"(?<=\s)H\d+", b"H%d" % height, tags)
        return VideoFormat(width, height, self.subsampling, tags)

    def to_bytes(self) -> bytes:
        """Serialise the format as the first line of a Y4M stream."""
        return SIGNATURE + self.tags + b"\n"


def _tags_after(word: bytes, line: bytes) -> bytes:
    """Return the tags of a Y4M `line`: what lies between its first word, which must be `word`, and its newline."""
    stream_has_ended = not line.endswith(b"\n") and len(line) < MAX_LINE
    if stream_has_ended and line.startswith(word[: len(line)]):
        raise cut_short()
    if not line.startswith(word) or not line.endswith(b"\n"):
        raise damaged(f"a line that starts with {word.decode()} is missing")
    return check_tags(line[len(word) : -1])


def read_format(stream: BinaryIO, max_pixels: int = MAX_PIXELS) -> VideoFormat:
    """Read the header line of a Y4M stream, refusing frames of over `max_pixels`."""
    return VideoFormat.parse(_tags_after(SIGNATURE, stream.readline(MAX_LINE)), max_pixels)


def _read_plane(stream: Any, shape: tuple[int, int]) -> np.ndarray:
    """Read one `uint8` plane of `shape` (height, width) from a binary stream.

    A size that the header only claims costs no memory, since pages are not touched until the bytes are there.
    """
    plane = np.empty(shape, np.uint8)
    missing = plane.reshape(-1).data
    while len(missing):
        count = stream.readinto(missing)
        if not count:
            raise cut_short()
        missing = missing[count:]
    return plane


def read_frames(stream: BinaryIO, video: VideoFormat) -> Iterator[Frame]:
    """Yield the frames of a Y4M stream whose header, `video`, has been read, each as soon as it has arrived."""
    while line := stream.readline(MAX_LINE):
        tags = _tags_after(_FRAME, line)
        yield Frame(tuple(_read_plane(stream, shape) for shape in video.shapes), tags)
