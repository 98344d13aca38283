"""Writing a lossy pack of version 1: a sidecar, and the JPEG that is its guide."""

import dataclasses
from dataclasses import dataclass

from ....base.errors import TriptychError
from ....formats.checkpoint import HASH_BYTES
from ....formats.container import PACK, VERSION, Chunk, Container, Header, read_container
from ....formats.picture import Metadata, Picture
from ....formats.pictures import jpeg
from ....formats.raws.image import RawImage
from ....formats.raws.preview import thumbnail
from ....formats.raws.reading import read_source_raw
from ....formats.tiff import Tag
from ...common.rate_control import Target
from ...common.weights import CheckpointPath
from ...rawmeta.api import encode
from ...rawmeta.bitstream.guide import Guide, read_guide
from ..bitstream.v1_container import NON_SENSOR, SIDECAR, Pack, preview_chunk
from .compress_lzma import compress_runs
from .previews import find_previews, try_read_guide

#: The guide may take this share of the pack. A larger one saves less than it costs.
_GUIDE_SHARE = 0.1
#: A pack has about `_USUAL_BPP` bits a sample from `_USUAL_QUALITY` up, and half as many for each such step below it.
_USUAL_BPP = 2.0
_USUAL_QUALITY = 75.0
_QUALITY_STEP_PER_HALVING = 8.0
#: A rendered guide starts at an eighth of the sensor's longer side, within these bounds.
_RENDERED_REDUCTION = 8
_MIN_RENDERED_SIDE = 64
_MAX_RENDERED_SIDE = 1024
_RENDERED_QUALITY = 80
#: The most that the length of the sidecar's chunk adds to the pack.
_LENGTH_BYTES = 5
#: The sidecar's target where the rest of the pack has used up the whole budget.
_MIN_BPP = 1e-6
#: How the sidecar's list of what was left out names the raw's previews.
_PREVIEWS_LEFT_OUT = "the camera's own preview"


@dataclass(frozen=True)
class _LossyGuide:
    """The JPEG that a lossy pack's sidecar is predicted from."""

    guide: Guide
    #: Whether it is the camera's separate JPEG, which the pack holds anyway.
    is_separate_jpeg: bool
    #: What the pack lacks of the raw because of this choice, in words for the user.
    left_out: tuple[str, ...]


def _guide_budget(sample_count: int, target: Target) -> float:
    """Return the bytes that the guide may take in a lossy pack of `sample_count` samples that aims at `target`."""
    quality = _USUAL_QUALITY if target.quality is None else target.quality
    halvings = max(_USUAL_QUALITY - quality, 0) / _QUALITY_STEP_PER_HALVING
    expected_bpp = target.bpp or _USUAL_BPP / 2**halvings
    return _GUIDE_SHARE * expected_bpp * sample_count / 8


def _render_guide(raw: RawImage, budget: float) -> bytes:
    """Render a small JPEG of `raw`, halving its side until it has at most `budget` bytes or is as small as allowed."""
    side = min(max(max(raw.samples.shape) // _RENDERED_REDUCTION, _MIN_RENDERED_SIDE), _MAX_RENDERED_SIDE)
    metadata = Metadata(raw.tags.integer(Tag.ORIENTATION, 1))
    while True:
        data = jpeg.write(Picture(thumbnail(raw, side), metadata=metadata), _RENDERED_QUALITY, "4:2:0")
        if len(data) <= budget or side < 2 * _MIN_RENDERED_SIDE:
            return data
        side //= 2


def _choose_lossy_guide(
    file: bytes, raw: RawImage, separate_jpeg: bytes, budget: float, max_pixels: int
) -> _LossyGuide:
    """Choose the guide for a lossy pack of the camera's `file`, whose decoded image is `raw`.

    It is the `separate_jpeg` if there is a usable one; or else the file's largest preview, if that has at most `budget`
    bytes; or else a rendered JPEG. One of more than `max_pixels` pixels is not usable.
    """
    previews = find_previews(file)
    left_out = (_PREVIEWS_LEFT_OUT,) if previews else ()
    guide = try_read_guide(separate_jpeg, max_pixels)
    if guide:
        return _LossyGuide(guide, is_separate_jpeg=True, left_out=left_out)
    if previews and len(previews[0].data) <= budget:
        guide = try_read_guide(previews[0].data, max_pixels)
        if guide:
            return _LossyGuide(guide, is_separate_jpeg=False, left_out=())
    return _LossyGuide(read_guide(_render_guide(raw, budget), max_pixels), is_separate_jpeg=False, left_out=left_out)


def _sidecar_target(target: Target, raw: RawImage, other_chunks: list[Chunk], has_separate_jpeg: bool) -> Target:
    """Return the sidecar's target, given the `target` for the whole lossy pack of `raw`.

    A size target loses what the header and the pack's `other_chunks` take. If nothing is left and the pack
    `has_separate_jpeg`, raise `TriptychError`.
    """
    if target.bpp is None:
        return target
    sample_count = raw.samples.size
    height, width = raw.samples.shape[:2]
    placeholder = Chunk(SIDECAR, bytes(HASH_BYTES + _LENGTH_BYTES))
    used_bytes = len(Container(Header(PACK, width, height, 1, 1), [*other_chunks, placeholder]).to_bytes())
    spare_bytes = target.budget(sample_count) - used_bytes
    if has_separate_jpeg and spare_bytes <= 0:
        cause = f"its JPEG alone takes {8 * used_bytes / sample_count:.3g} bpp"
        raise TriptychError(cause, "allow more, or pack without it")
    return dataclasses.replace(target, bpp=max(8 * spare_bytes / sample_count, _MIN_BPP))


def _check_pack(packed: bytes, sidecar: bytes, guide: Guide, max_pixels: int) -> None:
    """Raise `TriptychError` unless the new lossy pack `packed` gives back its `sidecar`, `guide` and any separate JPEG.

    It is opened with the limit `max_pixels`. No sample is decoded: `encode` has done that with this sidecar and guide.
    """
    opened = Pack.read(packed, max_pixels)
    opened.stored_jpeg()
    if opened.sidecar != sidecar or opened.preview != guide.data:
        raise TriptychError("the new pack does not unpack as it should", "keep the raw, and report this")


def pack_lossy(
    file: bytes,
    separate_jpeg: bytes,
    first_chunks: list[Chunk],
    target: Target,
    checkpoint: CheckpointPath,
    device: str,
    max_pixels: int,
) -> bytes:
    """Return a lossy pack of the camera's `file` and of its `separate_jpeg`, which is empty if there is none.

    `first_chunks` identify those files. A size in `target` is for the whole pack, JPEGs included. `checkpoint`,
    `device` and `max_pixels` are as for `encode`.
    """
    original = read_source_raw(file, max_pixels)
    raw = original.raw
    chosen = _choose_lossy_guide(file, raw, separate_jpeg, _guide_budget(raw.samples.size, target), max_pixels)
    guide = chosen.guide
    jpegs = separate_jpeg if chosen.is_separate_jpeg else guide.data + separate_jpeg
    chunks = [*first_chunks, Chunk(NON_SENSOR, compress_runs(jpegs)), preview_chunk(0, len(guide.data))]

    target = _sidecar_target(target, raw, chunks, bool(separate_jpeg))
    original = dataclasses.replace(original, raw=dataclasses.replace(raw, left_out=(*raw.left_out, *chosen.left_out)))
    sidecar = encode(
        original, guide, **dataclasses.asdict(target), checkpoint=checkpoint, device=device, max_pixels=max_pixels
    )
    header = dataclasses.replace(read_container(sidecar, "rawmeta", max_pixels).header, codec=PACK, version=VERSION)
    packed = Container(header, [*chunks, Chunk(SIDECAR, sidecar)]).to_bytes()
    _check_pack(packed, sidecar, guide, max_pixels)
    return packed
