"""Pictures to `.smoe` bytes, and back.

encode:  pixels -> planes -> a profile's search -> symbols -> tile streams -> container
decode:  container -> tile streams -> symbols -> blocks -> render -> post-filter -> colour -> pixels
"""

from ...base.errors import damaged, errors_naming
from ...base.limits import MAX_PIXELS
from ...formats.container import Container, Source, open_source, origin_chunks, read_start
from ...formats.fields import FieldReader
from ...formats.picture import Picture
from ...formats.picture_files import AnyPictureSource, read_picture
from ..common import picture_chunks
from ..common.blas_threads import one_blas_thread
from ..common.chunks import SMOE_FRAME, SMOE_TILE
from ..common.rate_control import DEFAULT_EFFORT, Target, warn_if_over
from ..common.sample_range import SAMPLE_RANGE, SampleRange, read_sample_range, sample_range_chunks, shrink, stretch
from ..common.weights import CheckpointPath
from .bitstream.blocks import Blocks
from .bitstream.planes import Plane, read_frame
from .bitstream.reconstruction import reconstruct, resize_alpha, scaled_shape
from .encoder.profiles import DEFAULT_QUALITY, CodedFrame, FrameEncoder, Profile
from .encoder.sizing import encode_within_budget, initial_search_scale
from .encoder.source import picture_planes

#: Only streams have a later version.
_STILL_VERSION = 1


def encode(
    source: AnyPictureSource,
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
    """Encode a `Picture`, an array of pixels, or a picture file's path or bytes, and return the `.smoe` file's bytes.

    Give at most one of `quality` (0 to 100) and `bpp` (a ceiling on the whole file). `profile` names the encoder:
    "adaptive", "paper" or "realtime". `strip` leaves out EXIF, XMP and text. `checkpoint` replaces the shipped network,
    which runs on `device`. A picture of more than `max_pixels` is refused. `origin` is stored as it is: it is the hash
    by which a batch recognises its outputs.
    """
    target = Target(quality, bpp, effort=effort)
    picture = read_picture(source, max_pixels)
    loaded_profile = Profile.load(profile, effort, checkpoint, device, picture.width * picture.height)
    return encode_picture(picture.stripped() if strip else picture, loaded_profile, target, origin)


@one_blas_thread()
def encode_picture(picture: Picture, profile: Profile, target: Target, origin: bytes = b"") -> bytes:
    """Encode `picture` with a loaded `profile`, at the quality or within the bpp of `target`, to a file's bytes.

    `origin` is stored as it is: it is the hash by which a batch recognises its outputs.
    """
    sample_range = SampleRange.of(picture.pixels)
    pixels = stretch(picture.pixels, sample_range)
    encoder = FrameEncoder(profile, picture_planes(pixels))
    header = picture_chunks.picture_header("smoe", picture)
    side_chunks = picture_chunks.alpha_and_metadata_chunks(picture)
    side_chunks += sample_range_chunks(sample_range) + origin_chunks(origin)

    def file_bytes(frame: CodedFrame) -> bytes:
        """Return the whole file: the header, the picture's alpha and metadata, and the chunks of `frame`."""
        return Container(header, side_chunks + frame.chunks).to_bytes()

    if target.bpp is None:
        return file_bytes(encoder.encode(DEFAULT_QUALITY if target.quality is None else target.quality))
    budget = target.budget(picture.width * picture.height)
    overhead = len(Container(header, side_chunks).to_bytes())
    scale = initial_search_scale(pixels, profile, budget - overhead)
    data = file_bytes(encode_within_budget(encoder, lambda frame: len(file_bytes(frame)), budget, scale))
    warn_if_over(len(data), budget)
    return data


def _read_still(source: Source, max_pixels: int) -> Container:
    """Read the container of a still picture from a path or bytes. Refuses a video, and more than `max_pixels`."""
    with open_source(source) as stream:
        reader = FieldReader(stream)
        container = read_start(reader, "smoe", max_pixels)
        picture_chunks.check_still(container)
        if container.header.version != _STILL_VERSION:
            raise damaged(f"a still picture has no version {container.header.version}")
        reader.finish()
    container.check_understood(SMOE_FRAME + SMOE_TILE + SAMPLE_RANGE + picture_chunks.REQUIRED_KINDS)
    picture_chunks.sample_type(container.header)  # This refuses channels and depths that no picture has.
    return container


def _read_planes(container: Container) -> list[Plane]:
    """Decode the chunks of a still picture to the model of each plane. All planes have the picture's full size."""
    header = container.header
    return read_frame(container, [(header.height, header.width)] * header.channels)


@one_blas_thread()
def decode(source: Source, *, scale: float = 1.0, max_pixels: int = MAX_PIXELS) -> Picture:
    """Decode a `.smoe` file's path or bytes to a picture.

    `scale` samples the model at that many times the picture's size. More than `max_pixels` are refused.
    """
    with errors_naming(source):
        container = _read_still(source, max_pixels)
        header = container.header
        dtype = picture_chunks.sample_type(header)
        shape = scaled_shape((header.height, header.width), scale, max_pixels)
        alpha, metadata = picture_chunks.read_alpha_and_metadata(container)
        pixels = shrink(reconstruct(_read_planes(container), shape, dtype), read_sample_range(container))
        return Picture(pixels, resize_alpha(alpha, shape), metadata)


def parameters(source: Source, *, max_pixels: int = MAX_PIXELS) -> list[Blocks]:
    """Return the kernels and experts in a `.smoe` file's path or bytes: one `Blocks` for grey, or three for YCbCr."""
    with errors_naming(source):
        return [plane.all_blocks() for plane in _read_planes(_read_still(source, max_pixels))]
