"""The CIEDE2000 colour difference (Sharma, Wu and Dalal 2005), with finite gradients everywhere."""

import math

import torch
from torch import Tensor

_SRGB_TO_XYZ = ((0.412453, 0.357580, 0.180423), (0.212671, 0.715160, 0.072169), (0.019334, 0.119193, 0.950227))
_D65_WHITE = (0.95047, 1.0, 1.08883)
#: Added under square roots, whose gradient is infinite at zero.
_TINY = 1e-12


def srgb_to_linear(rgb: Tensor) -> Tensor:
    """Undo sRGB's transfer curve, which turns values from 0 to 1 into linear light."""
    # The clamp keeps the gradient finite where this branch is not taken.
    curved = torch.exp(2.4 * torch.log((rgb.clamp_min(0.04) + 0.055) / 1.055))
    return torch.where(rgb > 0.04045, curved, rgb / 12.92)


def srgb_to_lab(rgb: Tensor) -> Tensor:
    """Convert sRGB (batch, 3, ...) from 0 to 1 into CIELAB under D65, of the same shape."""
    to_relative_xyz = rgb.new_tensor(_SRGB_TO_XYZ) / rgb.new_tensor(_D65_WHITE)[:, None]
    xyz = (to_relative_xyz @ srgb_to_linear(rgb).flatten(2)).reshape(rgb.shape)
    x, y, z = torch.where(xyz > 0.008856, xyz.clamp_min(0.008) ** (1 / 3), 7.787 * xyz + 16 / 116).unbind(1)
    return torch.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], 1)


def _chroma(a: Tensor, b: Tensor) -> Tensor:
    """Return the chroma of CIELAB's coordinates `a` and `b`: their distance from grey."""
    return torch.sqrt(a * a + b * b + _TINY)


def _chroma_weight(chroma: Tensor) -> Tensor:
    """Return CIEDE2000's factor sqrt(C^7 / (C^7 + 25^7)), which rises from 0 at grey to 1 at a high `chroma`."""
    power = (chroma / 25) ** 7
    return torch.sqrt(power / (power + 1) + _TINY)


def _hue_angle(a: Tensor, b: Tensor) -> Tensor:
    """Return the hue of CIELAB's coordinates `a` and `b`, in radians from 0 to 2 pi."""
    return torch.atan2(b, a) % (2 * math.pi)


def ciede2000(first: Tensor, second: Tensor, softness: float = _TINY) -> Tensor:
    """Return the colour differences (batch, ...) between two CIELAB tensors (batch, 3, ...).

    `softness` is added under the final root; a loss needs about 0.01 to be smooth at zero. The equation numbers in the
    comments are Sharma's.
    """
    lightness1, a1, b1 = first.unbind(1)
    lightness2, a2, b2 = second.unbind(1)
    a_scale = 1.5 - 0.5 * _chroma_weight((_chroma(a1, b1) + _chroma(a2, b2)) / 2)  # (4)
    a1, a2 = a1 * a_scale, a2 * a_scale
    chroma1, chroma2 = _chroma(a1, b1), _chroma(a2, b2)
    mean_chroma = (chroma1 + chroma2) / 2
    mean_lightness = (lightness1 + lightness2) / 2

    # A hue angle has no gradient at grey. The mean hue only sets weights, so it is held constant,
    # and the hue difference (11) is taken from the chord between the two colours.
    with torch.no_grad():
        hue1, hue2 = _hue_angle(a1, b1), _hue_angle(a2, b2)
        wraps_around = (hue1 - hue2).abs() > math.pi + 1e-9
        midpoint = (hue1 + hue2) / 2
        mean_hue = torch.where(wraps_around, midpoint + math.pi, midpoint) % (2 * math.pi)  # (14)
        hue_weight = (
            1
            - 0.17 * torch.cos(mean_hue - math.radians(30))
            + 0.24 * torch.cos(2 * mean_hue)
            + 0.32 * torch.cos(3 * mean_hue + math.radians(6))
            - 0.20 * torch.cos(4 * mean_hue - math.radians(63))
        )  # (15)
        nearness_to_blue = torch.exp(-(((torch.rad2deg(mean_hue) - 275) / 25) ** 2))
        rotation_sine = torch.sin(math.radians(60) * nearness_to_blue)  # (16)
    squared_hue_difference = (a2 - a1) ** 2 + (b2 - b1) ** 2 - (chroma2 - chroma1) ** 2
    tangential = (b2 - b1) * torch.cos(mean_hue) - (a2 - a1) * torch.sin(mean_hue)
    hue_difference = tangential * 2 * torch.sqrt(chroma1 * chroma2) / (chroma1 + chroma2)

    lightness_difference = lightness2 - lightness1
    lightness_scale = 1 + 0.015 * (mean_lightness - 50) ** 2 / torch.sqrt(20 + (mean_lightness - 50) ** 2)  # (18)
    lightness_term = lightness_difference / lightness_scale
    chroma_term = (chroma2 - chroma1) / (1 + 0.045 * mean_chroma)  # (19)
    hue_scale = 1 + 0.015 * mean_chroma * hue_weight  # (20)
    rotation = -2 * _chroma_weight(mean_chroma) * rotation_sine * chroma_term * hue_difference / hue_scale  # (21)
    total = lightness_term**2 + chroma_term**2 + squared_hue_difference / hue_scale**2 + rotation  # (22)
    return torch.sqrt(total.clamp_min(0) + softness)
