"""How a picture's samples lie in the camera's file: its segments, and a patch for any byte that we write otherwise."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ....base.errors import damaged
from ....base.threads import in_threads
from ....formats.fields import FieldReader, byte_planes, from_byte_planes, varint
from ...cameras.coding import Choices, Shape
from ...cameras.segments import Segment, segments_match_size

_GAP_TYPE = np.dtype("<u8")


@dataclass(frozen=True)
class Patch:
    """The bytes in which the camera's file differs from what its coding writes."""

    #: Rising, from the start of the file.
    offsets: np.ndarray
    #: The file's byte at each offset.
    values: np.ndarray

    @classmethod
    def parse(cls, reader: FieldReader, file_size: int) -> "Patch":
        """Read a patch that `to_bytes` wrote, for a file of `file_size` bytes."""
        count = reader.varint(file_size)
        offsets = from_byte_planes(reader.take(count * _GAP_TYPE.itemsize), _GAP_TYPE).cumsum()
        if offsets.max(initial=0) >= file_size:
            raise damaged("its patch lies outside the file")
        return cls(offsets, np.frombuffer(reader.take(count), np.uint8))

    def to_bytes(self) -> bytes:
        """Serialise the patch: a count, the gaps between its offsets in byte planes, and then its values."""
        gaps = np.diff(self.offsets.astype(np.int64), prepend=0).astype(_GAP_TYPE)
        return varint(len(gaps)) + byte_planes(gaps) + self.values.tobytes()


@dataclass(frozen=True)
class Layout:
    """All that is needed, beside a picture's samples and the camera's choices, to write its sensor stream again."""

    #: In the order of the file. None overlaps another.
    segments: tuple[Segment, ...]
    patch: Patch

    @property
    def has_choices(self) -> bool:
        """Whether any segment's coding has choices that must be stored beside the samples."""
        return any(segment.coding.has_choices for segment in self.segments)

    @property
    def has_lattice(self) -> bool:
        """Whether the segments' coding tells the residual layer each sample's step and offset."""
        return any(segment.coding.has_lattice for segment in self.segments)

    @property
    def sample_count(self) -> int:
        """The number of samples in all its segments."""
        return sum(segment.rows * segment.columns for segment in self.segments)

    @property
    def transcodes(self) -> bool:
        """Whether the segments' coding compresses their content itself, in place of the residual layer."""
        return any(segment.coding.transcodes for segment in self.segments)

    def check(self, shape: Shape) -> None:
        """Raise `TriptychError` unless the segments can be written from a picture of `shape` (rows, columns)."""
        if not all(segment.is_valid for segment in self.segments):
            raise damaged("a strip or tile does not suit its coding")
        if self.transcodes:
            if not all(segment.coding.transcodes for segment in self.segments):
                raise damaged("its strips or tiles have codings of two kinds")
            return
        if not segments_match_size(self.segments, shape[0] * shape[1]):
            raise damaged("its strips or tiles do not match the size of its picture")
        first = self.segments[0]
        is_one_whole_segment = len(self.segments) == 1 and first.shape == shape and not first.is_reordered
        if self.has_lattice and not is_one_whole_segment:
            raise damaged("its coding needs one strip that covers the picture")

    def write(self, picture: np.ndarray, choices: Sequence[Choices], file: np.ndarray) -> int:
        """Encode `picture` (rows, columns) as the camera did, into its segments of `file`, and apply the patch.

        `choices` has one item for each segment. `file` is the whole camera's file as `uint8`, with zeros in the
        segments. Return how many bytes of the segments the coding left unwritten.
        """

        def write_segment(index: int) -> int:
            """Write the segment with this `index` into the file, and return how many of its bytes stay unwritten."""
            segment = self.segments[index]
            data = segment.write(picture, choices[index])
            file[segment.offset : segment.offset + len(data)] = data
            return segment.length - len(data)

        unwritten = in_threads(write_segment, range(len(self.segments)))
        file[self.patch.offsets] = self.patch.values
        return sum(unwritten)


def non_sensor_spans(layouts: Iterable[Layout], file_size: int) -> list[tuple[int, int]]:
    """Return the start and end of each part of a file of `file_size` bytes that lies in no segment of `layouts`.

    They lie before, between and after the segments. Where two segments overlap, a span ends before it starts.
    """
    segments = sorted(
        (segment for layout in layouts for segment in layout.segments), key=lambda segment: segment.offset
    )
    starts = [0, *(segment.end for segment in segments)]
    ends = [*(segment.offset for segment in segments), file_size]
    return list(zip(starts, ends, strict=True))


def check_spans_hold(spans: Sequence[tuple[int, int]], size: int) -> None:
    """Raise `TriptychError` unless none of the (start, end) `spans` is reversed, and they have `size` bytes in all."""
    sizes = [end - start for start, end in spans]
    if min(sizes) < 0 or sum(sizes) != size:
        raise damaged("its parts do not add up to its size")


def scatter(data: bytes, spans: Iterable[tuple[int, int]], size: int) -> np.ndarray:
    """Return `size` bytes as `uint8`, with the start of `data` in the (start, end) `spans`, and zeros elsewhere."""
    file = np.zeros(size, np.uint8)
    source = np.frombuffer(data, np.uint8)
    copied = 0
    for start, end in spans:
        file[start:end] = source[copied : copied + end - start]
        copied += end - start
    return file
