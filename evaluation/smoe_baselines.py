"""The SMoE paper's two baselines on grey pictures: gradient descent for each block, and a plain autoencoder."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from ..base.errors import TriptychError
from ..codec import smoe
from ..codec.common.rate_control import DEFAULT_EFFORT, Scale, Target, fit_size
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
from ..models.smoe.settings import BLOCK, BOTTLENECK, SmoeSettings
from ..models.weights import ready
from .curves import Table
from .metrics import psnr, ssim

_DESCENT_RATE = 0.01
_QUADRANTS = torch.tensor([[0.25, 0.25], [0.25, 0.75], [0.75, 0.25], [0.75, 0.75]])
#: The autoencoder's quantiser: the numbers of steps to try for its bottleneck, and the step of a flat block's mean.
_LEVELS, _MEAN_STEP = (12, 16, 24, 32, 48), 4
_TIMINGS = 5


def _blocks(pixels: np.ndarray) -> np.ndarray:
    return cut_blocks(pixels, BLOCK, BLOCK).whole()


def _picture(blocks: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    rows, columns = grid_shape(shape, BLOCK)
    whole = blocks.reshape(rows, columns, BLOCK, BLOCK).swapaxes(1, 2).reshape(rows * BLOCK, -1)
    return np.rint(whole[: shape[0], : shape[1]]).clip(0, 255).astype(np.uint8)


def _key(block: np.ndarray) -> bytes:
    return np.rint(block).astype(np.uint8).tobytes()


def _seconds(work: Callable[[], object]) -> float:
    """The median of a few runs, for what takes only milliseconds."""
    moments = [time.perf_counter()]
    for _ in range(_TIMINGS):
        work()
        moments.append(time.perf_counter())
    return float(np.median(np.diff(moments)))


def _code(coder: Coder, count: int, given: tuple[np.ndarray | None, ...] = (None,) * 3) -> tuple[np.ndarray, ...]:
    """The autoencoder's stream: which blocks are textured, the others' means as differences, and the bottlenecks."""
    textured = code_flags(coder, np.zeros(count, np.intp), given[0])
    means = code_signed(coder, np.zeros(count - textured.sum(), np.intp), given[1])
    return textured, means, code_signed(coder, np.tile(np.arange(BOTTLENECK), textured.sum()), given[2])


class Baselines:
    """`fit` takes a picture; the round trips that follow must be of that picture."""

    def __init__(self, steps: int, checkpoint: CheckpointPath, autoencoder: Path | None, device: str) -> None:
        weights = find_checkpoint("smoe", autoencoder, "baseline")
        if not (settings := weights.parse_settings(SmoeSettings)).autoencoder:
            raise TriptychError("it is no autoencoder", "train one with --preset autoencoder", autoencoder)
        self._autoencoder = ready(SmoeNetwork(settings), weights.tensors, torch.device("cpu"))
        self._steps, self._checkpoint, self._device = steps, checkpoint, device
        self._centres: dict[bytes, np.ndarray] = {}

    def fit(self, name: str, pixels: np.ndarray) -> Table:
        """The paper's Tables II and III: quality and time without quantisation."""
        blocks = _blocks(pixels)
        scaled, began = torch.from_numpy(blocks) / 255, time.perf_counter()
        centres = mixture.descend(_QUADRANTS.repeat(len(blocks), 1, 1), scaled, self._steps, _DESCENT_RATE)
        descent_seconds = time.perf_counter() - began
        self._centres = dict(zip(map(_key, blocks), centres.numpy(), strict=True))

        def by_network() -> smoe.Blocks:
            return smoe.fit_blocks(blocks, checkpoint=self._checkpoint, device=self._device)

        model, bottleneck = by_network(), self._autoencoder.bottleneck(scaled)
        drawing = _seconds(lambda: smoe.draw_blocks(model))
        results = {
            "network": (smoe.draw_blocks(model), _seconds(by_network), drawing),
            f"descent, {self._steps} steps": (255 * mixture.fit(centres, scaled).numpy(), descent_seconds, drawing),
            "autoencoder": (
                255 * self._autoencoder.expand(bottleneck).numpy(),
                _seconds(lambda: self._autoencoder.bottleneck(scaled)),
                _seconds(lambda: self._autoencoder.expand(bottleneck)),
            ),
        }
        rows = {}
        for method, (drawn, encoding, decoding) in results.items():
            decoded = _picture(drawn, pixels.shape)
            rows[method] = [
                psnr(pixels, decoded),
                ssim(pixels, decoded),
                encoding,
                decoding,
                descent_seconds / encoding,
            ]
        return Table(f"{name} without quantisation", ["psnr", "ssim", "encode s", "decode s", "times faster"], rows)

    def by_descent(self, pixels: np.ndarray, bpp: float) -> tuple[int, np.ndarray]:
        """A file of the paper profile, with the centres that descent found."""

        def propose(cells: Cells, which: np.ndarray, steps: int) -> np.ndarray:
            return np.stack([self._centres[_key(block)] for block in cells.whole(which)])

        data = encode_picture(Picture(pixels), Profile("paper", DEFAULT_EFFORT, propose), Target(bpp=bpp))
        return len(data), smoe.decode(data).pixels

    def _expand(self, symbols: np.ndarray, middle: np.ndarray, levels: int) -> np.ndarray:
        bottleneck = torch.tensor((symbols.reshape(-1, BOTTLENECK) + middle) / levels, dtype=torch.float32)
        return 255 * self._autoencoder.expand(bottleneck).numpy()

    def _by_levels(self, pixels: np.ndarray, budget: int, levels: int) -> tuple[int, np.ndarray]:
        blocks = _blocks(pixels)
        symbols = np.rint(self._autoencoder.bottleneck(torch.from_numpy(blocks) / 255).numpy() * levels).astype(
            np.int32
        )
        middle, means = (
            np.median(symbols, 0).astype(np.uint8),
            np.rint(blocks.mean((1, 2)) / _MEAN_STEP).astype(np.int32),
        )
        symbols -= middle
        flat, drawn = _MEAN_STEP * means[:, None, None], self._expand(symbols, middle, levels)
        rank = (np.square(blocks - drawn) - np.square(blocks - flat)).sum((1, 2)).argsort().argsort()
        header = Header("smoe", pixels.shape[1], pixels.shape[0], 1, 8)

        def attempt(share: float) -> Container:
            """The blocks that gain most, `share` in a hundred, are textured."""
            encoder, textured = Encoder(), rank < share / 100 * len(rank)
            _code(encoder, len(blocks), (textured, np.diff(means[~textured], prepend=0), symbols[textured].ravel()))
            return Container(header, [Chunk("L", middle.tobytes() + bytes([levels])), Chunk("T", encoder.finish())])

        file = fit_size(attempt, lambda each: len(each.to_bytes()), budget, Scale(30, doublings=0.03, decibels=0))
        textured, differences, bottlenecks = _code(Decoder(file.one("T")), len(blocks))
        decoded = np.empty_like(blocks)
        decoded[~textured] = _MEAN_STEP * differences.cumsum()[:, None, None]
        decoded[textured] = self._expand(bottlenecks, middle, levels)
        return len(file.to_bytes()), _picture(decoded, pixels.shape)

    def by_autoencoder(self, pixels: np.ndarray, bpp: float) -> tuple[int, np.ndarray]:
        """Coded with the same ANS and container, at whichever precision does best."""
        tries = [self._by_levels(pixels, Target(bpp=bpp).budget(pixels.size), levels) for levels in _LEVELS]
        return max(tries, key=lambda each: psnr(pixels, each[1]))
