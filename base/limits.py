"""Limits on what a file may claim. They are checked before memory is taken."""

from .errors import TriptychError

MAX_PIXELS = 250_000_000
MAX_METADATA_BYTES = 32 << 20
MAX_CHUNKS = 1 << 16
#: Pictures are padded to whole blocks, so a very thin one costs far more than its pixels say.
_THIN_SIDE, _THIN_ALLOWANCE = 64, 1 << 22
_FILE_BYTES_A_PIXEL, _FILE_ALLOWANCE = 8, 1 << 20


def check_pixels(width: int, height: int, max_pixels: int) -> None:
    if min(width, height) < 1:
        raise TriptychError(f"the picture is empty ({width} x {height} pixels)", "check the file")
    padded = max(width, _THIN_SIDE) * max(height, _THIN_SIDE)
    if width * height > max_pixels or padded > max(max_pixels, _THIN_ALLOWANCE):
        raise TriptychError(
            f"{width} x {height} pixels is over the limit of {max_pixels:,}", "raise --max-pixels if you trust the file"
        )


def check_file_bytes(size: int, max_pixels: int) -> None:
    """For the files in a pack, which need not hold any picture that we know."""
    if size > (limit := _FILE_BYTES_A_PIXEL * max_pixels + _FILE_ALLOWANCE):
        raise TriptychError(
            f"{size:,} bytes is over the limit of {limit:,}", "raise --max-pixels if you trust the file"
        )


def check_metadata(size: int) -> None:
    if size > MAX_METADATA_BYTES:
        raise TriptychError(f"its metadata is over the limit of {MAX_METADATA_BYTES >> 20} MiB", "remove some first")
