"""Pictures to `.smoe` bytes, and back.

encode:  pixels -> planes -> a profile's search -> symbols -> tile streams -> container
decode:  container -> tile streams -> symbols -> blocks -> render -> post-filter -> colour -> pixels
"""

from ...base.errors import about
from ...base.limits import MAX_PIXELS
from ...formats.container import Container, Source, open_source, origin_chunks, read_start
from ...formats.fields import FieldReader
from ...formats.picture import Picture
from ...formats.picture_files import PictureSource, read_picture
from ..common import picture_chunks
from ..common.blas_threads import one_blas_thread
from ..common.chunks import SMOE_FRAME, SMOE_TILE
from ..common.rate_control import DEFAULT_EFFORT, Target, warn_if_over
from ..common.weights import CheckpointPath
from .bitstream.blocks import Blocks
from .bitstream.planes import Plane, read_frame
from .bitstream.reconstruction import reconstruct, scaled_alpha, scaled_shape
from .encoder.profiles import DEFAULT_QUALITY, CodedFrame, FrameFitter, Profile
from .encoder.sizing import fit_budget, scale_for
from .encoder.source import planes_of


def encode(
    source: PictureSource,
    *,
    quality: float | None = None,
    bpp: float | None = None,
    effort: int = DEFAULT_EFFORT,
    profile: str = "adaptive",
    strip: bool = False,
    checkpoint: CheckpointPath = None,
    device: str = "auto",
    max_pixels: int = MAX_PIXELS,
    origin: bytes = b"",
) -> bytes:
    """Code a `Picture`, an array of pixels, or a picture file's path or bytes.

    Give at most one of `quality` (0 to 100) and `bpp` (a ceiling on the whole file). `strip` leaves out EXIF,
    XMP and text. `origin` is stored as it is; batches know their own outputs by it.
    """
    target, picture = Target(quality, bpp, effort=effort), read_picture(source, max_pixels)
    chosen = Profile.load(profile, effort, checkpoint, device, picture.width * picture.height)
    return encode_picture(picture.stripped() if strip else picture, chosen, target, origin)


@one_blas_thread()
def encode_picture(picture: Picture, profile: Profile, target: Target, origin: bytes = b"") -> bytes:
    fitter, header = FrameFitter(profile, planes_of(picture.pixels)), picture_chunks.picture_header("smoe", picture)
    side = picture_chunks.side_chunks(picture) + origin_chunks(origin)

    def file(coded: CodedFrame) -> bytes:
        return Container(header, side + coded.chunks).to_bytes()

    if target.bpp is None:
        return file(fitter.fit(DEFAULT_QUALITY if target.quality is None else target.quality))
    budget = target.budget(picture.width * picture.height)
    scale = scale_for(picture.pixels, profile, budget - len(Container(header, side).to_bytes()))
    data = file(fit_budget(fitter, lambda coded: len(file(coded)), budget, scale))
    warn_if_over(len(data), budget)
    return data


def _read_still(source: Source, max_pixels: int) -> Container:
    with open_source(source) as stream:
        reader = FieldReader(stream)
        container = read_start(reader, "smoe", max_pixels)
        picture_chunks.check_still(container)
        reader.finish()
    container.check_understood(SMOE_FRAME + SMOE_TILE + picture_chunks.KINDS)
    picture_chunks.sample_type(container.header)
    return container


def _read_planes(container: Container) -> list[Plane]:
    header = container.header
    return read_frame(container, [(header.height, header.width)] * header.channels)


@one_blas_thread()
def decode(source: Source, *, scale: float = 1.0, max_pixels: int = MAX_PIXELS) -> Picture:
    """Decode a `.smoe` file's path or bytes. `scale` samples the model at that many times the picture's size."""
    with about(source):
        container = _read_still(source, max_pixels)
        header, kind = container.header, picture_chunks.sample_type(container.header)
        shape = scaled_shape((header.height, header.width), scale, max_pixels)
        alpha, metadata = picture_chunks.read_side(container)
        pixels = reconstruct(_read_planes(container), shape, kind)
        return Picture(pixels, scaled_alpha(alpha, shape), metadata)


def parameters(source: Source, *, max_pixels: int = MAX_PIXELS) -> list[Blocks]:
    """The model in a `.smoe` file, as arrays: of grey, or of Y, Cb and Cr."""
    with about(source):
        return [plane.joined() for plane in _read_planes(_read_still(source, max_pixels))]
