"""The shipped weights. `registry.json` lists them; one that has been released stays for ever."""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

FOLDER = Path(__file__).parent


@dataclass(frozen=True)
class Entry:
    codec: str
    #: `default` and `realtime` are what encoders use; `baseline` serves for comparison; `retired` only decodes.
    role: str
    hash: str
    file: str

    @property
    def path(self) -> Path:
        return FOLDER / self.file


@cache
def registry() -> tuple[Entry, ...]:
    return tuple(Entry(**entry) for entry in json.loads((FOLDER / "registry.json").read_text()))


def shipped(codec: str, role: str = "default") -> Entry:
    return next(entry for entry in registry() if (entry.codec, entry.role) == (codec, role))


def by_hash(codec: str, weights_hash: bytes) -> Entry | None:
    return next((entry for entry in registry() if (entry.codec, entry.hash) == (codec, weights_hash.hex())), None)
