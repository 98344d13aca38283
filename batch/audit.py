"""Comparing what a sidecar decodes to with the original raw: its samples, their interpretation, and its metadata."""

import dataclasses
import math
from dataclasses import dataclass

from ..codec.rawmeta.bitstream.sidecar import is_first_release, read_sensor, read_tags, reported_psnr
from ..formats.container import Container
from ..formats.picture import psnr
from ..formats.raws import private_data
from ..formats.raws.image import RawImage
from ..formats.raws.migrate_v1 import migrate_dng_tags
from ..formats.raws.reading import SourceRaw
from ..formats.raws.tags import LENS_TAGS, NO_MAKER_NOTE, NO_MATRIX, NO_RECORDS, SENSOR_TAGS, DngTag
from ..formats.tiff import DESCRIPTIVE_TAGS, Directory, Field, Tag

#: How many dB the measured PSNR may lie under the encoder's figure. The latent's decoder works in floats.
_PSNR_TOLERANCE = 0.1
_TIFF_EP_STANDARD_ID = 37398
_SENSING_METHOD = 37399
#: Tags that a rebuilt DNG may lack without that being reported.
_IGNORED_TAGS = {
    # Their effect is compared, by `Original.differences`.
    *(SENSOR_TAGS - {DngTag.OPCODE_LIST_1}),
    DngTag.ANALOG_BALANCE,
    Tag.ORIENTATION,
    # These are compared separately, as the maker's records.
    Tag.MAKER_NOTE,
    DngTag.PRIVATE_DATA,
    # These say only which software, standard and type of sensor it is.
    Tag.PROCESSING_SOFTWARE,
    Tag.DNG_VERSION,
    DngTag.BACKWARD_VERSION,
    _TIFF_EP_STANDARD_ID,
    _SENSING_METHOD,
}
#: How messages name a missing tag. Others are named by their number.
_TAG_NAMES = {
    **dict.fromkeys(LENS_TAGS, "lens corrections"),
    Tag.XMP: "XMP",
    Tag.IPTC: "IPTC",
    DngTag.OPCODE_LIST_1: "dead pixels",
}
#: The tags that users change in a raw by rating and tagging it.
_EDITABLE_TAGS = DESCRIPTIVE_TAGS | {Tag.XMP, Tag.IPTC}
#: The sections of a DNG's private data that hold a maker note or lens corrections.
_MAKER_SECTIONS = {private_data.MAKER_NOTE, private_data.SONY, private_data.PANASONIC}


@dataclass(frozen=True)
class Audit:
    """How a rebuilt raw compares with its original."""

    #: In dB. It is infinite if the samples are equal.
    psnr: float
    #: The names of the properties that the rebuilt raw has wrong, such as "white level".
    faults: tuple[str, ...]
    #: The names of the things that it lacks, although it shows the picture rightly.
    left_out: tuple[str, ...]


def _all_fields(tags: Directory) -> dict[int, Field]:
    """Merge the fields of the main TIFF directory `tags` with those of its EXIF and GPS directories, by tag number.

    Apart from GPS's low numbers, no two of these directories use one number for different things.
    """
    return tags.child(Tag.GPS).fields | tags.child(Tag.EXIF).fields | tags.fields


def _maker_sections(tags: Directory) -> set[bytes]:
    """Return the section names of the maker's records in a raw with these `tags`, in private data or in EXIF."""
    names = set(private_data.read_sections(tags)) & _MAKER_SECTIONS
    if Tag.MAKER_NOTE in tags.child(Tag.EXIF).fields:
        names.add(private_data.MAKER_NOTE)
    return names


def _missing_metadata(source: RawImage, rebuilt: RawImage) -> list[str]:
    """Name the tags and maker's records that the raw `source` has and `rebuilt` lacks, in words for a message.

    The maker's records are not named if `rebuilt` says already that they were left out.
    """
    missing_tags = sorted(_all_fields(source.tags).keys() - _all_fields(rebuilt.tags).keys() - _IGNORED_TAGS)
    names = [_TAG_NAMES.get(tag, f"tag {tag}") for tag in missing_tags]
    is_declared = NO_MAKER_NOTE in rebuilt.left_out or NO_RECORDS in rebuilt.left_out
    if not is_declared and _maker_sections(source.tags) - _maker_sections(rebuilt.tags):
        names.append("the maker's records")
    return list(dict.fromkeys(names))


def _editable_tags_differ(source: RawImage, rebuilt: RawImage) -> bool:
    """Return whether two raws differ in the tags that users edit, such as the rating, the caption or XMP."""
    return any(rebuilt.tags.fields.get(tag) != source.tags.fields.get(tag) for tag in _EDITABLE_TAGS)


def audit(original: SourceRaw, sidecar: Container, rebuilt: RawImage) -> Audit:
    """Compare `rebuilt`, the raw that `sidecar` decodes to, with the camera's `original`.

    The size is compared first, then the samples against the PSNR that the sidecar states, and then the tags. Missing
    metadata is a fault in a sidecar of release 1.0.0, which could not declare it. In a later sidecar, it means that the
    raw was edited after encoding. The result holds the PSNR, the names of what is wrong (the faults), and the names of
    what is only left out.
    """
    source = original.raw
    stated_psnr = reported_psnr(sidecar)
    sensor = read_sensor(sidecar)
    if source.samples.shape != rebuilt.samples.shape:
        return Audit(-math.inf, faults=("size",), left_out=())
    measured_psnr = psnr(source.samples, rebuilt.samples, sensor.white_level - sensor.black_level)
    if measured_psnr < stated_psnr - _PSNR_TOLERANCE:
        return Audit(measured_psnr, faults=("samples",), left_out=())

    is_v1 = is_first_release(sidecar)
    if is_v1:
        # Decoding guesses at some tags as a last resort. With the raw at hand, only what the sidecar stores counts.
        rebuilt = migrate_dng_tags(dataclasses.replace(rebuilt, tags=read_tags(sidecar)), math.isinf(stated_psnr))
    faults = original.differences(dataclasses.replace(rebuilt, samples=source.samples))
    missing = _missing_metadata(source, rebuilt)
    left_out = [*rebuilt.left_out, *source.left_out]
    if is_v1:
        faults += missing
        if NO_MATRIX in left_out and DngTag.COLOUR_MATRIX in rebuilt.tags.fields:
            faults.append("colour matrix, which was made up")
        if source.records:
            left_out.append(NO_RECORDS)
    elif missing or _editable_tags_differ(source, rebuilt):
        left_out.append("later changes to the raw's tags")
    # A DNG that was rebuilt from a lossy sidecar equals its decoding, and must not make it pass for exact.
    return Audit(min(measured_psnr, stated_psnr), tuple(dict.fromkeys(faults)), tuple(dict.fromkeys(left_out)))
