"""PBM, PGM and PPM, in binary or as text. Pillow would cut a 16-bit PPM to 8 bits."""

import re

import numpy as np

from ...base.errors import TriptychError, damaged
from ...base.limits import check_pixels
from ..picture import Metadata, Picture, stretch
from .colour_space import is_srgb
from .common import check_held
from .remarks import name_left_out
from .texts import Texts, comment_chunks

SIGNATURE = re.compile(rb"P[1-6][\s#]")
_NUMBER = re.compile(rb"(?:\s|#[^\r\n]*+)++(\d{1,10})")
_COMMENT = re.compile(rb"#[^\r\n]*")
_MAX_COMMENTS = 1024


def read(data: bytes, max_pixels: int) -> Picture:
    kind, place, numbers = int(data[1:2]), 2, []
    bitmap, channels = kind in (1, 4), 3 if kind in (3, 6) else 1
    for _ in range(2 if bitmap else 3):
        if not (found := _NUMBER.match(data, place)):
            raise damaged("the PNM header is not complete")
        numbers.append(int(found[1]))
        place = found.end()
    width, height, peak = (*numbers, 1)[:3]
    check_pixels(width, height, max_pixels)
    if not 0 < peak < 1 << 16:
        raise damaged(f"the highest value is given as {peak}")

    count, body = width * height * channels, data[place + 1 :]
    if kind == 1:
        samples = np.frombuffer(b"".join(_COMMENT.sub(b"", body).split()), np.uint8, count) - ord("0")
    elif kind in (2, 3):
        samples = np.array(_COMMENT.sub(b"", body).split()[:count], np.uint16)
    else:
        row = -(-width // 8) if bitmap else width * channels
        stored = np.frombuffer(body, ">u2" if peak > 255 else np.uint8, height * row)
        if SIGNATURE.match(body, stored.nbytes):
            raise TriptychError("it holds several pictures", "save the one that you want in a file of its own")
        samples = np.unpackbits(stored.reshape(height, row), axis=1, count=width) if bitmap else stored
    comments, binary = comment_chunks([each[1:].strip() for each in _COMMENT.findall(data, 0, place)][:_MAX_COMMENTS])
    name_left_out(binary)
    pixels = stretch(1 - samples if bitmap else samples, peak).reshape(height, width, channels)
    return Picture.of(pixels, Metadata(text_chunks=comments))


def write(picture: Picture) -> bytes:
    metadata, texts = picture.metadata, Texts.of(picture.metadata)
    check_held(
        "PNM",
        alpha=picture.alpha is not None,
        colour_profile=not is_srgb(metadata),
        orientation=metadata.orientation != 1,
    )
    lost: dict[str, object] = {
        "EXIF": metadata.exif,
        "XMP": metadata.xmp,
        "IPTC": texts.iptc,
        "titles and dates": texts.fields,
    }
    lost["the resolution"] = b"pHYs" in dict(metadata.text_chunks)
    name_left_out([*(name for name, held in lost.items() if held), *texts.left_out], "PNM")
    # Each line of a comment gets its own mark, so that none can pass for a number of the header.
    comments = b"".join(b"# " + line + b"\n" for each in texts.comments for line in each.splitlines())
    header = b"P%d\n%s%d %d\n%d\n" % (5 + (picture.channels > 1), comments, picture.width, picture.height, picture.peak)
    return header + picture.pixels.astype(picture.pixels.dtype.newbyteorder(">")).tobytes()
