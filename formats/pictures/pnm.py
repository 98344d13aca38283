"""PBM, PGM and PPM, in binary or as text. Pillow would cut a 16-bit PPM to 8 bits."""

import re
from dataclasses import dataclass

import numpy as np

from ...base.errors import TriptychError, damaged
from ...base.limits import check_pixels
from ..picture import Metadata, Picture, to_full_range
from .colour_space import is_srgb
from .common import refuse_if_lost
from .reader_warnings import warn_left_out
from .texts import Texts, comment_chunks

SIGNATURE = re.compile(rb"P[1-6][\s#]")
#: The digit after the `P`.
_TEXT_PBM, _TEXT_PGM, _TEXT_PPM, _BINARY_PBM, _BINARY_PGM, _BINARY_PPM = range(1, 7)
#: A number of the header, with the white space and comments before it.
_NUMBER = re.compile(rb"(?:\s|#[^\r\n]*+)++(\d{1,10})")
_COMMENT = re.compile(rb"#[^\r\n]*")
_MAX_COMMENTS = 1024


@dataclass(frozen=True)
class _Header:
    """What the header of a PNM file says."""

    #: The digit after the `P`.
    variant: int
    width: int
    height: int
    #: The highest value of a sample.
    peak: int
    #: The offset after its last number.
    end: int

    @property
    def channels(self) -> int:
        return 3 if self.variant in (_TEXT_PPM, _BINARY_PPM) else 1


def _is_bitmap(variant: int) -> bool:
    """Return whether the PNM variant, the digit after the `P`, has one bit per pixel, with 1 for black."""
    return variant in (_TEXT_PBM, _BINARY_PBM)


def _read_header(data: bytes) -> _Header:
    """Parse the header of the PNM file `data`."""
    variant = int(data[1:2])
    offset = 2
    numbers = []
    for _ in range(2 if _is_bitmap(variant) else 3):
        found = _NUMBER.match(data, offset)
        if not found:
            raise damaged("the PNM header is not complete")
        numbers.append(int(found[1]))
        offset = found.end()
    width, height = numbers[:2]
    peak = 1 if _is_bitmap(variant) else numbers[2]
    return _Header(variant, width, height, peak, offset)


def _read_samples(body: bytes, header: _Header) -> np.ndarray:
    """Return the samples as they are stored in `body`, the part of a PNM file after its `header`."""
    count = header.width * header.height * header.channels
    if header.variant == _TEXT_PBM:
        digits = b"".join(_COMMENT.sub(b"", body).split())
        return np.frombuffer(digits, np.uint8, count) - ord("0")
    if header.variant in (_TEXT_PGM, _TEXT_PPM):
        return np.array(_COMMENT.sub(b"", body).split()[:count], np.uint16)
    row_length = -(-header.width // 8) if header.variant == _BINARY_PBM else header.width * header.channels
    stored = np.frombuffer(body, ">u2" if header.peak > 255 else np.uint8, header.height * row_length)
    if SIGNATURE.match(body, stored.nbytes):
        raise TriptychError("it holds several pictures", "save the one that you want in a file of its own")
    if header.variant == _BINARY_PBM:
        return np.unpackbits(stored.reshape(header.height, row_length), axis=1, count=header.width)
    return stored


def read(data: bytes, max_pixels: int) -> Picture:
    """Decode the PNM file `data` with its header's comments, refusing a picture of over `max_pixels`."""
    header = _read_header(data)
    check_pixels(header.width, header.height, max_pixels)
    if not 0 < header.peak < 1 << 16:
        raise damaged(f"the highest value is given as {header.peak}")
    samples = _read_samples(data[header.end + 1 :], header)
    if _is_bitmap(header.variant):
        samples = 1 - samples
    lines = _COMMENT.findall(data, 0, header.end)[:_MAX_COMMENTS]
    comments, left_out = comment_chunks([line[1:].strip() for line in lines])
    warn_left_out(left_out)
    pixels = to_full_range(samples, header.peak).reshape(header.height, header.width, header.channels)
    return Picture.of(pixels, Metadata(text_chunks=comments))


def write(picture: Picture) -> bytes:
    """Return `picture` as a binary PGM or PPM file. Of its metadata, only comments are stored."""
    metadata = picture.metadata
    texts = Texts.of(metadata)
    refuse_if_lost(
        "PNM",
        alpha=picture.alpha is not None,
        colour_profile=not is_srgb(metadata),
        orientation=metadata.orientation != 1,
    )
    not_stored: dict[str, object] = {
        "EXIF": metadata.exif,
        "XMP": metadata.xmp,
        "IPTC": texts.iptc,
        "titles and dates": texts.fields,
        "the resolution": b"pHYs" in dict(metadata.text_chunks),
    }
    warn_left_out([*(name for name, is_present in not_stored.items() if is_present), *texts.left_out], "PNM")
    # Each line of a comment gets its own mark, so that none can pass for a number of the header.
    comments = b"".join(b"# " + line + b"\n" for comment in texts.comments for line in comment.splitlines())
    variant = _BINARY_PPM if picture.channels > 1 else _BINARY_PGM
    header = b"P%d\n%s%d %d\n%d\n" % (variant, comments, picture.width, picture.height, picture.peak)
    return header + picture.pixels.astype(picture.pixels.dtype.newbyteorder(">")).tobytes()
