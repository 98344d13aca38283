"""The start of a JPEG XL codestream (`SizeHeader` and `ImageMetadata`), which imagecodecs does not give."""

from dataclasses import dataclass

from ...base.errors import damaged
from ..picture import PngChunks
from .colour_space import PRIMARIES, SRGB_PRIMARIES, SRGB_TRANSFER, calibration_chunks, colour_code_chunks

_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_ALPHA, _GREY, _CUSTOM, _D65, _P3, _DISPLAY_P3 = 0, 1, 2, 1, 11, 12
_WHITES = {_D65: (0.3127, 0.329), 10: (1 / 3, 1 / 3), 11: (0.314, 0.351)}
_GAMMAS = {8: 1.0, 17: 2.6}


@dataclass
class Header:
    width: int
    height: int
    orientation: int = 1
    animated: bool = False
    bits: int = 8
    floating: bool = False
    premultiplied: bool = False
    #: Whether it has a channel that is neither colour nor its one alpha. The colour is then not read.
    other_channels: bool = False
    #: None if it has a profile, or a colour space that PNG's chunks cannot state.
    colour: PngChunks | None = ()


class _Bits:
    def __init__(self, data: bytes) -> None:
        self._rest, self._left = int.from_bytes(data, "little"), 8 * len(data)

    def take(self, count: int = 1) -> int:
        value, self._rest, self._left = self._rest & ((1 << count) - 1), self._rest >> count, self._left - count
        if self._left < 0:
            raise damaged("the JPEG XL header is not complete")
        return value

    def choice(self, *ranges: tuple[int, int]) -> int:
        """Two bits choose one of four ranges, each a start and a number of bits."""
        start, count = ranges[self.take(2)]
        return start + self.take(count)

    def enum(self) -> int:
        return self.choice((0, 0), (1, 0), (2, 4), (18, 6))

    def size(self) -> tuple[int, int]:
        small = self.take()

        def side() -> int:
            return 8 * (1 + self.take(5)) if small else self.choice((1, 9), (1, 13), (1, 18), (1, 30))

        height = side()
        across, down = _RATIOS[ratio - 1] if (ratio := self.take(3)) else (side(), height)
        return height * across // down, height

    def skip_preview_size(self) -> None:
        ranges = ((16, 0), (32, 0), (1, 5), (33, 9)) if self.take() else ((1, 6), (65, 8), (321, 10), (1345, 12))
        self.choice(*ranges)
        if not self.take(3):
            self.choice(*ranges)

    def depth(self) -> tuple[int, bool]:
        if self.take():
            return (self.choice((32, 0), (16, 0), (24, 0), (1, 6)), self.take(4))[0], True
        return self.choice((8, 0), (10, 0), (12, 0), (1, 6)), False

    def chromaticities(self, points: int) -> list[float]:
        packed = [self.choice((0, 19), (1 << 19, 19), (1 << 20, 20), (1 << 21, 21)) for _ in range(2 * points)]
        return [((each >> 1) ^ -(each & 1)) / 1e6 for each in packed]


def _read_extra_channel(bits: _Bits, header: Header) -> None:
    if bits.take():
        return
    header.other_channels = bits.enum() != _ALPHA
    if not header.other_channels:
        bits.depth()
        bits.choice((0, 0), (3, 0), (4, 0), (1, 3))
        bits.take(8 * bits.choice((0, 0), (0, 4), (16, 5), (48, 10)))
        header.premultiplied = bool(bits.take())


def _colour(bits: _Bits) -> PngChunks | None:
    if bits.take():
        return ()
    has_profile, space = bits.take(), bits.enum()
    if has_profile or space > _GREY:
        return None
    white_point = bits.enum()
    white = bits.chromaticities(1) if white_point == _CUSTOM else _WHITES.get(white_point)
    code = SRGB_PRIMARIES if space == _GREY else bits.enum()
    primaries = bits.chromaticities(3) if code == _CUSTOM else PRIMARIES.get(code, ())[2:]
    gamma, transfer = (1e7 / max(bits.take(24), 1), 0) if bits.take() else (None, bits.enum())
    if white_point == _D65 and code != _CUSTOM and transfer:
        return colour_code_chunks(_DISPLAY_P3 if code == _P3 else code, transfer)
    gamma = gamma or _GAMMAS.get(transfer)
    if not (white and primaries and (gamma or transfer == SRGB_TRANSFER)):
        return None
    chunks = calibration_chunks([*white, *primaries], gamma)
    return chunks if b"cHRM" in dict(chunks) else None


def read_header(codestream: bytes) -> Header:
    bits = _Bits(codestream[2:4096])
    header = Header(*bits.size())
    if bits.take():
        return header
    if bits.take():
        header.orientation = 1 + bits.take(3)
        if bits.take():
            bits.size()
        if bits.take():
            bits.skip_preview_size()
        if bits.take():
            return Header(header.width, header.height, animated=True)
    header.bits, header.floating = bits.depth()
    bits.take()
    extra = bits.choice((0, 0), (1, 0), (2, 4), (1, 12))
    header.other_channels = extra > 1
    if extra == 1:
        _read_extra_channel(bits, header)
    if not header.other_channels:
        bits.take()
        header.colour = _colour(bits)
    return header
