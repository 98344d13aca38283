"""The small fields that headers and chunks are made of: varints (unsigned LEB128 numbers), and runs of bytes."""

import io
import zlib
from typing import BinaryIO

import numpy as np

from ..base.errors import cut_short, damaged

_MAX_VARINT_BYTES = 6
#: Each byte of a varint holds seven bits of the value, lowest first. Its top bit says that more bytes follow.
_VALUE_BITS = 7
_VALUE_MASK = 0x7F
_MORE_FOLLOWS = 0x80
#: The most bytes that are asked of a stream at once.
_READ_BYTES = 1 << 24


def varint(*values: int) -> bytes:
    """Encode non-negative integers as varints (unsigned LEB128), one after another."""
    encoded = bytearray()
    for value in map(int, values):
        while value > _VALUE_MASK:
            encoded.append(value & _VALUE_MASK | _MORE_FOLLOWS)
            value >>= _VALUE_BITS
        encoded.append(value)
    return bytes(encoded)


def signed_varints(values: np.ndarray) -> bytes:
    """Encode an array of integers, row by row, as zigzag varints: 0, -1, 1, -2 ... become 0, 1, 2, 3 ..."""
    integers = values.astype(np.int64).ravel().tolist()
    return varint(*(2 * value if value >= 0 else -2 * value - 1 for value in integers))


def length_prefixed(data: bytes) -> bytes:
    """Return `data` with its length in front, as a varint."""
    return varint(len(data)) + data


def byte_planes(values: np.ndarray) -> bytes:
    """Serialise an array as the first byte of every value, then the second, and so on, which compresses better."""
    return values.view(np.uint8).reshape(-1, values.itemsize).T.tobytes()


def from_byte_planes(data: bytes, dtype: np.dtype) -> np.ndarray:
    """Undo `byte_planes`: return the flat array of `dtype` whose first bytes, second bytes and so on `data` holds."""
    return np.frombuffer(data, np.uint8).reshape(dtype.itemsize, -1).T.copy().view(dtype)[:, 0]


def inflate(data: bytes, limit: int, what: str) -> bytes:
    """Decompress the zlib stream `data`, refusing a result of over `limit` bytes. `what` names the data in errors."""
    decompressor = zlib.decompressobj()
    try:
        result = decompressor.decompress(data, limit + 1)
    except zlib.error as error:
        raise damaged(f"{what} cannot be unpacked") from error
    if len(result) > limit or not decompressor.eof:
        raise damaged(f"{what} is cut short or too large")
    return result


class FieldReader:
    """Reads fields in order from bytes or a binary stream, and keeps their CRC."""

    def __init__(self, source: bytes | BinaryIO) -> None:
        self._stream = io.BytesIO(source) if isinstance(source, bytes) else source
        #: The CRC-32 of the bytes that have been taken.
        self.crc = 0

    def take(self, length: int) -> bytes:
        """Read exactly `length` bytes, or raise `TriptychError` if the source ends first.

        It reads in pieces, so a length that a file only claims costs no memory until the bytes are there.
        """
        pieces = []
        while length:
            piece = self._stream.read(min(length, _READ_BYTES))
            if not piece:
                raise cut_short()
            pieces.append(piece)
            length -= len(piece)
        data = b"".join(pieces)
        self.crc = zlib.crc32(data, self.crc)
        return data

    def varint(self, high: int, low: int = 0) -> int:
        """Read one varint, and raise `TriptychError` unless it lies from `low` to `high`, both included."""
        value = 0
        for index in range(_MAX_VARINT_BYTES):
            (byte,) = self.take(1)
            value |= (byte & _VALUE_MASK) << (_VALUE_BITS * index)
            if byte < _MORE_FOLLOWS:
                if low <= value <= high:
                    return value
                break
        raise damaged("a number is out of range")

    def signed_varints(self, limit: int, *shape: int) -> np.ndarray:
        """Read zigzag varints from `-limit` to `limit` into an `int64` array of `shape`."""
        values = np.array([self.varint(2 * limit) for _ in range(int(np.prod(shape)))], np.int64)
        return ((values >> 1) ^ -(values & 1)).reshape(shape)

    def length_prefixed(self, limit: int = 1 << 40) -> bytes:
        """Read a varint length of at most `limit`, and return that many bytes."""
        return self.take(self.varint(limit))

    def rest(self) -> bytes:
        """Read all the bytes that remain. They do not enter the CRC."""
        return self._stream.read()

    def finish(self) -> None:
        """Raise `TriptychError` if any bytes remain unread."""
        if self._stream.read(1):
            raise damaged("bytes follow the end")
