"""How packs are named after their originals, and the other way round."""

import itertools
import os
from pathlib import Path

from ...formats.container import PACK, codec_at
from ..folders import APPLE_DOUBLE_PREFIX, PACK_SUFFIX
from ..outputs import PIPE

#: This comes before the suffix in a lossy pack's default name.
LOSSY_MARK = ".lossy"
#: This marks the name of what a file was before it changed.
EARLIER_MARK = "earlier"
#: The longest file name that common file systems allow.
_MAX_NAME_BYTES = 255
_TEXT_PROBE_BYTES = 1 << 16


def is_pack(path: Path) -> bool:
    """Return whether a file has the suffix or the signature of a pack. It is false for `-`.

    The suffix is enough, so that a damaged pack is reported rather than passed over.
    """
    return path != PIPE and (path.suffix.lower() == PACK_SUFFIX or codec_at(path) == PACK)


def pack_name(original: Path, lossy: bool = False) -> str:
    """Return the default file name for the pack of `original`: `a.NEF.rwm`, or `a.NEF.lossy.rwm` if it is `lossy`."""
    return original.name + (LOSSY_MARK if lossy else "") + PACK_SUFFIX


def is_named_lossy(pack: Path) -> bool:
    """Return whether a pack's file name, such as `a.NEF.lossy.rwm`, says that it is lossy."""
    return pack.stem.lower().endswith(LOSSY_MARK)


def raw_name(pack: Path, lossy: bool) -> str | None:
    """Return the file name of the raw that a pack was made from, or None if the pack's name is not `NAME.rwm`.

    If the pack is `lossy`, a `.lossy` before the suffix is dropped too.
    """
    if pack.suffix.lower() != PACK_SUFFIX or not pack.stem.strip("."):
        return None
    name = Path(pack.stem)
    return name.stem if lossy and name.suffix.lower() == LOSSY_MARK else name.name


def has_pack_name(path: Path) -> bool:
    """Return whether `path` is named `NAME.rwm`."""
    return raw_name(path, lossy=False) is not None


def _is_short_text(path: Path) -> bool:
    """Return whether the file at `path` is a little plain text, which no damage would have made of a pack."""
    try:
        with path.open("rb") as stream:
            start = stream.read(_TEXT_PROBE_BYTES)
        return 0 < len(start) < _TEXT_PROBE_BYTES and "".join(start.decode().split()).isprintable()
    except (OSError, UnicodeDecodeError):
        return False


def stands_for_original(path: Path) -> bool:
    """Return whether the file at `path`, in an archive made with `--all`, is an original's pack rather than a copy.

    A pack's name is enough, so that a damaged pack is reported, and a pack that was copied under another name is left
    so. The exceptions are macOS's `._` files and short texts, which may have such a name without being packs.
    """
    if not has_pack_name(path):
        return False
    return codec_at(path) == PACK or not (path.name.startswith(APPLE_DOUBLE_PREFIX) or _is_short_text(path))


def fits_name_limit(name: str) -> bool:
    """Return whether `name` is short enough to be a file's."""
    return len(os.fsencode(name)) <= _MAX_NAME_BYTES


def marked_name(name: str, mark: str) -> str:
    """Return a file's `name` with `mark` before its suffix: `a.salvaged.NEF`, or for a pack `a.earlier.NEF.rwm`.

    `mark` is a word, such as "salvaged" or "earlier", that says how the file differs from the one with that name.
    """
    path = Path(name)
    if has_pack_name(path):
        return marked_name(path.stem, mark) + path.suffix
    return f"{path.stem}.{mark}{path.suffix}"


def free_path_for_earlier(path: Path) -> Path:
    """Return an unused path beside `path`, such as `a.earlier.xmp`, for what that file was before it changed."""
    marks = itertools.chain([EARLIER_MARK], (f"{EARLIER_MARK}-{number}" for number in itertools.count(2)))
    candidates = (path.with_name(marked_name(path.name, mark)) for mark in marks)
    return next(candidate for candidate in candidates if not os.path.lexists(candidate))
