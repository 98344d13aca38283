"""Extended attributes, such as the tags that file managers attach to a file. Linux and macOS have them."""

import errno
import importlib
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from .errors import TriptychError

#: The attribute in which Linux keeps a file's access control list.
ACCESS_LIST = "system.posix_acl_access"
#: The same for the list that a folder hands down to new files.
DEFAULT_ACCESS_LIST = "system.posix_acl_default"
#: The system itself labels each new file with these, so they say nothing of the file's content or its user's wishes.
_SYSTEM_LABELS = frozenset({"security.selinux", "com.apple.provenance", "com.apple.macl"})
_UNSUPPORTED = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS)


def _library() -> Any:
    """Return a module with `listxattr`, `getxattr`, `setxattr` and `removexattr`, or None if the system has none."""
    if hasattr(os, "listxattr"):
        return os
    if sys.platform != "darwin":
        return None
    try:
        return importlib.import_module("xattr")
    except ImportError:
        raise TriptychError("Finder's tags cannot be read without the xattr package", "pip install xattr") from None


def read_attributes(file: Path | int) -> dict[str, bytes]:
    """Return the extended attributes of `file`, a path or a descriptor. A file system without them gives none."""
    library = _library()
    if library is None:
        return {}
    try:
        names = library.listxattr(file)
    except OSError as error:
        if error.errno in _UNSUPPORTED:
            return {}
        raise
    return {name: library.getxattr(file, name) for name in sorted(names) if name not in _SYSTEM_LABELS}


def remove_attributes(file: Path | int, names: Iterable[str]) -> None:
    """Remove the attributes `names` from `file`, a path or a descriptor, as far as it has them and allows that."""
    library = _library()
    for name in names if library else ():
        with suppress(OSError):
            library.removexattr(file, name)


def write_attributes(file: Path | int, attributes: dict[str, bytes]) -> list[str]:
    """Set `attributes` on `file`, a path or a descriptor, and return the names of those that it cannot hold.

    An access control list that the file took from its folder is removed, unless `attributes` has one too.
    """
    library = _library()
    if library is None:
        return list(attributes)
    remove_attributes(file, {ACCESS_LIST, DEFAULT_ACCESS_LIST} - attributes.keys())
    refused = []
    # The access list goes last, since it may take away the permission to set the others.
    for name in sorted(attributes, key=lambda name: name == ACCESS_LIST):
        try:
            library.setxattr(file, name, attributes[name])
        except (OSError, ValueError) as error:
            if getattr(error, "errno", None) == errno.EIO:
                raise
            refused.append(name)
    return refused
