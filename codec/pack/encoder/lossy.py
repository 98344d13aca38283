"""A lossy pack: a sidecar, and the JPEG that is its guide."""

import dataclasses

from ....base.errors import TriptychError
from ....formats.checkpoint import HASH_BYTES
from ....formats.container import PACK, VERSION, Chunk, Container, Header, read_container
from ....formats.picture import Metadata, Picture
from ....formats.pictures import jpeg
from ....formats.raws.image import RawImage
from ....formats.raws.preview import thumbnail
from ....formats.raws.reading import read_original
from ....formats.tiff import Tag
from ...common.rate_control import Target
from ...common.weights import CheckpointPath
from ...rawmeta.api import encode
from ...rawmeta.bitstream.guide import Guide, read_guide
from ..bitstream.contents import KEPT, SIDECAR, Pack
from .compress_lzma import squeeze
from .previews import Preview, previews_in

#: A larger guide saves less than it costs, so it may take only this share of the pack.
_GUIDE_SHARE = 0.1
#: A pack has about this many bits a sample from this quality up, and half as many with each of these steps less.
_USUAL_BPP, _USUAL_QUALITY, _HALVING = 2.0, 75.0, 8.0
#: A guide that is made has an eighth of the sensor's side, within these bounds, and is halved until it is affordable.
_REDUCTION, _MIN_SIDE, _MAX_SIDE, _JPEG_QUALITY = 8, 64, 1024, 80
#: What the sidecar's own length adds to the pack, at most.
_LENGTH_BYTES = 5
_LEAST_BPP = 1e-6
_NO_PREVIEWS = "the camera's own preview"


def _allowance(samples: int, target: Target) -> float:
    """The bytes that the guide may have."""
    below = max(_USUAL_QUALITY - (_USUAL_QUALITY if target.quality is None else target.quality), 0)
    return _GUIDE_SHARE * (target.bpp or _USUAL_BPP / 2 ** (below / _HALVING)) * samples / 8


def _rendered(raw: RawImage, allowance: float) -> bytes:
    side = min(max(max(raw.samples.shape) // _REDUCTION, _MIN_SIDE), _MAX_SIDE)
    metadata = Metadata(raw.tags.integer(Tag.ORIENTATION, 1))
    while True:
        data = jpeg.write(Picture(thumbnail(raw, side), metadata=metadata), _JPEG_QUALITY, "4:2:0")
        if len(data) <= allowance or side < 2 * _MIN_SIDE:
            return data
        side //= 2


def _choose_guide(
    data: bytes, raw: RawImage, beside: bytes, allowance: float, max_pixels: int
) -> tuple[bytes, Guide, tuple[str, ...]]:
    """The bytes to keep before the separate JPEG, the guide, and what is left out."""
    previews = previews_in(data)
    lost = (_NO_PREVIEWS,) if previews else ()
    if beside and (guide := Preview(0, beside).guide(max_pixels)):
        return b"", guide, lost
    if previews and len(previews[0].data) <= allowance and (guide := previews[0].guide(max_pixels)):
        return guide.data, guide, ()
    guide = read_guide(_rendered(raw, allowance), max_pixels)
    return guide.data, guide, lost


def lossy_pack(
    data: bytes,
    beside: bytes,
    named: list[Chunk],
    target: Target,
    checkpoint: CheckpointPath,
    device: str,
    max_pixels: int,
) -> bytes:
    """`beside` is the separate JPEG, or empty, and `named` the chunks that name the files. A ceiling counts all."""
    original = read_original(data, max_pixels)
    raw, count = original.raw, original.raw.samples.size
    own, guide, lost = _choose_guide(data, raw, beside, _allowance(count, target), max_pixels)
    chunks = [*named, Chunk(KEPT, squeeze(own + beside)), Preview(0, guide.data).chunk()]

    if target.bpp is not None:
        header = Header(PACK, raw.samples.shape[1], len(raw.samples), 1, 1)
        taken = len(Container(header, [*chunks, Chunk(SIDECAR, bytes(HASH_BYTES + _LENGTH_BYTES))]).to_bytes())
        if beside and taken >= target.budget(count):
            raise TriptychError(f"its JPEG alone takes {8 * taken / count:.3g} bpp", "allow more, or pack without it")
        target = dataclasses.replace(target, bpp=max(8 * (target.budget(count) - taken) / count, _LEAST_BPP))
    original = dataclasses.replace(original, raw=dataclasses.replace(raw, left_out=(*raw.left_out, *lost)))
    sidecar = encode(
        original, guide, **dataclasses.asdict(target), checkpoint=checkpoint, device=device, max_pixels=max_pixels
    )
    header = dataclasses.replace(read_container(sidecar, "rawmeta", max_pixels).header, codec=PACK, version=VERSION)
    packed = Container(header, [*chunks, Chunk(SIDECAR, sidecar)]).to_bytes()

    # `encode` has decoded that sidecar with that guide, so the two need only come back.
    opened = Pack.read(packed, max_pixels)
    opened.stored_jpeg()
    if (opened.sidecar, opened.preview) != (sidecar, guide.data):
        raise TriptychError("the new pack does not unpack as it should", "keep the raw, and report this")
    return packed
