"""`smoe inspect`: the blocks and kernels of the luma, and the edges that follow from them."""

from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import TriptychError
from ..batch.outputs import read_input
from ..codec import smoe
from ..codec.common.chunks import SMOE_VIDEO
from ..codec.smoe.bitstream.blocks import group_indices, split_into_batches
from ..formats.container import codec_of, read_start
from ..formats.fields import FieldReader
from .clips import is_video_name
from .plots import new_figure, png_bytes, show_image
from .smoe_stream_figure import DEFAULT_FRAME, draw_frame, encode_start

#: A kernel is drawn with at most this radius, in sides of its block. Wider ones would hide the rest.
_MAX_RADIUS = 0.5
_UNIT_SQUARE = np.array([[0, 0], [0, 1], [1, 1], [1, 0]])
_PANEL_INCHES = 8
_TITLE_INCHES = 0.3


def edge_map(blocks: smoe.Blocks, shape: tuple[int, ...]) -> np.ndarray:
    """Return the magnitude of the mixtures' analytic gradient at each pixel, in grey levels per pixel.

    `blocks` describes one plane, and `shape` starts with its height and width. Steps between blocks do not show.
    """
    edges = np.zeros(np.add(shape[:2], blocks.sizes.max()), np.float32)
    for group in group_indices(blocks.sizes, blocks.counts):
        size = int(blocks.sizes[group[0]])
        kernel_count = blocks.counts[group[0]]
        if kernel_count <= 1:
            continue
        positions = np.indices((size, size)).reshape(2, -1).T
        for indices in split_into_batches(group, size * size):
            # The axes are (blocks, kernels, pixels), and for vectors also (row, column).
            offsets = (positions + 0.5) / size - blocks.centres[indices, :kernel_count, None]
            steered_offsets = offsets @ blocks.steering[indices, :kernel_count]
            logits = -(offsets * steered_offsets).sum(3)
            gates = np.exp(logits - logits.max(1, keepdims=True))
            gates /= gates.sum(1, keepdims=True)
            experts = blocks.experts[indices, :kernel_count, None]
            # This is the derivative of a pixel's value with respect to each kernel's logit.
            sensitivities = gates * (experts - (gates * experts).sum(1, keepdims=True))
            gradient = -2 * (sensitivities[..., None] * steered_offsets).sum(1) / size
            edges[tuple((blocks.corners[indices, None] + positions).T)] = np.linalg.norm(gradient, axis=2).T
    return edges[: shape[0], : shape[1]]


def _draw_kernels(axes: Any, blocks: smoe.Blocks) -> None:
    """Draw each Gaussian kernel of the `blocks` that are not flat on Matplotlib `axes`, as an ellipse of one sigma."""
    from matplotlib.collections import EllipseCollection

    counts = blocks.counts[:, None]
    is_drawn = (np.arange(blocks.centres.shape[1]) < counts) & (counts > 1)
    block_sides = np.broadcast_to(blocks.sizes[:, None], is_drawn.shape)[is_drawn][:, None]
    centres = blocks.corners[:, None] + blocks.centres * blocks.sizes[:, None, None]
    # Matplotlib takes (x, y), and puts the middle of the first pixel at 0.
    centres_xy = centres[is_drawn][:, ::-1] - 0.5
    eigenvalues, directions = np.linalg.eigh(blocks.steering[is_drawn])
    radii = np.minimum((2 * eigenvalues.clip(1e-6)) ** -0.5, _MAX_RADIUS)
    widths, heights = (2 * block_sides * radii).T
    angles = np.degrees(np.arctan2(directions[:, 0, 0], directions[:, 1, 0]))
    style = {"facecolors": "none", "edgecolors": "orangered", "linewidths": 0.4}
    ellipses = EllipseCollection(
        widths, heights, angles, units="xy", offsets=centres_xy, offset_transform=axes.transData, **style
    )
    axes.add_collection(ellipses, autolim=False)


def _draw_block_outlines(axes: Any, blocks: smoe.Blocks) -> None:
    """Draw the square outline of each of `blocks` on Matplotlib `axes`, which show the picture."""
    from matplotlib.collections import PolyCollection

    outlines = blocks.corners[:, None, ::-1] + blocks.sizes[:, None, None] * _UNIT_SQUARE - 0.5
    squares = PolyCollection(outlines, facecolors="none", edgecolors="deepskyblue", linewidths=0.4)
    axes.add_collection(squares, autolim=False)


def draw(source: Path, max_pixels: int, frame: int | None = None, **options: Any) -> bytes:
    """Return a PNG figure of the blocks, kernels and edges in `source`, which is a smoe file, a picture or a video.

    A picture or a video is encoded first, with `options`. One of more than `max_pixels` is refused. Of a video or a
    stream, the figure shows the modes and vectors of the frame with the index `frame`.
    """
    if is_video_name(source):
        data = encode_start(source, DEFAULT_FRAME if frame is None else frame, max_pixels, **options)
    else:
        data = read_input(source)
    if codec_of(data) == "smoe" and read_start(FieldReader(data), "smoe", max_pixels).all(SMOE_VIDEO):
        return draw_frame(data, frame, max_pixels)
    if frame is not None:
        raise TriptychError("--frame is for video, and it is none", "leave that out")
    if codec_of(data) != "smoe":
        data = smoe.encode(data, max_pixels=max_pixels, **options)
    pixels = smoe.decode(data, max_pixels=max_pixels).rgb8()
    luma = smoe.parameters(data, max_pixels=max_pixels)[0]
    kernel_count = luma.counts[luma.counts > 1].sum()
    edges = np.sqrt(edge_map(luma, pixels.shape))

    height_over_width = min(max(pixels.shape[0] / pixels.shape[1], 0.3), 1.5)
    figure, panels = new_figure(2, 2, (_PANEL_INCHES, _PANEL_INCHES * height_over_width + _TITLE_INCHES))
    picture_axes, block_axes, kernel_axes, edge_axes = panels.ravel()
    show_image(picture_axes, pixels, f"decoded: {len(data):,} bytes", colour_bar=False)
    show_image(block_axes, pixels, f"{len(luma):,} blocks", colour_bar=False)
    _draw_block_outlines(block_axes, luma)
    show_image(kernel_axes, pixels, f"{kernel_count:,} kernels, in blocks that are not flat", colour_bar=False)
    _draw_kernels(kernel_axes, luma)
    show_image(edge_axes, edges, "edges, from the model's gradient", colour_bar=False, cmap="gray_r")
    return png_bytes(figure)
