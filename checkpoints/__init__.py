"""The shipped weights. `registry.json` lists them; one that has been released stays for ever."""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

FOLDER = Path(__file__).parent


@dataclass(frozen=True)
class Entry:
    """One shipped checkpoint, as `registry.json` lists it."""

    #: `slic`, `slic-texture`, `smoe` or `rawmeta`.
    codec: str
    #: `baseline` serves for comparison, and `retired` only decodes. Encoders use the others, such as `default`.
    role: str
    #: The hash by which coded files name this checkpoint, in hexadecimal.
    hash: str
    #: The name of its file in `FOLDER`.
    file: str

    @property
    def path(self) -> Path:
        """The full path of the checkpoint's file."""
        return FOLDER / self.file


@cache
def registry() -> tuple[Entry, ...]:
    """List every checkpoint that ships with the package."""
    return tuple(Entry(**entry) for entry in json.loads((FOLDER / "registry.json").read_text()))


def shipped(codec: str, role: str = "default") -> Entry:
    """Return the first shipped checkpoint of `codec` that has this `role`, such as "default" or "realtime"."""
    return next(entry for entry in registry() if (entry.codec, entry.role) == (codec, role))


def by_hash(codec: str, weights_hash: bytes) -> Entry | None:
    """Return the shipped checkpoint of `codec` that a coded file names by `weights_hash`, or None if there is none."""
    return next((entry for entry in registry() if (entry.codec, entry.hash) == (codec, weights_hash.hex())), None)
