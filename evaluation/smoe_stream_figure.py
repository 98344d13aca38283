"""`smoe inspect` on video: one frame's blocks, with their modes, vectors and mixtures."""

from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import TriptychError
from ..codec import smoe
from ..codec.smoe.bitstream.stream.frame import CELL, MERGED, NEW, SKIPPED, FrameState
from .clips import open_clip
from .plots import new_figure, png_bytes, show_image

#: The frame that is drawn unless another is asked for. The first is a key frame, which has no vectors.
DEFAULT_FRAME = 1
#: What is drawn for a block, by the index that `_modes` gives; and for a cell's luma, by its family.
_MODES = {"kept": "lightgrey", "moved": "deepskyblue", "moved and corrected": "gold", "new": "orangered"}
_FAMILIES = {"no mixture": "lightgrey", "grid mixture": "mediumseagreen", "free mixture": "magenta"}
_UNIT_SQUARE = np.array([[0, 0], [0, 1], [1, 1], [1, 0]])
_QUARTERS = 4
_PANEL_INCHES = 8
_TITLE_INCHES = 0.6


def encode_start(source: Path, last_frame: int, max_pixels: int, **options: Any) -> bytes:
    """Encode the video file `source` up to frame number `last_frame`, with `StreamEncoder`'s `options`.

    Frames of more than `max_pixels` are refused.
    """
    with open_clip(source, last_frame + 1, max_pixels) as (video, frames):
        encoder = smoe.StreamEncoder(video, **options)
        return b"".join([encoder.header, *map(encoder.encode, frames), encoder.finish()])


def _decode_up_to(data: bytes, index: int | None, max_pixels: int) -> tuple[int, np.ndarray, FrameState]:
    """Decode frame `index` of the stream `data`, and return that index, its luma and its state.

    Without an index, it is the second frame, or the first if there is no other.
    Frames of more than `max_pixels` are refused.
    """
    decoder = smoe.StreamDecoder(data, max_pixels=max_pixels)
    if decoder.version == 1:
        raise TriptychError("it is a version 1 stream, which has no modes or vectors", "inspect its source instead")
    count = 0
    for _ in islice(decoder, (DEFAULT_FRAME if index is None else index) + 1):
        count += 1
    if decoder.state is None or (index is not None and count <= index):
        raise TriptychError(f"it has no frame {index or 0}", f"choose one of its {count}, which count from 0")
    return count - 1, decoder.state.planes[0][: decoder.video.height, : decoder.video.width], decoder.state


def _modes(cells: np.ndarray) -> np.ndarray:
    """Return each cell's index into `_MODES`.

    That is 0 for kept, 1 for moved, 2 for moved and corrected, and 3 for new. `cells` (rows, columns) holds a frame's
    records of each cell's mode, vector and mixtures.
    """
    is_kept = (cells["mode"] == SKIPPED) & ~cells["vector"].any(2)
    is_corrected = (cells["mode"] == MERGED) | cells["painted"].any(2)
    return np.select([cells["mode"] == NEW, is_corrected, is_kept], [3, 2, 0], 1)


def _tint(axes: Any, indices: np.ndarray, colours: dict[str, str]) -> None:
    """Tint each cell on Matplotlib `axes` by its one of `indices` into `colours`, and list each name with its share."""
    from matplotlib.colors import to_rgba_array
    from matplotlib.patches import Patch

    height, width = np.multiply(indices.shape, CELL)
    axes.autoscale(False)
    axes.imshow(to_rgba_array(list(colours.values()), 0.5)[indices], extent=(-0.5, width - 0.5, height - 0.5, -0.5))
    shares = np.bincount(indices.ravel(), minlength=len(colours)) / indices.size
    labels = [f"{name}, {share:.1%}" for name, share in zip(colours, shares, strict=True)]
    patches = [Patch(color=colour) for colour in colours.values()]
    axes.legend(patches, labels, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=len(colours), fontsize=8)


def draw_frame(data: bytes, index: int | None, max_pixels: int) -> bytes:
    """Return a PNG figure of frame `index` of the stream `data`, or by default of its second frame.

    Frames of more than `max_pixels` are refused.
    """
    index, luma, state = _decode_up_to(data, index, max_pixels)
    cells = state.cells
    positions = CELL * np.moveaxis(np.indices(cells.shape), 0, 2)
    is_corner = ~(positions % (1 << cells["log_size"].astype(int))[..., None]).any(2)
    blocks = cells[is_corner]
    sides = 1 << blocks["log_size"].astype(int)
    corners_xy = positions[is_corner][:, ::-1] - 0.5

    height_over_width = min(max(luma.shape[0] / luma.shape[1], 0.3), 1.5)
    figure, panels = new_figure(2, 2, (_PANEL_INCHES, _PANEL_INCHES * height_over_width + _TITLE_INCHES))
    titles = f"frame {index}, decoded", f"{len(blocks):,} blocks", "vectors, to the frame before", "the luma's mixtures"
    for axes, title in zip(panels.ravel(), titles, strict=True):
        show_image(axes, luma, title, colour_bar=False, cmap="gray", vmin=0, vmax=255)
    _, mode_axes, vector_axes, family_axes = panels.ravel()

    from matplotlib.collections import PolyCollection

    _tint(mode_axes, _modes(cells), _MODES)
    outlines = corners_xy[:, None] + sides[:, None, None] * _UNIT_SQUARE
    mode_axes.add_collection(PolyCollection(outlines, facecolors="none", edgecolors="black", linewidths=0.3))
    moves = blocks["vector"].any(1)
    if moves.any():
        middles = (corners_xy + sides[:, None] / 2)[moves]
        arrows = blocks["vector"][moves, ::-1] / _QUARTERS
        vector_axes.quiver(*middles.T, *arrows.T, angles="xy", scale_units="xy", scale=1, color="yellow", width=0.002)
    _tint(family_axes, (cells["painted"][..., 0] > 0) + cells["is_free"], _FAMILIES)
    return png_bytes(figure)
