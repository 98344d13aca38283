"""A frame's sizes and settings, and the state that a decoder carries from one frame to the next."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .....base.errors import check_range, damaged
from .....formats.fields import FieldReader, length_prefixed, varint
from .....formats.y4m import VideoFormat
from ..symbols import Shape, ceil_div

#: Sides as logarithms to base 2. Blocks run from a cell to a superblock, and mixtures go one size lower.
LOG_MIN_MIXTURE, LOG_CELL, LOG_SUPERBLOCK = 2, 3, 6
CELL = 1 << LOG_CELL
SUPERBLOCK = 1 << LOG_SUPERBLOCK
#: A grid mixture has up to this many kernels a side. The kernels of a free one lie on the same places.
GRID = 8
#: Quantiser steps, coefficients and experts have this many bits after the point.
STEP_BITS = 4
MIN_STEP, MAX_STEP = 1 << STEP_BITS, 2048 << STEP_BITS
MAX_SLICES = 16
MAX_FRAME_NUMBER = (1 << 40) - 1
#: The kernels hold a row or column, and twice that, in 32 bits.
MAX_SIDE = 1 << 24

#: A skipped or merged block takes a candidate's vector, and only the latter has mixtures. A moved block adds a
#: difference to that vector. A new block is predicted from its neighbours in the same frame.
SKIPPED, MERGED, MOVED, NEW = range(4)

#: What is recorded for each 8 by 8 luma samples. `kernels/src/smoe/stream/blocks.h` describes the fields.
CELL_TYPE = np.dtype(
    [
        ("vector", np.int16, 2),
        ("log_size", np.uint8),
        ("mode", np.uint8),
        ("choice", np.uint8),
        ("overlaps", np.uint8),
        ("painted", np.uint8, 3),
        ("is_free", np.uint8),
    ]
)
CONTEXT_COUNT = 808
#: A context at a key frame: a quick and a slow estimate of the probability of a 0, in 2 ** -15, and the bins seen.
_FRESH_CONTEXT = (1 << 14, 1 << 14, 0)


@dataclass(frozen=True)
class Layout:
    """The sizes at which a video's frames are coded."""

    #: The luma plane's size, rounded up to whole cells.
    height: int
    width: int
    planes: int
    #: 1 if the chroma planes have half that height and width, and otherwise 0.
    chroma_shift: int

    @classmethod
    def of(cls, video: VideoFormat) -> "Layout":
        """Return the layout in which frames of the format `video` are coded."""
        check_range("the longer side of a frame", max(video.height, video.width), 1, MAX_SIDE)
        height = ceil_div(video.height, CELL) * CELL
        width = ceil_div(video.width, CELL) * CELL
        return cls(height, width, len(video.shapes), int(video.subsampling == 2))

    def shift(self, plane: int) -> int:
        """Return by how many bits a luma position is shifted to give the position in `plane`."""
        return self.chroma_shift if plane else 0

    @property
    def shapes(self) -> list[Shape]:
        """The coded (height, width) of each plane."""
        return [(self.height >> self.shift(plane), self.width >> self.shift(plane)) for plane in range(self.planes)]

    @property
    def cell_shape(self) -> Shape:
        """The number of rows and of columns of cells."""
        return self.height >> LOG_CELL, self.width >> LOG_CELL

    @property
    def superblock_rows(self) -> int:
        """The number of rows of superblocks, of which the last may be partial."""
        return ceil_div(self.height, SUPERBLOCK)


@dataclass(frozen=True)
class FrameSettings:
    """What a frame says before its blocks."""

    #: The frame's place in the video, from 0.
    number: int
    is_key: bool
    #: The luma quantiser step, in sixteenths of a level.
    step: int
    #: For each slice, the row of superblocks before which it ends.
    slice_ends: tuple[int, ...]

    @property
    def steps(self) -> list[int]:
        """The quantiser step of each of three planes. Chroma's is a little finer than luma's."""
        chroma_step = self.step - (self.step >> 3)
        return [self.step, chroma_step, chroma_step]

    def slice_rows(self, layout: Layout) -> list[tuple[int, int]]:
        """Return the first luma row of each slice, and the row before which it ends."""
        return list(pairwise([0, *(min(end * SUPERBLOCK, layout.height) for end in self.slice_ends)]))


def frame_payload(settings: FrameSettings, streams: list[bytes]) -> bytes:
    """Serialise a frame's `settings` and the ANS `streams` of its slices, as the payload of its chunk.

    The settings are the frame's number, whether it is a key frame, its quantiser step and where its slices end.
    """
    parts = [varint(settings.number, settings.step)]
    for end, stream in zip(settings.slice_ends[:-1], streams, strict=False):
        parts += [varint(end), length_prefixed(stream)]
    return b"".join([*parts, varint(settings.slice_ends[-1]), streams[-1]])


def parse_frame(payload: bytes, is_key: bool, layout: Layout) -> tuple[FrameSettings, list[bytes]]:
    """Undo `frame_payload`: return a frame's settings, and the ANS stream of each of its slices.

    The settings are the frame's number, whether it is a key frame, its quantiser step and where its slices end.
    """
    reader = FieldReader(payload)
    number = reader.varint(MAX_FRAME_NUMBER)
    step = reader.varint(MAX_STEP, low=MIN_STEP)
    ends = [0]
    streams: list[bytes] = []
    while ends[-1] < layout.superblock_rows:
        if len(streams) == MAX_SLICES:
            raise damaged("a frame has too many slices")
        ends.append(reader.varint(layout.superblock_rows, low=ends[-1] + 1))
        streams.append(reader.rest() if ends[-1] == layout.superblock_rows else reader.length_prefixed())
    return FrameSettings(number, is_key, step, tuple(ends[1:])), streams


class FrameState:
    """A decoded frame, and all else that the next frame is predicted from."""

    def __init__(self, layout: Layout) -> None:
        """Allocate the state for frames of this `layout`. It is filled anew for each frame that it holds."""
        self.layout = layout
        #: The `uint8` samples of each plane, at the coded size.
        self.planes = [np.zeros(shape, np.uint8) for shape in layout.shapes]
        self.cells = np.zeros(layout.cell_shape, CELL_TYPE)
        #: (slices, CONTEXT_COUNT, 3): the contexts as each slice left them.
        self.contexts = np.zeros((0, CONTEXT_COUNT, len(_FRESH_CONTEXT)), np.uint16)

    def start_contexts(self, settings: FrameSettings, previous: "FrameState") -> None:
        """Set each slice's contexts: fresh ones for a key frame, or else those that it left in the `previous` frame.

        The settings are the frame's number, whether it is a key frame, its quantiser step and where its slices end.
        """
        slices = len(settings.slice_ends)
        if settings.is_key:
            self.contexts = np.tile(np.array(_FRESH_CONTEXT, np.uint16), (slices, CONTEXT_COUNT, 1))
        elif slices == len(previous.contexts):
            self.contexts = previous.contexts.copy()
        else:
            raise damaged("the number of slices changes between key frames")

    def cropped(self, shapes: list[Shape]) -> tuple[np.ndarray, ...]:
        """Return copies of the planes, cut to the video's own `shapes`."""
        return tuple(plane[:height, :width].copy() for plane, (height, width) in zip(self.planes, shapes, strict=True))
