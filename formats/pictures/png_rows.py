"""Filtering and deflating a PNG's rows. libpng would do it on one thread, and take as long as decoding the picture."""

import zlib

import numpy as np

from ...base.threads import in_threads

_PAETH = 4
_STRIP_BYTES = 1 << 18
_ZLIB_HEADER, _LAST_BLOCK = b"\x78\x01", b"\x03\x00"
_ADLER_MODULUS = 65521


def _paeth(left: np.ndarray, above: np.ndarray, corner: np.ndarray) -> np.ndarray:
    """Whichever is nearest to `left + above - corner`. Choosing by wrapping products is quicker than `np.where`."""
    low, high = np.minimum(left, above), np.maximum(left, above)
    threshold = 3 * corner.astype(np.int16) - left - above
    guess = corner + (low - corner) * (threshold >= high)
    return guess + (high - guess) * (threshold <= low)


def _filtered(pixels: np.ndarray, top: int, bottom: int) -> np.ndarray:
    """These rows' bytes, each led by the number of its filter."""
    part, apart = pixels[max(top - 1, 0) : bottom], pixels[0, 0].nbytes
    rows = part.astype(part.dtype.newbyteorder(">")).view(np.uint8).reshape(len(part), -1)
    rows = np.pad(rows, ((int(top == 0), 0), (apart, 0)))
    residuals = rows[1:, apart:] - _paeth(rows[1:, :-apart], rows[:-1, apart:], rows[:-1, :-apart])
    return np.hstack([np.full((len(residuals), 1), _PAETH, np.uint8), residuals])


def _joined_adler(first: int, second: int, second_length: int) -> int:
    (first_high, first_low), (second_high, second_low) = divmod(first, 1 << 16), divmod(second, 1 << 16)
    low, high = first_low + second_low - 1, first_high + second_high + second_length * (first_low - 1)
    return ((high % _ADLER_MODULUS) << 16) | (low % _ADLER_MODULUS)


def deflated_rows(pixels: np.ndarray) -> list[bytes]:
    """Contiguous pixels (height, width, channels) -> the parts of one zlib stream."""
    height = max(_STRIP_BYTES // pixels[0].nbytes, 1)

    def deflate(top: int) -> tuple[bytes, int, int]:
        # On photographs, searching for more than runs takes much longer and gains next to nothing.
        rows, packer = _filtered(pixels, top, top + height), zlib.compressobj(1, wbits=-15, strategy=zlib.Z_RLE)
        return packer.compress(rows.data) + packer.flush(zlib.Z_SYNC_FLUSH), zlib.adler32(rows.data), rows.size

    parts, checksum = [], zlib.adler32(b"")
    for part, adler, length in in_threads(deflate, range(0, len(pixels), height), "writing"):
        parts.append(part)
        checksum = _joined_adler(checksum, adler, length)
    parts[0] = _ZLIB_HEADER + parts[0]
    parts[-1] += _LAST_BLOCK + checksum.to_bytes(4, "big")
    return parts
