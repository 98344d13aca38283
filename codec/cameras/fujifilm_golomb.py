"""The bits of one block of a compressed RAF: adaptive Golomb-Rice codes of quantised prediction errors.

A **code** is some zero bits, a one, and a **suffix**. Many zeros make it an escape, whose suffix is the whole number.
For each sample there is one code that a camera is expected to write. Any other that gives the same sample, such as a
needless escape, is **unusual**, and is kept as it stands among the block's choices.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ... import kernels
from ...base.errors import TriptychError, damaged
from ..entropy import Coder
from .bits import written_bytes
from .choice_coding import code_numbers, code_positions
from .fujifilm_lines import BAND_ROWS, BLUE, GREEN, MAIN_QUANTISER, RED, Block, Lines

#: A code has fewer leading zeros than this, and a suffix below the second.
_ZEROS_LIMIT = 1 << 12
_SUFFIX_LIMIT = 1 << 16
#: No usual code is longer than this, and no unusual one without its zeros.
_MAX_CODE_BYTES = 8
#: Rows take turns with this many sets of statistics.
_STATISTICS_SETS = 3
#: A context's statistics are halved when they count this many errors.
_MAX_COUNT = 64
_MAX_RICE_BITS = 15
#: The odd positions of a line are coded this many turns behind the even ones.
_ODD_LAG = 4
#: Reading first makes room for this many unusual codes, and starts again if there are more.
_EXPECTED_UNUSUAL_CODES = 1024
_PADDING_LIMIT = 1 << 7


@dataclass(frozen=True)
class CodeChoices:
    """What is needed, besides a block's samples, to write the same bits as the camera did."""

    #: `int32` (codes, 3): each unusual code's index among the block's codes, its leading zeros, and its suffix.
    unusual: np.ndarray
    #: The bits that fill the last byte, as a number.
    padding: int

    def are_valid(self, sample_count: int) -> bool:
        """Return whether the unusual codes are in order, within `sample_count` samples, and within their limits.

        A RAF block's choices are its last byte's padding and its unusual codes: those that the camera wrote otherwise
        than expected, each as its index, its leading zeros and the bits after them.
        """
        limits = sample_count, _ZEROS_LIMIT, _SUFFIX_LIMIT
        are_in_order = (np.diff(self.unusual[:, 0]) > 0).all()
        return bool(are_in_order and (self.unusual >= 0).all() and (self.unusual < limits).all())


#: The choices of a camera that does as expected.
USUAL_CHOICES = CodeChoices(np.zeros((0, 3), np.int32), padding=0)


def code_choices(coder: Coder, sample_count: int, choices: CodeChoices | None) -> CodeChoices:
    """Entropy-code the `choices` of a block of `sample_count` samples, and return them. A decoder passes None.

    A RAF block's choices are its last byte's padding and its unusual codes: those that the camera wrote otherwise than
    expected, each as its index, its leading zeros and the bits after them.
    """
    (padding,) = coder.uniform(np.array([_PADDING_LIMIT]), np.array([choices.padding]) if choices else None).tolist()
    indices = code_positions(coder, sample_count, choices.unusual[:, 0] if choices else None)
    zeros = code_numbers(coder, len(indices), choices.unusual[:, 1] if choices else None)
    suffixes = code_numbers(coder, len(indices), choices.unusual[:, 2] if choices else None)
    unusual = np.column_stack([indices, zeros, suffixes])
    if not CodeChoices(unusual, padding).are_valid(sample_count):
        raise damaged("an unusual code of a RAF's block is too long")
    return CodeChoices(unusual.astype(np.int32), padding)


def read_block(block: Block, data: bytes) -> tuple[np.ndarray, CodeChoices]:
    """Decode the start of `data` to the `uint16` samples of `block` (rows, 768), and return them with its choices.

    Only packing reads, so this has no reference. Raise `TriptychError` if `data` is damaged, or there are no kernels. A
    RAF block's choices are its last byte's padding and its unusual codes: those that the camera wrote otherwise than
    expected, each as its index, its leading zeros and the bits after them. `block` gives the bits of a sample, the kind
    of sensor and each band's tolerance.
    """
    library = kernels.active()
    if library is None:
        raise TriptychError("reading a compressed RAF needs the compiled kernels")
    samples = np.empty(block.shape, np.uint16)
    stored = np.frombuffer(data, np.uint8)
    count = np.array([_EXPECTED_UNUSUAL_CODES], np.int64)
    unusual = np.empty((0, 3), np.int32)
    bits = 0
    while count[0] > len(unusual):
        unusual = np.empty((count[0], 3), np.int32)
        bits = library.read_raf_block(block.to_struct(), stored, len(stored), samples, unusual, len(unusual), count)
        if bits < 0:
            raise damaged("a block of its samples cannot be decoded")
    last_byte = int.from_bytes(data[bits // 8 : bits // 8 + 1])
    return samples, CodeChoices(unusual[: count[0]].copy(), last_byte % (1 << (-bits % 8)))


@dataclass(frozen=True)
class _Quantiser:
    """The constants that follow from the samples' bits and a tolerance."""

    #: The number of quantised errors. They wrap around at it.
    range: int
    #: An escape is this many zeros and a one, and then a suffix of this many bits.
    escape_zeros: int
    escape_bits: int


@cache
def _quantiser(bits: int, tolerance: int) -> _Quantiser:
    """Return the constants of the quantiser for samples of `bits` bits that allows errors up to `tolerance`."""
    error_range = ((1 << bits) - 1 + 2 * tolerance) // (2 * tolerance + 1) + 1
    escape_bits = (error_range - 1).bit_length()
    return _Quantiser(error_range, 4 * bits - escape_bits - 1, escape_bits)


class _Context:
    """Writes the codes of one context, whose Golomb-Rice parameter follows the magnitudes of its recent errors."""

    def __init__(self, quantiser: _Quantiser) -> None:
        """Start an adaptive Golomb-Rice code.

        `quantiser` gives the number of quantised errors and the form of an escape.
        """
        self._quantiser = quantiser
        self._sum = max(2, (quantiser.range + 32) >> 6)
        self._count = 1

    def encode(self, error: int, unusual: list[int] | None) -> str:
        """Return the bits, as 0 and 1, of the usual code of the quantised `error`; or of `unusual`, (zeros, suffix).

        A code is some zeros, a one, and a binary suffix. `unusual` is one that the camera wrote in place of the
        expected code, or None. The context's statistics are updated.
        """
        quantiser = self._quantiser
        rice_bits = min((max(self._sum - 1, 0) // self._count).bit_length(), _MAX_RICE_BITS)
        wrapped = (error + quantiser.range // 2) % quantiser.range - quantiser.range // 2
        number = 2 * wrapped if wrapped >= 0 else -2 * wrapped - 1
        if unusual:
            zeros, suffix = unusual
        elif number >> rice_bits < quantiser.escape_zeros:
            zeros, suffix = number >> rice_bits, number
        else:
            zeros, suffix = quantiser.escape_zeros, number - 1
        is_escape = zeros >= quantiser.escape_zeros
        suffix_bits = quantiser.escape_bits if is_escape else rice_bits
        suffix %= 1 << suffix_bits

        written_number = suffix + 1 if is_escape else (zeros << rice_bits) + suffix
        self._sum += (written_number + 1) // 2
        if self._count == _MAX_COUNT:
            self._sum //= 2
            self._count //= 2
        self._count += 1
        return "0" * zeros + f"{(1 << suffix_bits) + suffix:b}"


class _Error(NamedTuple):
    """One sample's quantised error. The first three fields sort a row's errors into the order of their codes."""

    turn: int
    is_odd: bool
    colour: int
    quantiser: int
    tolerance: int
    context: int
    value: int


def _errors_of_next_line(lines: Lines, colour: int, samples: np.ndarray) -> Iterator[_Error]:
    """Move `lines`, which are of `colour`, on to their next, and yield its errors. `samples` is the flattened block.

    `lines` walks down one colour's lines of a RAF's block, and predicts them as the camera does. Each error is a
    sample's quantised difference from that prediction, with its place in the coding order and its context.
    """
    lines.start_line()
    for is_odd in (False, True):
        predicted = lines.predict(is_odd)
        line_samples = samples[predicted.indices]
        lines.store(predicted, line_samples)
        steps = predicted.steps_to(line_samples)
        turns = predicted.positions // 2 + _ODD_LAG * is_odd
        errors = np.where(predicted.contexts < 0, -steps, steps)
        fields = turns, predicted.quantisers, predicted.tolerances, np.abs(predicted.contexts), errors
        for turn, *others in np.column_stack(fields).tolist():
            yield _Error(turn, is_odd, colour, *others)


def _codes_by_band(block: Block, samples: np.ndarray, choices: CodeChoices) -> Iterator[str]:
    """Yield the bits of each band of `block`, as 0 and 1, given its `samples` (rows, 768) and its `choices`.

    A RAF block's choices are its last byte's padding and its unusual codes: those that the camera wrote otherwise than
    expected, each as its index, its leading zeros and the bits after them. `block` gives the bits of a sample, the kind
    of sensor and each band's tolerance.
    """
    clipped = np.minimum(samples, block.highest).ravel()
    lines = [Lines(block, colour) for colour in (RED, GREEN, BLUE)]
    unusual = {index: code for index, *code in choices.unusual.tolist()}
    contexts: dict[tuple[int, int, bool, int], _Context] = {}
    index = 0
    for band, tolerance in enumerate(block.tolerances):
        if band and tolerance != block.tolerances[band - 1]:
            contexts = {key: context for key, context in contexts.items() if key[0] != MAIN_QUANTISER}
        codes = []
        for row in range(BAND_ROWS):
            colours = (GREEN, BLUE) if row % 2 else (RED, GREEN)
            errors = [error for colour in colours for error in _errors_of_next_line(lines[colour], colour, clipped)]
            for error in sorted(errors):
                key = error.quantiser, row % _STATISTICS_SETS, error.is_odd, error.context
                if key not in contexts:
                    contexts[key] = _Context(_quantiser(block.bits, error.tolerance))
                codes.append(contexts[key].encode(error.value, unusual.get(index)))
                index += 1
        yield "".join(codes)


def _write_block_in_c(block: Block, samples: np.ndarray, choices: CodeChoices) -> bytes:
    """Encode the `samples` (rows, 768) of `block` with its `choices`, using the kernel.

    A RAF block's choices are its last byte's padding and its unusual codes: those that the camera wrote otherwise than
    expected, each as its index, its leading zeros and the bits after them. `block` gives the bits of a sample, the kind
    of sensor and each band's tolerance.
    """
    kernels.require(samples.shape == block.shape, "the samples fill the block")
    kernels.require(choices.are_valid(samples.size), "the unusual codes are in order and within their limits")
    unusual = np.ascontiguousarray(choices.unusual)
    buffer = np.empty(_MAX_CODE_BYTES * samples.size + int(unusual[:, 1].sum(dtype=np.int64)) // 8, np.uint8)
    size = kernels.compiled().write_raf_block(
        block.to_struct(), np.ascontiguousarray(samples), unusual, len(unusual), choices.padding, buffer, len(buffer)
    )
    return written_bytes(buffer, size)


@kernels.reference_for(_write_block_in_c)
def write_block(block: Block, samples: np.ndarray, choices: CodeChoices) -> bytes:
    """Encode the `uint16` `samples` (rows, 768) of `block` with its `choices`, as the camera did.

    A RAF block's choices are its last byte's padding and its unusual codes: those that the camera wrote otherwise than
    expected, each as its index, its leading zeros and the bits after them. `block` gives the bits of a sample, the kind
    of sensor and each band's tolerance.
    """
    pieces = []
    pending = ""
    for codes in _codes_by_band(block, samples, choices):
        bits = pending + codes
        whole_bytes = len(bits) // 8
        pieces.append(int(bits[: 8 * whole_bytes], 2).to_bytes(whole_bytes))
        pending = bits[8 * whole_bytes :]
    if pending:
        pieces.append(int(pending + f"{choices.padding:08b}"[len(pending) :], 2).to_bytes(1))
    return b"".join(pieces)
