"""Holding a sidecar against its raw: samples, meaning and tags."""

import dataclasses
import math
from dataclasses import dataclass

from ..codec.rawmeta.bitstream.sidecar import is_first_release, read_sensor, read_tags, reported_psnr
from ..formats.container import Container
from ..formats.picture import psnr
from ..formats.raws import private_data
from ..formats.raws.image import RawImage
from ..formats.raws.migrate_v1 import with_tags_reread
from ..formats.raws.reading import Original
from ..formats.raws.tags import LENS_TAGS, NO_MAKER_NOTE, NO_MATRIX, NO_RECORDS, SENSOR_TAGS, DngTag
from ..formats.tiff import DESCRIPTIVE_TAGS, Directory, Field, Tag

#: How far under the encoder's own figure the PSNR may lie: the latent's decoder works in floats.
_PSNR_SLACK = 0.1
#: Tags that the meaning covers, that are compared apart, or that say only which standard and sensor type it is.
_NOT_COUNTED = SENSOR_TAGS - {DngTag.OPCODE_LIST_1} | {
    Tag.PROCESSING_SOFTWARE,
    Tag.DNG_VERSION,
    DngTag.BACKWARD_VERSION,
    37398,
    37399,
}
_NOT_COUNTED |= {Tag.MAKER_NOTE, DngTag.PRIVATE_DATA, DngTag.ANALOG_BALANCE, Tag.ORIENTATION}
_NAMES = {**dict.fromkeys(LENS_TAGS, "lens corrections"), Tag.XMP: "XMP", Tag.IPTC: "IPTC"}
_NAMES[DngTag.OPCODE_LIST_1] = "dead pixels"
#: What users change in a raw by rating and tagging it.
_EDITABLE = DESCRIPTIVE_TAGS | {Tag.XMP, Tag.IPTC}
#: Sections of the private data that hold a maker note or lens corrections.
_VITAL_SECTIONS = {private_data.MAKER_NOTE, private_data.SONY, private_data.PANASONIC}


@dataclass(frozen=True)
class Audit:
    #: Infinite if the samples are equal.
    psnr: float
    #: In what the DNG is wrong.
    faults: tuple[str, ...]
    #: What it lacks of the raw, beside that.
    left_out: tuple[str, ...]


def _all_fields(tags: Directory) -> dict[int, Field]:
    """GPS's low numbers aside, no two of these directories use one number for different things."""
    return tags.child(Tag.GPS).fields | tags.child(Tag.EXIF).fields | tags.fields


def _has_maker_note(tags: Directory) -> set[bytes]:
    names = set(private_data.read_sections(tags)) & _VITAL_SECTIONS
    return names | ({private_data.MAKER_NOTE} if Tag.MAKER_NOTE in tags.child(Tag.EXIF).fields else set())


def _absent(source: RawImage, rebuilt: RawImage) -> list[str]:
    tags = sorted(_all_fields(source.tags).keys() - _all_fields(rebuilt.tags).keys() - _NOT_COUNTED)
    names = [_NAMES.get(tag, f"tag {tag}") for tag in tags]
    dropped = {NO_MAKER_NOTE, NO_RECORDS} & set(rebuilt.left_out)
    if not dropped and _has_maker_note(source.tags) - _has_maker_note(rebuilt.tags):
        names.append("the maker's records")
    return list(dict.fromkeys(names))


def audit(original: Original, sidecar: Container, rebuilt: RawImage) -> Audit:
    """`rebuilt` is what the sidecar decodes to."""
    source, reported, sensor = original.raw, reported_psnr(sidecar), read_sensor(sidecar)
    if source.samples.shape != rebuilt.samples.shape:
        return Audit(-math.inf, ("size",), ())
    measured = psnr(source.samples, rebuilt.samples, sensor.white_level - sensor.black_level)
    if measured < reported - _PSNR_SLACK:
        return Audit(measured, ("samples",), ())
    if is_first_release(sidecar):
        # What decoding only infers is a last resort. With the raw at hand, the sidecar should hold the facts.
        rebuilt = with_tags_reread(dataclasses.replace(rebuilt, tags=read_tags(sidecar)), math.isinf(reported))
    faults = original.differences(dataclasses.replace(rebuilt, samples=source.samples))
    absent = _absent(source, rebuilt)
    left_out = [*rebuilt.left_out, *source.left_out]
    if is_first_release(sidecar):
        faults += absent + ["colour matrix, which was made up"] * (
            NO_MATRIX in left_out and DngTag.COLOUR_MATRIX in rebuilt.tags.fields
        )
        left_out += [NO_RECORDS] * bool(source.records)
    elif absent or any(rebuilt.tags.fields.get(tag) != source.tags.fields.get(tag) for tag in _EDITABLE):
        left_out.append("later changes to the raw's tags")
    # A DNG that was rebuilt from a lossy sidecar equals it, and must not make it pass for exact.
    return Audit(min(measured, reported), tuple(dict.fromkeys(faults)), tuple(dict.fromkeys(left_out)))
