"""Telling a DNG that rawmeta rebuilt from a raw. Taken for the raw, it would vouch for its own sidecar."""

from contextlib import suppress
from pathlib import Path

from ..base.errors import TriptychError
from ..codec.rawmeta.bitstream.sidecar import read_tags
from ..formats.container import Container, read_source
from ..formats.raws.dng import OUR_MARK, SIMULATED_MAKE
from ..formats.raws.tags import DngTag
from ..formats.tiff import Directory, Tag, read_directory


def is_ours(tags: Directory) -> bool:
    return tags.text(Tag.PROCESSING_SOFTWARE) == OUR_MARK


def _is_sealed(tags: Directory) -> bool:
    """Only the decoding of a folder writes such a DNG."""
    return is_ours(tags) and DngTag.UNIQUE_ID in tags.fields


def stands_for_another(tags: Directory) -> bool:
    """Whether rawmeta wrote this DNG in place of some other raw."""
    return _is_sealed(tags) or (is_ours(tags) and tags.text(Tag.MAKE) != SIMULATED_MAKE)


def is_rebuilt_beside_raw(path: Path) -> bool:
    with suppress(TriptychError):
        return path.suffix.lower() == ".dng" and stands_for_another(read_directory(read_source(path)))
    return False


def is_rebuilt(data: bytes, sidecar: Container | None) -> bool:
    """Whether a raw must not be taken for the source of this sidecar, or of a new one in its folder."""
    tags = read_directory(data)
    if sidecar is None or _is_sealed(tags):
        return _is_sealed(tags)
    # A sidecar that was made from one of our DNGs has our mark among its tags.
    return stands_for_another(tags) and not is_ours(read_tags(sidecar))
