"""Rebuilding a JPEG's tables and scans from JPEG XL's exact transcoding of them."""

from ....base.errors import damaged
from ....base.limits import check_pixels
from ....base.threads import thread_count
from ....formats import bmff
from ....formats.jpeg_markers import START_OF_IMAGE

#: A JPEG spends at least a bit on each block of 8 x 8 pixels.
_MAX_PIXELS_PER_BYTE = 8 * 64
#: The header of a codestream lies within this many bytes of each of its boxes.
_HEADER_BYTES = 1 << 10
#: A box with a part of the codestream starts with that part's index.
_PART_INDEX_BYTES = 4
#: Below this size, starting threads costs more than they save.
_MIN_THREADED_BYTES = 1 << 20


def jpeg_xl_threads(size: int) -> int:
    """Return how many threads libjxl should use for a JPEG of `size` bytes."""
    return thread_count() if size >= _MIN_THREADED_BYTES else 1


def check_jpeg_size(width: int, height: int, size: int, max_pixels: int) -> None:
    """Raise `TriptychError` if `width` x `height` pixels exceed what a JPEG of `size` bytes holds, or `max_pixels`."""
    check_pixels(width, height, max_pixels)
    if width * height > _MAX_PIXELS_PER_BYTE * size:
        raise damaged("a JPEG claims more pixels than it can hold")


def _check_picture_size(payload: bytes, size: int, max_pixels: int) -> None:
    """Refuse the JPEG XL file `payload` if it claims more pixels than a JPEG of `size` bytes holds, or `max_pixels`."""
    from ....formats.pictures.jpegxl_header import read_header

    pieces = []
    for box in bmff.boxes(payload):
        if box.type in (b"jxlc", b"jxlp"):
            start = box.payload_start + (_PART_INDEX_BYTES if box.type == b"jxlp" else 0)
            pieces.append(payload[start : min(box.end, start + _HEADER_BYTES)])
    header = read_header(b"".join(pieces))
    check_jpeg_size(header.width, header.height, size, max_pixels)


def rebuild_jpeg(payload: bytes, size: int, max_pixels: int) -> bytes:
    """Return the `size` bytes that follow the start marker of the JPEG that the JPEG XL file `payload` stands for.

    A picture of more than `max_pixels` pixels is refused.
    """
    import imagecodecs

    _check_picture_size(payload, size, max_pixels)
    try:
        jpeg = imagecodecs.jpegxl_decode_jpeg(payload, numthreads=jpeg_xl_threads(size))
    except (RuntimeError, ValueError) as error:
        raise damaged("a JPEG cannot be rebuilt") from error
    return bytes(memoryview(jpeg)[len(START_OF_IMAGE) :])
