"""What goes into a sidecar beside the samples, and what is left out when it must be small."""

import dataclasses

import numpy as np

from ....formats.container import Chunk
from ....formats.raws import private_data
from ....formats.raws.image import RawImage
from ....formats.raws.opcodes import dead_pixel_value
from ....formats.raws.tags import NO_MAKER_NOTE, NO_RECORDS, DngTag
from ....formats.tiff import Tag
from ...common.rate_control import Target
from ..bitstream import sidecar

#: The share of a small sidecar that the camera's records may take. That costs under 0.1 dB.
_MAX_RECORDS_SHARE = 0.03
#: The maker note and the places of dead pixels matter more, so each of them may take a larger share.
_MAX_NOTE_SHARE = 0.5
_MAX_DEAD_PIXELS_SHARE = 0.5
#: Below this quality a sidecar counts as small.
_LOW_QUALITY = 50.0
#: It has about this many bits a sample at that quality, and half as many for each `_POINTS_PER_HALVING` less.
_LOW_QUALITY_BPP = 0.25
_POINTS_PER_HALVING = 10.0
#: If more than this share of the samples look dead, the picture is more likely a black frame.
_BLACK_FRAME_SHARE = 0.01


def _metadata_bytes(raw: RawImage) -> int:
    """Return how many bytes the raw's tags and records would take in a sidecar."""
    return sum(len(chunk.payload) for chunk in (sidecar.tags_chunk(raw.tags), *sidecar.record_chunks(raw)))


def _drop_records(raw: RawImage) -> RawImage:
    """Return `raw` without the camera's records but for the maker note, and say so in its `left_out`.

    A raw that came from a DNG is returned as it is.
    """
    if Tag.DNG_VERSION in raw.tags.fields:
        return raw
    sections = private_data.read_sections(raw.tags)
    only_note = {name: body for name, body in sections.items() if name == private_data.MAKER_NOTE}
    tags = raw.tags if only_note == sections else private_data.with_sections(raw.tags, only_note)
    return dataclasses.replace(raw, tags=tags, records=None, left_out=(*raw.left_out, NO_RECORDS))


def _drop_maker_note(raw: RawImage) -> RawImage:
    """Return `raw` without its maker note and DNG private data, and say so in its `left_out`."""
    tags = raw.tags.changed({}, [DngTag.PRIVATE_DATA])
    tags.children[Tag.EXIF] = [exif.changed({}, [Tag.MAKER_NOTE]) for exif in tags.children.get(Tag.EXIF, [])]
    return dataclasses.replace(raw, tags=tags, left_out=(*raw.left_out, NO_MAKER_NOTE))


def trim_metadata(raw: RawImage, target: Target) -> RawImage:
    """Return `raw` without the metadata that would take too much of a sidecar of the `target` size or quality.

    A low quality may cost the camera's records, and a size ceiling the maker note too. `left_out` names what is gone.
    """
    if target.bpp is not None:
        budget = target.budget(raw.samples.size)
        cuts = [(_drop_records, _MAX_RECORDS_SHARE), (_drop_maker_note, _MAX_NOTE_SHARE)]
    elif target.quality is not None and target.quality < _LOW_QUALITY:
        doublings = (target.quality - _LOW_QUALITY) / _POINTS_PER_HALVING
        budget = int(raw.samples.size * _LOW_QUALITY_BPP / 8 * 2**doublings)
        cuts = [(_drop_records, _MAX_RECORDS_SHARE)]
    else:
        return raw
    for drop, max_share in cuts:
        trimmed = drop(raw)
        if _metadata_bytes(raw) - _metadata_bytes(trimmed) > max_share * budget:
            raw = trimmed
    return raw


def dead_pixel_chunks(raw: RawImage, target: Target) -> tuple[RawImage, list[Chunk]]:
    """List the places of the raw's dead pixels, since lossy coding would blur the one value that marks them.

    Return the raw, and a list of one chunk or none. If they are too many, or too costly for the `target` size, there
    is no chunk and the returned raw's `left_out` says so.
    """
    marker_value = dead_pixel_value(raw.tags)
    if marker_value is None:
        return raw, []
    is_dead = raw.samples == marker_value
    if not is_dead.any():
        return raw, []
    if np.count_nonzero(is_dead) <= _BLACK_FRAME_SHARE * is_dead.size:
        chunk = sidecar.dead_pixel_chunk(marker_value, np.flatnonzero(is_dead))
        if target.bpp is None or len(chunk.payload) <= _MAX_DEAD_PIXELS_SHARE * target.budget(is_dead.size):
            return raw, [chunk]
    return dataclasses.replace(raw, left_out=(*raw.left_out, "the marks of dead pixels")), []
