"""Decoding one frame from the frame before, in slices that threads share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..... import kernels
from .....base.errors import damaged
from .....base.threads import in_threads
from .bases import integer_bases
from .bins import stream_words
from .frame import CELL_TYPE, CONTEXT_COUNT, MAX_SIDE, MAX_STEP, MIN_STEP, FrameSettings, FrameState


@dataclass(frozen=True)
class FrameJob:
    """A frame that is being made, by a decoder or by an encoder."""

    settings: FrameSettings
    #: Where the frame goes, and the frame before, which a key frame does not read.
    state: FrameState
    previous: FrameState

    @cached_property
    def slice_rows(self) -> list[tuple[int, int]]:
        """The first luma row of each slice, and the row before which it ends."""
        return self.settings.slice_rows(self.state.layout)

    @cached_property
    def in_c(self) -> kernels.Struct:
        """The job as the kernels' `StreamFrame`."""
        library = kernels.compiled()
        layout = self.state.layout
        sizes_in_c = library.STREAM_CONTEXTS, library.STREAM_CELL_BYTES
        kernels.require(sizes_in_c == (CONTEXT_COUNT, CELL_TYPE.itemsize), "C and Python agree on the sizes")
        kernels.require(self.previous.layout == layout, "both frames have one layout")
        kernels.require(max(layout.height, layout.width) <= MAX_SIDE, "positions fit 32 bits")
        kernels.require(MIN_STEP <= self.settings.step <= MAX_STEP, "the step is in the format's range")
        kernels.require(all(top < bottom for top, bottom in self.slice_rows), "no slice is empty")
        return library.struct(
            "StreamFrame",
            height=layout.height,
            width=layout.width,
            planes=layout.planes,
            chroma_shift=layout.chroma_shift,
            is_key=self.settings.is_key,
            steps=self.settings.steps,
            picture=self.state.planes,
            reference=self.previous.planes,
            cells=self.state.cells.view(np.uint8),
            previous_cells=self.previous.cells.view(np.uint8),
            bases=integer_bases(),
        )


def _decode_slice_in_c(job: FrameJob, index: int, words: np.ndarray) -> bool:
    """Do the work of `decode_slice` in C, and filter all the slice's edges but its top one.

    That is to decode slice number `index` from its ANS `words`, and return whether those were intact. `job` holds the
    frame's settings, the state into which it is decoded, and that of the frame before.
    """
    is_intact = np.zeros(1, bool)
    contexts = job.state.contexts[index]
    kernels.compiled().smoe_decode_slice(job.in_c, *job.slice_rows[index], contexts, words, len(words), is_intact)
    return bool(is_intact[0])


@kernels.reference_for(_decode_slice_in_c)
def decode_slice(job: FrameJob, index: int, words: np.ndarray) -> bool:
    """Decode the blocks of slice number `index` from its ANS `words`, and return whether those were intact.

    `job` holds the frame's settings, the state into which it is decoded, and that of the frame before.
    """
    from .slices import SliceDecoder

    return SliceDecoder(job, index, words).decode()


def _finish_frame_in_c(job: FrameJob) -> None:
    """Do what the kernels' slices have left of the work of `finish_frame`: filter the edges between them.

    `job` holds the frame's settings, the state into which it is decoded, and that of the frame before.
    """
    for top, _ in job.slice_rows[1:]:
        kernels.compiled().smoe_join_slices(job.in_c, top)


@kernels.reference_for(_finish_frame_in_c)
def finish_frame(job: FrameJob) -> None:
    """Deblock a frame, once all its slices have their blocks.

    `job` holds the frame's settings, the state into which it is decoded, and that of the frame before.
    """
    from .deblocking import deblock

    deblock(job.state, job.settings.steps)


def decode_frame(job: FrameJob, streams: list[bytes]) -> None:
    """Decode a frame from the ANS `streams` of its slices into `job.state`.

    `job` holds the frame's settings, the state into which it is decoded, and that of the frame before.
    """
    job.state.start_contexts(job.settings, job.previous)
    words = [stream_words(stream) for stream in streams]
    if not all(in_threads(lambda index: decode_slice(job, index, words[index]), range(len(words)))):
        raise damaged("the decoded symbols fail their checksum")
    finish_frame(job)
