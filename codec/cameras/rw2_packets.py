"""The packets of Panasonic's RW2, versions 4 to 7, and the two versions that hold uncompressed samples in them.

A packet is 16 bytes, and holds 9 to 14 neighbours of one row. Versions 4 and 5 group 1,024 packets into a section, pad
the last section, and store each section rotated: its bytes from 0x2008 on come first.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...base.errors import damaged
from ...formats.fields import FieldReader, varint
from ..entropy import Coder
from .choice_coding import code_bytes
from .coding import CameraCoding, Planes, SegmentContent, Shape
from .plain import Plain
from .segments import SensorStream

PACKET_BYTES = 16
PACKET_BITS = 8 * PACKET_BYTES
#: The bits for each sample that packets can have.
SAMPLE_BITS = (12, 14)
_SECTION_BYTES = 0x4000
_SECTION_ROTATION = 0x2008


@dataclass(frozen=True)
class UnusedBits:
    """The parts of a stream of packets that hold no samples. Cameras leave there whatever was in their memory."""

    #: `uint8` (packets,): the bits of each packet that its samples leave over.
    spare: np.ndarray
    #: `uint8`: the bytes that fill the last section.
    padding: np.ndarray


@dataclass(frozen=True)
class PacketCoding(CameraCoding):
    """What the codings in packets share: their size, their rotated sections, and their unused bits."""

    has_choices = True

    #: Of each sample; one of `SAMPLE_BITS`.
    bits: int
    #: Whether the packets are grouped into rotated sections.
    has_sections: bool

    @property
    @abstractmethod
    def packet_samples(self) -> int:
        """The number of samples in each packet."""

    @staticmethod
    def _parse_shared(reader: FieldReader) -> tuple[int, bool]:
        """Read the two parameters that all these codings have: the bits of a sample, and whether there are sections.

        Some RW2s group their packets into sections of 1,024, pad the last section, and store each with its bytes
        rotated.
        """
        bits = reader.varint(max(SAMPLE_BITS))
        if bits not in SAMPLE_BITS:
            raise damaged("its packets have neither 12 nor 14 bits for each sample")
        return bits, bool(reader.varint(1))

    def to_bytes(self) -> bytes:
        """Serialise the bits of a sample, and whether there are sections, as varints.

        Some RW2s group their packets into sections of 1,024, pad the last section, and store each with its bytes
        rotated.
        """
        return varint(self.bits, self.has_sections)

    def _packet_count(self, shape: Shape) -> int:
        """Return the number of packets that hold samples of `shape` (rows, columns)."""
        return shape[0] * shape[1] // self.packet_samples

    def length(self, shape: Shape) -> int:
        """Return the bytes that samples of `shape` (rows, columns) take, with the padding of the last section.

        Some RW2s group their packets into sections of 1,024, pad the last section, and store each with its bytes
        rotated.
        """
        packet_bytes = self._packet_count(shape) * PACKET_BYTES
        return packet_bytes + (-packet_bytes % _SECTION_BYTES if self.has_sections else 0)

    def fits(self, shape: Shape, length: int) -> bool:
        """Return whether each row of `shape` is whole packets, which take exactly `length` bytes."""
        return shape[1] % self.packet_samples == 0 and length == self.length(shape)

    def _padding_bytes(self, shape: Shape) -> int:
        """Return the bytes that fill the last section of a stream of samples of `shape` (rows, columns).

        Some RW2s group their packets into sections of 1,024, pad the last section, and store each with its bytes
        rotated.
        """
        return self.length(shape) - self._packet_count(shape) * PACKET_BYTES

    def _zero_unused_bits(self, planes: Planes) -> UnusedBits:
        """Return unused bits that are all zero, for the stream of the one plane in `planes`.

        The unused bits are those that each packet's samples leave over, and the padding after the last packet.
        """
        rows, columns = planes[0].shape
        shape = rows, columns
        return UnusedBits(np.zeros(self._packet_count(shape), np.uint8), np.zeros(self._padding_bytes(shape), np.uint8))

    def _split_stream(self, data: bytes, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """Cut the stream `data` of samples of `shape` into its packets, `uint8` (packets, 16), and its padding.

        Some RW2s group their packets into sections of 1,024, pad the last section, and store each with its bytes
        rotated.
        """
        stored = np.frombuffer(data, np.uint8, self.length(shape))
        if self.has_sections:
            stored = np.roll(stored.reshape(-1, _SECTION_BYTES), _SECTION_ROTATION, 1).ravel()
        packets, padding = np.split(stored, [self._packet_count(shape) * PACKET_BYTES])
        return packets.reshape(-1, PACKET_BYTES), padding.copy()

    def _join_stream(self, packets: np.ndarray, padding: np.ndarray) -> bytes:
        """Return the stream of `packets`, `uint8` (packets, 16), whose last section is filled with `padding`.

        Some RW2s group their packets into sections of 1,024, pad the last section, and store each with its bytes
        rotated.
        """
        if not self.has_sections:
            return packets.tobytes()
        sections = np.concatenate([packets.ravel(), padding]).reshape(-1, _SECTION_BYTES)
        return np.roll(sections, -_SECTION_ROTATION, 1).tobytes()

    def _code_unused_bits(self, coder: Coder, shape: Shape, unused: UnusedBits | None) -> UnusedBits:
        """Entropy-code and return the `unused` bits of a stream of samples of `shape`. A decoder passes None.

        The unused bits are those that each packet's samples leave over, and the padding after the last packet.
        """
        spare = code_bytes(coder, self._packet_count(shape), unused.spare if unused else None)
        padding = code_bytes(coder, self._padding_bytes(shape), unused.padding if unused else None)
        return UnusedBits(spare, padding)


@dataclass(frozen=True)
class Rw2Packed(PacketCoding):
    """Versions 5 and 7: ten samples of 12 bits or nine of 14 in a packet, lowest bit first.

    Its choices are `UnusedBits`.
    """

    name = "panasonic-packed"

    @property
    def packet_samples(self) -> int:
        """The number of samples in each packet."""
        return PACKET_BITS // self.bits

    @property
    def _packing(self) -> Plain:
        """The coding that packs the samples, with a packet for each of its runs.

        A run is a group of uncompressed samples that starts on a byte.
        """
        return Plain(
            self.bits, highest_first=False, word_bytes=1, run_samples=self.packet_samples, run_bytes=PACKET_BYTES
        )

    @property
    def _first_spare_bit(self) -> int:
        """The lowest bit of a packet's last byte that belongs to no sample."""
        return self.packet_samples * self.bits % 8

    @classmethod
    def locate(cls, file: bytes) -> list[SensorStream]:
        """Return the sensor's stream if `file` is an RW2 of version 5 or 7, and otherwise an empty list."""
        from .locate_rw2 import locate_packed

        return locate_packed(file)

    @classmethod
    def parse(cls, reader: FieldReader) -> Self:
        """Read the two parameters that `to_bytes` wrote.

        Some RW2s group their packets into sections of 1,024, pad the last section, and store each with its bytes
        rotated.
        """
        return cls(*cls._parse_shared(reader))

    def read(self, data: bytes, shape: Shape) -> SegmentContent:
        """Unpack the start of `data` to one plane of `shape` (rows, columns), and its `UnusedBits`.

        The unused bits are those that each packet's samples leave over, and the padding after the last packet.
        """
        packets, padding = self._split_stream(data, shape)
        planes = self._packing.read(packets.tobytes(), shape).planes
        return SegmentContent(planes, UnusedBits(packets[:, -1] >> self._first_spare_bit, padding))

    def write(self, planes: Planes, choices: UnusedBits) -> bytes:
        """Pack the one plane in `planes`, and put the `choices` into the bits that its samples do not use."""
        packets = np.frombuffer(self._packing.write(planes, None), np.uint8).reshape(-1, PACKET_BYTES).copy()
        packets[:, -1] |= choices.spare << self._first_spare_bit
        return self._join_stream(packets, choices.padding)

    def expected_choices(self, planes: Planes) -> UnusedBits:
        """Return zeros for the unused bits of the one plane in `planes`.

        The unused bits are those that each packet's samples leave over, and the padding after the last packet.
        """
        return self._zero_unused_bits(planes)

    def code_choices_before(self, coder: Coder, shape: Shape, choices: UnusedBits | None) -> UnusedBits:
        """Entropy-code and return all the `choices` of a stream of samples of `shape`. A decoder passes None.

        The unused bits are those that each packet's samples leave over, and the padding after the last packet.
        """
        return self._code_unused_bits(coder, shape, choices)
