"""Walking a folder."""

import os
from pathlib import Path

from .errors import TriptychError
from .output import TEMPORARY_PREFIX


def _unreadable(error: OSError) -> None:
    raise TriptychError(f"cannot list it ({error.strerror})", "check the path and its permissions", error.filename)


def files_under(folder: Path) -> list[Path]:
    """Every regular file in the tree, sorted. Links to folders are not followed.

    macOS's `._` companions are passed over: they carry a picture's name, but none of its content.
    """
    found = (Path(root, name) for root, _, names in os.walk(folder, onerror=_unreadable) for name in names)
    return sorted(path for path in found if path.is_file() and not path.name.startswith(("._", TEMPORARY_PREFIX)))
