"""Locating uncompressed samples, and finding out how they are packed. Only packing imports this.

Few files say how their samples are packed, and every packing that fits gives back the same bytes. So each is tried on a
few rows, and the one that makes the smoothest picture is taken.
"""

import struct
from collections.abc import Iterator

import numpy as np

from ...base.errors import cut_short
from ...formats.raws.camera_records import RW2_START, read_records
from ...formats.tiff import UNCOMPRESSED
from .coding import Shape
from .plain import MAX_BITS, WORD_BYTES, Plain
from .segments import Segment, SensorStream
from .tiff_image import TileGrid

#: The values of TIFF's Compression tag under which some camera stores uncompressed samples.
MAYBE_PLAIN_COMPRESSIONS = (UNCOMPRESSED, 32767, 32769, 32770, 32773, 34713)

_USUAL_BITS = (8, 10, 12, 14, 16)
#: A row has fewer bytes of padding than this.
_MAX_PADDING_BYTES = 32
#: Olympus and Nikon have put ten samples of 12 bits into every 16 bytes.
_SHORT_RUN_BITS = 12
_SHORT_RUN_SAMPLES = 10
_SHORT_RUN_BYTES = 16
#: A packing is tried on this many bands of this many rows.
_PROBES = 4
_PROBE_ROWS = 4
#: Bytes whose best packing saves no more bits a sample than this are noise, and so most likely compressed.
_MIN_SAVED_BITS = 2

#: The tags of the sensor's height, width and bits for each sample.
_SIZE_TAGS = {"RW2": (3, 2, 10), "RAF": (0xF002, 0xF001, 0xF003)}
#: Where a RAF's header has the offset of its table of records.
_RAF_TABLE_POINTER = 92
_RAF_SIZE_RECORD = 0x100
_RAF_MAX_RECORDS = 256


def _bit_orders(bits: int, run_samples: int, run_bytes: int, byte_order: str) -> Iterator[Plain]:
    """Yield a coding for each order in which cameras store samples of `bits` bits, with the likeliest first.

    Each run has `run_samples` samples in `run_bytes` bytes. `byte_order` is the file's, `<` or `>`. A run is a group of
    uncompressed samples, usually a row, that starts on a byte and may end in padding.
    """
    if bits % 8 == 0:
        is_big_endian = byte_order == ">"
        yield Plain(bits, is_big_endian, 1, run_samples, run_bytes)
        yield Plain(bits, not is_big_endian, 1, run_samples, run_bytes)
        return
    for word_bytes in WORD_BYTES:
        yield Plain(bits, True, word_bytes, run_samples, run_bytes)
    yield Plain(bits, False, 1, run_samples, run_bytes)


def _candidate_packings(shape: Shape, length: int, stated_bits: int, byte_order: str) -> Iterator[Plain]:
    """Yield the packings with which samples of `shape` (rows, columns) fill `length` bytes, the likeliest first.

    `stated_bits` is the bits for each sample that the file's tags give, and `byte_order` the file's, `<` or `>`. A
    packing is a way to lay uncompressed samples into bytes: their bits, their order and their padding.
    """
    rows, columns = shape
    row_bytes = length // rows
    for bits in dict.fromkeys((stated_bits, *_USUAL_BITS)):
        padding_bits = 8 * row_bytes - bits * columns
        if 1 <= bits <= MAX_BITS and 0 <= padding_bits < 8 * _MAX_PADDING_BYTES:
            yield from _bit_orders(bits, columns, row_bytes, byte_order)
    if -(-columns // _SHORT_RUN_SAMPLES) * _SHORT_RUN_BYTES == row_bytes:
        yield from _bit_orders(_SHORT_RUN_BITS, _SHORT_RUN_SAMPLES, _SHORT_RUN_BYTES, byte_order)


def _stored_columns(coding: Plain, columns: int) -> int:
    """Return the samples that `coding` stores for a row of `columns`. Nikon's D100 fills up each row's last run.

    A run is a group of uncompressed samples, usually a row, that starts on a byte and may end in padding.
    """
    return columns + -columns % coding.run_samples


def _estimate_bits(coding: Plain, data: memoryview, shape: Shape, colour_step: int) -> float:
    """Estimate, from a few rows, the bits for each sample that a pack would take if it read `data` with `coding`.

    `data` is a strip or tile of `shape` (rows, columns), in which samples of one colour lie `colour_step` columns
    apart. The estimate counts the differences between those neighbours, and each byte that would need a patch.
    """
    rows = shape[0]
    columns = _stored_columns(coding, shape[1])
    row_bytes = coding.length((1, columns))
    probe_rows = min(rows, _PROBE_ROWS)
    bits = 0.0
    for probe in range(_PROBES):
        top = (2 * probe + 1) * (rows - probe_rows) // (2 * _PROBES) // _PROBE_ROWS * _PROBE_ROWS
        stored = bytes(data[top * row_bytes : (top + probe_rows) * row_bytes])
        (samples,) = coding.read(stored, (probe_rows, columns)).planes
        needs_patch = np.frombuffer(coding.write((samples,), None), np.uint8) != np.frombuffer(stored, np.uint8)
        # Samples may lie in the top of their words, above bits that are always zero.
        used_bits = int(np.bitwise_or.reduce(samples, None))
        lowest_used_bit = max(used_bits & -used_bits, 1)
        samples = (samples // lowest_used_bit).astype(np.int32)
        differences = samples[:, colour_step:] - samples[:, :-colour_step]
        bits += np.log2(1 + 2 * np.abs(differences)).sum() + 8 * needs_patch.sum()
    return bits / (_PROBES * probe_rows * columns)


def locate_in_grid(file: bytes, grid: TileGrid, stated_bits: int, byte_order: str) -> SensorStream | None:
    """Return the strips or tiles of `grid` in `file` as an uncompressed stream, or None if they look compressed.

    `stated_bits` is the bits for each sample that the file's tags give, and `byte_order` the file's, `<` or `>`. The
    middle strip or tile decides the packing of all. A packing is a way to lay uncompressed samples into bytes: their
    bits, their order and their padding. `grid` gives the picture's size, and the size and the range in the file of each
    strip or tile.
    """
    places = grid.merge_strips().places()
    middle = places[(len(places) - 1) // 2]
    if middle.end > len(file):
        raise cut_short()
    data = memoryview(file)[middle.start : middle.end]
    shape = middle.rows, middle.columns
    colour_step = 2 if grid.channels == 1 else grid.channels
    candidates = _candidate_packings(shape, len(data), stated_bits, byte_order)
    costs = {coding: _estimate_bits(coding, data, shape, colour_step) for coding in candidates}
    best = min(costs, key=costs.__getitem__, default=None)
    if best is None or costs[best] >= best.bits - _MIN_SAVED_BITS:
        return None
    segments = []
    for place in places:
        columns = _stored_columns(best, place.columns)
        length = best.length((place.rows, columns))
        segments.append(Segment(place.start, length, best, place.top, place.left, place.rows, columns))
    return SensorStream(grid.height, grid.width, grid.channels, tuple(segments))


def raf_or_rw2(file: bytes) -> str | None:
    """Return "RAF" if `file` starts as Fujifilm's raws do, "RW2" if as Panasonic's do, and otherwise None."""
    if file.startswith(RW2_START):
        return "RW2"
    return "RAF" if file.startswith(b"FUJIFILM") else None


def _old_raf_shape(file: bytes) -> Shape:
    """Return the sensor's height and width from the table of records of the RAF `file`, or zeros if they are not there.

    Older cameras give them nowhere else.
    """
    (offset,) = struct.unpack_from(">I", file, _RAF_TABLE_POINTER)
    (count,) = struct.unpack_from(">I", file, offset)
    offset += 4
    for _ in range(min(count, _RAF_MAX_RECORDS)):
        tag, size, height, width = struct.unpack_from(">4H", file, offset)
        if tag == _RAF_SIZE_RECORD:
            return height, width
        offset += 4 + size
    return 0, 0


def locate_in_raf_or_rw2(file: bytes) -> SensorStream | None:
    """Return the sensor's stream if `file` is an uncompressed RAF or RW2, and otherwise None."""
    format_name = raf_or_rw2(file)
    if format_name is None:
        return None
    records = read_records(file)
    height, width, bits = map(records.sensor.integer, _SIZE_TAGS[format_name])
    if format_name == "RAF" and not height:
        height, width = _old_raf_shape(file)
    spans = [(start, min(end, len(file))) for start, end in records.pictures if start < len(file)]
    if not spans:
        return None
    grid = TileGrid(height, width, channels=1, tile_height=height, tile_width=width, is_tiled=False, spans=spans)
    return locate_in_grid(file, grid, bits, "<")
