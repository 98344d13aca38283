"""A picture in memory: its pixels as stored, and what says how to show them."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..base.errors import TriptychError
from .exif import colour_only

#: Chunks of a PNG file, each as (name, payload).
PngChunks = tuple[tuple[bytes, bytes], ...]
COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI")
TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt", b"tIME", b"pHYs")
#: The payload of a `pHYs` chunk for 72 pixels an inch, which writers state when they know no resolution.
_SCREEN_RESOLUTION = 2 * (2835).to_bytes(4) + b"\1"
#: `psnr` converts about this many samples to floats at a time.
_PSNR_STRIP_SAMPLES = 1 << 20


@dataclass(frozen=True)
class Metadata:
    """Everything that a picture's file holds beside its pixels, in one form for all formats."""

    #: As in EXIF: 1 is upright. Pixels are never turned, and `exif` never says otherwise.
    orientation: int = 1
    icc: bytes = b""
    #: PNG's gamma and colour chunks, as (name, payload). Other formats' colour codes are held as `cICP`.
    colour_chunks: PngChunks = ()
    #: A TIFF structure, without JPEG's `Exif` prefix.
    exif: bytes = b""
    xmp: bytes = b""
    #: PNG's text, time and pixel-size chunks. Other formats' resolution, comments and IPTC are held as these.
    text_chunks: PngChunks = ()

    @property
    def size(self) -> int:
        """The number of bytes in the profile, EXIF, XMP and chunks together."""
        chunks = sum(len(payload) for _, payload in self.colour_chunks + self.text_chunks)
        return len(self.icc) + len(self.exif) + len(self.xmp) + chunks

    def stripped(self) -> "Metadata":
        """Return only the metadata that affects display or print: orientation, colour space and resolution."""
        exif = b"" if self.icc else colour_only(self.exif, self.orientation)
        resolution = tuple(
            (name, payload) for name, payload in self.text_chunks if name == b"pHYs" and payload != _SCREEN_RESOLUTION
        )
        return Metadata(self.orientation, self.icc, self.colour_chunks, exif, text_chunks=resolution)


@dataclass(frozen=True)
class Picture:
    """A grey or RGB picture of 8 or 16 bits, with its alpha plane and its metadata."""

    #: `uint8` or `uint16`; (height, width) for grey, or (height, width, 3) for RGB.
    pixels: np.ndarray
    #: (height, width), of the same type, not premultiplied. None if the picture is opaque.
    alpha: np.ndarray | None = None
    metadata: Metadata = dataclasses.field(default_factory=Metadata)

    def __post_init__(self) -> None:
        pixels = self.pixels
        alpha = self.alpha
        if pixels.dtype not in (np.uint8, np.uint16):
            raise TriptychError(f"the pixels are {pixels.dtype}", "convert them to uint8 or uint16")
        if pixels.ndim < 2 or pixels.shape[2:] not in ((), (3,)) or not pixels.size:
            raise TriptychError(f"the pixels have shape {pixels.shape}", "pass (height, width) or (height, width, 3)")
        if alpha is not None and (alpha.shape, alpha.dtype) != (pixels.shape[:2], pixels.dtype):
            raise TriptychError("the alpha plane does not match the pixels", "give both one size and type")

    @classmethod
    def of(cls, array: np.ndarray, metadata: Metadata | None = None) -> "Picture":
        """Make a picture from an array of grey, grey and alpha, RGB or RGBA, with the channels last.

        An alpha channel that is opaque everywhere is dropped.
        """
        alpha = None
        array = np.asarray(array)
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
        if array.ndim == 3 and array.shape[2] in (2, 4):
            array, alpha = array[..., :-1], array[..., -1]
            if alpha.dtype.kind == "u" and (alpha == np.iinfo(alpha.dtype).max).all():
                alpha = None
        if array.ndim == 3 and array.shape[2] == 1:
            array = array[..., 0]
        return cls(array, alpha, metadata or Metadata())

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.interleaved(), dtype, copy=copy)

    @property
    def height(self) -> int:
        return self.pixels.shape[0]

    @property
    def width(self) -> int:
        return self.pixels.shape[1]

    @property
    def channels(self) -> int:
        """The number of colour channels, 1 or 3. Alpha does not count."""
        return 1 if self.pixels.ndim == 2 else 3

    @property
    def bits(self) -> int:
        """Bits per sample, 8 or 16."""
        return 8 * self.pixels.itemsize

    @property
    def peak(self) -> int:
        """The highest value that a sample can have."""
        return (1 << self.bits) - 1

    def interleaved(self) -> np.ndarray:
        """Return the pixels as one contiguous array, with alpha, if there is any, as the last channel."""
        return np.ascontiguousarray(self.pixels if self.alpha is None else np.dstack([self.pixels, self.alpha]))

    def stripped(self) -> "Picture":
        """Return the picture with only the metadata that affects display or print."""
        return dataclasses.replace(self, metadata=self.metadata.stripped())

    def rgb8(self) -> np.ndarray:
        """Return the pixels as `uint8` RGB (height, width, 3), without alpha."""
        pixels = to_8_bits(self.pixels)
        return pixels if self.channels == 3 else pixels[..., None].repeat(3, 2)

    def psnr(self, pixels: np.ndarray) -> float:
        """Return the PSNR in dB, over all colour channels, of `pixels` against this picture's own."""
        return psnr(self.pixels, pixels, self.peak)


def psnr(original: np.ndarray, other: np.ndarray, peak: float) -> float:
    """Return the PSNR in dB between two arrays whose samples can reach `peak`. It is infinite if they are equal."""
    strips = -(-original.size // _PSNR_STRIP_SAMPLES)
    pairs = zip(np.array_split(original, strips), np.array_split(other, strips), strict=True)
    error = sum(float(np.square(first.astype(np.float64) - second).sum()) for first, second in pairs)
    return float(10 * np.log10(peak**2 * original.size / error)) if error else float("inf")


def to_8_bits(samples: np.ndarray) -> np.ndarray:
    """Round `uint16` samples to the range of `uint8`. Samples that are `uint8` already are returned as they are."""
    return samples if samples.dtype == np.uint8 else ((samples.astype(np.uint32) + 128) // 257).astype(np.uint8)


def to_full_range(samples: np.ndarray, peak: int) -> np.ndarray:
    """Rescale samples that run from 0 to `peak` to the whole range of `uint8`, or of `uint16` if they need it."""
    dtype = np.uint8 if peak < 256 else np.uint16
    full = int(np.iinfo(dtype).max)
    if peak == full:
        return samples.astype(dtype, copy=False)
    return ((np.arange(peak + 1) * full + peak // 2) // peak).astype(dtype).take(samples.astype(dtype), mode="clip")
