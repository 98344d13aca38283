"""The paper's model on bare blocks, with no quantisation and no file."""

import numpy as np

from ...base.errors import TriptychError, check_range
from ...formats.smoe_constants import KERNELS
from ...models.smoe.settings import BLOCK_SIZE
from ..common.blas_threads import one_blas_thread
from ..common.rate_control import DEFAULT_EFFORT, MAX_EFFORT, MIN_EFFORT
from ..common.weights import CheckpointPath
from .bitstream.basis import Basis
from .bitstream.blocks import Blocks, sample_lattices, split_into_batches
from .bitstream.gates import logit_quadratics
from .bitstream.shapes import radial_steering
from .encoder.blocking import cut_blocks
from .encoder.profiles import Profile

#: The most samples along a side at which a block may be drawn.
_MAX_SIDE = 1 << 15


@one_blas_thread()
def fit_blocks(
    blocks: np.ndarray, *, effort: int = DEFAULT_EFFORT, checkpoint: CheckpointPath = None, device: str = "auto"
) -> Blocks:
    """Fit four radial kernels to each of the grey `blocks` (n, 16, 16), whose samples run from 0 to 255.

    The centres come from the network in `checkpoint`, or the shipped one, run on `device`. An `effort` above 3 refines
    them by gradient descent. The experts are found by least squares. The result's blocks lie side by side in one row.
    """
    pixels = np.array(blocks, np.float32, order="C")
    if pixels.shape[1:] != (BLOCK_SIZE, BLOCK_SIZE) or not np.isfinite(pixels).all():
        raise TriptychError(f"the blocks have shape {pixels.shape}", "pass finite numbers, (n, 16, 16)")
    check_range("the effort", effort, MIN_EFFORT, MAX_EFFORT)
    predict_centres = Profile.load("paper", effort, checkpoint, device, pixels.size).centre_predictor(effort)
    count = len(pixels)
    if not count:
        return Blocks.flat(np.zeros((0, 2), np.int64), np.zeros(0, np.int64))
    cells = cut_blocks(pixels.reshape(-1, BLOCK_SIZE), BLOCK_SIZE, BLOCK_SIZE)
    centres = predict_centres(cells, np.arange(count))
    steering = radial_steering(centres).copy()
    experts = cells.means[:, None].repeat(KERNELS, 1)
    for batch in split_into_batches(np.arange(count), BLOCK_SIZE * BLOCK_SIZE):
        basis = Basis.from_quadratics(logit_quadratics(centres[batch], steering[batch]), BLOCK_SIZE)
        experts[batch] += basis.to_experts(basis.project(cells.zero_mean[batch]))
    corners = np.arange(count)[:, None] * [0, BLOCK_SIZE]
    return Blocks(corners, np.full(count, BLOCK_SIZE), np.full(count, KERNELS), centres, steering, experts)


def _to_standard_arrays(blocks: Blocks) -> Blocks:
    """Copy a user's kernels and experts into arrays of the types and shapes that C takes, checking the kernel counts.

    The user's arrays may have any types, and room for fewer than four kernels. Corners and sizes are not copied.
    """
    copy = Blocks.flat(np.zeros((len(blocks), 2), np.int64), np.full(len(blocks), BLOCK_SIZE))
    copy.counts[:] = blocks.counts
    max_count = min(blocks.experts.shape[1], KERNELS)
    if not ((copy.counts >= 1) & (copy.counts <= max_count)).all():
        raise TriptychError("a block's count of kernels does not fit its arrays", f"pass counts from 1 to {max_count}")
    for name in ("centres", "steering", "experts"):
        getattr(copy, name)[:, :max_count] = getattr(blocks, name)[:, :max_count]
    return copy


@one_blas_thread()
def draw_blocks(blocks: Blocks, side: int = BLOCK_SIZE) -> np.ndarray:
    """Sample each of `blocks` on its own at `side` by `side` points, and return (n, side, side) of `float32`."""
    check_range("the side", side, 1, _MAX_SIDE)
    return sample_lattices(_to_standard_arrays(blocks), slice(0, len(blocks)), side).reshape(-1, side, side)
