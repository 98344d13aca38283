"""The SMoE paper's two baselines on grey pictures: gradient descent for each block, and a plain autoencoder."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from ..base.errors import TriptychError
from ..codec import smoe
from ..codec.common.rate_control import DEFAULT_EFFORT, QualityScale, Target, fit_size
from ..codec.common.weights import CheckpointPath, find_checkpoint
from ..codec.entropy import Coder, Decoder, Encoder
from ..codec.entropy.adaptive import code_flags, code_signed
from ..codec.smoe.api import encode_picture
from ..codec.smoe.bitstream.symbols import grid_shape
from ..codec.smoe.encoder.blocking import Cells, cut_blocks
from ..codec.smoe.encoder.profiles import Profile
from ..formats.container import Chunk, Container, Header
from ..formats.picture import Picture
from ..models.smoe import mixture
from ..models.smoe.network import SmoeNetwork
from ..models.smoe.settings import BLOCK_SIZE, BOTTLENECK, SmoeSettings
from ..models.weights import load_for_inference
from .metrics import psnr, ssim
from .tables import Table

_DESCENT_LEARNING_RATE = 0.01
#: Descent starts with a kernel in the middle of each quarter of the block.
_INITIAL_CENTRES = torch.tensor([[0.25, 0.25], [0.25, 0.75], [0.75, 0.25], [0.75, 0.75]])
#: The numbers of quantiser levels that are tried for the autoencoder's bottleneck.
_BOTTLENECK_LEVELS = (12, 16, 24, 32, 48)
#: The quantiser's step for the mean of a flat block, in grey levels.
_MEAN_STEP = 4
_TIMING_REPEATS = 5
_UNQUANTISED_COLUMNS = ["psnr", "ssim", "encode s", "decode s", "times faster"]


def _split_into_blocks(pixels: np.ndarray) -> np.ndarray:
    """Cut a grey picture into float blocks in raster order, shaped (blocks, 16, 16)."""
    return cut_blocks(pixels, BLOCK_SIZE, BLOCK_SIZE).with_means()


def _join_blocks(blocks: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Join float `blocks`, shaped (blocks, 16, 16), into an 8-bit picture of `shape` (height, width)."""
    rows, columns = grid_shape(shape, BLOCK_SIZE)
    padded = blocks.reshape(rows, columns, BLOCK_SIZE, BLOCK_SIZE).swapaxes(1, 2).reshape(rows * BLOCK_SIZE, -1)
    return np.rint(padded[: shape[0], : shape[1]]).clip(0, 255).astype(np.uint8)


def _block_key(block: np.ndarray) -> bytes:
    """Return a block's pixels as bytes, by which the block can be looked up in a dictionary."""
    return np.rint(block).astype(np.uint8).tobytes()


def _median_seconds(work: Callable[[], object]) -> float:
    """Call `work` a few times, and return the median of its durations in seconds."""
    timestamps = [time.perf_counter()]
    for _ in range(_TIMING_REPEATS):
        work()
        timestamps.append(time.perf_counter())
    return float(np.median(np.diff(timestamps)))


def _code_autoencoder_stream(
    coder: Coder,
    block_count: int,
    is_textured: np.ndarray | None = None,
    mean_differences: np.ndarray | None = None,
    bottlenecks: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Write or read the autoencoder baseline's three arrays for `block_count` blocks, and return them.

    They are a flag for each block, the differences between successive flat blocks' quantised means, and the textured
    blocks' quantised bottlenecks in one vector. Pass them if `coder` is an encoder, and leave them out for a decoder.
    A bottleneck is the few numbers to which the autoencoder reduces one block.
    """
    is_textured = code_flags(coder, np.zeros(block_count, np.intp), is_textured)
    textured_count = is_textured.sum()
    mean_differences = code_signed(coder, np.zeros(block_count - textured_count, np.intp), mean_differences)
    bottlenecks = code_signed(coder, np.tile(np.arange(BOTTLENECK), textured_count), bottlenecks)
    return is_textured, mean_differences, bottlenecks


class Baselines:
    """The paper's baselines. Call `fit` with a picture before `descent_round_trip` with the same picture."""

    def __init__(self, descent_steps: int, checkpoint: CheckpointPath, autoencoder: Path | None, device: str) -> None:
        """Load the `autoencoder` checkpoint, or the shipped one, and set gradient descent to `descent_steps` steps.

        `checkpoint` and `device` are for smoe's encoder network, which the baselines are compared with.
        """
        weights = find_checkpoint("smoe", autoencoder, "baseline")
        settings = weights.parse_settings(SmoeSettings)
        if not settings.autoencoder:
            raise TriptychError("it is not an autoencoder", "train one with --preset autoencoder", autoencoder)
        self._autoencoder = load_for_inference(SmoeNetwork(settings), weights.tensors, torch.device("cpu"))
        self._descent_steps = descent_steps
        self._checkpoint = checkpoint
        self._device = device
        #: The kernels' centres that descent found for each block of the last picture, by the block's pixels.
        self._centres_by_block: dict[bytes, np.ndarray] = {}

    def fit(self, name: str, pixels: np.ndarray) -> Table:
        """Fit the grey picture `pixels`, called `name`, by smoe's network, by descent and by the autoencoder.

        Return their quality and time without quantisation, as in the paper's Tables II and III. The centres that
        descent finds are kept for `descent_round_trip`.
        """
        blocks = _split_into_blocks(pixels)
        unit_blocks = torch.from_numpy(blocks) / 255
        start_time = time.perf_counter()
        initial_centres = _INITIAL_CENTRES.repeat(len(blocks), 1, 1)
        centres = mixture.descend(initial_centres, unit_blocks, self._descent_steps, _DESCENT_LEARNING_RATE)
        descent_seconds = time.perf_counter() - start_time
        self._centres_by_block = dict(zip(map(_block_key, blocks), centres.numpy(), strict=True))

        def fit_by_network() -> smoe.Blocks:
            """Fit a mixture of experts to each of the picture's blocks with smoe's encoder network."""
            return smoe.fit_blocks(blocks, checkpoint=self._checkpoint, device=self._device)

        def table_row(decoded_blocks: np.ndarray, encode_seconds: float, decode_seconds: float) -> list[float]:
            """Return one method's PSNR and SSIM, its two times, and how many times faster than descent it encodes."""
            decoded = _join_blocks(decoded_blocks, pixels.shape)
            speedup = descent_seconds / encode_seconds
            return [psnr(pixels, decoded), ssim(pixels, decoded), encode_seconds, decode_seconds, speedup]

        mixtures = fit_by_network()
        bottleneck = self._autoencoder.bottleneck(unit_blocks)
        draw_seconds = _median_seconds(lambda: smoe.draw_blocks(mixtures))
        rows = {
            "network": table_row(smoe.draw_blocks(mixtures), _median_seconds(fit_by_network), draw_seconds),
            f"descent, {self._descent_steps} steps": table_row(
                255 * mixture.approximate_blocks(centres, unit_blocks).numpy(), descent_seconds, draw_seconds
            ),
            "autoencoder": table_row(
                255 * self._autoencoder.expand(bottleneck).numpy(),
                _median_seconds(lambda: self._autoencoder.bottleneck(unit_blocks)),
                _median_seconds(lambda: self._autoencoder.expand(bottleneck)),
            ),
        }
        return Table(f"{name} without quantisation", _UNQUANTISED_COLUMNS, rows)

    def descent_round_trip(self, pixels: np.ndarray, bpp: float) -> tuple[int, np.ndarray]:
        """Encode grey `pixels` in at most `bpp` with the paper profile, but with the centres that descent found.

        Return the size in bytes and the decoded pixels. `fit` must have been called last with this picture.
        """

        def look_up_centres(cells: Cells, block_indices: np.ndarray, steps: int) -> np.ndarray:
            """Stand in for the network: return descent's centres for `block_indices` of `cells`. `steps` is unused."""
            return np.stack([self._centres_by_block[_block_key(block)] for block in cells.with_means(block_indices)])

        data = encode_picture(Picture(pixels), Profile("paper", DEFAULT_EFFORT, look_up_centres), Target(bpp=bpp))
        return len(data), smoe.decode(data).pixels

    def _decode_bottlenecks(self, symbols: np.ndarray, medians: np.ndarray, levels: int) -> np.ndarray:
        """Decode quantised bottlenecks to blocks of grey levels from 0 to 255, shaped (blocks, 16, 16).

        `symbols` are relative to each channel's entry in `medians`, and `levels` of their steps make one unit.
        A bottleneck is the few numbers to which the autoencoder reduces one block.
        """
        bottleneck = torch.tensor((symbols.reshape(-1, BOTTLENECK) + medians) / levels, dtype=torch.float32)
        return 255 * self._autoencoder.expand(bottleneck).numpy()

    def _autoencoder_at_levels(self, pixels: np.ndarray, budget_bytes: int, levels: int) -> tuple[int, np.ndarray]:
        """Code grey `pixels` in at most `budget_bytes`, with the autoencoder's bottleneck quantised to `levels` steps.

        The blocks that gain most get a bottleneck, and the others only a mean. Return the size and the decoded pixels.
        A bottleneck is the few numbers to which the autoencoder reduces one block.
        """
        blocks = _split_into_blocks(pixels)
        bottlenecks = self._autoencoder.bottleneck(torch.from_numpy(blocks) / 255).numpy()
        symbols = np.rint(bottlenecks * levels).astype(np.int32)
        medians = np.median(symbols, 0).astype(np.uint8)
        symbols -= medians
        means = np.rint(blocks.mean((1, 2)) / _MEAN_STEP).astype(np.int32)
        flat_error = np.square(blocks - _MEAN_STEP * means[:, None, None])
        textured_error = np.square(blocks - self._decode_bottlenecks(symbols, medians, levels))
        rank_by_gain = (textured_error - flat_error).sum((1, 2)).argsort().argsort()
        header = Header("smoe", pixels.shape[1], pixels.shape[0], 1, 8)

        def encode(textured_percent: float) -> Container:
            """Build the file in which the `textured_percent` of the blocks that gain most have a bottleneck."""
            is_textured = rank_by_gain < textured_percent / 100 * len(blocks)
            encoder = Encoder()
            mean_differences = np.diff(means[~is_textured], prepend=0)
            _code_autoencoder_stream(encoder, len(blocks), is_textured, mean_differences, symbols[is_textured].ravel())
            return Container(header, [Chunk("L", medians.tobytes() + bytes([levels])), Chunk("T", encoder.finish())])

        search_range = QualityScale(30, doublings=0.03, decibels=0)
        file = fit_size(encode, lambda candidate: len(candidate.to_bytes()), budget_bytes, search_range)

        is_textured, mean_differences, coded_symbols = _code_autoencoder_stream(Decoder(file.one("T")), len(blocks))
        decoded = np.empty_like(blocks)
        decoded[~is_textured] = _MEAN_STEP * mean_differences.cumsum()[:, None, None]
        decoded[is_textured] = self._decode_bottlenecks(coded_symbols, medians, levels)
        return len(file.to_bytes()), _join_blocks(decoded, pixels.shape)

    def autoencoder_round_trip(self, pixels: np.ndarray, bpp: float) -> tuple[int, np.ndarray]:
        """Code grey `pixels` in at most `bpp` with the autoencoder, and return the size and the decoded pixels.

        It uses the same entropy coder and container as smoe, and whichever quantiser gives the best PSNR.
        """
        budget_bytes = Target(bpp=bpp).budget(pixels.size)
        results = [self._autoencoder_at_levels(pixels, budget_bytes, levels) for levels in _BOTTLENECK_LEVELS]
        return max(results, key=lambda size_and_pixels: psnr(pixels, size_and_pixels[1]))
