"""Filtering and deflating a PNG's rows. libpng would do it on one thread, and take as long as decoding the picture."""

import zlib

import numpy as np

from ...base.threads import in_threads

#: PNG's number for the Paeth filter.
_PAETH = 4
_STRIP_BYTES = 1 << 18
_ZLIB_HEADER = b"\x78\x01"
#: An empty deflate block that is marked as the last.
_FINAL_BLOCK = b"\x03\x00"
_ADLER_MODULUS = 65521


def _paeth(left: np.ndarray, above: np.ndarray, corner: np.ndarray) -> np.ndarray:
    """Predict bytes as PNG's Paeth filter does: by whichever neighbour is nearest to `left + above - corner`.

    The arguments are `uint8` arrays of one shape. Choosing by products that wrap round is quicker than `np.where`.
    """
    low, high = np.minimum(left, above), np.maximum(left, above)
    threshold = 3 * corner.astype(np.int16) - left - above
    prediction = corner + (low - corner) * (threshold >= high)
    return prediction + (high - prediction) * (threshold <= low)


def _filter_rows(pixels: np.ndarray, top: int, bottom: int) -> np.ndarray:
    """Apply PNG's Paeth filter to the rows from `top` up to `bottom` of `pixels` (height, width, channels).

    The result has one row of bytes for each, led by the filter's number.
    """
    pixel_bytes = pixels[0, 0].nbytes
    with_row_above = pixels[max(top - 1, 0) : bottom]
    rows = with_row_above.astype(pixels.dtype.newbyteorder(">")).view(np.uint8).reshape(len(with_row_above), -1)
    # Neighbours outside the picture are zero.
    rows = np.pad(rows, ((1 if top == 0 else 0, 0), (pixel_bytes, 0)))
    prediction = _paeth(rows[1:, :-pixel_bytes], rows[:-1, pixel_bytes:], rows[:-1, :-pixel_bytes])
    residuals = rows[1:, pixel_bytes:] - prediction
    return np.hstack([np.full((len(residuals), 1), _PAETH, np.uint8), residuals])


def _combine_adler32(first: int, second: int, second_length: int) -> int:
    """Return the Adler-32 checksum of two runs of bytes joined.

    `first` and `second` are the runs' own checksums, and `second_length` is the number of bytes in the second run.
    """
    first_high, first_low = divmod(first, 1 << 16)
    second_high, second_low = divmod(second, 1 << 16)
    low = first_low + second_low - 1
    high = first_high + second_high + second_length * (first_low - 1)
    return ((high % _ADLER_MODULUS) << 16) | (low % _ADLER_MODULUS)


def deflate_rows(pixels: np.ndarray) -> list[bytes]:
    """Filter and compress contiguous `pixels` (height, width, channels) for a PNG, in strips on several threads.

    The parts that it returns together make one zlib stream.
    """
    strip_rows = max(_STRIP_BYTES // pixels[0].nbytes, 1)

    def deflate_strip(top: int) -> tuple[bytes, int, int]:
        """Return the deflate blocks of the strip from row `top`, and the Adler-32 and length of what they hold."""
        rows = _filter_rows(pixels, top, top + strip_rows)
        # On photographs, searching for more than runs takes much longer and gains next to nothing.
        compressor = zlib.compressobj(1, wbits=-15, strategy=zlib.Z_RLE)
        blocks = compressor.compress(rows.data) + compressor.flush(zlib.Z_SYNC_FLUSH)
        return blocks, zlib.adler32(rows.data), rows.size

    parts = []
    checksum = zlib.adler32(b"")
    for part, adler, length in in_threads(deflate_strip, range(0, len(pixels), strip_rows), "writing"):
        parts.append(part)
        checksum = _combine_adler32(checksum, adler, length)
    parts[0] = _ZLIB_HEADER + parts[0]
    parts[-1] += _FINAL_BLOCK + checksum.to_bytes(4, "big")
    return parts
