"""Lossless JPEG (ITU T.81, annex H) of one scan without subsampling, as DNG, Canon, Sony and others use it."""

import re
import struct
from dataclasses import dataclass

import numpy as np

from ...base.errors import TriptychError, damaged
from ...formats.fields import FieldReader, sized
from .huffman import Table, Tables, broken_code, read_differences, stuffed, unstuffed, write_differences
from .prediction import PREDICTORS, differences_of, samples_of

START = b"\xff\xd8"
_FRAME, _TABLES, _RESTART, _SCAN, _INTERVAL = 0xC3, 0xC4, 0xD0, 0xDA, 0xDD
_OTHER_FRAMES = set(range(0xC0, 0xD0)) - {_FRAME, _TABLES, 0xC8, 0xCC}
_RESTARTS, _RESTART_MARKER = 8, re.compile(rb"\xff[\xd0-\xd7]")
_MAX_SEGMENTS, _MAX_HEADER_BYTES, _MAX_COMPONENTS, _MAX_BITS = 64, 1 << 20, 4, 16
_FULL_SIZE = 0x11
#: Restart intervals are whole rows, and at least this many pixels: each costs a call.
_MIN_INTERVAL = 32


class OtherJpegError(TriptychError):
    """A JPEG that may be sound, but is not of this kind."""


class LossyJpegError(OtherJpegError):
    """A JPEG with a DCT, as every preview is."""


def _segments(data: bytes) -> tuple[dict[int, bytes], int]:
    """The payloads before the coded data, by marker, and where that data begins. Those of one marker are joined."""
    reader, payloads, size = FieldReader(data), dict[int, bytes](), len(START)
    if reader.take(len(START)) == START:
        for _ in range(_MAX_SEGMENTS):
            mark, marker, length = struct.unpack(">BBH", reader.take(4))
            if mark != 0xFF or length < 2:
                break
            if marker in _OTHER_FRAMES:
                raise LossyJpegError("lossy JPEG")
            payloads[marker], size = payloads.get(marker, b"") + reader.take(length - 2), size + 2 + length
            if marker == _SCAN and size <= _MAX_HEADER_BYTES:
                return payloads, size
    raise damaged("a JPEG's header makes no sense")


def _tables(payload: bytes) -> dict[int, Table]:
    reader, tables, left = FieldReader(payload), {}, len(payload)
    while left:
        (name,) = reader.take(1)
        tables[name] = table = Table.parse(reader)
        left -= 1 + len(table.to_bytes())
    return tables


@dataclass(frozen=True)
class LosslessJpeg:
    #: All before the coded data. The other fields are read from it.
    header: bytes
    #: The components lie side by side in a row.
    rows: int
    columns: int
    #: One for each component.
    tables: Tables
    predictor: int
    #: What the first sample of each interval is predicted to be, and an interval's rows.
    start: int
    interval: int

    @classmethod
    def of(cls, data: bytes) -> "LosslessJpeg":
        """From the start of a JPEG."""
        payloads, size = _segments(data)
        frame, scan = FieldReader(payloads.get(_FRAME, b"")), FieldReader(payloads[_SCAN])
        bits, rows, width, components = struct.unpack(">BHHB", frame.take(6))
        samplings, selectors = frame.take(3 * components)[1::3], scan.take(2 * scan.take(1)[0])[1::2]
        predictor, _, lowered = scan.take(3)
        interval, tables = int.from_bytes(payloads.get(_INTERVAL, b"")[-2:]), _tables(payloads.get(_TABLES, b""))
        if not (
            rows and width and 1 <= components <= _MAX_COMPONENTS and tables and (lowered & 15) < bits <= _MAX_BITS
        ):
            raise damaged("a JPEG's header makes no sense")
        if set(samplings) != {_FULL_SIZE}:
            raise OtherJpegError("lossless JPEG with subsampled colour")
        if (
            len(selectors) != components
            or predictor not in PREDICTORS
            or interval % width
            or 0 < interval < _MIN_INTERVAL
        ):
            raise OtherJpegError("a rare kind of lossless JPEG")
        # Some cameras name a table that they do not give.
        chosen = Tables(tuple(tables.get(selector >> 4, tables[max(tables)]) for selector in selectors))
        start = 1 << (bits - (lowered & 15) - 1)
        return cls(data[:size], rows, width * components, chosen, predictor, start, interval // width or rows)

    @classmethod
    def parse(cls, reader: FieldReader) -> "LosslessJpeg":
        return cls.of(reader.sized(_MAX_HEADER_BYTES))

    def to_bytes(self) -> bytes:
        return sized(self.header)

    def fits(self, shape: tuple[int, ...], length: int) -> bool:
        return shape[0] * shape[1] == self.rows * self.columns <= 8 * length

    @property
    def _start(self) -> np.ndarray:
        return np.full((1, len(self.tables.turns)), self.start, np.uint16)

    def read(self, data: bytes, shape: tuple[int, int]) -> np.ndarray:
        tops, coded = range(0, self.rows, self.interval), data[len(self.header) :]
        parts = _RESTART_MARKER.split(coded, len(tops) - 1) if len(tops) > 1 else [coded]
        if len(parts) < len(tops):
            raise broken_code()
        bands = []
        for top, part in zip(tops, parts, strict=True):
            count = min(self.interval, self.rows - top) * self.columns
            differences = read_differences(unstuffed(part), self.tables, count).reshape(-1, self.columns)
            bands.append(samples_of(differences, self._start, self.predictor))
        return np.concatenate(bands).reshape(shape)

    def write(self, samples: np.ndarray) -> bytes:
        """Up to the end of the coded data."""
        parts, samples = [self.header], samples.reshape(self.rows, self.columns)
        for index, top in enumerate(range(0, self.rows, self.interval)):
            differences = differences_of(samples[top : top + self.interval], self._start, self.predictor)
            marker = bytes([0xFF, _RESTART + (index - 1) % _RESTARTS]) if index else b""
            parts += [marker, stuffed(write_differences(differences, self.tables))]
        return b"".join(parts)
