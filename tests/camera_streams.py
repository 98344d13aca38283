"""Made-up raws in each sensor coding, by slow writers that share only the makers' Huffman tables with the package.

Each function gives a file, and the samples as that file stores them.
"""

import importlib
import struct
from functools import cache, partial

import numpy as np
import raw_files
from raw_files import CFA, EXIF, LINEAR, LONG, NOTE, SHORT, SUB, UNDEFINED, Tiff, camera, jpeg_of, mosaic_tags, scene

from triptych.codec.cameras.crw import CANON_TABLES
from triptych.codec.cameras.nikon_pentax import NIKON_TABLES, PENTAX_TABLE

#: Two tables of lossless JPEG: how many codes have each length, and the sizes that they stand for.
JPEG_TABLES = (
    ([0, 1, 5, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0], [5, 4, 6, 3, 7, 2, 8, 1, 9, 0, 10, 11, 12, 13, 14, 15, 16]),
    ([0, 2, 2, 3, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0, 1], [6, 5, 7, 4, 8, 3, 2, 9, 1, 0, 10, 11, 12, 13, 14, 15, 16]),
)


def mosaic(bits, height=64, width=96, pattern=raw_files.RGGB):
    return raw_files.exposed(1 << (bits - 5), (1 << bits) - 1, pattern, scene(height, width))


def codes_of(counts, symbols):
    """Return each symbol's first code in a JPEG Huffman table, as a string of 0 and 1."""
    codes, code, symbols = {}, 0, iter(symbols)
    for length, count in enumerate(counts, 1):
        for _ in range(count):
            codes.setdefault(next(symbols), f"{code:0{length}b}")
            code += 1
        code *= 2
    return codes


def magnitude(value):
    """Return the size of the difference `value`, and its extra bits as a string of 0 and 1."""
    size = abs(value).bit_length()
    return size, f"{value if value > 0 else value + (1 << size) - 1:0{size}b}" if 0 < size < 16 else ""


def as_bytes(text, fill="1"):
    text += fill * (-len(text) % 8)
    return int(text, 2).to_bytes(len(text) // 8)


def stuffed(text, fill="1"):
    return as_bytes(text, fill).replace(b"\xff", b"\xff\0")


def lossless_jpeg(samples, bits, predictor=1, interval=None, ending=stuffed):
    """Encode `samples` (height, width, components) as a lossless JPEG that restarts after every `interval` rows.

    `ending` turns the bits of one interval into its bytes.
    """
    height, width, components = samples.shape
    codes, pieces = [codes_of(*table) for table in JPEG_TABLES], []
    for top in range(0, height, interval or height):
        band, text = samples[top : top + (interval or height)].tolist(), []
        for y, x, component in np.ndindex(len(band), width, components):
            a, b, c = band[y][x - 1][component], band[y - 1][x][component], band[y - 1][x - 1][component]
            inner = (a, b, c, a + b - c, a + ((b - c) >> 1), b + ((a - c) >> 1), (a + b) >> 1)[predictor - 1]
            guess = inner if x and y else a if x else b if y else 1 << (bits - 1)
            size, extra = magnitude((band[y][x][component] - guess + 32768) % 65536 - 32768)
            text.append(codes[min(component, 1)][size] + extra)
        pieces += [bytes([255, 0xD0 + (len(pieces) // 2 - 1) % 8]) if top else b"", ending("".join(text))]
    names = range(components)
    segments = {
        0xC4: b"".join(bytes([name, *counts, *symbols]) for name, (counts, symbols) in enumerate(JPEG_TABLES)),
        0xC3: struct.pack(">BHHB", bits, height, width, components)
        + b"".join(bytes([component, 17, 0]) for component in names),
        **({0xDD: struct.pack(">H", interval * width)} if interval else {}),
        0xDA: bytes(
            [
                components,
                *(part for component in names for part in (component, min(component, 1) << 4)),
                predictor,
                0,
                0,
            ]
        ),
    }
    head = b"".join(struct.pack(">BBH", 255, marker, len(body) + 2) + body for marker, body in segments.items())
    return b"\xff\xd8" + head + b"".join(pieces) + b"\xff\xd9"


def with_preview(file, preview):
    """Add the JPEG `preview` to the TIFF `file`, and return the tags that point to it. None stands for a usual one."""
    preview = jpeg_of() if preview is None else preview
    return {513: (LONG, file.add(preview)), 514: (LONG, len(preview))} if preview else {}


def tiles_of(samples, side, edge="constant"):
    padding = [(0, -length % side) for length in samples.shape[:2]] + [(0, 0)] * (samples.ndim - 2)
    padded = np.pad(samples, padding, edge)
    return [
        padded[y : y + side, x : x + side] for y in range(0, len(padded), side) for x in range(0, padded.shape[1], side)
    ]


def tiled(file, tags, blocks, side):
    places = {322: side, 323: side, 324: [file.add(each) for each in blocks], 325: [len(each) for each in blocks]}
    return {tag: each for tag, each in tags.items() if tag not in (273, 278, 279)} | {
        tag: (LONG, each) for tag, each in places.items()
    }


def jpeg_dng(predictor=1, components=2, side=None, interval=None, linear=False, edge="constant", ending=stuffed):
    samples, pattern = mosaic(12, pattern=None if linear else raw_files.RGGB), None if linear else raw_files.RGGB

    def store(file):
        parts = tiles_of(samples, side, edge) if side else [samples]
        blocks = [
            lossless_jpeg(each.reshape(len(each), -1, components), 12, predictor, interval, ending) for each in parts
        ]
        tags = file.picture(samples, LINEAR if linear else CFA, 12, b"--" if side else blocks[0]) | {259: (SHORT, 7)}
        return tiled(file, tags, blocks, side) if side else tags

    return raw_files.dng(pattern=pattern, store=store), samples


def with_zeros(text):
    """Turn the bits `text` into stuffed bytes, and fill them with zeros up to a multiple of four."""
    data = stuffed(text, "0")
    return data + bytes(-len(data) % 4)


def packed_rows(samples, bits, lowest_first=False, word=1, row_multiple=1):
    rows = []
    for row in samples.tolist():
        text = "".join(f"{each:0{bits}b}" for each in (row[::-1] if lowest_first else row))
        data = int(text, 2).to_bytes(-(-len(text) // 8), "little") if lowest_first else as_bytes(text, "0")
        rows.append(data + bytes(-len(data) % row_multiple))
    return np.frombuffer(b"".join(rows), np.uint8).reshape(-1, word)[:, ::-1].tobytes()


def plain_dng(bits=16, order="<", width=96, pattern=raw_files.RGGB):
    samples = mosaic(bits, 66, width, pattern)
    block = packed_rows(samples, bits) if bits % 8 else None
    stored = raw_files.dng(order=order, pattern=pattern, store=lambda file: file.picture(samples, CFA, bits, block))
    return stored, samples


def maker_file(make, model, samples, bits, compression, block, note=None, order="<", preview=None):
    file = Tiff(order)
    sensor = file.picture(samples, CFA, bits, block) | mosaic_tags() | {259: (SHORT, compression)}
    exif = {34855: (SHORT, 100)} | ({NOTE: note} if note else {})
    return file.finish(camera(make, model) | with_preview(file, preview) | {SUB: [sensor], EXIF: [exif]})


def packed_nef(model, bits, width=96, **packing):
    samples = mosaic(bits, width=width)
    block = packed_rows(samples, bits, **packing)
    return maker_file("NIKON CORPORATION", model, samples, bits, 34713, block), samples


def ten_in_sixteen():
    samples = mosaic(12, width=100)
    block = packed_rows(samples.reshape(-1, 10), 12, row_multiple=16)
    return maker_file("NIKON CORPORATION", "NIKON D90", samples, 12, 34713, block), samples


def d100():
    """Make a NEF that states 94 columns, though its rows hold ten whole runs of ten samples."""
    samples = mosaic(12, width=100)
    block = packed_rows(samples.reshape(-1, 10), 12, row_multiple=16)
    return maker_file("NIKON CORPORATION", "NIKON D100", samples[:, :94], 12, 34713, block), samples


def with_thumbnail():
    """Make a NEF whose only preview is an uncompressed thumbnail between black bars."""
    file, samples = Tiff(), mosaic(12, 96, 144)
    small = np.pad(np.rint(255 * scene(48, 72) ** (1 / 2.2)), ((3, 3), (0, 0), (0, 0)))
    sensor = file.picture(samples, CFA, 12, packed_rows(samples, 12)) | mosaic_tags()
    main = file.picture(small, 2, 8) | {254: (LONG, 1)} | camera("NIKON CORPORATION", "NIKON D90")
    return file.finish(main | {SUB: [sensor]}), samples


def row_differences(samples, start, codes, split=None, later=None):
    """Encode `samples` as Nikon does. Return the bytes, and their samples, which lose bits from row `split` on."""
    samples, text = samples.astype(int), []
    for y, x in np.ndindex(samples.shape):
        guess = samples[y, x - 2] if x > 1 else samples[y - 2, x] if y > 1 else start[2 * y + x]
        row_codes = later if split and y >= split else codes
        size, extra = magnitude(int(samples[y, x] - guess))
        symbol = next(symbol for symbol in row_codes if symbol & 15 == size)
        if dropped := symbol >> 4:
            extra = extra[:-dropped]
            samples[y, x] = guess + int(extra + "1".ljust(dropped, "0"), 2) - ((extra[0] == "0") << size)
        text.append(row_codes[symbol] + extra)
    return as_bytes("".join(text), "0"), samples.astype(np.uint16)


def nef(bits=14, lossless=True, split=0, order=">", preview=None):
    tables = [codes_of(each.counts, each.symbols) for each in NIKON_TABLES[bits]]
    start, wanted = (300, 310, 320, 330), mosaic(bits) // (1 if lossless else 5) + (0 if lossless else 64)
    block, samples = row_differences(wanted, start, tables[not lossless], split, tables[2])
    # The lossy curve is a straight line, so that LibRaw gives the stored samples.
    curve = struct.pack(f"{order}258H", 257, *np.arange(257) << (bits - 8))
    record = (b"\x46\x30" if lossless else b"\x44\x20") + struct.pack(order + "4H", *start) + curve
    record = record.ljust(562, b"\0") + struct.pack(order + "H", split)
    note = UNDEFINED, b"Nikon\0\2\x10\0\0" + Tiff(order).finish({0x96: (UNDEFINED, record)})
    return maker_file("NIKON CORPORATION", "NIKON D750", samples, bits, 34713, block, note, order, preview), samples


def pef(newer=False):
    table = PENTAX_TABLE
    codes = codes_of(table.counts, (3, 5, 2, 4, 1, 6, 0, 7, 8, 9, 10, 11, 12))
    block, samples = row_differences(mosaic(12), (0, 0, 0, 0), codes)
    entries = [int(codes[size].ljust(12, "0"), 2) for size in range(13)], [len(codes[size]) for size in range(13)]
    record = struct.pack(">H12x13H13B", 1, *entries[0], *entries[1])

    def note(offset):
        mark = b"PENTAX \0MM" if newer else b"AOC\0MM"
        place = len(mark) + 18 + (0 if newer else offset)
        return mark + struct.pack(">HHHIII", 1, 0x220, UNDEFINED, len(record), place, 0) + record

    return maker_file("PENTAX", "PENTAX K-x", samples, 12, 65535, block, (UNDEFINED, note), ">"), samples


def cr2(components=2, slicing=(2, 28, 40)):
    file, samples = Tiff(), mosaic(14)
    slices = np.split(samples, slicing[1] * np.arange(1, slicing[0] + 1), 1)
    block = lossless_jpeg(np.concatenate(slices, None).reshape(len(samples), -1, components), 14)
    sensor = {259: (SHORT, 6), 273: (LONG, file.add(block)), 279: (LONG, len(block)), 50752: (SHORT, slicing)}
    main = camera("Canon", "Canon EOS 5D Mark IV") | with_preview(file, None)
    return file.finish(main | {SUB: [sensor]}), samples


def lossless_arw():
    file, samples = Tiff(), mosaic(14)
    cells = (each.reshape(16, 2, 16, 2).swapaxes(1, 2).reshape(16, 16, 4) for each in tiles_of(samples, 32))
    sensor = file.picture(samples, CFA, 14, b"--") | mosaic_tags() | {259: (SHORT, 7)}
    sensor = tiled(file, sensor, [lossless_jpeg(each, 14) for each in cells], 32)
    return file.finish(camera("SONY", "ILCE-7M4") | with_preview(file, None) | {SUB: [sensor]}), samples


def arw2(rounds=True, every=1):
    """Make an ARW whose samples are multiples of `every` before they are coded.

    A camera that `rounds` its deltas names the last of equal highest samples. The other kind truncates, and names the
    first.
    """
    samples, blocks = mosaic(11, 64, 128).astype(int) // every * every, []
    for row in samples:
        for block in (row[first + colour : first + 32 : 2] for first in range(0, len(row), 32) for colour in (0, 1)):
            high, low, values = int(block.max()), int(block.min()), block.tolist()
            low_at, shift = values.index(low), max((high - low).bit_length() - 7, 0)
            high_at = 15 - values[::-1].index(high) if rounds or high == low else values.index(high)
            offsets = [min((each - low + rounds * (1 << shift) // 2) >> shift, 127) for each in values]
            block[:] = [high if at == high_at else low + (each << shift) for at, each in enumerate(offsets)]
            others = [each for at, each in enumerate(offsets) if at not in (high_at, low_at)]
            word = (
                high
                | low << 11
                | high_at << 22
                | low_at << 26
                | sum(each << 30 + 7 * at for at, each in enumerate(others))
            )
            blocks.append(word.to_bytes(16, "little"))
    return maker_file("SONY", "ILCE-7M3", samples, 12, 32767, b"".join(blocks)), samples.astype(np.uint16)


def crw(table=0, low_bits=False):
    samples = mosaic(12 if low_bits else 10)
    samples[8:12, 10:] = samples[8, 8]  # Long runs of zeros, and blocks that end early.
    high = samples.astype(int) >> 2 * low_bits
    blocks = (high - np.pad(high, ((0, 0), (2, 0)), constant_values=512)[:, :-2]).reshape(-1, 64)
    blocks[:, 0] = np.diff(blocks[:, 0], prepend=0)
    (first, later), text = (codes_of(each.counts, each.symbols) for each in CANON_TABLES[table]), ""
    for head, *rest in blocks.tolist():
        text, zeros = text + first[magnitude(head)[0]] + magnitude(head)[1], 0
        for size, extra in map(magnitude, rest):
            text += later[0xF0] * (zeros // 16) + later[zeros % 16 << 4 | size] + extra if size else ""
            zeros = 0 if size else zeros + 1
        text += later[0] if zeros else ""
    records = {
        0x2005: (packed_rows(samples & 3, 2, lowest_first=True) if low_bits else b"") + bytes(514) + stuffed(text),
        0x0032: bytes(1 << 14),  # LibRaw looks this far for the signs of low bits.
        0x2007: jpeg_of(),
        0x080A: b"Canon\0Canon PowerShot G5".ljust(64, b"\0"),
        0x1031: struct.pack("<17H", 34, 96, 64, 1, 1, 0, 0, 95, 63, *[0] * 8),
        0x1835: struct.pack("<4I", table, 0, 514, 0),
    }
    heap, entries = b"", b""
    for kind, value in records.items():
        entries, heap = entries + struct.pack("<HII", kind, len(value), len(heap)), heap + value + bytes(len(value) % 2)
    directory = struct.pack("<H", len(records)) + entries + struct.pack("<I", len(heap))
    return b"II\x1a\0\0\0HEAPCCDR".ljust(26, b"\0") + heap + directory, samples


_MAKERS = {
    "dng-16": plain_dng,
    "dng-16-big-endian": partial(plain_dng, order=">"),
    "dng-8": partial(plain_dng, 8),
    "dng-10-ragged": partial(plain_dng, 10, width=90),
    "dng-14-x-trans": partial(plain_dng, 14, pattern=raw_files.X_TRANS),
    "nef-packed": partial(packed_nef, "D90", 12),
    "nef-packed-lowest-first": partial(packed_nef, "NIKON D90", 12, lowest_first=True),
    "nef-packed-14": partial(packed_nef, "NIKON Z 6", 14, 100, lowest_first=True, row_multiple=16),
    "nef-ten-in-sixteen": ten_in_sixteen,
    "nef-d100": d100,
    "nef-thumbnail": with_thumbnail,
    **{f"dng-jpeg-{predictor}": partial(jpeg_dng, predictor, 1 + predictor % 2) for predictor in range(1, 8)},
    "dng-jpeg-tiles": partial(jpeg_dng, side=80),
    "dng-jpeg-filled-tiles": partial(jpeg_dng, side=36, edge="reflect"),
    "dng-jpeg-restarts": partial(jpeg_dng, interval=6),
    "dng-jpeg-restarts-zeros": partial(jpeg_dng, interval=2, ending=with_zeros),
    "dng-jpeg-linear": partial(jpeg_dng, components=3, side=48, linear=True),
    "cr2": cr2,
    "cr2-four": partial(cr2, 4, (1, 56, 40)),
    "arw-lossless": lossless_arw,
    "nef-14": nef,
    "nef-12": partial(nef, 12, order="<"),
    "nef-14-lossy": partial(nef, 14, False),
    "nef-12-lossy": partial(nef, 12, False),
    "nef-14-split": partial(nef, 14, False, 21),
    "nef-12-split": partial(nef, 12, False, 30),
    "pef": pef,
    "pef-newer": partial(pef, True),
    "crw": crw,
    "crw-low-bits": partial(crw, 1, True),
    "crw-third-table": partial(crw, 2),
    "arw2": arw2,
    "arw2-cutting": partial(arw2, False),
    "arw2-sparse": partial(arw2, every=4),
}
#: The kinds whose samples LibRaw gives as they are stored, and which the reference can read too.
BASIC_KINDS = list(_MAKERS)
KINDS = BASIC_KINDS
#: These modules have further `MAKERS`. Some of them import this one, so they are loaded only when they are needed.
_MAKER_MODULES = ("canon_files", "fujifilm_files", "olympus_files", "panasonic_files")


def _all_makers():
    modules = map(importlib.import_module, _MAKER_MODULES)
    return _MAKERS | {kind: maker for module in modules for kind, maker in module.MAKERS.items()}


def __getattr__(name):
    """Provide `ALL_KINDS`, the names of all made-up raws."""
    if name != "ALL_KINDS":
        raise AttributeError(name)
    return list(_all_makers())


@cache
def made_up(kind):
    """Return the bytes of a raw of this `kind`, one of `ALL_KINDS`, and the samples that it stores."""
    return _all_makers()[kind]()
