"""Reading a sidecar's JPEG out of a pack, where `pack --all` or `pack --with` may have put it."""

import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ..base.errors import TriptychError, errors_naming
from ..base.limits import MAX_PIXELS
from ..formats.container import PACK, codec_at
from ..formats.jpeg_markers import SIGNATURE
from ..formats.picture_files import RAW_SUFFIXES
from .folders import PACK_SUFFIX

if TYPE_CHECKING:
    from ..codec.pack.api import Pack


def _open(path: Path, max_pixels: int = MAX_PIXELS) -> "Pack":
    """Open the pack at `path`. The code for packs is imported only now, since most sidecars never need it.

    A picture of more than `max_pixels` pixels is refused.
    """
    from ..codec.pack.api import open_pack

    return open_pack(path, max_pixels=max_pixels)


def _is_pack(path: Path) -> bool:
    """Return whether `path` is a regular file with the suffix or the signature of a pack."""
    return path.is_file() and (path.suffix.lower() == PACK_SUFFIX or codec_at(path) == PACK)


def guide_source(path: Path, max_pixels: int = MAX_PIXELS) -> Path | bytes:
    """Return `path`, that of a guide. If it is a pack, within the limit `max_pixels`, return the JPEG that it holds."""
    if not _is_pack(path):
        return path
    with errors_naming(path):
        pack = _open(path, max_pixels)
        jpeg = pack.stored_jpeg()
        may_be_a_jpeg = not pack.has_samples and Path(path.stem).suffix.lower() not in RAW_SUFFIXES
        if jpeg is None and may_be_a_jpeg:
            jpeg, _ = pack.files()
        if jpeg is None or not jpeg.data.startswith(SIGNATURE):
            raise TriptychError("it is a pack that holds no JPEG file", "name the sidecar's JPEG, or the pack of that")
        return jpeg.data


def unpacked_path(guide: Path) -> Path:
    """Return the path that the picture at `guide` has, or that it would have once it is unpacked, if that is a pack."""
    if guide.suffix.lower() != PACK_SUFFIX:
        return guide
    entry = _open(guide).jpeg
    return guide.with_name(entry.name if entry and entry.name else guide.stem)


def locate_guide(jpeg: Path) -> Path:
    """Return `jpeg`, which the user named. If nothing is there, return the pack beside it that holds that file."""
    if os.path.lexists(jpeg) or not jpeg.parent.is_dir():
        return jpeg
    packs = [path for path in jpeg.parent.iterdir() if path.suffix.lower() == PACK_SUFFIX]
    for pack in sorted(packs, key=lambda path: (path.stem != jpeg.name, not path.name.startswith(jpeg.stem))):
        with suppress(TriptychError):
            if unpacked_path(pack).name == jpeg.name:
                return pack
    return jpeg
