"""Canon's CRW: differences along the rows, in blocks of 64 that are coded as JPEG codes a block's coefficients.

A symbol is 16 times a run of zeros, plus the size of the value after it. The first value of a block has a table of its
own, and is the difference from the first of the block before. Samples of 12 bits have their lowest two stored apart.
"""

from dataclasses import dataclass

import numpy as np

from ... import kernels
from ...formats.fields import FieldReader, number
from . import huffman
from .huffman import Table
from .plain import Plain
from .prediction import differences_of, samples_of

BLOCK, LOW_BITS = 64, 2
#: Zeros that lie between the low bits, if any, and the codes.
GAP = 514
_END_OF_BLOCK, _SIXTEEN_ZEROS, _ONE_ZERO = 0x00, 0xF0, 0xFF
_ROW_START, _BAND_ROWS = 512, 8


def _read_blocks(data: bytes, lookups: np.ndarray, values: np.ndarray) -> bool:
    first, later = lookups.tolist()
    windows, out, position = huffman.windows_of(data).data, values.data, 0
    for start in range(0, len(values), BLOCK):
        place, lookup = start, first
        while place < start + BLOCK:
            length, symbol = divmod(lookup[(windows[position >> 3] >> (8 - (position & 7))) & 0xFFFF], 256)
            zeros, size = (0, 0) if symbol == _ONE_ZERO else divmod(symbol, 16)
            position += length
            if not length or position + size > 8 * len(data):
                return False
            if symbol == _END_OF_BLOCK and place > start:
                break
            if size and place + zeros < start + BLOCK:
                bits = (windows[position >> 3] >> (24 - (position & 7) - size)) & ((1 << size) - 1)
                out[place + zeros] = bits if bits >> (size - 1) else bits + 1 - (1 << size)
            place, position, lookup = place + zeros + 1, position + size, later
    return True


def _coded(blocks: np.ndarray, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bits and lengths for some blocks. A run of 16 zeros, or the end, takes the place of its last zero."""
    places = np.arange(BLOCK)
    written = (blocks != 0) | (places == 0)
    last_written = np.maximum.accumulate(written * places, 1)
    zeros = (places - np.roll(last_written, 1, 1) - 1) % 16 * (places > 0)
    size = huffman.sizes_of(blocks) & 15
    end = ~written & (places == BLOCK - 1)
    sixteen = ~written & (zeros == 15) & (places < last_written[:, -1:])
    symbols = np.select([end, sixteen], [_END_OF_BLOCK, _SIXTEEN_ZEROS], 16 * zeros + size)
    code, length = np.moveaxis(words[(places > 0).astype(int), symbols], 2, 0)
    used = written | end | sixteen
    return ((code << size) | huffman.bits_of(blocks, size))[used], (length + size)[used]


@dataclass(frozen=True)
class Crw:
    first_table: Table
    later_table: Table
    has_low_bits: bool

    @classmethod
    def parse(cls, reader: FieldReader) -> "Crw":
        return cls(Table.parse(reader), Table.parse(reader), bool(reader.number(1)))

    def to_bytes(self) -> bytes:
        return self.first_table.to_bytes() + self.later_table.to_bytes() + number(self.has_low_bits)

    def fits(self, shape: tuple[int, ...], length: int) -> bool:
        blocks, spare = divmod(shape[0] * shape[1], BLOCK)
        least = self.has_low_bits * blocks * BLOCK * LOW_BITS // 8 + GAP + blocks // 8
        return shape[1] * _BAND_ROWS % BLOCK == 0 and not spare and length >= least

    @staticmethod
    def _low_bits(columns: int) -> Plain:
        return Plain(LOW_BITS, False, 1, columns, columns * LOW_BITS // 8)

    @staticmethod
    def _start(rows: int) -> np.ndarray:
        return np.full((rows, 2), _ROW_START, np.uint16)

    def read(self, data: bytes, shape: tuple[int, int]) -> np.ndarray:
        count = shape[0] * shape[1]
        coded = huffman.unstuffed(data[self.has_low_bits * count * LOW_BITS // 8 + GAP :])
        lookups, values = np.stack([self.first_table.lookup(), self.later_table.lookup()]), np.zeros(count, np.int16)
        if library := kernels.active():
            whole = library.read_crw_blocks(np.frombuffer(coded, np.uint8), len(coded), lookups, count // BLOCK, values)
        else:
            whole = _read_blocks(coded, lookups, values)
        if not whole:
            raise huffman.broken_code()
        values[::BLOCK] = values[::BLOCK].cumsum(dtype=np.int16)
        samples = samples_of(values.reshape(shape), self._start(shape[0]))
        return (samples << LOW_BITS) | self._low_bits(shape[1]).read(data, shape) if self.has_low_bits else samples

    def write(self, samples: np.ndarray) -> bytes:
        low = self._low_bits(samples.shape[1]).write(samples) if self.has_low_bits else b""
        high = samples >> (LOW_BITS * self.has_low_bits)
        blocks = differences_of(high, self._start(len(samples))).reshape(-1, BLOCK)
        blocks[1:, 0] = np.diff(blocks[:, 0])
        words = np.stack([self.first_table.by_symbol(), self.later_table.by_symbol()])
        if library := kernels.active():
            data = np.empty(huffman.MAX_VALUE_BYTES * blocks.size, np.uint8)
            coded = data[: library.write_crw_blocks(blocks, len(blocks), words, data)].tobytes()
        else:
            parts = np.split(blocks, range(huffman.CHUNK // BLOCK, len(blocks), huffman.CHUNK // BLOCK))
            coded = huffman.joined_bits(_coded(part, words) for part in parts)
        return low + bytes(GAP) + huffman.stuffed(coded)
