"""Arrays of samples as bare, lossless JPEG XL codestreams, for storing inside other files."""

import numpy as np

from ...base.errors import TriptychError, damaged
from ...base.threads import thread_count
from .. import bmff
from .jpegxl_header import read_header

#: libjxl's efforts: its quickest, which takes a few milliseconds a megapixel, and its default.
QUICKEST_EFFORT, DEFAULT_EFFORT = 1, 7
SIGNATURE = b"\xff\x0a"
#: The boxes that hold a whole codestream and a part of one, and the bytes in each that come before it.
_CODESTREAM_BOXES = {b"jxlc": 0, b"jxlp": 4}
#: The header lies within this many bytes.
_HEADER_BYTES = 1 << 13


def bare_codestream(data: bytes) -> bytes:
    """Return the codestream in `data`, a file from libjxl. That puts boxes around some, only to state their level."""
    if data.startswith(SIGNATURE):
        return data
    parts = (box for box in bmff.boxes(data) if box.type in _CODESTREAM_BOXES)
    return b"".join(box.payload(data)[_CODESTREAM_BOXES[box.type] :] for box in parts)


def encode_unchecked(samples: np.ndarray, effort: int) -> bytes:
    """Return the codestream for `samples` (height, width, channels) at libjxl's `effort`, without decoding it again.

    The samples are `uint8` or `uint16`, and the channels are grey or RGB, and then any alpha.
    """
    import imagecodecs  # Most decodings do not need it.

    data = bytes(
        imagecodecs.jpegxl_encode(
            np.ascontiguousarray(samples),
            lossless=True,
            effort=effort,
            planar=False,
            usecontainer=False,
            numthreads=thread_count(),
        )
    )
    return bare_codestream(data)


def encode(samples: np.ndarray, effort: int = DEFAULT_EFFORT) -> bytes:
    """Return the codestream for `samples` as `encode_unchecked` does, having checked that it decodes to them."""
    data = encode_unchecked(samples, effort)
    if not np.array_equal(decode(data, samples.shape, samples.dtype), samples):
        raise TriptychError("the JPEG XL library did not store the samples exactly", "upgrade imagecodecs")
    return data


def decode(data: bytes, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Decode the codestream `data`, which must hold samples of this `shape`, (height, width, channels), and `dtype`.

    Its header is checked first, so that a codestream which claims a larger picture takes no memory.
    """
    import imagecodecs

    if not data.startswith(SIGNATURE):
        raise damaged("its JPEG XL data has no signature")
    header = read_header(data[:_HEADER_BYTES])
    has_our_size = (header.height, header.width, header.bits) == (*shape[:2], 8 * dtype.itemsize)
    is_plain = not (header.animated or header.floating or header.other_channels or header.premultiplied)
    if not (has_our_size and is_plain):
        raise damaged("its JPEG XL data is of another picture")
    try:
        samples = imagecodecs.jpegxl_decode(data, keeporientation=True, numthreads=thread_count())
    except (RuntimeError, ValueError) as error:
        raise damaged("its JPEG XL data cannot be decoded") from error
    samples = np.atleast_3d(samples)
    if (samples.shape, samples.dtype) != (shape, dtype):
        raise damaged("its JPEG XL data has other channels than its header says")
    return samples
