"""Canon's CRW: differences along the rows, in blocks of 64 that are coded as JPEG codes a block's coefficients.

A symbol is 16 times a run of zeros, plus the size of the value after it. The first value of a block has a table of its
own, and is the difference from the first of the block before. Samples of 12 bits have their lowest two stored apart.
"""

import struct
from dataclasses import dataclass
from typing import Self

import numpy as np

from ... import kernels
from ...base.errors import damaged
from ...formats.fields import FieldReader, varint
from . import huffman
from .bits import join_bits, written_bytes
from .coding import CameraCoding, Planes, SegmentContent, Shape
from .huffman import HuffmanTable
from .plain import Plain
from .prediction import to_differences, to_samples
from .segments import Segment, SensorStream

#: The tables that Canon's cameras use without storing them, by the number that a CRW gives: the table for the first
#: value of a block, and the one for the others.
CANON_TABLES = (
    (
        HuffmanTable.from_hex("", "04", "03050602", "0701", "080900", "0a", "0bff"),
        HuffmanTable.from_hex(
            *("", "0304", "0205", "0106", "07", "08121311", "1409", "15", "2200"),
            *("21160af023", "17", "24", "", "", ""),
            "31321819332541344235513637382979261a3956572827525558437659775461f9717875969749b753d774b698474895"
            "699991fab868b5b9d6f7d86746459489f881d5f6b488b12a4472d98766d4f53aa773a9a88662c765c8c9a1f4d1e95a92"
            "85a6e793e8c1c67a64e14a6ae6b3f1d3a58ab29aba84a463e5c5f3d2c482aadae4f2ca83a3a2c3eac2e2e3",
        ),
    ),
    (
        HuffmanTable.from_hex("", "0302", "0401", "050006", "07", "09", "08", "0a", "0bff"),
        HuffmanTable.from_hex(
            *("", "0203", "0104", "05", "12110613", "07", "08142209", "21", "002315"),
            *("31320a", "16", "", "", "", ""),
            "f0243341421917251851344352293561397162365326381a37812791795545287259a1b144695458d1fa57e1f1b94947"
            "636af95646a82a4a78993a75748665c176b696d68985c9f595b4c7f78a97b873b7d8d987a77a488284eaf4a6c55a94a4"
            "c692c368b5c8e4e5e6e9a2a3e3c2666793aad4d5e7f8889ad777c464e298a5cadae8f3f6a9b2b3f2d283bad3",
        ),
    ),
    (
        HuffmanTable.from_hex("", "", "060507040803", "090200", "0a", "01", "0bff"),
        HuffmanTable.from_hex(
            *("", "", "040503060207", "0108", "09", "121314", "11150a", "1617", "f000222118"),
            *("23", "1924", "3231", "2533383734353639", "79575859285678274129", ""),
            "77264276991a559897f94854968947b749fa7568b66769b9b8d852d788b5745146d9f83ad687457a95d5f686b4a99453"
            "2aa843f5f7d466a75a448ac9e8c8e79a6a734a61c7f4c665e972e6719193a6da928562f3c5b2a484ba64a5b3d281e5d3"
            "aac4caf2b1e4d18363eac3e282f1a3c2a1c1e3a2e1",
        ),
    ),
)

_BLOCK_VALUES = 64
_LOW_BITS = 2
#: This many zeros lie between the low bits, if there are any, and the Huffman codes.
_GAP_BYTES = 514
#: The symbols that are not a run of zeros and a size.
_END_OF_BLOCK = 0x00
_SIXTEEN_ZEROS = 0xF0
_ONE_ZERO = 0xFF
#: The prediction for the first two samples of every row.
_ROW_START_VALUE = 512
#: Cameras code bands of this many rows, each a whole number of blocks.
_BAND_ROWS = 8

_SIGNATURE = b"HEAPCCDR"
_SIGNATURE_OFFSET = 6
#: The types of the CIFF records with the sensor's size, the number of its Huffman tables, and its samples.
_SENSOR_RECORD = 0x1031
_TABLE_NUMBER_RECORD = 0x1835
_SAMPLES_RECORD = 0x2005
#: So much of a stream is searched for signs of low bits.
_PROBE_BYTES = 1 << 14


def _read_blocks_in_c(data: bytes, lookups: np.ndarray, block_count: int) -> np.ndarray:
    """Decode `block_count` CRW blocks from `data` with the decoding tables `lookups` (2, 65536), using the kernel.

    A block of Canon's CRW is 64 successive differences, which are Huffman-coded as runs of zeros and values. The first
    table is for a block's first value, and the second for the others.
    """
    kernels.require(lookups.shape == (2, 1 << huffman.MAX_CODE_BITS), "there are two whole decoding tables")
    values = np.zeros(block_count * _BLOCK_VALUES, np.int16)
    if not kernels.compiled().read_crw_blocks(np.frombuffer(data, np.uint8), len(data), lookups, block_count, values):
        raise huffman.invalid_code_error()
    return values


@kernels.reference_for(_read_blocks_in_c)
def _read_blocks(data: bytes, lookups: np.ndarray, block_count: int) -> np.ndarray:
    """Decode `block_count` CRW blocks from `data`, which has no stuffing, to a vector of 64 `int16` for each.

    `lookups` (2, 65536) has the decoding tables for a block's first value and for the others. Raise `TriptychError` if
    a code is invalid or the data ends. Stuffing is the zero byte that a file has after every 0xff of its Huffman codes.
    """
    first_lookup, later_lookup = lookups.tolist()
    values = np.zeros(block_count * _BLOCK_VALUES, np.int16)
    # Memory views are far quicker than arrays for one element at a time.
    value_at = values.data
    window_at = huffman.bit_windows(data).data
    position = 0
    for start in range(0, len(values), _BLOCK_VALUES):
        index = start
        lookup = first_lookup
        while index < start + _BLOCK_VALUES:
            length, symbol = divmod(lookup[(window_at[position >> 3] >> (8 - (position & 7))) & 0xFFFF], 256)
            zeros, size = (0, 0) if symbol == _ONE_ZERO else divmod(symbol, 16)
            position += length
            if not length or position + size > 8 * len(data):
                raise huffman.invalid_code_error()
            if symbol == _END_OF_BLOCK and index > start:
                break
            index += zeros
            if size and index < start + _BLOCK_VALUES:
                bits = (window_at[position >> 3] >> (24 - (position & 7) - size)) & ((1 << size) - 1)
                is_positive = bits >> (size - 1)
                value_at[index] = bits if is_positive else bits + 1 - (1 << size)
            index += 1
            position += size
            lookup = later_lookup
    return values


def _encode_batch(blocks: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the bits of each symbol that the CRW `blocks` (n, 64) need, with its extra bits, and the number of those.

    `codes` (2, 256, 2) has each symbol's code and length, for a block's first value and for the others. The symbol for
    16 zeros, or for a block's end, takes the position of the last zero that it stands for. A block of Canon's CRW is 64
    successive differences, which are Huffman-coded as runs of zeros and values.
    """
    positions = np.arange(_BLOCK_VALUES)
    is_value = (blocks != 0) | (positions == 0)
    last_value_position = np.maximum.accumulate(is_value * positions, 1)
    zeros_before = (positions - np.roll(last_value_position, 1, 1) - 1) % 16
    zeros_before[:, 0] = 0
    size = huffman.difference_sizes(blocks) & 15
    is_end = ~is_value & (positions == _BLOCK_VALUES - 1)
    is_sixteen_zeros = ~is_value & (zeros_before == 15) & (positions < last_value_position[:, -1:])
    symbols = np.select([is_end, is_sixteen_zeros], [_END_OF_BLOCK, _SIXTEEN_ZEROS], 16 * zeros_before + size)
    tables = np.minimum(positions, 1)
    code, length = np.moveaxis(codes[tables, symbols], 2, 0)
    is_written = is_value | is_end | is_sixteen_zeros
    return ((code << size) | huffman.extra_bits(blocks, size))[is_written], (length + size)[is_written]


def _write_blocks_in_c(blocks: np.ndarray, codes: np.ndarray) -> bytes:
    """Encode the CRW `blocks`, `int16` (n, 64), with the encoding tables `codes` (2, 256, 2), using the kernel.

    A block of Canon's CRW is 64 successive differences, which are Huffman-coded as runs of zeros and values. The first
    table is for a block's first value, and the second for the others.
    """
    kernels.require(blocks.shape[1:] == (_BLOCK_VALUES,), "each block has 64 values")
    kernels.require(codes.shape == (2, 256, 2), "there are two whole encoding tables")
    buffer = np.empty(huffman.MAX_VALUE_BYTES * blocks.size, np.uint8)
    return written_bytes(buffer, kernels.compiled().write_crw_blocks(blocks, len(blocks), codes, buffer, len(buffer)))


@kernels.reference_for(_write_blocks_in_c)
def _write_blocks(blocks: np.ndarray, codes: np.ndarray) -> bytes:
    """Encode the CRW `blocks`, `int16` (n, 64), without stuffing.

    `codes` (2, 256, 2) has each symbol's code and length, for a block's first value and for the others. Stuffing is the
    zero byte that a file has after every 0xff of its Huffman codes.
    """
    batch_blocks = huffman.BATCH_VALUES // _BLOCK_VALUES
    starts = range(0, len(blocks), batch_blocks)
    return join_bits(_encode_batch(blocks[start : start + batch_blocks], codes) for start in starts)


def _low_bits_coding(columns: int) -> Plain:
    """Return the coding of the lowest two bits of a CRW's samples, in rows of `columns` samples."""
    return Plain(_LOW_BITS, highest_first=False, word_bytes=1, run_samples=columns, run_bytes=columns * _LOW_BITS // 8)


def _initial_predictions(rows: int) -> np.ndarray:
    """Return the predictions for the first two samples of each of a CRW's `rows` rows, as (rows, 2)."""
    return np.full((rows, 2), _ROW_START_VALUE, np.uint16)


def _starts_with_low_bits(file: bytes, start: int, end: int) -> bool:
    """Guess whether the sensor stream between the offsets `start` and `end` of a CRW `file` begins with low bits.

    No record says so. But in Huffman codes every 0xff is followed by zero, and among low bits one soon is not. A CRW of
    12 bits stores the two low bits of all its samples uncompressed, before the Huffman codes of the rest.
    """
    probe = np.frombuffer(file[start + _GAP_BYTES : min(start + _PROBE_BYTES, end)], np.uint8)
    after_ff = probe[1:][probe[:-1] == 0xFF]
    looks_stuffed = after_ff.size > 0 and not after_ff.any()
    return not looks_stuffed


@dataclass(frozen=True)
class Crw(CameraCoding):
    """The parameters of a CRW's sensor stream."""

    name = "canon-crw"
    v1_number = 3

    #: For the first value of each block, and for the other 63.
    first_table: HuffmanTable
    later_table: HuffmanTable
    #: Whether samples have 12 bits, of which the lowest two are stored uncompressed before the Huffman codes.
    has_low_bits: bool

    @classmethod
    def locate(cls, file: bytes) -> list[SensorStream]:
        """Return the sensor's stream if `file` is a CRW, and otherwise an empty list."""
        if not file.startswith(_SIGNATURE, _SIGNATURE_OFFSET):
            return []
        from ...formats.raws.camera_records import ciff_records

        spans = {kind: (start, end) for kind, start, end in ciff_records(file)}
        if not {_SENSOR_RECORD, _TABLE_NUMBER_RECORD, _SAMPLES_RECORD} <= set(spans):
            raise damaged("it lacks the records of a compressed CRW")
        order = "<" if file[:1] == b"I" else ">"
        _, columns, rows = struct.unpack_from(order + "3H", file, spans[_SENSOR_RECORD][0])
        (table_number,) = struct.unpack_from(order + "I", file, spans[_TABLE_NUMBER_RECORD][0])
        first_table, later_table = CANON_TABLES[min(table_number, len(CANON_TABLES) - 1)]
        start, end = spans[_SAMPLES_RECORD]
        coding = cls(first_table, later_table, _starts_with_low_bits(file, start, end))
        return [SensorStream.of_segment(Segment(start, end - start, coding, 0, 0, rows, columns))]

    @classmethod
    def parse(cls, reader: FieldReader) -> Self:
        """Read the two Huffman tables and the flag for low bits that `to_bytes` wrote.

        A CRW of 12 bits stores the two low bits of all its samples uncompressed, before the Huffman codes of the rest.
        """
        return cls(HuffmanTable.parse(reader), HuffmanTable.parse(reader), bool(reader.varint(1)))

    def to_bytes(self) -> bytes:
        """Serialise the two Huffman tables, and then 1 if there are low bits or else 0.

        A CRW of 12 bits stores the two low bits of all its samples uncompressed, before the Huffman codes of the rest.
        """
        return self.first_table.to_bytes() + self.later_table.to_bytes() + varint(self.has_low_bits)

    def _codes_offset(self, sample_count: int) -> int:
        """Return the offset in bytes at which the Huffman codes begin, in a stream of `sample_count` samples.

        A CRW of 12 bits stores the two low bits of all its samples uncompressed, before the Huffman codes of the rest.
        """
        low_bytes = sample_count * _LOW_BITS // 8 if self.has_low_bits else 0
        return low_bytes + _GAP_BYTES

    def fits(self, shape: Shape, length: int) -> bool:
        """Return whether `shape` (rows, columns) makes whole blocks, and `length` bytes leave a bit for each.

        A block of Canon's CRW is 64 successive differences, which are Huffman-coded as runs of zeros and values.
        """
        rows, columns = shape
        block_count, spare_samples = divmod(rows * columns, _BLOCK_VALUES)
        are_whole_blocks = not spare_samples and columns * _BAND_ROWS % _BLOCK_VALUES == 0
        return are_whole_blocks and length >= self._codes_offset(rows * columns) + block_count // 8

    def read(self, data: bytes, shape: Shape) -> SegmentContent:
        """Decode the CRW stream `data` to one plane of `shape` (rows, columns)."""
        rows, columns = shape
        coded = huffman.remove_stuffing(data[self._codes_offset(rows * columns) :])
        lookups = np.stack([self.first_table.lookup(), self.later_table.lookup()])
        differences = _read_blocks(coded, lookups, rows * columns // _BLOCK_VALUES)
        differences[::_BLOCK_VALUES] = differences[::_BLOCK_VALUES].cumsum(dtype=np.int16)
        samples = to_samples(differences.reshape(shape), _initial_predictions(rows))
        if self.has_low_bits:
            (low_bits,) = _low_bits_coding(columns).read(data, shape).planes
            samples = (samples << _LOW_BITS) | low_bits
        return SegmentContent((samples,))

    def write(self, planes: Planes, choices: None) -> bytes:
        """Encode the one plane in `planes` as a CRW stream. This coding has no `choices`."""
        (samples,) = planes
        rows, columns = samples.shape
        low_bytes = b""
        if self.has_low_bits:
            low_bytes = _low_bits_coding(columns).write(planes, None)
            samples = samples >> _LOW_BITS
        blocks = to_differences(samples, _initial_predictions(rows)).reshape(-1, _BLOCK_VALUES)
        blocks[1:, 0] = np.diff(blocks[:, 0])
        codes = np.stack([self.first_table.codes_by_symbol(), self.later_table.codes_by_symbol()])
        return low_bytes + bytes(_GAP_BYTES) + huffman.add_stuffing(_write_blocks(blocks, codes))
