"""The orientation in an EXIF block, read and changed without touching anything else."""

from .tiff import Directory, Tag, byte_order, read_directory, shorts, write_tiff

JPEG_PREFIX = b"Exif\0\0"


def bare(exif: bytes) -> bytes:
    """Some containers keep JPEG's prefix, and some writers add it where it does not belong."""
    return exif.removeprefix(JPEG_PREFIX)


def orientation_of(exif: bytes) -> int:
    orientation = read_directory(exif).integer(Tag.ORIENTATION, 1)
    return orientation if 1 <= orientation <= 8 else 1


def with_orientation(exif: bytes, orientation: int) -> bytes:
    """`exif` itself if it says so already; otherwise the smallest change that makes it."""
    if orientation_of(exif) == orientation:
        return exif
    main = read_directory(exif)
    if (old := main.fields.get(Tag.ORIENTATION)) and old.count == 1 and old.values.dtype.kind in "iu":
        value = orientation.to_bytes(len(old.data), "little" if byte_order(exif) == "<" else "big")
        return exif[: old.offset] + value + exif[old.offset + len(value) :]
    return write_tiff(Directory(main.fields | {Tag.ORIENTATION: shorts(orientation)}, main.children))
