"""`slic inspect`: the paper's Figures 4 and 5 for any picture."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.errors import TriptychError
from ..batch.outputs import read_input
from ..codec.common.weights import CheckpointPath, find_checkpoint
from ..codec.slic import DEFAULT_QUALITY
from ..codec.slic.api import prepare_decoding
from ..codec.slic.bitstream.exact import is_lossless
from ..codec.slic.bitstream.setting import Setting
from ..codec.slic.bitstream.streams import column_spans, decode_streams
from ..codec.slic.bitstream.synthesis import Symbols
from ..codec.slic.bitstream.trellis import odd_states
from ..codec.slic.encoder.tunes import choose_tune
from ..codec.slic.torch_model import TorchModel
from ..codec.slic.transforms import load_transforms
from ..formats.container import codec_of, read_container
from ..formats.picture_files import read_picture
from ..models.rate import logistic_bits
from ..models.slic.entropy import Prediction
from ..models.slic.model import SlicModelV1
from ..models.slic.model_v2 import indices_of
from ..models.slic.settings import BLOCK
from ..models.slic.transforms import yuv_to_rgb
from .plots import new_figure, png_bytes, show_image, show_signed_image

_LUMA = 0
_BRANCH_NAMES = ("Y", "UV")
#: The impulse responses are shown in a square grid with this many along each side.
_GRID_SIDE = 6
#: An impulse lies in the middle of a latent with this many positions along each side.
_IMPULSE_LATENT_SIDE = 3
#: The height of an impulse, in quantiser steps.
_IMPULSE_HEIGHT = 4.0
#: Each response is scaled so that its largest YUV value is this.
_RESPONSE_PEAK = 0.4


def _impulse_responses(network: TorchModel, branch: int, channels: list[int], setting: Setting) -> np.ndarray:
    """Return an RGB picture with a tile for each of the latent `channels`: what `network` draws from one impulse there.

    `branch` is 0 for luma and 1 for chroma, and `setting` gives the quality. Each tile is scaled to the same contrast.
    """
    count = len(channels)
    side = _IMPULSE_LATENT_SIDE
    latents = [
        torch.zeros(count, side, side, entropy_model.settings.channels, device=network.device)
        for entropy_model in network.network.entropy
    ]
    latents[branch][range(count), side // 2, side // 2, channels] = _IMPULSE_HEIGHT
    yuv = torch.zeros(count, 3, side * BLOCK, side * BLOCK, device=network.device)
    if branch == _LUMA:
        yuv[:, :1] = network.synthesise_planes(branch, latents, setting, None)
    else:
        yuv[:, 1:] = network.synthesise_planes(branch, latents, setting, yuv[:, :1])
    peaks = yuv.abs().amax((1, 2, 3), keepdim=True) + 1e-9
    tiles = yuv_to_rgb(_RESPONSE_PEAK * yuv / peaks).clamp(0, 1).permute(0, 2, 3, 1).cpu().numpy()
    # White tiles fill up the grid, and a white border goes around each.
    tiles = np.pad(tiles, ((0, _GRID_SIDE**2 - count), (1, 1), (1, 1), (0, 0)), constant_values=1)
    return np.vstack([np.hstack(list(row)) for row in np.split(tiles, _GRID_SIDE)])


def _coded_values_and_prediction(
    network: TorchModel, branch: int, symbols: Symbols, setting: Setting
) -> tuple[Tensor, Prediction]:
    """Return the values that are entropy-coded for one branch, and the distributions that `network` predicts for them.

    `branch` is 0 for luma and 1 for chroma. `symbols` holds every branch's quantised latent, and `setting` the quality.
    With trellis-coded quantisation, the coded values are indices rather than the latent itself.
    """
    model = network.model
    values = network.tensor(symbols[branch])
    conditioning = network.condition_tensor(setting)
    if isinstance(model, SlicModelV1):
        return values, (model.luma, model.chroma)[branch].entropy(values, conditioning)
    odd_states_by_stream = [odd_states(symbols[branch][:, span]) for span in column_spans(values.shape[2])]
    is_odd_state = network.tensor(np.hstack(odd_states_by_stream))
    entropy_model = (model.luma, model.chroma)[branch].entropy
    prediction = entropy_model.predict(values, is_odd_state, conditioning, network.tensor(symbols[_LUMA]))
    return indices_of(values, is_odd_state), prediction


def _draw_branch(panels: Any, network: TorchModel, branch: int, symbols: Symbols, setting: Setting) -> None:
    """Draw one branch on six Matplotlib `panels`: its costliest channel, its bits, and its impulse responses.

    `branch` is 0 for luma and 1 for chroma. `symbols` holds every branch's quantised latent, and `setting` the quality.
    """
    values, prediction = _coded_values_and_prediction(network, branch, symbols, setting)
    bits = logistic_bits(values - prediction.mean, prediction.scale)[0].cpu().numpy()
    channels_by_bits = np.argsort(-bits.sum((0, 1))).tolist()
    channel = channels_by_bits[0]
    latent, mean, scale = (
        tensor[0, ..., channel].cpu().numpy() for tensor in (values, prediction.mean, prediction.scale)
    )
    bpp = bits.sum() / bits[..., 0].size / BLOCK**2
    responses = _impulse_responses(network, branch, channels_by_bits[: _GRID_SIDE**2], setting)

    show_signed_image(panels[0], latent, f"{_BRANCH_NAMES[branch]} latent, channel {channel} (most bits)")
    show_signed_image(panels[1], mean, "predicted mean")
    show_image(panels[2], scale, "predicted scale")
    show_signed_image(panels[3], (latent - mean) / scale, "normalised residual")
    show_image(panels[4], bits.sum(2), f"bits per position: {bpp:.3f} bpp", cmap="magma")
    show_image(panels[5], responses, "impulse responses, by bits", colour_bar=False)


def draw(
    source: Path,
    quality: float | None,
    checkpoint: CheckpointPath,
    device: str,
    max_pixels: int,
    tune: str | None = None,
) -> bytes:
    """Return a PNG figure of the latents of `source`, which is a slic file or a picture.

    A picture is compressed first, at `quality` and `tune`. The other arguments are as for `slic.compress`.
    `checkpoint` replaces the shipped weights, `device` runs the networks, and more than `max_pixels` are refused.
    """
    data = read_input(source)
    if codec_of(data) == "slic":
        container = read_container(data, "slic", max_pixels)
        if is_lossless(container):
            raise TriptychError("it is stored exactly, and has no latent", "inspect the picture that it decodes to")
        transforms, setting = prepare_decoding(container, checkpoint, device)
        symbols = decode_streams(transforms.network, container, setting)
    else:
        picture = read_picture(data, max_pixels)
        transforms = load_transforms(find_checkpoint("slic", checkpoint), device, picture.width * picture.height)
        encoder = choose_tune(transforms.network, tune).encoder(transforms, picture, [])
        coded = encoder.encode(DEFAULT_QUALITY if quality is None else quality)
        setting = coded.setting
        symbols = coded.symbols
    network = transforms.torch
    figure, panels = new_figure(2 * len(symbols), 3)
    for branch, branch_panels in enumerate(panels.reshape(len(symbols), -1)):
        network.run(partial(_draw_branch, branch_panels, network, branch, symbols, setting))
    return png_bytes(figure)
