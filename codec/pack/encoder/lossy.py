"""Writing a lossy pack: a sidecar, and the JPEG that is its guide."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ....base.errors import TriptychError, damaged, warn
from ....formats.container import PACK, read_container
from ....formats.picture import Metadata, Picture
from ....formats.pictures import jpeg
from ....formats.raws.image import RawImage
from ....formats.raws.preview import thumbnail
from ....formats.raws.reading import read_source_raw
from ....formats.tiff import Tag
from ...common.chunks import RAW_LATENT_TILE, RAW_RESIDUAL_TILE
from ...common.rate_control import Target
from ...common.weights import CheckpointPath
from ...rawmeta.api import encode
from ...rawmeta.bitstream.guide import Guide, read_guide
from ...rawmeta.bitstream.sidecar import reported_psnr
from ..bitstream.files import GUIDE, JPEG, RAW
from ..bitstream.opened import Pack
from ..bitstream.opening import open_pack
from ..bitstream.parity import Geometry
from ..bitstream.parts import SIDECAR
from ..bitstream.table import VERSION, MemberRange
from ..bitstream.v2_pack import V2Pack
from .assemble import STORED_HEADER, CodedPart, Description, Draft, stored_percent
from .compress_lzma import may_compress_to
from .general import code_file, compress_spans
from .plan_parity import DEFAULT_PARITY_PERCENT, plan_parity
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
#: The most that the sidecar's length and the picture's size add to the table.
_LENGTH_BYTES = 12
#: Within a size target, the default parity is left out if it would take more than this share.
_MAX_PARITY_SHARE = 0.1
#: The exact pack is tried as well if the lossy one has more bits a sample than this, if its samples are a smaller
#: share of it than this, or if LZMA alone brings the file within this many times its size.
_FINE_BPP = 3.0
_MIN_TILE_SHARE = 0.6
_LZMA_MARGIN = 2
#: The sidecar's target where the rest of the pack has used up the whole budget.
_MIN_BPP = 1e-6
#: How the sidecar's list of what was left out names the raw's previews.
_PREVIEWS_LEFT_OUT = "the camera's own preview"


@dataclass(frozen=True)
class _LossyGuide:
    """The JPEG that a lossy pack's sidecar is predicted from."""

    guide: Guide
    #: What the pack lacks of the raw because of this choice, in words for the user.
    left_out: tuple[str, ...]


def _guide_budget(sample_count: int, target: Target) -> float:
    """Return the bytes that the guide may take in a lossy pack of `sample_count` samples that aims at `target`.

    `target` gives the quality, bits per sample or PSNR that was asked for.
    """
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
    previews = find_previews(file, [(0, len(file))])
    left_out = (_PREVIEWS_LEFT_OUT,) if previews else ()
    guide = try_read_guide(separate_jpeg, max_pixels)
    if guide:
        return _LossyGuide(guide, left_out=left_out)
    if previews and len(previews[0].data) <= budget:
        guide = try_read_guide(previews[0].data, max_pixels)
        if guide:
            return _LossyGuide(guide, left_out=())
    return _LossyGuide(read_guide(_render_guide(raw, budget), max_pixels), left_out=left_out)


@dataclass(frozen=True)
class _LossyContent:
    """All of a lossy pack but its sidecar."""

    description: Description
    #: Those of the separate JPEG and the guide.
    parts: list[CodedPart]
    preview: MemberRange

    @classmethod
    def of(
        cls, description: Description, guide: bytes, jpeg: bytes, code: Callable[[int, bytes], list[CodedPart]]
    ) -> "_LossyContent":
        """Make parts of the separate `jpeg`, and of the `guide` if that is another, by `code(member, data)`.

        `code` returns the parts for a member's bytes. `jpeg` is empty if there is none. `description` is what the table
        says of the files, such as their sizes, hashes and camera. The result is all of a lossy pack but its sidecar.
        """
        if guide == jpeg:
            return cls(description, code(JPEG, jpeg), MemberRange(JPEG, 0, len(jpeg)))
        return cls(description, code(GUIDE, guide) + code(JPEG, jpeg), MemberRange(GUIDE, 0, len(guide)))

    def draft(self, sidecar: bytes, max_pixels: int) -> Draft:
        """Return the pack with this `sidecar`, which has at most `max_pixels` pixels. An empty one is a stand-in.

        The stand-in serves to measure how large the rest of a lossy pack is before its sidecar is coded.
        """
        header = read_container(sidecar, "rawmeta", max_pixels).header if sidecar else STORED_HEADER
        parts = [*self.parts, CodedPart.of(SIDECAR, RAW, b"", [], sidecar)]
        return self.description.draft(dataclasses.replace(header, codec=PACK, version=VERSION), parts, self.preview)


def _parity_within(budget: int, percent: float) -> Geometry | None:
    """Return about the largest geometry with parity of `percent` whose whole pack fits in `budget` bytes, or None."""
    size = int(budget / (1 + percent / 100))
    while size > 0:
        geometry = plan_parity(size, percent)
        if geometry.pack_bytes <= budget:
            return geometry
        size -= geometry.pack_bytes - budget
    return None


@dataclass(frozen=True)
class _SizePlan:
    """How a size target is shared between a lossy pack's sidecar, its parity and the rest."""

    sidecar_bpp: float
    #: The parity's geometry if the sidecar uses all its share, or None if the pack is to have none.
    geometry: Geometry | None

    @classmethod
    def of(cls, budget: int, sample_count: int, empty: Draft, parity: float | None) -> "_SizePlan":
        """Share `budget` bytes for `sample_count` samples, given `parity` and the pack `empty` of its sidecar.

        Raise `TriptychError` if a separate JPEG, or parity that was asked for, leaves nothing. The shares go to a lossy
        pack's sidecar and its parity. `parity` is the percentage of the pack that serves to repair damage, or None for
        the default.
        """
        used_bytes = empty.size + _LENGTH_BYTES
        spare_bytes = budget - used_bytes
        if empty.table.jpeg and spare_bytes <= 0:
            cause = f"its JPEG alone takes {8 * used_bytes / sample_count:.3g} bpp"
            raise TriptychError(cause, "allow more, or pack without it")
        geometry = None if parity == 0 else _parity_within(budget, stored_percent(parity or DEFAULT_PARITY_PERCENT))
        second_table_bytes = len(empty.table_bytes()) + _LENGTH_BYTES
        protected_spare_bytes = geometry.protected_bytes - used_bytes - second_table_bytes if geometry else 0
        if parity and protected_spare_bytes <= 0:
            raise TriptychError("its parity leaves no room for the picture", "allow more, or ask for less parity")
        if parity or protected_spare_bytes > (1 - _MAX_PARITY_SHARE) * max(spare_bytes, 0):
            return cls(8 * protected_spare_bytes / sample_count, geometry)
        return cls(max(8 * spare_bytes / sample_count, _MIN_BPP), None)

    def finish(self, draft: Draft, parity: float | None) -> bytes:
        """Return the bytes of `draft` with the `parity` that was planned for, in percent or None for the default.

        The plan is how a lossy pack's size target was shared between its sidecar and its parity.
        """
        if self.geometry is None:
            return draft.without_parity(had_no_room=parity is None)
        percent = stored_percent(parity or DEFAULT_PARITY_PERCENT)
        geometry = draft.geometry(percent)
        fits_the_plan = draft.size + len(draft.table_bytes(percent)) + 1 <= self.geometry.protected_bytes
        if fits_the_plan and self.geometry.pack_bytes < geometry.pack_bytes:
            geometry = self.geometry
        if parity is None and geometry.pack_bytes > draft.table.source_bytes:
            return draft.without_parity(had_no_room=True)
        return draft.with_parity(percent, geometry)


def _check_pack(packed: bytes, sidecar: bytes, guide: bytes, max_pixels: int) -> None:
    """Raise `TriptychError` unless the new lossy pack `packed` gives back its `sidecar`, `guide` and any separate JPEG.

    It is opened with the limit `max_pixels`. No sample is decoded: `encode` has done that with this sidecar and guide.
    """
    opened = open_pack(packed, max_pixels=max_pixels)
    opened.stored_jpeg()
    if opened.sidecar != sidecar or opened.preview != guide:
        raise TriptychError("the new pack does not unpack as it should", "keep the raw, and report this")


def pack_lossy(
    description: Description,
    file: bytes,
    separate_jpeg: bytes,
    target: Target,
    parity: float | None,
    checkpoint: CheckpointPath,
    device: str,
    max_pixels: int,
) -> bytes:
    """Return a lossy pack of the camera's `file` and of its `separate_jpeg`, which is empty if there is none.

    `description` identifies those files. A size in `target` is for the whole pack, JPEGs and parity included. `target`
    gives the effort, and the quality, bits per sample or PSNR to aim at. `parity` is the percentage of the pack that
    serves to repair damage, or None for the default. `checkpoint` is the path of other weights than the shipped ones,
    or None. `device` is where a lossy pack's networks run, such as `auto` or `cpu`. A picture of more than `max_pixels`
    pixels is refused.
    """
    original = read_source_raw(file, max_pixels)
    raw = original.raw
    sample_count = raw.samples.size
    chosen = _choose_lossy_guide(file, raw, separate_jpeg, _guide_budget(sample_count, target), max_pixels)
    guide = chosen.guide
    content = _LossyContent.of(description, guide.data, separate_jpeg, partial(code_file, max_pixels=max_pixels))
    plan = None
    if target.bpp is not None:
        plan = _SizePlan.of(target.budget(sample_count), sample_count, content.draft(b"", max_pixels), parity)
        target = dataclasses.replace(target, bpp=plan.sidecar_bpp)

    original = dataclasses.replace(original, raw=dataclasses.replace(raw, left_out=(*raw.left_out, *chosen.left_out)))
    sidecar = encode(
        original, guide, **dataclasses.asdict(target), checkpoint=checkpoint, device=device, max_pixels=max_pixels
    )
    draft = content.draft(sidecar, max_pixels)
    packed = plan.finish(draft, parity) if plan else draft.finish(parity)
    _check_pack(packed, sidecar, guide.data, max_pixels)
    return packed


def may_be_beaten_by_exact(lossy: Pack, file: bytes, max_pixels: int) -> bool:
    """Return whether the exact pack of the camera's `file` might be as small as its `lossy` pack, and is worth making.

    That happens if the lossy pack is nearly lossless, if much of it is no samples, or if the file is small already.
    """
    sidecar = read_container(lossy.sidecar or b"", "rawmeta", max_pixels)
    header = sidecar.header
    tile_bytes = sum(map(len, sidecar.all(RAW_RESIDUAL_TILE) + sidecar.all(RAW_LATENT_TILE)))
    jpeg_bytes = sum(part.payload_bytes for part in lossy.parts_for(JPEG, 0, lossy.size)) if lossy.jpeg else 0
    size = lossy.packed_bytes - lossy.parity.size - jpeg_bytes
    is_fine = 8 * size > _FINE_BPP * header.width * header.height * header.channels or math.isinf(
        reported_psnr(sidecar)
    )
    return is_fine or tile_bytes < _MIN_TILE_SHARE * size or may_compress_to(file, _LZMA_MARGIN * size)


def no_larger_than(
    exact: bytes, lossy: bytes, is_default_parity: bool, has_size_target: bool, max_pixels: int
) -> bytes:
    """Return the pack `lossy` if it is smaller than the pack `exact` of its files, or else that, with a warning.

    Only one of them may have had room for the default parity. So they are compared without it, and a lossy pack that
    only the default makes the larger loses that. One that `has_size_target` never gives way to a larger exact pack.
    `is_default_parity` says that the user named no parity, and `has_size_target` that they gave a size in bpp. A
    picture of more than `max_pixels` pixels is refused.
    """
    exact_pack, lossy_pack = (open_pack(packed, max_pixels=max_pixels) for packed in (exact, lossy))
    exact_codes_better = len(exact) - exact_pack.parity.size <= len(lossy) - lossy_pack.parity.size
    if len(lossy) < len(exact) and (has_size_target or not exact_codes_better):
        return lossy
    if is_default_parity and not exact_codes_better and isinstance(lossy_pack, V2Pack):
        return Draft.of_pack(lossy_pack).without_parity(had_no_room=True)
    warn("the pack is exact, since a lossy one would be no smaller")
    return exact


def convert_lossy(old: Pack, max_pixels: int) -> Draft:
    """Return the lossy pack `old`, of version 1, in version 2 with the very same sidecar and JPEGs.

    A picture of more than `max_pixels` pixels is refused.
    """
    guide, sidecar, jpeg = old.preview, old.sidecar, old.stored_jpeg()
    if guide is None or not sidecar:
        raise damaged("its guide is missing")
    description = Description(old.raw, old.jpeg, old.shot, old.origin, effort=0)
    content = _LossyContent.of(
        description,
        guide,
        jpeg.data if jpeg else b"",
        lambda member, data: compress_spans(member, data, [(0, len(data))]),
    )
    draft = content.draft(sidecar, max_pixels)
    _check_pack(draft.without_parity(), sidecar, guide, max_pixels)
    return draft
