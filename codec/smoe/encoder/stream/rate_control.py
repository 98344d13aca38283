"""Choosing each frame's quantiser step: for a constant quality, a ceiling on bits per pixel, or a bitrate.

No frame is looked at before the one before it is written. A frame may be coded more than once.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from .....base.errors import warn
from ...bitstream.stream.frame import MAX_STEP, MIN_STEP, STEP_BITS
from ..profiles import DEFAULT_QUALITY

#: Codes the present frame with a quantiser step, in levels, and returns its bytes. Only the last call counts.
Attempt = Callable[[float], bytes]

_FINEST_STEP, _COARSEST_STEP = MIN_STEP / (1 << STEP_BITS), MAX_STEP / (1 << STEP_BITS)
#: The step at the default quality, and how many more points of quality halve it.
_DEFAULT_STEP = 28.0
_POINTS_PER_HALVING = 14.0
#: A key frame's step is this share of the other frames', since they all inherit its detail.
_KEY_STEP_SHARE = 0.55
#: With fewer such frames than this, the share is nearer to 1.
_INHERITING_FRAMES = 8
#: A frame's size is about proportional to its step to the power of minus this.
_SIZE_EXPONENT = 1.2
#: Once a frame fits, it is coded at most this often in all to come nearer to its size.
_MAX_ATTEMPTS = 6
#: The first attempt's step is divided by at most this. A frame's size soars once its step is finer than the last's.
_MAX_FIRST_REFINEMENT = 1.5
#: Under a ceiling, a frame may leave this much of its own share to the next.
_CEILING_SLACK = 0.08

#: With a bitrate, a key frame is paid for by the frames of at most the next second. Each gives this part of its share.
_MAX_REPAYMENT = 0.6
#: Bytes that were not spent can be spent later, up to this many seconds' worth.
_MAX_CREDIT_SECONDS = 0.5
#: A departure from the plan is made up over this many frames.
_CORRECTION_FRAMES = 6
#: The newest frame's weight in the estimate of how hard frames are to code.
_COMPLEXITY_UPDATE = 0.3
#: From one frame to the next, the step changes by at most this factor, unless the frame is far too large.
_MAX_STEP_CHANGE = 1.25
#: A frame's target is at least this much of its share. One of more than so many shares beyond it is coded again.
_MIN_TARGET_SHARE = 0.2
_MAX_EXCESS_SHARES = 2.5


def step_for_quality(quality: float) -> float:
    """Return the quantiser step, in levels, for a `quality` from 0 to 100."""
    return _DEFAULT_STEP * 2 ** ((DEFAULT_QUALITY - quality) / _POINTS_PER_HALVING)


def quality_for_step(step: float) -> float:
    """Undo `step_for_quality`.

    That is, return the quality, nominally from 0 to 100, whose quantiser `step` in 8-bit sample values is this one.
    """
    return DEFAULT_QUALITY - _POINTS_PER_HALVING * math.log2(step / _DEFAULT_STEP)


@dataclass(frozen=True)
class FramePlace:
    """Where a frame stands among the key frames."""

    number: int
    is_key: bool
    #: How many frames follow it before the next key frame that is due.
    frames_left: int

    @property
    def step_share(self) -> float:
        """The frame's step, as a share of that of a frame that is not a key frame."""
        return _KEY_STEP_SHARE ** min(self.frames_left / _INHERITING_FRAMES, 1) if self.is_key else 1


@dataclass(frozen=True)
class _Coded:
    step: float
    data: bytes


def _fit_step(attempt: Attempt, step: float, least: float, most: float) -> _Coded:
    """Search from `step` for a coding of `least` to `most` bytes, and leave the result as the last attempt.

    The result may be smaller if a few attempts do not find such a one. It is larger only at the coarsest step.
    `attempt` codes the frame with a given quantiser step and returns its bytes. Only its last call counts.
    """
    goal = max((least + most) / 2 if least else 0.8 * most, 1)
    fitting: _Coded | None = None
    too_large: _Coded | None = None
    attempts = 0
    while True:
        step = min(max(step, _FINEST_STEP), _COARSEST_STEP)
        coded = _Coded(step, attempt(step))
        size = len(coded.data)
        attempts += 1
        is_at_limit = step == (_COARSEST_STEP if size > most else _FINEST_STEP)
        if least <= size <= most or is_at_limit:
            return coded
        if size > most:
            too_large = coded
        else:
            fitting = coded
        if fitting and attempts >= _MAX_ATTEMPTS:
            return coded if fitting is coded else _Coded(fitting.step, attempt(fitting.step))
        if fitting and too_large:
            share = (goal - len(fitting.data)) / (len(too_large.data) - len(fitting.data))
            step = fitting.step * (too_large.step / fitting.step) ** share
        else:
            # Each miss on the same side doubles the stride, since a frame's fixed bytes do not follow the step.
            stride = min(2 ** (attempts - 1), 16)
            step *= max((size / goal) ** (1 / _SIZE_EXPONENT), 1 / _MAX_FIRST_REFINEMENT) ** stride


class ConstantQuality:
    """Codes every frame once, at one quality."""

    def __init__(self, quality: float) -> None:
        """Choose the quantiser step for a `quality` from 0 to 100."""
        self._step = step_for_quality(quality)

    def code(self, attempt: Attempt, place: FramePlace) -> bytes:
        """Code the frame at `place`, and return its bytes.

        `attempt` codes the frame with a given quantiser step and returns its bytes. Only its last call counts. `place`
        has the frame's number, whether it is a key frame, and how many frames follow before the next is due.
        """
        return attempt(self._step * place.step_share)


class _Limit:
    """What the two limits on size share: the frame's fair share of bytes, and one warning if it cannot be kept."""

    def __init__(self, share: float, name: str) -> None:
        """Allow each frame `share` bytes. `name` is what a warning calls the limit."""
        self._share = share
        self._name = name
        self._has_warned = False

    def _warn_if_over(self, size: int, room: float, place: FramePlace) -> None:
        """Warn, the first time only, if the frame at `place` has a `size` beyond its `room`, both in bytes."""
        if size > room and not self._has_warned:
            self._has_warned = True
            warn(f"even at its smallest, frame {place.number} passes the {self._name}")


class Ceiling(_Limit):
    """Keeps the mean size of the frames since the last key frame under a ceiling, wherever the stream may end."""

    def __init__(self, frame_bytes: float, header_bytes: int, end_bytes: int) -> None:
        """Allow `frame_bytes` a frame, from which the stream's header and its end are paid too."""
        super().__init__(frame_bytes, "ceiling")
        self._end_bytes = end_bytes
        self._unspent = -float(header_bytes + end_bytes)
        #: The last step of key frames, and of the others.
        self._steps = dict.fromkeys((True, False), 2 * _DEFAULT_STEP)

    def code(self, attempt: Attempt, place: FramePlace) -> bytes:
        """Code the frame at `place`, and return its bytes.

        `attempt` codes the frame with a given quantiser step and returns its bytes. Only its last call counts. `place`
        has the frame's number, whether it is a key frame, and how many frames follow before the next is due.
        """
        if place.is_key and place.number:
            self._unspent = min(self._unspent, -self._end_bytes)
        self._unspent += self._share
        coded = _fit_step(
            attempt, self._steps[place.is_key], self._unspent - _CEILING_SLACK * self._share, self._unspent
        )
        self._warn_if_over(len(coded.data), self._unspent, place)
        self._steps[place.is_key] = coded.step
        self._unspent -= len(coded.data)
        return coded.data


class Bitrate(_Limit):
    """Holds a mean rate. A buffer of one second, which the frames fill and the rate drains, never overflows."""

    def __init__(self, bytes_per_second: float, frame_rate: float, header_bytes: int, end_bytes: int) -> None:
        """Aim at `bytes_per_second` for `frame_rate` frames a second. The stream's header and its end count too."""
        super().__init__(bytes_per_second / frame_rate, "bitrate's buffer")
        self._frame_rate = frame_rate
        self._capacity = bytes_per_second - end_bytes
        self._max_credit = _MAX_CREDIT_SECONDS * bytes_per_second
        self._fullness = float(header_bytes)
        #: The bytes spent beyond the rate so far. Unlike the buffer's fullness, it may be negative.
        self._debt = float(header_bytes)
        #: The part of the debt that a key frame made on purpose, and how much of it each frame repays.
        self._planned_debt = 0.0
        self._repayment = 0.0
        #: The step of the last frame that was not a key frame, and a running mean of such frames' sizes at step 1.
        self._step = _DEFAULT_STEP
        self._complexity: float | None = None

    def code(self, attempt: Attempt, place: FramePlace) -> bytes:
        """Code the frame at `place`, and return its bytes.

        `attempt` codes the frame with a given quantiser step and returns its bytes. Only its last call counts. `place`
        has the frame's number, whether it is a key frame, and how many frames follow before the next is due.
        """
        room = self._capacity - self._fullness
        data = self._code_key(attempt, place, room) if place.is_key else self._code_other(attempt, place, room)
        self._warn_if_over(len(data), room, place)
        self._fullness = max(self._fullness + len(data) - self._share, 0)
        self._debt = max(self._debt + len(data) - self._share, -self._max_credit - self._share)
        return data

    def _code_key(self, attempt: Attempt, place: FramePlace, room: float) -> bytes:
        """Code a key frame in at most `room` bytes, and plan how the frames after it repay what it takes.

        `attempt` codes the frame with a given quantiser step and returns its bytes. Only its last call counts. `place`
        has the frame's number, whether it is a key frame, and how many frames follow before the next is due.
        """
        repaying_frames = min(place.frames_left, int(self._frame_rate))
        own_share = max(self._share - self._debt, _MIN_TARGET_SHARE * self._share)
        most = min(own_share + _MAX_REPAYMENT * self._share * repaying_frames, room)
        least = 0.4 * most if self._complexity is None else 0
        coded = _fit_step(attempt, place.step_share * self._step, max(least, 0.8 * min(self._share, most)), most)
        if self._complexity is None or not repaying_frames:
            self._step = coded.step / place.step_share
        self._planned_debt = max(self._debt + len(coded.data) - self._share, 0) if repaying_frames else 0
        self._repayment = self._planned_debt / max(repaying_frames, 1)
        return coded.data

    def _code_other(self, attempt: Attempt, place: FramePlace, room: float) -> bytes:
        """Code a frame that is not a key frame in at most `room` bytes, at about the step that keeps to the plan.

        `attempt` codes the frame with a given quantiser step and returns its bytes. Only its last call counts. `place`
        has the frame's number, whether it is a key frame, and how many frames follow before the next is due. The plan
        is that each frame takes its share of the bitrate, less its part in repaying the last key frame.
        """
        repayment = min(self._repayment, self._planned_debt)
        correction = (self._debt - self._planned_debt) / min(_CORRECTION_FRAMES, place.frames_left + 2)
        self._planned_debt -= repayment
        target = min(max(self._share - repayment - correction, _MIN_TARGET_SHARE * self._share), room)
        most = min(target + _MAX_EXCESS_SHARES * self._share, room)
        step = self._step
        if self._complexity is not None:
            wanted = (self._complexity / max(target, 1)) ** (1 / _SIZE_EXPONENT)
            step = min(max(wanted, step / _MAX_STEP_CHANGE), step * _MAX_STEP_CHANGE)
        coded = _fit_step(attempt, step, 0, most)
        complexity = len(coded.data) * coded.step**_SIZE_EXPONENT
        earlier = complexity if self._complexity is None else self._complexity
        self._complexity = earlier + _COMPLEXITY_UPDATE * (complexity - earlier)
        self._step = coded.step
        return coded.data
