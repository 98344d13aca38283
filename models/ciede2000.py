"""The CIEDE2000 colour difference (Sharma, Wu and Dalal 2005), with finite gradients everywhere."""

import math

import torch
from torch import Tensor

_SRGB_TO_XYZ = ((0.412453, 0.357580, 0.180423), (0.212671, 0.715160, 0.072169), (0.019334, 0.119193, 0.950227))
_D65_WHITE = (0.95047, 1.0, 1.08883)
_TINY = 1e-12


def srgb_to_linear(rgb: Tensor) -> Tensor:
    return torch.where(rgb > 0.04045, torch.exp(2.4 * torch.log((rgb.clamp_min(0.04) + 0.055) / 1.055)), rgb / 12.92)


def srgb_to_lab(rgb: Tensor) -> Tensor:
    """(batch, 3, ...) from 0 to 1 -> CIELAB under D65, same shape."""
    to_white = rgb.new_tensor(_SRGB_TO_XYZ) / rgb.new_tensor(_D65_WHITE)[:, None]
    xyz = (to_white @ srgb_to_linear(rgb).flatten(2)).reshape(rgb.shape)
    x, y, z = torch.where(xyz > 0.008856, xyz.clamp_min(0.008) ** (1 / 3), 7.787 * xyz + 16 / 116).unbind(1)
    return torch.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], 1)


def _length(a: Tensor, b: Tensor) -> Tensor:
    return torch.sqrt(a * a + b * b + _TINY)


def _saturation(chroma: Tensor) -> Tensor:
    power = (chroma / 25) ** 7
    return torch.sqrt(power / (power + 1) + _TINY)


def _hue(a: Tensor, b: Tensor) -> Tensor:
    return torch.atan2(b, a) % (2 * math.pi)


def ciede2000(first: Tensor, second: Tensor, softness: float = _TINY) -> Tensor:
    """CIELAB (batch, 3, ...) twice -> differences (batch, ...). Equation numbers are Sharma's.

    `softness` is added under the final root; a loss needs about 0.01 to be smooth at zero.
    """
    (light1, a1, b1), (light2, a2, b2) = first.unbind(1), second.unbind(1)
    stretch = 1.5 - 0.5 * _saturation((_length(a1, b1) + _length(a2, b2)) / 2)  # (4)
    a1, a2 = a1 * stretch, a2 * stretch
    chroma1, chroma2 = _length(a1, b1), _length(a2, b2)
    chroma, light = (chroma1 + chroma2) / 2, (light1 + light2) / 2

    # A hue angle has no gradient at grey. The mean hue only sets weights, so it is held constant,
    # and the hue difference (11) is taken from the chord between the two colours.
    with torch.no_grad():
        hue1, hue2 = _hue(a1, b1), _hue(a2, b2)
        wraps = (hue1 - hue2).abs() > math.pi + 1e-9
        hue = ((hue1 + hue2) / 2 + math.pi * wraps) % (2 * math.pi)  # (14)
        hue_weight = (
            1
            - 0.17 * torch.cos(hue - math.radians(30))
            + 0.24 * torch.cos(2 * hue)
            + 0.32 * torch.cos(3 * hue + math.radians(6))
            - 0.20 * torch.cos(4 * hue - math.radians(63))
        )  # (15)
        blue_turn = torch.sin(math.radians(60) * torch.exp(-(((torch.rad2deg(hue) - 275) / 25) ** 2)))  # (16)
    hue_square = (a2 - a1) ** 2 + (b2 - b1) ** 2 - (chroma2 - chroma1) ** 2
    across = (b2 - b1) * torch.cos(hue) - (a2 - a1) * torch.sin(hue)
    signed_hue = across * 2 * torch.sqrt(chroma1 * chroma2) / (chroma1 + chroma2)

    light_term = (light2 - light1) / (1 + 0.015 * (light - 50) ** 2 / torch.sqrt(20 + (light - 50) ** 2))  # (18)
    chroma_term = (chroma2 - chroma1) / (1 + 0.045 * chroma)  # (19)
    hue_scale = 1 + 0.015 * chroma * hue_weight  # (20)
    rotation = -2 * _saturation(chroma) * blue_turn * chroma_term * signed_hue / hue_scale  # (21)
    total = light_term**2 + chroma_term**2 + hue_square / hue_scale**2 + rotation  # (22)
    return torch.sqrt(total.clamp_min(0) + softness)
