"""What the latent and the residual layer are given to code, and what they make of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ....formats.container import Chunk
from ...common.tiling import Window
from ..bitstream.mosaic import Sensor

#: A part is made of square windows of this side, one in every `_PART_SHARE`; but of no fewer than `_LEAST_WINDOWS`.
_PART_WINDOW, _PART_SHARE, _LEAST_WINDOWS = 96, 10, 16
_PART_ACROSS = 4


@dataclass(frozen=True)
class Scene:
    """A mosaic, and what layer 1 says of it: contiguous arrays of one even shape."""

    mosaic: np.ndarray
    base: np.ndarray
    #: Already warped.
    guide: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mosaic.shape

    def collage(self, windows: Sequence[Window], across: int = 1) -> "Scene":
        """Windows of one size, with even corners, in rows of `across`. The seams between them do little harm."""

        def joined(array: np.ndarray) -> np.ndarray:
            parts = [array[window] for window in windows]
            return np.vstack([np.hstack(parts[start : start + across]) for start in range(0, len(parts), across)])

        return Scene(joined(self.mosaic), joined(self.base), joined(self.guide))

    def part(self, sensor: Sensor) -> "Scene | None":
        """A small scene that costs about as many bits a sample as this one; None if this is small itself.

        At low rates nearly all bits go to a few places, so windows are drawn evenly from their ranking by residual.
        """
        rows, columns = (side // _PART_WINDOW for side in self.shape)
        count = rows * columns // (_PART_SHARE * _PART_ACROSS) * _PART_ACROSS
        if count < _LEAST_WINDOWS:
            return None
        sparse = np.s_[: rows * _PART_WINDOW : 3, : columns * _PART_WINDOW : 3]
        squares = np.square(sensor.fine(self.mosaic[sparse]) - self.base[sparse], dtype=np.float32)
        ranking = squares.reshape(rows, -1, columns, _PART_WINDOW // 3).sum((1, 3)).argsort(None, kind="stable")
        corners = np.divmod(np.sort(ranking[(2 * np.arange(count) + 1) * len(ranking) // (2 * count)]), columns)
        tops, lefts = (_PART_WINDOW * each for each in corners)
        windows = [
            np.s_[top : top + _PART_WINDOW, left : left + _PART_WINDOW] for top, left in zip(tops, lefts, strict=True)
        ]
        return self.collage(windows, _PART_ACROSS)


@dataclass(frozen=True)
class Coded:
    """A scene in one of the two layers."""

    settings_kind: str
    settings: bytes
    tile_kind: str
    streams: list[bytes]
    #: Gives the mosaic as it will decode, which may take as long as decoding.
    reconstruct: Callable[[], np.ndarray]

    @property
    def chunks(self) -> list[Chunk]:
        return [Chunk(self.settings_kind, self.settings), *(Chunk(self.tile_kind, each) for each in self.streams)]

    @property
    def stream_bytes(self) -> int:
        return sum(map(len, self.streams))
