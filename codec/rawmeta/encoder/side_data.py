"""What goes into a sidecar beside the samples, and what gives way when it must be small."""

import dataclasses

import numpy as np

from ....formats.container import Chunk
from ....formats.raws import private_data
from ....formats.raws.image import RawImage
from ....formats.raws.opcodes import dead_value
from ....formats.raws.tags import NO_MAKER_NOTE, NO_RECORDS, DngTag
from ....formats.tiff import Tag
from ...common.rate_control import Target
from ..bitstream import sidecar

#: Of a small sidecar, the camera's records may take this share, which costs under 0.1 dB. The maker note and the
#: places of dead pixels matter more, and may take this one each.
_RECORDS_SHARE, _NOTE_SHARE = 0.03, 0.5
#: Below this quality a sidecar counts as small. It has about this many bits a sample there, and half as many with
#: each of these steps less.
_LOW_QUALITY, _LOW_QUALITY_BPP, _HALVING = 50.0, 0.25, 10.0
#: If more of the samples than this share look dead, they are rather a black frame.
_MAX_DEAD_SHARE = 0.01


def _size(raw: RawImage) -> int:
    return sum(len(chunk.payload) for chunk in (sidecar.tags_chunk(raw.tags), *sidecar.record_chunks(raw)))


def _without_records(raw: RawImage) -> RawImage:
    if Tag.DNG_VERSION in raw.tags.fields:
        return raw
    sections = private_data.read_sections(raw.tags)
    note = {name: body for name, body in sections.items() if name == private_data.MAKER_NOTE}
    tags = raw.tags if note == sections else private_data.with_sections(raw.tags, note)
    return dataclasses.replace(raw, tags=tags, records=None, left_out=(*raw.left_out, NO_RECORDS))


def _without_note(raw: RawImage) -> RawImage:
    tags = raw.tags.changed({}, [DngTag.PRIVATE_DATA])
    tags.children[Tag.EXIF] = [each.changed({}, [Tag.MAKER_NOTE]) for each in tags.children.get(Tag.EXIF, [])]
    return dataclasses.replace(raw, tags=tags, left_out=(*raw.left_out, NO_MAKER_NOTE))


def within_means(raw: RawImage, target: Target) -> RawImage:
    """The raw without what a size ceiling or a low quality cannot afford. Its `left_out` names that."""
    if target.bpp is not None:
        budget = target.budget(raw.samples.size)
        steps = [(_without_records, _RECORDS_SHARE), (_without_note, _NOTE_SHARE)]
    elif target.quality is not None and target.quality < _LOW_QUALITY:
        budget = int(raw.samples.size * _LOW_QUALITY_BPP / 8 * 2 ** ((target.quality - _LOW_QUALITY) / _HALVING))
        steps = [(_without_records, _RECORDS_SHARE)]
    else:
        return raw
    for without, share in steps:
        if _size(raw) - _size(leaner := without(raw)) > share * budget:
            raw = leaner
    return raw


def dead_pixel_chunks(raw: RawImage, target: Target) -> tuple[RawImage, list[Chunk]]:
    """Lossy coding would blur the one value by which an editor knows a dead pixel, so their places are listed."""
    if (value := dead_value(raw.tags)) is None or not (dead := raw.samples == value).any():
        return raw, []
    if np.count_nonzero(dead) <= _MAX_DEAD_SHARE * dead.size:
        chunk = sidecar.dead_pixel_chunk(value, np.flatnonzero(dead))
        if target.bpp is None or len(chunk.payload) <= _NOTE_SHARE * target.budget(dead.size):
            return raw, [chunk]
    return dataclasses.replace(raw, left_out=(*raw.left_out, "the marks of dead pixels")), []
