"""slic's texture layer in torch, for training. `codec/slic/bitstream/texture.py` is its decoder without torch.

    source and decoded luma -> band energies -> analysis -> side latent ------------------+
    decoded luma's band energies, the entropy model's scales, the step map -> features of each block
    features -> an amplitude for each frequency -> times noise -> inverse lapped transform -> shaped noise
    decoded planes and shaped noise -> convolutions, scaled by the features -> the change to the planes

The last convolutions have no bias, so without detail and noise they change nothing.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...formats import texture_constants as constants
from ...formats.checkpoint import Checkpoint
from ...formats.slic_constants import BLOCK, CELL
from ...formats.texture_constants import BANDS, BLOCK_FACTS, SIDE_STRIDE, TEXTURE_CODEC, TextureSettings
from ..device import full_precision
from ..lapped import LappedSynthesis
from ..layers import DetailConv, Residual, channels_last, conv, depth_to_space, space_to_depth, sub_pixel
from ..rate import add_noise, logistic_bits, round_straight_through, scale_from_log
from ..weights import to_checkpoint

_CELL_AREA = CELL * CELL
#: The side latent's log scales have far to go in training, so their parameters count this many times.
_SIDE_SCALE_PACE = 3


@dataclass(frozen=True)
class TextureInputs:
    """What a decoder knows of a batch of pictures before it adds texture."""

    #: The decoded Y, U and V planes, centred on zero: (batch, 3, height, width).
    planes: Tensor
    #: From -1 to 1: (batch, 1, 1, 1).
    quality: Tensor
    #: Luma's step map: (batch, 1, rows, columns), with one entry for each block.
    step_map: Tensor
    #: The entropy model's scale index of luma's symbols: (batch, scale channels, rows, columns).
    scale_indices: Tensor


def _biased_conv(inputs: int, outputs: int, size: int = 3, stride: int = 1, gain: float = 1.0) -> nn.Conv2d:
    """Make a convolution with a bias of zero, whose random weights multiply the size of its input by about `gain`.

    It maps `inputs` channels to `outputs` channels, with a window of `size` x `size` that moves by `stride`.
    """
    layer = nn.Conv2d(inputs, outputs, size, stride, (size - stride + 1) // 2)
    nn.init.normal_(layer.weight, std=gain / (inputs * size * size) ** 0.5)
    layer.bias = nn.Parameter(torch.zeros(outputs))
    return layer


def band_features(luma: Tensor) -> Tensor:
    """Return the log energies of each block's bands, (batch, BANDS, rows, columns), of `luma` (batch, 1, H, W)."""
    with full_precision(luma):
        spectra = space_to_depth(luma, BLOCK).permute(0, 2, 3, 1) @ luma.new_tensor(constants.block_dct()).T
        energies = spectra.square() @ luma.new_tensor(constants.band_means()).T
    features = torch.log(energies + constants.ENERGY_FLOOR) * constants.ENERGY_GAIN + constants.ENERGY_OFFSET
    return features.permute(0, 3, 1, 2)


def describe_blocks(inputs: TextureInputs) -> Tensor:
    """Return each decoded block's band features, quality, step and brightness: (batch, channels, rows, columns)."""
    luma = inputs.planes[:, :1]
    quality = inputs.quality.expand_as(inputs.step_map)
    brightness = constants.BRIGHTNESS_GAIN * functional.avg_pool2d(luma, BLOCK)
    return torch.cat([band_features(luma), quality, constants.STEP_INDEX_GAIN * inputs.step_map, brightness], 1)


class SideAnalysis(nn.Module):
    """The encoder's network, which sums up what each region of the picture has lost as the side latent."""

    def __init__(self, settings: TextureSettings) -> None:
        super().__init__()
        width = settings.block_width
        self.stem = _biased_conv(3 * BANDS + BLOCK_FACTS, width, 1)
        self.body = Residual(width)
        self.down = _biased_conv(width, width, SIDE_STRIDE, SIDE_STRIDE)
        self.head = _biased_conv(width, settings.side_channels)
        #: Each channel's log scale, and its slope by the quality. Only training uses them, to estimate the rate.
        self.log_scale = nn.Parameter(torch.zeros(2, settings.side_channels, 1, 1))

    def forward(self, source_luma: Tensor, decoded_luma: Tensor, blocks: Tensor) -> Tensor:
        """Return the unrounded side latent, given both lumas (batch, 1, H, W) and the result of `describe_blocks`."""
        lost = band_features(source_luma) - blocks[:, :BANDS]
        inputs = torch.cat([blocks, lost, band_features(source_luma - decoded_luma)], 1)
        features = self.body(self.stem(channels_last(inputs)))
        rows, columns = features.shape[2:]
        features = functional.pad(features, (0, -columns % SIDE_STRIDE, 0, -rows % SIDE_STRIDE))
        return self.head(functional.gelu(self.down(features))).float()

    def bits(self, latent: Tensor, quality: Tensor) -> Tensor:
        """Estimate the bits of each picture's unrounded side `latent`, at its `quality` (batch, 1, 1, 1)."""
        log_scale = _SIDE_SCALE_PACE * (self.log_scale[0] + self.log_scale[1] * quality) - 1
        symbols = add_noise(latent) if self.training else latent.round()
        return logistic_bits(symbols, scale_from_log(log_scale)).sum((1, 2, 3))


class TextureModel(nn.Module):
    """The texture layer: the side latent's analysis, and the synthesis of texture from noise."""

    def __init__(self, settings: TextureSettings) -> None:
        super().__init__()
        self.settings = settings
        block_width = settings.block_width
        cell_width = settings.cell_width
        self.analysis = SideAnalysis(settings)

        self.from_blocks = _biased_conv(BANDS + BLOCK_FACTS + settings.scale_channels, block_width, 1)
        self.before_side = Residual(block_width)
        self.from_side = _biased_conv(settings.side_channels, 4 * block_width, gain=0.3)
        self.after_side = Residual(block_width)

        self.log_amplitudes = _biased_conv(block_width, BLOCK * BLOCK - 1, 1, gain=0.1)
        self.lapped = LappedSynthesis(BLOCK, BLOCK * BLOCK)

        self.first_up = _biased_conv(block_width, 4 * cell_width, 1)
        self.second_up = _biased_conv(cell_width, 4 * cell_width, 1, gain=0.3)
        self.from_planes = DetailConv(3, _CELL_AREA, cell_width)
        self.from_noise = conv(_CELL_AREA, cell_width, 1)
        self.body = nn.Sequential(*(Residual(cell_width) for _ in range(settings.cell_depth)))
        #: For each cell: a correction to each of the three planes, and then the gate of the shaped noise.
        self.head = conv(cell_width, 4 * _CELL_AREA, gain=0.02)

    def synthesise(self, inputs: TextureInputs, blocks: Tensor, side: Tensor, noise: Tensor) -> Tensor:
        """Return the decoded planes with texture added: (batch, 3, H, W).

        `blocks` is the result of `describe_blocks`, and `side` the rounded side latent. `noise` is uniform from -1/2
        to 1/2, with one value for each coefficient but the DC term: (batch, 255, rows, columns).
        """
        rows, columns = blocks.shape[2:]
        scales = (inputs.scale_indices - constants.SCALE_INDEX_CENTRE) * constants.SCALE_INDEX_GAIN
        features = self.before_side(self.from_blocks(channels_last(torch.cat([blocks, scales], 1))))
        features = self.after_side(features + sub_pixel(self.from_side(side))[:, :, :rows, :columns])

        log_amplitudes = self.log_amplitudes(features).float().clamp(max=constants.MAX_LOG_AMPLITUDE)
        coefficients = functional.pad(constants.NOISE_RANGE * log_amplitudes.exp() * noise, (0, 0, 0, 0, 1, 0))
        shaped_noise = space_to_depth(self.lapped(coefficients), CELL)

        gains = sub_pixel(self.second_up(sub_pixel(functional.gelu(self.first_up(features)))))
        cells = self.from_planes(constants.DETAIL_GAIN * space_to_depth(inputs.planes, CELL))
        cells = (cells + self.from_noise(constants.NOISE_GAIN * shaped_noise)) * (1 + gains)
        correction, gate = self.head(self.body(cells)).float().split([3 * _CELL_AREA, _CELL_AREA], 1)
        grain = functional.pad(shaped_noise * (1 + torch.tanh(gate)), (0, 0, 0, 0, 0, 2 * _CELL_AREA))
        return inputs.planes + depth_to_space(constants.CORRECTION_GAIN * correction + grain, CELL)

    def forward(self, source_luma: Tensor, inputs: TextureInputs) -> tuple[Tensor, Tensor]:
        """Return the decoded planes with texture from fresh noise, and each picture's bits for the side latent.

        `source_luma` (batch, 1, H, W) is the original pictures' luma, centred on zero, from which the side latent is
        made. `inputs` is what a decoder knows of the pictures.
        """
        blocks = describe_blocks(inputs)
        latent = self.analysis(source_luma, inputs.planes[:, :1], blocks)
        noise = torch.rand(len(blocks), BLOCK * BLOCK - 1, *blocks.shape[2:], device=blocks.device) - 0.5
        planes = self.synthesise(inputs, blocks, round_straight_through(latent), noise)
        return planes, self.analysis.bits(latent, inputs.quality)

    def checkpoint(self) -> Checkpoint:
        """Return the present weights as a checkpoint. A decoder does not need the analysis."""
        return to_checkpoint(TEXTURE_CODEC, self.settings, self, encoder_only=("analysis.",))
