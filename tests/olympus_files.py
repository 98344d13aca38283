"""Made-up compressed ORF files, by a slow writer that shares no code with the package."""

import struct
from functools import partial

from camera_streams import as_bytes
from panasonic_files import of_scene
from raw_files import EXIF, LONG, NOTE, SHORT, UNDEFINED, Tiff, camera, with_type

#: The tags of the maker note that describe the code, with the values that give the code of other readers.
USUAL_TAGS = {0x640: 0, 0x641: 5, 0x642: 0, 0x643: 2, 0x644: 5, 0x645: 4, 0x646: 3}
USUAL_TAGS |= {0x647: 2, 0x648: 3, 0x649: 4, 0x650: 7, 0x651: 15, 0x652: 12, 0x653: 5}
#: Another value for each of them.
UNUSUAL_TAGS = {0x640: 2, 0x641: 3, 0x642: 64, 0x643: 1, 0x644: 4, 0x645: 3, 0x646: 2}
UNUSUAL_TAGS |= {0x647: 1, 0x648: 2, 0x649: 3, 0x650: 5, 0x651: 7, 0x652: 9, 0x653: 6}
#: How the maker note starts in three generations of cameras.
NOTE_STARTS = {"old": b"OLYMP\0\2\0", "olympus": b"OLYMPUS\0II\3\0", "om-system": b"OM SYSTEM\0\0\0II\4\0"}


def field(value, bits):
    """Return the lowest `bits` bits of `value` as a string of 0 and 1."""
    return f"{value % (1 << bits):0{bits}b}" if bits else ""


def predicted(west, north, corner, threshold):
    """Predict a sample from its neighbours of the same colour."""
    if not (west < corner < north or north < corner < west):
        return west if abs(west - corner) > abs(north - corner) else north
    if abs(west - corner) > threshold or abs(north - corner) > threshold:
        return west + north - corner
    return (west + north) // 2


def stream_bits(samples, tags, closing_bit, is_needless):
    """Code `samples` as 0 and 1. Each escape ends with `closing_bit()`, and `is_needless()` asks for one more."""
    coarse = (samples >> tags[0x640]).tolist()
    text = []

    def at(row, column):
        return coarse[row][column] if min(row, column) >= 0 else tags[0x642]

    for row, values in enumerate(samples.tolist()):
        carried = [(0, 0, 0), (0, 0, 0)]
        for column, value in enumerate(values):
            last, bias, run = carried[column % 2]
            least, knee = (tags[0x647], tags[0x648]) if run >= tags[0x646] else (tags[0x649], tags[0x650])
            width = min(max(least, last.bit_length() - knee + least + 1), tags[0x651])
            neighbours = at(row, column - 2), at(row - 2, column), at(row - 2, column - 2)
            error, low = divmod(at(row, column) - predicted(*neighbours, 1 << tags[0x641]), 1 << tags[0x643])
            magnitude = error - bias if error >= bias else bias - error - 1
            text += [field(error < bias, 1), field(low, tags[0x643]), field(value, tags[0x640])]
            if magnitude >> width >= tags[0x652] or is_needless():
                text += ["0" * tags[0x652], field(magnitude >> width, 15 - width), str(closing_bit())]
            else:
                text.append("0" * (magnitude >> width) + "1")
            text.append(field(magnitude, width))
            bias = 0 if tags[0x644] == 15 else ((0, 1, 3)[tags[0x643]] * error + bias) >> tags[0x644]
            carried[column % 2] = magnitude, bias, run + 1 if magnitude <= 1 << tags[0x645] else 0
    return "".join(text)


def maker_note(generation, tags, offset):
    """Return a maker note of this `generation` at `offset` in its file, with `tags` as its ImageProcessing."""
    start = NOTE_STARTS[generation]
    entries = b"".join(struct.pack("<HHII", tag, SHORT, 1, value) for tag, value in sorted(tags.items()))
    inner = struct.pack("<H", len(tags)) + entries + bytes(4)
    inner_offset = len(start) + 18
    pointer = (UNDEFINED, len(inner), offset + inner_offset) if generation == "old" else (13, 1, inner_offset)
    return start + struct.pack("<HHHIII", 1, 0x2040, *pointer, 0) + inner


def orf(samples, bits, generation="olympus", tags=None, closing_bit=lambda: 1, is_needless=lambda: False):
    """Make a compressed ORF, with `tags` in place of the usual ones. Return the file and its `samples`."""
    tags = USUAL_TAGS | {0x611: bits} | (tags or {})
    block = (1).to_bytes(tags[0x653]) + bytes(2) + as_bytes(stream_bits(samples, tags, closing_bit, is_needless), "0")
    offset = 1024
    height, width = samples.shape
    sensor = with_type(LONG, {256: width, 257: height, 273: offset, 278: height, 279: len(block)})
    sensor |= with_type(SHORT, {258: 16, 259: 1, 262: 1, 277: 1})
    names = ("OM Digital Solutions", "OM-1") if generation == "om-system" else ("OLYMPUS IMAGING CORP.", "E-M5")
    exif = {NOTE: (UNDEFINED, partial(maker_note, generation, tags))}
    header = Tiff(magic=0x4F52).finish(sensor | camera(*names) | {EXIF: [exif]})
    return header.ljust(offset, b"\0") + block, samples


MAKERS = {
    "orf-12": partial(of_scene, orf, 12, 96),
    "orf-12-old-note": partial(of_scene, orf, 12, 96, generation="old", tags={0x652: 10}, closing_bit=lambda: 0),
    "orf-14": partial(of_scene, orf, 14, 96, generation="om-system", tags={0x653: 6}),
    "orf-14-unusual": partial(of_scene, orf, 14, 97, generation="om-system", tags=UNUSUAL_TAGS),
    "orf-12-unbiased": partial(of_scene, orf, 12, 96, tags={0x643: 0, 0x644: 15}),
}
