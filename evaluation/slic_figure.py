"""`slic inspect`: the paper's Figures 4 and 5 for any picture."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..batch.outputs import read_input
from ..codec.common.weights import CheckpointPath, find_checkpoint
from ..codec.slic import DEFAULT_QUALITY
from ..codec.slic.api import prepare
from ..codec.slic.bitstream.setting import Setting
from ..codec.slic.bitstream.streams import column_spans, decode_streams
from ..codec.slic.bitstream.synthesis import Symbols
from ..codec.slic.bitstream.trellis import odd_states
from ..codec.slic.encoder.candidates import Subject
from ..codec.slic.encoder.tunes import tune_number
from ..codec.slic.torch_model import TorchModel
from ..codec.slic.transforms import load_transforms
from ..formats.container import codec_of, read_container
from ..formats.picture_files import read_picture
from ..models.rate import logistic_bits
from ..models.slic.entropy import Prediction
from ..models.slic.model import SlicModel, yuv_to_rgb
from ..models.slic.settings import BLOCK
from ..models.slic.tuned import indices_of
from .plots import new_figure, png_bytes, show, show_signed

_GRID = 6
#: Latent positions along each side of an impulse's surroundings, and its height in steps.
_AROUND, _IMPULSE = 3, 4.0
_BRANCHES = ("Y", "UV")


def _impulse_responses(network: TorchModel, branch: int, channels: list[int], setting: Setting) -> np.ndarray:
    """What each of these channels draws alone, at its own scale, as a sheet of RGB tiles."""
    counts, side = [each.settings.channels for each in network.network.entropy], _AROUND * BLOCK
    symbols = [torch.zeros(len(channels), _AROUND, _AROUND, count, device=network.device) for count in counts]
    symbols[branch][range(len(channels)), _AROUND // 2, _AROUND // 2, channels] = _IMPULSE
    yuv = torch.zeros(len(channels), 3, side, side, device=network.device)
    yuv[:, slice(1, 3) if branch else slice(1)] = network.planes(
        branch, symbols, setting, yuv[:, :1] if branch else None
    )
    tiles = yuv_to_rgb(0.4 * yuv / (yuv.abs().amax((1, 2, 3), keepdim=True) + 1e-9)).clamp(0, 1).permute(0, 2, 3, 1)
    sheet = np.pad(tiles.cpu().numpy(), ((0, _GRID**2 - len(channels)), (1, 1), (1, 1), (0, 0)), constant_values=1)
    return np.vstack([np.hstack(list(row)) for row in np.split(sheet, _GRID)])


def _predicted(network: TorchModel, branch: int, symbols: Symbols, setting: Setting) -> tuple[Tensor, Prediction]:
    """What a branch's streams hold, and its distributions."""
    model, values, given = network.model, network.tensor(symbols[branch]), network.given(setting)
    if isinstance(model, SlicModel):
        return values, (model.luma, model.chroma)[branch].entropy(values, given)
    odd = network.tensor(np.hstack([odd_states(symbols[branch][:, span]) for span in column_spans(values.shape[2])]))
    entropy = (model.luma, model.chroma)[branch].entropy
    return indices_of(values, odd), entropy.predict(values, odd, given, network.tensor(symbols[0]))


def _draw_branch(panels: Any, network: TorchModel, branch: int, symbols: Symbols, setting: Setting) -> None:
    (values, predicted), name = _predicted(network, branch, symbols, setting), _BRANCHES[branch]
    bits = logistic_bits(values - predicted.mean, predicted.scale)[0].cpu().numpy()
    ranked = np.argsort(-bits.sum((0, 1))).tolist()
    latent, mean, scale = (each[0, ..., ranked[0]].cpu().numpy() for each in (values, predicted.mean, predicted.scale))
    show_signed(panels[0], latent, f"{name} latent, channel {ranked[0]} (most bits)")
    show_signed(panels[1], mean, "predicted mean")
    show(panels[2], scale, "predicted scale")
    show_signed(panels[3], (latent - mean) / scale, "normalised residual")
    show(
        panels[4], bits.sum(2), f"bits per position: {bits.sum() / bits[..., 0].size / BLOCK**2:.3f} bpp", cmap="magma"
    )
    sheet = _impulse_responses(network, branch, ranked[: _GRID**2], setting)
    show(panels[5], sheet, "impulse responses, by bits", bar=False)


def draw(
    source: Path,
    quality: float | None,
    checkpoint: CheckpointPath,
    device: str,
    max_pixels: int,
    tune: str | None = None,
) -> bytes:
    data = read_input(source)
    if codec_of(data) == "slic":
        container = read_container(data, "slic", max_pixels)
        transforms, setting = prepare(container, checkpoint, device)
        symbols = decode_streams(transforms.network, container, setting)
    else:
        picture, quality = read_picture(data, max_pixels), DEFAULT_QUALITY if quality is None else quality
        transforms = load_transforms(find_checkpoint("slic", checkpoint), device, picture.width * picture.height)
        coded = Subject(transforms, picture, [], tune_number(transforms.network, tune)).at(quality)
        setting, symbols = coded.setting, coded.symbols
    network = transforms.torch
    figure, panels = new_figure(2 * len(symbols), 3)
    for branch in range(len(symbols)):
        network.run(
            partial(_draw_branch, panels[2 * branch : 2 * branch + 2].ravel(), network, branch, symbols, setting)
        )
    return png_bytes(figure)
