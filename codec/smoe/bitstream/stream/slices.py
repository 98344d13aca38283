"""Decoding the blocks of one slice: the reference of `kernels/src/smoe/stream/frame.c`."""

import numpy as np

from .bins import BinReader
from .blocks import Slice, Square
from .decoding import FrameJob
from .frame import LOG_CELL, LOG_SUPERBLOCK, SUPERBLOCK
from .mixtures import render_mixture
from .prediction import predict
from .syntax import read_mixtures, read_prediction, read_split


class SliceDecoder:
    """Decodes slice number `index` of a frame from its ANS `words`, without deblocking it."""

    def __init__(self, job: FrameJob, index: int, words: np.ndarray) -> None:
        self._settings = job.settings
        self._state = job.state
        self._slice = Slice(job.state, job.previous, *job.slice_rows[index])
        self._contexts = job.state.contexts[index]
        self._bins = BinReader(words, self._contexts)

    def decode(self) -> bool:
        """Decode every superblock, row by row, and return whether the words were intact."""
        for y in range(self._slice.top, self._slice.bottom, SUPERBLOCK):
            for x in range(0, self._state.layout.width, SUPERBLOCK):
                if self._bins.is_exhausted:
                    return False
                self._decode_tree(Square(0, y, x, LOG_SUPERBLOCK))
        self._contexts[...] = self._bins.contexts
        return self._bins.finish()

    def _decode_tree(self, block: Square) -> None:
        """Decode the quadtree in the luma square `block`. One that passes the frame's edge is split without a flag."""
        layout = self._state.layout
        if block.y >= layout.height or block.x >= layout.width:
            return
        overhangs = block.y + block.side > layout.height or block.x + block.side > layout.width
        if block.log_size > LOG_CELL and (overhangs or read_split(self._bins, self._slice, block)):
            for part in block.quarters():
                self._decode_tree(part)
        else:
            self._decode_block(block)

    def _decode_block(self, block: Square) -> None:
        """Read one `block`, predict it, and paint its mixtures onto the prediction."""
        layout = self._state.layout
        prediction = read_prediction(self._bins, self._slice, block, self._settings.is_key)
        mixtures = read_mixtures(self._bins, self._slice, block, prediction.mode)
        for plane, samples in enumerate(self._state.planes):
            samples[block.in_plane(layout, plane).samples] = predict(self._slice, block, plane, prediction)
        for mixture in mixtures:
            plane = mixture.square.plane
            samples = self._state.planes[plane][mixture.square.samples]
            samples[...] = (samples + render_mixture(mixture, self._settings.steps[plane])).clip(0, 255)
        self._slice.record(block, prediction, mixtures)
