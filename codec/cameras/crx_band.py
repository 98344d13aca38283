"""The bands of Canon's CRX, and the choices that its encoder has in them.

A band is one array of integers with a bit stream of its own: a colour plane of a lossless file, a wavelet subband of
C-RAW, or a map of quantisers. `crx_golomb.py` reads and writes the bits.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ...base.errors import damaged
from ...formats.fields import FieldReader, byte_planes, from_byte_planes, inflate, length_prefixed, varint

#: Every value of a band is nearer to zero than this. A camera's have at most 17 bits.
VALUE_LIMIT = 1 << 19
#: The most bytes of a band, which keeps a count of its bits within 31.
MAX_BAND_BYTES = (1 << 28) - 1
_MAX_ROUNDED_BITS = 3
#: A stored deviation is two of these: the distance from the position before, and the value.
_STORED_NUMBER = np.dtype("<u4")
_MAX_DEVIATION_VALUE = (1 << 31) - 1
#: The choices of a segment take at most this many bytes for each byte of its bands, plus `_SPARE_CHOICE_BYTES`.
#: The cheapest deviation takes two bits in a band, and eight bytes here.
_CHOICE_BYTES_PER_BYTE = 32
_SPARE_CHOICE_BYTES = 1 << 12


class Mode(IntEnum):
    """How a band's values are coded."""

    #: The values are all zero, and take no bits.
    EMPTY = 0
    #: Each is predicted from its neighbours: a lossless plane, or the lowest subband.
    PREDICTED = 1
    #: Near-lossless prediction. The values are the quantised differences, and not the samples.
    ROUNDED = 2
    #: Without prediction: the subbands of detail.
    DETAIL = 3
    #: As `PREDICTED`, with shorter escapes and no runs: a map of quantisation parameters (QP).
    QP_MAP = 4


class Deviation(IntEnum):
    """The ways in which an encoder may write the same values otherwise. Each case has a position and a value."""

    #: At a sample's index: an escape where a short code would serve, or one with more zeros. The value counts those.
    ESCAPE = 0
    #: At the index of a run's first sample: the run stops though the next sample is the same. The value is its length.
    CUT_RUN = 1
    #: At a row: its last run ends with an exact count, where a single bit would serve. The value is 0.
    COUNTED_END = 2
    #: At a row: the quantiser changes there. The value is the number that is coded for the change.
    ROW_QP = 3
    #: At a row: as `ESCAPE`, for that number.
    ROW_QP_ESCAPE = 4


@dataclass(frozen=True)
class Band:
    """The parameters of one band."""

    mode: Mode
    #: In bytes, with the padding after its last code.
    length: int
    #: From 1 to 3 in the rounded mode, whose step is 2 to that power. Otherwise 0.
    rounded_bits: int = 0
    #: Whether a change of the quantiser is coded before each row.
    has_row_qp: bool = False

    @property
    def tolerance(self) -> int:
        """Half the step of the rounded mode.

        That mode of a CR3's band quantises differences in steps of `2 ** rounded_bits`. In other modes this is 0.
        """
        return (1 << self.rounded_bits) >> 1

    def to_bytes(self) -> bytes:
        """Serialise the band's parameters as four varints.

        They are its mode of coding, its length in bytes, the bits that rounding drops, and whether each row may change
        the quantiser.
        """
        return varint(self.mode, self.length, self.rounded_bits, self.has_row_qp)

    @classmethod
    def parse(cls, reader: FieldReader) -> "Band":
        """Read the parameters that `to_bytes` wrote. Raise `TriptychError` if they are invalid.

        They are its mode of coding, its length in bytes, the bits that rounding drops, and whether each row may change
        the quantiser.
        """
        mode = Mode(reader.varint(max(Mode)))
        length = reader.varint(MAX_BAND_BYTES)
        rounded_bits = reader.varint(_MAX_ROUNDED_BITS, 1) if mode == Mode.ROUNDED else reader.varint(0)
        return cls(mode, length, rounded_bits, bool(reader.varint(1)))


@dataclass(frozen=True)
class BandChoices:
    """What is needed, besides a band's values, to write its exact bytes. Both fields are empty in the usual case."""

    #: For each kind of `Deviation`, its cases as `int64` (cases, 2): rising positions, and values.
    deviations: tuple[np.ndarray, ...] = (np.zeros((0, 2), np.int64),) * len(Deviation)
    #: The bytes from that of the first unused bit on, with the used bits cleared and without trailing zeros.
    padding: bytes = b""


def choices_to_bytes(choices: Sequence[BandChoices]) -> bytes:
    """Serialise and compress the `choices` of a segment's bands. If all are empty, so is the result.

    A band's choices are its padding, and the places where the camera did not write the usual code.
    """
    fields = []
    for band_choices in choices:
        for cases in band_choices.deviations:
            gaps = np.diff(cases[:, 0], prepend=0)
            fields.append(byte_planes(np.concatenate([gaps, cases[:, 1]]).astype(_STORED_NUMBER)))
        fields.append(band_choices.padding)
    return zlib.compress(b"".join(map(length_prefixed, fields))) if any(fields) else b""


def max_choice_bytes(bands: Sequence[Band]) -> int:
    """Return a bound on the size of the choices of `bands`, compressed or not.

    A band's choices are its padding, and the places where the camera did not write the usual code.
    """
    return _CHOICE_BYTES_PER_BYTE * sum(band.length for band in bands) + _SPARE_CHOICE_BYTES


def _parse_cases(field: bytes) -> np.ndarray:
    """Return the cases of one kind of deviation, as `int64` (cases, 2), from their stored `field`.

    Each case is a position and a value, and records a place where the camera did not write the usual code.
    """
    if len(field) % (2 * _STORED_NUMBER.itemsize):
        raise damaged("the camera's choices are cut short")
    gaps, values = np.split(from_byte_planes(field, _STORED_NUMBER).astype(np.int64), 2)
    return np.stack([gaps.cumsum(), values.clip(0, _MAX_DEVIATION_VALUE)], 1)


def parse_choices(data: bytes, bands: Sequence[Band]) -> tuple[BandChoices, ...]:
    """Undo `choices_to_bytes` for a segment with these `bands`. Raise `TriptychError` if `data` is damaged.

    A band's choices are its padding, and the places where the camera did not write the usual code. `data` is those
    choices, serialised and compressed with zlib. Return one item for each band.
    """
    if not data:
        return (BandChoices(),) * len(bands)
    reader = FieldReader(inflate(data, max_choice_bytes(bands), "the list of the camera's choices"))
    choices = []
    for _ in bands:
        deviations = tuple(_parse_cases(reader.length_prefixed()) for _ in Deviation)
        choices.append(BandChoices(deviations, reader.length_prefixed()))
    reader.finish()
    return tuple(choices)
