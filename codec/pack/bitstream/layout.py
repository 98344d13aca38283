"""How a picture's samples lie in the camera's file: its segments, and a patch for any byte that we write otherwise."""

from dataclasses import dataclass

import numpy as np

from ....base.errors import damaged
from ....base.threads import in_threads
from ....formats.fields import FieldReader, byte_planes, from_byte_planes, number
from ...cameras.arw2 import Arw2
from ...cameras.crw import Crw
from ...cameras.lossless_jpeg import LosslessJpeg
from ...cameras.plain import Plain
from ...cameras.row_differences import RowDifferences

Coding = Plain | LosslessJpeg | RowDifferences | Crw | Arw2
#: A segment names its coding by its place here.
_CODINGS: tuple[type[Coding], ...] = (Plain, LosslessJpeg, RowDifferences, Crw, Arw2)
MAX_SEGMENTS = 1 << 16
MAX_SLICES = 64
#: With the tiles that reach past its edges, a picture has at most this many times its samples, and this many more.
_MAX_GROWTH, _MAX_SPARE = 2, 1 << 22
_MAX_SIDE = (1 << 32) - 1
_PLACE = np.dtype("<u8")


@dataclass(frozen=True)
class Segment:
    """A strip or a tile. Columns count samples, so a pixel of three colours takes three."""

    offset: int
    length: int
    coding: Coding
    top: int
    left: int
    rows: int
    columns: int
    #: Canon stores this many narrow slices, and then the remaining columns, each from top to bottom.
    slices: int = 0
    slice_columns: int = 0
    #: Sony stores one 2 x 2 cell after another.
    by_cell: bool = False

    @classmethod
    def parse(cls, reader: FieldReader, start: int, file_size: int) -> "Segment":
        offset = start + reader.number(file_size - start)
        length, coding = reader.number(file_size - offset, 1), _CODINGS[reader.number(len(_CODINGS) - 1)].parse(reader)
        top, left, rows, columns = (reader.number(_MAX_SIDE, least) for least in (0, 0, 1, 1))
        order = reader.number(MAX_SLICES), reader.number(_MAX_SIDE), bool(reader.number(1))
        return cls(offset, length, coding, top, left, rows, columns, *order)

    def to_bytes(self, start: int) -> bytes:
        """`start` is where the segment before it ends."""
        head = number(self.offset - start, self.length, _CODINGS.index(type(self.coding))) + self.coding.to_bytes()
        return head + number(self.top, self.left, *self.shape, self.slices, self.slice_columns, self.by_cell)

    @property
    def end(self) -> int:
        return self.offset + self.length

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def window(self) -> tuple[slice, slice]:
        return np.s_[self.top : self.top + self.rows, self.left : self.left + self.columns]

    @property
    def is_sound(self) -> bool:
        whole_cells = not self.by_cell or not (self.rows % 2 or self.columns % 2 or self.slices)
        sliced = self.slices <= MAX_SLICES and self.slices * self.slice_columns <= self.columns
        return (
            min(self.length, *self.shape) > 0 and whole_cells and sliced and self.coding.fits(self.shape, self.length)
        )

    def _as_stored(self, samples: np.ndarray) -> list[np.ndarray]:
        """Views, whose samples follow each other in the file."""
        if self.by_cell:
            return [samples.reshape(-1, 2, self.columns // 2, 2).swapaxes(1, 2)]
        return np.split(samples, self.slice_columns * np.arange(1, self.slices + 1), 1)

    def read(self, file: bytes) -> np.ndarray:
        stored = self.coding.read(file[self.offset : self.end], self.shape)
        if not (self.slices or self.by_cell):
            return stored
        samples, start = np.empty_like(stored), 0
        for part in self._as_stored(samples):
            part[...] = stored.ravel()[start : start + part.size].reshape(part.shape)
            start += part.size
        return samples

    def write(self, picture: np.ndarray) -> bytes:
        """What lies past the edges of `picture` is zero. The result may have another length than the segment."""
        samples = picture[self.window]
        if samples.shape != self.shape:
            samples = np.pad(samples, ((0, self.rows - len(samples)), (0, self.columns - samples.shape[1])))
        if self.slices or self.by_cell:
            samples = np.concatenate([part.ravel() for part in self._as_stored(samples)]).reshape(self.shape)
        return self.coding.write(samples)


def is_in_proportion(segments: tuple[Segment, ...], samples: int) -> bool:
    return samples <= sum(each.rows * each.columns for each in segments) <= _MAX_GROWTH * samples + _MAX_SPARE


@dataclass(frozen=True)
class Patch:
    """Bytes to put in place of those that were written. Places count from the start of the file."""

    places: np.ndarray
    values: np.ndarray

    @classmethod
    def parse(cls, reader: FieldReader, file_size: int) -> "Patch":
        count = reader.number(file_size)
        places = from_byte_planes(reader.take(count * _PLACE.itemsize), _PLACE).cumsum()
        if places.max(initial=0) >= file_size:
            raise damaged("its patch lies outside the file")
        return cls(places, np.frombuffer(reader.take(count), np.uint8))

    def to_bytes(self) -> bytes:
        gaps = np.diff(self.places.astype(np.int64), prepend=0).astype(_PLACE)
        return number(len(gaps)) + byte_planes(gaps) + self.values.tobytes()


@dataclass(frozen=True)
class Layout:
    #: In the order of the file. None overlaps another.
    segments: tuple[Segment, ...]
    patch: Patch

    @classmethod
    def parse(cls, data: bytes, file_size: int, shape: tuple[int, int]) -> "Layout":
        """`shape` is the picture's rows and columns."""
        reader, segments = FieldReader(data), list[Segment]()
        for _ in range(reader.number(MAX_SEGMENTS, 1)):
            segments.append(Segment.parse(reader, segments[-1].end if segments else 0, file_size))
        layout = cls(tuple(segments), Patch.parse(reader, file_size))
        reader.finish()
        arw2 = [each for each in segments if isinstance(each.coding, Arw2)]
        sound = all(each.is_sound for each in segments) and is_in_proportion(layout.segments, shape[0] * shape[1])
        if not sound or (arw2 and (len(segments), arw2[0].shape) != (1, shape)):
            raise damaged("its strips or tiles make no sense")
        return layout

    def to_bytes(self) -> bytes:
        starts = [0, *(each.end for each in self.segments[:-1])]
        parts = map(Segment.to_bytes, self.segments, starts)
        return b"".join([number(len(self.segments)), *parts, self.patch.to_bytes()])

    def write(self, picture: np.ndarray, file: np.ndarray) -> None:
        """Into `file`, which has zeros where the segments lie. What is written past a segment's length is dropped."""

        def write(segment: Segment) -> None:
            data = np.frombuffer(segment.write(picture), np.uint8)[: segment.length]
            file[segment.offset : segment.offset + len(data)] = data

        in_threads(write, self.segments)
        file[self.patch.places] = self.patch.values
