"""Laying the guide over the mosaic, in integers."""

from dataclasses import dataclass

import numpy as np

from ....formats.fields import FieldReader, number
from ...common.threads import in_threads
from ...common.tiling import spans
from .chebyshev import Field

#: Displacements are in units of `2 ** -SUBPIXEL_BITS` of a guide pixel.
SUBPIXEL_BITS = 6
SUBPIXELS = 1 << SUBPIXEL_BITS
TURNS = 8
_STRIP_PIXELS = 1 << 16
# Red, green and blue ride in one 64-bit word, with room for the interpolation weights.
_LANE_BITS = 21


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
        """`uint8` RGB of any size -> `uint8` RGB of `shape`."""
        guide = turn(guide, self.way)
        fields = (self.down, self.across)
        if any(field.degree or field.coefficients[0] % SUBPIXELS for field in fields):
            return self._interpolate(guide, shape)
        for axis, field in enumerate(fields):
            guide = guide.take(np.arange(shape[axis]) + field.coefficients[0] // SUBPIXELS, axis, mode="clip")
        return guide

    def _interpolate(self, guide: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        height, width = guide.shape[:2]
        packed = np.zeros((height + 1, width + 1), np.int64)
        for channel in range(3):
            packed <<= _LANE_BITS
            packed[:height, :width] |= guide[..., channel]
        lanes = packed.ravel()
        half = sum(SUBPIXELS**2 // 2 << _LANE_BITS * lane for lane in range(3))
        warped = np.empty((*shape, 3), np.uint8)
        columns = np.arange(shape[1], dtype=np.int32)

        def strip(span: slice) -> None:
            rows = np.arange(span.start, span.stop, dtype=np.int32)
            y = (self.down.evaluate(rows, columns, shape) + rows[:, None] * SUBPIXELS).clip(0, (height - 1) * SUBPIXELS)
            x = (self.across.evaluate(rows, columns, shape) + columns * SUBPIXELS).clip(0, (width - 1) * SUBPIXELS)
            corner = (y >> SUBPIXEL_BITS).astype(np.intp) * (width + 1) + (x >> SUBPIXEL_BITS)
            right, lower = x & (SUBPIXELS - 1), y & (SUBPIXELS - 1)
            top, bottom = (
                lanes.take(start) * (SUBPIXELS - right) + lanes.take(start + 1) * right
                for start in (corner, corner + width + 1)
            )
            mixed = top * (SUBPIXELS - lower) + bottom * lower + half
            for channel in range(3):
                warped[span, :, channel] = mixed >> (2 * SUBPIXEL_BITS + _LANE_BITS * (2 - channel)) & 255

        in_threads(strip, spans(shape[0], max(1, _STRIP_PIXELS // shape[1])))
        return warped
