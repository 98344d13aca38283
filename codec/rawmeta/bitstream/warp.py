"""Laying the guide over the mosaic, in integers."""

from dataclasses import dataclass

import numpy as np

from .... import kernels
from ....formats.fields import FieldReader, number
from ...common.blas_threads import in_threads
from ...common.tiling import spans
from .chebyshev import Field, SeparatedField

#: Displacements are in units of `2 ** -SUBPIXEL_BITS` of a guide pixel.
SUBPIXEL_BITS = 6
SUBPIXELS = 1 << SUBPIXEL_BITS
TURNS = 8
_STRIP_PIXELS = 1 << 17


def turn(pixels: np.ndarray, way: int) -> np.ndarray:
    """Bit 2 of `way` transposes; then bit 1 reverses the rows, and bit 0 the columns."""
    pixels = pixels.swapaxes(0, 1) if way & 4 else pixels
    return pixels[:: -1 if way & 2 else 1, :: -1 if way & 1 else 1]


@dataclass(frozen=True)
class Warp:
    """The site at (y, x) shows the turned guide at (y + down, x + across); outside it, the nearest edge."""

    way: int
    down: Field
    across: Field

    @classmethod
    def shift(cls, way: int, down: int, across: int) -> "Warp":
        return cls(way, *(Field(0, np.array([pixels * SUBPIXELS])) for pixels in (down, across)))

    @classmethod
    def read(cls, reader: FieldReader) -> "Warp":
        return cls(reader.number(TURNS - 1), Field.read(reader), Field.read(reader))

    def to_bytes(self) -> bytes:
        return number(self.way) + self.down.to_bytes() + self.across.to_bytes()

    def apply(self, guide: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """`uint8` RGB of any size -> contiguous `uint8` RGB of `shape`, which may be the same array."""
        guide, fields = turn(np.ascontiguousarray(guide), self.way), (self.down, self.across)
        if not any(field.degree or field.coefficients[0] % SUBPIXELS for field in fields):
            return _shifted(guide, shape, [int(field.coefficients[0]) // SUBPIXELS for field in fields])
        warped, (down, across) = np.empty((*shape, 3), np.uint8), (field.on(shape) for field in fields)
        strips = spans(shape[0], max(1, _STRIP_PIXELS // shape[1]))
        if library := kernels.active():
            job = library.struct(
                "WarpJob",
                guide=library.pointer(guide),
                guide_rows=guide.shape[0],
                guide_columns=guide.shape[1],
                row_stride=guide.strides[0],
                column_stride=guide.strides[1],
                down=down.struct(library),
                across=across.struct(library),
                columns=shape[1],
            )
            in_threads(lambda rows: library.warp_rows(job, rows.start, rows.stop, warped), strips)
        else:
            planes = np.pad(guide.transpose(2, 0, 1), ((0, 0), (0, 1), (0, 1)))
            in_threads(lambda rows: _interpolate(planes, down, across, rows, warped), strips)
        return warped


def _shifted(guide: np.ndarray, shape: tuple[int, int], shifts: list[int]) -> np.ndarray:
    """What interpolation gives at whole pixels."""
    if shifts == [0, 0] and guide.shape[:2] == shape:
        return np.ascontiguousarray(guide)
    rows, columns = (np.arange(side) + shift for side, shift in zip(shape, shifts, strict=True))
    shifted, inside = np.empty((*shape, 3), np.uint8), (columns >= 0) & (columns < guide.shape[1])
    first, count = int(inside.argmax()), int(inside.sum())

    def strip(span: slice) -> None:
        source = guide[rows[span].clip(0, len(guide) - 1)]
        shifted[span, first : first + count] = source[:, columns[first] : columns[first] + count]
        shifted[span, ~inside] = source.take(columns[~inside], 1, mode="clip")

    in_threads(strip, spans(shape[0], max(1, _STRIP_PIXELS // max(shape[1], guide.shape[1]))))
    return shifted


def _interpolate(
    planes: np.ndarray, down: SeparatedField, across: SeparatedField, rows: slice, warped: np.ndarray
) -> None:
    """Fill some rows, bilinearly. `planes` is (3, height + 1, width + 1): the last row and column get no weight."""
    height, width = planes.shape[1] - 1, planes.shape[2] - 1
    own_y, own_x = np.arange(rows.start, rows.stop)[:, None], np.arange(warped.shape[1])
    y = (down.at(rows) + own_y * SUBPIXELS).clip(0, (height - 1) * SUBPIXELS)
    x = (across.at(rows) + own_x * SUBPIXELS).clip(0, (width - 1) * SUBPIXELS)
    above = (y >> SUBPIXEL_BITS) * (width + 1) + (x >> SUBPIXEL_BITS)
    right, lower = (x & (SUBPIXELS - 1)).astype(np.int32), (y & (SUBPIXELS - 1)).astype(np.int32)
    for channel, plane in enumerate(planes.reshape(3, -1)):
        top, bottom = (
            plane.take(left) * (SUBPIXELS - right) + plane[1:].take(left) * right for left in (above, above + width + 1)
        )
        mixed = top * (SUBPIXELS - lower) + bottom * lower
        warped[rows, :, channel] = (mixed + SUBPIXELS**2 // 2) >> (2 * SUBPIXEL_BITS)
