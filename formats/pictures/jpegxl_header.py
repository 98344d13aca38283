"""The start of a JPEG XL codestream (`SizeHeader` and `ImageMetadata`), which imagecodecs does not give.

The fields and their codes are those of ISO/IEC 18181-1, in its order.
"""

from dataclasses import dataclass

from ...base.errors import damaged
from ..picture import PngChunks
from .colour_space import PRIMARIES, SRGB_PRIMARIES, SRGB_TRANSFER, calibration_chunks, colour_code_chunks

_SIGNATURE_BYTES = 2
_MAX_HEADER_BYTES = 4096
#: Width to height, for the ratio codes from 1.
_ASPECT_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_ALPHA_CHANNEL = 0
#: The colour space code for grey. RGB comes before it, and others after.
_GREY_SPACE = 1
#: The code for a white point or primaries whose coordinates follow.
_CUSTOM = 2
_D65 = 1
#: JPEG XL's code for P3 primaries, and H.273's for those with a D65 white.
_P3, _DISPLAY_P3 = 11, 12
#: The x and y of each white point code.
_WHITE_POINTS = {_D65: (0.3127, 0.329), 10: (1 / 3, 1 / 3), 11: (0.314, 0.351)}
#: The transfer function codes that are plain powers.
_GAMMAS = {8: 1.0, 17: 2.6}


@dataclass
class Header:
    """What a JPEG XL codestream says of its picture. The defaults are those of the format."""

    width: int
    height: int
    orientation: int = 1
    animated: bool = False
    #: Bits per sample, and whether samples are floating-point.
    bits: int = 8
    floating: bool = False
    #: Whether the colour is multiplied by alpha.
    premultiplied: bool = False
    #: Whether it has a channel that is neither colour nor its one alpha. The colour is then not read.
    other_channels: bool = False
    #: Empty for sRGB. None if it has a profile, or a colour space that PNG's chunks cannot state.
    colour: PngChunks | None = ()


class _BitReader:
    """Reads the fields of a JPEG XL header from `data`, lowest bit first."""

    def __init__(self, data: bytes) -> None:
        self._unread = int.from_bytes(data, "little")
        self._unread_count = 8 * len(data)

    def bits(self, count: int) -> int:
        """Read an unsigned number of `count` bits."""
        self._unread_count -= count
        if self._unread_count < 0:
            raise damaged("the JPEG XL header is not complete")
        value = self._unread & ((1 << count) - 1)
        self._unread >>= count
        return value

    def flag(self) -> bool:
        """Read one bit."""
        return bool(self.bits(1))

    def u32(self, *ranges: tuple[int, int]) -> int:
        """Read a `U32` field: two bits choose one of four `ranges`, each a first value and a count of bits to add."""
        first, count = ranges[self.bits(2)]
        return first + self.bits(count)

    def enum(self) -> int:
        """Read the code of an `Enum` field."""
        return self.u32((0, 0), (1, 0), (2, 4), (18, 6))


def _read_size(reader: _BitReader) -> tuple[int, int]:
    """Read a JPEG XL `SizeHeader`, and return the width and the height."""
    in_eighths = reader.flag()

    def read_side() -> int:
        return 8 * (1 + reader.bits(5)) if in_eighths else reader.u32((1, 9), (1, 13), (1, 18), (1, 30))

    height = read_side()
    ratio_code = reader.bits(3)
    if not ratio_code:
        return read_side(), height
    across, down = _ASPECT_RATIOS[ratio_code - 1]
    return height * across // down, height


def _skip_preview_size(reader: _BitReader) -> None:
    """Read past a JPEG XL `PreviewHeader`: a height, a ratio code, and a width if that code is 0."""
    in_eighths = reader.flag()
    ranges = ((16, 0), (32, 0), (1, 5), (33, 9)) if in_eighths else ((1, 6), (65, 8), (321, 10), (1345, 12))
    reader.u32(*ranges)
    if not reader.bits(3):
        reader.u32(*ranges)


def _read_bit_depth(reader: _BitReader) -> tuple[int, bool]:
    """Read a JPEG XL `BitDepth`, and return the bits per sample and whether samples are floating-point."""
    is_float = reader.flag()
    if not is_float:
        return reader.u32((8, 0), (10, 0), (12, 0), (1, 6)), False
    bits = reader.u32((32, 0), (16, 0), (24, 0), (1, 6))
    reader.bits(4)  # The bits of the exponent.
    return bits, True


def _read_chromaticities(reader: _BitReader, points: int) -> list[float]:
    """Read the x and y of each of `points` custom colours, which JPEG XL stores as zigzag-coded millionths."""
    codes = [reader.u32((0, 19), (1 << 19, 19), (1 << 20, 20), (1 << 21, 21)) for _ in range(2 * points)]
    return [((code >> 1) ^ -(code & 1)) / 1e6 for code in codes]


def _read_extra_channel(reader: _BitReader, header: Header) -> None:
    """Read a JPEG XL `ExtraChannelInfo`, and note in `header` whether it is alpha and is premultiplied."""
    is_plain_alpha = reader.flag()
    if is_plain_alpha:
        return
    header.other_channels = reader.enum() != _ALPHA_CHANNEL
    if not header.other_channels:
        _read_bit_depth(reader)
        reader.u32((0, 0), (3, 0), (4, 0), (1, 3))  # The channel's subsampling.
        name_bytes = reader.u32((0, 0), (0, 4), (16, 5), (48, 10))
        reader.bits(8 * name_bytes)
        header.premultiplied = reader.flag()


def _read_colour_encoding(reader: _BitReader) -> PngChunks | None:
    """Read a JPEG XL `ColourEncoding`, and return the PNG chunks that say the same, which are none for sRGB.

    The result is None if the picture has an ICC profile, or if no chunks can state its colour space.
    """
    is_srgb = reader.flag()
    if is_srgb:
        return ()
    has_profile = reader.flag()
    space = reader.enum()
    if has_profile or space > _GREY_SPACE:
        return None
    white_code = reader.enum()
    white = _read_chromaticities(reader, 1) if white_code == _CUSTOM else _WHITE_POINTS.get(white_code)
    primaries_code = SRGB_PRIMARIES if space == _GREY_SPACE else reader.enum()
    primaries = _read_chromaticities(reader, 3) if primaries_code == _CUSTOM else PRIMARIES.get(primaries_code, ())[2:]
    has_gamma = reader.flag()
    transfer = 0 if has_gamma else reader.enum()
    gamma = 1e7 / max(reader.bits(24), 1) if has_gamma else _GAMMAS.get(transfer)
    if white_code == _D65 and primaries_code != _CUSTOM and transfer:
        return colour_code_chunks(_DISPLAY_P3 if primaries_code == _P3 else primaries_code, transfer)
    is_curve_known = gamma or transfer == SRGB_TRANSFER
    if not (white and primaries and is_curve_known):
        return None
    chunks = calibration_chunks([*white, *primaries], gamma)
    return chunks if b"cHRM" in dict(chunks) else None


def read_header(codestream: bytes) -> Header:
    """Parse the header at the start of a JPEG XL codestream. For an animation, only the size is filled in."""
    reader = _BitReader(codestream[_SIGNATURE_BYTES:_MAX_HEADER_BYTES])
    header = Header(*_read_size(reader))
    all_default = reader.flag()
    if all_default:
        return header
    has_extra_fields = reader.flag()
    if has_extra_fields:
        header.orientation = 1 + reader.bits(3)
        has_display_size = reader.flag()
        if has_display_size:
            _read_size(reader)
        has_preview = reader.flag()
        if has_preview:
            _skip_preview_size(reader)
        has_animation = reader.flag()
        if has_animation:
            return Header(header.width, header.height, animated=True)
    header.bits, header.floating = _read_bit_depth(reader)
    reader.flag()  # Whether 16-bit buffers suffice.
    extra_channels = reader.u32((0, 0), (1, 0), (2, 4), (1, 12))
    header.other_channels = extra_channels > 1
    if extra_channels == 1:
        _read_extra_channel(reader, header)
    if not header.other_channels:
        reader.flag()  # Whether it is coded in XYB.
        header.colour = _read_colour_encoding(reader)
    return header
