"""Sony's ARW2: blocks of 16 samples of one colour, in 16 bytes.

Of every 32 samples in a row, one block has the even ones and the next the odd ones. From its lowest bit, a block holds

    highest: 11 | lowest: 11 | position of the highest: 4 | position of the lowest: 4 | 14 deltas: 7 each

The first four fields are its header. A delta counts steps of `2 ** shift` up from the lowest sample, with the smallest
shift for which 128 steps exceed the block's range. So all samples but the highest lie on one lattice. Reading rounds
that one to the lattice too, and keeps what it loses among the choices.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from ... import kernels
from ...base.threads import in_threads
from ...formats.fields import FieldReader
from ..entropy import Coder, Encoder
from ..entropy.adaptive import code_flags
from .coding import CameraCoding, Planes, SegmentContent, Shape
from .segments import Segment, SensorStream

if TYPE_CHECKING:
    from .tiff_image import TiffImage

_SONY_COMPRESSION = 32767
_BLOCK_SAMPLES = 16
_BLOCK_BYTES = 16
_BLOCKS_PER_SPAN = 1 << 16
_MAX_SHIFT = 4
#: The first bit and the mask of each field of a header: highest, lowest, and the positions of those two.
_HEADER_FIELDS = ((0, 2047), (11, 2047), (22, 15), (26, 15))
_HEADER_BITS = 30
_DELTA_BITS = 7
_DELTA_MASK = (1 << _DELTA_BITS) - 1
_DELTA_COUNT = _BLOCK_SAMPLES - 2
#: Shifts are coded for every eighth row first, and then for the rows halfway between those that are known.
_ROW_STRIDES = (8, 4, 2, 1)
#: How many values a shift can take, and how many the sum of two.
_SHIFT_VALUES = _MAX_SHIFT + 1
_SHIFT_SUM_VALUES = 2 * _MAX_SHIFT + 1


def _to_blocks(samples: np.ndarray) -> np.ndarray:
    """Regroup the mosaic `samples` (rows, columns) as ARW2's blocks, (blocks, 16).

    Every 32 samples of a row are a pair of Sony's blocks: one has the 16 even ones, and the next the odd ones.
    """
    return samples.reshape(-1, _BLOCK_SAMPLES, 2).swapaxes(1, 2).reshape(-1, _BLOCK_SAMPLES)


def _to_mosaic(blocks: np.ndarray, shape: Shape) -> np.ndarray:
    """Regroup `blocks` (blocks, 16) as a mosaic of `shape`.

    Every 32 samples of a row are a pair of Sony's blocks: one has the 16 even ones, and the next the odd ones.
    """
    return blocks.reshape(-1, 2, _BLOCK_SAMPLES).swapaxes(1, 2).reshape(shape)


def _require_block_pairs(sample_count: int) -> None:
    """Guard a kernel: raise `KernelArgumentError` unless `sample_count` samples make whole pairs of ARW2 blocks.

    Every 32 samples of a row are a pair of Sony's blocks: one has the 16 even ones, and the next the odd ones.
    """
    kernels.require(sample_count % (2 * _BLOCK_SAMPLES) == 0, "the samples make whole pairs of blocks")


def _shifts_for(ranges: np.ndarray) -> np.ndarray:
    """Return each block's shift as `int16`, given `ranges` (blocks,), its highest sample less its lowest."""
    reached_limits = (ranges >= (_DELTA_MASK + 1) << shift for shift in range(_MAX_SHIFT))
    return sum(reached_limits, np.zeros(len(ranges), np.int16))


def _block_spans(block_count: int) -> list[slice]:
    """Cut the indices of `block_count` blocks into slices of whole pairs of blocks, which threads can share."""
    return [slice(start, start + _BLOCKS_PER_SPAN) for start in range(0, block_count, _BLOCKS_PER_SPAN)]


@dataclass(frozen=True)
class BlockHeaders:
    """The fields of the blocks' headers, each as `int16` (blocks,)."""

    highest: np.ndarray
    lowest: np.ndarray
    highest_position: np.ndarray
    lowest_position: np.ndarray
    #: It is not stored, but follows from the block's range.
    shift: np.ndarray

    @classmethod
    def from_words(cls, words: np.ndarray) -> "BlockHeaders":
        """Split `words`, the first 32 bits of each block, into the header's fields, and work out each block's shift."""
        highest, lowest, highest_position, lowest_position = (
            ((words >> first_bit) & mask).astype(np.int16) for first_bit, mask in _HEADER_FIELDS
        )
        return cls(highest, lowest, highest_position, lowest_position, _shifts_for(highest - lowest))

    @classmethod
    def from_blocks(cls, stored: np.ndarray) -> "BlockHeaders":
        """Read the headers from the blocks' bytes, `stored` as (blocks, 16)."""
        return cls.from_words(stored.view("<u4")[:, 0])

    def range_plus_half_step(self) -> np.ndarray:
        """Return each block's highest sample less its lowest, plus half of its step of `2 ** shift`.

        The half makes a later division by the step round to the nearest.
        """
        return self.highest - self.lowest + ((1 << self.shift) >> 1)

    def has_delta(self) -> np.ndarray:
        """Return booleans (blocks, 16) that mark the 14 positions of each block that have a delta.

        Those are all but the two extremes'. If a damaged header puts both in one position, the last goes without. A
        delta is a sample's distance above its block's lowest, in steps of `2 ** shift`.
        """
        positions = np.arange(_BLOCK_SAMPLES, dtype=np.int16)
        is_other = (self.highest_position[:, None] != positions) & (self.lowest_position[:, None] != positions)
        return is_other & (is_other.cumsum(1, np.int8) <= _DELTA_COUNT)


@dataclass(frozen=True)
class Extremes:
    """The highest and lowest of each block's decoded samples, each as `uint16` (blocks,)."""

    highest: np.ndarray
    lowest: np.ndarray
    #: Bit `n` is set if the block's sample `n` has that value.
    highest_mask: np.ndarray
    lowest_mask: np.ndarray


def _find_extremes_in_c(samples: np.ndarray) -> Extremes:
    """Find the highest and lowest value of each ARW2 block of the mosaic `samples`, using the kernel.

    Every 32 samples of a row are a pair of Sony's blocks: one has the 16 even ones, and the next the odd ones.
    """
    _require_block_pairs(samples.size)
    block_count = samples.size // _BLOCK_SAMPLES
    fields = np.empty((4, block_count), np.uint16)
    kernels.compiled().find_arw2_extremes(np.ascontiguousarray(samples), block_count, fields)
    return Extremes(*fields)


@kernels.reference_for(_find_extremes_in_c)
def find_extremes(samples: np.ndarray) -> Extremes:
    """Find the highest and lowest value of each ARW2 block of the mosaic `samples`, and where they lie.

    Every 32 samples of a row are a pair of Sony's blocks: one has the 16 even ones, and the next the odd ones.
    """
    blocks = _to_blocks(samples)
    highest = blocks.max(1)
    lowest = blocks.min(1)
    highest_mask, lowest_mask = (
        np.packbits(blocks == level[:, None], 1, bitorder="little").view("<u2")[:, 0] for level in (highest, lowest)
    )
    return Extremes(highest, lowest, highest_mask, lowest_mask)


@dataclass(frozen=True)
class BlockChoices:
    """What is needed, besides the decoded samples, to write the blocks' headers. Each field is (blocks,)."""

    shift: np.ndarray
    #: The header's highest value less its rounded sample, plus half a step: from 0 to under one step.
    excess: np.ndarray
    #: Where several samples of a block are equal, the camera has chosen one of them.
    highest_position: np.ndarray
    lowest_position: np.ndarray

    @classmethod
    def from_headers(cls, headers: BlockHeaders) -> "BlockChoices":
        """Take from the blocks' `headers` what cannot be worked out from their decoded samples.

        The choices are each block's shift, the places of its highest and lowest sample, and its excess. A block's
        excess is what its highest sample lost when it was rounded to the lattice, plus half a step.
        """
        excess = headers.range_plus_half_step() & ((1 << headers.shift) - 1)
        return cls(headers.shift, excess, headers.highest_position, headers.lowest_position)

    def header_words(self, extremes: Extremes) -> np.ndarray:
        """Return each block's 30 header bits as `uint32`, from these choices and the `extremes` of its samples.

        A block's excess is what its highest sample lost when it was rounded to the lattice, plus half a step.
        `extremes` has the highest and the lowest decoded sample of each block.
        """
        highest = extremes.highest + self.excess - ((1 << self.shift) >> 1)
        values = highest, extremes.lowest, self.highest_position, self.lowest_position
        words = np.zeros(len(highest), np.uint32)
        for value, (first_bit, mask) in zip(values, _HEADER_FIELDS, strict=True):
            words |= (value & mask).astype(np.uint32) << first_bit
        return words


def _read_blocks_in_c(stored: np.ndarray, shape: Shape) -> np.ndarray:
    """Decode the ARW2 blocks `stored` as bytes (blocks, 16) to a mosaic of `shape`, using the kernel."""
    _require_block_pairs(stored.size)
    kernels.require(stored.shape == (shape[0] * shape[1] / _BLOCK_SAMPLES, _BLOCK_BYTES), "the blocks fill the mosaic")
    samples = np.empty(shape, np.uint16)
    rows = samples.reshape(stored.shape)
    library = kernels.compiled()
    in_threads(lambda span: library.read_arw2(stored[span], len(stored[span]), rows[span]), _block_spans(len(stored)))
    return samples


@kernels.reference_for(_read_blocks_in_c)
def _read_blocks(stored: np.ndarray, shape: Shape) -> np.ndarray:
    """Decode the ARW2 blocks `stored` as bytes (blocks, 16) to a `uint16` mosaic of `shape` (rows, columns).

    Each block's highest sample is rounded to the lattice of the others.
    """
    headers = BlockHeaders.from_blocks(stored)
    padded = np.pad(stored, ((0, 0), (0, 1)))
    deltas = np.empty((len(stored), _DELTA_COUNT), np.int16)
    for index in range(_DELTA_COUNT):
        byte, bit = divmod(_HEADER_BITS + _DELTA_BITS * index, 8)
        two_bytes = padded[:, byte] | (padded[:, byte + 1].astype(np.uint16) << 8)
        deltas[:, index] = (two_bytes >> bit) & _DELTA_MASK
    steps = np.zeros((len(stored), _BLOCK_SAMPLES), np.int16)
    steps[headers.has_delta()] = deltas.ravel()
    steps[np.arange(len(steps)), headers.highest_position] = headers.range_plus_half_step() >> headers.shift
    return _to_mosaic(headers.lowest[:, None] + (steps << headers.shift[:, None]), shape).astype(np.uint16)


def _write_blocks_in_c(samples: np.ndarray, header_words: np.ndarray) -> bytes:
    """Encode the mosaic `samples` as ARW2 blocks that start with `header_words` (blocks,), using the kernel."""
    _require_block_pairs(samples.size)
    kernels.require(len(header_words) * _BLOCK_SAMPLES == samples.size, "each block has one header")
    stored = np.empty((len(header_words), _BLOCK_BYTES), np.uint8)
    rows = np.ascontiguousarray(samples).reshape(stored.shape)
    library = kernels.compiled()

    def write_span(span: slice) -> None:
        """Encode the blocks whose indices are in `span` into the enclosing function's `stored`."""
        library.write_arw2(rows[span], header_words[span], len(stored[span]), stored[span])

    in_threads(write_span, _block_spans(len(stored)))
    return stored.tobytes()


@kernels.reference_for(_write_blocks_in_c)
def _write_blocks(samples: np.ndarray, header_words: np.ndarray) -> bytes:
    """Encode the mosaic `samples` as ARW2 blocks. `header_words` (blocks,) has the first 30 bits of each."""
    headers = BlockHeaders.from_words(header_words)
    steps = ((_to_blocks(samples) - headers.lowest[:, None]) >> headers.shift[:, None]) & _DELTA_MASK
    deltas = steps[headers.has_delta()].reshape(-1, _DELTA_COUNT)
    padded = np.zeros((len(header_words), _BLOCK_BYTES + 1), np.uint8)
    padded[:, :4] = header_words.astype("<u4").view(np.uint8).reshape(-1, 4)
    for index in range(_DELTA_COUNT):
        byte, bit = divmod(_HEADER_BITS + _DELTA_BITS * index, 8)
        padded[:, byte : byte + 2] |= (deltas[:, index, None] << bit).astype("<u2").view(np.uint8)
    return padded[:, :_BLOCK_BYTES].tobytes()


def _code_unary(coder: Coder, context: np.ndarray, shifts: np.ndarray | None) -> np.ndarray:
    """Entropy-code `shifts` (n,) from 0 to 4 in unary flags, each under its `context` (n,), and return them.

    A decoder passes None for `shifts`. A shift is the number of low bits that the samples of one of Sony's blocks lose.
    """
    result = code_flags(coder, context, None if shifts is None else shifts > 0).astype(np.int16)
    remaining = np.flatnonzero(result > 0)
    for threshold in range(2, _MAX_SHIFT + 1):
        flags = None if shifts is None else shifts[remaining] >= threshold
        remaining = remaining.compress(code_flags(coder, context[remaining], flags))
        result[remaining] = threshold
    return result


def _code_shifts(coder: Coder, shape: Shape, shifts: np.ndarray | None) -> np.ndarray:
    """Entropy-code the `shifts` (blocks,) of a mosaic of `shape`, and return them. A decoder passes None.

    A block's context is the shift of its partner, which covers the same 32 columns in the other colour, and the shifts
    of both in the nearest coded rows above and below. What is not yet coded counts as 0. A shift is the number of low
    bits that the samples of one of Sony's blocks lose.
    """
    row_count, columns = shape
    known = np.zeros((row_count, columns // (2 * _BLOCK_SAMPLES), 2), np.int16)
    source = None if shifts is None else shifts.reshape(known.shape)
    for stride in _ROW_STRIDES:
        is_first_pass = stride == _ROW_STRIDES[0]
        rows = np.arange(0, row_count, stride) if is_first_pass else np.arange(stride, row_count, 2 * stride)
        above = np.abs(rows - stride)
        below = np.where(rows + stride < row_count, rows + stride, rows - stride)
        sums = known.take(above, 0, mode="clip") + known.take(below, 0, mode="clip")
        for colour, partner in ((0, 1), (1, 0)):
            vertical_context = sums[..., colour] * _SHIFT_SUM_VALUES + sums[..., partner]
            context = vertical_context * _SHIFT_VALUES + known[rows, :, partner]
            values = None if source is None else source[rows, :, colour].ravel()
            known[rows, :, colour] = _code_unary(coder, context.ravel(), values).reshape(context.shape)
    return known.ravel()


def _nth_set_bit(masks: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Return the position in each of the 16-bit `masks` (n,) of the set bit that has `rank` (n,) others below it."""
    remaining_bits = masks.astype(np.uint16)
    unfinished = np.flatnonzero(rank > 0)
    for cleared in range(1, _BLOCK_SAMPLES):
        remaining_bits[unfinished] &= remaining_bits[unfinished] - 1
        unfinished = unfinished.compress(rank[unfinished] > cleared)
    lowest_bit = remaining_bits & -remaining_bits
    return np.bitwise_count(lowest_bit - 1)


def _code_position(coder: Coder, masks: np.ndarray, shift: np.ndarray, position: np.ndarray | None) -> np.ndarray:
    """Entropy-code which `position` each block's header names for an extreme, and return it. A decoder passes None.

    All are (blocks,). `masks` has a bit at each candidate position, and `shift` is context. A flag says whether it is
    the first candidate, another whether it is the last, and then a number says which of those between. A position that
    is no candidate comes back as one that is. An extreme is a block's highest or lowest sample, and a candidate is any
    of its 16 places with that value.
    """
    counts = np.bitwise_count(masks)
    # Most blocks have one candidate, and cost nothing. The arrays below cover only the others.
    tied = np.flatnonzero(counts > 1)
    count = counts[tied].astype(np.int32)
    context = 2 * shift[tied] + (count > 2)
    true_rank = None
    if position is not None:
        earlier_candidates = masks[tied] & ((1 << position[tied].astype(int)) - 1)
        true_rank = np.minimum(np.bitwise_count(earlier_candidates), count - 1)

    is_first = code_flags(coder, context, None if true_rank is None else true_rank == 0)
    rank = (count - 1) * ~is_first
    undecided = np.flatnonzero(~is_first & (count > 2))
    is_last = code_flags(
        coder, context[undecided], None if true_rank is None else true_rank[undecided] == rank[undecided]
    )
    undecided = undecided[~is_last]
    rank[undecided] = 1 + coder.uniform(count[undecided] - 2, None if true_rank is None else true_rank[undecided] - 1)
    ranks = np.zeros_like(counts)
    ranks[tied] = rank
    return _nth_set_bit(masks, ranks)


@dataclass(frozen=True)
class Arw2(CameraCoding):
    """Sony's lossy compression. It has no parameters, and its choices are `BlockChoices`."""

    name = "sony-arw2"
    v1_number = 4
    has_choices = True
    has_lattice = True

    @classmethod
    def locate_in_tiff(cls, image: "TiffImage") -> SensorStream | None:
        """Return the stream of a TIFF `image` if it has Sony's compression and a byte for each sample, or else None."""
        start, end = image.grid.spans[0]
        shape = image.grid.height, image.grid.width
        if image.compression != _SONY_COMPRESSION or not cls().fits(shape, end - start):
            return None
        return SensorStream.of_segment(Segment(start, end - start, cls(), 0, 0, *shape))

    @classmethod
    def parse(cls, reader: FieldReader) -> Self:
        """Return the coding without reading from `reader`, since it has no parameters."""
        return cls()

    def to_bytes(self) -> bytes:
        """Return no bytes, since the coding has no parameters."""
        return b""

    def fits(self, shape: Shape, length: int) -> bool:
        """Return whether each row of `shape` is whole pairs of blocks, and `length` is one byte for each sample.

        Every 32 samples of a row are a pair of Sony's blocks: one has the 16 even ones, and the next the odd ones.
        """
        rows, columns = shape
        return columns % (2 * _BLOCK_SAMPLES) == 0 and length == rows * columns

    def read(self, data: bytes, shape: Shape) -> SegmentContent:
        """Decode the blocks in `data` to one plane of `shape` (rows, columns), and their `BlockChoices`.

        The samples are those before the camera's tone curve, and are not clipped to 11 bits. The choices are each
        block's shift, the places of its highest and lowest sample, and its excess. A block's excess is what its highest
        sample lost when it was rounded to the lattice, plus half a step.
        """
        stored = np.frombuffer(data, np.uint8, shape[0] * shape[1]).reshape(-1, _BLOCK_BYTES)
        planes = (_read_blocks(stored, shape),)
        choices = BlockChoices.from_headers(BlockHeaders.from_blocks(stored))
        # A damaged header may name a position that its samples contradict. Coding it gives what a decoder will get.
        return SegmentContent(planes, self.code_choices_after(Encoder(), planes, choices.shift, choices))

    def write(self, planes: Planes, choices: BlockChoices) -> bytes:
        """Encode the one plane in `planes` as blocks, whose headers follow from its samples and the `choices`.

        The choices give each block's shift, the places of its extremes, and what rounding took from its highest sample.
        """
        (samples,) = planes
        return _write_blocks(samples, choices.header_words(find_extremes(samples)))

    def expected_choices(self, planes: Planes) -> BlockChoices:
        """Return the choices with which each block's header has the first highest and the last lowest of `planes`."""
        extremes = find_extremes(planes[0])
        highest = extremes.highest.astype(np.int16)
        limited = np.minimum(highest, _HEADER_FIELDS[0][1])
        shift = _shifts_for(limited - extremes.lowest.astype(np.int16))
        first_highest = _nth_set_bit(extremes.highest_mask, np.zeros_like(shift))
        last_lowest = _nth_set_bit(extremes.lowest_mask, np.bitwise_count(extremes.lowest_mask) - 1)
        return BlockChoices(shift, ((1 << shift) >> 1) + limited - highest, first_highest, last_lowest)

    def code_choices_before(self, coder: Coder, shape: Shape, choices: BlockChoices | None) -> np.ndarray:
        """Entropy-code and return each block's shift in a mosaic of `shape`. A decoder passes None for `choices`.

        The choices give each block's shift, the places of its extremes, and what rounding took from its highest sample.
        """
        return _code_shifts(coder, shape, choices.shift if choices else None)

    def code_lattice(
        self, coder: Coder, shape: Shape, early_choices: np.ndarray, planes: Planes | None, origin: int
    ) -> np.ndarray:
        """Entropy-code each block's offset within its step, and return `step + offset` for each sample of `shape`.

        `early_choices` has the blocks' shifts. Offsets count from the sample value `origin`, and an encoder takes them
        from `planes`, for which a decoder passes None.
        """
        step = 1 << early_choices
        offset = None if planes is None else (find_extremes(planes[0]).lowest - origin) & (step - 1)
        offset = coder.uniform(step, offset)
        # The entries of a pair of blocks alternate along the row, so each pair is repeated as one 16-bit number.
        pairs = (step + offset).astype(np.uint8).view(np.uint16)
        return pairs.repeat(_BLOCK_SAMPLES).view(np.uint8).reshape(shape)

    def code_choices_after(
        self, coder: Coder, planes: Planes, early_choices: np.ndarray, choices: BlockChoices | None
    ) -> BlockChoices:
        """Entropy-code each block's excess and the positions of its extremes, and return all the `choices`.

        `planes` has the decoded mosaic, and `early_choices` the blocks' shifts. A decoder passes None for `choices`. A
        block's excess is what its highest sample lost when it was rounded to the lattice, plus half a step.
        """
        shift = early_choices
        extremes = find_extremes(planes[0])
        return BlockChoices(
            shift,
            coder.uniform(1 << shift, choices.excess if choices else None),
            _code_position(coder, extremes.highest_mask, shift, choices.highest_position if choices else None),
            _code_position(coder, extremes.lowest_mask, shift, choices.lowest_position if choices else None),
        )
