"""Colour spaces that a file states without an ICC profile: as PNG's chunks, and as a profile for other formats."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import exif
from ..picture import Metadata, PngChunks

#: The x and y of white, red, green and blue.
Chromaticities = Sequence[float]

_D65 = (0.3127, 0.329)
_ILLUMINANT_C = (0.31, 0.316)
_SMPTE_170 = (*_D65, 0.63, 0.34, 0.31, 0.595, 0.155, 0.07)
_P3 = (0.68, 0.32, 0.265, 0.69, 0.15, 0.06)
_ADOBE_RGB = (*_D65, 0.64, 0.33, 0.21, 0.71, 0.15, 0.06)
_ADOBE_GAMMA = 563 / 256
# The codes of ITU-T H.273.
UNSPECIFIED = 2
SRGB_PRIMARIES = 1
SRGB_TRANSFER = 13
_BT709_TRANSFER = 1
_BT601_TRANSFER = 6
#: The end of a `cICP` chunk for RGB samples of the full range.
_FULL_RANGE_RGB = b"\0\1"
#: The chromaticities of each code for primaries.
PRIMARIES: dict[int, Chromaticities] = {
    SRGB_PRIMARIES: (*_D65, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06),
    4: (*_ILLUMINANT_C, 0.67, 0.33, 0.21, 0.71, 0.14, 0.08),
    5: (*_D65, 0.64, 0.33, 0.29, 0.6, 0.15, 0.06),
    6: _SMPTE_170,
    7: _SMPTE_170,
    8: (*_ILLUMINANT_C, 0.681, 0.319, 0.243, 0.692, 0.145, 0.049),
    9: (*_D65, 0.708, 0.292, 0.17, 0.797, 0.131, 0.046),
    11: (0.314, 0.351, *_P3),
    12: (*_D65, *_P3),
    22: (*_D65, 0.63, 0.34, 0.295, 0.605, 0.155, 0.077),
}
#: Viewers show still pictures with the transfers of video as sRGB.
_LIKE_SRGB = (UNSPECIFIED, _BT709_TRANSFER, _BT601_TRANSFER, SRGB_TRANSFER, 14, 15)
#: The transfer codes that are plain powers.
_GAMMAS = {4: 2.2, 5: 2.8, 8: 1.0}
#: PNG stores gamma and chromaticities in these parts of one.
_PNG_UNIT = 100_000
_CURVE_POINTS = 1024
#: Where an ICC profile has its date of creation.
_ICC_DATE = slice(24, 36)


@dataclass(frozen=True)
class _ColourSpace:
    """A colour space that needs no profile to describe it."""

    chromaticities: Chromaticities
    #: The power that turns samples into light, or None for sRGB's curve.
    gamma: float | None


_SRGB = _ColourSpace(PRIMARIES[SRGB_PRIMARIES], None)


def colour_code_chunks(primaries: int, transfer: int) -> PngChunks:
    """Return a `cICP` chunk for H.273's codes `primaries` and `transfer`, or none if viewers would show sRGB anyway."""
    primaries = SRGB_PRIMARIES if primaries == UNSPECIFIED else primaries
    transfer = SRGB_TRANSFER if transfer in (UNSPECIFIED, _BT709_TRANSFER, _BT601_TRANSFER) else transfer
    if (primaries, transfer) == (SRGB_PRIMARIES, SRGB_TRANSFER):
        return ()
    return ((b"cICP", bytes([primaries, transfer]) + _FULL_RANGE_RGB),)


def calibration_chunks(chromaticities: Chromaticities | None, gamma: float | None) -> PngChunks:
    """Return PNG's `gAMA` and `cHRM` chunks for `gamma` and the x and y of white, red, green and blue.

    `gamma` is the power that turns samples into light. An argument that is None or makes no sense gives no chunk.
    """
    chunks = []
    if gamma is not None and 0.01 < gamma < 100:
        chunks.append((b"gAMA", struct.pack(">I", round(_PNG_UNIT / gamma))))
    if chromaticities is not None and len(chromaticities) == 8 and all(0 <= value <= 1 for value in chromaticities):
        chunks.append((b"cHRM", struct.pack(">8I", *(round(_PNG_UNIT * value) for value in chromaticities))))
    return tuple(chunks)


def _srgb_to_light(values: np.ndarray) -> np.ndarray:
    """Convert sRGB values from 0 to 1 to linear light."""
    return np.where(values <= 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)


def _from_colour_codes(payload: bytes) -> _ColourSpace | None:
    """Return the colour space that the `payload` of a `cICP` chunk states, or None if it is unknown or HDR."""
    primaries, transfer = payload[:2]
    chromaticities = _SRGB.chromaticities if primaries == UNSPECIFIED else PRIMARIES.get(primaries)
    is_curve_known = transfer in _LIKE_SRGB or transfer in _GAMMAS
    if chromaticities and is_curve_known and payload[2:] == _FULL_RANGE_RGB:
        return _ColourSpace(chromaticities, _GAMMAS.get(transfer))
    return None


def _from_calibration(chrm: bytes, gama: bytes) -> _ColourSpace:
    """Return the colour space that the payloads of `cHRM` and `gAMA` chunks state. An empty one stands for sRGB's."""
    chromaticities = np.frombuffer(chrm, ">u4") / _PNG_UNIT if len(chrm) == 32 else np.array(_SRGB.chromaticities)
    inverse_gamma = int.from_bytes(gama[:4])
    gamma = _PNG_UNIT / inverse_gamma if inverse_gamma else None
    if not np.allclose(chromaticities, _SRGB.chromaticities, rtol=0, atol=0.001):
        return _ColourSpace(chromaticities.tolist(), gamma)
    # Writers put this gamma beside sRGB's primaries, or alone, to mean sRGB.
    if gamma and abs(gamma - 2.2) < 0.03:
        return _SRGB
    return _ColourSpace(_SRGB.chromaticities, gamma)


def _stated_colour_space(metadata: Metadata) -> _ColourSpace | None:
    """Return the colour space that a picture's colour chunks or EXIF state, ignoring any ICC profile.

    It is sRGB if they say nothing, and None if chromaticities and a gamma cannot describe it.
    """
    chunks = dict(metadata.colour_chunks)
    if len(chunks.get(b"cICP", b"")) == 4:
        return _from_colour_codes(chunks[b"cICP"])
    if b"sRGB" in chunks:
        return _SRGB
    if not chunks.keys() & {b"gAMA", b"cHRM"} and exif.says_adobe_rgb(metadata.exif):
        return _ColourSpace(_ADOBE_RGB, _ADOBE_GAMMA)
    return _from_calibration(chunks.get(b"cHRM", b""), chunks.get(b"gAMA", b""))


def light_level_names(metadata: Metadata) -> list[str]:
    """Name a picture's HDR light levels for a warning, if it has any. Only PNG can store those chunks."""
    has_light_levels = dict(metadata.colour_chunks).keys() & {b"mDCV", b"cLLI"}
    return ["the HDR light levels"] if has_light_levels else []


def is_srgb(metadata: Metadata) -> bool:
    """Return whether a picture with this metadata would be shown rightly from a file that says nothing of colour."""
    return not metadata.icc and _stated_colour_space(metadata) == _SRGB


def _make_profile(space: _ColourSpace, channels: int) -> bytes | None:
    """Build an ICC profile for `space`, for grey or RGB by the number of `channels`. Return None if that fails."""
    import imagecodecs

    options: dict[str, Any] = {"whitepoint": space.chromaticities[:2]}
    if channels > 1:
        options["primaries"] = list(space.chromaticities[2:])
    if space.gamma:
        options["gamma"] = space.gamma
    else:
        light = _srgb_to_light(np.linspace(0, 1, _CURVE_POINTS))
        options["transferfunction"] = np.rint(65535 * light).astype(np.uint16)
    try:
        profile = bytearray(imagecodecs.cms_profile("rgb" if channels > 1 else "gray", **options))
    except (imagecodecs.CmsError, ValueError):
        return None
    profile[_ICC_DATE] = struct.pack(">6H", 2000, 1, 1, 0, 0, 0)  # The same picture must give the same bytes.
    return bytes(profile)


def profile_of(metadata: Metadata, channels: int) -> bytes | None:
    """Return the ICC profile for a picture of 1 or 3 `channels`: its own, or one made from what its metadata states.

    The result is empty for sRGB, and None if no profile can describe the colour space, as for HDR.
    """
    if metadata.icc or is_srgb(metadata):
        return metadata.icc
    space = _stated_colour_space(metadata)
    return None if space is None else _make_profile(space, channels)
