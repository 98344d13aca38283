"""Reading a list of files and their hashes, as `sha256sum` and `rawmeta list --sha256` write it."""

import codecs
import os
import re
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from ...base.errors import TriptychError
from ..outputs import read_input

#: `HASH  NAME`, where a star may replace the second space; and the form of `sha256sum --tag`, BSD and OpenSSL.
_PLAIN_LINE = re.compile(r"(?P<hash>[0-9a-fA-F]{64})(?: [ *]|[ \t])(?P<name>.+)", re.DOTALL)
_TAGGED_LINE = re.compile(r"SHA2?-?256 ?\((?P<name>.+)\) ?= (?P<hash>[0-9a-fA-F]{64})\s*", re.DOTALL)
#: In a line that starts with a backslash, these stand for the characters that a line cannot hold.
_ESCAPES = {"\\\\": "\\", "\\n": "\n", "\\r": "\r"}
_ESCAPE = re.compile(r"\\[\\nr]")
_REMEDY = "give a file that `rawmeta list --sha256` or `sha256sum` wrote"


@dataclass(frozen=True)
class Listed:
    """One line of a list."""

    #: Relative to the archive.
    path: PurePosixPath
    sha256: bytes


def _lines(data: bytes) -> list[str]:
    """Split the list `data` into lines. It may be as Windows saves it: with CR LF, a byte order mark, or in UTF-16.

    `data` is the bytes of a list of files and their hashes, as `sha256sum` writes it.
    """
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", errors="replace")
    else:
        text = os.fsdecode(data.removeprefix(codecs.BOM_UTF8))
    if text.endswith("\0"):  # `sha256sum --zero`
        return text.split("\0")
    return re.split(r"\r*\n" if "\n" in text else "\r", text)


def _parse_line(line: str, number: int) -> Listed:
    """Return the relative path and the SHA-256 on `line`, from a list such as `sha256sum` writes.

    `number` is the line's number, for the error that a malformed line or a path outside the archive raises.
    """
    line = line.lstrip(" \t\ufeff")
    is_escaped = line.startswith("\\")
    line = line.removeprefix("\\")
    match = _PLAIN_LINE.fullmatch(line) or _TAGGED_LINE.fullmatch(line)
    if match is None:
        raise TriptychError(f"line {number} is not a SHA-256 followed by a file's name", _REMEDY)
    name = _ESCAPE.sub(lambda escape: _ESCAPES[escape[0]], match["name"]) if is_escaped else match["name"]
    path = PurePosixPath(name)
    if path.is_absolute() or os.pardir in path.parts or not path.name or "\0" in name:
        raise TriptychError(f"line {number} names {name}, which is not a path within the archive", _REMEDY)
    return Listed(path, bytes.fromhex(match["hash"]))


def read_checksum_list(path: Path) -> list[Listed]:
    """Read the list at `path`, or on stdin for `-`. Empty lines and comments after `#` are passed over.

    Any other line that cannot be read is an error, and so is a list without a file: neither may pass for a check. The
    list is as `sha256sum` writes it. Each item of the result is a file's relative path with its SHA-256.
    """
    lines = enumerate(_lines(read_input(path)), 1)
    try:
        listed = [_parse_line(line, number) for number, line in lines if line.strip()[:1] not in ("", "#")]
        if not listed:
            raise TriptychError("it lists no file", _REMEDY)
    except TriptychError as error:
        error.path = path
        raise
    return listed
