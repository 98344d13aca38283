"""Limits on what a file may claim. They are checked before memory is taken."""

from .errors import TriptychError

#: The default of `--max-pixels`.
MAX_PIXELS = 250_000_000
MAX_METADATA_BYTES = 32 << 20
#: The most chunks in one segment of a container.
MAX_CHUNKS = 1 << 16
#: Pictures are padded to whole blocks, so a very thin one costs far more than its pixels say. A side counts as this.
_MIN_PADDED_SIDE = 64
#: This many padded pixels are allowed however low the limit is.
_PADDED_ALLOWANCE = 1 << 22
#: A file in a pack may have this many bytes for each pixel of the limit, and the allowance on top.
_FILE_BYTES_PER_PIXEL = 8
_FILE_ALLOWANCE = 1 << 20
_RAISE_THE_LIMIT = "raise --max-pixels if you trust the file"


def check_pixels(width: int, height: int, max_pixels: int) -> None:
    """Raise `TriptychError` if a picture of this size is empty, or would cost more memory than `max_pixels` allows."""
    if min(width, height) < 1:
        raise TriptychError(f"the picture is empty ({width} x {height} pixels)", "check the file")
    padded = max(width, _MIN_PADDED_SIDE) * max(height, _MIN_PADDED_SIDE)
    if width * height > max_pixels or padded > max(max_pixels, _PADDED_ALLOWANCE):
        raise TriptychError(f"{width} x {height} pixels is over the limit of {max_pixels:,}", _RAISE_THE_LIMIT)


def check_file_bytes(size: int, max_pixels: int) -> None:
    """Raise `TriptychError` if a file of `size` bytes is larger than a picture of `max_pixels` could need.

    This limits the files in a pack, which need not hold any picture whose size we can read.
    """
    limit = _FILE_BYTES_PER_PIXEL * max_pixels + _FILE_ALLOWANCE
    if size > limit:
        raise TriptychError(f"{size:,} bytes is over the limit of {limit:,}", _RAISE_THE_LIMIT)


def check_metadata(size: int) -> None:
    """Raise `TriptychError` if `size` bytes of metadata are over the limit."""
    if size > MAX_METADATA_BYTES:
        raise TriptychError(f"its metadata is over the limit of {MAX_METADATA_BYTES >> 20} MiB", "remove some first")
