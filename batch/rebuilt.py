"""Telling a DNG that rawmeta rebuilt from a camera's raw. Taken for the raw, it would vouch for its own sidecar."""

from pathlib import Path

from ..base.errors import TriptychError
from ..codec.rawmeta.bitstream.sidecar import read_tags
from ..formats.container import Container, read_source
from ..formats.raws.dng import SIMULATED_MAKE, SOFTWARE_NAME
from ..formats.raws.tags import DngTag
from ..formats.tiff import Directory, Tag, read_directory


def is_written_by_rawmeta(tags: Directory) -> bool:
    """Return whether `tags`, the main TIFF directory of a DNG, name rawmeta as the software that wrote it."""
    return tags.text(Tag.PROCESSING_SOFTWARE) == SOFTWARE_NAME


def _is_written_by_batch(tags: Directory) -> bool:
    """Return whether the DNG with these main `tags` came from decoding a folder. Only then does rawmeta add an ID."""
    return is_written_by_rawmeta(tags) and DngTag.UNIQUE_ID in tags.fields


def is_rebuilt_dng(tags: Directory) -> bool:
    """Return whether the DNG with these main `tags` is rawmeta's reconstruction of some other raw.

    rawmeta also writes simulated raws, which are originals. They count as rebuilt only if a batch decoded them.
    """
    if _is_written_by_batch(tags):
        return True
    return is_written_by_rawmeta(tags) and tags.text(Tag.MAKE) != SIMULATED_MAKE


def is_rebuilt_dng_file(path: Path) -> bool:
    """Return whether `path` is a readable `.dng` file that rawmeta reconstructed from some other raw."""
    try:
        return path.suffix.lower() == ".dng" and is_rebuilt_dng(read_directory(read_source(path)))
    except TriptychError:
        return False


def is_rebuilt_not_source(raw_data: bytes, sidecar: Container | None) -> bool:
    """Return whether the raw file in `raw_data` is a DNG that rawmeta rebuilt, and so not the source of `sidecar`.

    A DNG from decoding a folder never counts as a source. Any other rebuilt DNG does, if there is no sidecar yet or if
    the sidecar was itself made from one of rawmeta's DNGs.
    """
    tags = read_directory(raw_data)
    if _is_written_by_batch(tags):
        return True
    if sidecar is None:
        return False
    return is_rebuilt_dng(tags) and not is_written_by_rawmeta(read_tags(sidecar))
