"""The paper's model on bare blocks, with no quantisation and no file."""

import numpy as np

from ...base.errors import TriptychError, check_range
from ...models.smoe.settings import BLOCK, KERNELS
from ..common.blas_threads import one_blas_thread
from ..common.rate_control import DEFAULT_EFFORT, Target
from ..common.weights import CheckpointPath
from .bitstream.basis import Basis
from .bitstream.blocks import Blocks, batches, sample_lattices
from .bitstream.gates import logit_quadratics
from .bitstream.shapes import radial
from .encoder.blocking import cut_blocks
from .encoder.profiles import Profile

_MAX_SIDE = 1 << 15


@one_blas_thread()
def fit_blocks(
    blocks: np.ndarray, *, effort: int = DEFAULT_EFFORT, checkpoint: CheckpointPath = None, device: str = "auto"
) -> Blocks:
    """Grey blocks (n, 16, 16) from 0 to 255 -> the network's centres and least-squares experts, side by side."""
    pixels = np.array(blocks, np.float32, order="C")
    if pixels.shape[1:] != (BLOCK, BLOCK) or not np.isfinite(pixels).all():
        raise TriptychError(f"the blocks have shape {pixels.shape}", "pass finite numbers, (n, 16, 16)")
    count = len(pixels)
    propose = Profile.load("paper", Target(effort=effort).effort, checkpoint, device, pixels.size).propose(effort)
    assert propose is not None
    if not count:
        return Blocks.flat(np.zeros((0, 2), np.int64), np.zeros(0, np.int64))
    cells = cut_blocks(pixels.reshape(-1, BLOCK), BLOCK, BLOCK)
    centres, experts = propose(cells, np.arange(count)), cells.means[:, None].repeat(KERNELS, 1)
    steering = radial(centres).copy()
    for which in batches(np.arange(count), BLOCK * BLOCK):
        basis = Basis.of(logit_quadratics(centres[which], steering[which]), BLOCK)
        experts[which] += basis.experts(basis.project(cells.details[which]))
    corners = np.arange(count)[:, None] * [0, BLOCK]
    return Blocks(corners, np.full(count, BLOCK), np.full(count, KERNELS), centres, steering, experts)


def _checked(blocks: Blocks) -> Blocks:
    """A user's own blocks, which may have any types and room for fewer kernels, in the arrays that kernels take."""
    own = Blocks.flat(np.zeros((len(blocks), 2), np.int64), np.full(len(blocks), BLOCK))
    own.counts[:], width = blocks.counts, min(blocks.experts.shape[1], KERNELS)
    if not ((own.counts >= 1) & (own.counts <= width)).all():
        raise TriptychError("a block's count of kernels does not fit its arrays", f"pass counts from 1 to {width}")
    for name in ("centres", "steering", "experts"):
        getattr(own, name)[:, :width] = getattr(blocks, name)[:, :width]
    return own


@one_blas_thread()
def draw_blocks(blocks: Blocks, side: int = BLOCK) -> np.ndarray:
    """Every block, sampled at `side` points each way: (n, side, side)."""
    check_range("the side", side, 1, _MAX_SIDE)
    return sample_lattices(_checked(blocks), slice(0, len(blocks)), side).reshape(-1, side, side)
