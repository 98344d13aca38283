"""Panasonic's lossy RW2, versions 4 and 6: packets of 11 or 14 samples, each coded against its colour's last.

A packet is one little-endian number of 128 bits. From its highest bit, it holds

    two whole samples | shift code: 2 | three deltas | shift code: 2 | three deltas | ... | spare bits

A shift code and its three deltas are a group. A delta counts steps of `2 ** shift` up from a base, which lies half the
deltas' range below the previous sample of that colour. A colour has no deltas until it has had a sample that is not
zero; before that, the deltas' fields hold its samples.

The plane holds the decoded samples, from which the deltas follow once the shifts are known. Cameras nearly always take
the smallest shift that can give a group's samples, so the shifts cost little when they are coded after the samples.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ... import kernels
from ...base.errors import damaged
from ...formats.fields import FieldReader, varint
from ..entropy import Coder
from ..entropy.adaptive import code_flags
from .coding import Planes, SegmentContent, Shape
from .rw2_packets import PACKET_BITS, PACKET_BYTES, PacketCoding, UnusedBits
from .segments import SensorStream

#: The bits of a sample in version 4.
VERSION_4_BITS = 12
#: The shift that each shift code stands for. With the last, the deltas span all values, and the base is near zero.
_SHIFTS = np.array([0, 1, 2, 4])
_SHIFT_CODE_BITS = 2
_COLOURS = 2
_GROUP_SAMPLES = 3
#: A whole sample has this many bits more than a delta.
_LOW_BITS = 4
#: A difference within this many steps of a shift's range may have been beyond it before the camera rounded it.
_NEAR_STEPS = 4


@dataclass(frozen=True)
class DeltaChoices:
    """What is needed, besides the decoded samples, to write the same packets as the camera did."""

    #: `uint8` (packets, groups).
    shift_codes: np.ndarray
    #: `uint8` (packets, samples of a packet): 1 where a delta of zero repeats the previous sample, as in version 4.
    repeats: np.ndarray
    unused: UnusedBits


class _PacketFields:
    """Takes bit fields from the top of many packets at once, or appends them at the bottom, without the C kernels."""

    def __init__(self, packets: np.ndarray) -> None:
        """Start with the bits of `packets`, `uint8` (packets, 16)."""
        self._low, self._high = packets.view("<u8").T.copy()

    def put(self, values: np.ndarray | int, widths: np.ndarray | int) -> None:
        """Shift each packet left by its entry in `widths`, and fill the gap with the lowest bits of its `values`."""
        shift = np.asarray(widths, np.uint64)
        self._high = self._high << shift | self._low >> 1 >> (63 - shift)
        self._low = self._low << shift | np.asarray(values & ((1 << widths) - 1), np.uint64)

    def take(self, widths: np.ndarray | int) -> np.ndarray:
        """Remove the highest `widths` bits of each packet, and return them as `int64`."""
        values = self._high >> 1 >> (63 - np.asarray(widths, np.uint64))
        self.put(0, widths)
        return values.astype(np.int64)

    def packets(self) -> np.ndarray:
        """Return the packets as `uint8` (packets, 16)."""
        return np.stack([self._low, self._high], 1).astype("<u8").view(np.uint8)


def _starts_group(index: int) -> bool:
    """Return whether a shift code comes before the sample at `index` in a packet.

    A shift code is two bits that set the step of the next three samples' deltas.
    """
    return index % _GROUP_SAMPLES == _COLOURS


def _code_shift_codes(coder: Coder, contexts: np.ndarray, shift_codes: np.ndarray | None) -> np.ndarray:
    """Entropy-code the `shift_codes` (groups,) under their `contexts`, and return them. A decoder passes None.

    Bit `n` of a context says that shift code `n` can give the group's samples. For each such code but the last, from
    the smallest up, a flag says whether the camera passed over it. A group is three samples of a packet, with a shift
    code of two bits that sets the step of their deltas to 1, 2, 4 or 16. A delta codes an RW2's sample against the
    previous one of its colour, in steps of `2 ** shift`.
    """
    result = np.zeros(len(contexts), np.uint8)
    possible = contexts & ((1 << len(_SHIFTS)) - 1)
    undecided = np.flatnonzero(possible > 1)
    for code in range(len(_SHIFTS) - 1):
        passed_over = np.ones(len(undecided), bool)
        is_open = possible[undecided] >> code & 1 == 1
        open_groups = undecided[is_open]
        flags = None if shift_codes is None else shift_codes[open_groups] > code
        passed_over[is_open] = code_flags(coder, contexts[open_groups], flags)
        undecided = undecided[passed_over]
        result[undecided] = code + 1
        undecided = undecided[possible[undecided] >> (code + 2) > 0]
    return result


@dataclass(frozen=True)
class Rw2Deltas(PacketCoding):
    """Versions 4 and 6 of Panasonic's RW2, which are lossy. Its choices are `DeltaChoices`."""

    name = "panasonic-deltas"

    #: False for version 6. Version 4 always has 12 bits for each sample.
    is_version_4: bool

    @property
    def _delta_bits(self) -> int:
        """The bits of a delta, the field that codes a sample against the previous one of its colour."""
        return self.bits - _LOW_BITS

    @property
    def _groups_and_spare_bits(self) -> tuple[int, int]:
        """The number of groups in a packet, and of the bits that are left over.

        A group is three samples of a packet, with a shift code of two bits that sets the step of their deltas to 1, 2,
        4 or 16.
        """
        return divmod(PACKET_BITS - _COLOURS * self.bits, _SHIFT_CODE_BITS + _GROUP_SAMPLES * self._delta_bits)

    @property
    def _groups(self) -> int:
        """The number of groups in a packet.

        A group is three samples of a packet, with a shift code of two bits that sets the step of their deltas to 1, 2,
        4 or 16.
        """
        return self._groups_and_spare_bits[0]

    @property
    def packet_samples(self) -> int:
        """The number of samples in each packet."""
        return _COLOURS + _GROUP_SAMPLES * self._groups

    @classmethod
    def locate(cls, file: bytes) -> list[SensorStream]:
        """Return the sensor's stream if `file` is an RW2 of version 4 or 6, and otherwise an empty list."""
        from .locate_rw2 import locate_deltas

        return locate_deltas(file)

    @classmethod
    def parse(cls, reader: FieldReader) -> Self:
        """Read the three parameters that `to_bytes` wrote.

        The parameters are a sample's bits, whether the packets are stored in rotated sections, and whether this is
        version 4.
        """
        bits, has_sections = cls._parse_shared(reader)
        is_version_4 = bool(reader.varint(1))
        if is_version_4 and bits != VERSION_4_BITS:
            raise damaged("its packets of version 4 do not have 12 bits for each sample")
        return cls(bits, has_sections, is_version_4)

    def to_bytes(self) -> bytes:
        """Serialise the parameters of all packets, and then whether this is version 4, as varints.

        The parameters are a sample's bits, whether the packets are stored in rotated sections, and whether this is
        version 4.
        """
        return super().to_bytes() + varint(self.is_version_4)

    def _kernel_format(self, samples: np.ndarray) -> int:
        """Return the kernels' `Rw2Format` for this coding, after checking that `samples` has a row for each packet."""
        kernels.require(self.bits == 12 or (self.bits == 14 and not self.is_version_4), "the format exists")
        kernels.require(samples.shape[1:] == (self.packet_samples,), "the samples make whole packets")
        library = kernels.compiled()
        if self.is_version_4:
            return int(library.RW2_VERSION_4)
        return int(library.RW2_VERSION_6_12_BITS if self.bits == 12 else library.RW2_VERSION_6_14_BITS)

    def _base(self, previous: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Return the value from which a delta with this `shift` counts, after the sample `previous` of its colour.

        A delta codes an RW2's sample against the previous one of its colour, in steps of `2 ** shift`.
        """
        lowered = previous - (1 << (self._delta_bits - 1 + shift))
        fallback = previous & ((1 << shift) - 1) if self.is_version_4 else 0
        return np.where((lowered >= 0) & (shift < _SHIFTS[-1]), lowered, fallback)

    def _has_deltas(self, samples: np.ndarray) -> np.ndarray:
        """Return which of `samples` (packets, samples of a packet) are coded by deltas, and not whole.

        A delta codes an RW2's sample against the previous one of its colour, in steps of `2 ** shift`.
        """
        starts_deltas = samples >= (1 << _LOW_BITS if self.is_version_4 else 1)
        result = np.zeros(samples.shape, bool)
        for index in range(_COLOURS, self.packet_samples):
            result[:, index] = result[:, index - _COLOURS] | starts_deltas[:, index - _COLOURS]
        return result

    def _whole_sample_width(self, index: int, is_large: np.ndarray) -> np.ndarray:
        """Return the bits of a sample at `index` in a packet that has no delta. `is_large` marks those from 16 up.

        Version 4 stores the four lowest bits once for each colour: with its first large sample, or else with its last.
        A delta codes an RW2's sample against the previous one of its colour, in steps of `2 ** shift`.
        """
        if self.is_version_4:
            has_low_bits = is_large | (index >= self.packet_samples - _COLOURS)
        else:
            has_low_bits = np.full(len(is_large), index < _COLOURS)
        return self._delta_bits + _LOW_BITS * has_low_bits

    def _read_packets_in_c(self, packets: np.ndarray, shift_codes: np.ndarray, repeats: np.ndarray) -> np.ndarray:
        """Decode `packets` (packets, 16) to samples, and fill `shift_codes` and `repeats`, with the kernel.

        A group is three samples of a packet, with a shift code of two bits that sets the step of their deltas to 1, 2,
        4 or 16. A repeat is a sample whose delta of zero copies the previous one of its colour. `repeats` has a 1 for
        each.
        """
        samples = np.empty(repeats.shape, np.uint16)
        count = len(samples)
        kernels.require(packets.shape == (count, PACKET_BYTES), "there is a packet for each row of samples")
        kernels.require(shift_codes.shape == (count, self._groups), "each group has a shift code")
        kernels.compiled().read_rw2_deltas(self._kernel_format(samples), packets, count, samples, shift_codes, repeats)
        return samples

    @kernels.reference_for(_read_packets_in_c)
    def _read_packets(self, packets: np.ndarray, shift_codes: np.ndarray, repeats: np.ndarray) -> np.ndarray:
        """Decode `packets` (packets, 16) to `uint16` samples (packets, samples of a packet).

        This also fills `shift_codes` and `repeats`, which are as in `DeltaChoices` and must hold zeros. A group is
        three samples of a packet, with a shift code of two bits that sets the step of their deltas to 1, 2, 4 or 16. A
        repeat is a sample whose delta of zero copies the previous one of its colour. `repeats` has a 1 for each.
        """
        fields = _PacketFields(packets)
        samples = np.zeros(repeats.shape, np.uint16)
        has_delta = np.zeros((_COLOURS, len(packets)), bool)
        shift = np.zeros(len(packets), int)
        for index in range(self.packet_samples):
            colour = index % _COLOURS
            if _starts_group(index):
                shift_codes[:, index // _GROUP_SAMPLES] = fields.take(_SHIFT_CODE_BITS)
                shift = _SHIFTS[shift_codes[:, index // _GROUP_SAMPLES]]
            code = fields.take(self._delta_bits)
            low_bits = np.where(has_delta[colour], 0, self._whole_sample_width(index, code > 0) - self._delta_bits)
            whole = code << low_bits | fields.take(low_bits)
            previous = samples[:, index - _COLOURS].astype(int)
            repeats[:, index] = has_delta[colour] & (code == 0) & self.is_version_4
            from_delta = np.where(repeats[:, index], previous, self._base(previous, shift) + (code << shift))
            samples[:, index] = np.where(has_delta[colour], from_delta, whole)
            has_delta[colour] |= (code if self.is_version_4 else whole) > 0
        return samples

    def _write_packets_in_c(self, samples: np.ndarray, shift_codes: np.ndarray, repeats: np.ndarray) -> np.ndarray:
        """Encode `samples` (packets, samples of a packet) with `shift_codes` and `repeats`, using the kernel.

        A group is three samples of a packet, with a shift code of two bits that sets the step of their deltas to 1, 2,
        4 or 16. A repeat is a sample whose delta of zero copies the previous one of its colour. `repeats` has a 1 for
        each.
        """
        count = len(samples)
        kernels.require(shift_codes.shape == (count, self._groups), "each group has a shift code")
        kernels.require(repeats.shape == samples.shape, "each sample has a flag for a repeat")
        packets = np.empty((count, PACKET_BYTES), np.uint8)
        kernels.compiled().write_rw2_deltas(self._kernel_format(samples), samples, shift_codes, repeats, count, packets)
        return packets

    @kernels.reference_for(_write_packets_in_c)
    def _write_packets(self, samples: np.ndarray, shift_codes: np.ndarray, repeats: np.ndarray) -> np.ndarray:
        """Encode `samples` (packets, samples of a packet) as `uint8` (packets, 16), with zeros for the spare bits.

        `shift_codes` and `repeats` are as in `DeltaChoices`. A value that is too large for its field loses its top. A
        group is three samples of a packet, with a shift code of two bits that sets the step of their deltas to 1, 2, 4
        or 16. A repeat is a sample whose delta of zero copies the previous one of its colour. `repeats` has a 1 for
        each.
        """
        fields = _PacketFields(np.zeros((len(samples), PACKET_BYTES), np.uint8))
        has_delta = self._has_deltas(samples)
        shift = np.zeros(len(samples), int)
        for index in range(self.packet_samples):
            if _starts_group(index):
                shift_code = shift_codes[:, index // _GROUP_SAMPLES].astype(int) % len(_SHIFTS)
                fields.put(shift_code, _SHIFT_CODE_BITS)
                shift = _SHIFTS[shift_code]
            value = samples[:, index].astype(int)
            previous = samples[:, index - _COLOURS].astype(int)
            delta = np.where(repeats[:, index], 0, (value - self._base(previous, shift)) >> shift)
            whole_width = self._whole_sample_width(index, value >> _LOW_BITS > 0)
            is_delta = has_delta[:, index]
            fields.put(np.where(is_delta, delta, value), np.where(is_delta, self._delta_bits, whole_width))
        fields.put(0, self._groups_and_spare_bits[1])
        return fields.packets()

    def _shift_contexts_in_c(self, samples: np.ndarray) -> np.ndarray:
        """Return each shift code's context, from `samples` (packets, samples of a packet), using the kernel.

        A group is three samples of a packet, with a shift code of two bits that sets the step of their deltas to 1, 2,
        4 or 16. A delta codes an RW2's sample against the previous one of its colour, in steps of `2 ** shift`. A
        context says which shift codes can give the group's samples, and how large its differences are.
        """
        contexts = np.empty((len(samples), self._groups), np.uint8)
        kernels.compiled().find_rw2_shift_contexts(self._kernel_format(samples), samples, len(samples), contexts)
        return contexts

    @kernels.reference_for(_shift_contexts_in_c)
    def _shift_contexts(self, samples: np.ndarray) -> np.ndarray:
        """Return the context of each group's shift code as `uint8`, from `samples` (packets, samples of a packet).

        Bit `n` is set if shift code `n` can give the group's samples. The four highest bits count the thresholds that
        the group's largest difference reaches: near the end of each of three shifts' ranges, and at that end. A group
        is three samples of a packet, with a shift code of two bits that sets the step of their deltas to 1, 2, 4 or 16.
        A delta codes an RW2's sample against the previous one of its colour, in steps of `2 ** shift`.
        """
        by_group = len(samples), self._groups, _GROUP_SAMPLES
        has_delta = self._has_deltas(samples)[:, _COLOURS:].reshape(by_group)
        values = samples[:, _COLOURS:].astype(np.int32).reshape(by_group)
        previous = samples[:, :-_COLOURS].astype(np.int32).reshape(by_group)
        contexts = np.zeros(by_group[:2], np.uint8)
        for code, shift in enumerate(_SHIFTS.astype(np.int32)):
            distance = values - self._base(previous, shift)
            is_possible = distance & ~(((1 << self._delta_bits) - 1) << shift) == 0
            if self.is_version_4:
                is_possible = (is_possible & (distance > 0)) | (values == previous)
            contexts |= (is_possible | ~has_delta).all(2).astype(np.uint8) << code
        half_range = 1 << (self._delta_bits - 1)
        thresholds = np.array([half_range - _NEAR_STEPS, half_range]) << _SHIFTS[:-1, None]
        largest = (np.abs(values - previous) * has_delta).max(2)
        return contexts | thresholds.ravel().searchsorted(largest, "right").astype(np.uint8) << len(_SHIFTS)

    def _by_packet(self, planes: Planes) -> np.ndarray:
        """Return the one plane in `planes` as a contiguous array (packets, samples of a packet)."""
        (samples,) = planes
        return np.ascontiguousarray(samples).reshape(-1, self.packet_samples)

    def read(self, data: bytes, shape: Shape) -> SegmentContent:
        """Decode the start of `data` to one plane of `shape` (rows, columns), and its `DeltaChoices`.

        Version 6 stores each sample plus 15, and the plane keeps that offset. The choices are the step of every three
        samples, the samples that are coded as repeats, and the unused bits.
        """
        packets, padding = self._split_stream(data, shape)
        shift_codes = np.zeros((len(packets), self._groups), np.uint8)
        repeats = np.zeros((len(packets), self.packet_samples), np.uint8)
        samples = self._read_packets(packets, shift_codes, repeats)
        spare = packets[:, 0] & ((1 << self._groups_and_spare_bits[1]) - 1)
        return SegmentContent((samples.reshape(shape),), DeltaChoices(shift_codes, repeats, UnusedBits(spare, padding)))

    def write(self, planes: Planes, choices: DeltaChoices) -> bytes:
        """Encode the one plane in `planes` as packets, with the camera's `choices`.

        The choices are the step of every three samples, the samples that are coded as repeats, and the unused bits.
        """
        packets = self._write_packets(self._by_packet(planes), choices.shift_codes, choices.repeats)
        packets[:, 0] |= choices.unused.spare
        return self._join_stream(packets, choices.unused.padding)

    def expected_choices(self, planes: Planes) -> DeltaChoices:
        """Return choices for any samples in `planes`: for each group, the smallest shift that spans its differences.

        A group is three samples of a packet, with a shift code of two bits that sets the step of their deltas to 1, 2,
        4 or 16.
        """
        samples = self._by_packet(planes)
        thresholds_reached = self._shift_contexts(samples) >> len(_SHIFTS)
        shift_codes = (thresholds_reached + 1) // 2
        return DeltaChoices(shift_codes, np.zeros(samples.shape, np.uint8), self._zero_unused_bits(planes))

    def code_choices_before(self, coder: Coder, shape: Shape, choices: DeltaChoices | None) -> UnusedBits:
        """Entropy-code and return the bits that hold no samples, in a stream of samples of `shape` (rows, columns).

        An encoder takes them from `choices`, for which a decoder passes None. The other choices follow the samples.
        """
        return self._code_unused_bits(coder, shape, choices.unused if choices else None)

    def code_choices_after(
        self, coder: Coder, planes: Planes, early_choices: UnusedBits, choices: DeltaChoices | None
    ) -> DeltaChoices:
        """Entropy-code the shift codes and the repeats, given the samples in `planes`, and return all the `choices`.

        `early_choices` has the unused bits. A decoder passes None for `choices`. A group is three samples of a packet,
        with a shift code of two bits that sets the step of their deltas to 1, 2, 4 or 16. A repeat is a sample whose
        delta of zero copies the previous one of its colour. `repeats` has a 1 for each.
        """
        samples = self._by_packet(planes)
        contexts = self._shift_contexts(samples)
        shift_codes = _code_shift_codes(coder, contexts.ravel(), choices.shift_codes.ravel() if choices else None)
        repeats = np.zeros(samples.size, np.uint8)
        if self.is_version_4:
            in_order = samples.ravel()
            equal = np.flatnonzero(in_order[_COLOURS:] == in_order[:-_COLOURS]) + _COLOURS
            flags = choices.repeats.ravel()[equal] == 1 if choices else None
            is_whole = equal % self.packet_samples < _COLOURS
            repeats[equal[code_flags(coder, is_whole.astype(np.uint8), flags)]] = 1
        return DeltaChoices(shift_codes.reshape(contexts.shape), repeats.reshape(samples.shape), early_choices)
