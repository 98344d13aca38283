"""The warp, which resamples the guide so that it has one pixel for each site of the mosaic. It works in integers."""

from dataclasses import dataclass

import numpy as np

from .... import kernels
from ....formats.fields import FieldReader, varint
from ...common.blas_threads import in_threads
from ...common.tiling import split_evenly
from .chebyshev import ChebyshevField

#: Displacements are in units of `2 ** -SUBPIXEL_BITS` of a guide's pixel.
SUBPIXEL_BITS = 6
SUBPIXELS = 1 << SUBPIXEL_BITS
#: The number of ways to rotate and flip a picture.
ORIENTATION_COUNT = 8
#: The bits of an orientation. They are not EXIF's numbers.
_REVERSE_COLUMNS = 1
_REVERSE_ROWS = 2
_TRANSPOSE = 4
#: About so many pixels make one job for a thread.
_STRIP_PIXELS = 1 << 17


def reorient(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Return a rotated or flipped view of `pixels`, whose first two axes are rows and columns.

    `orientation` runs from 0 to 7. Its bit 2 transposes; then bit 1 reverses the rows, and bit 0 the columns.
    """
    if orientation & _TRANSPOSE:
        pixels = pixels.swapaxes(0, 1)
    row_step = -1 if orientation & _REVERSE_ROWS else 1
    column_step = -1 if orientation & _REVERSE_COLUMNS else 1
    return pixels[::row_step, ::column_step]


@dataclass(frozen=True)
class Warp:
    """Where in the guide each site of the mosaic lies.

    The site at (y, x) shows the reoriented guide at (y + down, x + across), or its nearest edge if that is outside.
    """

    #: How the guide is rotated and flipped first; see `reorient`.
    orientation: int
    #: The vertical and the horizontal displacement, in units of `1 / SUBPIXELS` of a pixel.
    down: ChebyshevField
    across: ChebyshevField

    @classmethod
    def translation(cls, orientation: int, down: int, across: int) -> "Warp":
        """Make a warp that reorients the guide, and then reads it `down` rows and `across` columns from each site.

        `orientation` is the rotation or flip, from 0 to 7, as `reorient` takes it. It is not EXIF's number.
        """
        fields = (ChebyshevField(0, np.array([pixels * SUBPIXELS])) for pixels in (down, across))
        return cls(orientation, *fields)

    @classmethod
    def read(cls, reader: FieldReader) -> "Warp":
        """Parse a warp from the start of the base's chunk."""
        orientation = reader.varint(ORIENTATION_COUNT - 1)
        down = ChebyshevField.read(reader)
        across = ChebyshevField.read(reader)
        return cls(orientation, down, across)

    def to_bytes(self) -> bytes:
        """Serialise the orientation and the two displacement fields, as `read` parses them."""
        return varint(self.orientation) + self.down.to_bytes() + self.across.to_bytes()

    def apply(self, guide: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """Resample `guide`, which is `uint8` RGB of any size, onto a mosaic of `shape` (rows, columns).

        Returns contiguous `uint8` RGB, which may share its memory with `guide`.
        """
        guide = reorient(np.ascontiguousarray(guide), self.orientation)
        fields = (self.down, self.across)
        is_whole_pixel_shift = all(field.degree == 0 and field.coefficients[0] % SUBPIXELS == 0 for field in fields)
        if is_whole_pixel_shift:
            down, across = (int(field.coefficients[0]) // SUBPIXELS for field in fields)
            return _translate(guide, shape, down, across)
        return _resample(guide, shape, self.down, self.across)


def _strips(rows: int, columns: int) -> list[slice]:
    """Cut the rows of a picture of this size into strips, each of which is one job for a thread."""
    return split_evenly(rows, max(1, _STRIP_PIXELS // columns))


def _translate(guide: np.ndarray, shape: tuple[int, int], down: int, across: int) -> np.ndarray:
    """Cut a picture of `shape` from the RGB `guide`, starting at row `down` and column `across`.

    The guide's edges repeat beyond it. This is what interpolation gives at whole pixels, but it is faster.
    """
    if (down, across) == (0, 0) and guide.shape[:2] == shape:
        return np.ascontiguousarray(guide)
    source_rows = np.arange(shape[0]) + down
    source_columns = np.arange(shape[1]) + across
    is_inside = (source_columns >= 0) & (source_columns < guide.shape[1])
    first_inside = int(is_inside.argmax())
    inside_count = int(is_inside.sum())
    first_source = source_columns[first_inside]
    result = np.empty((*shape, 3), np.uint8)

    def copy_strip(rows: slice) -> None:
        """Fill these rows of the result: the columns inside the guide as one block, and the rest from its edges."""
        source = guide[source_rows[rows].clip(0, len(guide) - 1)]
        result[rows, first_inside : first_inside + inside_count] = source[:, first_source : first_source + inside_count]
        result[rows, ~is_inside] = source.take(source_columns[~is_inside], 1, mode="clip")

    in_threads(copy_strip, _strips(shape[0], max(shape[1], guide.shape[1])))
    return result


def _resample_in_c(
    guide: np.ndarray, shape: tuple[int, int], down: ChebyshevField, across: ChebyshevField
) -> np.ndarray:
    """Sample the `uint8` RGB `guide` bilinearly at each site of a mosaic of `shape`, and return RGB of that shape.

    `down` and `across` give the displacement from each site to its position in the guide, in subpixels.
    This is the compiled version of `_resample`.
    """
    kernels.require(guide.ndim == 3 and guide.shape[2] == 3 and guide.size, "the guide is RGB, and is not empty")
    kernels.require(guide.strides[2] == 1, "a pixel's three bytes are adjacent")
    library = kernels.compiled()
    job = library.struct(
        "WarpJob",
        guide=library.pointer(guide),
        guide_rows=guide.shape[0],
        guide_columns=guide.shape[1],
        row_stride=guide.strides[0],
        column_stride=guide.strides[1],
        down=down.separate(shape).to_struct(),
        across=across.separate(shape).to_struct(),
        columns=shape[1],
    )
    warped = np.empty((*shape, 3), np.uint8)
    in_threads(lambda rows: library.warp_rows(job, rows.start, rows.stop, warped), _strips(*shape))
    return warped


@kernels.reference_for(_resample_in_c)
def _resample(guide: np.ndarray, shape: tuple[int, int], down: ChebyshevField, across: ChebyshevField) -> np.ndarray:
    """Sample the `uint8` RGB `guide` bilinearly at each site of a mosaic of `shape`, and return RGB of that shape.

    `down` and `across` give the displacement from each site to its position in the guide, in subpixels.
    """
    height, width = guide.shape[:2]
    # The added row and column are read at the guide's far edges, but get no weight.
    planes = np.pad(guide.transpose(2, 0, 1), ((0, 0), (0, 1), (0, 1))).reshape(3, -1)
    stride = width + 1
    vertical = down.separate(shape)
    horizontal = across.separate(shape)
    warped = np.empty((*shape, 3), np.uint8)

    def interpolate_strip(rows: slice) -> None:
        """Fill these rows of the warped guide by bilinear interpolation."""
        site_rows = np.arange(rows.start, rows.stop)[:, None]
        y = (vertical.evaluate(rows) + site_rows * SUBPIXELS).clip(0, (height - 1) * SUBPIXELS)
        x = (horizontal.evaluate(rows) + np.arange(shape[1]) * SUBPIXELS).clip(0, (width - 1) * SUBPIXELS)
        top_left = (y >> SUBPIXEL_BITS) * stride + (x >> SUBPIXEL_BITS)
        right_weight = (x & (SUBPIXELS - 1)).astype(np.int32)
        bottom_weight = (y & (SUBPIXELS - 1)).astype(np.int32)
        for channel, plane in enumerate(planes):
            top, bottom = (
                plane.take(left) * (SUBPIXELS - right_weight) + plane[1:].take(left) * right_weight
                for left in (top_left, top_left + stride)
            )
            mixed = top * (SUBPIXELS - bottom_weight) + bottom * bottom_weight
            warped[rows, :, channel] = (mixed + SUBPIXELS**2 // 2) >> (2 * SUBPIXEL_BITS)

    in_threads(interpolate_strip, _strips(*shape))
    return warped
