"""The bits of one band of Canon's CRX: adaptive Golomb-Rice codes and runs, much as in JPEG-LS.

Reading and writing share one walk through the band, so that they cannot drift apart. This is the reference of
`kernels/src/cameras/crx.c`, and `docs/formats/codings/canon.md` states its rules.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from ... import kernels
from ...base.errors import TriptychError, damaged
from .coding import Shape
from .crx_band import VALUE_LIMIT, Band, BandChoices, Deviation, Mode

#: For each state of the run coder, the base-2 logarithm of the samples that one bit stands for.
_RUN_BITS = (0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3, 4, 4, 5, 5, 6, 6, 7, 7, 8, 9, 10, 11, 12, 13, 14, 15)
_LAST_RUN_STATE = len(_RUN_BITS) - 1

#: For each kind of `Deviation`, its cases as `int64` (cases, 2).
_Deviations = tuple[np.ndarray, ...]


@dataclass(frozen=True)
class _Rice:
    """The limits of one kind of Golomb-Rice code."""

    #: This many zeros or more announce an escape, in which the number has `escape_bits`.
    escape_zeros: int
    escape_bits: int
    max_parameter: int


_VALUE_RICE = _Rice(41, 21, 15)
_QP_RICE = _Rice(23, 8, 7)


def _bad_band() -> TriptychError:
    """Return the error for a band whose codes break the rules, or do not fit in its bytes."""
    return damaged("a band of its CRX stream is not valid")


def _to_number(value: int) -> int:
    """Map the `value` 0, -1, 1, -2 ... to 0, 1, 2, 3 ..."""
    return 2 * value if value >= 0 else -2 * value - 1


def _to_signed(number: int) -> int:
    """Map the `number` 0, 1, 2, 3 ... to 0, -1, 1, -2 ..., which undoes `_to_number`."""
    return (number >> 1) ^ -(number & 1)


def _adapt(parameter: int, number: int) -> int:
    """Return the Golomb-Rice parameter that follows `parameter`, after a code of about the size `number`."""
    quotient = number >> parameter
    return parameter - (number < (1 << parameter) >> 1) + (quotient > 2) + (quotient > 5)


def _median(left: int, top: int, top_left: int) -> int:
    """Predict a value from its neighbours to the `left`, above (`top`) and at the `top_left`, as JPEG-LS does."""
    return sorted((left, top, left + top - top_left))[1]


def _checked(value: int) -> int:
    """Return a decoded `value`, or raise `TriptychError` if it is out of range."""
    if abs(value) >= VALUE_LIMIT:
        raise _bad_band()
    return value


class _Codes:
    """Reads the codes of a band from its `data`, or with None writes up to `length` bytes of them.

    Each method takes what a writer is to write, which a reader ignores, and returns it. A writer is given the
    `deviations`, and a reader collects them.
    """

    def __init__(self, length: int, data: bytes | None, deviations: _Deviations) -> None:
        """Prepare to read a CR3 band's codes from `data`, or with None to write up to `length` bytes of them.

        `deviations` has, for each kind, the (position, value) pairs where the camera did not write the usual code.
        """
        self.reading = data is not None
        #: One character, 0 or 1, for each bit.
        self._digits = bytearray(np.unpackbits(np.frombuffer(data or b"", np.uint8)) + ord("0"))
        self._max_bits = 8 * length
        #: The number of bits that have been read or written.
        self.bits = 0
        #: For each kind of deviation, its cases. A writer's are reversed, and taken from the end.
        self.cases: list[list[list[int]]] = [cases[::-1].tolist() for cases in deviations]
        self._run_state = 0

    def written(self) -> bytes:
        """Return the bytes that a writer has written, the last filled with zeros."""
        return np.packbits(np.frombuffer(self._digits, np.uint8) & 1).tobytes()

    def note(self, kind: Deviation, position: int, value: int) -> None:
        """Record that a reader has found a deviation of `kind` with this `value` at `position`.

        A deviation is a place where the camera did not write the usual code. `Deviation` says what its position and its
        value mean for each kind.
        """
        self.cases[kind].append([position, value])

    def take(self, kind: Deviation, position: int) -> int | None:
        """Return the value of a writer's next deviation of `kind` if it is at `position`, and otherwise None.

        A deviation is a place where the camera did not write the usual code. The position is a sample's index or a
        row's, according to the kind. A deviation that is returned is removed from the list.
        """
        cases = self.cases[kind]
        return cases.pop()[1] if not self.reading and cases and cases[-1][0] == position else None

    def _fixed(self, value: int, count: int) -> int:
        """Write the lowest `count` bits of `value`, or read that many bits, and return them as a number."""
        start = self.bits
        self.bits += count
        if self.bits > self._max_bits:
            raise _bad_band()
        if self.reading:
            return int(self._digits[start : self.bits] or b"0", 2)
        value &= (1 << count) - 1
        self._digits += bin(value | 1 << count)[3:].encode()
        return value

    def _unary(self, zeros: int) -> int:
        """Write a number of `zeros` and then a one, or read such a code. Return the number of zeros."""
        if self.reading:
            zeros = self._digits.find(b"1", self.bits) - self.bits
        if not 0 <= zeros < self._max_bits:
            raise _bad_band()
        self._fixed(1, zeros + 1)
        return zeros

    def number(self, rice: _Rice, parameter: int, number: int, kind: Deviation, position: int) -> int:
        """Write `number`, which is not negative, as a Golomb-Rice code, or read one. Return the number.

        Its lowest `parameter` bits are stored as they are, and the rest as a count of zeros. `rice` gives the count
        from which the whole number follows in binary instead, which is called an escape. A needless or overlong escape
        is recorded as a deviation of `kind` at `position`, which is the index of a sample or of a row.
        """
        extra_zeros = self.take(kind, position)
        zeros = min(number >> parameter, rice.escape_zeros) if extra_zeros is None else rice.escape_zeros + extra_zeros
        zeros = self._unary(zeros)
        if zeros < rice.escape_zeros:
            return zeros << parameter | self._fixed(number, parameter)
        escaped = self._fixed(number, rice.escape_bits)
        if not self.reading:
            return number
        if zeros > rice.escape_zeros or escaped >> parameter < rice.escape_zeros:
            self.note(kind, position, zeros - rice.escape_zeros)
        return escaped

    def run(self, length: int, room: int, row: int) -> int:
        """Write the `length` of a run of equal samples, or read it, and return it.

        `room` is the number of samples from the run's start to the end of its row, and `row` is that row's index.
        """
        if not self._fixed(length > 0, 1):
            return 0
        ends_row = length == room and self.take(Deviation.COUNTED_END, row) is None
        done = 1
        while done < room:
            bits = _RUN_BITS[self._run_state]
            if not self._fixed(ends_row or length - done >= 1 << bits, 1):
                done += self._fixed(length - done, bits)
                self._run_state = max(self._run_state - 1, 0)
                if done > room:
                    raise _bad_band()
                if self.reading and done == room:
                    self.note(Deviation.COUNTED_END, row, 0)
                break
            done += 1 << bits
            if done <= room:
                self._run_state = min(self._run_state + 1, _LAST_RUN_STATE)
        return min(done, room)


class _Walk:
    """Codes the rows of a `band` of so many `columns` through `codes`. A writer gets each row; a reader fills it."""

    def __init__(self, band: Band, columns: int, codes: _Codes) -> None:
        """Prepare to code a CR3's `band`, whose rows have so many `columns`.

        `codes` reads or writes its bits.
        """
        self._band = band
        self._columns = columns
        self._codes = codes
        self._parameter = 0
        self._qp_parameter = 0
        #: In the detail mode, the parameter that each column was last left with, and a zero past the last.
        self._column_parameters = [0] * (columns + 1)

    def code(self, values: np.ndarray) -> None:
        """Write all of `values` (rows, columns), or read into them."""
        if self._band.mode == Mode.EMPTY:
            return
        code_row = {Mode.DETAIL: self._detail_row, Mode.ROUNDED: self._rounded_row}.get(
            self._band.mode, self._predicted_row
        )
        above = [0] * self._columns
        for y in range(len(values)):
            if self._band.has_row_qp:
                self._row_qp(y)
            row = values[y].tolist()
            above = code_row(y, above, row)
            if self._codes.reading:
                values[y] = row

    def _row_qp(self, y: int) -> None:
        """Write or read the change of the quantisation parameter (QP) that precedes row `y`."""
        number = self._codes.take(Deviation.ROW_QP, y) or 0
        number = self._codes.number(_QP_RICE, self._qp_parameter, number, Deviation.ROW_QP_ESCAPE, y)
        if self._codes.reading and number:
            self._codes.note(Deviation.ROW_QP, y, number)
        self._qp_parameter = min(_adapt(self._qp_parameter, number), _QP_RICE.max_parameter)

    def _run(self, y: int, x: int, row: list[int], value: int, max_length: int | None = None) -> int:
        """Code the run of `value` that starts at column `x` of `row`, which is row `y`. Return the column after it.

        A writer stops the run after `max_length` samples, if that is given. A reader fills the run into `row`.
        """
        room = self._columns - x
        length = 0
        if not self._codes.reading:
            longest = room if max_length is None else min(max_length, room)
            while length < longest and row[x + length] == value:
                length += 1
        length = self._codes.run(length, room, y)
        row[x : x + length] = [value] * length
        return x + length

    def _number(self, rice: _Rice, y: int, x: int, number: int) -> int:
        """Code the `number` that stands for the value in row `y` and column `x`, and return it.

        `rice` has the limits of the Golomb-Rice code. A reader ignores `number`, and returns what it reads.
        """
        return self._codes.number(rice, self._parameter, number, Deviation.ESCAPE, y * self._columns + x)

    def _unpredicted(self, y: int, x: int, row: list[int], ends_run: bool) -> int:
        """Write the value in column `x` of `row` without a prediction, or read it into there. `y` is the row's index.

        A value that `ends_run` of zeros cannot be zero, so its number is made one less. Return the number that is
        coded.
        """
        number = self._number(_VALUE_RICE, y, x, _to_number(row[x]) - ends_run)
        row[x] = _checked(_to_signed(number + ends_run))
        return number

    def _predicted_row(self, y: int, above: list[int], row: list[int]) -> list[int]:
        """Code `row`, number `y` of a predicted band or a QP map, below the row `above`. Return it.

        A writer encodes the values in `row`, and a reader fills it with those that it decodes. Each value is predicted
        from its neighbours, and flat stretches are coded as runs, except in a QP map.
        """
        is_map = self._band.mode == Mode.QP_MAP
        rice = _QP_RICE if is_map else _VALUE_RICE
        last = self._columns - 1
        left = above[0]
        x = 0
        while x <= last:
            prediction = _median(left, above[x], above[max(x - 1, 0)])
            start = x
            run_position = y * self._columns + start
            has_run = not is_map and x < last and left == above[x] == above[x + 1]
            if has_run:
                x = self._run(y, x, row, left, self._codes.take(Deviation.CUT_RUN, run_position))
                if x > last:
                    break
                prediction = above[x]
            number = self._number(rice, y, x, _to_number(row[x] - prediction))
            row[x] = _checked(prediction + _to_signed(number))
            if self._codes.reading and has_run and row[x] == left:
                self._codes.note(Deviation.CUT_RUN, run_position, x - start)
            left = row[x]
            if y and x < last:
                number = (number + 2 * abs(above[x + 1] - above[x])) >> 1
            self._parameter = min(_adapt(self._parameter, number), rice.max_parameter)
            x += 1
        return row

    def _detail_row(self, y: int, above: list[int], row: list[int]) -> list[int]:
        """Code `row`, number `y` of a band of detail, below the row `above`. Return it.

        A writer encodes the values in `row`, and a reader fills it with those that it decodes. Such a band is a
        high-pass wavelet subband. Its values are not predicted, and zeros are coded as runs.
        """
        last = self._columns - 1
        left = 0
        x = 0
        while x <= last:
            has_run = x < last and not (left or above[x] or above[x + 1])
            if has_run:
                start = x
                x = self._run(y, x, row, 0)
                self._column_parameters[start:x] = [0] * (x - start)
                if x > last:
                    break
            parameter = _adapt(self._parameter, self._unpredicted(y, x, row, has_run))
            if self._column_parameters[x + 1] > parameter + 1:
                parameter += 1
            self._parameter = min(parameter, _VALUE_RICE.max_parameter)
            self._column_parameters[x] = self._parameter
            left = row[x]
            x += 1
        return row

    def _rounded_row(self, y: int, above: list[int], row: list[int]) -> list[int]:
        """Code `row`, the quantised differences of row `y`, below the samples `above`. Return the samples they give.

        A writer encodes the values in `row`, and a reader fills it with those that it decodes.
        """
        tolerance = self._band.tolerance
        last = self._columns - 1
        samples: list[int] = []
        left = above[0]
        while (x := len(samples)) <= last:
            top = above[x]
            top_left = above[max(x - 1, 0)]
            prediction = _median(left, top, top_left) if y or x < last else 0
            has_run = x < last and max(abs(above[x + 1] - top), abs(top - top_left), abs(top_left - left)) <= tolerance
            if has_run:
                x = self._run(y, x, row, 0)
                samples += [left] * (x - len(samples))
                if x > last:
                    break
                prediction = above[x]
            number = self._unpredicted(y, x, row, has_run)
            steps = _to_signed(number)
            left = min(max(prediction + 2 * tolerance * steps - (steps < 0), -VALUE_LIMIT), VALUE_LIMIT)
            samples.append(left)
            if y and x < last:
                slope = above[x + 1] - above[x]
                slope_steps = (abs(slope) + tolerance - (slope > 0)) >> self._band.rounded_bits
                number = (number + 2 * slope_steps) >> 1
            self._parameter = min(_adapt(self._parameter, number), _VALUE_RICE.max_parameter)
        return samples


def _kernel_band(band: Band, values: np.ndarray, data: np.ndarray, deviations: _Deviations) -> kernels.Struct:
    """Return the kernels' struct for a `band` with these `values` (rows, columns), bytes `data` and `deviations`.

    `band` has the parameters of a CR3's band. Deviations are the places where the camera did not write the usual code,
    as one array of (position, value) pairs for each kind.
    """
    kernels.require(values.ndim == 2 and values.size, "a band has rows and columns")
    kernels.require(band.mode != Mode.ROUNDED or band.tolerance, "a rounded band has a step")
    kernels.require([cases.shape[1:] for cases in deviations] == [(2,)] * len(Deviation), "deviations are pairs")
    library = kernels.compiled()
    return library.struct(
        "CrxBand",
        mode=band.mode,
        tolerance=band.tolerance,
        has_row_qp=band.has_row_qp,
        rows=values.shape[0],
        columns=values.shape[1],
        values=values,
        data=data,
        size=len(data),
        deviations=[library.struct("CrxDeviations", pairs=cases, capacity=len(cases)) for cases in deviations],
    )


def _read_codes_in_c(band: Band, data: bytes, values: np.ndarray) -> tuple[int, _Deviations]:
    """Decode the `data` of a `band` into `values`, using the kernel. Return the bits used, and the deviations.

    `band` has the parameters of a CR3's band. Deviations are the places where the camera did not write the usual code,
    as one array of (position, value) pairs for each kind.
    """
    # Most bands have no deviation. The others are read again, once it is known how much room theirs need.
    counts = [0] * len(Deviation)
    while True:
        deviations = tuple(np.empty((count, 2), np.int64) for count in counts)
        state = _kernel_band(band, values, np.frombuffer(data, np.uint8), deviations)
        kernels.compiled().read_crx_band(state)
        if state.pointer.bits < 0:
            raise _bad_band()
        found = [cases.count for cases in state.pointer.deviations]
        if found == counts:
            return state.pointer.bits, deviations
        counts = found


@kernels.reference_for(_read_codes_in_c)
def _read_codes(band: Band, data: bytes, values: np.ndarray) -> tuple[int, _Deviations]:
    """Decode the `data` of a `band` into `values`, which start as zeros. Return the bits used, and the deviations.

    `band` has the parameters of a CR3's band. Deviations are the places where the camera did not write the usual code,
    as one array of (position, value) pairs for each kind.
    """
    codes = _Codes(len(data), data, BandChoices().deviations)
    _Walk(band, values.shape[1], codes).code(values)
    return codes.bits, tuple(np.array(cases, np.int64).reshape(-1, 2) for cases in codes.cases)


def _write_codes_in_c(band: Band, values: np.ndarray, deviations: _Deviations) -> tuple[int, np.ndarray]:
    """Encode the `values` and `deviations` of a `band`, using the kernel. Return the bits used, and all its bytes.

    `band` has the parameters of a CR3's band. Deviations are the places where the camera did not write the usual code,
    as one array of (position, value) pairs for each kind.
    """
    data = np.zeros(band.length, np.uint8)
    state = _kernel_band(band, values, data, deviations)
    kernels.compiled().write_crx_band(state)
    if state.pointer.bits < 0:
        raise _bad_band()
    return state.pointer.bits, data


@kernels.reference_for(_write_codes_in_c)
def _write_codes(band: Band, values: np.ndarray, deviations: _Deviations) -> tuple[int, np.ndarray]:
    """Encode the `values` (rows, columns) and `deviations` of a `band`. Return the bits used, and all its bytes.

    `band` has the parameters of a CR3's band. Deviations are the places where the camera did not write the usual code,
    as one array of (position, value) pairs for each kind.
    """
    codes = _Codes(band.length, None, deviations)
    _Walk(band, values.shape[1], codes).code(values)
    return codes.bits, np.frombuffer(codes.written().ljust(band.length, b"\0"), np.uint8).copy()


def read_band(band: Band, data: bytes, shape: Shape) -> tuple[np.ndarray, BandChoices]:
    """Decode the bytes `data` of a `band` to `int32` values of `shape` (rows, columns), and the encoder's choices.

    Raise `TriptychError` if they are not valid. `band` has the parameters of a CR3's band. The choices are its padding,
    and the places with unusual codes.
    """
    values = np.zeros(shape, np.int32)
    bits, deviations = _read_codes(band, data, values)
    whole_bytes, used_bits = divmod(bits, 8)
    padding = bytearray(data[whole_bytes:])
    if used_bits:
        padding[0] &= 0xFF >> used_bits
    return values, BandChoices(deviations, bytes(padding.rstrip(b"\0")))


def write_band(band: Band, values: np.ndarray, choices: BandChoices) -> bytes:
    """Encode the integers `values` (rows, columns) of a `band` with the encoder's `choices`, as `band.length` bytes.

    Raise `TriptychError` if they do not fit, or are out of range. `band` has the parameters of a CR3's band. The
    choices are its padding, and the places with unusual codes.
    """
    if max(int(values.max()), -int(values.min())) >= VALUE_LIMIT:
        raise _bad_band()
    bits, data = _write_codes(band, np.ascontiguousarray(values, np.int32), choices.deviations)
    unused = data[bits // 8 :]
    if len(choices.padding) > len(unused):
        raise _bad_band()
    unused[: len(choices.padding)] |= np.frombuffer(choices.padding, np.uint8)
    return data.tobytes()


def split_bands(bands: Sequence[Band], data: bytes) -> list[bytes]:
    """Cut a segment's `data` into the bytes of each of its `bands`."""
    ends = accumulate(band.length for band in bands)
    return [data[end - band.length : end] for band, end in zip(bands, ends, strict=True)]
