"""Colour spaces that a file states without an ICC profile: as PNG's chunks, and as a profile for other formats."""

import struct
from collections.abc import Sequence

import numpy as np

from .. import exif
from ..picture import Metadata, PngChunks

#: The x and y of white, red, green and blue.
Chromaticities = Sequence[float]

_D65, _C = (0.3127, 0.329), (0.31, 0.316)
_SMPTE_170 = (*_D65, 0.63, 0.34, 0.31, 0.595, 0.155, 0.07)
_P3 = (0.68, 0.32, 0.265, 0.69, 0.15, 0.06)
_ADOBE_RGB, _ADOBE_GAMMA = (*_D65, 0.64, 0.33, 0.21, 0.71, 0.15, 0.06), 563 / 256
#: The codes of ITU-T H.273.
UNSPECIFIED, SRGB_PRIMARIES, SRGB_TRANSFER = 2, 1, 13
PRIMARIES: dict[int, Chromaticities] = {
    SRGB_PRIMARIES: (*_D65, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06),
    4: (*_C, 0.67, 0.33, 0.21, 0.71, 0.14, 0.08),
    5: (*_D65, 0.64, 0.33, 0.29, 0.6, 0.15, 0.06),
    6: _SMPTE_170,
    7: _SMPTE_170,
    8: (*_C, 0.681, 0.319, 0.243, 0.692, 0.145, 0.049),
    9: (*_D65, 0.708, 0.292, 0.17, 0.797, 0.131, 0.046),
    11: (0.314, 0.351, *_P3),
    12: (*_D65, *_P3),
    22: (*_D65, 0.63, 0.34, 0.295, 0.605, 0.155, 0.077),
}
#: Viewers show still pictures with the transfers of video as sRGB.
_LIKE_SRGB = (UNSPECIFIED, 1, 6, SRGB_TRANSFER, 14, 15)
_GAMMAS = {4: 2.2, 5: 2.8, 8: 1.0}
_UNIT = 100_000
_CURVE_POINTS = 1024
_ICC_DATE = slice(24, 36)


def colour_code_chunks(primaries: int, transfer: int) -> PngChunks:
    """H.273 codes as a `cICP` chunk; none where viewers would show the picture as sRGB anyway."""
    primaries = SRGB_PRIMARIES if primaries == UNSPECIFIED else primaries
    transfer = SRGB_TRANSFER if transfer in (UNSPECIFIED, 1, 6) else transfer
    if (primaries, transfer) == (SRGB_PRIMARIES, SRGB_TRANSFER):
        return ()
    return ((b"cICP", bytes([primaries, transfer, 0, 1])),)


def calibration_chunks(chromaticities: Chromaticities | None, gamma: float | None) -> PngChunks:
    """`gamma` is the power that gives light. Either may be None, and what makes no sense is taken as that."""
    chunks = []
    if gamma is not None and 0.01 < gamma < 100:
        chunks.append((b"gAMA", struct.pack(">I", round(_UNIT / gamma))))
    if chromaticities is not None and len(chromaticities) == 8 and all(0 <= each <= 1 for each in chromaticities):
        chunks.append((b"cHRM", struct.pack(">8I", *(round(_UNIT * each) for each in chromaticities))))
    return tuple(chunks)


def _srgb_to_light(values: np.ndarray) -> np.ndarray:
    return np.where(values <= 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)


def _stated(metadata: Metadata) -> tuple[Chromaticities, float | None] | None:
    """The chromaticities, and the gamma or None for sRGB's curve. None if no such pair describes it."""
    chunks, srgb = dict(metadata.colour_chunks), PRIMARIES[SRGB_PRIMARIES]
    if len(codes := chunks.get(b"cICP", b"")) == 4:
        listed = srgb if codes[0] == UNSPECIFIED else PRIMARIES.get(codes[0])
        is_plain = codes[1] in (*_LIKE_SRGB, *_GAMMAS) and codes[2:] == b"\0\1"
        return (listed, _GAMMAS.get(codes[1])) if listed and is_plain else None
    if b"sRGB" in chunks:
        return srgb, None
    if not chunks.keys() & {b"gAMA", b"cHRM"} and exif.says_adobe_rgb(metadata.exif):
        return _ADOBE_RGB, _ADOBE_GAMMA
    stored, inverse = chunks.get(b"cHRM", b""), int.from_bytes(chunks.get(b"gAMA", b"")[:4])
    primaries = np.frombuffer(stored, ">u4") / _UNIT if len(stored) == 32 else np.array(srgb)
    gamma = _UNIT / inverse if inverse else None
    if np.allclose(primaries, srgb, rtol=0, atol=0.001):
        # Writers put this gamma beside sRGB's primaries, or alone, to mean sRGB.
        return srgb, None if gamma and abs(gamma - 2.2) < 0.03 else gamma
    return primaries.tolist(), gamma


def light_level_names(metadata: Metadata) -> list[str]:
    """Of the colour chunks that no profile holds."""
    return ["the HDR light levels"] * bool(dict(metadata.colour_chunks).keys() & {b"mDCV", b"cLLI"})


def is_srgb(metadata: Metadata) -> bool:
    """Whether a file that says nothing of its colours would show them rightly."""
    return not metadata.icc and _stated(metadata) == (PRIMARIES[SRGB_PRIMARIES], None)


def profile_of(metadata: Metadata, channels: int) -> bytes | None:
    """Its own, or one made from what it states. It is empty for sRGB, and None if no profile can say it, as for HDR."""
    if metadata.icc or is_srgb(metadata):
        return metadata.icc
    if (stated := _stated(metadata)) is None:
        return None
    import imagecodecs

    (chromaticities, gamma), values = stated, np.linspace(0, 1, _CURVE_POINTS)
    curve = (
        {"gamma": gamma} if gamma else {"transferfunction": np.rint(65535 * _srgb_to_light(values)).astype(np.uint16)}
    )
    primaries = {"primaries": list(chromaticities[2:])} if channels > 1 else {}
    try:
        made = imagecodecs.cms_profile(
            "rgb" if primaries else "gray", whitepoint=chromaticities[:2], **primaries, **curve
        )
    except (imagecodecs.CmsError, ValueError):
        return None
    profile = bytearray(made)
    profile[_ICC_DATE] = struct.pack(">6H", 2000, 1, 1, 0, 0, 0)  # The same picture must give the same bytes.
    return bytes(profile)
