"""Coding one frame at a given quantiser step, as often as rate control asks, and then moving on to the next."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from ..... import kernels
from .....base.threads import in_threads
from .....formats.checkpoint import Checkpoint
from ...bitstream.stream.bases import BASIS_BITS, integer_bases
from ...bitstream.stream.bins import write_intervals
from ...bitstream.stream.decoding import FrameJob, finish_frame
from ...bitstream.stream.frame import MAX_STEP, MIN_STEP, STEP_BITS, FrameSettings, FrameState, Layout, frame_payload
from .efforts import Effort
from .network import load_network

#: One bit is worth this much squared error, in units of the quantiser step's square.
_LAMBDA = 0.12
_KEY_LAMBDA = 0.1
#: A frame has two slices for every so many pixels. A smaller one has one, since each costs a few bytes.
_PIXELS_PER_SLICE_PAIR = 800_000
_MAX_SLICES = 8
#: An ANS symbol holds about twelve bits, and no sample takes twice that.
_INTERVALS_PER_SAMPLE = 2


def padded_planes(planes: Sequence[np.ndarray], layout: Layout) -> list[np.ndarray]:
    """Extend a frame's `planes` to the coded size, by repeating their last row and column, and make them contiguous."""
    padded = []
    for plane, (height, width) in zip(planes, layout.shapes, strict=True):
        padding = (0, height - plane.shape[0]), (0, width - plane.shape[1])
        padded.append(np.ascontiguousarray(plane if plane.shape == (height, width) else np.pad(plane, padding, "edge")))
    return padded


def _balanced_slices(work: np.ndarray, count: int) -> tuple[int, ...]:
    """Cut rows of superblocks, each of which took so much `work`, into `count` slices of about equal work.

    Return the row before which each slice ends.
    """
    totals = np.cumsum(work + 1)
    ends = [0]
    for index in range(1, count):
        nearest = int(np.abs(totals - totals[-1] * index / count).argmin()) + 1
        ends.append(min(max(nearest, ends[-1] + 1), len(work) - (count - index)))
    return (*ends[1:], len(work))


class _Result:
    """What coding a frame leaves behind for the next one."""

    def __init__(self, layout: Layout) -> None:
        self.state = FrameState(layout)
        #: For each cell, the squared error that the last full search left there.
        self.errors = np.zeros(layout.cell_shape, np.float32)
        #: For each row of superblocks, a measure of the work that it took.
        self.work = np.zeros(layout.superblock_rows, np.int64)
        self.step = MIN_STEP


class FrameCoder:
    """Codes the frames of one video in turn. Call `attempt` once or more for each, and then `accept`."""

    def __init__(self, layout: Layout, effort: Effort, checkpoint: Checkpoint) -> None:
        """Prepare for frames of this `layout`, with the network in `checkpoint`.

        `effort` holds the limits and shortcuts of the search. The network proposes the kernels of free mixtures.
        """
        self._layout = layout
        self._effort = effort
        self._effort_in_c = kernels.compiled().struct("StreamEffort", **asdict(effort))
        self._network = load_network(checkpoint)
        self._bases = np.ascontiguousarray(integer_bases().transpose(0, 2, 1) / (1 << BASIS_BITS), np.float32)
        slices = 2 * (layout.height * layout.width // _PIXELS_PER_SLICE_PAIR)
        self._slice_count = min(max(slices, 1), _MAX_SLICES, layout.superblock_rows)
        #: Room for the ANS symbols of each luma row. Pages that are never written cost no memory.
        self._intervals = np.empty((layout.height, _INTERVALS_PER_SAMPLE * layout.planes * layout.width, 2), np.int32)
        self._accepted = _Result(layout)
        self._attempted = _Result(layout)

    @property
    def state(self) -> FrameState:
        """The last accepted frame, as a decoder will have it."""
        return self._accepted.state

    def attempt(self, planes: list[np.ndarray], number: int, is_key: bool, step: float) -> bytes:
        """Code the padded `planes` as frame `number`, with a quantiser `step` in levels, and return its payload.

        `is_key` makes it a key frame. A level here is one 8-bit sample value. Nothing is kept until `accept` is called.
        """
        library = kernels.compiled()
        kernels.require([plane.shape for plane in planes] == self._layout.shapes, "the planes have the coded size")
        previous, result = self._accepted, self._attempted
        result.step = min(max(round(step * (1 << STEP_BITS)), MIN_STEP), MAX_STEP)
        work = np.ones_like(previous.work) if is_key else previous.work
        settings = FrameSettings(number, is_key, result.step, _balanced_slices(work, self._slice_count))
        job = FrameJob(settings, result.state, previous.state)
        result.state.start_contexts(settings, previous.state)
        search = library.struct(
            "StreamSearch",
            source=planes,
            error_per_bit=(_KEY_LAMBDA if is_key else _LAMBDA) * step**2,
            effort=self._effort_in_c,
            network=self._network,
            bases=self._bases,
            # A finer step than before makes errors that were accepted then worth another search.
            previous_errors=previous.errors * np.float32(min(result.step / previous.step, 1) ** 2),
            errors=result.errors,
            work=result.work,
        )

        def encode_slice(index: int) -> bytes:
            """Choose the blocks of the slice with this `index`, and return its ANS stream."""
            top, bottom = job.slice_rows[index]
            intervals = self._intervals[top:bottom].reshape(-1, 2)
            totals = np.zeros(2, np.int64)
            contexts = result.state.contexts[index]
            library.smoe_encode_slice(job.in_c, search, top, bottom, contexts, intervals, len(intervals), totals)
            count, checksum = totals.tolist()
            kernels.require(count <= len(intervals), "a slice's symbols fit their room")
            return write_intervals(intervals[:count], checksum)

        streams = in_threads(encode_slice, range(self._slice_count))
        finish_frame(job)
        return frame_payload(settings, streams)

    def accept(self) -> None:
        """Make the last attempt the frame from which the next is predicted.

        An attempt is one trial coding of the present frame, at one quantiser step.
        """
        self._accepted, self._attempted = self._attempted, self._accepted
