"""The early stages of a pretrained ResNet, as a fixed extractor of features for measuring texture."""

from collections.abc import Mapping
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn import functional

from ..base.errors import TriptychError, missing_extra

#: The mean and deviation of ImageNet's red, green and blue, by which these networks expect pictures to be normalised.
_IMAGENET_MEAN = (0.485, 0.456, 0.406)
_IMAGENET_DEVIATION = (0.229, 0.224, 0.225)
_BATCH_NORM_EPSILON = 1e-5
_WEIGHTS_FILE = "model.safetensors"
#: The tensor by which the ResNet is found in a file, in which it may be the backbone of a larger model.
_LANDMARK = "layer1.0.conv1.weight"


def _weights_path(model: str) -> Path:
    """Return the safetensors file of `model`, which is such a file, a folder with one, or a name on Hugging Face."""
    path = Path(model)
    if path.exists():
        return path / _WEIGHTS_FILE if path.is_dir() else path
    try:
        from huggingface_hub import hf_hub_download
    except ImportError as error:
        raise missing_extra(f"downloading {model}", "hub") from error
    try:
        return Path(hf_hub_download(model, _WEIGHTS_FILE))
    except (OSError, ValueError) as error:
        cause = f"{model} is no file here, and cannot be downloaded from Hugging Face"
        raise TriptychError(cause, f"check the name and the network, or name a copy of its {_WEIGHTS_FILE}") from error


def _folded_conv(tensors: Mapping[str, Tensor], name: str, stride: int = 1) -> nn.Conv2d:
    """Build the convolution `name` of a ResNet's `tensors`, with the batch normalisation that follows it folded in."""
    norm = name.replace("conv", "bn").replace("downsample.0", "downsample.1")
    weight = tensors[f"{name}.weight"]
    gain = tensors[f"{norm}.weight"] / torch.sqrt(tensors[f"{norm}.running_var"] + _BATCH_NORM_EPSILON)
    outputs, inputs, size = weight.shape[:3]
    layer = nn.Conv2d(inputs, outputs, size, stride, size // 2)
    layer.weight = nn.Parameter(weight * gain[:, None, None, None])
    layer.bias = nn.Parameter(tensors[f"{norm}.bias"] - gain * tensors[f"{norm}.running_mean"])
    return layer


class _ResNetBlock(nn.Module):
    """The basic or bottleneck block whose names in `tensors` begin with `prefix`. A `stride` of 2 halves the size."""

    def __init__(self, tensors: Mapping[str, Tensor], prefix: str, stride: int) -> None:
        super().__init__()
        is_bottleneck = f"{prefix}conv3.weight" in tensors
        strides = (1, stride, 1) if is_bottleneck else (stride, 1)
        self.body = nn.Sequential()
        for number, conv_stride in enumerate(strides, 1):
            self.body.append(_folded_conv(tensors, f"{prefix}conv{number}", conv_stride))
            if number < len(strides):
                self.body.append(nn.ReLU())
        has_projection = f"{prefix}downsample.0.weight" in tensors
        self.shortcut = _folded_conv(tensors, f"{prefix}downsample.0", stride) if has_projection else nn.Identity()

    def forward(self, features: Tensor) -> Tensor:
        """Apply the block to `features` (batch, channels, rows, columns)."""
        return functional.relu(self.body(features) + self.shortcut(features))


class ResNetFeatures(nn.Module):
    """The stem and the first `stages` stages of the pretrained ResNet `model`, frozen.

    `model` is a name on Hugging Face, a safetensors file, or a folder with one. Its tensors have torchvision's names.
    """

    def __init__(self, model: str, stages: int = 3) -> None:
        super().__init__()
        path = _weights_path(model)
        try:
            stored = safetensors.torch.load_file(path)
            prefix = next(name for name in stored if name.endswith(_LANDMARK)).removesuffix(_LANDMARK)
            tensors = {name.removeprefix(prefix): tensor.float() for name, tensor in stored.items()}
            self.stem = _folded_conv(tensors, "conv1", stride=2)
            self.stages = nn.ModuleList(self._stage(tensors, number) for number in range(1, stages + 1))
        except (safetensors.SafetensorError, OSError, KeyError, StopIteration) as error:
            raise TriptychError("it holds no ResNet", "name one in torchvision's or timm's layout", path) from error
        self.requires_grad_(False)

    @staticmethod
    def _stage(tensors: Mapping[str, Tensor], number: int) -> nn.Sequential:
        """Build stage `number`, counted from 1, of a ResNet's `tensors`. Each but the first halves the size."""
        blocks = [_ResNetBlock(tensors, f"layer{number}.0.", stride=1 if number == 1 else 2)]
        while f"layer{number}.{len(blocks)}.conv1.weight" in tensors:
            blocks.append(_ResNetBlock(tensors, f"layer{number}.{len(blocks)}.", stride=1))
        return nn.Sequential(*blocks)

    def forward(self, rgb: Tensor) -> list[Tensor]:
        """Return the features of `rgb` (batch, 3, H, W), from 0 to 1, after the stem and after each stage.

        They have 1/2 of the picture's size, then 1/4, 1/8 and so on.
        """
        mean = rgb.new_tensor(_IMAGENET_MEAN)[:, None, None]
        deviation = rgb.new_tensor(_IMAGENET_DEVIATION)[:, None, None]
        normalised = ((rgb - mean) / deviation).contiguous(memory_format=torch.channels_last)
        outputs = [functional.relu(self.stem(normalised))]
        features = functional.max_pool2d(outputs[0], 3, 2, 1)
        for stage in self.stages:
            features = stage(features)
            outputs.append(features)
        return outputs
