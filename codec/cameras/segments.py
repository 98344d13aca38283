"""Where a picture's samples lie in a camera's file: a sensor stream, and the strips or tiles that it is made of."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .coding import CameraCoding, Choices, Planes, SegmentContent, Shape

MAX_SEGMENTS = 1 << 16
MAX_SLICES = 64
#: Tiles may reach past a picture's edges, but hold at most `_MAX_GROWTH` times its samples, plus `_MAX_SPARE_SAMPLES`.
_MAX_GROWTH = 2
_MAX_SPARE_SAMPLES = 1 << 22


@dataclass(frozen=True)
class Segment:
    """One strip or tile: a range of the file's bytes that codes a rectangle of the picture on its own.

    Columns count samples, so a pixel of three colours takes three columns.
    """

    #: The range in the file, in bytes.
    offset: int
    length: int
    coding: CameraCoding
    #: The rectangle in the picture.
    top: int
    left: int
    rows: int
    columns: int
    #: Canon stores `slices` vertical slices of `slice_columns` each, then the remaining columns, each top to bottom.
    slices: int = 0
    slice_columns: int = 0
    #: Sony stores the four samples of one 2 x 2 cell after another.
    by_cell: bool = False

    @property
    def end(self) -> int:
        """The offset in the file just after the segment's last byte."""
        return self.offset + self.length

    @property
    def shape(self) -> Shape:
        """The rows and columns of the segment's rectangle."""
        return self.rows, self.columns

    @property
    def window(self) -> tuple[slice, slice]:
        """The index that selects the segment's rectangle from a picture of (rows, columns)."""
        return np.s_[self.top : self.top + self.rows, self.left : self.left + self.columns]

    @property
    def is_reordered(self) -> bool:
        """Whether the file has the samples in another order than row by row."""
        return self.slices > 0 or self.by_cell

    @property
    def is_valid(self) -> bool:
        """Whether the segment's fields agree with each other, and its coding accepts its shape and length."""
        if min(self.length, self.rows, self.columns) < 1:
            return False
        if self.by_cell and (self.rows % 2 or self.columns % 2 or self.slices):
            return False
        slices_fit = self.slices <= MAX_SLICES and self.slices * self.slice_columns <= self.columns
        return slices_fit and self.coding.fits(self.shape, self.length)

    def _views_in_file_order(self, samples: np.ndarray) -> list[np.ndarray]:
        """Return views of the segment's `samples` (rows, columns) that, flattened and joined, have the file's order."""
        if self.by_cell:
            return [samples.reshape(-1, 2, self.columns // 2, 2).swapaxes(1, 2)]
        return np.split(samples, self.slice_columns * np.arange(1, self.slices + 1), 1)

    def read(self, file: bytes) -> SegmentContent:
        """Decode this segment from the camera's whole `file`. The planes have the file's order; see `to_rectangle`."""
        return self.coding.read(file[self.offset : self.end], self.shape)

    def to_rectangle(self, planes: Planes) -> np.ndarray:
        """Return the segment's rectangle of the picture, given `planes`: one plane of its samples in file order."""
        (plane,) = planes
        if not self.is_reordered:
            return plane
        rectangle = np.empty_like(plane)
        start = 0
        for view in self._views_in_file_order(rectangle):
            view[...] = plane.ravel()[start : start + view.size].reshape(view.shape)
            start += view.size
        return rectangle

    def to_planes(self, picture: np.ndarray) -> Planes:
        """Cut this segment's samples from the whole `picture` (rows, columns), as one plane in the file's order.

        Samples beyond the picture's edges are zero.
        """
        samples = picture[self.window]
        if samples.shape != self.shape:
            samples = np.pad(samples, ((0, self.rows - len(samples)), (0, self.columns - samples.shape[1])))
        if self.is_reordered:
            views = self._views_in_file_order(samples)
            samples = np.concatenate([view.ravel() for view in views]).reshape(self.shape)
        return (samples,)

    def write(self, picture: np.ndarray, choices: Choices) -> np.ndarray:
        """Encode this segment's part of the whole `picture` (rows, columns) with the camera's `choices`.

        Return the bytes as `uint8`. Any past the segment's length are dropped, but there may be fewer.
        """
        data = self.coding.write(self.to_planes(picture), choices)
        return np.frombuffer(data, np.uint8)[: self.length]


@dataclass(frozen=True)
class SensorStream:
    """One picture in a camera's file: the sensor's, or a smaller one such as an uncompressed thumbnail."""

    #: In pixels.
    height: int
    width: int
    #: Samples for each pixel: 1 for a mosaic.
    channels: int
    #: A segment's length is as much as may be read. Packing shortens it to what the samples take.
    segments: tuple[Segment, ...]

    @property
    def transcodes(self) -> bool:
        """Whether the segments' coding compresses their content itself, in place of the residual layer."""
        return any(segment.coding.transcodes for segment in self.segments)

    @classmethod
    def of_segment(cls, segment: Segment) -> "SensorStream":
        """Return the stream of a mosaic that is stored in this one `segment`."""
        return cls(segment.rows, segment.columns, 1, (segment,))


def segments_match_size(segments: Sequence[Segment], sample_count: int) -> bool:
    """Return whether `segments` hold at least a picture's `sample_count` samples, and not far more."""
    total = sum(segment.rows * segment.columns for segment in segments)
    return sample_count <= total <= _MAX_GROWTH * sample_count + _MAX_SPARE_SAMPLES
