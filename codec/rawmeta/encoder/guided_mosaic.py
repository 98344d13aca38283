"""What the latent and the residual layer are given to code, and what they make of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ....formats.container import Chunk
from ...common.tiling import Window
from ..bitstream.mosaic import Sensor

#: An excerpt is a collage of square windows of this side.
_EXCERPT_WINDOW = 96
#: It takes one window in this many, and there is none if that gives fewer than `_MIN_EXCERPT_WINDOWS`.
_EXCERPT_SPACING = 10
_MIN_EXCERPT_WINDOWS = 16
_EXCERPT_WINDOWS_ACROSS = 4
#: Statistics are taken from every third row and column, which meets all four sites of a 2 x 2 cell.
SPARSE_STRIDE = 3


@dataclass(frozen=True)
class GuidedMosaic:
    """A mosaic with its base and its warped guide: contiguous arrays of the same even height and width."""

    mosaic: np.ndarray
    base: np.ndarray
    guide: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mosaic.shape

    def collage(self, windows: Sequence[Window], across: int = 1) -> "GuidedMosaic":
        """Cut `windows` out of all three arrays, and join them into a new picture with `across` of them in a row.

        The windows have one size and even corners. The seams between them do little harm.
        """

        def cut_and_join(array: np.ndarray) -> np.ndarray:
            """Cut the `windows` out of a picture's `array`, and join them in a grid with `across` in each row."""
            parts = [array[window] for window in windows]
            return np.vstack([np.hstack(parts[start : start + across]) for start in range(0, len(parts), across)])

        return GuidedMosaic(cut_and_join(self.mosaic), cut_and_join(self.base), cut_and_join(self.guide))

    def excerpt(self, sensor: Sensor) -> "GuidedMosaic | None":
        """Make a small collage that costs about as many bits a sample as the whole, or None if the whole is small.

        At low rates nearly all bits go to a few places, so windows are drawn evenly from their ranking by residual.
        """
        side = _EXCERPT_WINDOW
        rows, columns = (length // side for length in self.shape)
        count = rows * columns // (_EXCERPT_SPACING * _EXCERPT_WINDOWS_ACROSS) * _EXCERPT_WINDOWS_ACROSS
        if count < _MIN_EXCERPT_WINDOWS:
            return None
        sparse = np.s_[: rows * side : SPARSE_STRIDE, : columns * side : SPARSE_STRIDE]
        squares = np.square(sensor.to_fine(self.mosaic[sparse]) - self.base[sparse], dtype=np.float32)
        window_energies = squares.reshape(rows, -1, columns, side // SPARSE_STRIDE).sum((1, 3))
        ranking = window_energies.argsort(None, kind="stable")
        even_ranks = (2 * np.arange(count) + 1) * len(ranking) // (2 * count)
        tops, lefts = (side * index for index in np.divmod(np.sort(ranking[even_ranks]), columns))
        windows = [np.s_[top : top + side, left : left + side] for top, left in zip(tops, lefts, strict=True)]
        return self.collage(windows, _EXCERPT_WINDOWS_ACROSS)


@dataclass(frozen=True)
class CodedLayer:
    """A mosaic as the latent or the residual layer has coded it."""

    #: The kind and payload of the chunk that holds the layer's settings.
    settings_kind: str
    settings: bytes
    #: The kind of the tiles' chunks, and each tile's entropy-coded stream.
    tile_kind: str
    streams: list[bytes]
    #: It gives the mosaic as it will decode, which may take as long as decoding.
    reconstruct: Callable[[], np.ndarray]

    @property
    def chunks(self) -> list[Chunk]:
        """The layer's chunks in a sidecar: its settings, and then one for each tile."""
        return [Chunk(self.settings_kind, self.settings), *(Chunk(self.tile_kind, stream) for stream in self.streams)]

    @property
    def stream_bytes(self) -> int:
        """The size of all tiles' streams together."""
        return sum(map(len, self.streams))
