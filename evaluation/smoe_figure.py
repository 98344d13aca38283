"""`smoe inspect`: the blocks and kernels of the luma, and the edges that follow from them."""

from pathlib import Path
from typing import Any

import numpy as np

from ..batch.outputs import read_input
from ..codec import smoe
from ..codec.smoe.bitstream.blocks import batches, groups
from ..formats.container import codec_of
from .plots import new_figure, png_bytes, show

#: Kernels that reach this many sides from their centre only fill in; drawing them would hide the rest.
_MAX_REACH = 0.5


def edge_map(blocks: smoe.Blocks, shape: tuple[int, ...]) -> np.ndarray:
    """The length of the model's own gradient at each pixel, in levels per pixel. Block edges do not show in it."""
    edges = np.zeros(np.add(shape[:2], blocks.sizes.max()), np.float32)
    for group in groups(blocks.sizes, blocks.counts):
        size, count = int(blocks.sizes[group[0]]), blocks.counts[group[0]]
        cells = np.indices((size, size)).reshape(2, -1).T
        for which in batches(group, size * size) if count > 1 else ():
            way = (cells + 0.5) / size - blocks.centres[which, :count, None]
            pull = way @ blocks.steering[which, :count]
            logits = -(way * pull).sum(3)
            gates = np.exp(logits - logits.max(1, keepdims=True))
            gates /= gates.sum(1, keepdims=True)
            experts = blocks.experts[which, :count, None]
            shares = gates * (experts - (gates * experts).sum(1, keepdims=True))
            gradient = -2 * (shares[..., None] * pull).sum(1) / size
            edges[tuple((blocks.corners[which, None] + cells).T)] = np.linalg.norm(gradient, axis=2).T
    return edges[: shape[0], : shape[1]]


def _draw_kernels(axes: Any, blocks: smoe.Blocks) -> None:
    from matplotlib.collections import EllipseCollection

    used = (np.arange(blocks.centres.shape[1]) < blocks.counts[:, None]) & (blocks.counts[:, None] > 1)
    sides = np.broadcast_to(blocks.sizes[:, None], used.shape)[used][:, None]
    centres = (blocks.corners[:, None] + blocks.centres * blocks.sizes[:, None, None])[used][:, ::-1] - 0.5
    bandwidths, directions = np.linalg.eigh(blocks.steering[used])
    widths, heights = (2 * sides * np.minimum((2 * bandwidths.clip(1e-6)) ** -0.5, _MAX_REACH)).T
    angles = np.degrees(np.arctan2(directions[:, 0, 0], directions[:, 1, 0]))
    style = {"facecolors": "none", "edgecolors": "orangered", "linewidths": 0.4}
    axes.add_collection(
        EllipseCollection(
            widths, heights, angles, units="xy", offsets=centres, offset_transform=axes.transData, **style
        ),
        False,
    )


def _draw_blocks(axes: Any, blocks: smoe.Blocks) -> None:
    from matplotlib.collections import PolyCollection

    outlines = blocks.corners[:, None, ::-1] + blocks.sizes[:, None, None] * np.array([[0, 0], [0, 1], [1, 1], [1, 0]])
    axes.add_collection(
        PolyCollection(outlines - 0.5, facecolors="none", edgecolors="deepskyblue", linewidths=0.4), False
    )


def draw(source: Path, max_pixels: int, **options: Any) -> bytes:
    """`options` are passed to `encode`, unless the source is coded already."""
    data = read_input(source)
    data = data if codec_of(data) == "smoe" else smoe.encode(data, max_pixels=max_pixels, **options)
    pixels, luma = smoe.decode(data, max_pixels=max_pixels).rgb8(), smoe.parameters(data, max_pixels=max_pixels)[0]
    figure, panels = new_figure(2, 2, (8, 8 * min(max(pixels.shape[0] / pixels.shape[1], 0.3), 1.5) + 0.3))
    decoded, blocks, kernels, edges = panels.ravel()
    show(decoded, pixels, f"decoded: {len(data):,} bytes", bar=False)
    show(blocks, pixels, f"{len(luma):,} blocks", bar=False)
    _draw_blocks(blocks, luma)
    show(kernels, pixels, f"{luma.counts[luma.counts > 1].sum():,} kernels, in blocks that are not flat", bar=False)
    _draw_kernels(kernels, luma)
    show(edges, np.sqrt(edge_map(luma, pixels.shape)), "edges, from the model's gradient", bar=False, cmap="gray_r")
    return png_bytes(figure)
