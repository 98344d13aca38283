"""The small fields that headers and chunks are made of: unsigned LEB128 numbers, and runs of bytes."""

import io
import zlib
from typing import BinaryIO

import numpy as np

from ..base.errors import cut_short, damaged

_MAX_NUMBER_BYTES = 6
_PIECE = 1 << 24


def number(*values: int) -> bytes:
    """Seven bits a byte, lowest first; the top bit says that more follow."""
    encoded = bytearray()
    for value in map(int, values):
        while value >= 0x80:
            encoded.append(value & 0x7F | 0x80)
            value >>= 7
        encoded.append(value)
    return bytes(encoded)


def signed(values: np.ndarray) -> bytes:
    """0, -1, 1, -2 ... as the numbers 0, 1, 2, 3 ..."""
    return number(*(2 * abs(value) - (value < 0) for value in values.astype(np.int64).ravel().tolist()))


def sized(data: bytes) -> bytes:
    return number(len(data)) + data


def byte_planes(values: np.ndarray) -> bytes:
    """The first byte of every value, then the second, and so on. Bytes of one place are alike, and compress well."""
    return values.view(np.uint8).reshape(-1, values.itemsize).T.tobytes()


def from_byte_planes(data: bytes, dtype: np.dtype) -> np.ndarray:
    return np.frombuffer(data, np.uint8).reshape(dtype.itemsize, -1).T.copy().view(dtype)[:, 0]


def inflate(data: bytes, limit: int, what: str) -> bytes:
    """Undo zlib, but never to more than `limit` bytes."""
    decompressor = zlib.decompressobj()
    try:
        result = decompressor.decompress(data, limit + 1)
    except zlib.error as error:
        raise damaged(f"{what} cannot be unpacked") from error
    if len(result) > limit or not decompressor.eof:
        raise damaged(f"{what} is cut short or too large")
    return result


class FieldReader:
    """Reads fields in order and keeps their CRC. A claimed length costs no memory until the bytes are there."""

    def __init__(self, source: bytes | BinaryIO) -> None:
        self._stream = io.BytesIO(source) if isinstance(source, bytes) else source
        self.crc = 0

    def take(self, length: int) -> bytes:
        pieces = []
        while length:
            piece = self._stream.read(min(length, _PIECE))
            if not piece:
                raise cut_short()
            pieces.append(piece)
            length -= len(piece)
        data = b"".join(pieces)
        self.crc = zlib.crc32(data, self.crc)
        return data

    def number(self, high: int, low: int = 0) -> int:
        value = 0
        for place in range(_MAX_NUMBER_BYTES):
            (byte,) = self.take(1)
            value |= (byte & 0x7F) << 7 * place
            if byte < 0x80:
                if low <= value <= high:
                    return value
                break
        raise damaged("a number is out of range")

    def signed(self, limit: int, *shape: int) -> np.ndarray:
        values = np.array([self.number(2 * limit) for _ in range(int(np.prod(shape)))], np.int64)
        return ((values >> 1) ^ -(values & 1)).reshape(shape)

    def sized(self, limit: int = 1 << 40) -> bytes:
        return self.take(self.number(limit))

    def rest(self) -> bytes:
        return self._stream.read()

    def finish(self) -> None:
        if self._stream.read(1):
            raise damaged("bytes follow the end")
