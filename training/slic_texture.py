"""Training slic's texture layer on the output of the shipped `perceptual` tune, whose weights stay as they are."""

from collections import deque
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ..codec.common.weights import find_checkpoint
from ..codec.slic.bitstream.steps import step_table_rows
from ..codec.slic.bitstream.streams import empty_scale_indices
from ..codec.slic.encoder.candidates import PictureEncoder
from ..codec.slic.encoder.trellis_search import TEXTURE_RATE_WEIGHT
from ..codec.slic.transforms import load_transforms
from ..formats.checkpoint import read_checkpoint
from ..formats.picture import Picture
from ..formats.slic_constants import BLOCK, MAX_STEP_INDEX, RGB_TO_YUV, TUNES
from ..formats.texture_constants import TEXTURE_CODEC, TextureSettings
from ..models.device import full_precision
from ..models.resnet import ResNetFeatures
from ..models.slic.loss import perceptual_distortion
from ..models.slic.texture import TextureInputs, TextureModel
from ..models.texture_distance import LocalStatistics, layer_distances, layer_statistics, local_statistics
from ..models.weights import load_weights
from . import synthetic
from .loop import Batch, Task
from .pictures import PictureSet, centre_crop
from .run import Run

_LEARNING_RATE = 1.5e-3
_BATCH_SIZE = 6
#: The sides, in pixels, of a crop that is coded, of the part of it that one example takes, and of a validation crop.
_CODED_SIDE = 288
_EXAMPLE_SIDE = 160
_VALIDATION_SIDE = 320
#: Coding a crop costs as much as training on it several times. So coded crops are kept in a pool, which starts with
#: the first number, holds at most the second, and gains a new one at this share of the steps.
_FIRST_POOL_SIZE = 24
_MAX_POOL_SIZE = 1000
_REFRESH_SHARE = 0.6
#: The share of crops that become screenshots, gradients and the like, in which clean areas must stay clean.
_UNUSUAL_SHARE = 0.08
#: A crop's quality is 100 times a uniform number to this power, since texture matters most at low rates.
_QUALITY_POWER = 2.2
_VALIDATION_QUALITIES = (15, 35)

#: The usual distance of the `perceptual` tune from its source is `exp(log_distance + slope * quality)`. Each pair is
#: for one layer: ResNet-18's stem and three stages, and then the pixels' curvature. They make the layers count alike.
_USUAL_LOG_DISTANCES = (-6.0, -2.7, -2.35, -1.95, -4.1)
_USUAL_SLOPES = (-3.5, -2.4, -2.2, -2.1, -3.8)
_LAYER_WEIGHTS = (0.12, 0.2, 0.28, 0.3, 0.1)
#: The usual rate of that tune is `_USUAL_BPP * exp(_USUAL_BPP_SLOPE * quality)`.
_USUAL_BPP = 0.9
_USUAL_BPP_SLOPE = 1.9
#: What a side latent of the usual rate of a whole file would add to the loss.
_RATE_WEIGHT = 0.8
#: The window, the gain and the floor of the statistics of the pixels' curvature.
_CURVATURE_WINDOW = 16
_CURVATURE_GAIN = 32
_CURVATURE_FLOOR = 0.1


@dataclass(frozen=True)
class TextureRecipe:
    """The options of a training run that are the texture layer's own."""

    #: The pretrained ResNet whose features the loss compares: a name on Hugging Face, or a file or folder.
    features: str = "timm/resnet18.a1_in1k"
    #: The weight of the `perceptual` tune's own distortion, which keeps the picture close to its source.
    fidelity_weight: float = 0.06


@dataclass(frozen=True)
class _CodedCrop:
    """A crop that has been through the `perceptual` tune. Its arrays are (rows, columns, channels)."""

    source: np.ndarray
    decoded: np.ndarray
    #: From -1 to 1.
    quality: float
    step_map: np.ndarray
    scale_indices: np.ndarray

    def example(self, top: int, left: int, side: int) -> list[Tensor]:
        """Return the objective's arguments for the square of `side` blocks from block row `top` and column `left`."""
        blocks = np.s_[top : top + side, left : left + side]
        pixels = np.s_[BLOCK * top : BLOCK * (top + side), BLOCK * left : BLOCK * (left + side)]
        quality = np.full((1, 1, 1), self.quality)
        arrays = self.source[pixels] / 255, self.decoded[pixels] / 255, quality
        arrays_by_block = self.step_map[blocks], self.scale_indices[blocks]
        return [torch.tensor(array, dtype=torch.float32).permute(2, 0, 1) for array in (*arrays, *arrays_by_block)]


def _code_crop(pixels: np.ndarray, quality: float) -> _CodedCrop:
    """Code 8-bit RGB `pixels` with the shipped `perceptual` tune, at a `quality` from 0 to 100."""
    transforms = load_transforms(find_checkpoint("slic"), "cpu", pixels.size)
    encoder = PictureEncoder(
        transforms, Picture(pixels), [], TUNES.index("perceptual"), rate_weight=TEXTURE_RATE_WEIGHT
    )
    candidate = encoder.encode(quality)
    luma_symbols = candidate.symbols[0]
    scale_indices = empty_scale_indices(transforms.network, luma_symbols.shape)
    candidate.streams(scale_indices)
    step_map = step_table_rows(luma_symbols)[..., None] - MAX_STEP_INDEX
    return _CodedCrop(pixels, candidate.decoded(), candidate.setting.quality, step_map, scale_indices)


def _stack(examples: list[list[Tensor]]) -> Batch:
    """Join `examples`, each a list of the objective's arguments for one picture, into one batch."""
    return tuple(torch.stack(tensors) for tensors in zip(*examples, strict=True))


def _curvature_statistics(rgb: Tensor) -> LocalStatistics:
    """Return the local strength of the finest detail of `rgb` (batch, 3, H, W), in four directions.

    The square root makes faint grain count, both where it is missing and where it does not belong.
    """
    grey = functional.pad(rgb.mean(1, keepdim=True), (1, 1, 1, 1), mode="replicate")
    height, width = rgb.shape[2:]

    def shifted(down: int, right: int) -> Tensor:
        """Return, for each pixel of the grey picture, the one that lies `down` rows below and `right` columns on."""
        return grey[..., 1 + down : 1 + down + height, 1 + right : 1 + right + width]

    directions = (0, 1), (1, 0), (1, 1), (1, -1)
    curvatures = [2 * shifted(0, 0) - shifted(down, right) - shifted(-down, -right) for down, right in directions]
    deviation = local_statistics(_CURVATURE_GAIN * torch.cat(curvatures, 1), _CURVATURE_WINDOW).deviation
    return LocalStatistics(torch.zeros_like(deviation), torch.sqrt(deviation + _CURVATURE_FLOOR))


def _random_view(pictures: list[Tensor]) -> list[Tensor]:
    """Shift, mirror and transpose all `pictures` (batch, 3, H, W) in one random way.

    Otherwise the model could learn patterns that please the feature network only on its own grid of strides.
    """
    top, left = torch.randint(BLOCK, (2,)).tolist()
    mirror_rows, mirror_columns, transpose = (torch.rand(3) < 0.5).tolist()
    axes = [axis for axis, mirrored in ((2, mirror_rows), (3, mirror_columns)) if mirrored]
    views = [picture[..., top : top - BLOCK, left : left - BLOCK].flip(axes) for picture in pictures]
    return [view.transpose(2, 3) for view in views] if transpose else views


def _convert_colour(matrix: Tensor, planes: Tensor) -> Tensor:
    """Multiply each pixel of `planes` (batch, 3, H, W) by a 3 x 3 `matrix`, in full precision."""
    with full_precision(planes):
        return (matrix @ planes.flatten(2)).reshape(planes.shape)


class TextureObjective(nn.Module):
    """The loss of a texture `model`, with the frozen `features` of a ResNet and the weight of plain fidelity."""

    def __init__(self, model: TextureModel, features: ResNetFeatures, fidelity_weight: float) -> None:
        super().__init__()
        self.model = model
        self.features = features
        self.fidelity_weight = fidelity_weight

    def _statistics(self, rgb: Tensor) -> list[LocalStatistics]:
        """Return the local statistics of `rgb` (batch, 3, H, W) in each of the layers that the loss compares."""
        return [*layer_statistics(self.features(rgb)), _curvature_statistics(rgb)]

    def _relative_distance(self, source: Tensor, textured: Tensor, quality: Tensor) -> Tensor:
        """Return each `textured` picture's distance from its `source`, over the usual one at its `quality`."""
        if self.training:
            source, textured = _random_view([source, textured])
        with torch.no_grad():
            wanted = self._statistics(source)
        distances = layer_distances(wanted, self._statistics(textured))
        log_usual = source.new_tensor(_USUAL_LOG_DISTANCES) + source.new_tensor(_USUAL_SLOPES) * quality.reshape(-1, 1)
        return (distances * torch.exp(-log_usual) * source.new_tensor(_LAYER_WEIGHTS)).sum(1)

    def forward(
        self, source: Tensor, decoded: Tensor, quality: Tensor, step_map: Tensor, scale_indices: Tensor
    ) -> dict[str, Tensor]:
        """Add texture to the `decoded` RGB pictures, and return the loss against their `source`, with its parts.

        Pictures are (batch, 3, H, W), from 0 to 1, and `quality` is (batch, 1, 1, 1), from -1 to 1. Luma's `step_map`
        and the `scale_indices` of its symbols are (batch, channels, rows, columns), with a position for each block.
        """
        to_yuv = source.new_tensor(RGB_TO_YUV)
        inputs = TextureInputs(_convert_colour(to_yuv, decoded - 0.5), quality, step_map, scale_indices)
        planes, side_bits = self.model(source.mean(1, keepdim=True) - 0.5, inputs)
        textured = (_convert_colour(to_yuv.inverse(), planes) + 0.5).clamp(0, 1)

        distance = self._relative_distance(source, textured, quality)
        side_bpp = side_bits / source[0, 0].numel()
        with full_precision(source):
            distortion = perceptual_distortion(source, textured, quality, sparse=True)
        usual_bpp = _USUAL_BPP * torch.exp(_USUAL_BPP_SLOPE * quality.flatten())
        # The square root keeps busy crops from drowning out skin and sky.
        loss = torch.sqrt(2 * distance + 0.02)
        loss = loss + (_RATE_WEIGHT * side_bpp + self.fidelity_weight * distortion) / usual_bpp
        psnr = -10 * torch.log10((textured.detach() - source).square().mean((1, 2, 3)) + 1e-7)
        return {"loss": loss.mean(), "distance": distance.mean(), "bpp": side_bpp.mean(), "psnr": psnr.mean()}


def make_task(folder: Path, recipe: TextureRecipe, run: Run) -> Task:
    """Set up the training of the texture layer on the pictures in `folder`, by `recipe` and the `run`'s options."""
    start = read_checkpoint(run.resume, TEXTURE_CODEC) if run.resume else None
    model = TextureModel(start.parse_settings(TextureSettings) if start else TextureSettings())
    if start:
        load_weights(model, start.tensors)
    objective = TextureObjective(model, ResNetFeatures(recipe.features), recipe.fidelity_weight)
    pictures = PictureSet(folder, _CODED_SIDE, run.seed)
    pool: deque[_CodedCrop] = deque(maxlen=_MAX_POOL_SIZE)

    def add_to_pool(rng: np.random.Generator) -> None:
        """Code a random crop at a random quality, and keep it in place of the pool's oldest."""
        pixels = pictures.detailed_crop(rng)
        if rng.random() < _UNUSUAL_SHARE:
            pixels = synthetic.unusual_picture(pixels, rng)
        pool.append(_code_crop(pixels, 100 * rng.random() ** _QUALITY_POWER))

    def draw(rng: np.random.Generator) -> Batch:
        """Return a batch of random parts of random crops from the pool."""
        while len(pool) < _FIRST_POOL_SIZE:
            add_to_pool(rng)
        if len(pool) < _MAX_POOL_SIZE or rng.random() < _REFRESH_SHARE:
            add_to_pool(rng)
        examples = []
        for index in rng.integers(len(pool), size=run.batch_size or _BATCH_SIZE):
            top, left = rng.integers((_CODED_SIDE - _EXAMPLE_SIDE) // BLOCK + 1, size=2)
            examples.append(pool[index].example(top, left, _EXAMPLE_SIDE // BLOCK))
        return _stack(examples)

    validation = []
    for index, pixels in enumerate(pictures.validation):
        quality = _VALIDATION_QUALITIES[index % len(_VALIDATION_QUALITIES)]
        crop = _code_crop(centre_crop(pixels, _VALIDATION_SIDE, BLOCK), quality)
        validation.append(_stack([crop.example(0, 0, _VALIDATION_SIDE // BLOCK)]))
    return Task(objective, draw, lambda: validation, model.checkpoint, _LEARNING_RATE, start)
